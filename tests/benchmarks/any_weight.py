"""The projection method: any weight, discrete time and the peak gain, against the low-rank one.

A trace of noise in the fields keeps them from the tensor train, which is far faster still.
"""

import numpy as np

import mltisys as mlti
from tests.benchmarks.harness import error, isolated, multiple, once, seconds, table, timed, versus
from tests.benchmarks.structured import MODELS
from tests.models import block, spot


def rough_block(name):
    sys, rng = block(100, *MODELS[name]), np.random.default_rng(0)
    B, C = (M.unfold() * (1 + 1e-9 * rng.random(M.unfold().shape)) for M in (sys.B, sys.C))
    return mlti.ss(sys.A, B, C)


def low_rank(name):
    sys = rough_block(name)
    return once(lambda: mlti.lqr(sys, sys.C.H @ sys.C, 1, method="lowrank"))[0]


def identity(name):
    sys = rough_block(name)
    time, design = once(lambda: mlti.lqr(sys, 1, 1))
    return time, design


def cost_error(name, design):
    """The relative difference between the predicted and the simulated cost."""
    # Gauss's rule in the root of time; Simpson's on 201 points is itself off by 1e-5.
    nodes, weights = np.polynomial.legendre.leggauss(80)
    sys, t = rough_block(name), 5 * np.r_[0, (nodes + 1) / 2, 1] ** 2
    X0 = spot(sys.state_shape, (0.4, 0.5, 0.5))
    run = mlti.simulate(sys, t, X0, controller=design.K)
    states, rest = run.states.values, run.final_state.values
    power = np.einsum("ijkt,ijkt->t", states, states) + (run.inputs**2).values.sum(0)
    del run, states
    cost = 2.5 * (weights * (nodes + 1)) @ power[1:-1] + np.vdot(rest, design.S @ rest)
    return abs(cost / np.vdot(X0, design.S @ X0) - 1)


def sampled(name):
    sys = rough_block(name)
    return once(lambda: mlti.dlqr(mlti.c2d(sys, 0.05), sys.C.H @ sys.C, 1))[0]


def peak(name):
    sys = rough_block(name)
    return once(lambda: mlti.linfnorm(sys) if name == "unstable" else mlti.hinfnorm(sys))[0]


def million_row(name):
    base = isolated(low_rank, name)[0]
    (time, design), memory = isolated(identity, name)
    others = (multiple(isolated(job, name)[0], base, 5) for job in (sampled, peak))
    mismatch = isolated(cost_error, name, design)[0]
    row = multiple(time, base, 3), f"{memory / 2**30:.2f} GiB", f"{mismatch:.0e}"
    return name, seconds(base), *row, *others


def million():
    header = ("Model", '`"lowrank"`, `Q = C^H C`', "`Q = I`", "Its peak memory (target: under 3)")
    header += ("Its cost error (target: 1e-5)", "`c2d` and `dlqr`", "Peak gain")
    table("Any weight, a million states", header, map(million_row, MODELS))


def against_dense():
    sys = block(16)
    ours, K = timed(lambda: mlti.lqr(1.0 * sys.A, sys.B, 1, 1).K.unfold())
    theirs, expected = once(lambda: mlti.lqr(sys, 1, 1, method="doubling").K.unfold())
    row = seconds(ours), versus(ours, theirs, 100), f"{error(K, expected):.0e}"
    table("`Q = I`, 4,096 states", ("`lqr`", '`method="doubling"`', "Difference"), [row])
