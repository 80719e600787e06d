"""Write a ring into a plate's temperature with an array of heaters, as seen by a camera."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mltisys as mlti

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cells", nargs="?", type=int, default=64, help="per side")
parser.add_argument("--heaters", type=int, default=12, help="per side")
parser.add_argument("--pixels", type=int, default=16, help="per side")
arguments = parser.parse_args()
n = arguments.cells

# Steel, 0.1 m square and 1 mm thick. Temperatures are in K above the room's, powers in W.
side, capacity, conductance, loss = 0.1, 7900 * 500 * 0.001, 15 * 0.001, 100.0
step = side / n
x = step * (np.arange(n) + 0.5)
A = (conductance * mlti.laplacian(x, x, boundary="neumann") - loss * mlti.eye((n, n))) / capacity


def patches(count):
    """The centres of patches that tile one side, and their profiles as rows of sum 1."""
    centres = side * (np.arange(count) + 0.5) / count
    shapes = np.exp(-((2 * count / side * (x - centres[:, None])) ** 4))
    return centres, shapes / shapes.sum(1, keepdims=True)


(_, zones), (pixels, blur) = patches(arguments.heaters), patches(arguments.pixels)
plant = mlti.ss(
    A,
    mlti.outer(zones.T, zones.T) / (capacity * step**2),
    mlti.outer(blur, blur),
    states={"x": x, "y": x},
    inputs={"column": len(zones), "row": len(zones)},
    outputs={"across": pixels, "along": pixels},
)

regulator = mlti.lqr(plant, plant.C.H @ plant.C, 10)
estimator = mlti.lqe(plant, QN=1, RN=0.1, G=1)
print(regulator, estimator, sep="\n")

# The powers that come closest to the pattern at rest, and the field that they give.
radius = np.hypot(pixels[:, None] - side / 2, pixels - side / 2)
pattern = 20 + 10 * np.exp(-(((radius - 0.028) / 0.012) ** 2))
powers = np.linalg.lstsq(mlti.dcgain(plant).unfold(), pattern.ravel("F"))[0]
powers = powers.reshape(plant.input_shape, order="F")
field = -mlti.linalg.solve(plant.A, plant.B @ powers)

# The controller sees how far the camera's image is from that field's, and corrects those powers.
K, L = regulator.K, estimator.L
controller = mlti.ss(plant.A - plant.B @ K - L @ plant.C, L, K)
loop = mlti.feedback(plant, controller)
print(mlti.is_stable(loop))
times = np.linspace(0, 10, 51)
run = mlti.simulate(plant, times, -field, controller=controller)
alone = mlti.initial_response(plant, times, -field)
closed, opened = (np.abs(r.outputs.values).max(axis=(0, 1)) for r in (run, alone))
print(f"after 10 s the image is off by {closed[-1]:.3f} K; without feedback, {opened[-1]:.1f} K")

figure, panels = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
(gain, image), (heaters, errors) = panels
mlti.plot_operator(K, plant, select={"column": len(zones) // 3, "row": len(zones) // 2}, ax=gain)
gain.set_title(f"The gain of one heater: {gain.get_title()}")
seen = run.outputs.isel(time=-1) + plant.C @ field
seen.rename("K above the room").plot(ax=image, x="across")
image.set(aspect="equal", title="The camera's image after 10 s")
(run.inputs.isel(time=-1) + powers).rename("W").plot(ax=heaters, x="column")
heaters.set(aspect="equal", title="The heaters after 10 s")
errors.semilogy(times, closed, label="with the camera")
errors.semilogy(times, opened, label="constant powers")
errors.set(xlabel="time (s)", ylabel="K", title="The worst pixel's distance from its final value")
errors.legend()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/heater_array.png")
