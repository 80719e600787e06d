"""Factors of dense Gramians by Hammarling's method, which keeps small singular values accurate."""

import numpy as np
from scipy import linalg

from mltisys._checks import Array
from mltisys.kernels.blas import adj, mm
from mltisys.kernels.columns import fro, triangle
from mltisys.kernels.triangular import SchurForm


def _triangular_factor(T: Array, B: Array) -> Array:
    """The upper triangular U with ``T U U^H + U U^H T^H + B B^H = 0``, from the last column."""
    T, n = np.array(T, dtype=B.dtype, order="F"), len(T)
    values, diagonal = np.diagonal(T).copy(), T.reshape(-1, order="F")[:: n + 1]
    trtrs = linalg.get_lapack_funcs("trtrs", (T,))
    U, negligible = np.zeros_like(T), 1e-100 * fro(B)
    for k in reversed(range(n)):
        row, B = B[k:], B[:k]
        if fro(row) <= negligible:
            continue
        U[k, k] = fro(row) / np.sqrt(-2 * values[k].real)
        if k:
            row = row / U[k, k]
            diagonal[:] = values + values[k].conjugate()
            U[:k, k : k + 1] = trtrs(T[:, :k], -mm(B, adj(row)) - T[:k, k : k + 1] * U[k, k])[0]
            B = B - U[:k, k : k + 1] * row
    return U


def dense_gramian_factor(A: Array, B: Array, discrete: bool) -> Array:
    """L such that ``L L^H`` is the controllability Gramian of a stable pair; real if that is."""
    if not B.size:
        return B[:, :0]
    form = SchurForm(A, triangular=True, discrete=discrete)
    T, F = form.T, form.to_basis(B)
    if discrete:
        # The bilinear transform leaves the Gramian as it is.
        identity = np.eye(len(T))
        F = np.sqrt(2) * linalg.solve_triangular(T + identity, F)
        T = linalg.solve_triangular(T + identity, T - identity)
    L = mm(form.U, _triangular_factor(T, F))
    if np.iscomplexobj(L) and np.isrealobj(A) and np.isrealobj(B):
        L = triangle(np.hstack([L.real, L.imag]).T).T
    return form.scale[:, None] * L
