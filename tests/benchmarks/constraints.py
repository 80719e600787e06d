"""The wake of a cylinder, against a dense solve on the null space of its constraint."""

import numpy as np

import mltisys as mlti
from tests.benchmarks.harness import error, once, seconds, table, versus
from tests.descriptors import cylinder, on_null_space, system, with_pressure
from tests.models import DATA


def wake():
    if not (DATA / "constrained").is_dir():
        return
    model = _, _, G, _, _ = cylinder()

    def by_pencil():
        sys = system(*with_pressure(*model))
        return sys, mlti.lqr(sys, sys.C.H @ sys.C, 1).K

    def by_null_space():
        a, b, c, basis = on_null_space(*model)
        return mlti.lqr(a, b, c.T @ c, 1).K.unfold(), basis

    with mlti.options(max_bytes=50 * 2**20):
        ours, (sys, K) = once(by_pencil)
        verdict = mlti.is_stable(mlti.state_feedback(sys, K))
        start = mlti.consistent_state(sys, np.random.default_rng(0).standard_normal(sys.nstates))
        states = mlti.simulate(sys, np.linspace(0, 20, 101), start, controller=K).states.values
    with mlti.options(progress=False):
        theirs, (expected, basis) = once(by_null_space)
    divergence = np.abs(G.T @ states).max(axis=0) / (abs(G.T) @ np.abs(states)).max(axis=0)
    row = {
        "`ss` and `lqr` within 50 MiB": seconds(ours),
        "Dense, on the null space": versus(ours, theirs, 5),
        "Difference of the gains (target: 1e-6)": f"{error(K.unfold() @ basis, expected):.0e}",
        "The loop": "stable" if verdict else "**not stable**",
        "Divergence in a run (target: 1e-8)": f"{divergence.max():.0e}",
    }
    table("The wake of a cylinder", list(row), [row.values()])
