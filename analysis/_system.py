"""Discrete linear systems with exact or enclosed entries, and the ways between rationals, balls and floats."""

import math
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np
from flint import arb, arb_mat, ctx, fmpq
from numpy.typing import NDArray

Matrix = NDArray[Any]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

_PRECISION = 256
_PRECISION_IN_USE = threading.RLock()
# Added to norms and error bounds, this outweighs whatever underflow can lose.
FLOOR = 1e-100
# Outweighs the rounding of a chain of up to 2²² sums and products of non-negative floats.
MARGIN = 2.0**-30


@dataclass(frozen=True)
class System:
    """x' = A x + B w, y = C x + D w.

    The matrices are 2-D object arrays of ints, Fractions and balls; a structural zero is the int 0.
    `equilibria` are exact vectors known to satisfy A v = v, though A holds balls.
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    equilibria: tuple[tuple[Fraction, ...], ...] = ()


@contextmanager
def precise(bits: int = _PRECISION) -> Iterator[None]:
    """Raise the working precision of balls to `bits`, and restore it afterwards.

    The whole process shares that precision, so threads take turns.
    """
    with _PRECISION_IN_USE:
        before = ctx.prec
        ctx.prec = max(before, bits)
        try:
            yield
        finally:
            ctx.prec = before


def ball(x: Any) -> arb:
    """A ball that holds an int, Fraction, float or ball."""
    return x if isinstance(x, arb) else arb(number(x))


def number(x: Any) -> Any:
    """The same value, as a type that can be added to or multiplied by a ball."""
    if isinstance(x, int | arb | fmpq):
        return x
    return int(x) if isinstance(x, np.integer) else fmpq(*map(int, x.as_integer_ratio()))


def above(x: Any) -> float:
    """A float that is at least `x`: the least one, if `x` is exact."""
    if isinstance(x, arb):
        if not x.is_finite():
            return math.inf
        with precise():
            x = x.upper()
    try:
        nearby = float(x)
    except OverflowError:
        nearby = math.inf if x > 0 else -math.inf
    if type(x) is Fraction and math.isfinite(nearby):  # the common case, in integers alone
        top, bottom = nearby.as_integer_ratio()
        return nearby if top * x.denominator >= x.numerator * bottom else math.nextafter(nearby, math.inf)
    exactly = arb if isinstance(x, arb) else number if isinstance(x, fmpq) else float
    while nearby != math.inf and (nearby == -math.inf or not exactly(nearby) >= x):
        nearby = math.nextafter(nearby, math.inf)
    return nearby


def below(x: Any) -> float:
    """A float that is at most `x`: the greatest one, if `x` is exact."""
    with precise() if isinstance(x, arb) else nullcontext():
        return 0.0 - above(-x)


def hold(A: Matrix, B: Matrix, dt: Fraction) -> tuple[Matrix, Matrix]:
    """Sample x' = A x + B u behind a zero-order hold. What the pattern of zeros makes 0 or 1 stays an int."""
    order, inputs = B.shape
    joined = np.zeros((order + inputs, order + inputs), dtype=object)
    joined[:order] = np.hstack([A, B])
    links = pattern(joined)
    paths = closure(links)
    with precise():
        sampled = from_balls((to_balls(joined) * ball(dt)).exp()) if order else joined
    sampled[~paths] = 0
    unlooped = np.flatnonzero(~(links & paths.T).any(axis=1))
    sampled[unlooped, unlooped] = 1
    return sampled[:order, :order], sampled[:order, order:]


def pattern(matrix: Matrix) -> Mask:
    """Where entries may be other than zero. `!=` would miss a ball that holds zero."""
    return ~np.equal(matrix, 0).astype(bool)


def linked(left: Mask, right: Mask) -> Mask:
    """The pattern of a product."""
    return left.astype(np.float32) @ right.astype(np.float32) > 0


def closure(links: Mask) -> Mask:
    """Whether a path of no or more steps leads from each column to each row."""
    paths = links | np.eye(len(links), dtype=bool)
    while not np.array_equal(longer := linked(paths, paths), paths):
        paths = longer
    return paths


def numbers(matrix: Matrix) -> Matrix:
    """`number` of every entry."""
    result = np.zeros(matrix.shape, dtype=object)
    filled = pattern(matrix)
    result[filled] = [number(x) for x in matrix[filled]]
    return result


def inexact(matrix: Matrix) -> Mask:
    """Where the entries are balls."""
    return np.array([isinstance(x, arb) for x in matrix.flat], dtype=bool).reshape(matrix.shape)


def product(left: Matrix, right: Matrix) -> Matrix:
    """The product of sparse matrices of `numbers`, exact wherever no ball takes part."""
    result = np.zeros((len(left), right.shape[1]), dtype=object)
    for inner, (rows, columns) in enumerate(zip(pattern(left).T, pattern(right), strict=True)):
        if rows.any() and columns.any():
            result[np.ix_(rows, columns)] += np.outer(left[rows, inner], right[inner, columns])
    return result


def to_balls(matrix: Matrix) -> arb_mat:
    result = arb_mat(*matrix.shape)
    for row, column in np.argwhere(pattern(matrix)).tolist():
        result[row, column] = ball(matrix[row, column])
    return result


def from_balls(matrix: Any) -> Matrix:
    """The entries of one of flint's matrices, as an object array."""
    return np.fromiter(matrix.entries(), dtype=object).reshape(matrix.nrows(), matrix.ncols())


def to_floats(matrix: Any) -> tuple[Floats, Floats]:
    """Floats near an object array or a matrix of balls, and the most by which each can be off."""
    if isinstance(matrix, arb_mat):
        shape, filled, balls = (matrix.nrows(), matrix.ncols()), slice(None), matrix.entries()
    else:
        shape, filled = matrix.shape, pattern(matrix).ravel()  # type: ignore[assignment]
        balls = [ball(x) for x in matrix.ravel()[filled]]
    middle, radius = np.zeros((2, math.prod(shape)))
    middle[filled] = list(map(float, balls))
    radius[filled] = list(map(float, map(arb.rad, balls)))
    radius[filled] = (radius[filled] + 2.0**-52 * np.abs(middle[filled]) + FLOOR) * (1 + MARGIN)
    return middle.reshape(shape), radius.reshape(shape)


def dot_error(terms: int) -> float:
    """γ: a floating-point dot product, summed in any order, is within γ Σ|xᵢ yᵢ| of the true one."""
    return (terms + 2) * 2.0**-53 * (1 + 2.0**-20)


def components(A: Matrix) -> list[Indices]:
    """The states of each strongly connected component, sources first."""
    paths = closure(pattern(A))
    mutual = paths & paths.T
    leaders = [state for state in np.argsort(paths.sum(axis=1), kind="stable") if not mutual[state, :state].any()]
    return [np.flatnonzero(mutual[leader]) for leader in leaders]


@dataclass(frozen=True)
class Keyed:
    """A matrix that a cache can recognise by its content."""

    key: Hashable
    matrix: Matrix = field(compare=False)

    @classmethod
    def of(cls, matrix: Matrix) -> "Keyed":
        filled = pattern(matrix)
        return cls((matrix.shape, filled.tobytes(), tuple(map(_key, matrix[filled]))), matrix)


def _key(x: Any) -> Hashable:
    if isinstance(x, arb):
        return (x.mid().man_exp(), x.rad().man_exp()) if x.is_finite() else None
    return int(x.numerator), int(x.denominator)
