"""Helpers on plain matrices that every layer above shares."""

import numpy as np
from scipy import linalg

from mltisys._checks import Array
from mltisys.tensors.shapes import times


def fro(array: Array) -> float:
    """The Frobenius norm of an array, safe from overflow."""
    return float(linalg.norm(array.ravel(order="K"), check_finite=False)) if array.size else 0.0


def triangle(matrix: Array) -> Array:
    """The R of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def matrix_exponential(matrix: Array) -> Array:
    """The exponential of a dense matrix, balanced first so that bad scaling costs no digits."""
    if not matrix.size:
        return matrix.copy()
    balanced, scale = balance(matrix)
    return linalg.expm(balanced) * scale[:, None] / scale


def balance(matrix: Array) -> tuple[Array, Array]:
    """``D^-1 matrix D`` and the diagonal of D, powers of two that even out rows and columns."""
    if not matrix.size:
        return matrix, np.ones(0)
    balanced, _, _, scale, _ = linalg.get_lapack_funcs("gebal", (matrix,))(matrix, scale=1)
    return balanced, scale


def rough_basis(columns: Array) -> Array:
    """Nearly orthonormal columns with the same span, from the Gram matrix.

    It is several times as fast as QR on tall columns, and good enough for choosing shifts.
    """
    gram = columns.conj().T @ columns
    lengths = np.sqrt(np.diagonal(gram).real)
    lengths[lengths == 0] = 1
    sizes, turn = np.linalg.eigh(gram / lengths / lengths[:, None])
    keep = sizes > 1e-12 * sizes[-1]
    return times(columns, turn[:, keep] / np.sqrt(sizes[keep]) / lengths[:, None])
