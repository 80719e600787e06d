"""Hamiltonian and symplectic tensors, with their two blocks along any one mode."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from mltisys._checks import Array, Shape, as_positive, as_shape
from mltisys.errors import NoSolutionError, listing
from mltisys.kernels.balancing import balance
from mltisys.kernels.columns import fro
from mltisys.kernels.schur import triangularized
from mltisys.linalg._blocks import block, unblock
from mltisys.linalg._predicates import is_hermitian, is_unitary
from mltisys.spectra.regions import LEFT_HALF_PLANE
from mltisys.spectra.stability import on_boundary
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.arguments import as_square
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.constructors import eye, read_tensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.hermitian import SYMMETRY_TOLERANCE, read_triple


def symplectic_form(shape: Sequence[int] | int, mode: int = 0) -> PairedTensor:
    """Make ``J = [[0, I], [-I, 0]]``, where I is the identity on tensors of `shape`.

    See Also
    --------
    is_symplectic

    Examples
    --------
    >>> mlti.linalg.symplectic_form((2, 3), mode=1).row_shape
    (2, 6)
    """
    identity = eye(as_shape(shape, "shape"))
    return block([[0, identity], [-identity, 0]], mode)


def hamiltonian(A: TensorLike, G: TensorLike, K: TensorLike, mode: int = 0) -> PairedTensor:
    """Make ``[[A, G], [K, -A.H]]`` from Hermitian `G` and `K`.

    See Also
    --------
    is_hamiltonian, hamiltonian_schur

    Examples
    --------
    >>> mlti.linalg.hamiltonian(1, 2, 3).unfold()
    array([[ 1.,  2.],
           [ 3., -1.]])
    """
    A, G, K = read_triple(A, G, K)
    return block([[A, G], [K, -A.H]], mode)


def _in_matrix_order(tensor: PairedTensor, mode: int) -> tuple[Array, Shape]:
    """The 2 x 2 block matrix of the blocks' unfoldings, and the shape of a block."""
    blocks = unblock(tensor, mode)
    return np.block([[part._unfolded() for part in row] for row in blocks]), blocks[0][0].row_shape


def _times_form(matrix: Array) -> Array:
    top, bottom = np.split(matrix, 2)
    return np.vstack([bottom, -top])


def _has_two_blocks(tensor: PairedTensor, mode: int) -> bool:
    in_range = isinstance(mode, int | np.integer) and 0 <= mode < len(tensor.row_shape)
    return tensor._is_square and not (in_range and tensor.row_shape[mode] % 2)


def is_hamiltonian(M: TensorLike, mode: int = 0, *, tol: float = SYMMETRY_TOLERANCE) -> bool:
    """Test whether ``J @ M`` is Hermitian, to a relative tolerance.

    See Also
    --------
    hamiltonian, is_symplectic

    Examples
    --------
    >>> mlti.linalg.is_hamiltonian([[1, 2], [3, -1]])
    True
    """
    tensor = read_tensor(M, "M")
    return _has_two_blocks(tensor, mode) and is_hermitian(
        _times_form(_in_matrix_order(tensor, mode)[0]), tol=tol
    )


def is_symplectic(S: TensorLike, mode: int = 0, *, tol: float = SYMMETRY_TOLERANCE) -> bool:
    """Test whether ``S.H @ J @ S == J``, to a relative tolerance.

    See Also
    --------
    symplectic_form, is_hamiltonian

    Examples
    --------
    >>> mlti.linalg.is_symplectic(mlti.linalg.symplectic_form((2, 3)))
    True
    """
    tensor, level = read_tensor(S, "S"), as_positive(tol, "tol")
    if not _has_two_blocks(tensor, mode):
        return False
    matrix, _ = _in_matrix_order(tensor, mode)
    turned, form = _times_form(matrix), _times_form(np.eye(len(matrix)))
    with np.errstate(all="ignore"):
        allowed = min(level * fro(abs(matrix.T) @ abs(turned)), max(level, 1e-3) * fro(form))
        return fro(matrix.conj().T @ turned - form) <= allowed


def hamiltonian_schur(
    M: TensorLike, mode: int = 0
) -> tuple[PairedTensor, PairedTensor, PairedTensor]:
    """Compute ``Q.H @ M @ Q = [[T, R], [0, -T.H]]`` for a Hamiltonian tensor.

    Returns
    -------
    Q : PairedTensor
        Unitary and symplectic.
    T : PairedTensor
        Upper triangular and stable. Like Q and R it is complex if its eigenvalues are.
    R : PairedTensor
        Hermitian.

    Raises
    ------
    NoSolutionError
        If `M` has a U-eigenvalue on the imaginary axis.

    See Also
    --------
    hamiltonian, schur

    References
    ----------
    Wang, Wei, Zhang and Chang, "Algebraic Riccati tensor equations with applications in multilinear
    control systems", arXiv:2402.13491.

    Examples
    --------
    >>> Q, T, R = mlti.linalg.hamiltonian_schur(mlti.linalg.hamiltonian(3, 4, 4))
    >>> T.unfold().round(10)
    array([[-5.]])
    """
    tensor = as_square(M, "M")
    matrix, shape = _in_matrix_order(tensor, mode)
    if not is_hamiltonian(tensor, mode):
        raise ValueError(f"M must be Hamiltonian, [[A, G], [K, -A.H]] along mode {mode}; it is not")
    n = len(matrix) // 2
    if not n:
        empty = dense(matrix, shape, shape)
        return tensor, empty, empty
    if (axis := on_boundary(matrix, LEFT_HALF_PLANE)).size:
        raise NoSolutionError(f"M has U-eigenvalues on the imaginary axis: {listing(axis)}", axis)
    balanced, scale = balance(matrix)
    form, U = triangularized(*linalg.schur(balanced, sort="lhp")[:2])
    U = np.linalg.qr(scale[:, None] * U[:, :n])[0]
    # The nearest unitary symplectic matrix: the subspace is Lagrangian only to rounding / gap.
    top, bottom = U[:n, :n], U[n:, :n]
    plus, minus = linalg.polar(top + 1j * bottom)[0], linalg.polar(top - 1j * bottom)[0]
    first, second = (plus + minus) / 2, (minus - plus) / 2j
    if np.isrealobj(U):
        first, second = first.real, second.real
    Q = np.block([[first, second], [-second, first]])
    T, R = np.hsplit(Q[:, :n].conj().T @ matrix @ Q, 2)
    # The balanced form's eigenvalues keep digits that bad scaling takes from this product.
    parts = first, second, np.triu(T, 1) + np.diag(np.diagonal(form)[:n]), (R + R.conj().T) / 2
    Q1, Q2, stable, coupling = (dense(part, shape, shape) for part in parts)
    return block([[Q1, Q2], [-Q2, Q1]], mode), stable, coupling


def symplectic_svd(
    Q: TensorLike, mode: int = 0
) -> tuple[PairedTensor, PairedTensor, PairedTensor, PairedTensor]:
    """Write a unitary symplectic ``Q = [[Q1, Q2], [-Q2, Q1]]`` with diagonal blocks.

    Returns
    -------
    U, S, D, V : PairedTensor
        ``Q1 = U @ S @ V.H`` and ``Q2 = U @ D @ V.H``, with U and V unitary, S and D real and
        diagonal, S in [0, 1] and descending, and ``S @ S + D @ D`` the identity.

    See Also
    --------
    svd, is_symplectic

    References
    ----------
    Wang, Wei, Zhang and Chang, "Algebraic Riccati tensor equations with applications in multilinear
    control systems", arXiv:2402.13491.

    Examples
    --------
    >>> U, S, D, V = mlti.linalg.symplectic_svd([[0.6, 0.8], [-0.8, 0.6]])
    >>> S.unfold().round(10), D.unfold().round(10)
    (array([[0.6]]), array([[0.8]]))
    """
    tensor = as_square(Q, "Q")
    matrix, shape = _in_matrix_order(tensor, mode)
    if not (is_unitary(matrix, tol=1e-8) and is_symplectic(matrix, tol=1e-8)):
        raise ValueError(f"Q must be unitary and symplectic along mode {mode}; it is not")
    n = len(matrix) // 2
    first, second = matrix[:n, :n], matrix[:n, n:]
    V = _joint_eigenvectors(first, second) if n else first
    # Q1 + i Q2 = U (S + i D) V^H, and Q1^H Q1, Q2^H Q2 and Q1^H Q2 are diagonal in V.
    a, b = first @ V, second @ V
    cosines, sines = np.linalg.norm(a, axis=0), np.linalg.norm(b, axis=0)
    sines = np.where(np.sum(a.conj() * b, axis=0).real < 0, -sines, sines)
    U, order = a * cosines + b * sines, np.argsort(-cosines, kind="stable")
    parts = U[:, order], np.diag(np.minimum(cosines, 1)[order]), np.diag(sines[order]), V[:, order]
    left, S, D, right = (dense(part, shape, shape) for part in parts)
    return left, S, D, right


def _joint_eigenvectors(first: Array, second: Array) -> Array:
    """Diagonalize the unitary ``(Q1 - i Q2)^H (Q1 + i Q2)``, whose eigenvalues are (s + i d)^2.

    Its Cayley transform about a point far from the spectrum is Hermitian, and real for real Q,
    so repeated and close singular values cost no accuracy.
    """
    W = (first - 1j * second).conj().T @ (first + 1j * second)
    angles = np.sort(np.angle(np.linalg.eigvals(W)))
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    W = W * np.exp(-1j * (angles + gaps / 2)[np.argmax(gaps)])
    identity = np.eye(len(W))
    H = 1j * np.linalg.solve(identity - W, identity + W)
    H = (H + H.conj().T) / 2
    return np.linalg.eigh(H.real if np.isrealobj(first) else H)[1]
