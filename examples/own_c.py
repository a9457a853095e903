"""Check hand-written C against its diagram. One line of bicycle_observer.c adds the wrong operand."""

from pathlib import Path

import control
import numpy as np

import bitloop as bl

DT = 0.01
Q14, Q11 = bl.Format(True, 16, 14), bl.Format(True, 16, 11)

bicycle = control.ss([[0, 98 / 15], [1, 0]], [[1], [0]], [[2 / 3, 8 / 3]], 0).sample(DT)
K, L = np.array([[3.0253, 12.6089]]), np.array([[0.0132], [0.1021]])
F = bicycle.A - bicycle.B @ K - L @ bicycle.C


def times(signal, coefficient, frac, format):
    """A product as the C has it: the coefficient has `frac` fractional bits, and the result is a word."""
    return bl.gain(signal, round(coefficient * 2**frac) / 2**frac, format=format)


diagram = bl.Diagram("observer", dt=DT)
y = diagram.input("y", range=(-1, 1), format=Q14, role="measurement")
x = diagram.delay("x", size=2, format=Q14)
diagram.output("u", times(x[0], -K[0, 0], 11, Q11) + times(x[1], -K[0, 1], 11, Q11), format=Q11)
for k in range(2):
    add = bl.cast(times(x[0], F[k, 0], 15, Q14) + times(x[1], F[k, 1], 15, Q14), Q14, name=f"add_{k}")
    x[k].next = add + times(y, L[k, 0], 15, Q14)
controller = bl.quantize(diagram, structure="accumulate", rounding="floor", plant=bicycle)

calls = {"init": "observer_reset(&o)", "step": "u = observer_step(&o, y)", "signals": {"x": "o.x", "add": "o.add"}}
source = Path(__file__).with_name("bicycle_observer.c")
slipped = bl.check_c(controller, source, **calls)
print(slipped)

out = Path("out/own_c")
out.mkdir(parents=True, exist_ok=True)
slipped.to_csv(out / "failing.csv")
(out / "mended.c").write_text(source.read_text().replace("add[0] + times(lean, 3346", "add[1] + times(lean, 3346"))
mended = bl.check_c(controller, out / "mended.c", **calls)
print(mended)
