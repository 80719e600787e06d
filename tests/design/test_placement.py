import control as ct
import numpy as np
import pytest
from hypothesis import given, settings

import mltisys as mlti
from tests.helpers import (
    assert_close,
    assert_same_set,
    both_fields,
    in_other_units,
    matrices,
    seeds,
    system,
)

POLES = np.array([-1, -2, -1 + 1j, -1 - 1j, -0.5 + 2j, -0.5 - 2j])


def placed(A, B, poles):
    return np.linalg.eigvals(A - B @ mlti.place(A, B, poles).unfold())


def test_the_gain_is_that_of_python_control_with_labels(rng):
    sys = system(rng, states={"x": 3, "y": 2}, inputs={"heater": ["a", "b"]})
    K = mlti.place(sys.A, sys.B, POLES)
    assert_close(K, ct.place(*matrices(sys)[:2], POLES), 1e-8)
    assert (K.row_shape.names, K.col_shape.names) == (("heater",), ("x", "y"))
    assert_same_set(mlti.state_feedback(sys, K).poles(), POLES)


@both_fields
@settings(max_examples=15)
@given(seed=seeds)
def test_poles_are_placed_in_any_units(seed, is_complex):
    rng = np.random.default_rng(seed)
    plant = system(rng, ((3, 2), (int(rng.integers(1, 4)),), (1,)), is_complex=is_complex)
    sys, rate = in_other_units(rng, plant)
    poles = POLES + 0.3j * is_complex
    assert_same_set(placed(*matrices(sys)[:2], rate * poles) / rate, poles, 1e-6)


@pytest.mark.parametrize("poles", [[0] * 5, [-2] * 5, [-1 + 1j, -1 - 1j] * 2 + [-3]])
def test_repeated_poles_of_a_chain_of_integrators(poles):
    K = mlti.place(np.eye(5, k=1), np.eye(5)[:, 4:], poles)
    assert_close(K.unfold()[0], np.poly(poles)[:0:-1])


def test_pairs_for_many_states_and_for_dependent_inputs():
    poles = np.outer(np.arange(1, 21), [-1 + 1j, -1 - 1j]).ravel()
    assert_same_set(placed(np.zeros((40, 40)), np.eye(40), poles), poles)
    assert_same_set(
        placed(np.eye(2, k=1), np.array([[0, 0, 0], [1, 2, 0]]), POLES[2:4]), POLES[2:4]
    )


def test_a_mode_out_of_reach_must_stay():
    A, B = np.array([[1, 1, 1], [0, 2, 1], [0, 0, -3]]), np.array([[0], [1], [0]])
    assert_same_set(placed(A, B, [-3, -1, -2]), [-1, -2, -3])
    with pytest.raises(mlti.NoSolutionError, match="do not reach the modes at -3"):
        mlti.place(A, B, [-1, -2, -4])


def test_sensitive_poles_warn_and_then_are_refused():
    def mirrored(n):
        return mlti.place(np.diag(np.arange(1, n + 1)), np.ones((n, 1)), -np.arange(1, n + 1))

    with pytest.warns(mlti.MLTIWarning, match="misses a pole"):
        mirrored(8)
    with pytest.raises(mlti.NoSolutionError, match="Use lqr"):
        mirrored(20)


def test_bad_input():
    for poles, message in (([-1], "each of the 2"), ([1j, 2j], "pairs"), ([0, np.inf], "finite")):
        with pytest.raises(ValueError, match=message):
            mlti.place(np.eye(2), np.eye(2), poles)
    with pytest.raises(mlti.TooLargeError, match="lqr"):
        mlti.place(mlti.eye((300, 300)), np.ones((90_000, 1)), [-1])
