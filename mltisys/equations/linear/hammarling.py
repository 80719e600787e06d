"""Factors of dense Gramians by Hammarling's method, which keeps small singular values accurate."""

import numpy as np
from scipy import linalg

from mltisys._checks import EPS, Array
from mltisys.equations.linear.bartels_stewart import refined
from mltisys.kernels.blas import adj, hermitian_mm, mm
from mltisys.kernels.columns import fro, triangle
from mltisys.kernels.triangular import SchurForm
from mltisys.spectra.regions import Region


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


def _checked(form: SchurForm, L: Array, B: Array, discrete: bool) -> Array:
    """The Schur form of a stiff matrix blurs its slow modes, which the residual then shows."""
    rough = hermitian_mm(L, adj(L))
    with np.errstate(all="ignore"):
        X, settled = refined(form, rough, hermitian_mm(B, adj(B)), discrete)
    sizes = np.sqrt(np.abs(np.diagonal(X)))
    sizes = np.where(sizes > 0, sizes, 1)[:, None]
    # Factoring anew costs the smallest singular values their digits, so it has to gain something.
    if not settled or np.abs((X - rough) / sizes / sizes.T).max() <= 1e-8:
        return L
    values, vectors = linalg.eigh(X / sizes / sizes.T)
    return sizes * vectors * np.sqrt(np.maximum(values, 0))


def dense_gramian_factor(A: Array, B: Array, discrete: bool) -> Array:
    """L such that ``L L^H`` is the controllability Gramian of a stable pair; real if that is."""
    if not B.size:
        return B[:, :0]
    B = adj(triangle(adj(B))) if B.shape[1] > len(B) else B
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
    L = form.scale[:, None] * L
    margin = -Region(discrete).excess(form.eigenvalues).max()
    return _checked(form, L, B, discrete) if EPS * fro(form.T) > 1e-10 * margin else L
