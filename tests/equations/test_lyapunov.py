import numpy as np
import pytest
from scipy import linalg

import mltisys as mlti
from mltisys.equations.linear.smith import smith
from tests.helpers import assert_close, draw, tensor, unitary

mixed = pytest.mark.parametrize("fields", [(0, 0), (0, 1), (1, 0), (1, 1)], ids=str)
sizes = pytest.mark.parametrize("shape", [(3, 2), (11, 13)], ids=str)


@mixed
@sizes
@pytest.mark.parametrize("hermitian", [True, False])
def test_lyapunov_equations_agree_with_scipy(fields, shape, hermitian, rng):
    A, Q = tensor(rng, shape, shape, fields[0]) / 25, tensor(rng, shape, shape, fields[1])
    Q = Q + Q.H if hermitian else Q
    a, q = A.unfold() + 0j, Q.unfold() + 0j
    X, Y = mlti.lyap(A - mlti.eye(shape), Q), mlti.dlyap(A, Q)
    assert_close(X, linalg.solve_continuous_lyapunov(a - np.eye(len(a)), -q))
    assert_close(Y, linalg.solve_discrete_lyapunov(a, q))
    assert_close(mlti.lyap(A - mlti.eye(shape), Q, method="schur"), X, 1e-13)
    assert X.dtype == Y.dtype == (complex if any(fields) else float)


@mixed
def test_sylvester_agrees_with_scipy(fields, rng):
    A, B = tensor(rng, (9, 8), None, fields[0]), tensor(rng, (5, 3, 7), None, fields[1])
    K = tensor(rng, (9, 8), (5, 3, 7), False)
    expected = linalg.solve_sylvester(*(part.unfold() + 0j for part in (A, B, K)))
    assert_close(mlti.sylvester(A, B, K), expected, 1e-9)


def test_bad_units_cost_no_accuracy(rng):
    A, Q, d = draw(rng, 6, 6) - 5 * np.eye(6), np.eye(6), np.logspace(-8, 8, 6)
    X = mlti.lyap(A * d[:, None] / d, Q * d[:, None] * d).unfold()
    assert_close(X / d[:, None] / d, linalg.solve_continuous_lyapunov(A, -Q))


def test_singular_equations_are_refused_even_when_defective(rng):
    U = unitary(rng, 3, False)
    jordan = U @ np.eye(3, k=1) @ U.T
    with pytest.raises(mlti.NoSolutionError):
        mlti.lyap(jordan, 1)
    with pytest.raises(mlti.NoSolutionError):
        mlti.dlyap(jordan + np.eye(3), 1)
    with pytest.raises(mlti.NoSolutionError, match="mirror"):
        mlti.dlyap(np.diag([2, 0.5]), 1)


def test_a_nearly_singular_equation_warns():
    with pytest.warns(mlti.MLTIWarning, match="nearly singular"):
        mlti.lyap([[-1e-13, 1], [-1, -1e-13]], 1)


@pytest.mark.parametrize("discrete", [False, True])
def test_the_smith_shortcut_is_accurate_or_declines(discrete, rng):
    A = rng.standard_normal((60, 60)) / 20 - (not discrete) * np.eye(60)
    solve, Q = mlti.dlyap if discrete else mlti.lyap, np.eye(60)
    assert_close(smith(A, Q, discrete), solve(A, Q + 1e-14 * np.eye(60, k=1)), 1e-13)
    # One unstable mode, which Q does not touch.
    A[0], A[:, 0], A[0, 0], Q[0, 0] = 0, 0, 1.01, 0
    with np.errstate(all="ignore"):
        assert smith(A, Q, discrete) is None
