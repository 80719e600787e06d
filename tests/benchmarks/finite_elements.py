"""A finite-element plate with a mass matrix, against pyMOR."""

import numpy as np

import mltisys as mlti
from tests.benchmarks.harness import error, once, seconds, table, versus
from tests.meshes import mesh, plate

MODELS = {"diffusive": {}, "convective": {"velocity": 0.5}}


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


def regulator_row(name, m=150):
    E, A, B, C = plate(m, **MODELS[name])

    def by_mltisys():
        sys = mlti.ss(A, B, C, E=E)
        return sys, mlti.lqr(sys, sys.C.H @ sys.C, 1)

    (ours, (sys, design)), (theirs, expected) = once(by_mltisys), once(lambda: by_pymor(E, A, B, C))
    X0, t = np.exp(-((mesh(m)[0] - 0.5) ** 2).sum(axis=1) / 0.02), np.linspace(0, 2, 101)
    simulation = once(lambda: mlti.simulate(sys, t, X0, controller=design.K))[0]
    difference = f"{error(design.K.unfold(), expected):.0e}"
    return name, seconds(ours), versus(ours, theirs, 1.5), difference, seconds(simulation)


def regulator():
    header = ("Model", "`ss` and `lqr`", "pyMOR (RADI)", "Difference of the gains", "`simulate`")
    table("Finite elements, 22,500 unknowns", header, map(regulator_row, MODELS))
