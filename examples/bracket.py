"""Damp a steel bracket: a design on two modes spills over into another, and is cured."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skfem
from skfem.helpers import dot
from skfem.models.elasticity import linear_elasticity

import mltisys as mlti

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cells", nargs="?", type=int, default=16, help="cells across a leg")
cells = parser.parse_args().cells

# An L of 4 mm steel sheet with legs of 40 mm, in plane stress and in SI units.
x, y = np.linspace(0, 0.24, 6 * cells + 1), np.linspace(0, 0.16, 4 * cells + 1)
mesh = skfem.MeshTri.init_tensor(x, y)
mesh = mesh.remove_elements(mesh.elements_satisfying(lambda p: (p[0] > 0.04) & (p[1] < 0.12)))
basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP1()))
young, poisson, density, thickness = 210e9, 0.3, 7850, 0.004
lame = young * poisson / (1 - poisson**2), young / (2 + 2 * poisson)
K = thickness * linear_elasticity(*lame).assemble(basis)
M = thickness * density * skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(basis)

# The foot is clamped. Each other node has two unknowns, and the axis runs fastest.
nodes = np.flatnonzero(mesh.p[1] > 0)
free = basis.nodal_dofs[:, nodes].ravel(order="F")
M, K = M[free][:, free], K[free][:, free]


def point(x, y, axis):
    field = np.zeros((2, len(nodes)))
    field[axis, np.hypot(mesh.p[0, nodes] - x, mesh.p[1, nodes] - y).argmin()] = 1
    return field


# A force in newtons pushes the elbow sideways, and the tip's rise is read in micrometres.
force, sensor = mlti.from_columns([point(0, 0.16, 0)]), mlti.from_rows([1e6 * point(0.24, 0.16, 1)])
labels = {"axis": ["x", "y"], "node": nodes}
bracket = mlti.second_order(M, 40 * M + 1.5e-7 * K, K, force, sensor, states=labels)
modes = mlti.modes(bracket, 6)
print(f"{bracket.nstates:,} states")
print(modes[["frequency", "damping"]].to_pandas())

loops = {}
models = {
    "2 modes": mlti.modal_reduction(bracket, 2),
    "20 balanced states": mlti.balred(bracket, 20),
}
for name, model in models.items():
    controller = mlti.lqg(model, model.C.H @ model.C, 0.01, 1, 2e-4)
    loops[name] = mlti.feedback(bracket, controller)
    print(f"designed on {name}: {mlti.is_stable(loops[name])}")
cured = loops["20 balanced states"]
before, after = mlti.hinfnorm(bracket).peak, mlti.hinfnorm(cured).peak
print(f"peak gain {before:.3g} um/N, with control {after:.3g}")

figure = plt.figure(figsize=(11, 9), layout="constrained")
top, bottom = figure.subfigures(2, 1, height_ratios=[3, 2])
axes = top.subplots(2, 3, sharex=True, sharey=True)
mlti.plot_modes(modes, points=mesh.p, triangles=mesh.t, ax=axes)
left, right = bottom.subplots(1, 2)
systems = {"left alone": bracket, "controlled": cured}
mlti.plot_singular_values(systems, omega=np.geomspace(5e2, 1e5, 800), ax=left)
times = np.linspace(0, 0.012, 2001)
for name, system in {"left alone": bracket, **loops}.items():
    run = mlti.step_response(system, times, keep_states=False, rtol=1e-4)
    right.plot(1e3 * times, run.outputs, label=name, linewidth=0.8)
right.set(xlabel="time (ms)", ylabel="tip (um)", ylim=(-1.4, 0.6), title="A step of 1 N")
right.legend(ncols=3, loc="upper center", fontsize="small")
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/bracket.png")
