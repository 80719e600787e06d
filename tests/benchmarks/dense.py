"""Dense equations, frequency responses and norms."""

import control
import numpy as np
from scipy import linalg

import mltisys as mlti
from tests import models
from tests.benchmarks.harness import error, in_turns, isolated, seconds, table, timed, versus


def compare(name, n, ours, slycot, scipy, targets):
    (time, X), (by_slycot, Y), (by_scipy, _) = in_turns(ours, slycot, scipy)
    ratios = versus(time, by_slycot, targets[0]), versus(time, by_scipy, targets[1])
    return f"`{name}`", n, seconds(time), *ratios, f"{error(X.unfold(), Y):.0e}"


def equation_rows(n):
    A, B, C, shape = models.dense(n)
    Q, R, stable = C.T @ C, np.eye(B.shape[1]), A - np.eye(n)
    a, q, s = (mlti.fold(M, shape, shape) for M in (A, Q, stable))
    b = mlti.fold(B, shape, B.shape[1])
    yield compare(
        "care",
        n,
        lambda: mlti.care(a, b, q, R)[:][0],
        lambda: control.care(A, B, Q, R, method="slycot")[0],
        lambda: linalg.solve_continuous_are(A, B, Q, R),
        {16: (None, 0.8), 100: (2, 1), 900: (4, 15)}[n],
    )
    yield compare(
        "lyap",
        n,
        lambda: mlti.lyap(s, q),
        lambda: control.lyap(stable, Q, method="slycot"),
        lambda: linalg.solve_continuous_lyapunov(stable, -Q),
        (1.5, None) if n == 900 else (None, 1 if n == 100 else None),
    )
    yield compare(
        'lyap(method="schur")',
        n,
        lambda: mlti.lyap(s, q, method="schur"),
        lambda: control.lyap(stable, Q, method="slycot"),
        lambda: linalg.solve_continuous_lyapunov(stable, -Q),
        (None, None),
    )


def equations():
    header = ("Call", "States", "mltisys", "Slycot", "SciPy", "Difference from Slycot")
    table("Dense equations", header, (row for n in (16, 100, 900) for row in equation_rows(n)))


def frequency_rows(n=400):
    A, B, C, shape = models.dense(n, shift=1.5, ports=4)
    sys, flat = mlti.ss(A, B, C, states=shape), control.ss(A, B, C, 0)
    omega = np.geomspace(1e-2, 1e2, 500)
    slow = A - (np.linalg.eigvals(A).real.max() + 0.005) * np.eye(n)
    light, light_flat = mlti.ss(slow, B, C, states=shape), control.ss(slow, B, C, 0)
    for name, target, ours, theirs in (
        (
            "`frequency_response`",
            1.5,
            lambda: mlti.frequency_response(sys, omega).complex.values,
            lambda: control.frequency_response(flat, omega).complex,
        ),
        ("`hinfnorm`", 1, lambda: mlti.hinfnorm(sys).peak, lambda: control.linfnorm(flat)[0]),
        (
            "`hinfnorm`, barely stable",
            1,
            lambda: mlti.hinfnorm(light).peak,
            lambda: control.linfnorm(light_flat)[0],
        ),
    ):
        (time, value), (peer, expected) = in_turns(ours, theirs)
        yield (
            name,
            seconds(time),
            versus(time, peer, target),
            f"{error(value, expected):.0e}",
        )


def frequency():
    header = ("Call", "mltisys", "python-control with Slycot", "Difference")
    table("Frequency domain, 400 states", header, frequency_rows())


def condition_time():
    A, B, C, shape = models.dense(400)
    return timed(lambda: mlti.arte_condition(mlti.fold(A, shape, shape), B @ B.T, C.T @ C), 1e-9)[0]


def condition():
    time, peak = isolated(condition_time)
    rows = [("`arte_condition`", seconds(time), f"{peak / 2**30:.2f} GiB (target: under 1)")]
    table("Condition numbers, 400 states", ("Call", "Time", "Peak memory"), rows)
