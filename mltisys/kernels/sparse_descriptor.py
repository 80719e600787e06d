"""Finding the structure of a sparse pencil with a singular E, in any order of rows and columns.

The aim is this form, with invertible ``E11``, ``A22`` and ``H E11^-1 G``. At index 1 there is no
multiplier p, and for Stokes' kind usually no z.

    E11 x' = A11 x + A12 z + G p
         0 = A21 x + A22 z
         0 = H x
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mltisys._checks import Array
from mltisys._options import is_small
from mltisys.kernels.elimination import dependence, others, pivots, with_copies
from mltisys.kernels.equilibration import equilibrating, is_regular, scaled

#: A sum below this share of its terms is zero.
CANCELLED = 1e-12


class Compression(NamedTuple):
    """``left @ matrix @ right`` is zero but for its leading block, the matrix's own in `cols`."""

    left: Any
    right: Any
    cols: Array
    #: Whether `left` and `right` only permute.
    is_plain: bool


class SemiExplicit(NamedTuple):
    """The form above: `A` is ``left @ A @ right``, and x stands for these `unknowns`."""

    A: Any
    E11: Any
    multipliers: int
    left: Any
    right: Any
    unknowns: Array


def saddle(A: Any, E11: Any, multipliers: int) -> Any:
    """``[[E11, -G], [H, 0]]``, which gives x' and p."""
    n, first = E11.shape[0], A.shape[0] - multipliers
    if not multipliers:
        return E11
    return sparse.csr_array(sparse.bmat([[E11, -A[:n, first:]], [A[first:, :n], None]]))


def _clusters(matrix: Any) -> list[tuple[Array, Array]]:
    """The rows and the columns of each set of entries that are linked by them."""
    n, pattern = matrix.shape[0], matrix != 0
    labels = connected_components(sparse.bmat([[None, pattern], [pattern.T, None]]), False)[1]
    order = np.argsort(labels, kind="stable")
    groups = np.split(order, 1 + np.flatnonzero(np.diff(labels[order])))
    return [(group[group < n], group[group >= n] - n) for group in groups if len(group) > 1]


def _elimination(pivotal: Array, shares: list[tuple[Array, Array, Array]], n: int) -> Any:
    """The `pivotal` rows first, and then the others less their `shares` of those."""
    entries = [(np.arange(n), np.arange(n), np.ones(n))]
    for rows, cols, values in shares:
        i, j = np.nonzero(values)
        entries.append((rows[i], cols[j], -values[i, j]))
    row, col, data = map(np.concatenate, zip(*entries))
    order = np.concatenate([pivotal, others(pivotal, n)])
    return sparse.csr_array((data, (row, col)), shape=(n, n))[order]


def compression(matrix: Any) -> Compression | None:
    """That of a square matrix; None if it has a large cluster of entries that is singular."""
    n = matrix.shape[0]
    rows, cols = (np.unique(indices) for indices in matrix.nonzero())
    of_rows, of_cols = [], []
    if not is_regular(matrix[rows][:, cols]):
        for own_rows, own_cols in _clusters(matrix):
            longest = max(len(own_rows), len(own_cols))
            if longest == 1 or not is_small(longest):
                continue
            stack = with_copies(matrix[own_rows][:, own_cols].toarray())
            left, right = pivots(stack)
            below, beside = dependence(stack, left, right)
            of_rows.append((np.delete(own_rows, left), own_rows[left], below[0]))
            of_cols.append((np.delete(own_cols, right), own_cols[right], beside[0].T))
        rows = np.setdiff1d(rows, [row for own, _, _ in of_rows for row in own])
        cols = np.setdiff1d(cols, [col for own, _, _ in of_cols for col in own])
        if not is_regular(matrix[rows][:, cols]):
            return None
    left, right = _elimination(rows, of_rows, n), _elimination(cols, of_cols, n)
    return Compression(left, sparse.csr_array(right.T), cols, left.nnz == right.nnz == n)


def _transformed(left: Any, matrix: Any, right: Any) -> Any:
    """The product, with zeros where it cancels."""
    product = left @ matrix @ right
    terms = abs(left) @ abs(matrix) @ abs(right)
    return sparse.csr_array(product.multiply(abs(product) > CANCELLED * terms))


def semi_explicit(A: Any, E: Any, only_plain: bool) -> SemiExplicit | None:
    """The form, if the pencil has it; with `only_plain`, if E needs no more than a permutation."""
    equations, units = equilibrating(A, E)
    A, E = scaled(A, equations, units), scaled(E, equations, units)
    if (outer := compression(E)) is None or (only_plain and not outer.is_plain):
        return None
    size, n = A.shape[0], len(outer.cols)
    A, E11 = _transformed(outer.left, A, outer.right), (outer.left @ E @ outer.right)[:n, :n]
    if (inner := compression(A[n:, n:])) is None:
        return None
    # The states get their own units back.
    back = sparse.diags_array(1 / units[outer.cols])
    left = sparse.block_diag([sparse.eye_array(n), inner.left], format="csr")
    right = sparse.block_diag([back, inner.right], format="csr")
    A, E11 = sparse.coo_array(_transformed(left, A, right)), sparse.csr_array(E11 @ back)
    first = n + len(inner.cols)
    is_kept = (np.minimum(A.row, A.col) < n) | (np.maximum(A.row, A.col) < first)
    A = sparse.csr_array((A.data[is_kept], (A.row[is_kept], A.col[is_kept])), shape=A.shape)
    if first < size and not is_regular(saddle(A, E11, size - first)):
        return None
    left = sparse.csr_array(left @ outer.left @ sparse.diags_array(equations))
    right = sparse.csr_array(sparse.diags_array(units) @ outer.right @ right)
    return SemiExplicit(A, E11, size - first, left, right, outer.cols)


def is_singular_pencil(A: Any, E: Any) -> bool:
    """Whether ``A - s E`` is singular at all s, as judged at a slow, a middling and a fast one."""
    equations, units = equilibrating(A, E)
    A, E = scaled(A, equations, units), scaled(E, equations, units)
    rate = (abs(A).sum() or 1.0) / (abs(E).sum() or 1.0)
    # An irrational multiple of the rate is no pole.
    shifts = np.pi * rate * np.array([1, 1e-4, 1e4])
    return not any(is_regular(A - shift * E) for shift in shifts)
