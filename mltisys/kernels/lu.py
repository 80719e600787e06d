"""Shifted solves by dense and sparse LU."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu, splu

from mltisys._checks import Array
from mltisys._options import require_fit, settings
from mltisys.errors import NoSolutionError, TooLargeError, listing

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
        return gbtrs(factors, width, width, columns, pivots)[0]

    return solve if np.iscomplexobj(factors) else by_parts(solve)


#: Narrow panels suit the small supernodes of a mesh. Without the symmetric mode SuperLU reorders
#: by the tree of ``A^T A``, which on an unstructured mesh can cost ten times the fill.
_ON_DIAGONAL: dict[str, Any] = {"relax": 2, "panel_size": 4, "options": {"SymmetricMode": True}}


@lru_cache(maxsize=4)
def _ordering(starts: bytes, rows: bytes) -> Array:
    """The minimum degree ordering of a symmetric pattern, which all shifts share."""
    indptr, indices = np.frombuffer(starts, np.intc), np.frombuffer(rows, np.intc)
    n = len(indptr) - 1
    pattern = sparse.csc_array((np.ones(len(indices)), indices, indptr), shape=(n, n))
    # SuperLU orders only as part of a factorization, and this one drops every entry.
    dominant = sparse.csc_array(pattern + 4.0 * n * sparse.eye_array(n))
    rough = spilu(dominant, 0.9, 1, permc_spec="MMD_AT_PLUS_A", **_ON_DIAGONAL)
    return np.argsort(rough.perm_c)


def _in_order(matrix: Any, threshold: float) -> tuple[Any, Array]:
    """The factors of a CSC matrix of symmetric pattern in the order that is returned with them."""
    matrix.sort_indices()
    order = _ordering(*(part.astype(np.intc).tobytes() for part in (matrix.indptr, matrix.indices)))
    return splu(matrix[order][:, order], "NATURAL", threshold, **_ON_DIAGONAL), order


def _factorized(matrix: Any, shift: complex) -> tuple[Solver, int]:
    """A solver with the CSC `matrix`, and the bytes that it holds."""
    pattern, peaks = matrix != 0, abs(matrix).max(axis=0).toarray().ravel()
    # On a grid the symmetric ordering halves the fill, but only if the pivots stay on the diagonal.
    diagonal = np.all(np.abs(matrix.diagonal()) >= 0.2 * peaks) and not (pattern != pattern.T).nnz
    try:
        factors, order = _in_order(matrix, 0.1) if diagonal else (splu(matrix, "COLAMD", 0.1), None)
    except RuntimeError as error:
        raise singular(shift) from error
    dtype, back = matrix.dtype, None if order is None else np.argsort(order)

    def solve(columns: Array) -> Array:
        if order is None:
            return factors.solve(np.asfortranarray(columns, dtype=dtype))
        ordered = columns.T.take(order, axis=-1).T.astype(dtype, copy=False)
        return factors.solve(ordered).T.take(back, axis=-1).T

    return solve if dtype.kind == "c" else by_parts(solve), factors.nnz * (dtype.itemsize + 4)


class _Kept(NamedTuple):
    solve: Solver
    size: int
    #: Held so that their ids, which are part of the key, are not given to other matrices.
    matrices: tuple[Any, Any]


_kept: ContextVar[dict[tuple[int, int, complex], _Kept] | None] = ContextVar("kept", default=None)


@contextmanager
def keeping_factors() -> Iterator[None]:
    """Within the block, keep the latest sparse factorizations, up to half the size limit."""
    token = _kept.set({} if (outer := _kept.get()) is None else outer)
    try:
        yield
    finally:
        _kept.reset(token)


def factored_near(shift: complex) -> complex:
    """`shift`, in the right half-plane, or a close one whose sparse factors are kept.

    The Cayley transform of the substitute still halves the mode that `shift` would remove.
    """
    left = {
        other: abs(shift - other) / abs(shift + other.conjugate())
        for *_, other in _kept.get() or ()
        if other.real > 0
    }
    best = min(left, key=left.__getitem__, default=shift)
    return best if left.get(best, 1) < 0.5 else shift


def sparse_solver(unfolding: Any, shift: complex, mass: Any = None) -> Solver:
    """Solve ``(unfolding - shift mass) X = columns`` by sparse LU; no `mass` is the identity."""
    if not (n := unfolding.shape[0]):
        return np.array
    if (width := max(_width(part) for part in (unfolding, mass) if part is not None)) <= 4:
        return _band_solver(unfolding, width, shift, mass)
    kept, key = _kept.get(), (id(unfolding), id(mass), shift)
    if kept and key in kept:
        return kept[key].solve
    matrix = (unfolding - shift * (sparse.eye_array(n) if mass is None else mass)).tocsc()
    _require_room_for_fill(matrix)
    solve, size = _factorized(matrix, shift)
    if kept is not None:
        kept[key] = _Kept(solve, size, (unfolding, mass))
        while 2 * sum(entry.size for entry in kept.values()) > settings.max_bytes:
            del kept[next(iter(kept))]
    return solve


def has_definite_part(matrix: Any) -> bool:
    """Whether the Hermitian part of a sparse matrix is positive definite, by its pivots."""
    part = sparse.csc_array(matrix + matrix.conj().T)
    if not np.all(part.diagonal().real > 0):
        return False
    try:
        _require_room_for_fill(part)
        factors = _in_order(part, 0.0)[0]
    except (RuntimeError, TooLargeError):
        return False
    on_diagonal = np.array_equal(factors.perm_r, factors.perm_c)
    return on_diagonal and bool(np.all(factors.U.diagonal().real > 0))
