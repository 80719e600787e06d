"""The unitary basis that diagonalizes normal matrices which commute."""

import hashlib
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from mltisys._checks import EPS, Array, read_only

#: What may be left off the diagonal, relative to the matrix.
_TOLERANCE = 2e-13


def compact(matrix: Any) -> Any:
    """A long matrix with few entries as a sparse one, whose products cost next to nothing."""
    if sparse.issparse(matrix):
        return sparse.csr_array(matrix)
    if len(matrix) < 200 or 20 * np.count_nonzero(mask := matrix != 0) > matrix.size:
        return matrix
    where = np.divmod(np.flatnonzero(mask), matrix.shape[1])
    return sparse.csr_array((matrix[where], where), matrix.shape)


def full(matrix: Any) -> Array:
    """A dense or sparse matrix as a dense one."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def identity_multiple(matrix: Any) -> complex | None:
    """The number c for which a dense or sparse square matrix is c times the identity."""
    diagonal = matrix.diagonal()
    is_constant = diagonal.size and (diagonal == diagonal[0]).all()
    is_multiple = is_constant and (matrix != 0).sum() == np.count_nonzero(diagonal)
    return diagonal[0] if is_multiple else None


def _norm(matrix: Any) -> float:
    return float(abs(matrix).sum(axis=1).max())


def _eigenvectors(matrix: Any) -> Array:
    rows, columns = matrix.nonzero()
    if np.isrealobj(matrix) and np.abs(rows - columns).max(initial=0) <= 1:
        bands = matrix.diagonal(), matrix.diagonal(1)
        vectors = linalg.eigh_tridiagonal(*bands, check_finite=False)[1]
        probe = np.cos(np.arange(len(vectors)))
        # The tridiagonal solver of older SciPy trades orthogonality for speed.
        if np.abs(vectors.T @ (vectors @ probe) - probe).max() <= _TOLERANCE:
            # Sparse products read their dense operand by rows, and would copy it each time.
            return read_only(np.ascontiguousarray(vectors))
    return read_only(np.linalg.eigh(full(matrix))[1])


class Eigenvectors:
    """Those found for a tensor's factors, which each problem with that tensor asks for again."""

    def __init__(self) -> None:
        self.known: dict[bytes, Array] = {}

    def of(self, matrix: Any) -> Array:
        """The eigenvectors of a Hermitian matrix, dense or CSR."""
        data = (matrix.data, matrix.indices, matrix.indptr) if sparse.issparse(matrix) else [matrix]
        header = f"{matrix.shape}{matrix.dtype}".encode()
        key = hashlib.sha256(b"".join([header, *(part.tobytes() for part in data)])).digest()
        if key not in self.known:
            self.known[key] = _eigenvectors(matrix)
        return self.known[key]


def _hermitian_pieces(matrices: Sequence[Any]) -> list[Any]:
    pieces = []
    for matrix in matrices:
        if identity_multiple(matrix) is None:
            # A power of two rounds nothing.
            unit = matrix * np.exp2(-np.ceil(np.log2(_norm(matrix))))
            for piece in ((unit + unit.conj().T) / 2, (unit - unit.conj().T) / 2j):
                if _norm(piece) > 4 * EPS:
                    pieces.append(piece if abs(piece.imag).max() else piece.real)
    # A power of a coupling has more entries, and eigenvalues that are harder to tell apart.
    return sorted(pieces, key=lambda piece: (piece != 0).sum())


def common_basis(matrices: Sequence[Any], eigenvectors: Eigenvectors) -> Array | None:
    """Eigenvectors for all the square `matrices`, or None if they plainly have none in common."""
    n, pieces = matrices[0].shape[0], _hermitian_pieces(matrices)
    if not pieces:
        return np.eye(n)
    probe = np.random.default_rng(0).standard_normal(n)
    for F, G in combinations(pieces, 2):
        if np.abs(F @ (G @ probe) - G @ (F @ probe)).max() > _TOLERANCE:
            return None
    U, mixture = eigenvectors.of(pieces[0]), pieces[0]
    for number, piece in enumerate(pieces[1:], 2):
        if diagonal_in(U, piece) is not None:
            continue
        # Eigenvalues that were repeated so far are told apart by this piece.
        linked = np.abs(U.conj().T @ (piece @ U)) > _TOLERANCE / 20
        labels = connected_components(sparse.csr_array(linked), directed=False)[1]
        mixture = mixture + piece / np.log(number + 2)
        U = U.astype(np.result_type(U, piece.dtype))
        image = mixture @ U
        for label in np.flatnonzero(np.bincount(labels) > 1):
            own = np.flatnonzero(labels == label)
            U[:, own] = U[:, own] @ np.linalg.eigh(U[:, own].conj().T @ image[:, own])[1]
    return U


def diagonal_in(basis: Array, matrix: Any) -> tuple[Array, Array] | None:
    """The eigenvalues that go with `basis`, and the size of what was summed to get each."""
    if (multiple := identity_multiple(matrix)) is not None:
        return np.full(len(basis), multiple), np.full(len(basis), abs(multiple))
    image, size = matrix @ basis, _norm(matrix)
    values = np.einsum("ij,ij->j", basis.conj(), image)
    image -= basis * values
    image /= size
    if np.einsum("ij,ij->j", image.conj(), image).real.max() > _TOLERANCE**2:
        return None
    if not abs(matrix - matrix.conj().T).max():
        values = values.real
    moduli = np.abs(basis)
    return values, np.einsum("ij,ij->j", moduli, abs(matrix) @ moduli) + 100 * EPS * size
