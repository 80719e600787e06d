"""Random families of small plants with known answers, each written in several ways.

``python -m tests.invariance.small_plants [seeds] [pattern]`` runs more seeds than pytest does.
"""

import re
import sys
import warnings
from decimal import Decimal, localcontext
from itertools import product

import control as ct
import numpy as np
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.optimize import linear_sum_assignment

import mltisys as mlti
from tests.helpers import in_other_units, matrices, transfer, unitary

CHANGES = ("none", "units", "time", "reordered", "dual", "rotated")
#: For each check, the changes under which the data still determine its answer.
CHECKS = {}


def check(*, but=()):
    def register(function):
        CHECKS[function] = [change for change in CHANGES if change not in but]
        return function

    return register


def rewritten(rng, plant, change):
    """The same transfer function, or its transpose, and the factor on its rates."""
    (A, B, C, D), rate = matrices(plant), 1.0
    if change == "units":
        x = 10 ** rng.uniform(-6, 6, len(A))
        A, B, C = A * x / x[:, None], B / x[:, None], C * x
    elif change == "time":
        rate = 10 ** rng.uniform(-6, 6)
        A, B = (A, B) if plant.dt else (rate * A, rate * B)
    elif change == "reordered":
        order = rng.permutation(len(A))
        A, B, C = A[np.ix_(order, order)], B[order], C[:, order]
    elif change == "dual":
        A, B, C, D = A.T, C.T, B.T, D.T
    elif change == "rotated":
        Q = unitary(rng, len(A), is_complex=False)
        A, B, C = Q.T @ A @ Q, Q.T @ B, C @ Q
    return mlti.ss(A, B, C, D, plant.dt / rate), rate


def response(plant, s):
    return transfer(plant, np.exp(s * plant.dt) if plant.dt else s)


def assert_same_roots(found, expected, rtol, atol=0.0):
    assert len(found) == len(expected), f"{found} for {expected}"
    errors = np.abs(np.subtract.outer(found, expected)) / (rtol * np.abs(expected) + atol)
    assert errors[linear_sum_assignment(errors)].max(initial=0) <= 1, f"{found} for {expected}"


def figures(plant, rate=1.0):
    info = mlti.step_info(plant)
    return {key: info[key].values * (rate if "Time" in key else 1) for key in info}


# Free structures


class Free:
    """A chain or a beam that nothing holds, pushed and measured at one end."""

    def __init__(self, rng):
        n, self.rigid = rng.integers(6, 24), rng.integers(1, 3)
        self.scale = 10 ** rng.uniform(-1, 3)
        strain = np.diff(np.eye(n), self.rigid, axis=0)
        K = self.scale**2 * strain.T @ (rng.uniform(0.5, 2, (len(strain), 1)) * strain)
        M, end = np.diag(rng.uniform(0.5, 2, n)), np.eye(n, 1)
        self.loss = 10 ** rng.uniform(-2.5, -0.7) / self.scale
        self.sys = mlti.second_order(M, self.loss * K, K, end, end.T)
        self.squares, shapes = linalg.eigh(K, M)
        self.squares[: self.rigid], self.weights = 0, shapes[0] ** 2
        self.slowest = np.sqrt(self.squares[self.rigid])
        self.held = linalg.eigvalsh(K[1:, 1:], M[1:, 1:])[self.rigid - 1 :]

    def __call__(self, s):
        return np.sum(self.weights / (s**2 + (1 + self.loss * s) * self.squares))


@check()
def free_structure_is_reduced(rng, change):
    free = Free(rng)
    plant, rate = rewritten(rng, free.sys, change)
    values, kept = mlti.hsvd(plant), 2 * free.rigid + 4
    assert np.isinf(values).sum() == 2 * free.rigid
    for method in ("truncate", "matchdc"):
        reduced = mlti.balred(plant, kept, method)
        assert mlti.dcgain(reduced) == np.inf
        for s in 1j * free.slowest * np.array([0.03, 0.5, 3]):
            bound = 2 * values[kept:].sum() + 1e-6 * abs(free(s))
            assert abs(response(reduced, s * rate).item() - free(s)) <= bound


@check()
def sampled_free_structure_is_reduced(rng, change):
    free = Free(rng)
    sampled = mlti.c2d(free.sys, 10 ** rng.uniform(-1.5, 0) / free.scale)
    plant, rate = rewritten(rng, sampled, change)
    values, kept = mlti.hsvd(plant), 2 * free.rigid + 4
    assert np.isinf(values).sum() == 2 * free.rigid
    s = 0.3j * free.slowest
    exact, found = response(sampled, s), response(mlti.balred(plant, kept), s * rate)
    assert abs(found - exact) <= 2 * values[kept:].sum() + 1e-5 * abs(exact)


@check()
def free_structure_drifts(rng, change):
    free = Free(rng)
    plant, _ = rewritten(rng, free.sys, change)
    assert len(mlti.is_stable(plant).eigenvalues) == 2 * free.rigid
    assert mlti.dcgain(plant) == mlti.norm(plant) == mlti.linfnorm(plant).peak == np.inf
    assert mlti.step_info(plant).Peak == np.inf
    # One force cannot steer both the shift and the turn of a beam.
    assert bool(mlti.is_stabilizable(plant)) == bool(mlti.is_detectable(plant)) == (free.rigid == 1)


@check()
def free_structure_has_the_zeros_of_the_held_one(rng, change):
    free = Free(rng)
    plant, rate = rewritten(rng, free.sys, change)
    expected = np.concatenate([np.roots([1, free.loss * w, w]) for w in free.held])
    found = sorted(mlti.zeros(plant) / rate, key=abs)[2 * free.rigid - 2 :]
    assert_same_roots(found, expected, 1e-6)


@check()
def free_beam_loses_the_motion_that_one_force_cannot_start(rng, change):
    free = Free(rng)
    plant, rate = rewritten(rng, free.sys, change)
    small, s = mlti.minreal(plant, verbose=False), 0.3j * free.slowest
    assert len(mlti.is_stable(small).eigenvalues) == 2
    assert mlti.dcgain(small) == np.inf
    assert_allclose(response(small, s * rate), free(s), 1e-5)


# Exact cancellations


class Loop:
    """``L / (1 + L)`` as polynomial arithmetic leaves it, with the poles of L above and below."""

    def __init__(self, rng):
        self.open = [rng.uniform(0.3, 4), *[0] * rng.integers(3), *-rng.uniform(5, 20, 1)]
        count = len(self.open) - 2
        pair = rng.uniform(1, 3) * np.exp(1j * rng.uniform(1.8, 2.8))
        self.is_stable = rng.random() < 0.75
        pair = pair if self.is_stable else complex(-pair.real / 10, pair.imag)
        self.closed = [pair, pair.conjugate(), *-rng.uniform(0.3, 4, count)]
        top = np.trim_zeros(np.poly(self.closed) - np.poly(self.open), "f")
        L = ct.tf(top, np.poly(self.open))
        self.sys, self.clean = mlti.from_control(L / (1 + L)), mlti.tf(top, np.poly(self.closed))


@check()
def cancelled_poles_are_removed(rng, change):
    loop = Loop(rng)
    plant, rate = rewritten(rng, loop.sys, change)
    assert not mlti.is_stable(plant) and mlti.norm(plant, "inf") == np.inf
    assert not (mlti.is_stabilizable(plant) and mlti.is_detectable(plant))
    assert_same_roots(mlti.minreal(plant, verbose=False).poles() / rate, loop.closed, 1e-6)
    assert_allclose(mlti.dcgain(plant), response(loop.clean, 0).item(), 1e-7)


@check()
def cancelled_poles_leave_the_step_alone(rng, change):
    loop = Loop(rng)
    plant, rate = rewritten(rng, loop.sys, change)
    found, expected = figures(plant, rate), figures(loop.clean)
    assert np.isfinite(found["Peak"]) == loop.is_stable
    assert_allclose(list(found.values()), list(expected.values()), 1e-5, 1e-7)
    times, outputs = mlti.step_response(plant)
    exact = mlti.step_response(loop.clean, times * rate).outputs.values
    assert_allclose(outputs, exact, atol=1e-3 * np.abs(exact).max())
    if loop.is_stable:
        assert times[-1] * rate > min(expected["PeakTime"], 10 / loop.open[0])


@check()
def each_channel_has_its_own_poles(rng, change):
    growth, lag = rng.uniform(0.5, 5), rng.uniform(0.05, 2)
    plant = mlti.ss(np.diag([growth, -lag]), [[1, 0], [lag, lag]], [[1, 1], [0, 1]])
    plant, rate = rewritten(rng, plant, change)
    settling = figures(plant, rate)["SettlingTime"].ravel()
    assert_allclose(settling, [np.nan, *[np.log(50) / lag] * 3], 1e-6)


@check()
def shared_multiple_poles_count_once(rng, change):
    pole, counts = rng.choice([0, 0, -1, 0.5]), rng.integers(1, 4, rng.integers(2, 4))
    others = [-(k + 2) * rng.uniform(0.9, 1.1, rng.integers(2)) for k in range(len(counts))]
    bottoms = [np.poly([pole] * count + list(own)) for count, own in zip(counts, others)]
    row = mlti.tf([[[gain] for gain in rng.uniform(0.5, 2, len(counts))]], [bottoms])
    plant, rate = rewritten(rng, row, change)
    small = mlti.minreal(plant, verbose=False)
    assert small.nstates == counts.max() + sum(map(len, others))
    assert_allclose(response(small, 0.7j * rate).ravel(), response(row, 0.7j).ravel(), 1e-7)
    if not pole:
        assert np.isinf(mlti.dcgain(small).unfold()).all()


@check()
def passive_loops_take_any_gain(rng, change):
    roots = np.cumsum(rng.uniform(0.2, 3, 2 * rng.integers(1, 4)))
    loop = mlti.tf(rng.uniform(0.1, 10) * np.poly(-roots[::2]), np.poly([0, *-roots[1::2]]))
    margins = mlti.disk_margins(rewritten(rng, loop, change)[0])
    assert_allclose(margins, [2, np.inf, 90], 1e-9)


# Sensors that read states


@check()
def sensors_read_states(rng, change):
    n = rng.integers(3, 8)
    m = rng.integers(1, n)
    A, B = rng.integers(-4, 5, (n, n)), rng.integers(-3, 4, (n, m))
    while abs(np.linalg.det(B[:m])) < 0.5:
        B = rng.integers(-3, 4, (n, m))
    plant, rate = rewritten(rng, mlti.ss(A, B, np.eye(m, n)), change)
    if change == "units":
        plant, rate = in_other_units(rng, plant)
    expected = np.poly(A[m:, m:] - B[m:] @ np.linalg.solve(B[:m], A[:m, m:]))
    assert_allclose(np.poly(mlti.zeros(plant) / rate), expected, atol=1e-7 * np.abs(expected).max())


@check()
def actuators_drive_states_too(rng, change):
    n = rng.integers(4, 8)
    m = rng.integers(1, n // 2 + 1)
    A = rng.integers(-3, 4, (n, n)) * (rng.random((n, n)) < 0.7)
    B, C = np.eye(n)[:, rng.permutation(n)[:m]], np.eye(m, n)
    # The determinant has whole coefficients, which its values on the unit circle give exactly.
    points = np.exp(2j * np.pi * np.arange(n + 1) / (n + 1))
    values = [linalg.det(np.block([[s * np.eye(n) - A, B], [C, 0 * C @ B]])) for s in points]
    expected = np.trim_zeros(np.round(np.fft.fft(values).real[::-1] / (n + 1)), "f")
    plant, rate = rewritten(rng, mlti.ss(A, B, C), change)
    found = np.atleast_1d(np.poly(mlti.zeros(plant) / rate))
    if expected.size:
        assert_allclose(found * expected[0], expected, atol=1e-6 * np.abs(expected).max())


# Zeros far beyond the poles, and very fast sampling


@check(but=["rotated"])
def fast_zeros_are_found(rng, change):
    zeros = -(10 ** rng.uniform(0, 4)) * np.cumprod(rng.uniform(1.5, 6, rng.integers(1, 7)))
    zeros = np.append(zeros, rng.uniform(0.1, 1, rng.integers(2)))
    poles = -rng.uniform(0.3, 3, len(zeros) + rng.integers(1, 3))
    plant, rate = rewritten(rng, mlti.tf(np.poly(zeros), np.poly(poles)), change)
    assert_same_roots(mlti.zeros(plant) / rate, zeros, 1e-5)


def sampled_zeros(plant, period):
    """The zeros of the held plant less 1, from Taylor's series and Leverrier's, in 120 digits."""
    with localcontext(prec=120):
        A, B, C = (np.vectorize(Decimal)(M) for M in matrices(plant)[:3])
        identity, h = np.identity(len(A), object), Decimal(period)
        integral = term = identity * h
        for k in range(2, 60):
            term = term @ A * (h / k)
            integral = integral + term
        A, B, adjugate, top = integral @ A, integral @ B, identity, []
        for k in range(1, len(A) + 1):
            top.append(float((C @ adjugate @ B).item()))
            adjugate = A @ adjugate - np.trace(A @ adjugate) / k * identity
    return np.roots(top)


def lag_chain(rng):
    """A plant of high relative degree, as one fraction or as a series of them."""
    poles = -rng.uniform(0.3, 3, rng.integers(2, 9))
    zeros = rng.choice([-1, 1]) * np.cumsum(rng.uniform(0.3, 2, rng.integers(min(len(poles), 4))))
    if rng.random() < 0.5:
        return mlti.tf(np.poly(zeros), np.poly(poles))
    tops = [[1, -zero] for zero in zeros] + [[1]] * (len(poles) - len(zeros))
    return mlti.series(*(mlti.tf(tops[k], [1, -poles[k]]) for k in rng.permutation(len(poles))))


# After a rotation the first samples of the output are below the rounding errors of the data.
@check(but=["rotated"])
def fast_sampling_has_its_zeros(rng, change):
    plant, period = lag_chain(rng), 10 ** rng.uniform(-6, -1)
    other, rate = rewritten(rng, plant, change)
    found = mlti.zeros(mlti.c2d(other, period / rate))
    assert_same_roots(found - 1, sampled_zeros(plant, period), 1e-5)


@check()
def fast_sampling_has_its_zeros_or_warns(rng, change):
    plant, period = lag_chain(rng), 10 ** rng.uniform(-4, -1)
    other, rate = rewritten(rng, rewritten(rng, plant, "rotated")[0], change)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = mlti.zeros(mlti.c2d(other, period / rate))
    if not caught:
        assert_same_roots(found - 1, sampled_zeros(plant, period), 0.05)


@check(but=["rotated"])
def fast_sampling_of_two_channels_has_the_zeros_of_both(rng, change):
    plants, period = (lag_chain(rng), lag_chain(rng)), 10 ** rng.uniform(-4, -1)
    other, rate = rewritten(rng, mlti.append(*plants), change)
    expected = np.concatenate([sampled_zeros(plant, period) for plant in plants])
    assert_same_roots(mlti.zeros(mlti.c2d(other, period / rate)) - 1, expected, 1e-5)


@check()
def fast_sampling_changes_little(rng, change):
    plant, period = lag_chain(rng), 10 ** rng.uniform(-6, -4)
    sampled, _ = rewritten(rng, mlti.c2d(plant, period), change)
    assert mlti.is_stable(sampled)
    assert mlti.is_controllable(sampled) and mlti.is_observable(sampled)
    assert_allclose(mlti.dcgain(sampled), response(plant, 0).item(), 1e-5)
    assert_allclose(mlti.norm(sampled, "inf"), mlti.norm(plant, "inf"), 1e-3)
    assert_allclose(mlti.norm(sampled), mlti.norm(plant) * period**0.5, 1e-3)
    assert_allclose(mlti.hsvd(sampled)[:2], mlti.hsvd(plant)[:2], 1e-2)
    small = mlti.minreal(sampled + sampled, verbose=False)
    assert small.nstates <= plant.nstates
    assert_allclose(mlti.dcgain(small), 2 * response(plant, 0).item(), 1e-4)


# Light damping


@check()
def ringing_is_measured(rng, change):
    count, lag = rng.integers(1, 4), 10 ** rng.uniform(-2.5, 0)
    poles = rng.uniform(1, 3, count) * (1j - 10 ** rng.uniform(-3.3, -2.5, count))
    gains, slow = rng.uniform(-0.3, 1, count), rng.uniform(1, 2)
    plant = mlti.ss(-lag, lag, slow)
    for pole, gain in zip(poles, gains):
        plant = plant + mlti.tf(gain * abs(pole) ** 2, [1, -2 * pole.real, abs(pole) ** 2])
    found, final = figures(*rewritten(rng, plant, change)), slow + gains.sum()
    t = np.arange(0, 1.5 * found["SettlingTime"] + 15 / lag, 0.02)
    waves = gains * (1 + 1j * poles.real / poles.imag) * np.exp(np.outer(t, poles))
    y = 1 - (slow * np.exp(-lag * t) + waves.real.sum(axis=1)) / final
    # Between two of these samples a crest is at most this much higher.
    slack = 5e-4 * np.abs(gains).sum() / final + 1e-6
    assert -1e-6 <= found["Overshoot"] / 100 + 1 - y.max() <= slack
    late, early = (t[np.abs(y - 1) >= band][-1] for band in (0.02 * (1 - 1e-3), 0.02))
    assert early <= found["SettlingTime"] <= late + 0.02
    assert abs(found["RiseTime"] - (t[y >= 0.9][0] - t[y >= 0.1][0])) <= 0.02


def cases(seeds):
    """Every check with each seed; the changes take turns."""
    for (function, changes), seed in product(CHECKS.items(), seeds):
        yield function, changes[seed % len(changes)], seed


if __name__ == "__main__":
    count, pattern = [*sys.argv[1:], *["60", ""][len(sys.argv) - 1 :]]
    warnings.simplefilter("error")
    for function, change, seed in cases(range(int(count))):
        try:
            if re.search(pattern, function.__name__):
                function(np.random.default_rng(seed), change)
        except Exception as error:
            trace = error.__traceback__.tb_next
            print(function.__name__, change, seed, f"line {trace.tb_lineno}:", repr(error)[:200])
