import pickle
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import mltisys as mlti
from mltisys.kernels.extended_precision import Wide, product
from tests.helpers import (
    assert_close,
    assert_same_set,
    both_fields,
    draw,
    needs_data,
    seeds,
    tensor,
    unitary,
)
from tests.models import DATA, worked_example

PRINTED_E = np.array(
    [
        [4.8082, -0.2001, 3.9671, -0.5391, 10.0971, 1.1050],
        [-0.2001, 1.5958, -3.3882, -0.0033, -4.2223, 0.0067],
        [3.9671, -3.3882, 18.7381, 1.5582, 25.4769, 5.4633],
        [-0.5391, -0.0033, 1.5582, 0.9711, 0.4996, 0.7895],
        [10.0971, -4.2223, 25.4769, 0.4996, 41.7634, 6.7580],
        [1.1050, 0.0067, 5.4633, 0.7895, 6.7580, 2.9588],
    ]
)
PRINTED_POLES = np.array([-1.0165 + 0.1846j, -0.4144 + 0.4918j, -0.0485 + 0.3339j])
CASES = sorted(path.stem for path in DATA.glob("riccati/*.npz") if path.stem != "carex_2_5")
METHODS = ["auto", "schur", "doubling", "newton", "lowrank"]


@pytest.mark.parametrize("method", METHODS)
def test_the_worked_example_has_the_printed_solution(method):
    result = mlti.arte(*worked_example()[:3], method=method)
    assert np.abs(result.E.unfold() - PRINTED_E).max() <= 5e-5
    assert_same_set(result.poles, np.r_[PRINTED_POLES, PRINTED_POLES.conj()], 7e-5)
    lowest, _ = mlti.linalg.rayleigh_quotient_iteration(result.E, shift=0)
    assert round(lowest, 4) == 0.0063
    assert result.method == method.replace("auto", "doubling")


@pytest.mark.parametrize("inner", ["direct", "bicg", "vec-bicg"])
def test_newton_follows_the_reference_history(inner):
    A, G, K, start = worked_example()
    result = mlti.arte(A, G, K, method="newton", inner=inner, initial=start, tol=1e-4)
    history = [1034.057, 259.6256, 64.43651, 15.68105, 3.536313, 0.3699112, 4.359923e-3]
    assert result.history[:-1] == pytest.approx(history, rel=1e-6)
    assert result.history[-1] == pytest.approx(6.9674e-7, rel=1e-4)
    assert np.abs(result.E.unfold() - PRINTED_E).max() <= 5e-5


@needs_data
@pytest.mark.parametrize("variant", ["plain", "permuted and folded", "complex"])
@pytest.mark.parametrize("case", CASES)
def test_carex_and_darex_are_solved_to_the_last_digits(case, variant, rng):
    data = dict(np.load(DATA / "riccati" / f"{case}.npz"))
    A, B, Q, R, X = (data[name] for name in "ABQRX")
    n, S = len(A), data.get("S", 0 * B)
    # Permutations and quarter turns change the coordinates without any rounding.
    T, shape = np.eye(n), (n,)
    if variant != "plain":
        T = T[rng.permutation(n)] * (1j ** rng.integers(4, size=n) if variant == "complex" else 1)
        first = next(k for k in range(2, n + 1) if n % k == 0)
        shape = (first, n // first)
    A, Q = (mlti.fold(T @ M @ T.conj().T, shape, shape) for M in (A, Q))
    result = (mlti.dare if "darex" in case else mlti.care)(A, T @ B, Q, R, T @ S)
    target = {"carex_4_4": 1e-12, "carex_2_8": 1e-10}.get(case, 1e-13)
    assert_close(result.X, T @ X @ T.conj().T, target)
    true = np.linalg.norm(result.X.unfold() - T @ X @ T.conj().T) / np.linalg.norm(X)
    assert true / 10 <= result.error <= target


@needs_data
@pytest.mark.parametrize("turn", [1, 1j])
def test_carex_2_5_has_no_stabilizing_solution(turn):
    data, T = np.load(DATA / "riccati" / "carex_2_5.npz"), np.array([[0, turn], [1, 0]])
    A, Q = (T @ data[name] @ T.conj().T for name in "AQ")
    with pytest.raises(mlti.NoSolutionError, match="imaginary axis"):
        mlti.care(A, T @ data["B"], Q, data["R"])


def random_problem(rng, is_complex, shape=(3, 2), inputs=(2,)):
    A, B = tensor(rng, shape, None, is_complex) / 2, tensor(rng, shape, inputs, is_complex)
    C, D = tensor(rng, (9,), shape, is_complex), tensor(rng, (9,), inputs, is_complex)
    return A, B, C.H @ C, D.H @ D, C.H @ D


@given(st.sampled_from(METHODS), st.booleans(), seeds)
def test_care_agrees_with_scipy(method, is_complex, seed):
    problem = random_problem(np.random.default_rng(seed), is_complex)
    A, B, Q, R, S = (part.unfold() for part in problem)
    X, poles, gain = mlti.care(*problem, method=method)
    expected = linalg.solve_continuous_are(A, B, Q, R, s=S)
    assert X.dtype == gain.dtype == A.dtype
    assert_close(X, expected, 1e-8)
    assert_close(gain, np.linalg.solve(R, B.conj().T @ expected + S.conj().T), 1e-8)
    assert_same_set(poles, np.linalg.eigvals(A - B @ gain.unfold()), 1e-7)


@given(st.sampled_from(METHODS[:3]), st.booleans(), st.booleans(), seeds)
def test_dare_agrees_with_scipy_also_for_singular_a_and_r(method, is_complex, singular, seed):
    A, B, Q, R, S = (p.unfold() for p in random_problem(np.random.default_rng(seed), is_complex))
    if singular:
        A[:, 0] = R[0] = R[:, 0] = S[:, 0] = 0
    X, poles, gain = mlti.dare(mlti.fold(A, (3, 2), (3, 2)), B, Q, R, S, method=method)
    assert_close(X, linalg.solve_discrete_are(A, B, Q, R, s=S), 1e-8)
    assert np.abs(poles).max() == pytest.approx(
        np.abs(np.linalg.eigvals(A - B @ gain.unfold())).max()
    )


@both_fields
@pytest.mark.parametrize("inner", ["direct", "bicg", "vec-bicg"])
def test_newton_finds_its_own_start_with_cpd_coefficients(inner, is_complex, rng):
    A = mlti.cp([[draw(rng, m, m, is_complex=is_complex) for m in (3, 4)] for _ in range(2)]) / 3
    B = mlti.outer(*(draw(rng, m, m - 1, is_complex=is_complex) for m in (3, 4)))
    G = B @ B.H
    expected = linalg.solve_continuous_are(A.unfold(), B.unfold(), np.eye(12), np.eye(6))
    assert_close(mlti.arte(A, G, 1, method="newton", inner=inner).E, expected, 1e-10)


@pytest.mark.parametrize("inner", ["bicg", "vec-bicg"])
def test_bicg_recovers_from_a_breakdown_at_its_first_step(inner):
    # The first residual is K, and <K, A^H K + K A> = 0.
    A, K = np.array([[0.0, 1], [-1, -1]]), np.diag([1.0, 0])
    result = mlti.arte(A, 0, K, method="newton", inner=inner, initial=0)
    assert_close(result.E, [[1, 0.5], [0.5, 0.5]])


@both_fields
@pytest.mark.parametrize("method", METHODS[:4])
def test_indefinite_coefficients_are_allowed(method, is_complex, rng):
    E, G, loop = (tensor(rng, (2, 3), None, is_complex) for _ in range(3))
    E, G = (E + E.H) / 4, (G + G.H) / 4
    A = loop - 8 * mlti.eye((2, 3)) + G @ E
    assert_close(mlti.arte(A, G, E @ G @ E - A.H @ E - E @ A, method=method).E, E)


@pytest.mark.parametrize("method", METHODS)
def test_an_unweighted_unstable_mode_is_mirrored(method):
    result = mlti.care(np.diag([2.0, -1]), [[1], [1]], 0, method=method)
    assert_close(result.X, np.diag([4.0, 0]))


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_solution_scales_with_the_weights(scale, rng):
    A, B, Q, R, S = random_problem(rng, False)
    expected = mlti.care(A, B, Q, R, S).X
    assert_close(mlti.care(A, B, Q * scale, R * scale, S * scale).X, expected * scale, 1e-13)
    assert_close(mlti.care(A * scale, B * scale, Q, R, S).X, expected / scale, 1e-13)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(5))
def test_the_modes_to_blame_are_named_in_any_basis(method, seed):
    U = unitary(np.random.default_rng(seed), 4, False)
    A = U @ linalg.block_diag([[0, 2], [-2, 0]], 3, -1) @ U.T
    with pytest.raises(mlti.NoSolutionError, match="at 3 .*not stabilizable") as caught:
        mlti.care(A, U @ [[1], [1], [0], [1]], 1, method=method)
    assert pickle.loads(pickle.dumps(caught.value)).eigenvalues == pytest.approx([3])
    with pytest.raises(mlti.NoSolutionError, match="2j.*unobserved"):
        mlti.care(A, U @ np.ones((4, 1)), U @ np.diag([0, 0, 1, 1]) @ U.T, method=method)


def test_a_negative_weight_can_rule_out_a_solution():
    for method in METHODS[:4]:
        with pytest.raises((mlti.NoSolutionError, mlti.ConvergenceError)):
            mlti.arte(-1, 1, -2, method=method)
    with pytest.raises(mlti.NoSolutionError, match="unit circle"):
        mlti.dare(1, 1, 0)


@pytest.mark.parametrize("method", ["newton", "doubling", "lowrank"])
def test_a_solver_that_stops_short_raises_with_its_history(method):
    with pytest.raises(mlti.ConvergenceError) as caught:
        mlti.arte(*worked_example()[:3], method=method, maxiter=2)
    error = pickle.loads(pickle.dumps(caught.value))
    assert len(error.history) == 2
    assert error.iterate.row_shape == (3, 2)


def test_options_are_checked():
    A, G, K, _ = worked_example()
    with pytest.raises(ValueError, match="initial must be stabilizing"):
        mlti.arte(A, G, K, method="newton", initial=0)
    with pytest.raises(mlti.ConvergenceError, match="rounding"):
        mlti.arte(A, G, K, method="newton", tol=1e-30)
    with pytest.raises(ValueError, match="newton"):
        mlti.arte(A, G, K, inner="bicg")
    with pytest.raises(ValueError, match="G must be Hermitian"):
        mlti.arte(A, A, K)
    with pytest.raises(ValueError, match="R must be invertible"):
        mlti.care(1, 1, 1, 0)
    with pytest.raises(ValueError, match="does not apply"):
        mlti.arte(A, G, K, method="modal")


@pytest.mark.parametrize(("depth", "error"), [(1, 1e-21), (2, 1e-27)])
def test_wide_products_match_rational_arithmetic(depth, error, rng):
    a, b = rng.standard_normal((2, 300)), rng.standard_normal((300, 1))
    result = product(Wide(a), Wide(b), depth)
    exact = sum(Fraction(x) * Fraction(y) for x, y in zip(a[0], b[:, 0]))
    assert abs(Fraction(result.high[0, 0]) + Fraction(result.low[0, 0]) - exact) < 300 * error


@pytest.mark.parametrize("method", METHODS)
def test_a_cost_that_feedback_can_cancel_has_the_solution_zero(method):
    C = np.array([[0.1, 0.7]])
    result = mlti.care([[-1, 0.3], [0, -2]], [[0.1], [0.2]], C.T @ C, 1, C.T, method=method)
    assert np.abs(result.X.unfold()).max() < 1e-15
    assert_close(result.gain, C)


@both_fields
@pytest.mark.parametrize("solver", [mlti.care, mlti.dare])
def test_few_inputs_on_many_states_agree_with_scipy(solver, is_complex, rng):
    A, B = draw(rng, 120, 120, is_complex=is_complex) / 20, draw(rng, 120, 9, is_complex=is_complex)
    A, peer = (
        (A - 0.6 * np.eye(120), linalg.solve_continuous_are)
        if solver is mlti.care
        else (A, linalg.solve_discrete_are)
    )
    result = solver(A, B, 1, 2)
    assert result.method == "doubling" and result.residual < 1e-14
    assert_close(result.X, peer(A, B, np.eye(120), 2 * np.eye(9)), 1e-10)


@pytest.mark.parametrize("seed", range(8))
def test_very_expensive_control_only_mirrors_the_unstable_poles(seed):
    rng = np.random.default_rng(seed)
    A, B, C = (
        rng.standard_normal((10, 10)),
        rng.standard_normal((10, 2)),
        rng.standard_normal((2, 10)),
    )
    poles = np.linalg.eigvals(A)
    assert_same_set(mlti.lqr(A, B, C.T @ C, 1e14).poles, -abs(poles.real) + 1j * poles.imag, 1e-6)
    assert_same_set(
        mlti.dlqr(A, B, C.T @ C, 1e14).poles, np.where(abs(poles) > 1, 1 / poles, poles), 1e-6
    )
