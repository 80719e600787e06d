"""Triangular Schur forms."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from mltisys._checks import EPS, Array
from mltisys.kernels.columns import fro


def is_hermitian_matrix(matrix: Array) -> bool:
    """Whether a matrix is Hermitian to the last digits."""
    return bool(fro(matrix - matrix.conj().T) <= 4 * EPS * fro(matrix))


def is_diagonal(matrix: Array) -> bool:
    """Whether all that lies off the diagonal is rounding noise."""
    rest = fro(matrix - np.diag(np.diagonal(matrix)))
    return bool(rest <= 50 * EPS * math.sqrt(len(matrix)) * fro(matrix))


def triangular_schur(matrix: Array) -> tuple[Array, Array]:
    """``T, U`` with ``matrix = U T U^H`` and T triangular; real if the spectrum allows."""
    if is_hermitian_matrix(matrix):
        values, vectors = np.linalg.eigh(matrix)
        return np.diag(values), vectors
    return triangularized(*linalg.schur(matrix, check_finite=False))


def triangularized(T: Array, U: Array) -> tuple[Array, Array]:
    """Rotate away the 2 x 2 blocks of a real Schur form, all at once (`rsf2csf` loops)."""
    top = np.flatnonzero(np.diagonal(T, -1))
    if not top.size:
        return T, U
    # LAPACK's blocks have equal diagonal entries, so (c, s) is an eigenvector of each.
    above, below = T[top, top + 1], T[top + 1, top]
    length = np.sqrt(np.abs(above) + np.abs(below))
    c, s = 1j * np.sqrt(np.abs(above)) / length, np.sign(below) * np.sqrt(np.abs(below)) / length

    def rotated(matrix: Array) -> Array:
        matrix = np.array(matrix, dtype=complex, order="F")
        left, right = matrix[:, top], matrix[:, top + 1]
        matrix[:, top], matrix[:, top + 1] = left * c + right * s, -left * s - right * c
        return matrix

    return np.triu(rotated(rotated(T).conj().T).conj().T), rotated(U)


def reorder_schur(T: Array, U: Array, order: Sequence[int] | Array) -> tuple[Array, Array]:
    """Move the diagonal entries listed in `order` to the front of a triangular Schur form."""
    T, U = (np.array(part, np.result_type(T, U), order="F") for part in (T, U))
    trexc = linalg.get_lapack_funcs("trexc", (T,))
    positions = list(range(len(T)))
    for target, entry in enumerate(order):
        source = positions.index(entry)
        if source != target:
            T, U, _ = trexc(T, U, source + 1, target + 1, overwrite_a=True, overwrite_q=True)
            positions.insert(target, positions.pop(source))
    return T, U
