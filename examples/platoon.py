"""Keep a long platoon in formation: ``python platoon.py 2000`` has 2,000 vehicles."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mltisys as mlti

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("vehicles", nargs="?", type=int, default=2000)
n = parser.parse_args().vehicles

# Each driver steers toward the midpoint of the two neighbours, and toward their speed.
gaps = np.diff(np.eye(n), axis=0)
L = gaps.T @ gaps
vehicles = {"vehicle": np.arange(n)}
plant = mlti.second_order(
    1, 0.2 * np.eye(n) + 0.5 * L, L, 1, L, states=vehicles, inputs=vehicles, outputs=vehicles
)
print(plant)
print(mlti.is_stable(plant))

# The squared gaps cost most. Without a small weight on all else, the platoon could drift off.
Q = mlti.outer(10 * L, np.diag([1, 0])) + 0.01 * mlti.eye(plant.state_shape)
design = mlti.lqr(plant, Q, 1)
loop = mlti.state_feedback(plant, design.K)
print(design, design.K, mlti.is_stable(loop), sep="\n")
print(f"peak gain from pushes to errors of spacing: {mlti.hinfnorm(loop).peak:.3f}")

middle, start = n // 2, np.zeros(plant.state_shape)
start[middle, 1] = -5
t, near = np.linspace(0, 10, 201), slice(middle - 15, middle + 15)
runs = {
    "without control": mlti.initial_response(plant, t, start),
    "with control": mlti.simulate(plant, t, start, controller=design.K),
}

figure, panels = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
for panel, (title, run) in zip(panels, runs.items()):
    errors = run.outputs.sel(vehicle=near).rename("error of spacing")
    errors.plot(ax=panel, vmin=-1, vmax=1, cmap="RdBu_r")
    panel.set_title(f"One vehicle brakes, {title}")
row = np.asarray(design.K.T @ np.eye(n)[middle])
for gain, name in zip(row.T, ("position", "velocity")):
    panels[2].plot(np.arange(n)[near], gain[near], ".-", label=name)
panels[2].set(xlabel="vehicle", ylabel="gain", title=f"What vehicle {middle} feeds back")
panels[2].legend()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/platoon.png")
