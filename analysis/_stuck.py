"""A run that shows a limit that doesn't stop acting. The radius is certified only for when every limit has."""

from typing import NamedTuple

import numpy as np

from bitloop.analysis._network import Loop
from bitloop.analysis._transient import Transient
from bitloop.blocks._program import Program
from bitloop.sim._interpreter import initial_state
from bitloop.sim._kernel import samples_per_slice
from bitloop.sim._loop import run_closed
from bitloop.sim._plant import Matrix

_PATIENCE = 40
"""Times as long as the linear loop needs, which leaves time to unwind."""
_FEWEST_STEPS, _MOST_STEPS = 20_000, 1_000_000
_NO_BETTER = 0.999


class Stuck(NamedTuple):
    x0: Matrix
    steps: int
    length: float
    """The largest ‖y‖₂ in the last quarter of the run."""


def stuck_outside(program: Program, loop: Loop, radius: float) -> Stuck | None:
    """A start from which y stays outside `radius` and comes no closer, with no overflow. None proves nothing."""
    plant, transient = loop.plant, Transient(program, loop.plant)
    if transient.diverges:
        return None
    given = np.array(loop.operating._sized(plant)["x0"]) if loop.operating else np.zeros(0)
    bounds = given if given.any() else transient.safe_start()
    lasts = transient.lasts(bounds, initial_state(program), radius / 100)
    affordable = min(_MOST_STEPS, samples_per_slice(program, plant))
    if 4 * lasts > affordable:
        return None
    quarter = int(min(max(_PATIENCE * lasts, _FEWEST_STEPS), affordable)) // 4
    for x0 in (sign * bounds * np.where(row < 0, -1, 1) for row in plant.C[:4] for sign in (1, -1)):
        trace = run_closed(program, plant, 4 * quarter, x0=x0, record_x=False)
        if trace.overflows:
            continue
        *_, earlier, last = np.hypot.reduce(trace.y, axis=0, initial=0.0).reshape(4, quarter).max(axis=1)
        if last > 1.02 * radius and last >= _NO_BETTER * earlier:  # the start may still add a hundredth
            return Stuck(x0, 4 * quarter, float(last))
    return None
