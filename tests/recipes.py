"""A wafer with its recipe, and the tracking problem on the full model for an independent solver."""

import numpy as np
from scipy import linalg, sparse

import mltisys as mlti


def wafer(n, zones=3):
    """An aluminium plate of n x n cells in SI units, with a heater and a sensor for each zone."""
    side, capacity = 0.3, 2700 * 900 * 0.004
    x = side / n * (np.arange(n) + 0.5)
    A = (0.8 * mlti.laplacian(x, x, boundary="neumann") - 60 * mlti.eye((n, n))) / capacity
    centres = side * (np.arange(zones) + 0.5) / zones
    heaters, probes = (np.exp(-(((x[:, None] - centres) / width) ** 2)) for width in (0.03, 0.06))
    heaters, probes = heaters / heaters.sum(axis=0), probes / probes.sum(axis=0)
    B = mlti.outer(heaters, heaters) / (capacity * (side / n) ** 2)
    labels = {"column": zones, "row": zones}
    C = mlti.outer(probes.T, probes.T)
    return mlti.ss(A, B, C, states={"x": x, "y": x}, inputs=labels, outputs=labels, name="wafer")


def recipe(t):
    """Ramp, soak and cool, in K above the room."""
    return np.interp(t, [0, 10, 70, 140, 200], [0, 0, 60, 60, 40])


def held_steps(sys, times):
    """A and B from each time to the next, by SciPy."""
    A, B = sys.A.unfold(), sys.B.unfold()
    n, m = B.shape
    joint = np.block([[A, B], [np.zeros((m, n)), bool(sys.dt) * np.eye(m)]])
    for step in np.diff(times):
        power = np.linalg.matrix_power(joint, round(step / sys.dt)) if sys.dt else None
        yield np.hsplit((linalg.expm(joint * step) if power is None else power)[:n], [n])


def square(weight, size):
    return weight * np.eye(size) if np.ndim(weight) == 0 else np.asarray(weight)


def sides(limits, size, count):
    pair = zip(limits or (None, None), (-np.inf, np.inf))
    flat = (np.ravel(absent if own is None else own, order="F") for own, absent in pair)
    return [np.tile(np.broadcast_to(own, size), count) for own in flat]


def by_osqp(sys, times, reference, Q=1, R=0, Rd=0, initial_state=0, initial_input=0, **limits):
    """The inputs, the states and the cost, with every state at every time as an unknown."""
    import osqp

    N, n, m, p = len(times), sys.nstates, sys.ninputs, sys.noutputs
    each, steps = sparse.eye(N), list(held_steps(sys, times))
    x, u = sparse.eye(N * n, N * (n + m)), sparse.eye(N * m, N * (n + m), k=N * n)
    y = sparse.kron(each, sys.C.unfold()) @ x + sparse.kron(each, sys.D.unfold()) @ u
    du = (sparse.eye(N * m) - sparse.eye(N * m, k=-m)) @ u
    before = np.append(np.broadcast_to(initial_input, m), np.zeros((N - 1) * m))
    wanted = np.broadcast_to(reference, (p, N)).T.ravel()
    terms = [(y, Q, p, wanted), (u, R, m, 0 * before), (du, Rd, m, before)]
    terms = [(M, sparse.kron(each, square(W, size)), aim) for M, W, size, aim in terms]
    A, B = (sparse.block_diag(own) for own in zip(*steps))
    x, u = x.tocsr(), u.tocsr()
    motion = sparse.vstack([x[:n], x[n:] - A @ x[:-n] - B @ u[:-m]])
    start = np.zeros(N * n)
    start[:n] = np.ravel(initial_state, order="F")
    bounds = [
        [start, start],
        sides(limits.get("limits"), m, N),
        [own + before for own in sides(limits.get("rate_limits"), m, N)],
        sides(limits.get("state_limits"), n, N),
    ]
    solver = osqp.OSQP()
    solver.setup(
        sparse.csc_matrix(sum(M.T @ W @ M for M, W, _ in terms)),
        -sum(M.T @ (W @ aim) for M, W, aim in terms),
        sparse.csc_matrix(sparse.vstack([motion, u, du, x])),
        *np.hstack(bounds),
        eps_abs=1e-10,
        eps_rel=1e-10,
        max_iter=400_000,
        polishing=True,
        verbose=False,
    )
    z = solver.solve(raise_error=True).x
    cost = sum((M @ z - aim) @ (W @ (M @ z - aim)) for M, W, aim in terms)
    return (u @ z).reshape(N, m).T, (x @ z).reshape(N, n).T, cost
