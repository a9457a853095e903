"""Searches of the integer code itself, for what rounding and nonlinear blocks hide from the linear model."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import count, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bitloop.analysis._bench import Bench, Stimulus
from bitloop.analysis._replay import input_steps, words_at_inputs
from bitloop.blocks._operations import Fit
from bitloop.blocks._program import Program
from bitloop.sim._interpreter import initial_state, next_state, step_arrays
from bitloop.sim._loop import Trace
from bitloop.sim._plant import Matrix

Words = NDArray[np.int64]

_MOST_CORNERS = 32
_LARGEST_ALPHABET = 256
_WIDEST = 1 << 16
"""How many pairs of a state and an input are stepped at once."""

_BEAM = 256
_NUDGES = 8
_ARRAY_CALL = 15
_ARRAY_ELEMENT = 0.006


def patterns(bench: Bench, steps: int, rng: np.random.Generator) -> Iterator[Stimulus]:
    """Corners, held and then as square waves of many periods, and noise."""
    samples, channels = np.arange(steps), len(bench.channels)
    moving = np.flatnonzero(bench.high > bench.low)

    def at(shares: Any) -> Stimulus:
        shares = np.broadcast_to(shares, (channels, steps))
        return bench.admissible(bench.x0 * rng.choice([-1, 1], len(bench.x0)), _between(bench, shares))

    def corner() -> Any:
        return rng.integers(0, 2, (channels, 1))

    if 1 << len(moving) <= _MOST_CORNERS:
        for ends in product((1, 0), repeat=len(moving)):
            shares = np.zeros((channels, 1))
            shares[moving, 0] = ends
            yield at(shares)
    else:
        yield from (at(shares) for shares in (1, 0, *(corner() for _ in range(_MOST_CORNERS))))
    yield from (at(rng.integers(0, 2, (channels, steps))), at(rng.random((channels, steps))))
    for half_period in (1, *np.geomspace(1.25, max(steps / 2, 2), 24)):
        yield at((samples // half_period + corner()) % 2)
        yield at(rng.random((channels, steps))[:, (samples // half_period).astype(int)])


def _between(bench: Bench, shares: Any) -> Matrix:
    inputs: Matrix = bench.low * (1 - shares) + bench.high * shares
    return inputs


def climb(
    bench: Bench, starts: Iterator[Stimulus], score: Callable[[Trace], tuple[float, int]], work: float
) -> Iterator[tuple[Stimulus, Trace]]:
    """Run each start, then changes to the best so far, until `work` is spent. Gives each run that is the best yet.

    `score` gives how good a run is, and at which sample.
    """
    rng, last = np.random.default_rng(0), bench.spent + work
    best, record, peak = None, -math.inf, 0
    can_change = bench.x0.any() or (bench.high > bench.low).any()
    while True:
        stimulus = next(starts, None) or (_changed(bench, best, peak, rng) if best and can_change else None)
        if stimulus is None or bench.spent + bench.cost(stimulus.steps) > last:
            return
        trace = bench.run(stimulus)
        value, sample = score(trace)
        if value > record:
            yield stimulus, trace
        if value >= record:  # an equal one is kept, to cross the plateaus that rounding makes
            best, record, peak = stimulus.first(2 * sample + 16), value, sample


def _changed(bench: Bench, stimulus: Stimulus, peak: int, rng: np.random.Generator) -> Stimulus:
    """One entry of the start, or a stretch of one input, most often shortly before the peak."""
    x0, inputs = stimulus.x0.copy(), stimulus.inputs.copy()
    moving, started = np.flatnonzero(bench.high > bench.low), np.flatnonzero(bench.x0)
    size = 2.0 ** -rng.uniform(0, 16)
    if len(started) and (not len(moving) or rng.random() < 0.3):
        k = rng.choice(started)
        x0[k] = -x0[k] if rng.random() < 0.3 else x0[k] + bench.x0[k] * size * rng.normal()
        return bench.admissible(x0, inputs)
    back, length = (int((peak + 2) ** rng.random()) for _ in range(2))
    channel, first = rng.choice(moving), peak + 1 - back
    stretch = inputs[channel, first : first + length]
    match rng.integers(4):
        case 0:
            stretch[:] = _between(bench, rng.integers(2))[channel]
        case 1:
            stretch[:] = _between(bench, rng.random())[channel]
        case 2:
            stretch += (bench.high - bench.low)[channel] * size * rng.normal(size=len(stretch))
        case _:  # a sample more
            inputs = np.insert(inputs, first, inputs[:, first], axis=1)
    return bench.admissible(x0, inputs)


class _Tree:
    """Runs of a controller with no plant that branch at every sample, stepped together."""

    def __init__(self, program: Program, state: Sequence[int]) -> None:
        self._program = program
        self._fits = [(k, op.operands[0]) for k, op in enumerate(program.operations) if isinstance(op, Fit)]
        self._mixers = np.random.default_rng(0).integers(0, 1 << 62, len(state)) * 2 + 1
        self._levels: list[tuple[Words, Words]] = []
        self.states: Words = np.array(state, np.int64).reshape(-1, 1)

    def grow(self, alphabet: Words) -> Matrix | None:
        """Give every state every column of `alphabet`. If a word overflows, returns the real inputs that led to it."""
        parents, letters = np.divmod(np.arange(self.states.shape[1] * alphabet.shape[1]), alphabet.shape[1])
        values = step_arrays(self._program, self.states[:, parents], alphabet[:, letters])
        self._levels.append((parents, alphabet[:, letters]))
        for fit, operand in self._fits:
            if len(overflowed := np.flatnonzero(values[fit] != values[operand])):
                return self._path(int(overflowed[0]))
        self.states = np.array(next_state(self._program, values), np.int64).reshape(-1, len(parents))
        return None

    def distinct(self) -> tuple[Words, Words]:
        """A hash of each distinct state, and a branch that has it."""
        return np.unique(self._mixers @ self.states, return_index=True)

    def keep(self, branches: Words) -> None:
        parents, inputs = self._levels[-1]
        self._levels[-1], self.states = (parents[branches], inputs[:, branches]), self.states[:, branches]

    def _path(self, branch: int) -> Matrix:
        path = []
        for parents, inputs in reversed(self._levels):
            path.append(inputs[:, branch])
            branch = parents[branch]
        return np.array(path[::-1]).T * input_steps(self._program)


def _growing_cost(program: Program, branches: int) -> float:
    return len(program.operations) * (_ARRAY_CALL + branches * _ARRAY_ELEMENT) + branches * 0.1


def _fits_in_arrays(program: Program) -> bool:
    return all(program.format(state.load).limits[1] < 1 << 63 for state in program.states)


def explore(bench: Bench, work: float) -> Stimulus | None:
    """Visit the reachable states, nearest first, until one overflows. Short words are exhausted; others, sampled."""
    program, rng = bench.program, np.random.default_rng(0)
    if not _fits_in_arrays(program):
        return None
    low, high = (words_at_inputs(program, end) for end in (bench.low, bench.high))
    sizes = (high - low + 1)[:, 0].tolist()
    if math.prod(sizes) <= _LARGEST_ALPHABET:
        alphabet = low + np.array(list(np.ndindex(*sizes)), np.int64).T
    else:
        shares = np.clip(rng.uniform(-0.2, 1.2, (len(sizes), _LARGEST_ALPHABET)), 0, 1)
        alphabet = np.unique(words_at_inputs(program, _between(bench, shares)), axis=1)
    tree, seen = _Tree(program, initial_state(program)), set[int]()
    while (
        tree.states.shape[1] and (work := work - _growing_cost(program, tree.states.shape[1] * alphabet.shape[1])) > 0
    ):
        if (path := tree.grow(alphabet)) is not None:
            return Stimulus(bench.x0, path)
        hashes, branches = tree.distinct()
        new = np.flatnonzero([one not in seen for one in hashes.tolist()])
        new = rng.permutation(new)[: _WIDEST // alphabet.shape[1]]
        seen.update(hashes[new].tolist())
        tree.keep(branches[new])
    return None


def beam_length(program: Program, work: float) -> int:
    return int(work / _growing_cost(program, _BEAM * _NUDGES))


def beam(bench: Bench, stimulus: Stimulus, weights: Sequence[Matrix]) -> Stimulus | None:
    """Nudge the last inputs by a few steps, so that the roundings too push towards an overflow at the last sample.

    `weights[k]` is what each state adds to the goal k samples later. The branches that promise most are kept.
    """
    program, rng = bench.program, np.random.default_rng(0)
    if not _fits_in_arrays(program):
        return None
    before = stimulus.first(max(stimulus.steps - len(weights), 0))
    tree = _Tree(program, bench.state_after(before))
    low, high, words = (words_at_inputs(program, values) for values in (bench.low, bench.high, stimulus.inputs))
    steps = np.array([program.format(state.load).lsb for state in program.states])
    for sample, left in zip(range(before.steps, stimulus.steps), count(stimulus.steps - before.steps - 2, -1)):
        planned = words[:, sample : sample + 1]
        nudges = np.array([np.r_[0, rng.permutation(np.arange(1, _NUDGES))] for _ in planned], np.int64)
        inward = np.where(2 * planned > low + high, -1, 1) * nudges.reshape(-1, _NUDGES)
        if (path := tree.grow(np.clip(planned + inward, low, high))) is not None:
            return Stimulus(bench.x0, np.hstack([before.inputs, path]))
        _, branches = tree.distinct()
        with np.errstate(all="ignore"):
            promise = (weights[left] * steps) @ tree.states[:, branches]
        tree.keep(branches[np.argsort(-promise, kind="stable")[:_BEAM]])
    return None
