"""A narrow 50 Hz notch at 10 kHz in 16 bits. The form of the filter decides how much rounding costs."""

import numpy as np
from scipy import signal

import bitloop as bl

RATE = 10_000
notch = signal.dlti(*signal.iirnotch(50, 10, fs=RATE), dt=1 / RATE)

print(bl.compare_forms(notch, bits=16))

design = bl.verify(bl.realize(notch, name="notch", bits=16), bits=16)
print(design)
design.write("out/notch")

time = np.arange(5000) / RATE
wanted, hum = 0.4 * np.sin(2 * np.pi * 7 * time), 0.5 * np.sin(2 * np.pi * 50 * time)
response = bl.simulate(design, wanted + hum)
worst = np.abs(response.outputs - response.real.outputs).max()
print(f"The largest error in this run is {worst:.2g}.")
response.plot().savefig("out/notch/response.png")
response.plot_error().savefig("out/notch/error.png")
