"""Kronecker-sum plants, up to a million states."""

import time

import numpy as np
from scipy import sparse
from scipy.integrate import simpson, solve_ivp
from scipy.sparse.linalg import LinearOperator, expm_multiply

import mltisys as mlti
from tests.benchmarks.harness import error, seconds, table, timed, versus
from tests.models import CONVECTIVE, DIFFUSIVE, block, line, spot

MODELS = {
    "diffusive": (DIFFUSIVE, 0, 2),
    "convective": (CONVECTIVE, 0, 2),
    "unstable": (DIFFUSIVE, 3.2, 4),
}


def sparse_matrix(m, velocity):
    first, second, third = (sparse.csr_array(line(m, v)) for v in velocity)
    return sparse.kronsum(sparse.kronsum(first, second), third, format="csc")


def regulator_row(name, target, m=20):
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.solvers.matrix_equations.radi import RADIRiccatiSolver

    set_log_levels({"pymor": "ERROR"})
    velocity = MODELS[name][0]
    sys = block(m, velocity)
    A, B, C = NumpyMatrixOperator(sparse_matrix(m, velocity)), sys.B.unfold(), sys.C.unfold()

    def by_pymor():
        from pymor.solvers.matrix_equations.equations import RiccatiEquation

        ports = A.source.from_numpy(B), A.source.from_numpy(C.T)
        Z = RADIRiccatiSolver().solve(RiccatiEquation(A, None, *ports, trans=True)).to_numpy()
        return B.T @ Z @ Z.T

    def by_mltisys():
        # A new tensor each time: one that has been used remembers its factors' Schur forms.
        return mlti.lqr(1.0 * sys.A, 1.0 * sys.B, sys.C.H @ sys.C, 1).K

    (ours, K), (theirs, expected) = timed(by_mltisys), timed(by_pymor)
    with_poles = timed(lambda: tuple(mlti.lqr(1.0 * sys.A, 1.0 * sys.B, sys.C.H @ sys.C, 1)))[0]
    difference = f"{error(K.unfold(), expected):.0e}"
    return name, seconds(ours), versus(ours, theirs, target), difference, seconds(with_poles)


def regulator():
    header = ("Model", "`lqr`", "pyMOR (RADI)", "Difference of the gains", "`lqr` with its poles")
    rows = (regulator_row(*case) for case in (("diffusive", 100), ("convective", 20)))
    table("Regulator, 8,000 states", header, rows)


def simulation_rows(name, end, points, m=40):
    velocity = MODELS[name][0]
    sys, t = block(m, velocity), np.linspace(0, end, points)
    X0 = spot(sys.state_shape, (0.4, 0.5, 0.5))
    K = mlti.lqr(sys, sys.C.H @ sys.C, 1).K
    A, B, gain, x0 = sparse_matrix(m, velocity).tocsr(), sys.B.unfold(), K.unfold(), X0.ravel("F")
    loop = LinearOperator(
        A.shape,
        matvec=lambda x: A @ x - B @ (gain @ x),
        rmatvec=lambda x: A.T @ x - gain.T @ (B.T @ x),
        dtype=float,
    )
    trace = A.trace() - np.trace(gain @ B)

    def ours(closed):
        fresh = mlti.ss(1.0 * sys.A, sys.B, sys.C)
        plant = mlti.state_feedback(fresh, K) if closed else fresh
        return mlti.initial_response(plant, t, X0).states.values.reshape(-1, points, order="F")

    def by_bdf(limit):
        """Sparse BDF, given up once it has taken `limit` seconds."""
        deadline = time.perf_counter() + limit

        def slope(_, x):
            if time.perf_counter() > deadline:
                raise TimeoutError
            return loop.matvec(x)

        solve_ivp(slope, (0, end), x0, "BDF", t, jac=A.tocsc(), rtol=1e-6, atol=1e-8)

    for closed, operator, target in ((False, A, 15), (True, loop, 10)):
        own, states = timed(lambda closed=closed: ours(closed))
        known = {"traceA": trace} if closed else {}
        peer, expected = timed(
            lambda op=operator, k=known: expm_multiply(op, x0, 0, end, points, **k)
        )
        bdf = ""
        if closed:
            try:
                bdf = versus(own, timed(lambda peer=peer: by_bdf(2 * peer), 1e-9)[0], target)
            except TimeoutError:
                bdf = f"stopped at {seconds(2 * peer)}"
        case = name, "closed" if closed else "open", f"{points} to t = {end}"
        yield (
            *case,
            seconds(own),
            versus(own, peer, target),
            bdf,
            f"{error(states, expected.T):.0e}",
        )


def simulation():
    header = (
        "Model",
        "Loop",
        "Time points",
        "mltisys",
        "`expm_multiply`",
        "Sparse BDF",
        "Difference",
    )
    cases = [
        (name, *span) for name in ("diffusive", "convective") for span in ((0.5, 51), (5, 201))
    ]
    table(
        "Initial response, 64,000 states", header, (r for c in cases for r in simulation_rows(*c))
    )


def whole_job(name, m):
    """The times of the verdicts, the design and the simulation, and the error of the cost."""
    sys, marks = block(m, *MODELS[name]), [time.perf_counter()]
    verdicts = mlti.is_stable(sys), mlti.is_stabilizable(sys), mlti.is_detectable(sys)
    assert verdicts == (name != "unstable", True, True)
    marks.append(time.perf_counter())
    design = mlti.lqr(sys, sys.C.H @ sys.C, 1)
    marks.append(time.perf_counter())
    X0, t = spot(sys.state_shape, (0.4, 0.5, 0.5)), 5 * np.linspace(0, 1, 201) ** 2
    run = mlti.simulate(sys, t, X0, controller=design.K, keep_states=False)
    marks.append(time.perf_counter())
    power, rest = (
        (run.outputs**2).values.sum(0) + (run.inputs**2).values.sum(0),
        run.final_state.values,
    )
    cost = simpson(power, x=t) + np.vdot(rest, design.S @ rest)
    return np.diff(marks), abs(cost / np.vdot(X0, design.S @ X0) - 1)
