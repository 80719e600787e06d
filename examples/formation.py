"""Hold a convoy in formation from noisy distances, and ask how much actuator error it bears."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mltisys as mlti

argparse.ArgumentParser(description=__doc__).parse_args()

vehicles, axes = ["lead", "second", "third", "last"], ["along", "across"]
n = len(vehicles)
# Each vehicle measures its distance from the one ahead; the lead has a satellite fix.
gaps = np.eye(n) - np.eye(n, k=-1)
plant = mlti.ss(
    mlti.outer(np.eye(n), np.eye(2), [[0, 1], [0, -0.2]]),
    mlti.outer(np.eye(n), np.eye(2), [[0], [1]]),
    mlti.outer(gaps, np.eye(2), [[1, 0]]),
    states={"vehicle": vehicles, "axis": axes, "kinematic": ["position", "velocity"]},
    inputs={"vehicle": vehicles, "axis": axes},
    outputs={"vehicle": vehicles, "axis": axes},
    name="convoy",
)
controller = mlti.lqg(plant, Q=plant.C.H @ plant.C, R=0.1, QN=1, RN=0.01)
loop = mlti.feedback(plant, controller)
print(loop)
print(mlti.is_stable(loop))

# An error (I + Delta) at the actuators is in a loop with this system.
seen_by_delta = -mlti.feedback(controller * plant)
robustness = mlti.small_gain(seen_by_delta)
print(f"the loop stays stable for any actuator error below {robustness.margin:.0%}")
worst = mlti.feedback(seen_by_delta, robustness.worst_case, sign=1)
print(f"the worst error of that size moves a pole to Re s = {worst.poles(1)[0].real:.1e}")

start = np.zeros(plant.state_shape)
start[:, :, 0] = [[0, 0], [2, 1], [-1, -1.5], [1.5, 0.5]]
run = mlti.initial_response(loop, np.linspace(0, 10, 301), {"convoy": start})
error = run.states_of("convoy") - run.states_of("controller")
print(f"largest estimation error at the end: {abs(error.isel(time=-1)).max().item():.1e}")

figure, panels = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
run.plot(select={"axis": "along"}, ax=panels[0])
mlti.plot_singular_values(seen_by_delta, omega=np.geomspace(0.1, 20, 200), ax=panels[1])
mlti.plot_poles({"nominal": loop, "worst case": worst}, ax=panels[2])
for panel, title in zip(panels, ("Errors of spacing", "The loop that an error sees", "Poles")):
    panel.set_title(title)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/formation.png")
