"""A DC motor drive: a speed loop that sets the current, and a current loop that sets the voltage.

Both are PI controllers with limits and anti-windup. The sensors are 12-bit ADCs and the actuator is a 10-bit PWM.
"""

import control
import numpy as np

import bitloop as bl

DT = 2e-4
R, L, K, J, FRICTION = 1.2, 2.5e-3, 0.05, 2e-4, 2e-5  # ohm, henry, volt-seconds, kg m², N m s

# The outputs are speed and current. The disturbance is the load torque.
motor = bl.Plant(
    control.ss([[-FRICTION / J, K / J], [-K / L, -R / L]], [[0], [1 / L]], np.eye(2), 0),
    DT,
    Bw=[[-1 / J], [0]],
)

drive = bl.Diagram("drive", dt=DT)
wanted = drive.input("wanted", range=(-400, 400), role="reference")
speed = drive.input("speed", range=(-500, 500), bits=12, role="measurement")
current = drive.input("current", range=(-15, 15), bits=12, role="measurement")
demand = bl.pid(wanted - speed, kp=0.4, ki=10, limits=(-8, 8), name="speed_loop")
volts = bl.pid(demand - current, kp=4, ki=1900, limits=(-24, 24), name="current_loop")
drive.output("volts", volts, bits=10)

design = bl.verify(drive, motor, bits=16)
print(design)
design.write("out/drive")

time = np.arange(3500) * DT
response = bl.simulate(
    design,
    timepts=time,
    reference=[np.where(time < 0.4, 250, 50), np.zeros_like(time)],
    disturbance=np.where(time > 0.25, 0.1, 0),
)
overshoot = response["speed"].max() / 250 - 1
print(f"After {np.sum(response[demand.name] > 7.99)} samples at the current limit, it overshoots by {overshoot:.1%}.")
response.plot(["speed", "current", "volts"]).savefig("out/drive/response.png")
