"""Hundreds of actuators, and a camera as the sensor."""

import numpy as np
from scipy import sparse

import mltisys as mlti
from tests.benchmarks.harness import error, isolated, once, seconds, table, versus
from tests.models import heater_array, line


def regulator(cells, heaters):
    sys = heater_array((cells, cells), (heaters, heaters))
    return once(lambda: mlti.lqr(sys, sys.C.H @ sys.C, 1))


def by_pymor(cells, heaters):
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.solvers.matrix_equations.equations import RiccatiEquation
    from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

    set_log_levels({"pymor": "ERROR"})
    sys, axis = heater_array((cells, cells), (heaters, heaters)), line(cells, 0, 0.02)
    A = NumpyMatrixOperator(sparse.kronsum(*[sparse.csr_array(axis)] * 2, format="csc"))
    B, C = sys.B.unfold(), sys.C.unfold()

    def gain():
        ports = A.source.from_numpy(B), A.source.from_numpy(C.T)
        Z = RADIRiccatiSolver().solve(RiccatiEquation(A, None, *ports, trans=True)).to_numpy()
        return B.T @ Z @ Z.T

    return once(gain)


def against_pymor():
    (ours, design), memory = isolated(regulator, 96, 16)
    (theirs, expected), their_memory = isolated(by_pymor, 96, 16)
    memories = (f"{size / 2**30:.2f} GiB" for size in (memory, their_memory))
    row = seconds(ours), versus(ours, theirs, 5), *memories
    header = "`lqr`", "pyMOR (RADI)", "Peak memory", "pyMOR's", "Difference of the gains"
    difference = f"{error(design.K.unfold(), expected):.0e}"
    table("256 actuators on 96 x 96", header, [(*row, difference)])


def thousand_actuators():
    taken, design = regulator(128, 32)
    return [("`lqr`, 32 x 32 actuators", taken, design.error)]


def camera():
    """The filter, and then its loop with the plate and a regulator for 4 x 4 heaters."""
    sys = heater_array((128, 128), (4, 4), (32, 32))
    taken, design = once(lambda: mlti.lqe(sys, 1, 1e-3, G=1))
    K, L = mlti.lqr(sys, 1, 1).K, design.L
    loop = mlti.feedback(sys, mlti.ss(sys.A - sys.B @ K - L @ sys.C, L, K))
    start = np.zeros(loop.nstates)
    start[: sys.nstates] = 1
    times = np.linspace(0, 2, 101)
    simulated, run = once(lambda: mlti.initial_response(loop, times, start))
    return [
        ("`lqe`, a camera of 32 x 32, noise in every cell", taken, design.error),
        ("Its loop of 32,768 states, at 101 times", simulated, run.error),
    ]


def thousand():
    def rows():
        for job in (thousand_actuators, camera):
            results, memory = isolated(job)
            for name, taken, estimate in results:
                yield name, seconds(taken), f"{estimate:.0e}", f"{memory / 2**30:.2f} GiB"

    header = "Call", "Time", "Its `.error`", "Peak memory of the process (target: under 3)"
    table("1,024 signals on 128 x 128", header, rows())
