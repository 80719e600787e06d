import control as ct
import numpy as np
import pytest
from hypothesis import given

import mltisys as mlti
from tests.helpers import (
    assert_close,
    assert_same_set,
    both_clocks,
    both_fields,
    draw,
    in_other_units,
    seeds,
    system,
    transfer,
    unitary,
)


@both_fields
@given(seed=seeds)
def test_one_part_of_the_kalman_decomposition_is_left_in_any_units(seed, is_complex):
    rng = np.random.default_rng(seed)
    part = np.repeat(np.arange(4), rng.integers(1, 5, 4))
    reached, seen, n = part < 2, part % 2 == 1, len(part)
    A, B, C = (draw(rng, *shape, is_complex=is_complex) for shape in ((n, n), (n, 2), (3, n)))
    A[np.ix_(~reached, reached)] = A[np.ix_(seen, ~seen)] = B[~reached] = C[:, ~seen] = 0
    Q = unitary(rng, n, is_complex)
    sys, rate = in_other_units(rng, mlti.ss(Q.conj().T @ A @ Q, Q.conj().T @ B, C @ Q))
    small = mlti.minreal(sys, verbose=False)
    assert small.dtype == sys.dtype
    assert_same_set(small.poles() / rate, np.linalg.eigvals(A[np.ix_(part == 1, part == 1)]), 1e-8)
    np.testing.assert_allclose(transfer(small, 1j * rate), transfer(sys, 1j * rate), rtol=1e-7)


@both_clocks
def test_copies_of_a_system_merge_and_the_signals_keep_their_labels(rng, dt, capsys):
    sys = system(rng, ((5, 6), (2,), (1, 3)), dt, inputs={"heater": ["a", "b"]}, name="plate")
    assert mlti.minreal(sys) is sys
    double = mlti.minreal(sys + sys)
    assert capsys.readouterr().out == "0 of 30 states removed\n30 of 60 states removed\n"
    assert (double.dt, list(double.input_labels["heater"])) == (dt, ["a", "b"])
    assert_close(transfer(double, 2j), 2 * transfer(sys, 2j), 1e-9)
    assert mlti.minreal(sys - sys).nstates == 0


@pytest.mark.parametrize(
    ("zeros", "poles", "left"),
    [
        ([1], [1, -1], [-1]),
        ([0, 0], [0, 0, 0, -2], [0, -2]),
        ([-1, -1], [-1, -1, -1, -3], [-1, -3]),
        ([-1e-3, -5], [-1e-3, -1e-2, -1e5], [-1e-2, -1e5]),
        ([-2e-4], [-1e-4, -1, -1e6], [-1e-4, -1, -1e6]),
    ],
)
def test_common_factors_cancel(zeros, poles, left):
    G = ct.tf(np.poly(zeros), np.poly(poles))
    small = mlti.minreal(G)
    assert_same_set(small.poles(), left)
    assert transfer(small, 0.01j).item() == pytest.approx(G(0.01j), rel=1e-7)


def test_entries_share_their_multiple_poles():
    small = mlti.minreal(mlti.tf([[[1], [1]]], [[[1, 0, 0, 0], [1, 0.3, 0, 0, 0]]]))
    assert_same_set(small.poles(), [0, 0, 0, -0.3])
    assert_close(transfer(small, 2), [[1 / 8, 1 / 18.4]])


def test_tol_cancels_a_near_pair():
    G = ct.tf([1, 1 + 1e-7], np.poly([-1, -2]))
    assert [mlti.minreal(G, tol).nstates for tol in (None, 0, 1e-10, 1e-5)] == [2, 2, 2, 1]
    for bad in (-1, 1, np.nan):
        with pytest.raises(ValueError, match="tol"):
            mlti.minreal(G, bad)


def test_repeated_modes_of_a_square_plate_count_once(rng):
    K = np.eye(4, k=1) + np.eye(4, k=-1) - 2 * np.eye(4)
    plate = mlti.ss(mlti.kron_sum(K, K), rng.random((16, 1)), rng.random((1, 16)))
    assert_same_set(mlti.minreal(plate).poles(), np.unique(plate.poles().round(11)))


def test_systems_without_states_or_links():
    assert mlti.minreal(mlti.ss([], [], [], 2)).nstates == 0
    assert mlti.minreal(mlti.ss(np.diag([1, 2]), [[1], [0]], [[0, 1]], 3))(0).unfold() == 3


def test_slow_modes_beside_a_fast_one_are_not_taken_for_hidden():
    poles = [-7e3, -0.76, -0.049, -0.026, -0.013]
    assert mlti.minreal(ct.tf([1, 0.004], np.poly(poles))).nstates == 5
