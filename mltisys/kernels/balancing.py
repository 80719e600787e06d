"""Diagonal scalings and permutations that undo a bad choice of units."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from mltisys._checks import Array


def balance(matrix: Array) -> tuple[Array, Array]:
    """``D^-1 matrix D`` and the diagonal of D, powers of two that even out rows and columns."""
    if not matrix.size:
        return matrix, np.ones(0)
    balanced, _, _, scale, _ = linalg.get_lapack_funcs("gebal", (matrix,))(matrix, scale=1)
    return balanced, scale


def components(matrix: Array) -> list[Array]:
    """The index sets of the diagonal blocks of the block triangular form."""
    if matrix.all():
        return [np.arange(len(matrix))] if len(matrix) else []
    count, labels = connected_components(sparse.csr_array(matrix != 0), connection="strong")
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[: count - 1])
