"""Control an unstable block of a million states."""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import simpson

import mltisys as mlti

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "points", nargs="?", type=int, default=100, help="per axis; 100 gives a million states"
)
m = parser.parse_args().points
grid, h = np.linspace(0, 1, m + 2)[1:-1], 1 / (m + 1)


def spot(centre, width=0.1):
    return np.einsum("i,j,k", *(np.exp(-(((grid - c) / width) ** 2)) for c in centre))


# Four modes are unstable, and three of them share an eigenvalue: it takes several heaters.
heaters = [(0.3, 0.3, 0.5), (0.7, 0.4, 0.5), (0.5, 0.7, 0.25), (0.45, 0.6, 0.75)]
probes = [(0.5, 0.7, 0.5), (0.6, 0.6, 0.3), (0.25, 0.4, 0.6), (0.7, 0.3, 0.7)]
plant = mlti.ss(
    mlti.laplacian(grid, grid, grid, coefficient=0.05) + 3.2 * mlti.eye((m, m, m)),
    mlti.from_columns([10 * spot(centre) for centre in heaters]),
    mlti.from_rows([1000 * h**3 * spot(centre) for centre in probes]),
    states={"x": grid, "y": grid, "z": grid},
    inputs={"heater": 4},
    outputs={"probe": 4},
    name="block",
)
print(plant)
began = time.perf_counter()
for test in (mlti.is_stable, mlti.is_stabilizable, mlti.is_detectable):
    print(test(plant))
design = mlti.lqr(plant, plant.C.H @ plant.C, 1)
print(design, design.S, sep="\n")

X0, times = spot((0.45, 0.6, 0.5), width=0.2), np.linspace(0, 5, 201)
run = mlti.simulate(plant, times, X0, controller=design.K, keep_states=False)
power = (run.outputs**2).sum("probe") + (run.inputs**2).sum("heater")
print(f"simulated cost {simpson(power, x=times):.4f}")
print(f"predicted cost {mlti.linalg.inner(X0, design.S @ X0):.4f}")
print(f"verdicts, design and simulation took {time.perf_counter() - began:.1f} s")

folder = Path("figures")
folder.mkdir(exist_ok=True)
run.plot()
plt.savefig(folder / "heat_block_signals.png")

# Keeping the states at four times costs 32 MB per run.
snapshots = [0, 0.3, 1, 1.5]
figure = plt.figure(figsize=(11, 5.6), layout="constrained")
for row, (title, gain) in zip(
    figure.subfigures(2), (("without control", 0), ("with LQR", design.K))
):
    run = mlti.simulate(plant, snapshots, X0, controller=gain)
    run.plot_states(select={"z": 0.5}, limits=(-1.5, 1.5), ax=row.subplots(1, 4, sharey=True))
    row.suptitle(title, fontweight="bold")
figure.savefig(folder / "heat_block_slices.png")
