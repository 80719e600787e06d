import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

import mltisys as mlti
from tests.catalogue import FORMS, SHAPE, build, outer_matrix, sum_matrix
from tests.helpers import (
    assert_close,
    assert_same_set,
    both_fields,
    draw,
    flat,
    seeds,
    shapes,
    tensor,
)
from tests.models import line

every_form = pytest.mark.parametrize("form", FORMS)


@every_form
@both_fields
def test_a_form_acts_as_its_matrix(form, is_complex, rng):
    A, M = build(form, rng, is_complex)
    X = draw(rng, *SHAPE)
    assert A.dtype == M.dtype == A.unfold().dtype == (A @ X.real).dtype
    assert_close(flat(A @ X), M @ flat(X))
    assert_close(flat(X @ A), flat(X) @ M)
    for result, expected in ((A, M), (A.H, M.conj().T), (A.T, M.T), (-A / 2j, M * 0.5j)):
        assert_close(result, expected)
    assert_close(pickle.loads(pickle.dumps(A)), M)
    assert_close(mlti.paired(np.asarray(A)), M)


@every_form
@both_fields
def test_functions_of_a_form_are_those_of_its_matrix(form, is_complex, rng):
    A, M = build(form, rng, is_complex)
    la = mlti.linalg
    assert_same_set(la.eigvals(A), np.linalg.eigvals(M), 1e-7)
    assert_close(la.expm(A), linalg.expm(M))
    assert la.norm(A) == pytest.approx(np.linalg.norm(M))
    assert la.norm(A, 2) == pytest.approx(np.linalg.norm(M, 2))
    assert la.rank(A) == np.linalg.matrix_rank(M)
    values, V = la.eig(A)
    assert_close(M @ V.unfold(), V.unfold() * values)
    T, U = la.schur(A)
    assert_close(U @ T @ U.H, M)
    assert la.is_unitary(U) and not np.tril(T.unfold(), -1).any()
    U, values, Vh = la.svd(A)
    assert_close(U.unfold() * values @ Vh.unfold(), M)
    if form != "low rank":
        assert_close(la.inv(A), np.linalg.inv(M), 1e-8)
        assert la.det(A) == pytest.approx(np.linalg.det(M), rel=1e-8, abs=0)


@every_form
@both_fields
@pytest.mark.parametrize("shift", [4.0, 0.5 - 2j])
def test_structured_solves_match_a_dense_one(form, is_complex, shift, rng, structured):
    A, M = build(form, rng, is_complex)
    B = tensor(rng, SHAPE, (2,), is_complex)
    value = mlti.ss(A, B, 1)(shift)
    expected = np.linalg.solve(shift * np.eye(len(M)) - M, B.unfold())
    assert value.dtype == expected.dtype
    assert_close(value, expected)
    assert mlti.linalg.norm(A) == pytest.approx(np.linalg.norm(M))
    assert mlti.linalg.norm(A, 2) == pytest.approx(np.linalg.norm(M, 2), rel=1e-9)


@pytest.mark.parametrize("additive", [True, False])
@pytest.mark.parametrize("diffusivity", [0.05, 0.002, 0])
def test_solves_stay_accurate_without_good_eigenvectors(additive, diffusivity, rng):
    factors = [line(m, v, diffusivity) / 20 for m, v in ((30, 2), (7, 1), (5, -0.1))]
    A = (mlti.kron_sum if additive else mlti.outer)(*factors)
    M = (sum_matrix if additive else outer_matrix)(factors)
    B = tensor(rng, (30, 7, 5), (2,), False)
    expected = np.linalg.solve((1 + 2j) * np.eye(len(M)) - M, B.unfold())
    assert_close(mlti.ss(A, B, 1)(1 + 2j), expected, 1e-10)


def test_a_low_rank_update_is_solved_where_its_base_is_singular(rng):
    ring = np.roll(np.eye(40), 1, 0) + np.roll(np.eye(40), -1, 0) - 2 * np.eye(40)
    B = mlti.from_columns([rng.random((40, 40))])
    loop, X = mlti.kron_sum(ring, ring) - B @ B.H, rng.random((40, 40))
    for offset in (0, 1e-12):
        shifted = loop + offset * mlti.eye((40, 40))
        assert_close(mlti.linalg.solve(shifted, shifted @ X), X, 1e-9)


@given(st.sampled_from(FORMS), st.sampled_from(FORMS), st.booleans(), seeds)
def test_algebra_of_two_forms_is_that_of_their_matrices(first, second, is_complex, seed):
    rng = np.random.default_rng(seed)
    (A, M), (B, N) = build(first, rng, is_complex), build(second, rng, False)
    assert_close(A @ B, M @ N)
    assert_close(A - B, M - N)
    assert_close((B @ A + 2 * A).H, (N @ M + 2 * M).conj().T)


@given(shapes, shapes, shapes, seeds)
def test_unfolding_turns_the_einstein_product_into_the_matrix_product(rows, inner, cols, seed):
    rng = np.random.default_rng(seed)
    A, B = tensor(rng, rows, inner), tensor(rng, inner, cols)
    assert_close(A @ B, A.unfold() @ B.unfold())
    assert ((A @ B).row_shape, (A @ B).col_shape) == (rows, cols)


def test_the_einstein_product_follows_its_definition(rng):
    a, b, X = draw(rng, 2, 3, 4, 5), draw(rng, 3, 2, 5, 3), draw(rng, 3, 5)
    assert_close(np.asarray(mlti.paired(a) @ mlti.paired(b)), np.einsum("ijkl,jmln->imkn", a, b))
    assert_close(mlti.paired(a) @ X, np.einsum("ijkl,jl->ik", a, X))
    assert_close(mlti.paired(a.transpose(0, 2, 1, 3), layout="blocked"), mlti.paired(a))


def test_fields_become_columns_and_rows(rng):
    fields, X = draw(rng, 3, 4, 5), draw(rng, 4, 5)
    B = mlti.from_columns(list(fields))
    assert B.shape == (4, 3, 5, 1)
    assert_close(B @ [0, 1, 0], fields[1])
    assert_close(mlti.from_rows(fields) @ X, (fields * X).sum(axis=(1, 2)))


def test_a_million_states_are_held_without_expansion(rng):
    D = line(100)
    B = mlti.from_columns([rng.random((100, 100, 100))])
    tracemalloc.start()
    A, twisted = mlti.kron_sum(D, D, D), mlti.cp([[D, D, D], [D.T, D, D @ D]])
    held = [A - B @ B.H, B @ B.H, twisted @ twisted, mlti.linalg.expm(A)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    forms = ["Kronecker sum + low rank (1)", "low rank (1)", "CPD of 4 terms", "rank one"]
    assert all(repr(tensor).endswith(f"{form}>") for tensor, form in zip(held, forms))
    assert peak < 50e6
    with pytest.raises(mlti.TooLargeError, match="max_bytes"):
        np.asarray(A)


def test_sparse_input_stays_sparse():
    line = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(50_000, 50_000))
    for A in (mlti.fold(line, (500, 100), (500, 100)), mlti.kron_sum(line, np.eye(2))):
        assert "sparse" in repr(mlti.ss(A, 0, 0).A @ A - mlti.eye(A.row_shape))


def test_a_solve_that_the_structured_method_gives_up_is_finished_densely(rng, monkeypatch):
    def stalled(*arguments):
        raise mlti.ConvergenceError("stalled", None, [])

    factors, X = (line(35, 0.3), line(30)), rng.random((35, 30))
    A = mlti.kron_sum(*factors)
    monkeypatch.setattr(type(A), "_shifted_solver", stalled)
    assert_close(flat(mlti.linalg.solve(A, X)), np.linalg.solve(sum_matrix(factors), flat(X)))


def test_tensors_are_immutable_and_own_their_data():
    source = np.eye(2)
    A = mlti.paired(source)
    source[0, 0] = A.unfold()[0, 0] = np.asarray(A)[0, 0] = 5
    assert_close(A, np.eye(2))
    with pytest.raises(AttributeError):
        A.row_shape = (1,)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: mlti.paired(np.ones((2, 3, 4))), mlti.ShapeError, "array.*even"),
        (lambda: mlti.paired([[1, np.nan]]), ValueError, r"array.*finite.*\(0, 1\)"),
        (lambda: mlti.paired([[1, 2], [3]]), mlti.ShapeError, "rectangular"),
        (lambda: mlti.paired([["a"]]), TypeError, "numeric"),
        (lambda: mlti.paired(np.eye(2), layout="row"), ValueError, "layout"),
        (lambda: mlti.fold(np.eye(6), (2, 2), (2, 3)), mlti.ShapeError, "matrix"),
        (lambda: mlti.kron_sum(np.ones((2, 3))), mlti.ShapeError, "factor 0.*square"),
        (lambda: mlti.cp([[np.eye(2)], [np.eye(3)]]), mlti.ShapeError, r"terms\[1\]"),
        (lambda: mlti.from_rows([np.ones(2), np.ones(3)]), mlti.ShapeError, r"fields\[1\]"),
        (lambda: mlti.eye(2) * mlti.eye(2), TypeError, "@"),
        (lambda: mlti.eye(2) + 1, TypeError, "eye"),
        (lambda: mlti.eye((2, 3)) @ mlti.eye((3, 2)), mlti.ShapeError, r"\(3, 2\)"),
        (lambda: mlti.eye((2, 3)) + mlti.eye((3, 2)), mlti.ShapeError, r"\(3, 2\)"),
    ],
)
def test_bad_input_names_its_cause(call, error, words):
    with pytest.raises(error, match=words):
        call()


@both_fields
@pytest.mark.parametrize("kind", ["split", "profiles", "jump", "random field"])
def test_sums_without_a_direct_solver_are_solved_in_few_steps(
    kind, is_complex, rng, structured, monkeypatch
):
    X, Y = (linalg.expm(0.02 * line(m, 0.3)) for m in (23, 17))
    X, rows = X * np.exp(0.01j) if is_complex else X, np.arange(17)[:, None] % 2
    if kind == "split":
        A = mlti.cp([(X, Y * rows), (X, Y * (1 - rows))])
    elif kind == "profiles":
        field = np.add.outer(np.linspace(0, 300, 23), np.linspace(0, 200, 17) + 50j * is_complex)
        A = mlti.kron_sum(line(23, 0.3), line(17)) - mlti.diag(field)
    elif kind == "jump":
        corner = np.add.outer(np.arange(23), np.arange(17)) < 19
        A = mlti.kron_sum(line(23, 0.3), line(17)) - mlti.diag(100.0 * corner)
    else:
        A = mlti.outer(X, Y) - mlti.diag(0.3 + 0.01 * rng.random((23, 17)))
    target, matrix, steps = rng.standard_normal((23 * 17, 1)), A.unfold(), []
    apply = type(A)._apply
    monkeypatch.setattr(type(A), "_band", None)
    monkeypatch.setattr(type(A), "_apply", lambda *args: steps.append(1) or apply(*args))
    solve = A._shifted_solver(1.0)
    steps.clear()
    assert_close(solve(target), np.linalg.solve(matrix - np.eye(len(matrix)), target), 1e-10)
    assert 0 < len(steps) <= (80 if kind == "jump" else 20)
