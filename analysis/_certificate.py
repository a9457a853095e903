"""Everything that is claimed of a controller, with the conditions that it rests on."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from bitloop.analysis._carries import summed_roundings
from bitloop.analysis._error_bound import ErrorBound, error_bounds
from bitloop.analysis._linear_model import LinearModel, Stability
from bitloop.analysis._network import Loop
from bitloop.analysis._pass import is_finite
from bitloop.analysis._quantize import Quantized, radius_of
from bitloop.analysis._radius import Radius
from bitloop.analysis._ranges import Ranges, declared_states, prove_ranges
from bitloop.analysis._system import above, below
from bitloop.analysis._witness import Witness, find_overflow
from bitloop.blocks._formats import Overflow
from bitloop.blocks._numbers import Interval, magnitude
from bitloop.blocks._operations import Fit
from bitloop.blocks._program import Program, Role

Verdict = Literal["proved", "assumed", "violated", "unknown"]
_MOST_NAMED = 6


@dataclass(frozen=True, eq=False)
class Certificate:
    """What is proved of an integer controller.

    Attributes
    ----------
    overflow : {"proved", "assumed", "violated", "unknown"}
        Whether every word holds its values for all time. The other claims are only as good as this.
    reason : str
        The verdict in words. For `unknown` it gives the cause and the remedy.
    conditions : tuple of str
        What the claims rest on.
    notes : tuple of str
        What is missing and why, and warnings.
    witness : Witness or None
        For `violated`: a start and inputs that make a word overflow.
    stability : {"stable", "marginal", "unstable", "unknown"}
        Of the loop with its rounded coefficients, or with no plant, of the controller. `marginal` is stable but for
        simple poles at exactly z = 1.
    radius : Radius or None
        With a plant: `certified`, `floor`, the terms for disturbance and noise, and the `budget`.
    error_bounds : dict of str to ErrorBound or None
        With no plant, for each output: `total`, `rounding` and `coefficient`. None where there is no bound.
    ranges : dict of str to (float, float)
        The values of each word.
    """

    overflow: Verdict
    reason: str
    conditions: tuple[str, ...]
    notes: tuple[str, ...]
    witness: Witness | None
    stability: Stability
    radius: Radius | None
    error_bounds: dict[str, ErrorBound | None]
    ranges: dict[str, tuple[float, float]]
    _proof: Ranges


def certify(quantized: Quantized, loop: Loop | None) -> Certificate:
    program = quantized.program
    model = LinearModel(program, loop.plant if loop else None)
    verdict, ranges, witness = _verdict(quantized, loop, model)
    radius = radius_of(program, loop, ranges, model) if loop else None
    errors = {} if loop else error_bounds(program, ranges)
    notes = [f"There is no radius: {radius}."] if isinstance(radius, str) else []
    radius = radius if isinstance(radius, Radius) else None
    if model.nonlinear:
        notes.append(
            f"A feedback loop passes through the nonlinear {_blocks(model.nonlinear)}, so its stability is not proved "
            "and an all-time error bound is coarse at best. The one-step bound of each block still holds."
        )
    if unbounded := [name for name, bound in errors.items() if bound is None]:
        notes.append(
            f"The error of {_listed(unbounded)} has no all-time bound. The one-step bound of each block holds."
        )
    if model.stability == "marginal":
        notes += _drift(model)
    if radius and radius.certified > max(float(magnitude(ranges.values[port.operation])) for port in program.sensors):
        notes.append("The radius is larger than the input range, so rounding alone may break the assumed ranges.")
    return Certificate(
        verdict,
        _reason(verdict, quantized, loop, ranges, witness, model),
        _conditions(program, loop, ranges, radius is not None),
        tuple(notes),
        witness,
        model.stability,
        radius,
        errors,
        {name: _floats(ranges.values[index]) for name, index in program.signals.items()},
        ranges,
    )


def _verdict(quantized: Quantized, loop: Loop | None, model: LinearModel) -> tuple[Verdict, Ranges, Witness | None]:
    program, declared = quantized.program, declared_states(quantized.schedule)

    def prove(through: Loop | None, assumed: dict[str, Interval]) -> Ranges:
        known = quantized.ranges
        same = (quantized.loop if known.closed else None) == through and known.assumed == assumed
        return known if same else prove_ranges(program, through, assumed)

    closed = loop if loop and loop.operating else None
    ranges = prove(closed, {} if closed else declared)
    if not ranges.overflowing:
        return "proved" if closed or not (loop or declared) else "assumed", ranges, None
    # Any input that keeps its sign fills an integrator. That is no news, unless the user chose its word.
    pinned = any(quantized.schedule.blocks[name].format for name in quantized.guessed)
    integrates = quantized.guessed and model.stability == "marginal" and not pinned
    if (closed or not (loop or integrates)) and (witness := find_overflow(program, closed, ranges.overflowing)):
        return "violated", prove(closed, {}), witness
    for through in (closed, None) if closed and declared else ():
        if not (trusting := prove(through, declared)).overflowing:
            return "assumed", trusting, None
    return "unknown", ranges, None


def _reason(
    verdict: Verdict,
    quantized: Quantized,
    loop: Loop | None,
    ranges: Ranges,
    witness: Witness | None,
    model: LinearModel,
) -> str:
    program = quantized.program
    if witness:
        return f"{witness.block} overflows at sample {witness.sample} of the witness. Give it a wider range or format."
    if verdict == "proved":
        return "No word can overflow, however long the controller runs."
    if verdict == "assumed":
        what = (
            "inputs and states"
            if ranges.assumed and not ranges.closed and loop
            else "states"
            if ranges.assumed
            else "inputs"
        )
        remedy = " Give operating conditions to have that proved." if loop and not loop.operating else ""
        return f"No word overflows while the {what} stay in their ranges, which is assumed and not proved.{remedy}"
    operations = [program.operations[index] for index in ranges.overflowing]
    suspects = _listed(op.block for op in operations)
    wraps = [op.block for op in operations if isinstance(op, Fit) and op.overflow is Overflow.WRAP]
    then = f" If it does, {_listed(wraps)} will wrap around." if wraps else ""
    if loop and model.stability == "unstable":
        return f"{suspects} may overflow, because the loop is unstable.{then}"
    if quantized.guessed and not model.nonlinear:
        cause = "integrates" if model.stability == "marginal" else "is not stable by itself"
        remedy = "Clamp it with saturate() or limits, declare its range" + (
            "" if loop and loop.operating else ", or give a plant with operating conditions"
        )
        return f"Nothing bounds {_listed(quantized.guessed)}, which {cause}, so it may overflow.{then} {remedy}."
    limits = [program.operations[index].block for index in sorted(ranges.saturating)]
    if model.nonlinear:
        cause = f"a feedback loop passes through the nonlinear {_blocks(model.nonlinear)}"
        remedy = "Clamp the states of that loop, or declare their ranges"
    elif ranges.closed and limits:
        cause = f"the limit {_listed(limits)} may act, and the proof then loses the loop"
        remedy = "Narrow the operating conditions, or widen the limit"
    else:
        worst = next(iter(ranges.overflowing.values()))
        bounded = f"the proof bounds it only by {_span(worst)}" if is_finite(worst) else "the proof finds no bound"
        cause, remedy = f"{bounded}, though no run was found that overflows", "Use more bits or a wider range"
    return f"{suspects} may overflow: {cause}.{then} {remedy}."


def _conditions(program: Program, loop: Loop | None, ranges: Ranges, has_radius: bool) -> tuple[str, ...]:
    free = [port for port in program.inputs if not (ranges.closed and port.role in (Role.ERROR, Role.MEASUREMENT))]
    conditions = _stay("input", {port.name: port.range or program.format(port.operation).range for port in free})
    conditions += _stay("state", dict(ranges.assumed))
    if loop:
        conditions.append("The plant is exactly the linear model given, and the controller starts from its init.")
    if loop and loop.operating and ranges.closed:
        bounds = (f"|{name}| ≤ {_bound(value)}" for name, value in vars(loop.operating).items())
        conditions.append(f"Entry by entry, {', '.join(bounds)}.")
    if has_radius and (limits := [program.operations[index].block for index in sorted(ranges.saturating)]):
        conditions.append(f"The radius holds once the limit {_listed(limits)} stops acting. That is not proved.")
    return tuple(conditions)


def _drift(model: LinearModel) -> list[str]:
    if model.plant:
        return ["The loop has a pole at z = 1 that y doesn't show, so a state can drift until a limit stops it."]
    if not (summed := summed_roundings(model)):
        return []
    return [f"An integrator sums what rounding {_listed(summed)} drops, so it can drift or stall. A carry cures that."]


def _stay(kind: str, spans: dict[str, Interval]) -> list[str]:
    groups: dict[str, list[str]] = {}
    for name, span in spans.items():
        groups.setdefault(_span(span), []).append(name)
    return [
        f"The {kind}s {_listed(names)} stay in {span}." if len(names) > 1 else f"The {kind} {names[0]} stays in {span}."
        for span, names in groups.items()
    ]


def _listed(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    more = len(distinct) - _MOST_NAMED
    return ", ".join(distinct[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def _blocks(names: list[str]) -> str:
    return f"block{'s' * (len(names) > 1)} {_listed(names)}"


def _floats(interval: Interval) -> tuple[float, float]:
    return below(interval[0]), above(interval[1])


def _span(interval: Interval) -> str:
    return f"[{float(interval[0]):.8g}, {float(interval[1]):.8g}]"


def _bound(value: float | tuple[float, ...]) -> str:
    return f"[{', '.join(f'{x:.8g}' for x in value)}]" if isinstance(value, tuple) else f"{value:.8g}"
