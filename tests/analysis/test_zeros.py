"""Zeros and damping."""

import control as ct
import numpy as np
import pytest
from hypothesis import given
from scipy.linalg import block_diag
from scipy.special import gammainc

import mltisys as mlti
from tests.helpers import (
    assert_same_set,
    both_clocks,
    both_fields,
    draw,
    in_other_units,
    matrices,
    seeds,
    system,
    unitary,
)


def rotated(rng, sys):
    A, B, C, D = matrices(sys)
    Q = unitary(rng, len(A), sys.dtype.kind == "c")
    return mlti.ss(Q.conj().T @ A @ Q, Q.conj().T @ B, C @ Q, D, sys.dt)


def with_roots(zeros, poles):
    return mlti.from_control(ct.tf(np.poly(zeros), np.poly(poles)))


@given(seeds)
def test_square_systems_agree_with_python_control_in_any_units(seed):
    rng = np.random.default_rng(seed)
    A, B, C, D = matrices(system(rng, ((3, 2), (2,), (2,))))
    sys = mlti.ss(A, B, C, D * rng.integers(2, size=2))
    expected = sys.to_control().zeros()
    expected = expected[np.abs(expected) < 1e8]
    assert_same_set(mlti.zeros(sys), expected)
    other, rate = in_other_units(rng, sys)
    assert_same_set(mlti.zeros(other) / rate, expected)


@both_fields
@pytest.mark.parametrize("direct", [0, 1])
@pytest.mark.parametrize(("n", "m", "p"), [(4, 1, 3), (30, 1, 2), (30, 3, 2), (7, 2, 5)])
def test_a_non_square_system_has_just_the_zeros_of_a_square_factor(
    rng, n, m, p, direct, is_complex
):
    A, B, C, D = matrices(system(rng, ((n,), (m,), (p,)), is_complex=is_complex))
    plain = mlti.ss(A, B, C, direct * D)
    assert mlti.zeros(plain).size == 0
    factor = system(rng, ((3,), (min(m, p),), (min(m, p),)), is_complex=is_complex)
    a, b, c, d = matrices(factor)
    expected = np.linalg.eigvals(a - b @ np.linalg.solve(d, c))
    sys = plain * factor if m < p else factor * plain
    assert_same_set(mlti.zeros(rotated(rng, sys)), expected, 1e-8)
    other, rate = in_other_units(rng, sys)
    assert_same_set(mlti.zeros(other) / rate, expected, 1e-8)


def test_a_transfer_matrix_of_deficient_rank(rng):
    sys = mlti.series(draw(rng, 1, 3), with_roots([2, -5], [-1, -3, -4]), draw(rng, 3, 1))
    assert_same_set(mlti.zeros(rotated(rng, sys)), [2, -5])


@given(seeds)
def test_a_high_relative_degree_leaves_no_huge_zeros(seed):
    sys = with_roots([-0.5, 3], -np.arange(1.0, 9))
    assert_same_set(mlti.zeros(rotated(np.random.default_rng(seed), sys)), [-0.5, 3], 1e-6)


def test_zeros_of_very_different_sizes_keep_their_digits():
    expected = [-1e5, -1, -1e-4]
    found = mlti.zeros(with_roots(expected, [-1e6, -1e3, -10, -1e-2, -1e-3]))
    np.testing.assert_allclose(found, expected, rtol=1e-7)
    nearly_proper = mlti.ss(np.diag([-1, -3]), [[1], [1]], [[1, 1]], 1e-11)
    np.testing.assert_allclose(mlti.zeros(nearly_proper), [-2e11, -2], rtol=1e-4)
    assert mlti.zeros(nearly_proper)[1] == pytest.approx(-2, rel=1e-10)


def test_several_zeros_far_beyond_the_poles():
    expected = [-4e4, -3e4, -2e4, -1e4]
    assert_same_set(mlti.zeros(with_roots(expected, [-1] * 6)), expected)


def test_rounding_noise_ahead_of_a_numerator_adds_no_zeros():
    assert_same_set(mlti.zeros(mlti.tf([1e-16, -2e-16, 1, 100], np.poly([-1] * 5))), [-100])


def test_slow_zeros_beside_a_very_fast_pole():
    # The output is the rate of the fast state, but for terms that are 1e8 times smaller.
    row, small = 2.0**29 * np.array([1, 1, -6, 13]), np.array([0, 40.5, 42, 2])
    A = np.array([[-1e-3, 0, 0, 0], -small - row, [0, 10, 0, 0], [0, 0, 10, 0]])
    sys = mlti.series(mlti.ss(A, np.eye(4, 1), row[None]), with_roots([], [-20, -20, -0.1]))
    np.testing.assert_allclose(np.poly(mlti.zeros(sys)), [1, 40.5, 420, 200], rtol=1e-5)


@pytest.mark.parametrize("period", [1, 1e-6])
def test_sampling_zeros_of_a_triple_integrator(period):
    sys = mlti.c2d(mlti.ss(np.eye(3, k=1), np.eye(3)[:, 2:], np.eye(3)[:1]), period)
    assert_same_set(mlti.zeros(sys), [-2 - 3**0.5, -2 + 3**0.5], 1e-8)


def test_a_finely_sampled_chain_of_lags_has_the_sampling_zeros():
    sys = mlti.c2d(mlti.tf(1, np.poly([-1] * 6)), 1e-3)
    # The step response is the incomplete gamma function; its differences are the pulse response.
    pulses = np.diff(gammainc(6, 1e-3 * np.arange(7)))
    numerator = np.convolve(pulses, np.poly([np.exp(-1e-3)] * 6))[:6]
    np.testing.assert_allclose(mlti.zeros(sys), np.sort(np.roots(numerator)), rtol=1e-8)


def test_sampling_zeros_that_the_coordinates_have_lost_come_with_a_warning(rng):
    plant = rotated(rng, mlti.tf(1, np.poly([-1] * 6)))
    with pytest.warns(mlti.MLTIWarning, match="sampled so fast"):
        mlti.zeros(mlti.c2d(plant, 1e-3))
    assert len(mlti.zeros(mlti.c2d(plant, 0.1))) == 5


def test_the_sampling_zeros_of_nine_integrators_are_the_roots_of_eulers_polynomial():
    sys = mlti.c2d(mlti.tf(1, np.poly([0] * 9)), 1e-4)
    eulerian = [1, 502, 14608, 88234, 156190, 88234, 14608, 502, 1]
    np.testing.assert_allclose(np.poly(mlti.zeros(sys)), eulerian, rtol=1e-8)


def test_sensors_that_read_states():
    sys = mlti.ss([[-1, 2, 1], [0, -3, 2], [1, 1, -4]], [[1, 2], [3, 1], [1, 1]], np.eye(2, 3))
    assert_same_set(mlti.zeros(sys), [-4.8])


def test_the_zeros_of_a_rod_are_the_poles_of_the_part_beyond_the_probe():
    unit = np.eye(60)
    rod = mlti.ss(np.eye(60, k=1) + np.eye(60, k=-1) - 2 * unit, unit[:, :1], unit[49:50])
    assert_same_set(mlti.zeros(rod), 2 * np.cos(np.pi * np.arange(1, 11) / 11) - 2)


def test_hidden_modes_and_empty_systems():
    A = block_diag(-1, -2)
    assert_same_set(mlti.zeros(mlti.ss(A, [[1], [0]], [[1, 1]])), [-2])
    assert_same_set(mlti.zeros(mlti.ss(A, [[0], [0]], [[0, 0]])), [-1, -2])
    assert_same_set(mlti.zeros(mlti.ss(A, [], [[1, 0]])), [-2])
    assert mlti.zeros(mlti.ss([], [], [], 2)).size == mlti.zeros(mlti.ss(0, 1, 1)).size == 0


@pytest.mark.parametrize("function", [mlti.zeros, mlti.minreal])
def test_a_large_plant_is_sent_to_balred(function):
    B = np.ones((90_000, 1))
    with pytest.raises(mlti.TooLargeError, match="balred"):
        function(mlti.ss(mlti.kron_sum(-np.eye(300), -np.eye(300)), B, B.T))


@both_clocks
def test_damping_agrees_with_python_control(rng, dt, capsys):
    sys = system(rng, dt=dt)
    ours, theirs = mlti.damp(sys, doprint=False), ct.damp(sys.to_control(), doprint=False)
    assert not capsys.readouterr().out
    for found, expected in zip(ours, theirs, strict=True):
        assert_same_set(found, expected)


def test_damping_at_the_origin_and_of_a_few_poles(capsys):
    wn, zeta, _ = mlti.damp(mlti.ss(np.diag([0, 1, np.e, -1]), 1, 1, 0, True), False, count=4)
    np.testing.assert_allclose(
        sorted(zip(wn, zeta)), [(0, np.nan), (1, -1), (np.pi, 0), (np.inf, 1)]
    )
    mlti.damp(mlti.ss(np.diag([-1, 2, -3]), 1, 1), count=1)
    assert capsys.readouterr().out.splitlines()[1:] == [
        "   2       -1          2",
        "(1 of 3 poles)",
    ]
