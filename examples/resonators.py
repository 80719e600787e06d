"""Quiet a lattice of coupled resonators, whose state is a complex amplitude at each site."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mltisys as mlti

argparse.ArgumentParser(description=__doc__).parse_args()

rows, columns = 6, 9


def hopping(n, strength):
    """Energy moves between neighbours without loss: the matrix is skew-Hermitian."""
    forward = strength * np.eye(n, k=1)
    return -1j * (forward + forward.conj().T)


def site(row, column):
    return np.outer(np.eye(rows)[row], np.eye(columns)[column])


# The frame rotates 1.5 rad/s below the resonators, which have a slight gain.
A = mlti.kron_sum(hopping(rows, 0.6), hopping(columns, np.exp(0.4j)))
A = A + (0.02 - 1.5j) * mlti.eye((rows, columns))
ports = mlti.from_columns([site(0, 0), site(0, 8), site(5, 3)])
plant = mlti.ss(
    A, ports, ports.H, states=["row", "column"], inputs="port", outputs="port", name="lattice"
)
print(plant)
print(mlti.is_stable(plant))
print(mlti.is_stabilizable(plant))

loop = mlti.state_feedback(plant, mlti.lqr(plant, 1, 1).K)
peak, frequency = mlti.hinfnorm(loop)
print(f"the closed loop peaks at {peak:.3f}, at {frequency:.3f} rad/s")

folder = Path("figures")
folder.mkdir(exist_ok=True)
figure, panels = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
mlti.plot_poles({"open loop": plant, "closed loop": loop}, ax=panels[0])
# A complex system answers positive and negative frequencies differently.
mlti.plot_singular_values(loop, omega=np.linspace(-6, 3, 900), ax=panels[1])
panels[0].set_title("Poles")
panels[1].set_title("The closed loop's three singular values")
figure.savefig(folder / "resonators.png")

run = mlti.initial_response(loop, np.linspace(0, 12, 61), site(2, 4))
run.animate(frames=30, fps=10).save(folder / "resonators.gif", writer="pillow")
