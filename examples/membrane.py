"""Quieten a lightly damped drum with four actuators: ``python membrane.py 60`` has 7,200 states."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mltisys as mlti

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("points", nargs="?", type=int, default=60, help="grid points per side")
m = parser.parse_args().points

x = np.linspace(0, 1, m + 2)[1:-1]


def spot(a, b):
    return np.exp(-((x[:, None] - a) ** 2 + (x - b) ** 2) / 0.02)


B = mlti.from_columns([spot(0.2, 0.35), spot(0.7, 0.25), spot(0.4, 0.8), spot(0.75, 0.65)])
microphone = mlti.from_rows([spot(0.6, 0.45) / (m + 1) ** 2])
drum = mlti.second_order(1, 0.1, -mlti.laplacian(x, x), B, microphone, states={"x": x, "y": x})
print(drum)
print("open loop:", mlti.is_stable(drum))

# The cost is the kinetic energy of the whole membrane.
Q = mlti.outer(np.eye(m), np.eye(m), np.diag([0, 1])) / (m + 1) ** 2
design = mlti.lqr(drum, Q, 0.01)
loop = mlti.state_feedback(drum, design.K)
print(design)
print("closed loop:", mlti.is_stable(loop))
before, after = mlti.hinfnorm(drum), mlti.hinfnorm(loop)
print(f"peak gain {before.peak:.3g} at {before.frequency:.2f} rad/s, with control {after.peak:.3g}")

figure, panels = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
systems, omega = {"open loop": drum, "closed loop": loop}, np.linspace(1, 30, 600)
mlti.plot_singular_values(systems, omega=omega, ax=panels[0])
panels[0].set(xscale="linear", title="From the actuators to the microphone")
spectra = {"open loop": drum.poles(), "closed loop": design.poles}
mlti.plot_poles({k: p[(p.imag > 0) & (p.imag < 30)] for k, p in spectra.items()}, ax=panels[1])
panels[1].set_title("Poles below 30 rad/s")
gain = np.asarray(design.K.T @ [1, 0, 0, 0])[:, :, 1]
figure.colorbar(panels[2].pcolormesh(x, x, gain.T), label="gain")
panels[2].set(xlabel="x", ylabel="y", title="The first actuator's gain on the velocity")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/membrane.png")
