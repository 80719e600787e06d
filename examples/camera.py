"""Make a model of a plate from a thermal camera's log, check it, and run a controller for it."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mltisys as mlti

argparse.ArgumentParser(description=__doc__).parse_args()

# A simulated plate stands in for the rig.
x, y = np.linspace(0, 0.2, 34)[1:-1], np.linspace(0, 0.15, 26)[1:-1]
pixels, rng = {"x": x, "y": y}, np.random.default_rng(0)


def spot(x0, y0):
    return np.exp(-((x[:, None] - x0) ** 2 + (y - y0) ** 2) / 0.025**2)


A = mlti.laplacian(x, y, coefficient=2e-5)
B = mlti.from_columns([0.1 * spot(0.06, 0.06), 0.1 * spot(0.14, 0.09)])
rig = mlti.c2d(mlti.ss(A, B, 1, states=pixels, inputs={"heater": 2}, outputs=pixels), 2.0)


def seen(field):
    frames = 21 + field + 0.1 * rng.standard_normal(field.shape)
    frames[5, 7] = frames[20, 3] = np.nan
    return frames


def record(count):
    power = 10.0 * rng.integers(0, 2, (2, count // 10)).repeat(10, axis=1)
    run = mlti.forced_response(rig, 2.0 * np.arange(count), power)
    frames = run.outputs.copy(data=seen(run.outputs.values))
    frames[..., rng.random(count) < 0.03] = np.nan
    return frames, run.inputs


frames, power = record(1500)

# The model, from the log alone.
found = mlti.identify(frames, power)
model = found.system
print(f"{found.order} states, {int(found.dead.sum())} dead pixels")
print(f"the room is at {float(found.offset.median()):.1f} degrees")
Path("figures").mkdir(exist_ok=True)
found.plot()
plt.savefig("figures/camera_order.png")

# A run that the model has not seen.
fresh, power = record(300)
predicted = mlti.forced_response(model, fresh.time, power)
left = (fresh - found.offset - predicted.outputs).values
print(f"left over: {np.sqrt(np.nanmean(left**2)):.2f} K, where the noise is 0.10 K")
predicted.plot(measured=fresh - found.offset, times=[80, 200, 590])
plt.savefig("figures/camera_check.png")

# A controller that sees the whole frame, and holds the means of two zones.
masks = [1.0 * (spot(*centre) > 0.5) for centre in ((0.06, 0.06), (0.14, 0.09))]
zones = mlti.from_rows([mask / mask.sum() for mask in masks])
held = zones @ model.C
controller = mlti.lqg(model, held.H @ held, R=0.1, QN=0.01, RN=0.1**2, QI=0.01, tracked=zones)
print(mlti.is_stable(mlti.feedback(mlti.series(controller, model))))

# On a rig, this loop would read the camera and set the heaters.
static = mlti.dcgain(model)
wanted = static @ np.linalg.solve((zones @ static).unfold(), [20, 15])
live, field = mlti.realtime(controller, limits=(0, 10), antiwindup=True), np.zeros((32, 24))

for sample in range(300):
    frame = np.nan_to_num(seen(field) - found.offset.values)
    u = live.step(frame, wanted)
    field = rig.dynamics(2.0 * sample, field, u)
print("the zones are at", (zones @ field).round(1), "K above the room")
