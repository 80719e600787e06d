"""A small robust controller for a large unstable reactor, verified by the small gain test."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mltisys as mlti

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("points", nargs="?", type=int, default=47, help="per side")
n = parser.parse_args().points
x = np.linspace(0, 1, n + 2)[1:-1]


def spot(*centre):
    a, b, c = (np.exp(-(((x - at) / 0.15) ** 2)) for at in centre)
    return np.einsum("i,j,k", a, b, c)


# The reaction makes more heat than the walls take away.
A = mlti.laplacian(x, x, x, coefficient=0.05) + 2 * mlti.eye((n, n, n))
heaters = [10 * spot(0.3, 0.4, 0.5), 10 * spot(0.7, 0.6, 0.5)]
probes = [field / field.sum() for field in (spot(0.3, 0.55, 0.5), spot(0.7, 0.45, 0.5))]
sides = ["left", "right"]
labels = {"inputs": {"heater": sides}, "outputs": {"probe": sides}, "name": "reactor"}
plant = mlti.ss(A, mlti.from_columns(heaters), mlti.from_rows(probes), **labels)
print(f"{plant.nstates} states;", mlti.is_stable(plant))

# Track up to 1 rad/s with errors of 1% at rest. The model is off by 20%, and by more above 5 rad/s.
tracking = mlti.ss(-0.01, 1, 1, 0.5)  # 0.5 + 1 / (s + 0.01)
uncertainty = mlti.ss(-50, 1, -90, 2)  # 2 (s + 5) / (s + 50)
K, _, (gamma, _) = mlti.mixsyn(plant, tracking, 0.05, uncertainty)
print(f"a controller of {K.nstates} states reaches gamma = {gamma:.3f} on the full plant")

# A relative error at the outputs is in a loop with T, and the small gain test bounds it.
T = mlti.feedback(plant * K)
weighted = mlti.lft(mlti.augw(plant, w3=uncertainty), K)
verdict = mlti.small_gain(weighted)
print(f"small gain: {bool(verdict)}, up to {verdict.margin:.2f} times the assumed error")

omega = np.geomspace(1e-3, 1e3, 120)
figure, panels = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
curves = {"Sensitivity S": (1 - T, tracking), "Complementary sensitivity T": (T, uncertainty)}
for panel, (title, (loop, weight)) in zip(panels, curves.items()):
    values = mlti.frequency_response(loop, omega).complex.values
    panel.loglog(omega, np.linalg.norm(values, 2, axis=(0, 1)), label="largest singular value")
    bound = gamma / mlti.frequency_response(weight, omega).magnitude
    panel.loglog(omega, bound, "--", label="gamma / weight")
    panel.set(title=title, xlabel="frequency (rad/s)", ylim=(3e-3, 10))
    panel.legend()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/robust_design.png")
