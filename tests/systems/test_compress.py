"""`compress` finds the structure that a matrix was built with, and changes no entry."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import mltisys as mlti

seeded = settings(max_examples=20, deadline=None, derandomize=True)
shapes = st.lists(st.integers(3, 5), min_size=2, max_size=3).map(tuple)
seeds = st.integers(0, 2**31)


def random(rng, shape, is_complex=False):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def grid(*sizes, boundary="dirichlet", power=1):
    axes = (np.linspace(0, 1 + n, size) ** power for n, size in enumerate(sizes))
    return mlti.laplacian(*axes, boundary=boundary).unfold()


def compressed(matrix, shape=None, rtol=1e-12):
    flat = sparse.csr_array(matrix)
    result = mlti.compress(flat if shape is None else mlti.fold(flat, shape, shape))
    np.testing.assert_allclose(result.unfold(), matrix, rtol=rtol, atol=0)
    return result


@seeded
@given(shapes, seeds, st.booleans(), st.booleans())
def test_a_kronecker_sum_comes_back_with_its_grid(shape, seed, is_complex, varies):
    rng = np.random.default_rng(seed)
    A = mlti.kron_sum(*(random(rng, (size, size), is_complex) for size in shape))
    A = A + mlti.diag(random(rng, shape, is_complex)) if varies else A
    result = compressed(A.unfold(), rtol=1e-10)
    assert result.row_shape == shape
    assert result._form.startswith("Kronecker sum + sparse" if varies else "Kronecker sum")
    assert (result._factorwise() is None) == varies


@seeded
@given(shapes, seeds, st.booleans(), st.integers(1, 2))
def test_a_cpd_comes_back_in_any_units(shape, seed, is_complex, rank):
    rng = np.random.default_rng(seed)
    units = [10.0 ** rng.integers(-9, 9, (size, 1)) for size in shape]
    A = mlti.cp(
        [[u * random(rng, (len(u), len(u) + 1), is_complex) for u in units] for _ in range(rank)]
    )
    result = mlti.compress(np.asarray(A))
    np.testing.assert_allclose(result.unfold(), A.unfold(), rtol=1e-9)
    assert len(result._terms()) <= rank ** (len(shape) - 1)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
@pytest.mark.parametrize("shape", [(12, 8), (6, 6), (4, 6, 8), (2, 9)])
@pytest.mark.parametrize("power", [1, 4])
def test_the_grid_of_a_laplacian_is_found(shape, boundary, power):
    result = compressed(grid(*shape, boundary=boundary, power=power))
    assert (result.row_shape, result._form) == (shape, "Kronecker sum")


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
@pytest.mark.parametrize(("stiffness", "rayleigh"), [(1, 0), (1e18, 0), (3e9, 1e-7), (1e-20, 0.3)])
def test_a_membrane_has_normal_commuting_factors(boundary, stiffness, rayleigh):
    K, I = stiffness * grid(7, 9, boundary=boundary), np.eye(63)
    result = compressed(np.block([[0 * I, I], [K, rayleigh * K - 0.1 * I]]))
    assert (result.row_shape, result._form) == ((7, 9, 2), "CPD of 3 terms")
    for factors in list(zip(*result._terms()))[:2]:
        assert sum(np.array_equal(F, np.eye(len(F))) for F in factors) == 2
        for F, G in product(factors, repeat=2):
            np.testing.assert_array_equal(F @ G.T, G.T @ F)


def test_a_membrane_on_a_stretched_grid_keeps_its_slow_entries():
    K, I = grid(12, 10, power=4), np.eye(120)
    assert compressed(np.block([[0 * I, I], [K, -0.1 * I]]))._form == "CPD of 3 terms"


def test_a_platoon_with_each_vehicles_states_adjacent():
    A = np.kron(np.eye(12), [[0, 1], [0, -0.5]]) + np.kron(grid(12), [[0, 0], [1, 0.2]])
    result = compressed(A)
    assert (result.row_shape, result._form) == ((2, 12), "CPD of 2 terms")


def test_a_ring_stays_whole_and_a_torus_with_corner_neighbours_is_found():
    ring, other = grid(12, boundary="periodic"), grid(10, boundary="periodic")
    assert compressed(ring).row_shape == (12,)
    result = compressed(np.kron(other, ring) + grid(12, 10, boundary="periodic"))
    assert (result.row_shape, result._form) == ((12, 10), "CPD of 2 terms")


def test_size_errors_point_to_compress():
    flat = sparse.kronsum(sparse.kronsum(*[sparse.csr_array(grid(40))] * 2), grid(40))
    b = np.ones((64_000, 1))
    with mlti.options(max_bytes=2**24):
        with pytest.raises(mlti.TooLargeError, match="compress"):
            mlti.ss(flat + 1j * flat, b, b.T)(1.0)
        assert mlti.compress(mlti.ss(flat + 1j * flat, b, b.T))(1.0).unfold().real > 0
    with mlti.options(max_bytes=2**15), pytest.raises(mlti.TooLargeError, match="compress"):
        mlti.care(grid(6, 8), np.eye(48), 1)


def test_a_mode_without_coupling_stays_whole():
    assert compressed(np.kron(np.eye(12), grid(5))).row_shape == (5, 12)


@pytest.mark.parametrize("place", [(0, 29), (7, 7), (7, 8), (8, 14)])
@pytest.mark.parametrize("value", [1e-30, 0, 1e30])
def test_one_odd_entry_survives(place, value):
    matrix = grid(6, 5)
    matrix[place] = value
    compressed(matrix, (6, 5))


def test_tol_decides_what_counts_as_noise():
    matrix = grid(6, 5) * (1 + 1e-9 * np.random.default_rng(0).standard_normal((30, 30)))
    assert compressed(matrix)._form.startswith("sparse")
    assert mlti.compress(matrix, tol=1e-7)._form == "Kronecker sum"
    with pytest.raises(ValueError, match="below 1"):
        mlti.compress(matrix, tol=1)


def test_what_has_no_better_form_is_returned_as_it_was():
    rough = mlti.paired(np.random.default_rng(0).standard_normal((5, 5, 6, 6)))
    huge = mlti.kron_sum(*[grid(100)] * 6)
    for A in (rough, mlti.paired(grid(36)), huge, mlti.eye((3, 4)), mlti.paired(np.eye(12))):
        assert mlti.compress(A) is A


def test_a_system_keeps_its_labels_and_its_response():
    rng = np.random.default_rng(0)
    data = sparse.csr_array(grid(4, 5)), random(rng, (20, 2)), random(rng, (1, 20)), 0, 0.1
    for states, names in (
        ({"x": 4, "y": 5}, {"x": 4, "y": 5}),
        ({"node": 20}, {"node": 20}),
        (None, {"state_0": 4, "state_1": 5}),
    ):
        plant = mlti.ss(*data, states=states, inputs={"heater": 2}, name="plate")
        result = mlti.compress(plant)
        assert result.A._form == "Kronecker sum"
        assert (result.state_labels, result.input_labels) == (names, {"heater": 2})
        assert (result.name, result.dt) == ("plate", 0.1)
        np.testing.assert_allclose(result(1j).unfold(), plant(1j).unfold(), rtol=1e-12)


def test_a_large_sparse_loop_is_never_expanded():
    line = sparse.diags_array([1.0, -2.5, 1.5], offsets=[-1, 0, 1], shape=(30, 30))
    flat = sparse.kronsum(sparse.kronsum(line, 2 * line), line.T)
    b = np.random.default_rng(0).standard_normal((27_000, 1))
    with mlti.options(max_bytes=2**23):
        result = mlti.compress(mlti.state_feedback(mlti.ss(flat, b, b.T), b.T).A)
    assert result.row_shape == (30, 30, 30)
    assert result._form.startswith("Kronecker sum + ")
    np.testing.assert_allclose(
        result @ b[:, 0].reshape((30,) * 3, order="F"),
        (flat @ b - b * (b.T @ b)).reshape((30,) * 3, order="F"),
        rtol=1e-10,
    )
