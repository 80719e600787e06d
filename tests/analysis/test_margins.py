import ctypes
import os
import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from scipy import linalg, optimize, signal, sparse

import mltisys as mlti
from mltisys.analysis.margins.mu import mu_bound
from mltisys.analysis.transfer import Transfer
from mltisys.kernels import blas, triangular
from mltisys.kernels.resolvent import Elimination
from mltisys.kernels.sparse_pencil import SparsePencil
from tests import models
from tests.helpers import (
    always_by_axes,
    both_clocks,
    both_fields,
    draw,
    matrices,
    seeds,
    system,
    transfer,
    unitary,
)
from tests.invariance.grid import Case, disagreements

pytestmark = pytest.mark.filterwarnings("error")
SISO, INF, NAN = ((3, 2), (1,), (1,)), np.inf, np.nan


def tf(num, den, dt=0):
    return mlti.ss(*signal.tf2ss(num, den), dt)


def margin(sys):
    """Whether or not the closed loop is stable."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the closed loop is not stable")
        return mlti.margin(sys)


def rotated(sys, rng):
    (A, B, C, D), Q = matrices(sys), unitary(rng, sys.nstates, False)
    return mlti.ss(Q.T @ A @ Q, Q.T @ B, C @ Q, D, sys.dt)


def at(sys, omega):
    return transfer(sys, np.exp(1j * omega * sys.dt) if sys.dt else 1j * omega)


def close(actual, expected, tol=1e-8):
    np.testing.assert_allclose(np.array(actual), np.array(expected), rtol=tol, atol=1e-12)


def satellite():
    """The spinning body of Seiler, Packard and Gahinet, under unit feedback."""
    return mlti.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]])


GOLDEN = np.sqrt((1 + np.sqrt(5)) / 2)
CLOSED_FORMS = {
    "lags": (tf([8**0.5], [1, 3, 3, 1]), (8**0.5, 45, 3**0.5, 1)),
    "integrator": (tf([3], [1, 0]), (INF, 90, NAN, 3)),
    "motor": (tf([2**0.5], [1, 1, 0]), (INF, 45, NAN, 1)),
    "lead": (tf([1, 1], [1, 0, 0]), (INF, np.degrees(np.arctan(GOLDEN)), NAN, GOLDEN)),
    "mass": (tf([4], [1, 0, 0]), (1, 0, 2, 2)),
    "unstable": (tf([2], [1, -1]), (0.5, 60, 0, 3**0.5)),
    "touching": (tf([1], [1, 1]), (INF, INF, NAN, NAN)),
    "undamped": (tf([3, 0], [1, 0, 4]), (INF, 90, NAN, None)),
    "cancelled": (tf([-0.5, 0], [1, 1, 0]), (2, INF, 0, NAN)),
    "direct": (tf([-0.5, 0.5], [1, 1]), (2, INF, INF, NAN)),
    "static": (mlti.ss([], [], [], [[-0.25]]), (4, INF, 0, NAN)),
    "delay": (tf([0.5], [1, 0], 0.1), (2, INF, 10 * np.pi, NAN)),
    "sum": (tf([1], [1, -1], 1), (2, 60, np.pi, np.pi / 3)),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_margins_with_a_closed_form_in_any_basis(name, rng):
    sys, expected = CLOSED_FORMS[name]
    for loop in [sys, *(rotated(sys, rng) for _ in range(4 * (sys.nstates > 1)))]:
        found = np.array(margin(loop))
        if expected[3] is None:
            assert abs(found[1]) == pytest.approx(90)
            assert found[0] == INF
        else:
            np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


@given(seeds)
def test_margins_agree_with_python_control(seed):
    control, rng = pytest.importorskip("control"), np.random.default_rng(seed)
    A, B, C, _ = matrices(system(rng, SISO, margin=rng.uniform(-0.3, 0.5)))
    ours, theirs = margin(mlti.ss(A, B, C)), control.margin(control.ss(A, B, C, 0))
    close([1 / ours.gm, ours.pm, ours.wcp], [1 / theirs[0], theirs[1], theirs[3]], 1e-6)


@both_fields
@both_clocks
@settings(max_examples=5)
@given(seeds)
def test_a_margin_puts_a_pole_on_the_boundary_and_none_is_smaller(is_complex, dt, seed):
    sys = system(np.random.default_rng(seed), SISO, dt, is_complex, margin=0.05)
    gm, pm, wcg, wcp = margin(sys)
    if np.isfinite(wcg):
        close(gm * at(sys, wcg), [[-1]])
    if np.isfinite(wcp):
        close(np.exp(-1j * np.sign(wcp) * np.radians(pm)) * at(sys, wcp), [[-1]])
    omega = np.linspace(-np.pi, np.pi, 4001) / dt if dt else np.sinh(np.linspace(-6, 6, 4001))
    L = mlti.frequency_response(sys, omega).complex.values
    unit = np.flatnonzero(np.diff(np.abs(L) > 1))
    negative = np.flatnonzero(np.diff(L.imag > 0) & (L.real[1:] < 0))
    assert abs(pm) <= np.abs(np.angle(-L[unit], deg=True)).min(initial=INF) + 10
    assert abs(np.log(gm)) <= np.abs(np.log(np.abs(L[negative]))).min(initial=INF) + 0.2


def test_a_resonance_that_barely_reaches_gain_one_is_found():
    zeta, peak = 1e-6, 1 + 1e-6
    found = mlti.margin(tf([2 * zeta * 7 * peak, 0], [1, 2 * zeta * 7, 49]))
    close(abs(found.pm), 180 - np.degrees(np.arccos(1 / peak)), 1e-7)
    close(found.wcp, 7)


def test_samples_are_interpolated():
    sys, expected = CLOSED_FORMS["lags"]
    response = mlti.frequency_response(sys, np.geomspace(100, 0.01, 400))
    mag, phase, omega = response
    for data in [(response,), (mag, np.degrees(phase), omega), ((mag, np.degrees(phase), omega),)]:
        close(mlti.margin(*data), expected, 1e-5)
    close(mlti.margin([0.5, 0.4], [0, -10], [1, 2]), (INF, INF, NAN, NAN))


def test_one_loop_at_a_time_hides_what_all_at_once_shows():
    # With the other loop closed, each of the two is 1 / s.
    each, together = (mlti.disk_margins(satellite(), loops=which) for which in ("each", "all"))
    close([each.DM, each.DPM], [[2, 2], [90, 90]])
    close(mlti.margin(satellite()).pm, [90, 90])
    assert pytest.approx(0.0997, abs=1e-4) == together.DM


def test_results_for_several_loops_carry_the_labels():
    gains, signals = np.arange(1.0, 7).reshape(2, 3), {"side": ["left", "right"], "row": 3}
    sys = mlti.ss(0, mlti.diag(gains), 1, inputs=signals, outputs=signals)
    close(mlti.margin(sys).wcp.sel(side="right"), gains[1])
    found = mlti.disk_margins(sys, [1.0, 4.0], skew=1, returnall=True, loops="each")
    assert found.DM.dims == ("side", "row", "omega")
    close(found.DM.sel(omega=4.0), np.abs(1 + gains / 4j))
    close(pickle.loads(pickle.dumps(found)).omega, [1, 4])


@both_fields
@both_clocks
@settings(max_examples=6)
@given(seeds)
def test_the_disk_margin_of_one_loop_is_one_over_a_peak_gain(is_complex, dt, seed):
    rng = np.random.default_rng(seed)
    closed, skew = system(rng, SISO, dt, is_complex, margin=0.01), rng.uniform(-2, 2)
    found = mlti.disk_margins(mlti.feedback(closed, sign=1), skew=skew)
    close(1 / found.DM, mlti.hinfnorm((1 + skew) / 2 - closed).peak)


@pytest.mark.parametrize(("count", "skew"), [(1, 0), (1, 1), (1, -0.5), (2, 0), (3, 1), (5, 0)])
@both_clocks
def test_disk_margins_on_a_grid_agree_with_python_control(count, skew, dt, rng):
    control = pytest.importorskip("control", minversion="0.10.2")
    if count > 1:
        pytest.importorskip("slycot")
    L = mlti.feedback(system(rng, ((6,), (count,), (count,)), dt), sign=1).to_control()
    omega = np.geomspace(0.01, 30, 15)
    for returnall in (True, False):
        expected = control.disk_margins(L, omega, skew, returnall)
        DM, DGM, DPM = mlti.disk_margins(L, omega, skew, returnall)
        close([DM, DPM], expected[::2], 1e-6)
        # Where a disk is unbounded on one side only, python-control overlooks the other.
        bounded = (1 + abs(skew)) * DM < 2
        close(np.extract(bounded, DGM), np.extract(bounded, expected[1]), 1e-6)


@both_fields
@both_clocks
def test_no_frequency_is_worse_than_the_one_found(is_complex, dt, rng):
    L = mlti.feedback(system(rng, ((6,), (3,), (3,)), dt, is_complex, margin=1e-3), sign=1)
    worst, curve = mlti.disk_margins(L), mlti.disk_margins(L, np.linspace(-4, 4, 41), 0, True)
    near = mlti.disk_margins(L, worst.omega + np.linspace(-1e-3, 1e-3, 11), returnall=True)
    assert curve.DM.min() > worst.DM
    close(near.DM.min(), worst.DM)
    # With three channels the bound is reached, by some choice of phases.
    M = np.linalg.inv(np.eye(3) + at(L, worst.omega)) - np.eye(3) / 2

    def radius(angles):
        return -np.abs(linalg.eigvals(M * np.exp(1j * np.append(angles, 0)))).max()

    close(
        -optimize.brute(radius, [(0, 2 * np.pi)] * 2, Ns=8, full_output=True)[1] * worst.DM, 1, 1e-5
    )


@given(seeds)
def test_the_bound_of_a_rank_one_or_a_scaled_unitary_matrix(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 7)
    (a, b), units = draw(rng, 2, n), 10 ** rng.uniform(-8, 8, n)
    close(mu_bound(np.outer(a * units, b / units)), np.abs(a * b).sum())
    close(mu_bound(unitary(rng, n) * units[:, None] / units), 1)
    close(mu_bound(np.triu(np.outer(a, b))), np.abs(a * b).max())


def test_the_gain_margin_of_a_disk_that_holds_zero_is_its_upper_end():
    # T = 1 / (s + 2) allows any factor within 2 of 1.
    close(mlti.disk_margins(tf([1], [1, 1]), skew=-1)[:2], [2, 20 * np.log10(3)])


def test_an_unstable_closed_loop_never_looks_safe():
    hidden = mlti.ss(np.diag([-1.0, 2.0]), [[1], [0]], [[2, 0]])
    for L in (tf([0.1], [1, -1]), tf([100], [1, 3, 3, 1]), hidden, mlti.append(hidden, hidden)):
        for options in ({}, {"omega": [1, 2]}, {"returnall": True}, {"loops": "each"}):
            with pytest.warns(mlti.MLTIWarning, match="not stable"):
                assert not np.any(mlti.disk_margins(L, **options))
    with pytest.warns(mlti.MLTIWarning, match="not stable .poles at 2"):
        mlti.margin(hidden)


def large_loop(kind):
    pi, plant = mlti.ss(0, 1, 0.5, 1), models.block((5, 4, 6), models.CONVECTIVE, ports=1)
    if kind == "unstable":
        return 8 * pi * models.block((5, 4, 6), growth=1.6, ports=1)
    if kind == "two loops":
        plant, units = models.block((5, 4, 6)), np.array([1, 1e8])
        mixing = np.linalg.inv(mlti.dcgain(plant).unfold())
        return (
            np.diag(units) * mlti.series(mlti.append(pi, pi), mixing, plant) * np.diag(0.3 / units)
        )
    if kind == "resonant":
        drum = models.membrane(7)
        return mlti.series(np.eye(4, 1), drum, 15 * np.eye(1, 4))
    if kind == "sparse":
        return pi * mlti.ss(sparse.csr_array(plant.A.unfold()), *matrices(plant)[1:])
    if kind == "sampled":
        return mlti.c2d(pi, 0.05) * mlti.c2d(plant, 0.05)
    return mlti.ss(0, 1, 0.05, 1) * pi * plant if kind == "two integrators" else (3 + 1j) * plant


@pytest.mark.parametrize(
    "kind", ["complex", "sparse", "sampled", "unstable", "two integrators", "two loops", "resonant"]
)
def test_large_loops_agree_with_their_unfolding(kind, request):
    def results(L):
        mild = L / 50 if kind == "resonant" else L
        return [*margin(L), *mlti.disk_margins(mild), *mlti.disk_margins(mild, loops="each")]

    expected = results(large_loop(kind))
    request.getfixturevalue("structured")
    for actual, value in zip(results(large_loop(kind)), expected):
        close(actual, value, 1e-7)


@pytest.mark.parametrize("case", ["diffusive cpd", "upstream states-down"])
def test_a_crossover_that_falls_on_a_sample_is_kept(case):
    field, change = case.split()
    assert not disagreements(Case(f"{field}-loop-continuous", change, "margin", "large"))


def test_a_basis_per_axis_keeps_an_unstable_mode_that_the_loop_misses(structured):
    plant = models.block((9, 8, 7), growth=3.2, ports=1)
    with always_by_axes(), pytest.warns(mlti.MLTIWarning, match="not stable"):
        assert mlti.disk_margins(plant).DM == 0


LAG = mlti.ss(-1, 1, 1)
WIDE, MANY = mlti.ss(-1, [[1, 1]], 1), mlti.ss(-mlti.eye((300, 300)), 1, 1)
SHUFFLED = mlti.ss(-np.eye(2), 1, 1, inputs={"u": ["a", "b"]}, outputs={"y": ["b", "a"]})


@pytest.mark.parametrize("function", [mlti.margin, mlti.disk_margins, mlti.plot_nyquist])
@pytest.mark.parametrize(
    ("loop", "error", "words"),
    [
        (WIDE, mlti.ShapeError, "as many outputs as inputs"),
        (SHUFFLED, mlti.ShapeError, "by position"),
        (MANY, mlti.TooLargeError, "90,000 loops"),
        (np.eye(2), TypeError, "must be a system"),
    ],
)
def test_what_is_not_a_loop_is_refused(function, loop, error, words):
    with pytest.raises(error, match=words):
        function(loop)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mlti.disk_margins(LAG, [1, NAN]), "omega must be finite"),
        (lambda: mlti.disk_margins(LAG, []), "at least one frequency"),
        (lambda: mlti.disk_margins(LAG, [[1, 2], [3, 4]]), "one-dimensional"),
        (lambda: mlti.disk_margins(LAG, skew=1j), "skew must be a real"),
        (lambda: mlti.disk_margins(LAG, skew=[0, 1]), "single number"),
        (lambda: mlti.disk_margins(LAG, loops="both"), "loops must be one of"),
        (lambda: mlti.disk_margins(LAG - 1), "ill-posed"),
        (lambda: mlti.margin([1, 2], [0, 0]), "all of mag, phase and omega"),
        (lambda: mlti.margin([1, 2], [0, 0], [1, 2, 3]), "one length"),
        (lambda: mlti.margin([1, -2], [0, 0], [1, 2]), "not decibels"),
        (lambda: mlti.margin([1, 2], [0, 0], [1, 1]), "distinct"),
        (lambda: mlti.margin([1, INF], [0, 0], [1, 2]), "mag must be finite"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def stiff_loop(n, gain):
    """A lag and a chain of masses, in coordinates whose Schur form loses digits."""
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
    rates = np.geomspace(1, 3e3, n)
    K, b = Q @ np.diag(rates**2) @ Q.T, Q @ np.ones((n, 1))
    plant = mlti.second_order(1, 0.02 * Q @ np.diag(rates) @ Q.T, K, 1e-6 * b, 1e6 * b.T)

    def exact(w):
        s = 1j * w
        return gain * np.sum(1 / (s**2 + 0.02 * rates * s + rates**2)) / (s + 0.3) ** 3

    return plant * tf([gain], [1, 0.9, 0.27, 0.027]), exact


@pytest.mark.parametrize("gain", [1e-2, 1e-4, 1e-8, 1e-13])
def test_a_stiff_loop_takes_few_eliminations(gain, monkeypatch):
    (loop, exact), calls, eliminate = stiff_loop(12, gain), [], Elimination.__call__
    monkeypatch.setattr(Elimination, "__call__", lambda *a: calls.append(1) or eliminate(*a))
    wcg = optimize.brentq(lambda w: exact(w).imag, 0.1, 0.6, xtol=1e-15)
    found = mlti.margin(loop)
    assert (found.gm, found.wcg) == pytest.approx((1 / abs(exact(wcg)), wcg), rel=1e-7)
    assert gain < 1e-2 or len(calls) < 100


@both_fields
@pytest.mark.parametrize("signals", [((2,), (3,)), ((3,), (2,))])
def test_a_sketch_is_within_its_errors(signals, is_complex):
    plant = system(np.random.default_rng(1), ((3, 2), *signals), is_complex=is_complex)
    lag, points = tf([1], np.poly([-1.0] * 7)), [1j, 2j, 20j]
    loop = mlti.series(plant, mlti.append(*[lag] * plant.noutputs))
    values, errors = Transfer(loop).sketch(np.array(points))
    exact = np.dstack([plant(s).unfold() / (s + 1) ** 7 for s in points])
    assert errors.any() and (errors < 1e-2 * np.abs(exact)).all()
    assert (np.abs(values - exact) <= errors + 1e-9 * np.abs(exact)).all()


def test_a_disk_that_touches_the_imaginary_axis_allows_any_gain():
    assert mlti.disk_margins(mlti.tf([4, 2], [1, 1, 0])) == pytest.approx((2, np.inf, 90))


def printed(capfd):
    """All that was written, also by compiled libraries, which buffer it."""
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)
    return "".join(capfd.readouterr())


def test_an_integrator_in_a_sparse_loop_prints_nothing(capfd):
    x, edge, probe = np.linspace(0, 1, 20), np.zeros((20, 20)), np.zeros((20, 20))
    edge[0], probe[2, 2] = 1e-3, 1
    A = mlti.laplacian(x, x, coefficient=1e-3) - mlti.diag(edge)
    delay = mlti.tf([-1, 3, -3.75, 1.875], [1, 3, 3.75, 1.875])
    plant = mlti.series(delay, mlti.ss(A, mlti.from_columns([edge]), mlti.from_rows([probe])))
    small = mlti.balred(plant, 6)
    loop = mlti.lqg(small, small.C.H @ small.C, 1e-2, 1, 1e-2, QI=1e-4) * plant
    gm, _, wcg, _ = mlti.margin(loop)
    assert gm * loop(1j * wcg).unfold().item() == pytest.approx(-1)
    assert not printed(capfd)


def test_a_matrix_that_its_pattern_makes_singular_prints_nothing(capfd, rng):
    for _ in range(20):
        matrix = (rng.random((40, 40)) < 0.1) * rng.standard_normal((40, 40)) + np.eye(40)
        matrix[rng.choice(40, 3)] = 0
        with pytest.raises(mlti.NoSolutionError):
            SparsePencil(sparse.csr_array(matrix)).solver(0.0)
    assert not printed(capfd)


def test_kernels_take_empty_blocks_in_silence(capfd):
    none, some = np.zeros((0, 0)), np.eye(2)
    for solve in (triangular.sylvester_triangular, triangular.stein_triangular):
        assert solve(none, some, np.zeros((0, 2))).shape == (0, 2)
        assert solve(some, none, np.zeros((2, 0))).shape == (2, 0)
    assert blas.mean_modulus(none) == 1
    assert not printed(capfd)
