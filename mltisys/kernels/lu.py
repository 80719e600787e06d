"""Shifted solves by dense and sparse LU."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.csgraph import reverse_cuthill_mckee, structural_rank
from scipy.sparse.linalg import spilu, splu

from mltisys._checks import Array
from mltisys._options import require_fit, settings
from mltisys.errors import NoSolutionError, TooLargeError, listing

Solver: TypeAlias = Callable[[Array], Array]
#: Sparse factorizations by pencil and shift, the oldest first, each with the bytes that it holds.
Kept: TypeAlias = dict[tuple["SparsePencil", complex], tuple[Solver, int]]

#: Up to this half-width, LU of the whole band beats sparse LU.
_NARROW = 4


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


def _width(matrix: Any) -> int:
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return int(np.abs(rows - matrix.indices).max(initial=0))


def _band_solver(unfolding: Any, width: int, shift: complex, mass: Any) -> Solver:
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
            rough = spilu(dominant, 0.9, 1, permc_spec="MMD_AT_PLUS_A", **_ON_DIAGONAL)
            self._by_pattern[key] = np.argsort(rough.perm_c)
        order = self._by_pattern[key]
        return splu(matrix[order][:, order], "NATURAL", threshold, **_ON_DIAGONAL), order


def pivoted_lu(matrix: Any, threshold: float = 1.0) -> Any:
    """The LU factors of any CSC matrix; raises RuntimeError if it is singular.

    Where the pattern alone makes it so, SuperLU would hand an empty block to BLAS, which prints.
    """
    if not matrix.diagonal().all() and structural_rank(matrix != 0) < matrix.shape[0]:
        raise RuntimeError("the matrix is structurally singular")
    return splu(matrix, "COLAMD", threshold)


def _factorized(matrix: Any, shift: complex, orderings: Orderings) -> tuple[Solver, int]:
    """A solver with the CSC `matrix`, and the bytes that it holds."""
    pattern, peaks = matrix != 0, abs(matrix).max(axis=0).toarray().ravel()
    # On a grid the symmetric ordering halves the fill, but only if the pivots stay on the diagonal.
    is_dominant = peaks.all() and np.all(np.abs(matrix.diagonal()) >= 0.2 * peaks)
    diagonal = is_dominant and not (pattern != pattern.T).nnz
    try:
        if diagonal:
            factors, order = orderings.factorize(matrix, 0.1)
        else:
            factors, order = pivoted_lu(matrix, 0.1), None
    except RuntimeError as error:
        raise singular(shift) from error
    dtype, back = matrix.dtype, None if order is None else np.argsort(order)

    def solve(columns: Array) -> Array:
        if order is None:
            return factors.solve(np.asfortranarray(columns, dtype=dtype))
        ordered = columns.T.take(order, axis=-1).T.astype(dtype, copy=False)
        return factors.solve(ordered).T.take(back, axis=-1).T

    return solve if dtype.kind == "c" else by_parts(solve), factors.nnz * (dtype.itemsize + 4)


class SparsePencil:
    """``matrix - shift mass`` for sparse matrices; no `mass` is the identity."""

    def __init__(self, matrix: Any, mass: Any = None, orderings: Orderings | None = None) -> None:
        self.matrix, self.mass, self.orderings = matrix, mass, orderings or Orderings()
        self.width = max(_width(part) for part in (matrix, mass) if part is not None)

    def solver(self, shift: complex, kept: Kept | None = None) -> Solver:
        """Solve by sparse LU. The latest factors stay in `kept`, up to half the size limit."""
        n = self.matrix.shape[0]
        if not n:
            return np.array
        if self.width <= _NARROW:
            return _band_solver(self.matrix, self.width, shift, self.mass)
        kept = {} if kept is None else kept
        if (self, shift) in kept:
            return kept[self, shift][0]
        mass = sparse.eye_array(n) if self.mass is None else self.mass
        matrix = (self.matrix - shift * mass).tocsc()
        _require_room_for_fill(matrix)
        solve, _ = kept[self, shift] = _factorized(matrix, shift, self.orderings)
        while 2 * sum(size for _, size in kept.values()) > settings.max_bytes:
            del kept[next(iter(kept))]
        return solve


def has_definite_part(matrix: Any, orderings: Orderings) -> bool:
    """Whether the Hermitian part of a sparse matrix is positive definite, by its pivots."""
    part = sparse.csc_array(matrix + matrix.conj().T)
    if not np.all(part.diagonal().real > 0):
        return False
    try:
        _require_room_for_fill(part)
        factors = orderings.factorize(part, 0.0)[0]
    except (RuntimeError, TooLargeError):
        return False
    on_diagonal = np.array_equal(factors.perm_r, factors.perm_c)
    return on_diagonal and bool(np.all(factors.U.diagonal().real > 0))
