"""Hold a wafer hot plate at a set point: nine heaters, sixteen sensors, a controller at 10 Hz."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mltisys as mlti

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cells", nargs="?", type=int, default=100, help="per side")
n = parser.parse_args().cells

# Aluminium, 0.3 m square and 4 mm thick. Temperatures are in K above the room's, powers in W.
side, capacity, conductance, loss = 0.3, 2700 * 900 * 0.004, 200 * 0.004, 25.0
step = side / n
x = step * (np.arange(n) + 0.5)
flow = mlti.laplacian(x, x, boundary="neumann")
A = (conductance * flow - loss * mlti.eye((n, n))) / capacity


def patches(count, width):
    """Rows of smooth patches across the plate, each of sum 1."""
    shapes = np.exp(-(((x - side * (np.arange(count)[:, None] + 0.5) / count) / width) ** 4))
    return shapes / shapes.sum(1, keepdims=True)


zones, probes = patches(3, 0.05), patches(4, 0.01)
B = mlti.outer(zones.T, zones.T) / (capacity * step**2)
labels = {"inputs": {"column": 3, "row": 3}, "outputs": {"across": 4, "along": 4}}
plant = mlti.ss(A, B, mlti.outer(probes, probes), states={"x": x, "y": x}, **labels)

# Nine heaters can hold nine things: the mean of the four sensors around each zone.
pairs = (np.eye(3, 4) + np.eye(3, 4, 1)) / 2
tracked = mlti.outer(pairs, pairs)
sampled = mlti.c2d(plant, 0.1)
controller = mlti.lqg(sampled, Q=1 / n**2, R=1e-5, QN=100, RN=1e-3, QI=1e-5, tracked=tracked)

# After 150 s a cool wafer is laid on, a little off centre, and draws 1.5 kW per square metre.
wafer = 1 / (1 + np.exp((np.hypot(x[:, None] - 0.17, x - 0.14) - 0.1) / 0.005))
run = mlti.simulate(
    plant,
    np.linspace(0, 300, 601),
    controller=controller,
    reference=80,
    disturbance=lambda t: -1500 / capacity * wafer * (t >= 150),
    limits=(0, 300),
    antiwindup=True,
)
info = mlti.step_info(run.outputs.sel(time=slice(0, 150)), final_output=80)
print(f"settling time {info.SettlingTime.max():.1f} s, overshoot {info.Overshoot.max():.2f} %")

figure, panels = plt.subplots(2, 2, figsize=(11, 7.5), layout="constrained")
(sensors, close_up), (heaters, field) = panels
run.plot(layout="lines", ax=[sensors, heaters])
sensors.set(xlabel="time (s)", ylabel="K above the room", title="The sixteen sensors")
heaters.set(xlabel="time (s)", ylabel="W", title="The nine heaters")
heaters.legend(fontsize="small")
run.plot(layout="lines", ax=close_up)
close_up.set(xlim=(140, 220), ylim=(79.5, 80.5), xlabel="time (s)", ylabel="K above the room")
close_up.set_title("Close up: the wafer is laid on")
run.final_state.rename("K above the room").plot(ax=field, x="x")
field.set(xlabel="x (m)", ylabel="y (m)", aspect="equal", title="The plate at the end")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/hot_plate.png")
