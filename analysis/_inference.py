"""Formats that follow from proof.

The real-number diagram gives first ranges. The program made from them rounds, so its own ranges are a little wider;
the formats grow until the proof of the integer program goes through.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import networkx as nx

from bitloop.analysis._forms import Forms
from bitloop.analysis._network import Loop, build
from bitloop.analysis._pass import is_finite
from bitloop.analysis._ranges import Ranges, declared_states, prove_ranges
from bitloop.analysis._system import above, below
from bitloop.blocks._arithmetic import Arithmetic
from bitloop.blocks._block import Output
from bitloop.blocks._errors import ModelError
from bitloop.blocks._lowering import lower
from bitloop.blocks._numbers import Interval, hull, magnitude, times
from bitloop.blocks._program import Program, Role
from bitloop.blocks._real import real_program
from bitloop.blocks._schedule import Schedule
from bitloop.blocks._sites import Sites

UNIT: Interval = (-1.0, 1.0)
_WIDENINGS = 8
_TRUSTED_BITS = 10


@dataclass(frozen=True)
class Estimate:
    """The real-number diagram's ranges, by block."""

    ranges: Mapping[str, Interval]
    loop: Loop | None
    """The loop that they were found in, if that bounds every reading."""
    guessed: tuple[str, ...]
    """The delays that have no bound, and whose ranges are only a scale to work at."""


def estimate(schedule: Schedule, loop: Loop | None, fallback: Mapping[str, Interval] | None = None) -> Estimate:
    """`fallback` has ranges for the inputs that neither declare one nor get one from the loop."""
    program = real_program(schedule)
    assumed = declared_states(schedule)
    loop = loop if loop and loop.operating else None
    fallback = fallback or {port.name: UNIT for port in program.inputs if loop and port.role is not Role.EXTERNAL}
    unranged = (port for port in program.inputs if not port.range)
    unread = {port.operation: fallback[port.name] for port in unranged if port.name in fallback}

    def prove(assumed: Mapping[str, Interval]) -> Ranges:
        if loop:
            found = prove_ranges(program, loop, assumed)
            if all(is_finite(found.values[port.operation]) for port in program.sensors):
                return found
        return prove_ranges(program, None, assumed, inputs=unread)  # the verdict will say that the loop bounds nothing

    found = prove(assumed)
    for port in program.inputs:
        if not is_finite(found.values[port.operation]):
            raise ModelError(
                f"The input {port.name} has no range. Give it range=(low, high) or a format, "
                "or give a plant and its operating conditions."
            )
    guessed: dict[str, Interval] = {}
    while unbounded := [state.name for state in program.states if not is_finite(found.values[state.load])]:
        guessed |= _guesses(schedule, program, found, _causes(schedule, unbounded))
        found = prove(assumed | guessed)
    ranges = {name: (_shaved(low), _shaved(high)) for name, (low, high) in _by_block(program, found).items()}
    return Estimate(ranges, loop if found.closed else None, tuple(guessed))


def _shaved(end: float) -> float:
    """Without the proof's own slack, which would cost a range that ends at −1 a whole bit."""
    mantissa, exponent = math.frexp(end)
    return math.ldexp(math.trunc(math.ldexp(mantissa, _TRUSTED_BITS)), exponent - _TRUSTED_BITS)


def _causes(schedule: Schedule, unbounded: list[str]) -> list[str]:
    """The unbounded delays that no earlier one explains."""
    loops = schedule.loops
    looped = [name for name in unbounded if name in loops]
    groups = {loops[name] for name in looped}
    exits = {b for a, b in schedule.graph.edges if loops.get(a) in groups and loops.get(a) != loops.get(b)}
    explained = {name for layer in nx.bfs_layers(schedule.graph, list(exits)) for name in layer}
    return [name for name in looped if name not in explained] or unbounded


def _guesses(schedule: Schedule, program: Program, found: Ranges, delays: list[str]) -> dict[str, Interval]:
    """Enough for the delay alone to fill a declared output, or else to match the largest input."""
    network = build(program)
    forms = Forms(network)
    spans = [found.values[port.operation] for port in program.inputs]
    largest = float(max(map(magnitude, spans), default=1) or 1)
    # Inputs that stop just short of +1, as Q15 does, get a state in the same word.
    top = max((float(high) for _, high in spans if high > largest / 2), default=largest)
    direct = [(schedule.blocks[port.name], forms.form(network.at[port.operation])[0]) for port in program.outputs]
    guesses = {}
    for name in delays:
        block = schedule.blocks[name]
        options = [block.format.range] if block.format else []
        for output, form in direct:
            assert isinstance(output, Output)
            declared = output.range or (output.format and output.format.range)
            if not options and declared and (gain := form.get(network.at[program.signals[name]])):
                options.append(times(1 / float(gain), declared))
        guesses[name] = options[0] if options else (-largest, top)
    return guesses


def _by_block(program: Program, found: Ranges) -> dict[str, Interval]:
    values = ((name, found.values[index]) for name, index in program.signals.items())
    return {name: (below(low), above(high)) for name, (low, high) in values if is_finite((low, high))}


def infer(schedule: Schedule, arithmetic: Arithmetic, first: Estimate) -> tuple[Program, Ranges]:
    """The integer program, and what is proved of it under the diagram's declared state ranges."""
    ranges, assumed = dict(first.ranges), declared_states(schedule)
    sites = Sites(schedule, arithmetic, ranges)
    start = program = lower(schedule, arithmetic, ranges)
    for _ in range(_WIDENINGS):
        elastic = {op.block for op in program.operations if sites.is_inferred(op.block)}
        found = prove_ranges(program, first.loop, assumed, elastic=elastic)
        if not found.stretched:
            return program, found
        for name, span in _by_block(program, found).items():
            ranges[name] = hull(ranges.get(name, span), span)
        program = lower(schedule, arithmetic, ranges)
    # Rounding feeds on itself: each wider format rounds more coarsely, and needs a wider one still.
    return start, prove_ranges(start, first.loop, assumed)
