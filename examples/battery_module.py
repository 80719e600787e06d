"""Warm a battery module of three materials through heaters that act late, and hold it there."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import mltisys as mlti

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cells", nargs="?", type=int, default=24, help="cells along each axis")
m = parser.parse_args().cells

# Four battery cells, parted by foam pads, stand on a pad on a cooled aluminium plate. SI units.
x, y, z = (
    xr.DataArray(length * (np.arange(m) + 0.5) / m, dims=name)
    for name, length in {"x": 0.2, "y": 0.15, "z": 0.1}.items()
)
is_plate = z < 0.015
is_pad = (abs(x - 0.1) < 0.01) | (abs(y - 0.075) < 0.008) | (z < 0.025)
k = xr.where(is_plate, 180, xr.where(is_pad, 0.15, 2))
c = xr.where(is_plate, 2.4e6, xr.where(is_pad, 1.2e6, 2e6))
A = mlti.diffusion(x, y, z, conductivity=k, capacity=c, boundary=[5, 5, (500, 5)])

places = {"a": (0.04, 0.03), "b": (0.15, 0.04), "c": (0.05, 0.11), "d": (0.16, 0.12)}
volumes, heaters, probes = mlti.cell_volumes(x, y, z), [], []
for x0, y0 in places.values():
    near = (abs(x - x0) < 0.025) & (abs(y - y0) < 0.02)
    heater, probe = near & (abs(z - 0.05) < 0.015), near & (z > 0.088)
    heaters.append(heater / (c * (volumes * heater).sum()))  # one watt
    probes.append(probe / probe.sum())  # the mean temperature
B, C = mlti.from_columns(heaters), mlti.from_rows(probes)
module = mlti.ss(
    A, B, C, inputs={"heater": list(places)}, outputs={"probe": list(places)}, name="module"
)
plant = mlti.series(mlti.delay(60, order=2), module)
print(plant)
print(mlti.is_stable(plant))

controller = mlti.lqg(plant, {"module": C.H @ C}, R=0.1, QN=1, RN=1e-2, QI=1e-6)
margins = mlti.disk_margins(mlti.series(controller, plant))
print(f"all four loops at once may change by {margins.DGM:.1f} dB or {margins.DPM:.0f} degrees")

times, targets = np.linspace(0, 12_000, 201), [20, 20, 20, 18]
run = mlti.simulate(
    plant,
    times,
    controller=controller,
    reference=targets,
    limits=(0, 8),
    antiwindup=True,
    rtol=1e-6,
)
print("at the end:", run.outputs.values[:, -1].round(2), "K above the coolant")
print(f"the hottest point reaches {float(run.states_of('module').max()):.1f} K")

Path("figures").mkdir(exist_ok=True)
run.plot()
plt.savefig("figures/battery_module.png")
run.plot_states([1200, 12_000], part="module")
plt.savefig("figures/battery_module_field.png")
