"""A steel bracket of 25,000 unknowns with 1% damping, against SciPy's sparse solvers."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh, splu

import mltisys as mlti
from tests.benchmarks.harness import isolated, multiple, once, seconds, table, versus
from tests.structures import ELBOW, MIDDLE, TIP, bracket

CELLS, POINTS, MODES = 37, 400, 20
#: The peer solves at one of so many frequencies, and its time is multiplied.
SPARED = 10


def matrices():
    part = bracket(CELLS)
    alpha, beta = part.rayleigh()
    return (
        part.M,
        alpha * part.M + beta * part.K,
        part.K,
        part.at(TIP, ELBOW),
        part.at(TIP, MIDDLE).T,
    )


def _rows():
    M, D, K, B, C = matrices()
    ours, theirs = [], []
    for _ in range(3):
        plant = mlti.second_order(M, D, K, B, C)
        ours.append(once(lambda plant=plant: mlti.modes(plant, MODES)["frequency"].values))
        theirs.append(once(lambda: np.sqrt(np.sort(eigsh(K, MODES, M, sigma=0)[0]))))
    (mine, found), (peer, expected) = (min(runs, key=lambda run: run[0]) for runs in (ours, theirs))
    difference = f"{np.abs(found / expected - 1).max():.0e}"
    yield f"{MODES} modes, against `eigsh`", multiple(mine, peer, 1.5), seconds(peer), difference

    omega = np.geomspace(0.3, 300, POINTS) * expected[0]
    mine, response = once(lambda: mlti.frequency_response(mlti.second_order(M, D, K, B, C), omega))
    values = response.complex.values
    symmetric = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 1e-4}
    symmetric["options"] = {"SymmetricMode": True}
    for name, options in (("`splu`", {}), ("`splu` in symmetric mode", symmetric)):

        def solves(options=options):
            stiffnesses = (sparse.csc_array(K + 1j * w * D - w * w * M) for w in omega[::SPARED])
            return np.stack([C @ splu(Z, **options).solve(B + 0j) for Z in stiffnesses], axis=-1)

        peer, expected = once(solves)
        error = np.abs(values[..., ::SPARED] - expected).max() / np.abs(expected).max()
        title = f"{POINTS} frequencies, against {name}"
        yield title, seconds(mine), versus(mine, SPARED * peer, 10), f"{error:.0e}"


def against_scipy():
    header = "Task", "mltisys", "SciPy", "Difference"
    table(f"A bracket of {bracket(CELLS).M.shape[0]:,} unknowns", header, _rows())


def _design(is_direct):
    plant, rows = mlti.second_order(*matrices()), []

    def step(name, function, summary):
        taken, result = once(function)
        rows.append((name, seconds(taken), summary(result)))
        return result

    def states(sys):
        return f"{sys.nstates:,} states"

    model = plant if is_direct else step("`balred`", lambda: mlti.balred(plant, 12), states)
    weights = model.C.H @ model.C, 1e-13, 1, 1e-13
    name = "`lqg` on the whole plant" if is_direct else "`lqg` on that model"
    loop = mlti.feedback(plant, step(name, lambda: mlti.lqg(model, *weights), states))
    step("`is_stable` of the full loop", lambda: mlti.is_stable(loop), bool)
    step("`hinfnorm` of the full loop", lambda: mlti.hinfnorm(loop), lambda p: f"{p.peak:.4g} m/N")
    return rows


def design():
    rows = []
    for is_direct in (False, True):
        steps, peak = isolated(partial(_design, is_direct))
        verdict = f"{peak / 2**30:.2f} GiB (at most 2{', **missed**' * (peak > 2**31)})"
        rows += [*steps, ("Peak memory", "", verdict)]
    table("Its control", ("Step", "Time", "Result"), rows)
