"""Predictive control of a wafer, against OSQP on the full model and against python-control."""

import time

import control
import numpy as np
import osqp
from control import optimal
from scipy import optimize, sparse

import mltisys as mlti
from tests.benchmarks.harness import error, multiple, once, seconds, table, timed, versus
from tests.recipes import recipe, wafer

PERIOD, HORIZON, RD, MOST, BOUND = 2.0, 40, 1e-3, 120, 62
TIMES = np.arange(0, 201, PERIOD)
#: The peer's grid, and the samples on the ramp at which it is timed. The first only warms it up.
PEER_CELLS, PEER_SAMPLES = 20, range(20, 24)


def closed_loop(model, bound=None, **noises):
    """The time of the design, the mean and the longest time of a step, and the run."""
    limits = {"limits": (0, MOST), "state_limits": (None, bound)}
    design, controller = once(lambda: mlti.mpc(model, HORIZON, Rd=RD, **limits, **noises))
    run = mlti.simulate(model, TIMES, controller=controller, reference=recipe)
    best = np.full(len(TIMES), np.inf)
    for _ in range(2):
        live = mlti.realtime(controller)
        for k, now in enumerate(TIMES):
            measured = (run.outputs if noises else run.states)[..., k].values
            ahead = recipe(now + PERIOD * np.arange(HORIZON + 1))
            start = time.perf_counter()
            live.step(measured, ahead)
            best[k] = min(best[k], time.perf_counter() - start)
    return design, best.mean(), best.max(), run


def implicit(plant):
    """Sampled by the implicit Euler rule, under which the peer's equations stay sparse."""
    sampled = mlti.c2d(plant, PERIOD, "backward_diff")
    return mlti.ss(sampled.A, sampled.B, plant.C, dt=PERIOD)


def sparse_steps(plant, run, bound):
    """OSQP's mean time for a step of the `run`, and how far its inputs are from those."""
    A, B, C = (sparse.csc_matrix(own.unfold()) for own in (plant.A, plant.B, plant.C))
    (n, m), each, earlier = B.shape, sparse.eye(HORIZON), sparse.eye(HORIZON, k=-1)
    changes, signals = sparse.kron(each - earlier, np.eye(m)), sparse.eye(HORIZON * m)
    motion = sparse.kron(each, sparse.eye(n) - PERIOD * A) - sparse.kron(earlier, sparse.eye(n))
    # The unknowns are the states, the outputs and the inputs.
    rows = [[motion, None, -PERIOD * sparse.kron(each, B)], [sparse.kron(each, C), -signals, None]]
    rows += [[None, None, signals], *[[sparse.eye(HORIZON * n), None, None]] * bool(bound)]
    counts = [HORIZON * n, HORIZON * m, HORIZON * m, HORIZON * n * bool(bound)]
    low, high = np.repeat([0, 0, 0, -np.inf], counts), np.repeat([0.0, 0, MOST, bound or 0], counts)
    cost = sparse.block_diag([0 * motion, signals, RD * changes.T @ changes], "csc")
    cost.eliminate_zeros()
    solver, pull = osqp.OSQP(), np.zeros(cost.shape[0])
    solver.setup(cost, pull, sparse.bmat(rows, "csc"), low, high, verbose=False, max_iter=10**5)
    taken, gaps, u = [], [], run.u.reshape(m, -1, order="F")
    for k in PEER_SAMPLES:
        low[:n] = high[:n] = run.x[..., k].ravel(order="F")
        ahead = recipe(TIMES[k] + PERIOD * np.arange(1, HORIZON + 1))
        pull[counts[0] : -counts[2]] = -np.repeat(ahead, m)
        pull[-counts[2] :][:m] = -RD * u[:, k - 1]
        solver.update(q=pull, l=low, u=high)
        spent, found = once(lambda: solver.solve(raise_error=True))
        taken.append(spent)
        gaps.append(error(found.x[-counts[2] :][:m], u[:, k]))
    return np.mean(taken[1:]), max(gaps)


def peer_row(bound):
    coarse = wafer(PEER_CELLS)
    theirs, gap = sparse_steps(coarse, closed_loop(implicit(coarse), bound)[3], bound)
    design, mean, longest, _ = closed_loop(implicit(wafer(100)), bound)
    name = "Inputs and every cell" if bound else "Inputs"
    return name, *map(seconds, (design, mean, longest)), versus(mean, theirs, 100), f"{gap:.0e}"


def size_row(name, noises):
    small, large = (closed_loop(mlti.c2d(wafer(n), PERIOD), **noises) for n in (100, 1000))
    return name, seconds(small[1]), multiple(large[1], small[1], 2), seconds(large[0])


def small_plant_rows():
    plant, t = mlti.c2d(wafer(3, zones=1), 10), np.arange(0, 200, 10.0)
    ours, best = timed(lambda: mlti.optimal_response(plant, t, 60, R=1e-4, limits=(0, 600)))
    peer = plant.to_control()

    def cost(x, u):
        return float(np.sum((peer.C @ x - 60) ** 2) + 1e-4 * u @ u)

    # Its sum leaves out the last time point, which the terminal cost adds.
    limits = [(optimize.LinearConstraint, np.eye(1, 10, 9), [0], [600])]
    theirs, found = once(
        lambda: optimal.solve_optimal_trajectory(
            peer, t, np.zeros(9), cost, limits, terminal_cost=cost, print_summary=False
        )
    )
    reached = control.forced_response(peer, t, found.inputs)
    paid = np.sum((reached.outputs - 60) ** 2) + 1e-4 * np.sum(found.inputs**2)
    yield seconds(ours), versus(ours, theirs), f"{best.cost:.4f}", f"{paid:.4f}"


def predictive():
    header = ("Limits on", "`mpc`", "Mean step", "Longest step")
    header += (f"OSQP's step on {PEER_CELLS} x {PEER_CELLS}", "Difference in U")
    table("A predictive step on 100 x 100 cells", header, map(peer_row, (None, BOUND)))
    cases = {"The outputs": {"QN": 1, "RN": 0.01}, "The whole field": {}}
    header = ("It reads", "100 x 100", "1,000 x 1,000", "`mpc` at that size")
    table("A predictive step under input limits", header, (size_row(*c) for c in cases.items()))
    header = ("`optimal_response`", "`solve_optimal_trajectory`", "Our cost", "Its cost")
    table("The best input for 9 states and 20 samples", header, small_plant_rows())
