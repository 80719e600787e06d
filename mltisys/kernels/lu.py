"""Solves by dense, banded and sparse LU."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.csgraph import maximum_bipartite_matching, reverse_cuthill_mckee
from scipy.sparse.linalg import spilu, splu

from mltisys._checks import Array
from mltisys.errors import NoSolutionError, listing
from mltisys.kernels.columns import Solver, by_parts


def singular(shift: complex) -> NoSolutionError:
    """The error for a shift that is an eigenvalue."""
    return NoSolutionError(f"the equation is singular: {listing(shift)} is an eigenvalue", shift)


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
        if not columns.size:
            return columns.astype(factors.dtype)
        # SciPy renumbers the pivots in place during the call, so threads cannot share them.
        return getrs(factors, pivots.copy(), columns)[0]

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


def band_solver(unfolding: Any, width: int, shift: complex, mass: Any) -> Solver:
    """LU of a narrow band, as along one axis, at a small part of the cost of sparse LU."""
    n = unfolding.shape[0]
    matrix = unfolding if mass is None else unfolding - shift * mass
    bands = np.zeros((3 * width + 1, n), np.result_type(matrix.dtype, shift), order="F")
    for k in range(-width, width + 1):
        bands[2 * width - k, max(k, 0) : n + min(k, 0)] = matrix.diagonal(k)
    if mass is None:
        bands[2 * width] -= shift
    gbtrf, gbtrs = get_lapack_funcs(("gbtrf", "gbtrs"), (bands,))
    factors, pivots, info = gbtrf(bands, width, width, overwrite_ab=True)
    if info:
        raise singular(shift)

    def solve(columns: Array) -> Array:
        if not columns.size:
            return columns.astype(factors.dtype)
        return gbtrs(factors, width, width, columns, pivots.copy())[0]

    return solve if np.iscomplexobj(factors) else by_parts(solve)


#: Narrow panels suit the small supernodes of a mesh. Without the symmetric mode SuperLU reorders
#: by the tree of ``A^T A``, which on an unstructured mesh can cost ten times the fill.
_ON_DIAGONAL: dict[str, Any] = {"relax": 2, "panel_size": 4, "options": {"SymmetricMode": True}}
#: Factors are as good as pivoted ones if their solution is exact for entries changed by this share.
_BACKWARD = 1e-12


def envelope(pattern: Any, order: Array) -> float:
    """How far back the unknowns of a symmetric `pattern` reach in an `order`, on average."""
    position, filled = np.argsort(order), np.flatnonzero(np.diff(pattern.indptr))
    if not filled.size:
        return 0.0
    first = np.minimum.reduceat(position[pattern.indices], pattern.indptr[filled])
    return float(np.maximum(position[filled] - first, 0).mean())


def _multipliers_late(pattern: Any, order: Array) -> Array:
    """The `order`, with each unknown that has no diagonal entry moved behind its neighbours."""
    if (has_diagonal := pattern.diagonal() != 0).all():
        return order
    position = np.argsort(order)
    latest = sparse.csr_array(pattern @ sparse.diags_array(position + 0.5)).max(axis=1)
    return np.argsort(np.where(has_diagonal, position, latest.toarray().ravel()), kind="stable")


class Orderings:
    """The minimum degree orderings of a tensor's symmetric patterns, which all shifts share."""

    def __init__(self) -> None:
        self._by_pattern: dict[bytes, Array] = {}

    def factorize(self, matrix: Any, threshold: float) -> tuple[Any, Array]:
        """The factors of a CSC matrix, in the order that is returned with them."""
        matrix.sort_indices()
        n, structure = matrix.shape[0], (matrix.indices, matrix.indptr)
        key = np.concatenate(structure, dtype=np.intc).tobytes()
        if key not in self._by_pattern:
            pattern = sparse.csc_array((np.ones(matrix.nnz), *structure), shape=(n, n))
            # SuperLU orders only as part of a factorization, and this one drops every entry.
            dominant = sparse.csc_array(pattern + 4.0 * n * sparse.eye_array(n))
            # Minimum degree breaks its ties by number. The numbers that mesh refinement leaves can
            # cost six times the fill of those that follow a grid, or a front through the mesh.
            front = reverse_cuthill_mckee(dominant, symmetric_mode=True)
            if envelope(dominant, np.arange(n)) <= 2 * envelope(dominant, front):
                front = np.arange(n)
            dominant = dominant[front][:, front]
            rough = spilu(dominant, 0.9, 1, permc_spec="MMD_AT_PLUS_A", **_ON_DIAGONAL)
            self._by_pattern[key] = _multipliers_late(pattern, front[np.argsort(rough.perm_c)])
        order = self._by_pattern[key]
        return splu(matrix[order][:, order], "NATURAL", threshold, **_ON_DIAGONAL), order


def matched_rows(matrix: Any) -> Array:
    """For each column a row of its own in which it has an entry, or -1 if none is left."""
    pattern = sparse.csr_array(matrix != 0)
    # SciPy 1.13 takes no other indices.
    pattern.indices = pattern.indices.astype(np.intc)
    pattern.indptr = pattern.indptr.astype(np.intc)
    return maximum_bipartite_matching(pattern, perm_type="row")


def pivoted_lu(matrix: Any, threshold: float = 1.0) -> Any:
    """The LU factors of any CSC matrix; raises RuntimeError if it is singular.

    Where the pattern alone makes it so, SuperLU would hand an empty block to BLAS, which prints.
    """
    if not matrix.diagonal().all() and matched_rows(matrix).min() < 0:
        raise RuntimeError("the matrix is structurally singular")
    return splu(matrix, "COLAMD", threshold)


def _saddle_lu(matrix: Any, orderings: Orderings) -> tuple[Any, Array] | None:
    """A saddle point's factors without pivoting, which halves the fill, if they are accurate."""
    try:
        factors, order = orderings.factorize(matrix, 0.0)
    except RuntimeError:
        return None
    ordered, probe = matrix[order][:, order], np.random.default_rng(0).standard_normal(len(order))
    with np.errstate(all="ignore"):
        solution = factors.solve(probe.astype(matrix.dtype))
        errors = np.abs(ordered @ solution - probe) / (abs(ordered) @ np.abs(solution))
    return (factors, order) if errors.max() <= _BACKWARD else None


def sparse_lu(matrix: Any, shift: complex, orderings: Orderings) -> tuple[Solver, int]:
    """A solver with the CSC `matrix`, and the bytes that it holds."""
    pattern, peaks = matrix != 0, abs(matrix).max(axis=0).toarray().ravel()
    # On a grid the symmetric ordering halves the fill, but only if the pivots stay on the diagonal.
    is_dominant = peaks.all() and np.all(np.abs(matrix.diagonal()) >= 0.2 * peaks)
    is_symmetric, has_zero = not (pattern != pattern.T).nnz, not matrix.diagonal().all()
    is_saddle = is_symmetric and has_zero and matched_rows(matrix).min() >= 0
    try:
        if is_dominant and is_symmetric:
            factors, order = orderings.factorize(matrix, 0.1)
        elif is_saddle and (found := _saddle_lu(matrix, orderings)) is not None:
            factors, order = found
        else:
            factors, order = pivoted_lu(matrix, 0.1), None
    except RuntimeError as error:
        raise singular(shift) from error
    return ordered_solver(factors, order, matrix.dtype), factors.nnz * (matrix.dtype.itemsize + 4)


def ordered_solver(factors: Any, order: Array | None, dtype: np.dtype) -> Solver:
    """A solver from the sparse `factors` of a matrix whose unknowns were put in an `order`."""
    back = None if order is None else np.argsort(order)

    def solve(columns: Array) -> Array:
        if order is None:
            return factors.solve(np.asfortranarray(columns, dtype=dtype))
        ordered = columns.T.take(order, axis=-1).T.astype(dtype, copy=False)
        return factors.solve(ordered).T.take(back, axis=-1).T

    return solve if dtype.kind == "c" else by_parts(solve)
