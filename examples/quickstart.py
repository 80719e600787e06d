"""Stabilize a plate that heats itself, and check the design against python-control."""

import argparse
from pathlib import Path

import control
import matplotlib.pyplot as plt
import numpy as np

import mltisys as mlti

argparse.ArgumentParser(description=__doc__).parse_args()

x, y = np.linspace(0, 0.9, 14)[1:-1], np.linspace(0, 1.3, 18)[1:-1]


def spot(x0, y0, width=0.12):
    return np.exp(-((x[:, None] - x0) ** 2 + (y - y0) ** 2) / width**2)


# Conduction with cold edges, and a reaction that releases heat faster than the edges lose it.
A = mlti.laplacian(x, y, coefficient=0.05) + 1.4 * mlti.eye((12, 16))
heaters = [10 * spot(0.3, 0.35), 10 * spot(0.6, 0.95)]
probes = [p / p.sum() for p in (spot(0.55, 0.3), spot(0.45, 0.65), spot(0.3, 1.0))]
plant = mlti.ss(
    A,
    mlti.from_columns(heaters),
    mlti.from_rows(probes),
    states={"x": x, "y": y},
    inputs={"heater": ["south", "north"]},
    outputs={"probe": ["south", "centre", "north"]},
    name="plate",
)
print(plant)
for test in (mlti.is_stable, mlti.is_stabilizable, mlti.is_detectable):
    print(test(plant))

Q, R = plant.C.H @ plant.C, 0.01
K, S, poles = mlti.lqr(plant, Q, R)
loop = mlti.state_feedback(plant, K)
print("closed loop:", mlti.is_stable(loop))
print("closed loop:", mlti.bounded_real(loop, gamma=2.0))

flat = plant.to_control()
weight = flat.C.T @ flat.C
K_flat, _, _ = control.lqr(flat, (weight + weight.T) / 2, R * np.eye(2))
difference = np.linalg.norm(K.unfold() - K_flat) / np.linalg.norm(K_flat)
print(f"relative difference from python-control's gain: {difference:.1e}")

time, hot_spot = np.linspace(0, 5, 201), spot(0.55, 0.45, width=0.25)
runs = {
    "open loop": mlti.initial_response(plant, time, hot_spot),
    "closed loop": mlti.initial_response(loop, time, hot_spot),
}
folder = Path("figures")
folder.mkdir(exist_ok=True)

mlti.plot_responses(runs)
plt.savefig(folder / "quickstart_outputs.png")

figure = plt.figure(figsize=(10, 5.6), layout="constrained")
for row, (title, run) in zip(figure.subfigures(2), runs.items()):
    run.plot_states([0, 0.5, 2, 5], limits=(-2, 2), ax=row.subplots(1, 4, sharey=True))
    row.suptitle(title, fontweight="bold")
figure.savefig(folder / "quickstart_states.png", dpi=90)
print(f"figures are in {folder.resolve()}")
