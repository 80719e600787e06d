import control
import numpy as np
import pytest
from scipy import linalg

import mltisys as mlti
from tests.helpers import (
    SIGNATURES,
    assert_close,
    assert_same_set,
    both_clocks,
    both_fields,
    draw,
    matrices,
    system,
)


def weights(rng, n, m, is_complex=False):
    root = draw(rng, n + m + 2, n + m, is_complex=is_complex)
    joint = root.conj().T @ root
    joint = (joint + joint.conj().T) / 2
    return joint[:n, :n], joint[n:, n:], joint[:n, n:]


@both_clocks
@pytest.mark.parametrize("signature", SIGNATURES, ids=str)
def test_gains_agree_with_python_control(signature, dt, rng):
    sys = system(rng, signature, dt, margin=-0.1)
    Q, R, N = weights(rng, sys.nstates, sys.ninputs)
    K, S, poles = mlti.lqr(sys, Q, R, N)
    expected = control.lqr(sys.to_control(), Q, R, N, method="scipy")
    assert (K.row_shape, K.col_shape) == (sys.input_shape, sys.state_shape)
    assert_close(K, expected[0], 1e-8)
    assert_close(S, expected[1], 1e-8)
    assert_same_set(poles, expected[2], 1e-6)
    assert_close((mlti.dlqr if dt else mlti.lqr)(sys.A, sys.B, Q, R=R, N=N).K, K)

    QN, RN, _ = weights(rng, sys.ninputs, sys.noutputs)
    L, P, poles = mlti.lqe(sys, QN, RN)
    A, B, C, _ = matrices(sys)
    noise = B @ QN @ B.T
    # python-control insists on exact symmetry.
    peer = control.dlqe if dt else control.lqe
    expected = peer(A, np.eye(len(A)), C, (noise + noise.T) / 2, RN, method="scipy")
    assert_close(L, expected[0], 1e-8)
    assert_close(P, expected[1], 1e-8)
    assert_same_set(poles, expected[2], 1e-6)
    assert_close((mlti.dlqe if dt else mlti.lqe)(sys.A, sys.B, sys.C, QN, RN).L, L)


@both_clocks
def test_complex_estimators_with_correlated_noise_agree_with_scipy(dt, rng):
    sys = system(rng, dt=dt, is_complex=True, margin=-0.1)
    (A, B, C, _), (QN, RN, NN) = matrices(sys), weights(rng, 2, 6, True)
    solve = linalg.solve_discrete_are if dt else linalg.solve_continuous_are
    L, P, poles = mlti.lqe(sys, QN, RN, NN)
    assert_close(P, solve(A.conj().T, C.conj().T, B @ QN @ B.conj().T, RN, s=B @ NN), 1e-9)
    assert_same_set(poles, np.linalg.eigvals(A - L.unfold() @ C))


@both_clocks
@both_fields
def test_the_lqg_loop_separates(dt, is_complex, rng):
    plant = system(rng, dt=dt, is_complex=is_complex, margin=-0.1, states={"x": [1, 2, 4], "y": 2})
    controller = mlti.lqg(plant, 1, 2, 3, 4)
    assert list(controller.state_labels["x"]) == [1, 2, 4]
    expected = np.r_[mlti.lqr(plant, 1, 2).poles, mlti.lqe(plant, 3, 4).poles]
    assert_same_set(mlti.feedback(plant, controller).poles(), expected, 1e-7)
    everywhere = (mlti.dlqe if dt else mlti.lqe)(plant.A, 1, plant.C, 3, 4).L
    assert_close(mlti.lqg(plant, 1, 2, 3, 4, G=1).B, everywhere)


def test_labelled_weights_are_matched_by_name(rng):
    sys = system(rng, ((3, 3), (2,), (2,)), states=["x", "y"])
    Q = weights(rng, 9, 1)[0]
    labelled = mlti.ss(Q, 0, 0, states={"x": 3, "y": 3}).to_xarray().A
    assert_close(
        mlti.lqr(sys, labelled.transpose("y", "x_in", "x", "y_in"), 1).K, mlti.lqr(sys, Q, 1).K
    )


def test_errors_speak_of_the_design_at_hand():
    with pytest.raises(mlti.NoSolutionError, match=r"2\+1j.*not detectable"):
        mlti.lqe(np.diag([2 + 1j, -1]), 1, [[0, 1]], 1, 1)
    with pytest.raises(TypeError, match="missing R"):
        mlti.lqr(mlti.ss(1, 1, 1), 1)
    with pytest.raises(ValueError, match="discrete"):
        mlti.dlqr(mlti.ss(1, 1, 1), 1, 1)
    with pytest.raises(ValueError, match="RN must be positive definite"):
        mlti.lqe(mlti.ss(1, 1, 1), 1, 0)
    assert_close(mlti.dlqr(2, 1, 1, 0).K, [[2]])


@both_clocks
@both_fields
@pytest.mark.parametrize("margin", [0.2, 0, -0.1])
def test_the_reduction_error_respects_its_bound(dt, is_complex, margin, rng):
    sys = system(rng, SIGNATURES[2], dt, is_complex, margin, outputs={"probe": ["a", "b"]})
    values, reduced = mlti.hsvd(sys), mlti.balred(sys, 10)
    assert np.isinf(values).sum() == len(mlti.is_stable(sys).eigenvalues)
    assert (reduced.nstates, reduced.dtype, reduced.input_shape) == (10, sys.dtype, (3, 2))
    assert list(reduced.output_labels["probe"]) == ["a", "b"]
    omega = np.linspace(-30, 30, 2000)
    error = mlti.frequency_response(sys - reduced, omega).singular_values.max()
    assert 0.9 * values[10] <= error <= 2 * values[10:].sum()
    if margin <= 0:
        assert_same_set(mlti.is_stable(reduced).eigenvalues, mlti.is_stable(sys).eigenvalues)


@pytest.mark.parametrize("margin", [0.2, -0.1])
def test_reduction_agrees_with_python_control(margin, rng):
    pytest.importorskip("slycot")
    sys = system(rng, SIGNATURES[2], margin=margin)
    expected = control.balred(sys.to_control(), 7)
    for s in (0.5j, 3j):
        assert_close(mlti.balred(sys, 7)(s), expected(s), 1e-8)


def test_the_order_follows_from_the_tolerance(rng):
    sys = system(rng, SIGNATURES[2])
    values, order = mlti.hsvd(sys), mlti.balred(sys, tol=1e-3).nstates
    assert 2 * values[order:].sum() <= 1e-3 * values[0] < 2 * values[order - 1 :].sum()
    with pytest.warns(mlti.MLTIWarning, match="1 states describe"):
        assert mlti.balred(mlti.ss(-np.eye(3), np.ones((3, 1)), np.ones((1, 3))), 2).nstates == 1
    with pytest.raises(ValueError, match="at least 2"):
        mlti.balred(mlti.ss(np.eye(2), 1, 1), 1)


@pytest.mark.parametrize(("n", "expected"), [(14, -0.25713), (17, -0.21565), (22, -0.16988)])
def test_balred_keeps_all_of_a_free_beams_scattered_poles(n, expected):
    bending, end = np.diff(np.eye(n), 2, axis=0), np.eye(n, 1)
    K = 1e6 * bending.T @ bending
    reduced = mlti.balred(mlti.second_order(np.eye(n), 1e-4 * K, K, end, end.T), 10)
    assert complex(reduced(1j)).real == pytest.approx(expected, abs=1e-5)
    assert np.count_nonzero(reduced.poles() == 0) == 4
