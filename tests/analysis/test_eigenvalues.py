"""Dense eigenvalues that only a good scaling gets right."""

import numpy as np
import pytest
from scipy import sparse

import mltisys as mlti
from mltisys.kernels.balancing import components, symmetrizing_exponents
from mltisys.spectra.stability import eigenvalues


def convective(m, below=111.2, above=10.2):
    """A tridiagonal Toeplitz matrix and its rightmost eigenvalue."""
    matrix = below * np.eye(m, k=-1) + above * np.eye(m, k=1) - (below + above) * np.eye(m)
    return matrix, 2 * np.sqrt(below * above) * np.cos(np.pi / (m + 1)) - below - above


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_convection_in_either_direction(turn):
    M, rightmost = convective(100)
    assert eigenvalues(turn(M)).real.max() == pytest.approx(rightmost, rel=1e-11)
    N, other = convective(3, 1.0, 2.0)
    plane = np.kron(M, np.eye(3)) + np.kron(np.eye(100), N)
    assert eigenvalues(turn(plane)).real.max() == pytest.approx(rightmost + other, rel=1e-11)


def test_a_normal_matrix_in_graded_units():
    units = 2.0 ** np.minimum(np.arange(120), 120 - np.arange(120))
    ring = np.roll(np.eye(120), 1, axis=0) * units / units[:, None]
    assert np.abs(eigenvalues(ring)) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_symmetrizing_exponents(store):
    M = np.kron(np.diag([1, 2j]), convective(6)[0])
    d = np.exp2(symmetrizing_exponents(store(M)))
    scaled = np.abs(M * d / d[:, None])
    np.testing.assert_allclose(scaled, scaled.T, rtol=1e-12)
    M[0, 5] = 1
    assert symmetrizing_exponents(store(M)) is None
    M[5, 0] = 1
    assert symmetrizing_exponents(store(M)) is None


def test_components_come_in_triangular_order():
    order = np.random.default_rng(0).permutation(6)
    M = np.triu(np.ones((6, 6)))[np.ix_(order, order)]
    found = np.concatenate(components(M))
    assert not np.tril(M[np.ix_(found, found)], -1).any()


@pytest.mark.parametrize("period", [0, 0.1])
def test_an_integrator_has_no_damping_ratio_in_any_coordinates(period, rng):
    turn = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    sys = mlti.ss(turn @ np.diag([0, -1e-6, -2]) @ turn.T, np.ones((3, 1)), np.ones((1, 3)))
    wn, zeta, _ = mlti.damp(mlti.c2d(sys, period) if period else sys, False, count=3)
    np.testing.assert_allclose([wn, zeta], [[0, 1e-6, 2], [np.nan, 1, 1]], 1e-6)
