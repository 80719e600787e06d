"""Inputs on which other control toolboxes have gone wrong."""

import pickle

import numpy as np
import pytest
from scipy import sparse

import mltisys as mlti
from tests.helpers import assert_close, system


def test_real_and_complex_arguments_mix():
    A, Q = np.array([[-1, 2], [-2, -1]]), np.diag([1, 3]) + 0j
    assert_close(mlti.lyap(A, Q), [[0.9, 0.2], [0.2, 1.1]])
    assert_close(mlti.sylvester(A, A.T, -Q), [[0.9, 0.2], [0.2, 1.1]])


def test_imaginary_parts_are_kept():
    sys = mlti.ss(-1 - 1j, 2, 3, 4)
    assert sys(0).unfold().item() == pytest.approx(7 - 3j) == mlti.dcgain(sys)


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.int64])
def test_integer_data_is_not_computed_in_integers(dtype):
    t, y = mlti.step_response(
        mlti.ss([[-4]], *(np.array([[k]], dtype) for k in (2, 1, 0))), [0, 1, 2]
    )
    assert_close(y, 0.5 * (1 - np.exp(-4 * t)))
    assert_close(-mlti.paired(np.array([[200]], np.uint8)) @ [2], [-400])


def test_a_singular_equation_names_the_shared_eigenvalue():
    with pytest.raises(mlti.NoSolutionError, match="share the eigenvalue 1"):
        mlti.sylvester(1, -1, 1)


def test_a_gain_that_does_not_stabilize_is_not_returned():
    with pytest.raises(mlti.NoSolutionError, match=r"[+-]1j, [+-]1j.*unobserved"):
        mlti.lqr([[0, 1], [-1, 0]], [[0], [1]], 0, 1)


def test_stabilizable_is_enough():
    Q = np.array([[9, 6], [6, 4]])
    assert_close(mlti.care([[4, 3], [-4.5, -3.5]], [[1], [-1]], Q).X, (1 + np.sqrt(2)) * Q, 1e-15)


def test_rounding_noise_in_a_weight_is_accepted():
    X = mlti.care(-np.eye(2), np.eye(2), [[10, 3], [3.0000000000000004, 10]]).X
    assert_close(X, [[2.285042256, 0.456615131], [0.456615131, 2.285042256]], 1e-9)


def test_an_indefinite_cost_warns_and_a_bad_r_is_an_error():
    with pytest.warns(mlti.MLTIWarning, match="indefinite"):
        design = mlti.lqr(-2, 1, 1, 1, 1.2)
    assert_close(mlti.care(-2, 1, 1, 1, 1.2).X, design.S)
    assert_close(mlti.arte(-3.2, 1, -0.44).E, [[np.sqrt(9.8) - 3.2]])
    for R in (0, -1, [[1, 1], [1, 1]], np.diag([1, -1])):
        with pytest.raises(ValueError, match="R must be positive definite"):
            mlti.lqr(-np.eye(2), np.eye(2), 1, R)


def test_controllability_is_not_the_rank_of_the_kalman_matrix():
    assert mlti.is_controllable(np.diag(np.arange(1, 21)), np.ones((20, 1)))


def test_the_l_infinity_norm_is_not_passed_off_as_h_infinity():
    sys = mlti.ss(1, 1, 1)
    assert (mlti.hinfnorm(sys).peak, mlti.linfnorm(sys).peak) == (np.inf, 1)
    assert not mlti.small_gain(sys) and not mlti.small_gain(sys / 10)


def test_a_system_need_not_be_square():
    assert mlti.norm(mlti.ss(-np.eye(3), np.ones((3, 2)), np.eye(3)), "inf") == pytest.approx(
        6**0.5
    )


def test_the_gramian_heeds_the_time_base():
    sys = mlti.ss([[-0.31, 0.21], [-0.68, -0.57]], 1, [[1.32, -0.55]], dt=1)
    assert_close(mlti.gram(sys, "o"), [[2.0619369, -0.5748261], [-0.5748261, 0.7866165]], 1e-7)


def test_arguments_are_not_overwritten():
    A = np.asfortranarray([[0, 1], [-0.5, -0.1]])
    sys = mlti.ss(A, [[0], [1]], np.eye(2))
    assert [mlti.norm(sys, 2) for _ in range(3)] == pytest.approx([3.872983346] * 3)
    assert A.flags.writeable and A.tolist() == [[0, 1], [-0.5, -0.1]]


@pytest.mark.parametrize("start", [0, 7])
def test_time_grids_may_be_uneven_or_late(start):
    t = np.array([0, 0.1, 0.3, 1])
    assert_close(mlti.step_response(mlti.ss(-1, 1, 1), start + t).outputs, 1 - np.exp(-t))


def test_a_steady_oscillation_gets_a_few_clear_periods():
    plant = mlti.ss([[0, 1, 0], [0, 0, 1], [-6, -11, -6]], [[0], [0], [60]], [[1, 0, 0]])
    t, _ = mlti.step_response(mlti.feedback(plant))
    periods = t[-1] * np.sqrt(11) / (2 * np.pi)
    assert 3 <= periods <= 10 and len(t) / periods >= 20


def test_a_scalar_gain_is_a_multiple_of_the_identity():
    assert_close(mlti.feedback(np.diag([1, 2])).D, np.diag([1 / 2, 2 / 3]))


@pytest.mark.parametrize(("n", "m", "p"), [(2, 0, 3), (2, 3, 0), (0, 2, 3), (0, 0, 0)])
def test_empty_dimensions_build_connect_and_simulate(n, m, p):
    sys = mlti.ss(-np.eye(n), np.ones((n, m)), np.ones((p, n)), np.ones((p, m)))
    loop = mlti.feedback(sys + sys, np.zeros((m, p))) * mlti.ss(-np.eye(m), 1, 1)
    assert (loop.nstates, loop.ninputs, loop.noutputs) == (2 * n + m, m, p)
    response = mlti.forced_response(sys, [0, np.log(2)], 1, 1)
    assert_close(response.outputs[:, 1], np.full(p, n * (1 + m) / 2 + m))
    assert mlti.step_response(loop).outputs.shape[:2] == (p, m)
    assert mlti.append(sys, sys).noutputs == 2 * p


def test_a_sparse_matrix_stays_sparse():
    n = 100_000
    sys = mlti.ss(-sparse.eye_array(n), np.ones((n, 1)), np.ones((1, n)), states=(1000, 100))
    assert "sparse" in repr(mlti.feedback(sys).A)
    assert mlti.dcgain(sys) == pytest.approx(n)


def test_labels_are_kept(rng):
    labels = {
        "states": {"x": [1, 2, 3], "y": 2},
        "inputs": {"u": ["a", "b"]},
        "outputs": {"p": [5, 6]},
    }
    sys = system(rng, ((3, 2), (2,), (2,)), **labels)
    for result in (
        2 * sys,
        sys * 2,
        -sys,
        mlti.series(sys, sys),
        mlti.c2d(sys, 1),
        mlti.feedback(sys),
        1 + sys,
    ):
        assert list(result.state_labels["x"]) == [1, 2, 3]
        assert list(result.input_labels["u"]) == ["a", "b"]
        assert list(result.output_labels["p"]) == [5, 6]


def test_systems_and_results_pickle(rng):
    sys = system(rng, name="plant")
    for item, content in (
        (mlti.feedback(sys, mlti.lqg(sys, 1, 1, 1, 1)), lambda s: s(1j)),
        (mlti.lqr(sys, 1, 1), lambda r: r.poles),
        (mlti.lqe(sys, 1, 1), lambda r: r.L),
        (mlti.arte(sys.A, 1, 1), lambda r: r.E),
        (mlti.care(sys.A, 1, 1), lambda r: r.gain),
        (mlti.arte_condition(sys.A, 1, 1), lambda r: r.bound(1)),
        (mlti.is_stable(-sys.A), lambda v: v.witness),
        (mlti.bounded_real(sys, 1e3), lambda v: v.certificate),
        (mlti.small_gain(sys), lambda v: v.destabilizer.D),
        (mlti.hinfnorm(sys), lambda p: p.peak),
        (mlti.frequency_response(sys), lambda r: r.complex),
        (mlti.simulate(sys, [0, 1], 1, controller=lambda t, X: 1), lambda r: r.states),
    ):
        copy = pickle.loads(pickle.dumps(item))
        assert repr(copy) == repr(item)
        assert_close(content(copy), content(item), 0)
