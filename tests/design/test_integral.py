"""Integral action, and the filter gain."""

import pickle

import control as ct
import numpy as np
import pytest
import xarray as xr
from scipy import linalg, sparse

import mltisys as mlti
from mltisys.projection.dynamics import InScale
from mltisys.projection.rational import Space
from mltisys.projection.scaling import scaled_for
from tests import models
from tests.helpers import assert_close, assert_same_set, draw, matrices, system

clocks = pytest.mark.parametrize("dt", [0, 0.1])
SIGNATURE = (3, 2), (3,), (2, 2)


def definite(rng, n):
    root = draw(rng, n, n, is_complex=False)
    return root @ root.T + np.eye(n)


def plate(dt, loss=0.3, form="kron_sum"):
    """An insulated plate with two heaters and three probes; without loss it integrates."""
    x, y, sizes = np.linspace(0, 1, 12), np.linspace(0, 1, 9), (12, 9)
    A = mlti.laplacian(x, y, boundary="neumann", coefficient=0.05) - loss * mlti.eye(sizes)
    spots = [models.spot(sizes, c) for c in [(0.2, 0.3), (0.7, 0.6), (0.3, 0.4), (0.5, 0.8)]]
    A = sparse.csr_array(A.unfold()) if form == "sparse" else A
    B, C = mlti.from_columns(spots[:2]), mlti.from_rows(spots[1:])
    sys = mlti.ss(A, B, C, np.full((3, 2), 0.1), states={"x": x, "y": y}, outputs={"probe": 3})
    return mlti.c2d(sys, dt) if dt else sys


@clocks
@pytest.mark.parametrize("rows", [0, 6, 8])
def test_the_regulator_is_that_of_python_control(rng, dt, rows):
    sys = system(rng, SIGNATURE, dt, margin=-0.2)
    (A, B, _, _), Ci = matrices(sys), rng.standard_normal((2, 6))
    Q, QI, R = definite(rng, 6), definite(rng, 2), definite(rng, 3)
    N, whole = 0.1 * rng.standard_normal((rows, 3)), linalg.block_diag(Q, QI)
    ours, theirs = (mlti.dlqr, ct.dlqr) if dt else (mlti.lqr, ct.lqr)
    K, S, poles = theirs(A, B, whole, R, np.pad(N, ((0, 8 - rows), (0, 0))), integral_action=Ci)
    N = N if rows else None
    for found in (
        ours(A, B, whole, R, N, integral_action=Ci),
        mlti.lqr(sys, Q, R, N, integral_action=Ci, QI=QI),
    ):
        assert_close(found.K, K, 1e-9)
        assert_close(found.S, S, 1e-9)
        assert_same_set(found.poles, poles, 1e-6)


@clocks
@pytest.mark.parametrize("weight", ["identity", "outputs", "joint"])
@pytest.mark.parametrize(("loss", "form"), [(0.3, "kron_sum"), (0, "kron_sum"), (0.3, "sparse")])
def test_large_plants_take_the_structured_routes(structured, dt, weight, loss, form):
    sys = plate(dt, loss, form)
    A, B, C, _ = matrices(sys)
    Q = sys.C.H @ sys.C if weight == "outputs" else 1
    found = mlti.lqr(sys, Q, 0.1, integral_action=C[:2], QI=None if weight == "joint" else 1)
    whole = linalg.block_diag(C.T @ C if weight == "outputs" else np.eye(108), np.eye(2))
    K = (ct.dlqr if dt else ct.lqr)(A, B, whole, 0.1 * np.eye(2), integral_action=C[:2])[0]
    assert found.method == ("lowrank" if weight == "outputs" and not dt else "projection")
    assert_close(found.K, K, 1e-8)


@clocks
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_controller_separates_and_tracks_under_load(rng, dt, is_complex):
    sys, T = system(rng, SIGNATURE, dt, is_complex, margin=-0.1), rng.standard_normal((2, 4))
    A, B, C, D = matrices(sys)
    assert D.any()
    controller = mlti.lqg(sys, 2, 3, 4, 5, 6, T)
    loop = mlti.feedback(mlti.series(controller, sys))
    Aa, Ba = np.block([[A, np.zeros((6, 2))], [T @ C, bool(dt) * np.eye(2)]]), np.vstack([B, T @ D])
    weights = np.diag([2.0] * 6 + [6] * 2), 3 * np.eye(3)
    X = (linalg.solve_discrete_are if dt else linalg.solve_continuous_are)(Aa, Ba, *weights)
    BX = Ba.conj().T @ X
    K = np.linalg.solve(weights[1] + BX @ Ba, BX @ Aa) if dt else BX / 3
    expected = [*np.linalg.eigvals(Aa - Ba @ K), *mlti.lqe(sys, 4, 5).poles]
    assert_same_set(loop.poles(), expected, 1e-6)
    assert_close(T @ loop(bool(dt) * 1.0).unfold(), T, 1e-9)
    loaded = mlti.feedback(sys, controller)(bool(dt) * 1.0).unfold()
    assert np.abs(T @ loaded).max() < 1e-9


@clocks
def test_a_large_controller_stays_structured_and_estimates_the_field(structured, dt):
    sys = plate(dt)
    tracked = xr.DataArray([[1, 0, 0], [0, 0.5, 0.5]], {"zone": ["a", "b"]}, ["zone", "probe_in"])
    controller = mlti.lqg(sys, 1, 0.1, 1, 0.01, QI=2, tracked=tracked, name="pi")
    assert controller.parts == {"pi": (12, 9), "pi_integrators": (2,)}
    assert "block diagonal" in repr(controller.A)
    loop = mlti.feedback(mlti.series(controller, sys))
    assert_close(tracked.values @ loop(bool(dt) * 1.0).unfold(), tracked.values, 1e-9)
    field = models.spot((12, 9), (0.4, 0.4))
    run = mlti.initial_response(loop, [0, 1], {"pi": field, "sys3": field})
    assert_close(run.final_state_of("pi"), run.final_state_of("sys3"), 1e-7)
    assert run.final_state_of("pi").dims == ("x", "y")
    assert list(run.final_state_of("pi_integrators").zone) == ["a", "b"]


def test_the_loop_of_two_fields_and_integrators_can_be_projected(request):
    sys = plate(0)
    loop = mlti.feedback(mlti.series(mlti.lqg(sys, 1, 0.1, 1, 0.01, 2, np.eye(2, 3)), sys))
    unfolded = mlti.ss(*matrices(loop))
    peaks, values = mlti.step_info(unfolded).Peak.values, mlti.hsvd(unfolded)[:4]
    request.getfixturevalue("structured")
    loop = mlti.feedback(mlti.series(mlti.lqg(sys, 1, 0.1, 1, 0.01, 2, np.eye(2, 3)), sys))
    assert_close(mlti.step_info(loop).Peak.values, peaks, 1e-6)
    assert_close(mlti.hsvd(loop)[:4], values, 1e-6)
    scaled = scaled_for(loop.A, loop.B, loop._region)
    ports = scaled.inward(loop.B.unfold())
    assert Space(InScale(scaled), ports).reach(ports / np.linalg.norm(ports), 1e-9) < 1e-8


def test_very_slow_integrators_do_not_fill_the_space_with_rounding_errors(structured):
    """An aluminium plate in SI units, with nine zones and sixteen sensors."""
    m, capacity = 42, 2700 * 900 * 0.01
    x = (np.arange(m) + 0.5) * 0.3 / m
    A = mlti.laplacian(x, x, boundary="neumann", coefficient=237 / 2700 / 900)
    zones, points = [x // 0.1 == k for k in range(3)], np.eye(m)[m * np.array([1, 3, 5, 7]) // 8]
    B = mlti.from_columns([np.outer(a, b) for a in zones for b in zones]) / (0.01 * capacity)
    means = (points[1:] + points[:-1]) / 2
    C = mlti.from_rows([np.outer(a, b) for a in means for b in means])
    A = A - 20 / capacity * mlti.eye((m, m))
    design = mlti.lqr(A, B, 1 / m**2, 1, integral_action=C, QI=1e-12, maxiter=45)
    # The integrators' block of the equation says that their gain is a root of QI / R.
    gain = design.K.unfold()[:, -9:]
    assert_close(gain.T @ gain, 1e-12 * np.eye(9), 1e-6)
    assert len(design.history) < 40


LAGS = -np.diag([1.0, 2, 3])
UNHOLDABLE = {
    "2 of them and only 1 input.*averages": (LAGS, np.ones((3, 1)), np.eye(2, 3)),
    r"rows \[0, 2\] are linearly dep": (LAGS, np.eye(3), [[1, 2, 0], [0, 0, 1], [3e9, 6e9, 0]]),
    "row 1 is zero": (LAGS, np.eye(3), [[1, 2, 0], [0, 0, 0]]),
    "zero at (s = 0|z = 1).*moves output 0.*actuator": (LAGS, np.ones((3, 1)), [[1, -2, 0]]),
    r"singular.*combination of \[0, 1\]": (LAGS, [[1, 2], [1, 2], [0, 1]], np.eye(2, 3)),
    # The speed of a free mass can be held only if its position is allowed to drift.
    "zero at .*one of them": ([[0, 1], [0, 0]], [[0], [1]], [[0, 1]]),
    "not stabilizable": (np.diag([0.0, -1]), [[0], [1]], [[0, 1]]),
}


@clocks
@pytest.mark.parametrize("reason", UNHOLDABLE)
def test_outputs_that_cannot_be_held_are_explained(dt, reason):
    sys = mlti.ss(*UNHOLDABLE[reason])
    sys = mlti.c2d(sys, dt) if dt else sys
    with pytest.raises(mlti.NoSolutionError, match=reason):
        mlti.lqr(sys, 1, 1, integral_action=sys.C)
    with pytest.raises(mlti.NoSolutionError, match=reason):
        mlti.lqg(sys, 1, 1, 1, 1, 1)


@clocks
@pytest.mark.parametrize("loss", [0, 0.3])
def test_a_large_plant_is_refused_in_the_same_terms(structured, dt, loss):
    sys = plate(dt, loss)
    twins = mlti.series(np.ones((2, 2)), sys)
    with pytest.raises(mlti.NoSolutionError, match="static gain to them is singular"):
        mlti.lqg(twins, 1, 1, 1, 1, 1, np.eye(2, 3))


def test_units_do_not_make_outputs_unholdable():
    units = np.array([1e-9, 1e9])
    B, Ci = np.array([[1, 2], [1, 0], [0, 1]]), np.eye(2, 3) + 0.5
    K = ct.lqr(LAGS, B, np.eye(5), np.eye(2), integral_action=Ci)[0]
    scaled = {"integral_action": units[:, None] * Ci, "QI": np.diag(units**-2)}
    found = mlti.lqr(LAGS, B * units, 1, np.diag(units**2), **scaled).K.unfold()
    assert_close(units[:, None] * found * [1, 1, 1, *units], K, 1e-9)


def test_weights_that_do_not_fit_name_the_remedy():
    sys, Ci = mlti.ss(LAGS, np.ones((3, 1)), np.ones((1, 3))), np.ones(3)
    for message, bad in {
        "integrators as QI": lambda: mlti.lqr(sys, np.eye(3), 1, integral_action=Ci),
        "leave out QI": lambda: mlti.lqr(sys, np.eye(4), 1, integral_action=Ci, QI=1),
        "with integral_action": lambda: mlti.lqr(sys, 1, 1, QI=1),
        "integral_action must have": lambda: mlti.lqr(sys, 1, 1, integral_action=np.eye(2)),
        "tracked needs QI": lambda: mlti.lqg(sys, 1, 1, 1, 1, tracked=1),
        "QI must have": lambda: mlti.lqg(sys, 1, 1, 1, 1, np.eye(2)),
        r"integrators \(QI\)": lambda: mlti.lqg(sys, 1, 1, 1, 1, 0),
    }.items():
        with pytest.raises(ValueError, match=message):
            bad()


@pytest.mark.parametrize("large", [False, True])
def test_the_filter_gain_with_a_singular_plant_and_correlated_noise(rng, request, large):
    if large:
        request.getfixturevalue("structured")
    A = mlti.outer(np.eye(4, k=1) + np.diag([0, 0.5, 0.3j, 0.8]), np.diag([0.9, 0.5, 0, -0.4, 0.2]))
    G, C, NN, RN = draw(rng, 20, 2), draw(rng, 3, 20), 0.2 * draw(rng, 2, 3), definite(rng, 3)
    design = pickle.loads(pickle.dumps(mlti.dlqe(A, G, C, 1, RN, NN)))
    P = linalg.solve_discrete_are(A.H.unfold(), C.conj().T, G @ G.conj().T, RN, s=G @ NN)
    assert design.method == ("projection" if large else "doubling")
    assert_close(design.M, P @ C.conj().T @ np.linalg.inv(C @ P @ C.conj().T + RN), 1e-8)
    assert design.M.shape == design.L.shape
    assert not hasattr(mlti.lqe(-1, 1, 1, 1, 1), "M")
