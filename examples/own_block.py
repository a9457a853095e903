"""A block of your own. Its one equation gives it real and integer meaning, C, a range and an error bound."""

from dataclasses import dataclass

import numpy as np

import bitloop as bl


@dataclass(frozen=True)
class Friction(bl.Block):
    """The force that cancels friction at a velocity v: viscous × v, plus ±coulomb once |v| passes `creep`."""

    kind = "friction"
    viscous: float
    coulomb: float
    creep: float

    def equation(self, v):
        return self.viscous * v + (v * (self.coulomb / self.creep)).clamp(-self.coulomb, self.coulomb)


diagram = bl.Diagram("feedforward", dt=0.001)
velocity = diagram.input("velocity", range=(-2, 2))
force = diagram.add(Friction(viscous=0.8, coulomb=1.5, creep=0.1), velocity, name="friction")
diagram.output("force", bl.rate_limiter(force, 60, name="slew"))
diagram.output("target", force)

design = bl.verify(diagram, bits=12)
print(design)
design.write("out/feedforward")

response = bl.simulate(design, 2 * np.sin(np.linspace(0, 4 * np.pi, 1000)))
response.plot(["velocity", "friction", "force"]).savefig("out/feedforward/response.png")
