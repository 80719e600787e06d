"""Riccati solutions from the stable subspace of the Hamiltonian, or of the extended pencil."""

from contextlib import suppress

import numpy as np
from scipy import linalg

from mltisys._checks import Array
from mltisys.equations.riccati.problem import DenseProblem
from mltisys.errors import ConvergenceError
from mltisys.kernels.blas import adj, hermitian_part, mm, solve
from mltisys.kernels.columns import fro


def _graph(basis: Array) -> Array:
    """The X for which the first half of the columns spans ``[I; X]``."""
    n = len(basis) // 2
    return hermitian_part(solve(adj(basis[:n, :n]), adj(basis[n:, :n])))


def hamiltonian_matrix(problem: DenseProblem) -> Array:
    """The matrix whose stable subspace solves a continuous equation."""
    return hamiltonian_of(*problem.standard)


def hamiltonian_of(A: Array, G: Array, Q: Array) -> Array:
    """``[[A, -G], [-Q, -A^H]]``."""
    n = len(A)
    H = np.empty((2 * n, 2 * n), np.result_type(A, G, Q), order="F")
    H[:n, :n], H[:n, n:], H[n:, :n], H[n:, n:] = A, -G, -Q, -adj(A)
    return H


def ordered_schur(problem: DenseProblem) -> Array:
    """Laub's method, for continuous equations."""
    _, basis, count = linalg.schur(hamiltonian_matrix(problem), sort="lhp")
    if count != len(problem.A):
        raise np.linalg.LinAlgError("the stable subspace has the wrong dimension")
    return _graph(basis)


def extended_pencil(problem: DenseProblem) -> tuple[Array, Array]:
    """The 2n x 2n pencil of the optimality conditions, with the input eliminated orthogonally."""
    if problem.weights is None:
        return hamiltonian_matrix(problem), np.eye(2 * len(problem.A))
    A, B, Q, (R, S) = problem.A, problem.actuator, problem.Q, problem.weights
    n, m = B.shape
    units = np.array([fro(np.concatenate(column)) or 1.0 for column in zip(B.T, S.T)])
    B, S, R = B / units, S / units, R / units / units[:, None]
    I, O, none = np.eye(n), np.zeros((n, n)), np.zeros((m, n))
    if problem.region.discrete:
        M = np.block([[A, O], [-Q, I], [adj(S), none]])
        N = np.block([[I, O], [O, adj(A)], [none, -adj(B)]])
    else:
        M = np.block([[A, O], [-Q, -adj(A)], [adj(S), adj(B)]])
        N = np.block([[I, O], [O, I], [none, none]])
    if not m:
        return M, N
    complement = adj(linalg.qr(np.vstack([B, -S, R]), check_finite=False)[0][:, m:])
    return mm(complement, M), mm(complement, N)


def pencil_eigenvalues(problem: DenseProblem) -> Array:
    """The finite eigenvalues of the extended pencil."""
    M, N = extended_pencil(problem)
    # The complex iteration takes other shifts, and can converge where the real one does not.
    for dtype in (M.dtype, complex) if np.isfinite(M).all() and np.isfinite(N).all() else ():
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            values = linalg.eigvals(M.astype(dtype), N.astype(dtype))
            return values[np.isfinite(values)]
    message = "the eigenvalues of the Hamiltonian are out of reach; rescale the system or weights"
    raise ConvergenceError(message, None, [])


def ordered_qz(problem: DenseProblem) -> Array:
    """Van Dooren's method, which inverts neither A nor R."""
    M, N = extended_pencil(problem)
    inside = "iuc" if problem.region.discrete else "lhp"
    # Real 2 x 2 blocks can refuse to swap where complex eigenvalues do not.
    for output in ("complex",) if np.iscomplexobj(M) else ("real", "complex"):
        with suppress(ValueError):
            X = _graph(linalg.ordqz(M, N, sort=inside, output=output)[-1])
            return X if np.iscomplexobj(M) else X.real
    raise np.linalg.LinAlgError("the stable subspace of the pencil cannot be separated")
