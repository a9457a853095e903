"""Balance a nonlinear cart-pole with a 16-bit controller that was synthesized for its linearisation."""

import control
import numpy as np

import bitloop as bl

CART, POLE, LENGTH, GRAVITY = 1.0, 0.2, 0.5, 9.81  # kg, kg, m, m/s²


def motion(time, state, force, params):
    _, velocity, angle, rate = state
    sin, cos = np.sin(angle), np.cos(angle)
    push = (force[0] + POLE * sin * (LENGTH * rate**2 - GRAVITY * cos)) / (CART + POLE * sin**2)
    return [velocity, push, rate, (GRAVITY * sin - push * cos) / LENGTH]


cart_pole = control.nlsys(motion, lambda time, state, force, params: state[[0, 2]], states=4, inputs=1, outputs=2)
upright = control.linearize(cart_pole, np.zeros(4), 0)

design = bl.synthesize(
    upright,
    dt=0.01,
    name="cart_pole",
    Q=[10, 1, 10, 1],
    RN=1e-4,
    operating=bl.Operating(x0=[0.1, 0.1, 0.25, 0.1], noise=1e-3),
)
print(design)
design.write("out/cart_pole")

# The certificate is for the linear plant. Only simulation speaks for the nonlinear one.
response = bl.simulate(design, plant=cart_pole, steps=600, initial_state=[0, 0, 0.2, 0])
print(f"From 0.2 rad, the pole ends {abs(response.plant_outputs[1, -1]):.1g} rad from upright.")
print(f"Words that overflowed: {', '.join(response.overflows) or 'none'}.")
response.plot().savefig("out/cart_pole/response.png")
design.plot_search().savefig("out/cart_pole/search.png")
