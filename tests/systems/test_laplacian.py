"""`laplacian` against closed forms."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import mltisys as mlti


def spectrum(A):
    return np.sort(np.linalg.eigvals(A.unfold()).real)


def test_dirichlet_edges_give_the_classical_matrix():
    A = mlti.laplacian(np.linspace(0, 1, 9)[1:-1]).unfold()
    np.testing.assert_array_equal(A, 64 * (np.eye(7, k=-1) - 2 * np.eye(7) + np.eye(7, k=1)))


@pytest.mark.parametrize("m", [2, 3, 8])
@pytest.mark.parametrize(
    ("boundary", "angles"),
    [
        ("dirichlet", lambda k, m: (k + 1) / (m + 1)),
        ("neumann", lambda k, m: k / m),
        (0, lambda k, m: k / m),
        ("periodic", lambda k, m: 2 * k / m),
        (("dirichlet", "neumann"), lambda k, m: (k + 0.5) / (m + 0.5)),
    ],
)
def test_eigenvalues_on_an_even_grid(boundary, angles, m):
    x, y = 0.1 * np.arange(m), np.linspace(2, 1, 5)
    A = mlti.laplacian(x, y, boundary=[boundary, "neumann"], coefficient=[2, 3])
    along_x = -2 * 400 * np.sin(np.pi / 2 * angles(np.arange(m), m)) ** 2
    along_y = -3 * 64 * np.sin(np.pi / 2 * np.arange(5) / 5) ** 2
    expected = np.sort(np.add.outer(along_x, along_y).ravel())
    np.testing.assert_allclose(spectrum(A), expected, atol=1e-10)


ROBIN = brentq(lambda k: k * np.tan(k / 2) - 3, 0.1, 3)


@pytest.mark.parametrize("stretch", [0, 0.08])
@pytest.mark.parametrize(
    ("boundary", "place", "wavenumber"),
    [("dirichlet", 0, np.pi), ("neumann", 1, np.pi), ("periodic", 1, 2 * np.pi), (3, 0, ROBIN)],
)
def test_convergence_is_of_second_order(boundary, place, wavenumber, stretch):
    errors = []
    for m in (200, 400):
        s = np.linspace(0, 1, m + 2)[1:-1] if boundary == "dirichlet" else (np.arange(m) + 0.5) / m
        A = mlti.laplacian(s + stretch * (np.sin(2 * np.pi * s) + s * (1 - s)), boundary=boundary)
        errors.append(abs(spectrum(A)[::-1][place] / wavenumber**2 + 1))
    assert errors[1] < 1e-4
    assert errors[0] / errors[1] > 3.6


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.floats(1e-2, 1e2), min_size=1, max_size=8), st.floats(0.1, 10))
def test_insulated_ends_conserve_heat_and_direction_does_not_matter(gaps, coefficient):
    x = np.cumsum([0, *gaps])
    A = mlti.laplacian(x, boundary="neumann", coefficient=coefficient).unfold()
    widths = np.gradient(x)
    assert not A.sum(axis=1).any()
    assert (abs(widths @ A) <= 1e-10 * (widths @ abs(A))).all()
    forward = mlti.laplacian(x, boundary=(2j, "dirichlet")).unfold()
    backward = mlti.laplacian(x[::-1], boundary=("dirichlet", 2j)).unfold()
    np.testing.assert_allclose(backward[::-1, ::-1], forward, rtol=1e-10)


@pytest.mark.parametrize("dtype", [float, np.float32])
@pytest.mark.parametrize("m", [50, 10_000])
def test_an_even_grid_is_exactly_symmetric_and_circulant(m, dtype):
    with mlti.options(max_bytes=2**22):
        A = mlti.laplacian(np.linspace(-0.3, 1.7, m, dtype=dtype), boundary="periodic")
        first = A @ np.eye(1, m)[0]
        for k in (1, m // 3, m - 1):
            np.testing.assert_array_equal(A @ np.eye(1, m, k)[0], np.roll(first, k))
    assert first[1] == first[-1] == -first[0] / 2


def test_labelled_axes_label_a_system():
    x = xr.DataArray([0.0, 1, 3], dims="x")
    y = xr.Dataset(coords={"y": [5.0, 4]}).y
    labels = mlti.ss(mlti.laplacian(x, y), 1, 1).state_labels
    assert {name: list(c) for name, c in labels.items()} == {"x": [0, 1, 3], "y": [5, 4]}
    with pytest.raises(ValueError, match="distinct"):
        mlti.laplacian(x, x)


@pytest.mark.parametrize(
    ("axes", "options", "message"),
    [
        ([], {}, "at least one axis"),
        ([10], {}, "at least two coordinates"),
        ([[0, 2, 1]], {}, "ascending or descending"),
        ([[1, 1, 2]], {}, "ascending or descending"),
        ([[0, 1e-200]], {}, "out of range"),
        ([[0, 1]], {"boundary": "robin"}, "Robin coefficient"),
        ([[0, 1]], {"boundary": None}, "Robin coefficient"),
        ([[0, 1]], {"boundary": np.inf}, "finite"),
        ([[0, 1]], {"boundary": -2}, "refine the grid"),
        ([[0, 1]], {"boundary": ("periodic", 1)}, "both ends"),
        ([[0, 1]], {"boundary": [(1, 2, 3)]}, "two ends"),
        ([[0, 1]] * 3, {"boundary": (1, 2)}, "each of the 3 axes"),
        ([[0, 1]], {"coefficient": [1, 2]}, "varies in space"),
    ],
)
def test_bad_input_is_named(axes, options, message):
    with pytest.raises(ValueError, match=message):
        mlti.laplacian(*axes, **options)


def test_a_varying_coefficient_is_not_advised_to_multiply_the_laplacian():
    with pytest.raises(mlti.ShapeError, match=r"div\(k grad u\)") as caught:
        mlti.laplacian(np.arange(5), coefficient=np.ones(5))
    assert "diag" not in str(caught.value)
