"""Reads a linear controller or filter in any of its usual forms, and samples it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bitloop.blocks._diagram import sample_time
from bitloop.blocks._errors import ModelError
from bitloop.blocks._numbers import LARGEST, finite
from bitloop.sim._plant import LARGEST_ORDER, Matrix, matrix, state_space, zero_order_hold
from bitloop.synth._transfer import (
    WEIGHTS,
    Method,
    Transfer,
    exact,
    from_matrices,
    polynomial,
    ratio,
    sampled,
    with_exact_integrators,
    with_roots,
)

StateSpace = tuple[Matrix, Matrix, Matrix, Matrix]
_MOST_TAPS = 2048
_OFF_AXIS = 1e-9
"""A pole with a smaller real part may be on the imaginary axis but for rounding."""


class Coefficients(NamedTuple):
    """num / den, in descending powers of s, or of z if `discrete`."""

    num: Any
    den: Any
    discrete: bool


class Matrices(NamedTuple):
    A: Any
    B: Any
    C: Any
    D: Any
    discrete: bool


@dataclass(frozen=True, eq=False)
class Discrete:
    """A sampled system."""

    dt: float | None
    entries: list[list[Transfer]]
    """By output, then input. Empty for a state-space system with several of either."""
    matrices: StateSpace | None
    """A state-space system's own."""

    @property
    def shape(self) -> tuple[int, int]:
        """Outputs and inputs."""
        return self.matrices[3].shape if self.matrices else (len(self.entries), len(self.entries[0]))

    @property
    def transfer(self) -> Transfer | None:
        """None unless it has one input and one output."""
        return self.entries[0][0] if self.shape == (1, 1) else None


def discretized(system: Any, dt: float | None, method: str) -> Discrete:
    rule, dt = Method(method), None if dt is None else sample_time(dt)
    entries, matrices, period = _read(system)
    if matrices and matrices[3].shape == (1, 1):
        entries = [[from_matrices(*matrices)]]
    transfers = [each for row in entries for each in row]
    for each in transfers:
        if each.order > (most := _MOST_TAPS if period and each.is_fir else LARGEST_ORDER):
            raise ModelError(f"The system has order {each.order}, and the most is {most}.")
    if period:
        if period is not True and dt is not None and not math.isclose(dt, period, rel_tol=1e-9):
            raise ModelError(f"The system is sampled at {period:g} s, but dt is {dt:g} s.")
        if not all(each.is_proper for each in transfers):
            raise ModelError(
                "The system is not causal: its numerator has a higher degree in z than its denominator. For "
                "coefficients of powers of z⁻¹, as in an FIR filter, pad the denominator with zeros to equal length."
            )
        seconds = dt if dt is not None or period is True else sample_time(period)
        return Discrete(seconds, _mapped(with_exact_integrators, entries), matrices)
    if dt is None:
        if (matrices and len(matrices[0])) or any(each.order or not each.is_proper for each in transfers):
            raise ModelError("The system is continuous. Give dt, the sample time in seconds.")
        return Discrete(None, entries, matrices)
    if matrices and rule is Method.MATCHED and not entries:
        raise ModelError('The method matched needs one input and one output. Use "zoh" or "tustin".')
    entries = _mapped(lambda each: sampled(each, dt, rule), entries)
    return Discrete(dt, entries, matrices and _sampled_matrices(matrices, dt, rule))


def _mapped(change: Callable[[Transfer], Transfer], entries: list[list[Transfer]]) -> list[list[Transfer]]:
    return [[change(each) for each in row] for row in entries]


def _sampled_matrices(matrices: StateSpace, dt: float, method: Method) -> StateSpace | None:
    A, B, C, D = matrices
    if not len(A):
        return matrices
    if method is Method.MATCHED:
        return None
    if method is Method.ZOH:
        return *zero_order_hold(A, B, dt), C, D
    from scipy.signal import cont2discrete

    try:
        found = cont2discrete(matrices, dt, "gbt" if method in WEIGHTS else "foh", WEIGHTS.get(method))
    except np.linalg.LinAlgError:
        raise ModelError(f"The method {method} can't sample this system at dt = {dt:g}. Change one of them.") from None
    return state_space(found[0], found[1], found[2], found[3], owner="The sampled system")


def _read(system: Any) -> tuple[list[list[Transfer]], StateSpace | None, Any]:
    """Transfer functions or matrices, and the period: false if continuous, True if discrete with none."""

    def has(*names: str) -> bool:
        return all(hasattr(system, name) for name in names)

    period = system.discrete if isinstance(system, Coefficients | Matrices) else getattr(system, "dt", None)
    if has("A", "B", "C", "D"):
        return [], _matrices(system.A, system.B, system.C, system.D), period
    if has("num_list", "den_list"):
        rows = zip(system.num_list, system.den_list, strict=True)
        return [[_fraction(*pair) for pair in zip(*row, strict=True)] for row in rows], None, period
    if has("num", "den"):
        return [[_fraction(num, system.den)] for num in matrix(system.num, "The numerator")], None, period
    if has("zeros", "poles", "gain"):
        return [[_from_roots(system.zeros, system.poles, system.gain)]], None, period
    return [[_digital(system)]], None, True


def _digital(system: Any) -> Transfer:
    """Bare numbers, as SciPy's filter design gives them. They don't say whether they are analog."""
    is_sequence = isinstance(system, tuple | list) or (isinstance(system, np.ndarray) and system.ndim)
    shapes = [_shape(part) for part in system] if is_sequence else []
    if set(shapes) == {(6,)}:
        if len(shapes) != 2 or isinstance(system, np.ndarray) or _are_monic(system):
            return _sections(system)
        if isinstance(system, list):
            raise ModelError(
                "These two rows may be second-order sections, or a b and an a. Give np.array(sections) for the one, "
                "or the tuple (b, a) for the other."
            )
    if not isinstance(system, tuple) and set(shapes) == {()}:
        if len(system) == 6 and _are_monic([system]):
            raise ModelError(
                "These six numbers may be a second-order section or an FIR filter's taps. Give [section] for the "
                "one, or (taps, 1) for the other."
            )
        return _taps(system, 1.0)
    if not isinstance(system, np.ndarray):
        ranks = [len(shape) for shape in shapes]
        if ranks in ([1, 1], [1, 0], [0, 1]):
            return _pair(*(matrix(part, what, rows=1)[0] for part, what in zip(system, "ba", strict=True)))
        if ranks == [1, 1, 0] and all(isinstance(part, np.ndarray) for part in system[:2]):
            found = _from_roots(*system)
            if shapes[0] == shapes[1] and _is_only_digital(found):
                return found
            raise _undecided("(z, p, k)", "z, p, k", "z, p, k")
        if len(ranks) == 4 and ranks[0] == 2:
            raise _undecided("(A, B, C, D)", "A, B, C, D", "A, B, C, D")
    raise ModelError(
        f"A linear system is needed, not this {type(system).__name__}. Give a python-control or SciPy system, such as "
        "control.tf(num, den, dt), an array of second-order sections of shape (n, 6), or an array of FIR taps."
    )


def _shape(part: Any) -> tuple[int, ...]:
    try:
        return tuple(np.shape(part))
    except ValueError:  # ragged
        return -1, -1, -1


def _are_monic(sections: Any) -> bool:
    """SciPy's sections have a0 = 1, which tells two of them from the b and a of a fifth-order filter."""
    return bool(np.all(matrix(sections, "The coefficients")[:, 3] == 1))


def _sections(rows: Any) -> Transfer:
    sections = matrix(rows, "The second-order sections", columns=6)
    if 2 * len(sections) > LARGEST_ORDER:
        raise ModelError(f"There are {len(sections)} sections, and the most is {LARGEST_ORDER // 2}.")
    found = ratio(*(math.prod(map(polynomial, half)) for half in np.hsplit(sections, 2)))
    poles = np.concatenate([np.roots(row[3:]) for row in sections])
    if not sections[:, 3].all() or (np.any(np.abs(poles) > 1 + 1e-6) and np.all(poles.real <= _OFF_AXIS)):
        raise ModelError(
            "An array of sections is taken as digital, and as that these are unstable or have a0 = 0. For an analog "
            'filter, design it with output="zpk", and give scipy.signal.lti(z, p, k) and dt. If they are digital, '
            "give scipy.signal.dlti(*scipy.signal.sos2tf(sections))."
        )
    return found


def _taps(taps: Any, divisor: float) -> Transfer:
    return _fraction(taps, [divisor] + [0] * (len(taps) - 1))


def _pair(b: Matrix, a: Matrix) -> Transfer:
    if len(a) == 1 and len(b) > 3:  # a shorter b might be an analog PD or its like
        return _taps(b, a[0])
    found = _fraction(b, a)
    if len(b) == len(a) and _is_only_digital(found):  # else powers of z and of 1/z would differ too
        return found
    padded = (
        f"np.r_[{name}, [0] * {missing}]" if missing > 0 else name
        for name, missing in (("b", len(a) - len(b)), ("a", len(b) - len(a)))
    )
    raise _undecided("(b, a)", ", ".join(padded), "b, a", " in powers of 1/z")


def _is_only_digital(transfer: Transfer) -> bool:
    """Whether it is stable in z, and would be unstable in s."""
    if transfer.order > LARGEST_ORDER:
        raise ModelError(f"The system has order {transfer.order}, and the most is {LARGEST_ORDER}.")
    return all(abs(pole) < 1 for pole in transfer.poles) and any(pole.real > _OFF_AXIS for pole in transfer.poles)


def _undecided(what: str, digital: str, analog: str, powers: str = "") -> ModelError:
    return ModelError(
        f"This {what} doesn't say whether it is digital or analog. If it is digital{powers}, give "
        f"scipy.signal.dlti({digital}). If it is analog, give scipy.signal.lti({analog}) and dt."
    )


def _from_roots(zeros: Any, poles: Any, gain: Any) -> Transfer:
    return ratio(_factored(zeros, "zeros") * exact(finite(gain, "The gain")), _factored(poles, "poles"))


def _matrices(A: Any, B: Any, C: Any, D: Any) -> StateSpace:
    if isinstance(A, np.ndarray | list) and not len(A):
        D = matrix(D, "The controller's D")
        return np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D
    return state_space(A, B, C, D, owner="The controller")


def _fraction(num: Any, den: Any) -> Transfer:
    halves = []
    for values, what in ((num, "The numerator"), (den, "The denominator")):
        (row,) = matrix(values, what, rows=1)
        if not 1 <= len(row) <= _MOST_TAPS + 1:
            raise ModelError(f"{what} needs 1 to {_MOST_TAPS + 1} coefficients, not {len(row)}.")
        halves.append(polynomial(row))
    return ratio(*halves)


def _factored(values: Any, what: str) -> Any:
    roots = np.asarray(values, dtype=complex)
    if roots.ndim != 1 or len(roots) > _MOST_TAPS or not np.all(np.abs(roots) <= LARGEST):
        raise ModelError(f"The {what} must be one list of at most {_MOST_TAPS} finite numbers.")
    roots = np.where(np.abs(roots.imag) <= 1e-14 * np.abs(roots), roots.real, roots)
    lower = list(roots[roots.imag < 0].conj())
    for root in roots[roots.imag > 0]:
        twin = min(lower, key=lambda other: abs(other - root), default=math.inf)
        if abs(twin - root) > 1e-9 * abs(root):
            raise ModelError(f"The {what} must come in conjugate pairs, but {root:g} has no partner.")
        lower.remove(twin)
    if lower:
        raise ModelError(f"The {what} must come in conjugate pairs, but {lower[0].conjugate():g} has no partner.")
    return with_roots(roots)
