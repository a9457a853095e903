"""Checking generated C against the interpreter."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bitloop.analysis._network import Loop
from bitloop.blocks._program import Program
from bitloop.sim._loop import run_closed
from bitloop.sim._montecarlo import draws
from bitloop.sim._plant import Operating
from bitloop.sim._stimuli import extreme_words, random_words

STEPS = 100_000
_MOST_WORK = 50_000_000
"""Operations × samples. A large controller gets fewer samples."""
_CLOSED_RUNS = 4


def standard_stimuli(
    program: Program, loop: Loop | None, seed: int, steps: int | None = None
) -> Iterator[NDArray[np.int64]]:
    """Random, extreme and closed-loop input words, `steps` samples in all."""
    steps = steps or min(STEPS, max(_MOST_WORK // len(program.operations), 1000))
    closed = steps // (3 * _CLOSED_RUNS) if loop and program.inputs else 0
    extreme = steps // 5
    yield random_words(program, steps - extreme - closed * _CLOSED_RUNS, seed)
    if extreme:
        yield extreme_words(program, extreme, seed)
    for run in range(_CLOSED_RUNS if closed else 0):
        assert loop is not None
        given = draws(program, loop.plant, loop.operating or typical(program, loop), steps=closed, seed=seed, run=run)
        trace = run_closed(program, loop.plant, closed, record_x=False, **given)
        yield np.array([trace.signals[port.name] for port in program.inputs], dtype=np.int64)


def typical(program: Program, loop: Loop) -> Operating:
    """Where no conditions are given: starts that fill a fifth of the narrowest sensor's range, and no noise."""
    spans = (port.range or program.format(port.operation).range for port in program.sensors)
    room = min(max(-low, high) for low, high in spans)
    return Operating(x0=0.2 * room / max(float(np.abs(loop.plant.C).sum(axis=1).max()), 1e-9))
