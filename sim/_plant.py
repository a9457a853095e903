"""The plant, sampled by zero-order hold, and the conditions that it operates in."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bitloop.blocks._diagram import sample_time
from bitloop.blocks._errors import ModelError
from bitloop.blocks._numbers import LARGEST
from bitloop.blocks._operations import Read
from bitloop.blocks._program import Program, Role

Matrix = NDArray[np.float64]

LARGEST_ORDER = 200


def matrix(value: Any, what: str, rows: int | None = None, columns: int | None = None) -> Matrix:
    """A user's matrix. A number or a flat list is taken where only one shape can be meant."""
    try:
        array = np.array(value)
        if array.dtype.kind not in "iufO" or (array.dtype.kind == "O" and any(x is None for x in array.flat)):
            raise TypeError
        array = array.astype(float)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(f"{what} must be rows of real numbers, all of one length.") from None
    if not np.all(np.abs(array) <= LARGEST):
        raise ModelError(f"{what} holds a number that is not finite, or is larger than {LARGEST:g}.")
    if array.ndim < 2:
        is_column = columns in (1, None) and rows == array.size
        array = array.reshape((-1, 1) if is_column else (1, -1))
    wanted = (array.shape[0] if rows is None else rows, array.shape[1] if columns is None else columns)
    if array.shape != wanted:
        raise ModelError(f"{what} must be {wanted[0]} × {wanted[1]}, but is {' × '.join(map(str, array.shape))}.")
    array.flags.writeable = False
    return array


def state_space(A: Any, B: Any, C: Any, D: Any, owner: str) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """Four matrices whose sizes agree. D may be None or 0."""
    A = matrix(A, f"{owner}'s A")
    order = A.shape[0]
    if A.shape[1] != order:
        raise ModelError(f"{owner}'s A must be square, but is {order} × {A.shape[1]}.")
    if order > LARGEST_ORDER:
        raise ModelError(f"{owner} has {order} states, and the most is {LARGEST_ORDER}.")
    B, C = matrix(B, f"{owner}'s B", rows=order), matrix(C, f"{owner}'s C", columns=order)
    shape = (C.shape[0], B.shape[1])
    if not 1 <= min(shape) <= max(shape) <= LARGEST_ORDER:
        raise ModelError(f"{owner} needs 1 to {LARGEST_ORDER} inputs and outputs, and has {shape[1]} and {shape[0]}.")
    absent = D is None or (np.isscalar(D) and D == 0)
    return A, B, C, matrix(np.zeros(shape) if absent else D, f"{owner}'s D", *shape)


def zero_order_hold(A: Matrix, B: Matrix, dt: float) -> tuple[Matrix, Matrix]:
    from scipy.linalg import expm

    order = len(A)
    with np.errstate(all="ignore"):
        held = expm(np.vstack([np.hstack([A, B]), np.zeros((B.shape[1], order + B.shape[1]))]) * dt)
    if not np.all(np.abs(held) <= LARGEST):
        raise ModelError(f"The system grows too fast to be sampled at dt = {dt:g}. Use a shorter sample time.")
    return held[:order, :order], held[:order, order:]


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Plant:
    """A linear plant as the controller sees it: x' = A x + B u + Bw w, and y = C x + D u.

    Wherever a plant is asked for, a python-control or SciPy system serves too. Use this class to say where the
    disturbance enters.

    Parameters
    ----------
    system : python-control or SciPy system, or a tuple (A, B, C) or (A, B, C, D)
        A continuous system is sampled by zero-order hold, as is its disturbance. A tuple counts as continuous unless
        `discrete` is set.
    dt : float, optional
        The sample time in seconds. A discrete system that has one needs none.
    Bw : array_like, optional
        Where the disturbance enters. The default is B.

    Attributes
    ----------
    A, B, C, D, Bw : ndarray
        The sampled plant. It can't be changed, since proofs refer to it.
    dt : float
    """

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    Bw: Matrix
    dt: float
    _continuous: tuple[Matrix, Matrix, Matrix] | None

    def __init__(self, system: Any, dt: float | None = None, *, Bw: Any = None, discrete: bool = False) -> None:
        matrices, period = _unpack(system, discrete)
        A, B, C, D = state_space(*matrices, owner="The plant")
        if not len(A):
            raise ModelError("The plant has no states: it is a static gain.")
        Bw = B if Bw is None else matrix(Bw, "The plant's Bw", rows=len(A))
        has_period = period is not True and bool(period)
        if dt is None and not has_period:
            raise ModelError("The plant has no sample time. Give dt in seconds.")
        dt = sample_time(period if dt is None else dt)
        if has_period and not math.isclose(dt, period, rel_tol=1e-9):
            raise ModelError(f"The plant is sampled at {period:g} s, but dt is {dt:g} s.")
        continuous = None if period else (A, B, Bw)
        if continuous:
            A, both = zero_order_hold(A, np.hstack([B, Bw]), dt)
            B, Bw = both[:, : B.shape[1]], both[:, B.shape[1] :]
        self.__setstate__({"A": A, "B": B, "C": C, "D": D, "Bw": Bw, "dt": dt, "_continuous": continuous})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A copy's arrays are read-only too."""
        for name in ("A", "B", "C", "D", "Bw"):
            state[name].flags.writeable = False
        vars(self).update(state)

    def __repr__(self) -> str:
        return f"Plant({len(self.A)} states, {self.B.shape[1]} inputs, {len(self.C)} outputs, dt={self.dt:g})"


def as_plant(system: Any, dt: float | None) -> Plant:
    if not isinstance(system, Plant):
        return Plant(system, dt)
    if dt is not None and not math.isclose(system.dt, sample_time(dt), rel_tol=1e-9):
        raise ModelError(f"The plant is sampled at {system.dt:g} s, but dt is {dt:g} s.")
    return system


def _unpack(system: Any, discrete: bool) -> tuple[tuple[Any, Any, Any, Any], Any]:
    """The matrices, and the period as python-control gives it: 0 if continuous, True if discrete with none."""
    if isinstance(system, tuple | list) and len(system) in (3, 4):
        A, B, C, D = (*system, None)[:4]
        return (A, B, C, D), discrete
    package = type(system).__module__.partition(".")[0]
    if package == "scipy" and hasattr(system, "to_ss"):
        converted = _converted(system.to_ss)
    elif package == "control" and hasattr(system, "den"):
        import control

        converted = _converted(lambda: control.ss(system, method="scipy" if system.issiso() else None))
    elif all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        converted = system
    else:
        raise ModelError(
            f"A linear plant is needed, not a {type(system).__name__}. Give a python-control or SciPy system, or "
            "(A, B, C). For a nonlinear system, give control.linearize() of it."
        )
    return (converted.A, converted.B, converted.C, converted.D), system.dt or discrete


def _converted(convert: Any) -> Any:
    try:
        return convert()
    except NotImplementedError:
        raise ModelError("A MIMO transfer function needs slycot. Install it, or give a state-space plant.") from None
    except ValueError as error:
        raise ModelError(f"The plant has no state-space form: {error}") from None


@dataclass(frozen=True)
class Operating:
    """Bounds on magnitudes, from which ranges are proved in closed loop. Each is one number, or one per signal.

    Parameters
    ----------
    x0 : float or list of float
        The plant's initial state.
    disturbance, noise : float or list of float
        w, and what is added to y before it is read, at every sample.
    reference : float or list of float
        r, at every sample, for a controller that reads the error r − y.
    """

    x0: Any = 0.0
    disturbance: Any = 0.0
    noise: Any = 0.0
    reference: Any = 0.0

    def __post_init__(self) -> None:
        for field in fields(self):
            given = getattr(self, field.name)
            values = matrix(given, f"operating.{field.name}").ravel()
            if not values.size or np.any(values < 0):
                raise ModelError(
                    f"operating.{field.name} bounds a magnitude, so it must be zero or more.{_no_range(values)}"
                )
            object.__setattr__(self, field.name, tuple(values.tolist()) if np.ndim(given) else float(values[0]))

    def _sized(self, plant: Plant) -> dict[str, tuple[float, ...]]:
        """Each field, with one bound per signal of this plant."""
        sizes = {"x0": len(plant.A), "disturbance": plant.Bw.shape[1], "noise": len(plant.C), "reference": len(plant.C)}
        sized = {}
        for name, size in sizes.items():
            values = np.atleast_1d(getattr(self, name))
            if len(values) not in (1, size):
                wanted = one_or_each(size, "state" if name == "x0" else "signal")
                raise ModelError(f"operating.{name} needs {wanted}, not {len(values)}.{_no_range(values)}")
            sized[name] = tuple(np.broadcast_to(values, size).tolist())
        return sized


def one_or_each(size: int, thing: str) -> str:
    return "one number" if size == 1 else f"one number or {size} (one for each {thing})"


def _no_range(values: Matrix) -> str:
    if len(values) != 2 or values[0] >= values[1]:
        return ""
    return f" It is not a range: for values from {values[0]:g} to {values[1]:g}, give {np.abs(values).max():g}."


def sensed(program: Program) -> list[bool]:
    """For each operation, whether it depends on this sample's reading of the plant."""
    sensors = {port.operation for port in program.sensors}
    found: list[bool] = []
    for index, operation in enumerate(program.operations):
        found.append(index in sensors if isinstance(operation, Read) else any(found[k] for k in operation.operands))
    return found


def check_loop(program: Program, plant: Plant) -> None:
    """Raise unless the controller can be closed around the plant."""
    outputs, inputs = plant.D.shape
    names = ", ".join(port.name for port in program.sensors) or "none"
    if len(program.sensors) != outputs:
        raise ModelError(
            f"The plant has {outputs} outputs, but {len(program.sensors)} inputs of {program.name} read it ({names}). "
            'Give the others role="reference" or role="external".'
        )
    if len(program.outputs) < inputs:
        raise ModelError(f"The plant has {inputs} inputs, but {program.name} has {len(program.outputs)} outputs.")
    if sum(port.role is Role.REFERENCE for port in program.inputs) > outputs:
        raise ModelError(f'{program.name} has more references than the plant has outputs. Use role="external".')
    direct = sensed(program)
    for port, column in zip(program.outputs, plant.D.T, strict=False):
        if column.any() and direct[port.operation]:
            raise ModelError(
                f"Algebraic loop: the plant's D passes {port.name} straight to y, and {program.name} passes y straight "
                f"to {port.name}. Put a delay in the controller."
            )
