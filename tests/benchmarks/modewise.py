"""Tensor trains: against the low-rank method and pyMOR, on any grid, and with many modes."""

import ast
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import mltisys as mlti
from tests.benchmarks.harness import error, isolated, multiple, once, seconds, table, timed, versus
from tests.benchmarks.structured import MODELS, regulator_row, whole_job
from tests.models import block, chain, fine_block, separable_spot

RELEASE = "209a2b5"


def released_job(name):
    """The time of the same job in the first release, which comes from the git history."""
    code = "from tests.benchmarks.structured import whole_job\n"
    code += f"print(float(whole_job({name!r}, 100)[0].sum()))"
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(
            ["git", "archive", RELEASE], cwd=Path(__file__).parents[2]
        )
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        return ast.literal_eval(
            subprocess.check_output([sys.executable, "-c", code], cwd=folder, text=True)
        )


def million_row(name):
    sys = block(100, *MODELS[name])

    def design(method):
        # New tensors each time: those that have been used remember their factors.
        return mlti.lqr(1.0 * sys.A, 1.0 * sys.B, sys.C.H @ sys.C, 1, method=method)

    (ours, found), (theirs, expected) = (
        timed(lambda: design("auto")),
        once(lambda: design("lowrank")),
    )
    poles = timed(lambda: tuple(design("auto")))[0]
    (times, mismatch), peak = isolated(whole_job, name, 100)
    return (
        name,
        seconds(ours),
        versus(ours, theirs, 10),
        f"{error(found.K.unfold(), expected.K.unfold()):.0e}",
        seconds(poles),
        f"{seconds(times.sum())}, {peak / 2**30:.2f} GiB",
        versus(times.sum(), released_job(name), 10),
        f"{mismatch:.0e}",
    )


def million():
    header = ("Model", "`lqr`", '`method="lowrank"`', "Difference", "With its poles")
    header += ("Whole job", "The first release", "Cost error")
    table("A million states, from arrays", header, map(million_row, MODELS))


def against_pymor():
    header = ("Model", "`lqr`", "pyMOR (RADI)", "Difference of the gains", "`lqr` with its poles")
    rows = (regulator_row(name, 1000, 30) for name in ("diffusive", "convective"))
    table("Regulator, 27,000 states", header, rows)


def fine_job(name, m):
    sys, start = fine_block(m, *MODELS[name]), time.perf_counter()
    verdicts = mlti.is_stable(sys), mlti.is_stabilizable(sys), mlti.is_detectable(sys)
    assert verdicts == (name != "unstable", True, True)
    K = mlti.lqr(sys, sys.C.H @ sys.C, 1).K
    X0, t = separable_spot(m, (0.4, 0.5, 0.5)), 5 * np.linspace(0, 1, 201) ** 2
    mlti.simulate(sys, t, X0, controller=K)
    return time.perf_counter() - start, mlti.linalg.norm(K) * (m + 1) ** 1.5


def fine_row(name):
    ((small, _), _), ((large, size), peak) = (isolated(fine_job, name, m) for m in (100, 10_000))
    return (
        name,
        seconds(small),
        multiple(large, small, 10),
        f"{peak / 2**30:.2f} GiB",
        f"{size:.6f}",
    )


def any_grid():
    header = ("Model", "Job at 10^6", "At 10^12", "Peak memory (target: under 1)")
    table(
        "Any grid, from separable fields", (*header, "`norm(K) (m + 1)^1.5`"), map(fine_row, MODELS)
    )


def chain_job(modes):
    def job():
        sys = chain(modes)
        assert mlti.is_stable(sys) and mlti.is_stabilizable(sys) and mlti.is_detectable(sys)
        K, t = mlti.lqr(sys, sys.C.H @ sys.C, 1e-4).K, 5 * np.linspace(0, 1, 201) ** 2
        mlti.simulate(sys, t, sys.B @ [1, 0], controller=K)
        return np.trace((K @ sys.B).unfold())

    return timed(job)


def many_modes():
    rows, before = [], None
    for modes in (6, 12, 24):
        (taken, trace), peak = isolated(chain_job, modes)
        time = seconds(taken) if before is None else multiple(taken, before, 4)
        rows.append((modes, time, f"{peak / 2**30:.2f} GiB", f"{trace:.9f}"))
        before = taken
    header = ("Modes", "Job, over that of the row above", "Peak memory", "`trace(K B)`")
    table("A chain of many modes", header, rows)


def connected_job(call, is_bare):
    def job():
        sys = fine_block(1000, ports=1)
        sys = sys if is_bare else mlti.series(mlti.tf(1, [0.1, 1]), sys)
        if call == "`lqr`":
            return mlti.lqr(sys, sys.C.H @ sys.C, 1).error
        loop = sys if is_bare else mlti.feedback(sys * mlti.tf([1, 2], [1, 0]))
        return mlti.step_response(loop, np.linspace(0, 5, 201)).outputs.values[-1]

    return timed(job)[0]


def connected_row(call):
    (bare, _), (lagged, peak) = (
        isolated(connected_job, call, is_bare) for is_bare in (True, False)
    )
    return call, seconds(bare), multiple(lagged, bare, 5), f"{peak / 2**30:.2f} GiB"


def connected():
    header = ("Call", "The bare cube", "Behind a lag, or in a PI loop", "Its peak memory")
    table("10^9 states in a connection", header, map(connected_row, ("`lqr`", "`step_response`")))


def many_times():
    x = np.linspace(0, 1, 316)
    bump = np.exp(-((x[:, None] - 0.4) ** 2 + (x - 0.6) ** 2) / 0.02)

    def run(points):
        A = mlti.laplacian(x, x, coefficient=0.05) + 1.5 * mlti.eye((316, 316))
        plate = mlti.ss(A, mlti.from_columns([bump]), mlti.from_rows([bump / bump.sum()]))
        return mlti.step_response(plate, np.linspace(0, 5, points))

    few, many = (timed(lambda points=points: run(points))[0] for points in (2000, 20_000))
    header = ("2,000 time points", "20,000")
    table("Step response of a 316 x 316 plate", header, [(seconds(few), multiple(many, few, 10))])
