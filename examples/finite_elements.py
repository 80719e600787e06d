"""Remove a hot spot from an L-shaped aluminium plate that scikit-fem has meshed and assembled."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.models.poisson import laplace, mass

import mltisys as mlti

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("refinements", nargs="?", type=int, default=5, help="halvings of the mesh")
mesh = skfem.MeshTri.init_lshaped().refined(parser.parse_args().refinements).scaled([0.1, 0.1])
basis = skfem.Basis(mesh, skfem.ElementTriP1())
M, stiffness = mass.assemble(basis), laplace.assemble(basis)


def spot(x, y, radius):
    return np.exp(-((mesh.p[0] - x) ** 2 + (mesh.p[1] - y) ** 2) / radius**2)


# Per square metre of a 3 mm sheet in still air: heat capacity, conduction and loss, in SI units.
capacity, conduction, loss = 7300, 0.7, 20
places = {"top": (-0.05, 0.06), "corner": (-0.05, -0.05), "right": (0.06, -0.05)}
pads = np.column_stack([M @ spot(*place, 0.015) for place in places.values()])
pads /= pads.sum(axis=0)  # One watt in (a Peltier pad cools too), or the mean temperature out.
plate = mlti.ss(
    -conduction * stiffness - loss * M,
    pads,
    pads.T,
    E=capacity * M,
    states=["node"],
    inputs={"pad": list(places)},
    outputs={"pad": list(places)},
)
print(plate)

# With the mass matrix as the weight, the cost is the mean square temperature on any mesh.
K = mlti.lqr(plate, M / M.sum(), 1e-3).K
times, start = np.linspace(0, 60, 121), 30 * spot(0.03, -0.04, 0.04)
runs = {
    "left alone": mlti.initial_response(plate, times, start),
    "controlled": mlti.simulate(plate, times, start, controller=K),
}
for name, run in runs.items():
    end = run.final_state.values
    print(f"{name}: {np.sqrt(end @ M @ end / M.sum()):.2f} K (root mean square) after a minute")

figure, rows = plt.subplots(3, 3, figsize=(12.5, 9), layout="constrained")
on_mesh = {"points": mesh.p, "triangles": mesh.t}
for row, (name, run) in zip(rows, runs.items()):
    run.plot_states([0, 5, 20], limits=(-15, 15), ax=row, **on_mesh)
    row[0].set_ylabel(f"{name} (K)\ny")
# A gain acts on nodal values; divided by each node's area it is a field.
mlti.plot_operator(K @ mlti.diag(1 / (M @ np.ones(basis.N))), plate, ax=rows[2], **on_mesh)
rows[2, 0].set_ylabel("gain per area\ny")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/finite_elements.png")
