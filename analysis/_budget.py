"""The error budget: each block's share of the radius, and what would shrink it."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bitloop.analysis._l1 import Gains
from bitloop.analysis._linear_model import LinearModel
from bitloop.analysis._system import Floats
from bitloop.blocks._formats import Rounding
from bitloop.blocks._numbers import times
from bitloop.blocks._operations import Literal, Rescale
from bitloop.blocks._program import Program


class Share(NamedTuple):
    block: str
    share: float
    """In the units of y. The shares add up to the certified radius."""
    remedy: str


def budget(model: LinearModel, inputs: Sequence[int], gains: Gains, rows: Floats, radius: float) -> tuple[Share, ...]:
    """`rows` bounds each output. Biases that cancel in the radius shrink every share alike."""
    nodes, forms = model.network.nodes, model.forms
    weights = rows / (radius or 1.0)
    shares: dict[str, float] = defaultdict(float)
    for column, variable in enumerate(inputs):
        parts = forms.roundings[variable] if variable < 0 else [(variable, 1)]
        for node, gain in parts:
            low, high = map(float, times(gain, nodes[node].box or (0, 0)))
            if (low or high) and gains.l1[:, column].any():
                bias = np.abs(gains.dc_high[:, column] * (low + high))
                shares[nodes[node].block] += float(weights @ (gains.l1[:, column] * (high - low) + bias))
    scale = radius / (sum(shares.values()) or 1.0)
    remedies = _remedies(model.program)
    found = (Share(block, share * scale, remedies[block]) for block, share in shares.items() if share)
    return tuple(sorted(found, key=lambda each: (-each.share, each.block)))


def _remedies(program: Program) -> dict[str, str]:
    operations = program.operations
    remedies: dict[str, str] = defaultdict(lambda: "a nonlinear block counts at its whole range: narrow that")
    carried = {operations[operations[state.update].operands[0]].operands[1] for state in program.states if state.carry}
    updates = {operations[state.update].block for state in program.states}
    outputs = {port.name for port in program.outputs}
    for index, op in enumerate(operations):
        if isinstance(op, Literal):
            remedies.setdefault(op.block, "this constant holds the loop off zero: it is no rounding error")
        if not isinstance(op, Rescale) or op.dropped <= 0:
            continue
        if op.block in outputs:
            remedies[op.block] = "a longer output word, or smaller gains so that its range is narrower"
        elif index in carried or op.block not in program.signals:
            remedies[op.block] = "more bits, or a narrower range for the state"
        elif op.block in updates:
            remedies[op.block] = 'keep what this rounding drops: structure = "carry"'
        else:
            remedies[op.block] = 'round once for a whole sum (structure = "accumulate"), or more bits'
        if op.rounding in (Rounding.FLOOR, Rounding.CEILING, Rounding.ZERO) and index not in carried:
            remedies[op.block] = f"round to nearest; or {remedies[op.block]}"
    remedies |= {port.name: "a longer input word, or a narrower input range" for port in program.sensors}
    external = (port for port in program.inputs if port not in program.sensors)
    remedies |= {port.name: "this input may be anywhere in its range: narrow that" for port in external}
    return remedies
