"""From a diagram to its integer program: ranges, formats and the choice of structure."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from bitloop.analysis._carries import is_too_large, spare_carries
from bitloop.analysis._inference import UNIT, Estimate, estimate, infer
from bitloop.analysis._linear_model import LinearModel
from bitloop.analysis._network import Loop, limiters
from bitloop.analysis._radius import Radius, at_rest, certified_radius
from bitloop.analysis._ranges import Ranges, declared_states, nonlinear_boxes, nonlinear_operations, prove_ranges
from bitloop.blocks._arithmetic import Arithmetic, Structure
from bitloop.blocks._block import Input
from bitloop.blocks._diagram import Diagram
from bitloop.blocks._program import Program
from bitloop.blocks._schedule import Schedule


@dataclass(frozen=True, eq=False)
class Quantized:
    diagram: Diagram
    """A private copy, with any ranges that were assumed for it."""
    schedule: Schedule
    arithmetic: Arithmetic
    """Its structure is never `auto`."""
    program: Program
    loop: Loop | None
    ranges: Ranges
    """Proved under the declared state ranges, and through the plant if `ranges.closed`."""
    guessed: tuple[str, ...]
    """The delays that have no bound."""


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Python looks for cycles again and again as a large diagram's objects are made, for up to half of the time."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


@_collector_paused()
def quantize(
    diagram: Diagram, arithmetic: Arithmetic, loop: Loop | None = None, limit: float | None = None
) -> Quantized:
    """`limit` is the radius that the `auto` structure must meet."""
    diagram, schedule, first = prepare(diagram, loop)

    def written(structure: Structure, without: frozenset[str] = frozenset()) -> Quantized:
        chosen = replace(arithmetic, structure=structure, without_carry=without)
        program, ranges = infer(schedule, chosen, first)
        return Quantized(diagram, schedule, chosen, program, loop, ranges, first.guessed)

    if arithmetic.structure is not Structure.AUTO:
        return written(arithmetic.structure, arithmetic.without_carry)
    best = written(Structure.CARRY)

    def will_do(other: Quantized) -> bool:
        if other.ranges.overflowing and not best.ranges.overflowing:
            return False
        if limit is None or loop is None:
            return True
        radius = radius_of(other.program, loop, other.ranges)
        return isinstance(radius, Radius) and radius.certified <= limit

    for structure in (Structure.BLOCKWISE, Structure.ACCUMULATE) if loop and limit else ():
        if will_do(cheaper := written(structure)):
            return cheaper
    program = best.program
    carries = {state.name for state in program.states if state.carry}
    if not carries:
        return replace(best, arithmetic=replace(best.arithmetic, structure=Structure.ACCUMULATE))
    # The linear model doesn't show what a carry does for a nonlinear block, or for the rate of a rate limit.
    if nonlinear_operations(program) or limiters(program):
        return best
    if is_too_large(model := LinearModel(program, loop.plant if loop else None)):
        return best
    reachable = loop is not None and will_do(best)
    spare = spare_carries(model, limit if reachable else None)
    if not spare:
        return best
    cheaper = written(Structure.ACCUMULATE) if spare == carries else written(Structure.CARRY, spare)
    return cheaper if will_do(cheaper) or (loop and not reachable) else best


def prepare(diagram: Diagram, loop: Loop | None) -> tuple[Diagram, Schedule, Estimate]:
    """With a plant and no operating conditions, inputs with no range are assumed to lie in [−1, 1].

    If nothing at all is declared, so are the states that the inputs don't bound.
    """
    schedule = diagram._schedule()
    blocks = ((name, schedule.blocks[name]) for name in schedule.inputs if loop and not loop.operating)
    unranged = [name for name, block in blocks if isinstance(block, Input) and not block.span]
    diagram = diagram._changed({name: {"range": UNIT} for name in unranged})
    schedule = diagram._schedule() if unranged else schedule
    first = estimate(schedule, loop)
    if first.guessed and unranged and len(unranged) == len(schedule.inputs) and not declared_states(schedule):
        free = [name for name in first.guessed if not schedule.blocks[name].format]
        diagram = diagram._changed({name: {"range": UNIT} for name in free})
        first = estimate(schedule := diagram._schedule(), loop)
    return diagram, schedule, first


def radius_of(program: Program, loop: Loop, ranges: Ranges, model: LinearModel | None = None) -> Radius | str:
    """The certified radius, or why there is none. `model` saves building the program's linear model again."""
    free = at_rest(program)
    if nonlinear_operations(program):
        readings = {port.operation: ranges.values[port.operation] for port in program.sensors}
        free |= nonlinear_boxes(program, prove_ranges(program, None, ranges.assumed, inputs=free | readings))
    if free or model is None:
        model = LinearModel(program, loop.plant, free)
    if model.stability in ("unstable", "unknown"):
        return "the loop is unstable" if model.stability == "unstable" else "the loop is not proved stable"
    return certified_radius(model, loop.operating)
