"""A finite-element plate with a mass matrix, against pyMOR."""

import numpy as np
from scipy import io, sparse

import mltisys as mlti
from tests.benchmarks.harness import error, in_turns, once, seconds, table, versus
from tests.meshes import mesh, plate
from tests.models import DATA

MODELS = {"diffusive": (1.5, {}), "convective": (2, {"velocity": 0.5})}
POINTS = 150


def by_pymor(E, A, B, C):
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.solvers.matrix_equations.equations import RiccatiEquation
    from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

    set_log_levels({"pymor": "ERROR"})
    stiffness, mass = NumpyMatrixOperator(A.tocsc()), NumpyMatrixOperator(E.tocsc())
    ports = stiffness.source.from_numpy(B), stiffness.source.from_numpy(C.T)
    Z = RADIRiccatiSolver().solve(RiccatiEquation(stiffness, mass, *ports, trans=True)).to_numpy()
    return B.T @ Z @ (E.T @ Z).T


def rail():
    """The steel profile of Benner and Saak, if the data is there."""
    if not (path := DATA / "models" / "rail_20209.mat").exists():
        return None
    file = io.loadmat(path)
    B, C = (sparse.csr_array(file[name]).toarray().astype(float) for name in "BC")
    return sparse.csr_array(file["E"]), sparse.csr_array(file["A"]), B, C


def regulator_row(name, target, E, A, B, C):
    def by_mltisys():
        sys = mlti.ss(A, B, C, E=E)
        return sys, mlti.lqr(sys, sys.C.H @ sys.C, 1)

    (ours, (sys, design)), (theirs, expected) = in_turns(
        by_mltisys, lambda: by_pymor(E, A, B, C), rounds=3
    )
    X0, t = np.ones(len(B)), np.linspace(0, 2, 101)
    if name in MODELS:
        X0 = np.exp(-((mesh(POINTS)[0] - 0.5) ** 2).sum(axis=1) / 0.02)
    simulation = once(lambda: mlti.simulate(sys, t, X0, controller=design.K))[0]
    difference = f"{error(design.K.unfold(), expected):.0e}"
    times = seconds(ours), versus(ours, theirs, target)
    return f"{name}, {len(B):,}", *times, difference, seconds(simulation)


def regulator():
    models = [
        (name, target, *plate(POINTS, **options)) for name, (target, options) in MODELS.items()
    ]
    if (profile := rail()) is not None:
        models.append(("steel profile", 2.5, *profile))
    header = ("Model, unknowns", "`ss` and `lqr`", "pyMOR (RADI)", "Difference of the gains")
    table("Finite elements", (*header, "`simulate`"), (regulator_row(*model) for model in models))
