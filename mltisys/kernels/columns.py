"""Norms, products and bases of tall blocks of columns, on NumPy's BLAS."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import linalg

from mltisys._checks import EPS, Array
from mltisys._options import require_fit

#: A linear map of columns, usually an inverse.
Solver: TypeAlias = Callable[[Array], Array]

_NRM2 = {kind: linalg.get_blas_funcs("nrm2", dtype=np.dtype(kind)) for kind in "fdFD"}


def by_parts(solve: Solver) -> Solver:
    """Extend a solver in real arithmetic to complex right-hand sides."""

    def extended(columns: Array) -> Array:
        if np.iscomplexobj(columns):
            return solve(columns.real) + 1j * solve(columns.imag)
        return solve(columns)

    return extended


def fro(array: Array) -> float:
    """The Frobenius norm of an array, safe from overflow."""
    if not array.size:
        return 0.0
    norm = _NRM2.get(array.dtype.char) if array.size < 2**31 else None
    entries = array.ravel(order="K")
    return float(norm(entries) if norm else linalg.norm(entries, check_finite=False))


def triangle(matrix: Array) -> Array:
    """The R of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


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


def times(matrix: Array, columns: Array) -> Array:
    """``matrix @ columns`` with contiguous columns, sparing a tall real matrix a complex copy."""
    if np.iscomplexobj(columns) and not np.iscomplexobj(matrix):
        return (columns.real.T.copy() @ matrix.T + 1j * (columns.imag.T.copy() @ matrix.T)).T
    return (columns.T @ matrix.T).T


def beside(*blocks: Array) -> Array:
    """The columns of all `blocks`, each contiguous, within the size limit."""
    shape = (len(blocks[0]), sum(block.shape[1] for block in blocks))
    require_fit(shape, np.result_type(*blocks), "a low-rank factor")
    return np.concatenate([block.T for block in blocks]).T


def unit_rows(matrix: Array) -> Array:
    """The nonzero rows of `matrix`, each scaled to length 1."""
    peaks = np.abs(matrix).max(axis=1, initial=0)
    rows = matrix[peaks > 0] / peaks[peaks > 0, None]
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def real_span(columns: Array, rank: int) -> Array:
    """A real orthonormal basis of a subspace that is its own conjugate."""
    return np.linalg.svd(np.hstack([columns.real, columns.imag]), full_matrices=False)[0][:, :rank]


def selection(size: int, indices: Array) -> Array:
    """The columns `indices` of the identity."""
    require_fit((size, len(indices)), float, "a low-rank factor")
    columns = np.zeros((size, len(indices)), order="F")
    columns[indices, np.arange(len(indices))] = 1
    return columns


def unit_columns(matrix: Array) -> tuple[Array, Array]:
    """The columns scaled to length 1, or left at 0, and their lengths."""
    lengths = np.array([fro(column) for column in matrix.T])
    return matrix / np.where(lengths > 0, lengths, 1), lengths


def independent(columns: Array, share: float = 1e-11) -> Array:
    """The indices of as few `columns` as span them all, but for this `share` of each."""
    if not columns.size:
        return np.zeros(0, int)
    R, order = linalg.qr(unit_columns(columns)[0], mode="raw", pivoting=True)[1:]
    return np.sort(order[: np.count_nonzero(np.abs(np.diagonal(R)) > share)])


def spanned(matrix: Array) -> tuple[Array, Array]:
    """An orthonormal basis that holds every column to rounding, and their coordinates in it."""
    basis = leading_range(unit_columns(matrix)[0], 20 * EPS, guess=min(matrix.shape))
    return basis, basis.conj().T @ matrix


def leading_range(matrix: Array, level: float, most: float = np.inf, guess: int = 100) -> Array:
    """The left singular vectors of the values above `level`, and at least one.

    A wide matrix is sampled by `guess` random combinations, and by twice as many while those keep
    adding something new. Once there are more than `most` vectors, any that many are returned.
    """
    random = np.random.default_rng(0)
    while 3 * guess < 2 * min(matrix.shape):
        sample = matrix @ random.standard_normal((matrix.shape[1], guess)) / np.sqrt(guess)
        basis, values, _ = np.linalg.svd(sample, full_matrices=False)
        rank = max(1, int(np.count_nonzero(values > level)))
        # A few combinations to spare show that the rest is as small.
        if rank <= guess - max(4, guess // 8) or rank > most:
            return basis[:, :rank]
        guess *= 2
    is_wide = matrix.shape[1] > 2 * len(matrix)
    square = triangle(matrix.conj().T).conj().T if is_wide else matrix
    basis, values, _ = np.linalg.svd(square, full_matrices=False)
    return basis[:, : max(1, int(np.count_nonzero(values > level)))]
