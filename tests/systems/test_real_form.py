"""`to_real` of large systems, against the dense real system."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import mltisys as mlti


def blocks(M):
    return np.block([[M.real, -M.imag], [M.imag, M.real]])


def plant(kind, growth=0.0):
    rng, twist = np.random.default_rng(0), 0 if kind == "real" else 1j
    lines = [
        (9 + twist) * np.eye(n, k=1) + 10 * np.eye(n, k=-1) + (growth - 20 + twist) * np.eye(n)
        for n in (10, 11)
    ]
    A, B = mlti.kron_sum(*lines), rng.random((110, 1)) + twist * rng.random((110, 1))
    A = sparse.csr_array(A.unfold()) if kind == "sparse" else A
    return mlti.ss(A, B, rng.random((1, 110)), states=(10, 11))


@pytest.mark.parametrize("kind", ["complex", "real", "sparse"])
def test_it_keeps_structure_and_solves_directly(structured, kind, tmp_path):
    sys = plant(kind)
    mlti.save(sys.to_real(), tmp_path / "real.nc")
    real, matrix = mlti.load(tmp_path / "real.nc"), blocks(sys.A.unfold())
    assert not real.A._is_dense and real.dtype == float and real.state_shape == (10, 11, 2)
    x, y = np.random.default_rng(1).standard_normal((2, 220, 2))
    for columns in (x, x + 1j * y):
        assert_allclose(real.A.H._apply(columns), matrix.T @ columns, atol=1e-11)
        for shift in (0.5, 1 + 2j):
            solved = real.A._shifted_solver(shift)(columns)
            assert_allclose(matrix @ solved - shift * solved, columns, atol=1e-10)
    assert_allclose((2j * real.A).unfold(), 2j * matrix)
    assert mlti.is_stable(real)
    assert_allclose(mlti.hinfnorm(real).peak, mlti.hinfnorm(sys).peak, rtol=1e-7)
    times = np.linspace(0, 1, 5)
    wanted = mlti.step_response(sys, times, squeeze=False).outputs.values.ravel()
    found = mlti.step_response(real, times, squeeze=False).outputs.values.reshape(2, 2, -1)
    assert_allclose(found[0, 0] + 1j * found[1, 0], wanted, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("kind", ["complex", "real"])
def test_an_unstable_plant_is_regulated(structured, kind):
    real = plant(kind, 2.0).to_real()
    A, B = real.A.unfold(), real.B.unfold()
    assert not mlti.is_stable(real)
    K = B.T @ linalg.solve_continuous_are(A, B, np.eye(220), np.eye(2))
    assert_allclose(mlti.lqr(real, 1, 1).K.unfold(), K, atol=1e-7 * np.abs(K).max())


def test_scalar_ports_are_not_unfolded():
    A = mlti.kron_sum(*[(1j - 1) * np.eye(40)] * 3)
    real = mlti.ss(A, 1j, 2).to_real()
    X = np.ones((40, 40, 40, 2))
    assert_allclose((real.C @ (real.B @ X))[0, 0, 0], [-2, 2])
