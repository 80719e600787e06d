"""The RADI iteration (Benner, Bujanovic, Kuerschner and Saak, 2018).

It solves ``A^H X + X A - X B B^H X + F F^H = 0`` for ``X = Z Z^H`` from shifted solves with
``A^H``. The residual stays of the form ``F F^H``, so its norm is known at every step. Without B
this is the low-rank ADI method for Lyapunov equations. Real data stays real.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys._progress import progress
from mltisys.errors import ConvergenceError
from mltisys.kernels.blas import adj, hermitian_part
from mltisys.kernels.columns import beside, fro, rough_basis, times
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.low_rank import LowRank, hermitian_product
from mltisys.tensors.forms.sum import Sum
from mltisys.tensors.solvers import woodbury_solver


@dataclass
class Radi:
    """The iterate ``X = Z Z^H``, with ``feedback = X B`` and the residual ``F F^H``."""

    adjoint: PairedTensor
    B: Array
    F: Array
    feedback: Array = field(init=False)
    _rows: Array = field(init=False)

    def __post_init__(self) -> None:
        dtype = np.result_type(self.adjoint.dtype, self.B, self.F)
        self.F = np.asfortranarray(self.F, dtype=dtype)
        self.feedback = np.zeros(self.B.shape, dtype, order="F")
        self._rows = np.zeros((0, len(self.F)), dtype)

    @property
    def Z(self) -> Array:
        """The factor. It must not be kept across a step, which reallocates it."""
        return self._rows.T

    @property
    def residual(self) -> float:
        """The Frobenius norm of the residual."""
        return fro(adj(self.F) @ self.F)

    def add(self, columns: Array) -> None:
        """Add ``columns columns^H`` to X."""
        count, n = self._rows.shape
        shape = (count + columns.shape[1], n)
        require_fit(
            shape[::-1], self._rows.dtype, "the low-rank factor", "A larger tol needs less."
        )
        # Growing in place keeps one copy of the largest array there is.
        self._rows.resize(shape, refcheck=False)
        self._rows[count:] = columns.T
        self.feedback += times(columns, adj(columns) @ self.B)

    def _shift(self) -> complex:
        """The eigenvalue of the projected residual Hamiltonian that most needs removing."""
        p = self.F.shape[1]
        recent = self._rows[-max(p, 2) :].T if len(self._rows) else self.F[:, :0]
        basis = rough_basis(beside(recent, self.F))
        B, F = adj(basis) @ self.B, adj(basis) @ self.F
        loop = adj(basis) @ self.adjoint._apply(basis) - adj(basis) @ self.feedback @ adj(B)
        # Equal norms of the two weights keep the eigenvectors' halves comparable.
        weight = np.sqrt(fro(B) / fro(F)) if B.any() else np.sqrt(fro(loop)) / fro(F)
        B, F = B / weight, F * weight
        values, vectors = np.linalg.eig(np.block([[adj(loop), B @ adj(B)], [F @ adj(F), -loop]]))
        top, bottom = np.split(vectors, 2)
        overlap = np.maximum(np.abs(np.sum(bottom.conj() * top, axis=0)), 1e-300)
        gains = np.sum(np.abs(bottom) ** 2, axis=0) / overlap
        shift = complex(values[np.argmax(np.where(values.real < 0, gains, -1))])
        real = -max(abs(shift.real), 1e-12 * self.adjoint._magnitude) or -1.0
        if np.isrealobj(self.F) and abs(shift.imag) < 0.1 * abs(real):
            return real
        return complex(real, shift.imag)

    def _solve(self, shift: complex) -> Array:
        """``(A^H - feedback B^H + shift I)^-1 F``."""
        A = self.adjoint
        if not self.feedback.any():
            return A._shifted_solver(-shift)(self.F)
        factors = self.feedback.view(), -np.eye(self.B.shape[1]), self.B
        loop = Sum(A.row_shape, A.col_shape, (A, LowRank(A.row_shape, A.col_shape, *factors)))
        return woodbury_solver(loop, A._shifted_solver, factors, -shift)(self.F)

    def step(self) -> None:
        """Take one step, or two with a conjugate pair of shifts."""
        shift = self._shift()
        try:
            V = self._solve(shift)
        except np.linalg.LinAlgError:
            shift = 1.01 * shift
            V = self._solve(shift)
        # With (loop^H) V = F E - V L, the step is X += V Y^-1 V^H, where Y solves a small
        # Lyapunov equation, and the residual factor becomes F + V Y^-1 E^H.
        identity: Array = np.eye(self.F.shape[1])
        L: Array
        if np.isrealobj(self.F) and shift.imag:
            V, E = beside(V.real, V.imag), np.kron([[1.0, 0.0]], identity)
            L = np.kron([[shift.real, shift.imag], [-shift.imag, shift.real]], identity)
        else:
            E, L = identity, shift * identity
        VB = adj(V) @ self.B
        Y = linalg.solve_continuous_lyapunov(adj(L), -(adj(E) @ E + VB @ adj(VB)).astype(V.dtype))
        root = np.linalg.inv(np.linalg.cholesky(hermitian_part(Y)))
        columns = times(V, adj(root))
        self.F = self.F + times(columns, root @ adj(E))
        self.add(columns)


MAX_STEPS = 300


def iterate(radi: Radi, tol: float, maxiter: int, watched: Array) -> tuple[float, list[float]]:
    """Step until the residual is small, both overall and along the `watched` marginal modes."""
    start = radi.residual
    history: list[float] = []
    # A marginal mode is stabilized only once its own part of the residual is gone.
    along = np.linalg.pinv(adj(radi.F) @ watched) if watched.size else None

    def is_done() -> bool:
        if radi.residual > tol * start:
            return False
        return along is None or fro(adj(radi.F) @ watched @ along) <= 1e-3

    with progress("low-rank solver") as bar, np.errstate(all="ignore"):
        while not is_done():
            hopeless = len(history) > max(maxiter // 3, 50) and min(history) > 1e-2 * start
            if hopeless or len(history) == maxiter or not radi.residual < 1e20 * start:
                raise ConvergenceError(
                    f"the low-rank method left a relative residual of {radi.residual / start:.1e} "
                    f"after {len(history)} steps, above {tol:.1e}. Lightly damped modes slow it "
                    "down; raise maxiter or tol",
                    hermitian_product(radi.Z, radi.adjoint.row_shape),
                    history,
                )
            radi.step()
            history.append(radi.residual)
            bar.update()
    return start, history


def checked_residual(radi: Radi, F: Array, start: float, tol: float, history: list[float]) -> float:
    """The relative residual, after checking it against the equation on a few tensors."""
    Z, A = radi.Z, radi.adjoint.H
    probes = np.random.default_rng(0).standard_normal((2, len(Z))).T

    def times_X(columns: Array) -> Array:
        return Z @ adj(adj(columns) @ Z)

    terms = (
        radi.adjoint._apply(times_X(probes)),
        times_X(A._apply(probes)),
        -radi.feedback @ (adj(radi.feedback) @ probes),
        F @ (adj(F) @ probes),
    )
    size = sum(map(fro, terms))
    measured = fro(sum(terms[1:], terms[0])) / (size or 1.0)
    if not measured <= max(100 * tol, 1e-7):
        raise ConvergenceError(
            f"rounding errors left a relative residual of {measured:.1e} in the low-rank solution",
            hermitian_product(Z, A.row_shape),
            history,
        )
    return max(radi.residual / (start or 1.0), measured)
