"""Ramp, soak and cool a wafer with nine heaters under limits: PI, MPC and the best possible."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mltisys as mlti

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cells", nargs="?", type=int, default=100, help="per side")
n = parser.parse_args().cells

# An aluminium chuck, 0.3 m square and 4 mm thick. Temperatures are in K above the room's.
side, capacity, conductance = 0.3, 2700 * 900 * 0.004, 200 * 0.004
x = side / n * (np.arange(n) + 0.5)
# Its faces lose 60 W/(K m^2), and the clamp around its edge 1 W/(K m).
flow = mlti.diffusion(x, x, conductivity=conductance, capacity=capacity, boundary=1.0)
A = flow - 60 / capacity * mlti.eye((n, n))


def patches(width):
    """Three smooth patches across the plate, each of sum 1."""
    shapes = np.exp(-(((x - side * (np.arange(3)[:, None] + 0.5) / 3) / width) ** 2))
    return shapes / shapes.sum(1, keepdims=True)


heaters, sensors, zones = patches(0.03), patches(0.06), {"column": 3, "row": 3}
B = mlti.outer(heaters.T, heaters.T) / (capacity * (side / n) ** 2)
C = mlti.outer(sensors, sensors)
plant = mlti.ss(A, B, C, states={"x": x, "y": x}, inputs=zones, outputs=zones)


def recipe(t):
    return np.interp(t, [0, 20, 80, 160, 220], [0, 0, 60, 60, 42])


# Each heater gives 0 to 150 W and changes by at most 15 W in a sample. No cell may pass 64 K.
period, power, bound = 2.0, (0, 150), 64
t = np.arange(0, 261, period)
problem = {"Rd": 1e-3, "limits": power, "rate_limits": (-15, 15), "state_limits": (None, bound)}

controller = mlti.mpc(mlti.c2d(plant, period), 40, **problem, QN=1, RN=0.01)
each = mlti.eye((3, 3))
pi = mlti.c2d(mlti.ss(0 * each, each, 0.8 * each, 20 * each), period)
runs = {
    "PI": mlti.simulate(plant, t, controller=pi, reference=recipe, limits=power, antiwindup=True),
    "MPC": mlti.simulate(plant, t, controller=controller, reference=recipe),
    "best": mlti.optimal_response(plant, t, recipe, **problem),
}
for name, run in runs.items():
    error, slew = np.abs(run.y - recipe(t)).max(), np.abs(np.diff(run.u)).max()
    print(f"{name}: worst error {error:.1f} K, hottest cell {run.x.max():.2f} K, slew {slew:.0f} W")

Path("figures").mkdir(exist_ok=True)
mlti.plot_responses({name: runs[name] for name in ("PI", "MPC")})
tracking, heating, peak = plt.gcf().axes
peak.plot(t, runs["PI"].x.max(axis=(0, 1)), color="C0", alpha=0.45, linewidth=3.3, label="PI")
tracking.set(ylabel="sensors (K)")
heating.set(ylabel="heaters (W)")
peak.set(xlabel="time (s)", ylabel="hottest cell (K)", ylim=(56, 72))
peak.legend(fontsize="small")
plt.savefig("figures/wafer_recipe.png")

runs["MPC"].plot_states([50, 80, 160, 260])
plt.savefig("figures/wafer_recipe_field.png")
