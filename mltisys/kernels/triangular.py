"""Sylvester, Lyapunov and Stein equations with Schur factors, by recursive blocking.

Halving the triangular factors turns nearly all the work into matrix products.
"""

import numpy as np
from scipy import linalg

from mltisys._caching import cached_property
from mltisys._checks import Array
from mltisys.errors import ConvergenceError
from mltisys.kernels.balancing import balance, components
from mltisys.kernels.blas import adj, hermitian_mm, hermitian_part, mm
from mltisys.kernels.schur import triangularized

_LEAF = 32


def _middle(T: Array) -> int:
    """Where to halve a Schur factor without cutting through a 2 x 2 block."""
    k = len(T) // 2
    return k + 1 if T[k, k - 1] else k


def sylvester_triangular(S: Array, T: Array, C: Array) -> Array:
    """Solve ``S X + X T^H = C`` for upper quasi-triangular S and T of the type of C."""
    if not C.size:
        return C
    if max(C.shape) <= _LEAF:
        trsyl = linalg.get_lapack_funcs("trsyl", (C,))
        X, scale, _ = trsyl(S, T, C, tranb="C")
        return X if scale == 1 else X / scale
    X = np.empty(C.shape, C.dtype, order="F")
    if len(S) >= len(T):
        k = _middle(S)
        X[k:] = sylvester_triangular(S[k:, k:], T, C[k:])
        X[:k] = sylvester_triangular(S[:k, :k], T, C[:k] - mm(S[:k, k:], X[k:]))
    else:
        k = _middle(T)
        X[:, k:] = sylvester_triangular(S, T[k:, k:], C[:, k:])
        X[:, :k] = sylvester_triangular(S, T[:k, :k], C[:, :k] - mm(X[:, k:], adj(T[:k, k:])))
    return X


def _lyapunov_triangular(T: Array, C: Array) -> Array:
    """Solve ``T X + X T^H = C`` for Hermitian C, computing one half of X."""
    if len(T) <= _LEAF:
        return hermitian_part(sylvester_triangular(T, T, C))
    k = _middle(T)
    X = np.empty(C.shape, C.dtype, order="F")
    X[k:, k:] = _lyapunov_triangular(T[k:, k:], C[k:, k:])
    X[:k, k:] = sylvester_triangular(T[:k, :k], T[k:, k:], C[:k, k:] - mm(T[:k, k:], X[k:, k:]))
    X[k:, :k] = adj(X[:k, k:])
    coupling = mm(T[:k, k:], X[k:, :k])
    X[:k, :k] = _lyapunov_triangular(T[:k, :k], C[:k, :k] - coupling - adj(coupling))
    return X


def stein_triangular(S: Array, T: Array, C: Array) -> Array:
    """Solve ``S X T^H - X = C`` for upper triangular S and T of the type of C."""
    if not C.size:
        return C
    X = np.empty(C.shape, C.dtype, order="F")
    if max(C.shape) <= 2 * _LEAF:
        trtrs = linalg.get_lapack_funcs("trtrs", (C,))
        S, identity = np.asfortranarray(S), np.eye(len(S), order="F")
        for j in reversed(range(len(T))):
            known = mm(S, mm(X[:, j + 1 :], adj(T[j : j + 1, j + 1 :])))[:, 0]
            X[:, j] = trtrs(T[j, j].conjugate() * S - identity, C[:, j] - known)[0]
    elif len(S) >= len(T):
        k = len(S) // 2
        X[k:] = stein_triangular(S[k:, k:], T, C[k:])
        X[:k] = stein_triangular(S[:k, :k], T, C[:k] - mm(S[:k, k:], X[k:], adj(T)))
    else:
        k = len(T) // 2
        X[:, k:] = stein_triangular(S, T[k:, k:], C[:, k:])
        X[:, :k] = stein_triangular(S, T[:k, :k], C[:, :k] - mm(S, X[:, k:], adj(T[:k, k:])))
    return X


def _schur_by_blocks(A: Array) -> tuple[Array, Array]:
    """A Schur form that never mixes two diagonal blocks, whose units may be far apart."""
    groups = components(A)
    if len(groups) < 2:
        return linalg.schur(A, check_finite=False) if A.size else (A, A)
    order, stop = np.concatenate(groups), 0
    T, U = np.asfortranarray(A[np.ix_(order, order)]), np.zeros_like(A, order="F")
    U[order, np.arange(len(A))] = 1
    for group in groups:
        start, stop = stop, stop + len(group)
        if len(group) > 1:
            own = slice(start, stop)
            T[own, own], turn = linalg.schur(T[own, own], check_finite=False)
            T[:start, own], T[own, stop:] = mm(T[:start, own], turn), mm(adj(turn), T[own, stop:])
            U[group, own] = turn
    return T, U


class SchurForm:
    """``A = D U T U^H D^-1`` with D diagonal: factor once, solve often. Real A gives real T."""

    def __init__(self, A: Array, triangular: bool = False, discrete: bool = False) -> None:
        self.balanced, self.scale = balance(A, discrete)
        try:
            T, U = _schur_by_blocks(self.balanced)
        except np.linalg.LinAlgError:
            message = "the Schur form did not converge; the entries may be near overflow"
            raise ConvergenceError(message, None, []) from None
        self.T, self.U = triangularized(T, U) if triangular else (T, U)

    @cached_property
    def eigenvalues(self) -> Array:
        """The eigenvalues, in the order of the diagonal."""
        values = np.diagonal(self.T).astype(complex)
        pairs = np.flatnonzero(np.diagonal(self.T, -1))
        above, below = np.abs(self.T[pairs, pairs + 1]), np.abs(self.T[pairs + 1, pairs])
        values[pairs] += 1j * np.sqrt(above) * np.sqrt(below)
        values[pairs + 1] -= 1j * np.sqrt(above) * np.sqrt(below)
        return values

    def to_basis(self, columns: Array) -> Array:
        """``U^H D^-1 columns``."""
        return mm(adj(self.U), columns / self.scale[:, None])

    def apply(self, X: Array, discrete: bool) -> Array:
        """``A X + X A^H``, or ``A X A^H - X``, for a Hermitian X."""
        weights = self.scale[:, None] * self.scale
        image = mm(self.balanced, X / weights)
        return (
            mm(image, adj(self.balanced)) * weights - X
            if discrete
            else (image + adj(image)) * weights
        )

    def lyapunov(self, Q: Array, discrete: bool = False, hermitian: bool = True) -> Array:
        """Solve ``A X + X A^H + Q = 0``, or ``A X A^H - X + Q = 0`` with a triangular T."""
        if not Q.size:
            return Q.astype(np.result_type(Q, self.balanced))
        if np.iscomplexobj(Q) and np.isrealobj(self.T):
            real, imag = (self.lyapunov(part, discrete, False) for part in (Q.real, Q.imag))
            return hermitian_part(real + 1j * imag) if hermitian else real + 1j * imag
        product = hermitian_mm if hermitian else mm
        weights = self.scale[:, None] * self.scale if np.any(self.scale != 1) else 1.0
        C = product(mm(adj(self.U), Q / -weights), self.U)
        if discrete:
            Y = stein_triangular(self.T, self.T, C)
        elif hermitian:
            Y = _lyapunov_triangular(self.T, C)
        else:
            Y = sylvester_triangular(self.T, self.T, C)
        X = product(mm(self.U, Y), adj(self.U))
        return (X.real if np.isrealobj(Q) and np.isrealobj(self.balanced) else X) * weights
