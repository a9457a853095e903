"""Diagrams of any size, in four shapes. Their gains all differ, so that no block's work can be reused for another."""

import math
import random

import bitloop as bl


def chain(blocks):
    """As deep as it is long: a filter, and then a gain, an offset and a limit, over and over."""
    d, rng = bl.Diagram("chain"), random.Random(0)
    x = section(d, d.input("x", range=(-1, 1)), rng, (0.1, 0.2))
    for _ in range(blocks // 4 - 2):
        x = bl.saturate(rng.uniform(0.9, 1.0) * x + rng.uniform(-0.1, 0.1), -1, 1)
    d.output("y", x)
    return d


def section(d, x, rng, radii):
    """Seven blocks: a resonator that can't make a signal larger, with its poles at a random place."""
    radius, angle = rng.uniform(*radii), rng.uniform(0.3, 2.8)
    first, second = d.delay(), d.delay()
    w = (1 - radius) ** 2 * x + 2 * radius * math.cos(angle) * first - radius**2 * second
    first.next, second.next = w, first
    return w


def bank(blocks):
    """Filters side by side, on one input, with an output each."""
    d, rng = bl.Diagram("bank"), random.Random(0)
    x = d.input("x", range=(-1, 1))
    for k in range(blocks // 8):
        d.output(f"y{k}", section(d, x, rng, (0.5, 0.9)))
    return d


def cascade(blocks):
    """Filters in series, each with its own feedback. Their poles are fast, so that a signal survives them all."""
    d, rng = bl.Diagram("cascade"), random.Random(0)
    x = d.input("x", range=(-1, 1))
    for _ in range(blocks // 7):
        x = section(d, x, rng, (0.001, 0.002))
    d.output("y", x)
    return d


def fir(blocks):
    """A line of delays, and one long sum."""
    d, rng = bl.Diagram("fir"), random.Random(0)
    taps = [d.input("x", range=(-1, 1))]
    for _ in range(blocks // 3):
        taps.append(bl.delay(taps[-1]))
    d.output("y", sum(rng.uniform(-1, 1) * tap for tap in taps))
    return d


SHAPES = {"chain": chain, "bank": bank, "cascade": cascade, "fir": fir}
