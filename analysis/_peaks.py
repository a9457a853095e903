"""The ranges of a batch of candidates, estimated as `_inference` would prove them: the swarm sees their formats."""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from bitloop.analysis._forms import Forms
from bitloop.analysis._gains import peak_estimate
from bitloop.analysis._inference import Estimate
from bitloop.analysis._linear_model import LinearModel
from bitloop.analysis._network import build
from bitloop.analysis._ranges import declared_states, nonlinear_operations, prove_ranges
from bitloop.analysis._system import Floats
from bitloop.blocks._arithmetic import Arithmetic
from bitloop.blocks._lowering import lower
from bitloop.blocks._numbers import Interval, Number, larger, magnitude
from bitloop.blocks._program import Program
from bitloop.blocks._real import real_program
from bitloop.blocks._schedule import Schedule
from bitloop.blocks._sites import Sites

_MOST_ROWS = 100
_SLACK = 1.012
"""Covers the estimate's error and the proof's, so that a range just under a power of two doesn't cost a bit later."""


class Lowered(NamedTuple):
    program: Program
    ranges: Mapping[str, Interval]
    """By block. Every input and delay is there."""
    filled: Number
    """How many times over a candidate may fill a declared range: 1 or less if it fits."""


class BatchLowering:
    """Lowers candidates that share a schedule. `first` is the estimate for one of them."""

    def __init__(self, schedule: Schedule, arithmetic: Arithmetic, first: Estimate) -> None:
        self._schedule, self._arithmetic, self._loop = schedule, arithmetic, first.loop
        self._assumed = declared_states(schedule)
        held = (*schedule.inputs, *schedule.delays)
        self._fixed = {name: first.ranges[name] for name in held}
        sites = Sites(schedule, arithmetic, {})
        self._declared = {name: span for name in (*held, *schedule.outputs) if (span := sites.room(name))}
        words = [name for name in schedule.blocks if name in held or sites.is_word(name)]
        self._words = words if len(words) <= _MOST_ROWS else [*held, *schedule.outputs]
        self._follows_gains = bool(first.loop or set(schedule.delays) - set(self._assumed)) and self._is_linear(first)

    def _is_linear(self, first: Estimate) -> bool:
        """Otherwise the ranges come from limits and guesses, and the first candidate's serve for all."""
        program = real_program(self._schedule)
        if first.guessed or nonlinear_operations(program) or prove_ranges(program, self._loop).saturating:
            return False
        return LinearModel(program, self._loop.plant if self._loop else None).stability == "stable"

    def lower(self, gains: Mapping[str, Floats]) -> Lowered:
        if not self._follows_gains:
            return Lowered(lower(self._schedule, self._arithmetic, self._fixed, gains), self._fixed, 0.0)
        program = real_program(self._schedule, gains)
        for _ in range(2):  # the second time with the rounding that the first formats cause
            peaks = self._peaks(program)
            ranges: dict[str, Interval] = {name: (-peak, peak) for name, peak in peaks.items()}
            program = lower(self._schedule, self._arithmetic, ranges, gains)
        filled = (
            peaks[name] / max(min(-span[0], span[1]), magnitude(span) / 2) for name, span in self._declared.items()
        )
        return Lowered(program, ranges | self._assumed, reduce(larger, filled, 0.0))

    def _peaks(self, program: Program) -> dict[str, Floats]:
        network = build(program, self._loop, batch=True)
        names = [name for name in self._words if name in program.signals]
        forms = Forms(network, batch=True)
        rows = [forms.form(network.at[program.signals[name]])[0] for name in names]
        inputs = forms.inputs(rows)
        A, B, C, D = forms.arrays(rows, inputs)
        sizes = np.zeros((*A.shape[:-2], 1, len(inputs) + len(forms.states)))
        for column, variable in enumerate((*inputs, *forms.states)):
            sizes[..., 0, column] = magnitude(forms.box(variable))
        driven, started = sizes[..., : len(inputs)], sizes[..., len(inputs) :]
        peaks = peak_estimate(A, B * driven, C, np.eye(len(forms.states)) * started) + (np.abs(D) * driven).sum(-1)
        return dict(zip(names, np.minimum(_SLACK * peaks, 1e30).T, strict=True))
