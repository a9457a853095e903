"""Search for the gains with the lowest score: the paper's swarm, and one scaled to the problem and then polished.

A score maps candidates [n, dim] to values [n], with inf for an unstable candidate. Penalties make the values jump by
millions, so the scaled search only ever compares them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bitloop.blocks._errors import ModelError
from bitloop.synth._polish import Polish

_Array = NDArray[np.float64]
Score = Callable[[_Array], _Array]
Progress = Callable[[float, float], object]

_FINALISTS = 6
_SEPARATION = 0.01  # finalists differ in some gain by this much of its size
_BATCH = 60
_SWARM_SHARE = 0.05  # of the evaluations; a longer flight commits to a valley before the polish has seen the others
_POLISH_WIDTH = 0.6  # of the swarm's reach, wide enough to see past the steps in a fixed-point error bound


@dataclass(frozen=True, eq=False)
class Search:
    """What a search found.

    `history` is the best value after each batch. `finalists` are the best few positions that differ from one another,
    as rows with `position` first; none is unstable unless every candidate was.
    """

    position: _Array
    value: float
    history: tuple[float, ...]
    finalists: _Array
    evaluations: int
    interrupted: bool


class _Ledger:
    """Scores batches within a budget, and remembers every candidate."""

    def __init__(self, score: Score, start: _Array, budget: int, progress: Progress | None) -> None:
        self._score, self._budget, self._progress = score, budget, progress
        self._batches = [(start[None], np.array([np.inf]))]
        self.position, self.value = start, np.inf
        self.history: list[float] = []
        self.spent = 0

    @property
    def left(self) -> int:
        return self._budget - self.spent

    def score(self, candidates: _Array) -> _Array:
        """The candidates' values. Those beyond the budget are not scored, and get inf."""
        values = np.full(len(candidates), np.inf)
        count = min(len(candidates), self.left)
        values[:count] = np.fmin(self._score(candidates[:count].copy()), np.inf)
        self._batches.append((candidates.copy(), values.copy()))
        self.spent += count
        if values.min() < self.value:
            self.position, self.value = candidates[values.argmin()].copy(), float(values.min())
        self.history.append(self.value)
        if self._progress:
            self._progress(self.spent / self._budget, self.value)
        return values

    def run(self, search: Callable[[], None], scale: _Array) -> Search:
        """Run the search to its end, or until the user interrupts it."""
        interrupted = False
        try:
            search()
        except KeyboardInterrupt:
            interrupted = True
        positions, values = (np.concatenate(column) for column in zip(*self._batches, strict=True))
        remaining = positions[np.argsort(values, kind="stable")[: max(1, np.count_nonzero(values < np.inf))]]
        finalists: list[_Array] = []
        while len(remaining) and len(finalists) < _FINALISTS:
            finalists.append(best := remaining[0].copy())
            remaining = remaining[(abs(remaining - best) > _SEPARATION * np.fmin(scale, abs(best))).any(axis=1)]
        history = tuple(self.history)
        return Search(finalists[0], float(values.min()), history, np.array(finalists), self.spent, interrupted)


class _Particles:
    """Particles that are drawn to their own best positions and to the best of all."""

    def __init__(self, ledger: _Ledger, positions: _Array, velocities: _Array, rng: np.random.Generator) -> None:
        self._ledger, self._positions, self._velocities, self._rng = ledger, positions, velocities, rng
        self._bests, self.values = positions.copy(), ledger.score(positions)

    def fly(self, inertia: float, pulls: tuple[float, float], lower: _Array, upper: _Array) -> None:
        own, shared = self._rng.random((2, *self._positions.shape))
        velocities = inertia * self._velocities + pulls[0] * own * (self._bests - self._positions)
        velocities += pulls[1] * shared * (self._ledger.position - self._positions)
        self._velocities = velocities.clip(lower - upper, upper - lower)
        self._positions = (self._positions + self._velocities).clip(lower, upper)
        values = self._ledger.score(self._positions)
        better = values < self.values
        self._bests[better], self.values[better] = self._positions[better], values[better]


class _Descent:
    """One polish, from `centre` and within the limits."""

    def __init__(
        self, ledger: _Ledger, widths: _Array, lower: _Array, upper: _Array, rng: np.random.Generator, centre: _Array
    ) -> None:
        self._ledger, self._centre, self._widths, self._limits = ledger, centre, widths, (lower, upper)
        self._polish = Polish(len(centre), _BATCH, rng)

    def run(self, evaluations: int) -> float:
        """Go on for this many evaluations, or until it settles. Gives the best value on the way."""
        best, end = np.inf, self._ledger.spent + evaluations
        while self._ledger.spent < end and not self._polish.settled:
            points = self._centre + self._widths * self._polish.sample()
            # Mirrored at the limits, because clipping would leave a plateau beyond them.
            values = self._ledger.score((2 * points.clip(*self._limits) - points).clip(*self._limits))
            self._polish.learn(values)
            best = min(best, float(values.min()))
        return best


def paper_swarm(score: Score, start: ArrayLike, *, seed: int, progress: Progress | None = None) -> Search:
    """The swarm as the paper prints it: 24 particles leave `start`, and fly within ±150 for 100 iterations.

    It stops sooner if the best value has changed by no more than 1e-6 in 50 iterations.
    """
    count, iterations, pulls, patience = 24, 100, (0.5, 1.0), 50
    least_inertia = sum(pulls) / 2 - 1
    origin = _starting_point(start)
    edge = np.full(len(origin), 150.0)
    rng = np.random.default_rng(seed)
    ledger = _Ledger(score, origin, count * iterations, progress)

    def search() -> None:
        velocities = rng.uniform(-2 * edge, 2 * edge, (count, len(origin)))
        particles = _Particles(ledger, np.tile(origin, (count, 1)), velocities, rng)
        for done in range(iterations - 1):
            if len(ledger.history) > patience and ledger.history[-1 - patience] - ledger.value <= 1e-6:
                break
            particles.fly(1 - (1 - least_inertia) * done / iterations, pulls, -edge, edge)

    return ledger.run(search, edge)


def scaled_swarm(
    score: Score,
    start: ArrayLike,
    scale: ArrayLike,
    *,
    seed: int,
    evaluations: int,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    also: Sequence[ArrayLike] = (),
    progress: Progress | None = None,
) -> Search:
    """A swarm whose velocities suit each gain, and then a polish, which score `evaluations` candidates in all.

    `scale` is how far each gain might usefully move, and `also` holds more starting points. Starting points outside
    `lower` and `upper` are moved onto them.
    """
    origin = _starting_point(start)
    dim = len(origin)
    scales = _per_gain("scale", scale, dim)
    low = _per_gain("lower", -np.inf if lower is None else lower, dim)
    high = _per_gain("upper", np.inf if upper is None else upper, dim)
    if not (np.isfinite(scales) & (scales > 0)).all():
        raise ModelError(f"The search's scale must be positive and finite for every gain, not {scales}.")
    if not (low <= high).all():
        raise ModelError(f"The search's lower limits {low} must not exceed its upper limits {high}.")
    if evaluations < 1:
        raise ModelError(f"The search needs at least 1 evaluation, not {evaluations}.")
    origins = np.array([origin, *(_per_gain("also", _starting_point(point), dim) for point in also)]).clip(low, high)
    rng = np.random.default_rng(seed)
    ledger = _Ledger(score, origins[0], evaluations, progress)

    def search() -> None:
        particles, reach = _launch(ledger, origins, np.minimum(scales, high - low), low, high, rng)
        while ledger.spent < _SWARM_SHARE * evaluations:
            particles.fly(0.6, (1.5, 1.5), low, high)
        descend = partial(_Descent, ledger, _POLISH_WIDTH * reach, low, high, rng)
        leader = descend(ledger.position)
        # Now and then a descent settles in a poor valley. If the budget allows, a rival from the start races it.
        trial = (8 + dim) * _BATCH
        if ledger.left >= 3.5 * trial:
            leader = min(leader, descend(origins[0]), key=lambda descent: descent.run(trial))
        while ledger.left:
            leader.run(ledger.left)
            leader = descend(ledger.position)

    return ledger.run(search, scales)


def gain_scale(matrices: Sequence[ArrayLike]) -> _Array:
    """How far each gain of these matrices might usefully move, flattened row by row and concatenated.

    That is its own size, but at least 0.3 of the largest in its matrix: good designs often make a small gain large.
    """
    scales = [np.zeros(0)]
    for matrix in matrices:
        sizes = abs(np.asarray(matrix, dtype=np.float64)).ravel()
        scales.append(sizes.clip(min=0.3 * sizes.max(initial=0.0) or 1.0))
    return np.concatenate(scales)


def _launch(
    ledger: _Ledger, origins: _Array, scales: _Array, lower: _Array, upper: _Array, rng: np.random.Generator
) -> tuple[_Particles, _Array]:
    """Scatter particles about the origins, ever nearer until a fair share are stable. Also gives that reach."""
    dim = len(scales)
    scales = scales * min(1.0, 4 / dim**0.5)  # many gains that move at once must each move less
    reach = scales
    while True:
        steps = reach * rng.standard_normal((_BATCH, dim)) * 10 ** rng.uniform(-1, 0, (_BATCH, 1))
        positions = np.concatenate([origins, np.resize(origins, steps.shape) + steps]).clip(lower, upper)
        particles = _Particles(ledger, positions, np.concatenate([np.zeros_like(origins), steps]), rng)
        stable = np.count_nonzero(particles.values[len(origins) :] < np.inf)
        if not ledger.left or stable > _BATCH / 5 or (reach <= 1e-12 * scales).all():
            return particles, reach
        if ledger.value < np.inf:
            origins, reach = ledger.position[None], reach / 5
        else:  # there is no stable point to close in on yet, so look both near and far
            reach = scales * 10 ** rng.uniform(-2, 2)


def _starting_point(point: ArrayLike) -> _Array:
    gains = np.array(point, dtype=np.float64)
    if gains.ndim != 1 or not gains.size or not np.isfinite(gains).all():
        raise ModelError(f"A search starts from a list of one or more finite gains, not {gains}.")
    return gains


def _per_gain(name: str, values: ArrayLike, dim: int) -> _Array:
    array = np.asarray(values, dtype=np.float64)
    if array.shape not in ((), (dim,)):
        raise ModelError(f"The search has {dim} gains, but its `{name}` has shape {array.shape}. Give one per gain.")
    return np.broadcast_to(array, dim)
