"""Shifted solves by dense and sparse LU."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys.errors import NoSolutionError, listing

Solver: TypeAlias = Callable[[Array], Array]


def singular(shift: complex) -> NoSolutionError:
    """The error for a shift that is an eigenvalue."""
    return NoSolutionError(f"the equation is singular: {listing(shift)} is an eigenvalue", shift)


def by_parts(solve: Solver) -> Solver:
    """Extend a solver in real arithmetic to complex right-hand sides."""

    def extended(columns: Array) -> Array:
        if np.iscomplexobj(columns):
            return solve(columns.real) + 1j * solve(columns.imag)
        return solve(columns)

    return extended


def lu_solver(matrix: Array, shift: complex) -> Solver:
    """Solve ``(matrix - shift I) X = columns`` by dense LU."""
    if not matrix.size:
        return np.array
    shifted = np.array(matrix, dtype=np.result_type(matrix, shift), order="F")
    shifted[np.diag_indices_from(shifted)] -= shift
    if len(shifted) <= 64:
        # SciPy's solver wakes a second BLAS thread pool, which stalls the large products around it.
        if not np.linalg.slogdet(shifted)[0]:
            raise singular(shift)
        return partial(np.linalg.solve, shifted)
    getrf, getrs = get_lapack_funcs(("getrf", "getrs"), (shifted,))
    factors, pivots, info = getrf(shifted, overwrite_a=True)
    if info:
        raise singular(shift)

    def solve(columns: Array) -> Array:
        return getrs(factors, pivots, columns)[0] if columns.size else columns.astype(factors.dtype)

    return solve if np.iscomplexobj(factors) else by_parts(solve)


def equilibrated_solver(matrix: Array, shift: complex) -> Solver:
    """Solve with a small `matrix` whose rows and columns have any units; errors name `shift`."""
    rows, cols, sizes = np.ones((len(matrix), 1)), np.ones(len(matrix)), np.abs(matrix)
    if not (np.isfinite(sizes).all() and sizes.any(axis=0).all() and sizes.any(axis=1).all()):
        raise singular(shift)
    for _ in range(8 if len(matrix) > 1 else 0):
        scaled = sizes / rows / cols
        rows, cols = rows * np.sqrt(scaled.max(1, keepdims=True)), cols * np.sqrt(scaled.max(0))
    try:
        rough = lu_solver(matrix / rows / cols, 0.0)
    except NoSolutionError:
        raise singular(shift) from None

    def solve(columns: Array) -> Array:
        # One step of refinement makes the error small in each entry, whatever the pivots were.
        solution = rough(columns / rows) / cols[:, None]
        return solution + rough((columns - matrix @ solution) / rows) / cols[:, None]

    return solve


def _require_room_for_fill(matrix: Any) -> None:
    """Refuse a large mesh whose cross-section is so wide that its LU factors cannot fit."""
    n = matrix.shape[0]
    if n > 50_000 and matrix.nnz > 4.5 * n:
        # A few full rows or columns, such as a sensor's, are eliminated last and cost no fill.
        pattern = sparse.csr_array(abs(matrix) + abs(matrix).T)
        mesh = np.flatnonzero(np.diff(pattern.indptr) <= np.sqrt(n))
        matrix = sparse.csr_array(pattern[mesh][:, mesh].astype(matrix.dtype))
        position = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
        filled = np.flatnonzero(np.diff(matrix.indptr))
        first = np.minimum.reduceat(position[matrix.indices], matrix.indptr[filled])
        width = int(np.maximum(position[filled] - first, 0).mean()) if filled.size else 0
        # On grids the factors have some 60 times the entries of the mean envelope squared.
        remedy = (
            "On a 3-D grid, use kron_sum, plus diag for coefficients that vary; mlti.compress "
            "finds that form in a flat matrix."
        )
        require_fit((60 * width, width), matrix.dtype, "sparse LU, by estimate,", remedy)


def _band_solver(unfolding: Any, width: int, shift: complex) -> Solver:
    """LU of a narrow band, as along one axis, at a small part of the cost of sparse LU."""
    n = unfolding.shape[0]
    bands = np.zeros((3 * width + 1, n), np.result_type(unfolding.dtype, shift), order="F")
    for k in range(-width, width + 1):
        bands[2 * width - k, max(k, 0) : n + min(k, 0)] = unfolding.diagonal(k)
    bands[2 * width] -= shift
    gbtrf, gbtrs = get_lapack_funcs(("gbtrf", "gbtrs"), (bands,))
    factors, pivots, info = gbtrf(bands, width, width, overwrite_ab=True)
    if info:
        raise singular(shift)

    def solve(columns: Array) -> Array:
        if not columns.size:
            return columns.astype(factors.dtype)
        return gbtrs(factors, width, width, columns, pivots)[0]

    return solve if np.iscomplexobj(factors) else by_parts(solve)


def sparse_solver(unfolding: Any, shift: complex) -> Solver:
    """Solve ``(unfolding - shift I) X = columns`` by sparse LU."""
    if not unfolding.shape[0]:
        return np.array
    rows = np.repeat(np.arange(unfolding.shape[0]), np.diff(unfolding.indptr))
    if (width := int(np.abs(rows - unfolding.indices).max(initial=0))) <= 4:
        return _band_solver(unfolding, width, shift)
    _require_room_for_fill(unfolding)
    matrix = (unfolding - shift * sparse.eye_array(unfolding.shape[0])).tocsc()
    pattern, peaks = matrix != 0, abs(matrix).max(axis=0).toarray().ravel()
    # On a grid this ordering halves the fill, but only if the pivots stay on the diagonal.
    diagonal = np.all(np.abs(matrix.diagonal()) >= 0.2 * peaks) and not (pattern != pattern.T).nnz
    ordering = "MMD_AT_PLUS_A" if diagonal else "COLAMD"
    try:
        factors = splu(matrix, permc_spec=ordering, diag_pivot_thresh=0.1)
    except RuntimeError as error:
        raise singular(shift) from error

    def solve(columns: Array) -> Array:
        return factors.solve(np.asfortranarray(columns, dtype=matrix.dtype))

    return solve if matrix.dtype.kind == "c" else by_parts(solve)
