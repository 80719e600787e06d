"""Sections 2 and 3 and appendices A and C of the paper, on complex tensors with unequal modes."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from scipy import linalg, sparse

import mltisys as mlti
from mltisys import linalg as la
from tests.catalogue import outer_matrix
from tests.helpers import (
    assert_close,
    assert_same_set,
    both_fields,
    draw,
    flat,
    seeds,
    shapes,
    size,
    tensor,
    unitary,
)

I, J = (2, 3, 4), (3, 2, 2)
every_mode = pytest.mark.parametrize("mode", [0, 1, 2])


def gram(rng, shape, rank=None, is_complex=True):
    factor = tensor(rng, shape, (rank or size(shape),), is_complex)
    return factor @ factor.H


def random_hamiltonian(rng, mode, is_complex=True):
    A, G, K = tensor(rng, I, I, is_complex), *(gram(rng, I, None, is_complex) for _ in "GK")
    return A, G, K, la.hamiltonian(A, G, K, mode)


def eigentensors(M):
    values, V = la.eig(M)
    return zip(values, (column.reshape(M.row_shape, order="F") for column in V.unfold().T))


def cpd(rng, rows, cols, rank):
    terms = [[draw(rng, i, j) for i, j in zip(rows, cols)] for _ in range(rank)]
    return terms, mlti.cp(terms)


@every_mode
def test_block_tensors_multiply_like_block_matrices(mode, rng):
    A, B, C, D = tensor(rng, I, J), tensor(rng, I, J), tensor(rng, J, I), tensor(rng, J, I)
    P, Q = tensor(rng, (2, 2, 3), I), tensor(rng, I, (3, 1, 2))
    row, column = la.block([[A, B]], mode), la.block([[C], [D]], mode)
    assert_close(np.asarray(row), np.concatenate([np.asarray(A), np.asarray(B)], 2 * mode + 1))
    assert_close(la.block([[P @ A, P @ B]], mode), P @ row)
    assert_close(la.block([[C @ Q], [D @ Q]], mode), column @ Q)
    assert_close(row @ column, A @ C + B @ D)


@every_mode
def test_a_block_tensor_unfolds_to_a_permuted_block_matrix(mode, rng):
    blocks = [[tensor(rng, I) for _ in range(2)] for _ in range(2)]
    M = np.block([[part.unfold() for part in row] for row in blocks])
    P = np.eye(48)
    for k in range(mode + 1, 3):
        shuffle = np.eye(2 * I[k])[np.r_[0 : 2 * I[k] : 2, 1 : 2 * I[k] : 2]]
        P = np.kron(np.kron(np.eye(size(I[k + 1 :])), shuffle), np.eye(size(I[:k]))) @ P
    whole = la.block(blocks, mode)
    assert_close(whole, P.T @ M @ P)
    assert_close(la.unblock(whole, mode)[1][0], blocks[1][0])


def test_mode_block_tensors_fill_the_first_mode_first(rng):
    parts = [tensor(rng, (2, 3), (3, 2)) for _ in range(6)]
    row = np.asarray(la.mode_block(parts, (2, 3)))
    column = np.asarray(la.mode_block(parts, (2, 3), direction="column"))
    for i, j in itertools.product(range(2), range(3)):
        part = np.asarray(parts[i + 2 * j])
        assert_close(row[:, 3 * i : 3 * i + 3, :, 2 * j : 2 * j + 2], part)
        assert_close(column[2 * i : 2 * i + 2, :, 3 * j : 3 * j + 3], part)


def test_the_schur_form_has_the_u_eigenvalues_on_its_diagonal(rng):
    A = tensor(rng, I)
    T, U = la.schur(A)
    assert_close(U @ T @ U.H, A)
    assert_same_set(np.einsum("iijjkk->ijk", np.asarray(T)).ravel(), la.eigvals(A))
    for value, X in eigentensors(A):
        assert_close(A @ X, value * X)


@pytest.mark.parametrize("kind", ["dense", "rank one", "ties", "kron"])
def test_singular_values_lie_on_the_diagonal_of_the_unfolding(kind, rng):
    A = {
        "dense": tensor(rng, I, J),
        "rank one": cpd(rng, I, J, 1)[1],
        "ties": mlti.outer(np.eye(2, 3), np.ones((3, 2)), np.eye(4, 2)),
        "kron": la.kron(tensor(rng, (2, 1), (1, 2)), tensor(rng, (2, 3), (3, 1))),
    }[kind]
    U, values, Vh = la.svd(A)
    D = mlti.fold(linalg.diagsvd(values, *A.unfold().shape), A.row_shape, A.col_shape)
    assert la.is_unitary(U) and la.is_unitary(Vh)
    assert_close(U @ D @ Vh, A)
    assert_close(values, linalg.svdvals(A.unfold()))


def test_the_spectral_norm_bounds_the_frobenius_norm_of_a_product(rng):
    A, X = tensor(rng, I, J), draw(rng, *J)
    assert la.norm(A, 2) ** 2 == pytest.approx(la.eigvals(A.H @ A).max())
    assert la.norm(A @ X) <= la.norm(A, 2) * la.norm(X)
    assert la.inner(X, X) == pytest.approx(la.norm(X) ** 2)


@both_fields
def test_rayleigh_quotient_iteration_finds_the_eigenvalue_it_is_aimed_at(is_complex, rng):
    A = tensor(rng, I, I, is_complex)
    target = np.linalg.eigvals(A.unfold())[5]
    value, X = la.rayleigh_quotient_iteration(A, shift=target + 0.01)
    assert value == pytest.approx(target)
    assert_close(A @ X, value * X)
    assert abs(la.rayleigh_quotient_iteration([[0, 1], [-1, 0]])[0].imag) == pytest.approx(1)
    with pytest.raises(mlti.ConvergenceError):
        la.rayleigh_quotient_iteration(A, maxiter=1)


@every_mode
def test_hamiltonian_tensors_are_those_with_hermitian_corners(mode, rng):
    A, G, K, M = random_hamiltonian(rng, mode)
    form = la.symplectic_form(I, mode)
    assert la.is_hamiltonian(M, mode) and la.is_hermitian(form @ M)
    assert not la.is_hamiltonian(la.block([[A, G], [K, -A.T]], mode), mode)
    assert not la.is_hamiltonian(la.block([[A, A], [K, -A.H]], mode), mode)
    assert la.is_symplectic(la.expm(M / 50), mode)
    assert not la.is_symplectic(M, mode)


@every_mode
@both_fields
def test_hamiltonian_spectra_are_symmetric(mode, is_complex, rng):
    _, G, K, M = random_hamiltonian(rng, mode, is_complex)
    values = la.eigvals(M)
    assert_same_set(values, -values.conj())
    if not is_complex:
        assert_same_set(values, values.conj())
    assert np.abs(values.real).min() > 1e-3
    for value, Z in eigentensors(M):
        X, Y = np.split(Z, 2, axis=mode)
        energy = la.inner(X, K @ X) + la.inner(Y, G @ Y)
        assert energy == pytest.approx(2 * value.real * la.inner(X, Y))


def test_an_imaginary_eigenvalue_under_semidefinite_corners_belongs_to_a(rng):
    U, n = unitary(rng, 24), 24
    A = mlti.fold(U @ np.diag(np.r_[2j, draw(rng, n - 1)]) @ U.conj().T, I, I)
    K = mlti.fold(U[:, 1:] @ U[:, 1:].conj().T, I, I)
    M = la.hamiltonian(A, gram(rng, I, 2), K)
    value, Z = min(eigentensors(M), key=lambda pair: abs(pair[0] - 2j))
    X, Y = np.split(Z, 2)
    assert la.norm(A @ X - value * X) + la.norm(A.H @ Y + value * Y) < 1e-5
    with pytest.raises(mlti.NoSolutionError, match="imaginary axis"):
        la.hamiltonian_schur(M)


@every_mode
@both_fields
def test_the_schur_hamiltonian_decomposition(mode, is_complex, rng):
    A, G, K, M = random_hamiltonian(rng, mode, is_complex)
    Q, T, R = la.hamiltonian_schur(M, mode)
    assert la.is_unitary(Q) and la.is_symplectic(Q, mode) and la.is_hermitian(R)
    assert not np.tril(T.unfold(), -1).any() and mlti.is_stable(T)
    assert_close(Q.H @ M @ Q, la.block([[T, R], [0, -T.H]], mode))
    (Q1, Q2), (minus_Q2, also_Q1) = la.unblock(Q, mode)
    assert_close(also_Q1, Q1)
    assert_close(minus_Q2, -Q2)
    assert la.is_hermitian(Q1.H @ Q2)
    assert_close(Q1.H @ Q1 + Q2.H @ Q2, np.eye(24))
    assert_close(Q2 @ la.inv(Q1), mlti.arte(A, G, K).E, 1e-9)


@every_mode
@both_fields
@pytest.mark.parametrize("spread", [0, 1e-9, 1])
def test_the_symplectic_svd_with_repeated_values_too(mode, is_complex, spread, rng):
    angles = np.repeat([0, 0.4, -0.4, np.pi / 2, -np.pi / 2, 1.1], 4) + spread * rng.random(24)
    left, right = unitary(rng, 24, is_complex), unitary(rng, 24, is_complex)
    Q1, Q2 = (mlti.fold(left * f(angles) @ right, I, I) for f in (np.cos, np.sin))
    Q = la.block([[Q1, Q2], [-Q2, Q1]], mode)
    U, S, D, V = la.symplectic_svd(Q, mode)
    assert la.is_unitary(U) and la.is_unitary(V) and U.dtype == Q.dtype
    outer = [la.block([[W, 0], [0, W]], mode) for W in (U, V)]
    assert_close(outer[0].H @ Q @ outer[1], la.block([[S, D], [-D, S]], mode))
    assert_close(S, np.diag(np.sort(np.abs(np.cos(angles)))[::-1]))
    assert_close(S @ S + D @ D, np.eye(24))


def test_the_kronecker_product_follows_its_rules(rng):
    A, B = gram(rng, (2, 3), 4) @ tensor(rng, (2, 3), (3, 2)), tensor(rng, (3, 1), (2, 2))
    C, D = tensor(rng, (3, 2), (2, 1)), tensor(rng, (2, 2), (1, 3))
    product = mlti.paired(np.asarray(la.kron(A, B)))
    assert_close(np.asarray(product), np.kron(np.asarray(A), np.asarray(B)))
    assert la.rank(product) == la.rank(la.kron(A, B)) == 4 * 3
    assert_close(product.H, la.kron(A.H, B.H))
    assert_close(product @ mlti.paired(np.asarray(la.kron(C, D))), la.kron(A @ C, B @ D))
    assert_close(la.kron(A, B) @ la.kron(C, D), la.kron(A @ C, B @ D))
    for order in ("fro", 2):
        assert la.norm(product, order) == pytest.approx(la.norm(A, order) * la.norm(B, order))


def test_a_kronecker_product_is_inverted_and_decomposed_from_its_operands(rng):
    A, B = tensor(rng, (2, 3)), tensor(rng, (4, 2))
    M = la.kron(A, B).unfold()
    with mlti.options(max_bytes=M.nbytes // 2):
        inverse, (T, U), values = (f(la.kron(A, B)) for f in (la.inv, la.schur, la.eigvals))
    assert_close(inverse, np.linalg.inv(M))
    assert_close(U @ T @ U.H, M)
    assert not np.tril(T.unfold(), -1).any()
    assert_same_set(values, np.outer(la.eigvals(A), la.eigvals(B)).ravel())
    assert_same_set(values, np.linalg.eigvals(M))


def test_vec_stacks_the_columns_as_blocks(rng):
    X = tensor(rng, (2, 3), (4, 2))
    stacked = la.vec(X)
    for k, l in itertools.product(range(4), range(2)):
        assert_close(stacked[2 * k : 2 * k + 2, 3 * l : 3 * l + 3], np.asarray(X)[:, k, :, l])


def test_kronecker_product_and_vec_of_cpds_come_from_the_factors(rng):
    (terms, A), (_, B) = cpd(rng, (2, 3), (3, 2), 2), cpd(rng, (3, 2), (1, 2), 3)
    assert "CPD of 6 terms" in repr(la.kron(A, B))
    assert_close(np.asarray(la.kron(A, B)), np.kron(np.asarray(A), np.asarray(B)))
    assert_close(la.vec(A), sum(np.outer(flat(first), flat(second)) for first, second in terms))
    assert_close(la.vec(A), la.vec(mlti.paired(np.asarray(A))))


@given(shapes, shapes, shapes, shapes, seeds)
def test_vec_of_a_product_and_of_a_transpose(a, b, c, d, seed):
    rng = np.random.default_rng(seed)
    U, X, W = tensor(rng, a, b), tensor(rng, b, c), tensor(rng, c, d)
    assert_close(la.kron(W.T, U) @ la.vec(X), la.vec(U @ X @ W))
    assert_close(la.commutation(b, c) @ la.vec(X), la.vec(X.T))
    assert_close(la.unvec(la.vec(X), b, c), X)


def test_the_sylvester_operator_has_the_differences_of_the_eigenvalues(rng):
    A, B = tensor(rng, (2, 3)), tensor(rng, (4, 2))
    Z = la.kron(mlti.eye((4, 2)), A) - la.kron(B.T, mlti.eye((2, 3)))
    assert_same_set(la.eigvals(Z), np.subtract.outer(la.eigvals(A), la.eigvals(B)).ravel())


def test_the_sylvester_equation_is_solvable_unless_an_eigenvalue_is_shared(rng):
    A, B, K = tensor(rng, I), tensor(rng, J), tensor(rng, I, J)
    E = mlti.sylvester(A, B, K)
    assert_close(A @ E + E @ B, K)
    with pytest.raises(mlti.NoSolutionError):
        mlti.sylvester(A, B - (la.eigvals(A)[0] + la.eigvals(B)[0]) * mlti.eye(J), K)


def test_a_stable_lyapunov_equation_has_a_semidefinite_solution(rng):
    A, Q = tensor(rng, I) - 9 * mlti.eye(I), gram(rng, I, 2)
    E = mlti.lyap(A.H, Q)
    assert_close(A.H @ E + E @ A, -Q)
    assert la.is_positive_semidefinite(E) and not la.is_positive_semidefinite(-E)
    assert la.is_positive_definite(gram(rng, I)) and not la.is_positive_definite(Q)


def test_the_product_of_cpds_is_a_cpd(rng):
    (_, A), (_, B) = cpd(rng, I, J, 2), cpd(rng, J, (2, 2, 3), 3)
    assert "CPD of 6 terms" in repr(A @ B)
    assert_close(A @ B, A.unfold() @ B.unfold())
    assert la.inner(A, A) == pytest.approx(np.linalg.norm(A.unfold()) ** 2)
    assert la.norm(A - A * (1 + 1e-10)) == pytest.approx(1e-10 * la.norm(A), rel=1e-4)


def test_a_rank_one_tensor_inherits_from_its_factors(rng):
    factors = [draw(rng, m, m) for m in I]
    A, M = mlti.outer(*factors), outer_matrix(factors)
    assert_close(A.H, outer_matrix([f.conj().T for f in factors]))
    assert not np.tril(mlti.outer(*map(np.triu, factors)).unfold(), -1).any()
    assert la.is_unitary(mlti.outer(*(unitary(rng, m) for m in I))) and not la.is_unitary(A)
    with mlti.options(max_bytes=M.nbytes // 2):
        inverse, (T, U), values = la.inv(A), la.schur(A), la.eigvals(A)
        norms = [la.norm(A, order) for order in ("fro", 2)]
    assert_close(inverse, np.linalg.inv(M))
    assert_close(U @ T @ U.H, M)
    assert_same_set(values, np.linalg.eigvals(M))
    assert norms == pytest.approx([np.linalg.norm(M), np.linalg.norm(M, 2)])


def test_products_with_a_cpd_are_mode_products(rng):
    (terms, A), E = cpd(rng, (3, 2), (3, 2), 2), tensor(rng, (3, 2))
    times = la.mode_product
    assert_close(np.asarray(A @ E), sum(times(times(E, f, 0), g, 2) for f, g in terms))
    assert_close(np.asarray(E @ A), sum(times(times(E, f.T, 1), g.T, 3) for f, g in terms))


def test_a_kronecker_sum_has_the_sums_of_the_eigenvalues(rng):
    factors = [draw(rng, m, m) for m in I]
    sums = [sum(values) for values in itertools.product(*map(np.linalg.eigvals, factors))]
    assert_same_set(la.eigvals(mlti.kron_sum(*factors)), sums)
    assert_same_set(np.linalg.eigvals(mlti.kron_sum(*factors).unfold()), sums)


def test_a_kronecker_sum_of_one_matrix_gives_the_mode_product_lyapunov_equation(rng):
    M = rng.standard_normal((3, 3)) - 3 * np.eye(3)
    A, K = mlti.kron_sum(M.T, M.T), gram(rng, (3, 3))
    E = mlti.arte(A, 0, K).E
    assert_close(sum(la.mode_product(E, M, axis) for axis in range(4)), -np.asarray(K))
    assert mlti.is_stable(A) and not mlti.is_stable(-A)


def test_singular_tensors_are_refused():
    for A in (np.ones((3, 3)), mlti.kron_sum(np.diag([1, 2]), np.diag([-1, 5])), 0 * mlti.eye(2)):
        with pytest.raises(mlti.NoSolutionError):
            la.inv(A)
    assert_close(la.inv(np.diag([1e-20, 1e20])), np.diag([1e20, 1e-20]))


@pytest.mark.parametrize("seed", range(5))
def test_the_schur_hamiltonian_form_keeps_its_eigenvalues_under_bad_scaling(seed):
    A, s = np.random.default_rng(seed).standard_normal((3, 3)), np.array([1, 1e-7, 1e7])
    M = la.hamiltonian(s[:, None] * A / s, np.diag(s**2), np.diag(s**-2))
    Q, T, R = la.hamiltonian_schur(M)
    assert_same_set(np.diagonal(T.unfold()), mlti.arte(A, 1, 1).poles)
    assert_close(Q.H @ M @ Q, la.block([[T, R], [0, -T.H]]))


def test_edge_cases_of_the_scalar_valued_functions():
    for values in (np.arange(100.0, 200), [1, 1.01, 1.02, 5]):
        assert la.rayleigh_quotient_iteration(np.diag(values), shift=0)[0] == pytest.approx(
            values[0]
        )
    assert not la.is_symplectic(np.full((2, 2), 1e5)) and not la.is_symplectic(1e200 * np.eye(2))
    assert_close(la.solve(mlti.diag([1, 1e-18]), [1, 1]), [1, 1e18])
    with pytest.warns(mlti.MLTIWarning, match="range"):
        assert la.det(mlti.outer(10j * np.eye(50), np.eye(51))).real == -np.inf


@pytest.mark.parametrize("unit", [1e-200, 1e-12, 1e160])
def test_norms_and_eigenvalues_of_a_large_tensor_follow_its_unit(unit):
    n = 1500
    line = sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    values = 2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) - 2
    assert la.norm(unit * line, 2) / unit == pytest.approx(-values[-1], 1e-8)
    nearest = la.rayleigh_quotient_iteration(unit * line, shift=-1.0003 * unit)[0]
    assert nearest / unit == pytest.approx(values[np.abs(values + 1.0003).argmin()], 1e-10)


@pytest.mark.parametrize("unit", [1e-200, 1e160])
def test_a_kronecker_sum_in_extreme_units_is_not_taken_for_symmetric(unit, rng, structured):
    A = mlti.kron_sum(rng.standard_normal((5, 5)), rng.standard_normal((7, 7)))
    assert la.norm(unit * A, 2) / unit == pytest.approx(np.linalg.norm(A.unfold(), 2), 1e-8)
