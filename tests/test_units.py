"""Large plants with actuators, sensors and integrators, in the units that engineers bring."""

import numpy as np
import pytest
from scipy import linalg, sparse

import mltisys as mlti
from tests.helpers import assert_close, assert_same_set, matrices


@pytest.fixture(autouse=True)
def no_dense_fallback(monkeypatch):
    monkeypatch.setattr("mltisys.projection.routes.fits", lambda *args: False)


def lap(m):
    return (m + 1) ** 2 * (np.eye(m, k=-1) - 2 * np.eye(m) + np.eye(m, k=1))


def free(m):
    links = np.eye(m, k=1) + np.eye(m, k=-1)
    return links - np.diag(links.sum(1))


def spot(m, a, b):
    x = np.linspace(0, 1, m + 2)[1:-1]
    return np.exp(-((x[:, None] - a) ** 2 + (x - b) ** 2) / 0.02)


def plate(m=32, A=None):
    B, C = mlti.from_columns([spot(m, 0.2, 0.35)]), mlti.from_rows([spot(m, 0.6, 0.55) / m])
    return mlti.ss(mlti.kron_sum(lap(m), lap(m)) if A is None else A, B, C)


def actuator(w):
    return mlti.ss([[0, 1], [-w * w, -1.4 * w]], [[0], [w * w]], [[1, 0]])


def loop(w, ki, m=32, actuator=actuator):
    return mlti.feedback(mlti.series(mlti.ss(0, 1, ki, 10), actuator(w), plate(m)), 1)


def dense(sys):
    return mlti.ss(*matrices(sys), sys.dt)


def number(tensor):
    return tensor.unfold().item()


def test_a_fast_sensor_does_not_end_the_iteration_early():
    sys = mlti.series(plate(), mlti.ss(-1e5, 1, 1e5))
    result = mlti.lqr(sys, sys.C.H @ sys.C, 1e-6)
    assert result.method == "lowrank"
    assert number(result.K @ sys.B) == pytest.approx(56.936, abs=1e-3)


def test_a_fast_actuator_does_not_hide_the_plate():
    sys = mlti.series(actuator(1e4), plate())
    assert number(sys.C @ mlti.lqe(sys, 1, 1e-6).L) == pytest.approx(56.935, abs=1e-3)
    assert number(sys.C @ mlti.gram(sys, "c") @ sys.C.H) == pytest.approx(3.139e-4, abs=1e-7)


@pytest.mark.parametrize(("w", "ki"), [(1e5, 1e3), (1e6, 1e4)])
def test_a_loop_with_integral_action_has_unit_gain(w, ki):
    assert mlti.dcgain(loop(w, ki)) == pytest.approx(1, abs=1e-12)


def test_a_loop_with_a_fast_actuator_is_simulated():
    response = mlti.initial_response(loop(1e5, 1e4), np.linspace(0, 0.2, 21), 1)
    assert response.outputs[1] == pytest.approx(4.56448, abs=1e-5)


@pytest.mark.parametrize(("ki", "stable"), [(1e2, True), (1e6, False)])
def test_the_verdict_does_not_depend_on_how_the_actuator_is_written(ki, stable):
    def even(w):
        return mlti.ss([[0, w], [-w, -1.4 * w]], [[0], [w]], [[1, 0]])

    verdict, expected = (mlti.is_stable(loop(1e4, ki, 100, form)) for form in (actuator, even))
    assert bool(verdict) == bool(expected) == stable
    assert_close(verdict.eigenvalues, expected.eigenvalues, 1e-8)


def test_both_poles_of_a_pair_are_named():
    values = mlti.is_stable(loop(100, 1e6).A.H).eigenvalues
    assert_same_set(values, np.array([72.706 + 85.008j, 72.706 - 85.008j]), 1e-5)


@pytest.mark.usefixtures("structured")
def test_integrators_that_the_inputs_reach_only_through_the_plant_are_regulated():
    sys = mlti.series(plate(12), mlti.ss(0, 1, 1))
    Q = sys.C.H @ sys.C
    assert_close(mlti.lqr(sys, Q, 1).K, mlti.lqr(dense(sys), Q, 1).K, 1e-7)
    sys = mlti.series(mlti.ss(0, 1, 1), plate(12))
    assert_close(mlti.lqe(sys, 1, 1).L, mlti.lqe(dense(sys), 1, 1).L, 1e-7)


@pytest.mark.usefixtures("structured")
def test_a_damped_membrane_with_a_position_weight_is_regulated(m=10):
    I, force, motion = np.eye(m), [[0, 0], [1, 0]], [[0, 1], [0, -10]]
    A = mlti.cp([[lap(m), I, force], [I, lap(m), force], [I, I, motion]])
    B = mlti.from_columns([spot(m, 0.2, 0.35)[..., None] * [0, 1]])
    C = mlti.from_rows([spot(m, 0.6, 0.55)[..., None] * [1, 0]])
    result = mlti.lqr(A, B, C.H @ C, 1e-4)
    assert result.method == "lowrank"
    assert_close(result.K, mlti.lqr(mlti.paired(np.asarray(A)), B, C.H @ C, 1e-4).K, 1e-7)


def test_a_skew_sparse_matrix_is_not_taken_for_a_wide_one(m=200):
    H = sparse.kronsum(*[sparse.csr_array(lap(m))] * 2)
    A = sparse.bmat([[None, H], [-H, None]]) - 0.1 * sparse.eye_array(2 * m * m)
    wave = np.sin(np.pi * np.arange(1, m + 1) / (m + 1))
    mode = np.concatenate([np.kron(wave, wave), np.zeros(m * m)]) / (wave @ wave)
    rate, s = 2 * (wave @ lap(m) @ wave) / (wave @ wave), 0.1 + 1j
    assert number(mlti.ss(A, mode, mode)(1j)) == pytest.approx(s / (s**2 + rate**2), rel=1e-8)


def test_a_difference_that_cancels_has_norm_zero():
    K = plate().A
    assert mlti.linalg.norm(K @ K - K @ K, 2) == 0


@pytest.mark.parametrize("sizes", [(32, 32), (11, 10, 10)], ids=["sparse LU", "GMRES"])
def test_a_diagonal_times_a_kronecker_sum_is_solved_with(sizes, rng):
    A = mlti.diag(1 + 20 * rng.random(sizes)) @ mlti.kron_sum(*map(lap, sizes))
    B = mlti.from_columns([rng.random(sizes)])
    sys, twin = mlti.ss(A, B, B.H), mlti.ss(sparse.csr_array(A.unfold()), B, B.H)
    assert_close(*(mlti.lqr(s, B @ B.H, 1).K for s in (sys, twin)), 1e-7)
    assert_close(*(mlti.step_response(s, [0, 0.01, 0.1]).outputs for s in (sys, twin)), 1e-7)


@pytest.mark.parametrize("flip", [np.asarray, np.transpose])
@pytest.mark.parametrize("store", [lambda A: A, lambda A: sparse.csr_array(A.unfold())])
def test_convection_does_not_blur_the_poles(flip, store):
    M = lap(100) / 1e3 - 101 * (np.eye(100) - np.eye(100, k=-1))
    exact = M[0, 0] + 2 * np.sqrt(M[0, 1] * M[1, 0]) * np.cos(np.pi / 101)
    sys = mlti.ss(store(mlti.kron_sum(flip(M), free(11))), np.ones(1100), np.ones(1100))
    assert sys.poles(1)[0] == pytest.approx(exact, rel=1e-9)


def test_a_rigid_body_mode_in_a_factor_is_not_stable():
    K = free(5)
    A = mlti.kron_sum(np.block([[0 * K, np.eye(5)], [1e6 * K, 100 * K]]), free(101))
    verdict = mlti.is_stable(A)
    assert not verdict and np.abs(verdict.eigenvalues).max() < 1e-3


@pytest.mark.parametrize("store", [sparse.kronsum, mlti.kron_sum])
def test_a_stretched_grid_has_its_slowest_poles_found(store):
    widths = np.geomspace(1, 3e4, 33) / np.geomspace(1, 3e4, 33).sum()
    cells, slopes = (widths[1:] + widths[:-1]) / 2, np.diff(np.eye(34), axis=0)[:, 1:-1]
    stiffness = slopes.T @ (slopes / widths[:, None])
    line = -stiffness / cells[:, None]
    rates = 1 / linalg.eigh(np.diag(cells), stiffness, eigvals_only=True)
    exact = -np.sort(np.add.outer(rates, rates).ravel())[:6]
    sys = mlti.ss(store(line, line), np.ones(1024), np.ones(1024))
    assert_same_set(sys.poles(6), exact, 1e-7)
    assert mlti.is_stable(sys)


def test_a_tiny_transfer_value_keeps_its_digits():
    A, units = mlti.kron_sum(lap(40) / 41**2, -np.eye(30)), np.eye(1200)
    exact = 1 / np.prod(3j + 3 - 2 * np.cos(np.pi * np.arange(1, 41) / 41))
    assert number(mlti.ss(A, units[0], units[39])(3j)) == pytest.approx(exact, rel=1e-8, abs=0)


@pytest.mark.parametrize("sign", [1, -1])
def test_an_integrator_behind_a_plate_has_a_signed_infinite_gain(sign):
    assert mlti.dcgain(mlti.series(actuator(1e6), plate(), mlti.ss(0, 1, sign))) == sign * np.inf


def test_default_grids_follow_the_poles_and_not_the_units():
    sys = loop(1e6, 1e3)
    assert mlti.step_response(sys, keep_states=False).outputs[-1] == pytest.approx(1, abs=0.01)
    assert 1e6 < mlti.frequency_response(sys).omega[-1] < 1e8


def test_a_part_without_weight_gets_none_from_rounding():
    w, unit = 1e4, 1e8
    tiny = mlti.ss(actuator(w).A, unit * actuator(w).B, actuator(w).C / unit)
    gains = [
        mlti.lqr(sys, sys.C.H @ sys.C, 1e-6).K.unfold()[:, 2:]
        for sys in (mlti.series(tiny, plate()), mlti.series(actuator(w), plate()))
    ]
    assert_close(*gains, 1e-8)


def test_rows_of_rounding_noise_do_not_change_a_weight(rng):
    sys = plate()
    left, right = (
        mlti.from_columns([np.where(np.eye(32), 1, 1e-17 * rng.random((32, 32)))]) for _ in range(2)
    )
    assert_close(*(mlti.lqr(sys, left @ other.H, 1e-4).K for other in (right, left)), 1e-8)


def test_an_actuator_that_settles_within_one_sample_does_not_trap_the_shifts():
    sys = mlti.series(mlti.c2d(actuator(1e6), 1e-3), mlti.c2d(plate(), 1e-3))
    assert mlti.hinfnorm(sys).peak == pytest.approx(mlti.dcgain(plate()), rel=1e-8)
