"""The shortcut in single precision leaves no trace in the digits or the verdicts."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mltisys as mlti
from mltisys.equations.riccati.dense import solve
from mltisys.equations.riccati.dense.mixed import in_mixed_precision
from tests.helpers import assert_close, assert_same_set, seeds


def exact_problem(rng, n, m, is_complex, discrete):
    """A, B, Q, R, S, the gain and X, all short binary fractions, so that nothing is rounded."""

    def entries(*shape):
        real, imag = rng.integers(-1, 2, (2, *shape))
        return real + 1j * imag if is_complex else 1.0 * real

    step = 2.0 ** -np.ceil(np.log2(2 * np.sqrt(n)))
    loop = step * entries(n, n) - (not discrete) * np.eye(n)
    B, K, root = entries(n, m) / 4, entries(m, n) / 32, entries(n, n) / 8
    A, R, X = loop + B @ K, np.eye(m), np.eye(n) + root @ root.conj().T
    cost = R + discrete * B.conj().T @ X @ B
    S = K.conj().T @ cost - (A.conj().T @ X if discrete else X) @ B
    linear = A.conj().T @ X @ A - X if discrete else A.conj().T @ X + X @ A
    return A, B, K.conj().T @ cost @ K - linear, R, S, K, X


@pytest.fixture
def shortcuts(monkeypatch):
    """Whether each equation took the shortcut."""
    taken = []

    def watched(problem):
        taken.append((found := in_mixed_precision(problem)) is not None)
        return found

    monkeypatch.setattr(solve, "in_mixed_precision", watched)
    return taken


@given(st.booleans(), st.booleans(), st.sampled_from([1, 3, 20]), seeds)
def test_an_exact_solution_is_found_to_the_last_digit_in_any_units(is_complex, discrete, m, seed):
    rng = np.random.default_rng(seed)
    A, B, Q, R, S, K, X = exact_problem(rng, 35, m, is_complex, discrete)
    d, rate = 2.0 ** rng.integers(-40, 40, 35), 1 if discrete else 2.0 ** rng.integers(-200, 200)
    scaled = A * d / d[:, None], B / d[:, None], Q * d * d[:, None], R, S * d[:, None]
    found = (mlti.dare if discrete else mlti.care)(*(rate * matrix for matrix in scaled))
    assert_close(found.X.unfold() / d / d[:, None], X, 4e-15)
    assert_same_set(found.poles / rate, np.linalg.eigvals(A - B @ K), 1e-10)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(("n", "is_complex"), [(70, True), (210, False)])
def test_a_mild_equation_takes_the_shortcut(n, is_complex, discrete, rng, shortcuts):
    *coefficients, K, X = exact_problem(rng, n, 2, is_complex, discrete)
    found = (mlti.dare if discrete else mlti.care)(*coefficients)
    assert shortcuts == [True]
    assert_close(found.X, X, 2 * found.error)
    assert_close(found.gain, K, 1e-13)
    assert found.error < 5e-15


def test_a_stiff_equation_does_not(shortcuts):
    rates = np.geomspace(1e-6, 1e3, 40)
    found = mlti.care(np.diag(-rates), np.eye(40), np.diag(3 * rates**2))
    assert shortcuts == [False]
    assert np.diagonal(found.X.unfold()) == pytest.approx(rates, rel=1e-15)


@pytest.mark.parametrize("pole", [0.5, 1j])
def test_a_mode_that_is_not_reached_is_still_named(pole):
    A, B = np.diag([pole, *np.linspace(-2, -1, 39)]), np.eye(40)[:, 1:]
    with pytest.raises(mlti.NoSolutionError, match="stabilizable"):
        mlti.care(A, B, B @ B.T)
