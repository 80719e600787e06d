"""Reduce a large flow reactor, design a small controller, and verify it on the full model."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mltisys as mlti

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "points", nargs="?", type=int, default=40, help="per axis; 100 gives a million states"
)
m = parser.parse_args().points
grid, h = np.linspace(0, 1, m + 2)[1:-1], 1 / (m + 1)
mixing = 0.05 * (np.eye(m, k=-1) - 2 * np.eye(m) + np.eye(m, k=1)) / h**2
flow = 0.3 * (np.eye(m, k=-1) - np.eye(m)) / h


def spot(*centre):
    return np.einsum("i,j,k", *(np.exp(-(((grid - c) / 0.12) ** 2)) for c in centre))


# A species is carried along x, mixes, and multiplies faster than it is washed out.
plant = mlti.ss(
    mlti.kron_sum(mixing + flow, mixing, mixing) + 2.4 * mlti.eye((m, m, m)),
    mlti.from_columns([10 * spot(0.3, 0.4, 0.5), 10 * spot(0.4, 0.7, 0.4)]),
    mlti.from_rows([500 * h**3 * spot(0.7, 0.5, 0.5), 500 * h**3 * spot(0.6, 0.3, 0.6)]),
    states={"x": grid, "y": grid, "z": grid},
    inputs={"dose": ["a", "b"]},
    outputs={"sample": ["outlet", "side"]},
    name="reactor",
)
print("plant:", mlti.is_stable(plant))
reduced = mlti.balred(plant, tol=1e-3)
print(f"reduced from {plant.nstates:,} to {reduced.nstates} states")

controller = mlti.lqg(reduced, reduced.C.H @ reduced.C, R=1, QN=1, RN=0.01)
loops = {"full": mlti.feedback(plant, controller), "reduced": mlti.feedback(reduced, controller)}
print("full loop:", mlti.is_stable(loops["full"]))

time, omega = np.linspace(0, 8, 161), np.geomspace(0.1, 100, 25)
runs = {
    label: mlti.forced_response(loop, time, [1, 0], keep_states=False)
    for label, loop in loops.items()
}
mismatch = (
    abs(runs["full"].outputs - runs["reduced"].outputs).max() / abs(runs["full"].outputs).max()
)
print(f"the two loops' responses to a dosing error differ by {mismatch.item():.1e}")

figure, panels = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
models = {"full": plant, "reduced": reduced, "error": plant - reduced}
mlti.plot_singular_values(models, omega=omega, ax=panels[0])
mlti.plot_responses(runs, ax=panels[1])
panels[0].set_title("The plant")
panels[1].set_title("The loop, after a dosing error")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/reduce_design_verify.png")
