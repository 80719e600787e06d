"""Finding the structure of a tensor that is given by its entries.

Every comparison is relative to the entry itself, never to a norm, so units do not matter. For the
same reason a CPD comes from elimination on the entries and not from an SVD, which would also mix
identities and stencils into dense factors.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, TypeAlias, cast, overload

import numpy as np
from scipy import sparse

from mltisys._checks import EPS, Array, Shape, as_positive
from mltisys._options import is_small
from mltisys.errors import TooLargeError
from mltisys.systems.modes import Modes
from mltisys.systems.operands import from_control
from mltisys.systems.system import ForeignSystem, MLTISystem, SystemLike, assembled, derived
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.constructors import cp, kron_sum, read_tensor
from mltisys.tensors.forms.kron_sum import axes_of
from mltisys.tensors.forms.sparse import Sparse, sparse_unfolding
from mltisys.tensors.forms.sum import add, split_low_rank
from mltisys.tensors.labels import NamedShape
from mltisys.tensors.shapes import kron_sum_terms, pad, profiles, trim

#: One sparse matrix per mode.
_Term: TypeAlias = list[Any]

#: The most terms that a short CPD has.
_MAX_TERMS = 16
#: How many entries the search for a grid by trial may visit: a few seconds' worth.
_SEARCH = 20_000_000
#: The rounding of a sum, relative to the sizes of its terms.
_ROUNDING = 64 * EPS


@overload
def compress(A: MLTISystem | ForeignSystem, tol: float = ...) -> MLTISystem: ...
@overload
def compress(A: TensorLike, tol: float = ...) -> PairedTensor: ...
def compress(A: TensorLike | SystemLike, tol: float = 1e-12) -> PairedTensor | MLTISystem:
    """Store a tensor in the cheapest form found, so that structured methods apply to it.

    The forms are, in this order: a Kronecker sum, a Kronecker sum plus a diagonal, and a CPD of
    at most 16 terms. If none fits, the tensor is returned as it was. Labels are kept.

    Parameters
    ----------
    A : PairedTensor, array_like, sparse matrix or system
        For a square matrix without modes or labels, the sizes of the grid are sought in the
        offsets of its diagonals, and the result has those modes, the first running fastest. If
        you know them, `fold` the matrix first. Of a system, A is compressed.
    tol : float
        How much each entry may change, relative to itself: however small, none is dropped, and
        zeros stay zero. An entry in which terms cancel may also change by their rounding, up to
        ``sqrt(tol)`` of itself.

    See Also
    --------
    kron_sum, cp, fold

    Examples
    --------
    >>> line = np.eye(4, k=-1) - 2 * np.eye(4) + np.eye(4, k=1)
    >>> K = np.kron(np.eye(3), line) + np.kron(line[:3, :3], np.eye(4))
    >>> mlti.compress(K)
    <PairedTensor (4, 3) <- (4, 3), float64, Kronecker sum>
    >>> I = np.eye(12)
    >>> mlti.compress(np.block([[0 * I, I], [1e15 * K, -0.1 * I]]))
    <PairedTensor (4, 3, 2) <- (4, 3, 2), float64, CPD of 3 terms>
    """
    if (tol := as_positive(tol, "tol")) >= 1:
        raise ValueError(f"tol is a relative error and must be below 1, got {tol}")
    if not hasattr(A, "isctime"):
        return _compressed(read_tensor(A, "A"), tol)
    sys = A if isinstance(A, MLTISystem) else from_control(cast(ForeignSystem, A))
    found = _compressed(sys.A, tol)
    if found.row_shape == sys.A.row_shape or len(sys._parts) > 1:
        return derived(sys, A=found)
    data = sys._data._replace(A=found, states=Modes.default("state", found.row_shape))
    return assembled(data, sys.dt, sys.name, None)


def _compressed(A: PairedTensor, tol: float) -> PairedTensor:
    # A part of low rank, such as a feedback, is cheap already and would fill every entry.
    body, thin = split_low_rank(A)
    if body is None or 0 in A._size:
        return A
    try:
        matrix = _entries(body)
        with np.errstate(all="ignore"):  # Whatever overflows fails the final comparison.
            found = None if matrix is None else _structure(matrix, A.row_shape, A.col_shape, tol)
    except TooLargeError:
        return A
    if found is None or _is_no_shorter(found, body):
        return A
    labelled = isinstance(A.row_shape, NamedShape) or isinstance(A.col_shape, NamedShape)
    if labelled or not _is_flat(A.row_shape, A.col_shape):
        found = found._reshaped(A.row_shape, A.col_shape)
    return reduce(add, (part._reshaped(found.row_shape, found.col_shape) for part in thin), found)


def _is_no_shorter(found: PairedTensor, given: PairedTensor) -> bool:
    if axes_of(found) is not None or (before := given._terms()) is None:
        return False
    after = found._terms()
    return after is not None and len(after) >= len(before)


def _entries(A: PairedTensor) -> Any:
    """The unfolding without stored zeros; None if A has its best form, or no entries at hand."""
    if A._scalar() is not None or axes_of(A) is not None:
        return None
    if not A._is_dense and (band := A._band) is not None:
        matrix = sparse.csr_array(band[0], copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix
    return sparse.csr_array(A._unfolded()) if A._is_dense or is_small(max(A._size)) else None


def _is_flat(rows: Shape, cols: Shape) -> bool:
    return len(trim(rows)) == len(trim(cols)) == 1


def _structure(matrix: Any, rows: Shape, cols: Shape, tol: float) -> PairedTensor | None:
    if not matrix.nnz:
        return None
    if not _is_flat(rows, cols):
        order = max(len(trim(rows)), len(trim(cols)))
        return _on_modes(matrix, pad(rows, order), pad(cols, order), tol)
    if matrix.shape[0] != matrix.shape[1]:
        return None
    grid = _grid(matrix)
    found = _on_modes(matrix, grid, grid, tol) if len(grid) > 1 else None
    if found is not None and axes_of(found._summands()[0]) is not None:
        return found
    finer = _refined(matrix, grid, max(tol, 1e-9))
    return (_on_modes(matrix, finer, finer, tol) if finer != grid else None) or found


def _on_modes(matrix: Any, rows: Shape, cols: Shape, tol: float) -> PairedTensor | None:
    found = _as_kron_sum(matrix, rows, tol) if rows == cols else None
    found = found or _as_cpd(matrix, rows, cols, tol)
    return None if found is None or found._sparse() is not None else found


def _divisors(n: int) -> list[int]:
    low = [size for size in range(2, math.isqrt(n) + 1) if n % size == 0]
    return sorted({*low, *(n // size for size in low)})


def _refined(matrix: Any, grid: Shape, tol: float) -> Shape:
    """`grid` with those modes divided whose blocks share diagonals, as interleaved states do."""
    entries = matrix.tocoo()
    sizes: list[int] = []
    weights = np.random.default_rng(0).uniform(1, 2, (2, matrix.shape[0]))
    for mode, size in enumerate(grid):
        (i, row), (j, col) = _split(entries.row, grid, mode), _split(entries.col, grid, mode)
        values = entries.data * weights[0, row] * weights[1, col]
        own = sparse.csr_array((values, (i, j)), (size, size))
        halves = _halves(own, tol)
        sizes += [size] if halves is None else _refined(own, halves, tol)
    return tuple(sizes)


def _halves(matrix: Any, tol: float) -> Shape | None:
    """Two modes on which `matrix` has two terms at most: a band cut at a wrong place has three."""
    n, is_diagonal = matrix.shape[0], matrix.nnz <= np.count_nonzero(matrix.diagonal())
    # A ring cut in the middle has only two, and is better left whole.
    if is_diagonal or _agrees(matrix[1:, 1:], matrix[:-1, :-1], 0 * matrix[1:, 1:], tol):
        return None
    entries, counts = matrix.tocoo(), {}
    for size in _divisors(n)[: _SEARCH // matrix.nnz]:
        shape = (size, n // size)
        if None not in (terms := list(_peeled(entries, shape, shape, tol, 2))):
            counts[shape] = len(terms)
    return min(counts, key=counts.__getitem__, default=None)


def _grid(matrix: Any) -> Shape:
    """The mode sizes for which each diagonal is one step on the grid."""
    n, entries = matrix.shape[0], matrix.tocoo()
    rows, cols = entries.row.astype(np.int64), entries.col.astype(np.int64)
    sample = np.random.default_rng(0).integers(len(rows), size=min(len(rows), 20_000))

    def separates(stride: int, row: Array, col: Array) -> bool:
        # At a wrong stride, some entries of a diagonal reach one block further than the others.
        further, offset = col % stride < row % stride, col - row + n
        seen = np.zeros(2 * n, bool)
        seen[offset[further]] = True
        return not seen[offset[~further]].any()

    strides = [1]
    for stride in _divisors(n):
        plausible = stride % strides[-1] == 0 and separates(stride, rows[sample], cols[sample])
        if plausible and separates(stride, rows, cols):
            strides.append(stride)
    sizes: list[int] = []
    was_idle = False
    for stride, following in zip(strides, [*strides[1:], n]):
        size = following // stride
        # Nothing tells how a mode without coupling divides, so it stays whole.
        idle = np.array_equal(rows // stride % size, cols // stride % size)
        sizes.append(size * sizes.pop() if idle and was_idle else size)
        was_idle = idle
    return tuple(sizes)


def _agrees(result: Any, given: Any, terms: Any, tol: float) -> bool:
    """Whether `result`, summed from parts of total size `terms`, is `given` in every entry."""
    error, size = abs(result - given), abs(given)
    return bool(
        (error - tol * size - _ROUNDING * terms).max() <= 0
        and (error - math.sqrt(tol) * size).max() <= 0
    )


def _as_kron_sum(matrix: Any, shape: Shape, tol: float) -> PairedTensor | None:
    """A Kronecker sum, plus a diagonal if that is needed."""
    if matrix.nnz > matrix.shape[0] * sum(shape):
        return None
    diagonal = matrix.diagonal()
    coupling = sparse.csr_array(matrix - _diagonal(diagonal))
    fibres = [np.arange(size) * math.prod(shape[:mode]) for mode, size in enumerate(shape)]
    factors = [coupling[fibre][:, fibre] for fibre in fibres]
    if coupling.nnz != sum(f.nnz * (len(diagonal) // size) for f, size in zip(factors, shape)):
        return None
    rebuilt = sparse_unfolding(kron_sum_terms(factors))
    if not _agrees(rebuilt, coupling, abs(rebuilt), tol):
        return None

    def with_diagonals(lines: Sequence[Array]) -> PairedTensor:
        return kron_sum(*(factor + _diagonal(line) for factor, line in zip(factors, lines)))

    field = diagonal.reshape(shape, order="F")
    lines = _lines_through_smallest(field, factors)
    if _agrees(_spread(lines), field, _spread([abs(line) for line in lines]), tol):
        return with_diagonals(lines)
    if not coupling.nnz:
        return None
    # The Kronecker sum preconditions the whole, so it takes as much of the diagonal as it can.
    # Medians fit most of it, and ignore its outliers.
    lines = profiles(field, np.median)
    rest = field - (fit := _spread(lines))
    rest[abs(rest) <= tol * abs(field)] = 0
    if not _agrees(fit + rest, field, 0, tol):
        lines, rest = [np.zeros(size) for size in shape], field
    return add(with_diagonals(lines), Sparse(shape, shape, _diagonal(rest.ravel(order="F"))))


def _diagonal(values: Array) -> Any:
    return sparse.diags_array(values, format="csr")


def _spread(lines: Sequence[Array]) -> Array:
    """The diagonal of a Kronecker sum, as a field, from those of its factors."""
    return reduce(np.add.outer, lines)


def _lines_through_smallest(field: Array, factors: Sequence[Any]) -> list[Array]:
    """One diagonal per mode, read where no large entry of another mode rounds it."""
    at: Any = np.unravel_index(np.argmin(abs(field)), field.shape)
    # Any shares of the common entry would do; these give a Laplacian its own factors back.
    shares = np.array([abs(factor[[i]]).sum() for factor, i in zip(factors, at)])
    shares = shares / shares.sum() if shares.any() else np.eye(len(at))[0]
    return [
        field[(*at[:mode], slice(None), *at[mode + 1 :])] - field[at] + share * field[at]
        for mode, share in enumerate(shares)
    ]


def _as_cpd(matrix: Any, rows: Shape, cols: Shape, tol: float) -> PairedTensor | None:
    """A short CPD, if it has fewer entries than the matrix."""
    terms: list[_Term] = []
    for term in _peeled(matrix.tocoo(), rows, cols, tol / len(rows), _MAX_TERMS):
        if term is None or len(terms) == _MAX_TERMS:
            return None
        terms.append(term)
    if sum(factor.nnz for term in terms for factor in term) >= matrix.nnz:
        return None
    expanded = sum(math.prod(factor.nnz for factor in term) for term in terms)
    if expanded > 4 * _MAX_TERMS * matrix.nnz:
        return None
    sizes = sparse_unfolding([[abs(factor) for factor in term] for term in terms])
    return cp(terms) if _agrees(sparse_unfolding(terms), matrix, sizes, tol) else None


def _peeled(
    entries: Any, rows: Shape, cols: Shape, tol: float, limit: int
) -> Iterator[_Term | None]:
    """The terms, by splitting off one mode after another; None if there are too many.

    The shortest mode comes last and takes the coefficients. The factors of the others are
    combinations of the tensor's own slices, so they are normal and commute if those do.
    """
    if len(rows) == 1:
        yield [entries]
        return
    mode = int(np.argmax(np.multiply(rows, cols, dtype=float)))
    (i, row), (j, col) = _split(entries.row, rows, mode), _split(entries.col, cols, mode)
    other_rows, other_cols = ((*shape[:mode], *shape[mode + 1 :]) for shape in (rows, cols))
    own_size, other_size = (rows[mode], cols[mode]), (math.prod(other_rows), math.prod(other_cols))
    own, own_index = np.unique(i * own_size[1] + j, return_inverse=True)
    others, other_index = np.unique(row * other_size[1] + col, return_inverse=True)
    table = sparse.csr_array((entries.data, (own_index, other_index)))
    # A tensor without structure shows it in a few columns already.
    hopeless = len(others) > 512 and _basis(table[:, :: len(others) // 128], tol, limit) is None
    if hopeless or (found := _basis(table, tol, limit)) is None:
        yield None
        return
    for vector, pivot in zip(*found):
        at, line = np.flatnonzero(vector), table[[pivot]]
        factor = sparse.csr_array((vector[at], np.divmod(own[at], own_size[1])), own_size)
        places = np.divmod(others[line.indices], other_size[1])
        part = sparse.coo_array((line.data, places), other_size)
        for term in _peeled(part, other_rows, other_cols, tol, limit):
            yield None if term is None else [*term[:mode], factor, *term[mode:]]


def _split(index: Array, shape: Shape, mode: int) -> tuple[Array, Array]:
    """An unfolded index as the index along `mode`, and the unfolded index of the other modes."""
    stride = math.prod(shape[:mode])
    upper, faster = np.divmod(index.astype(np.int64), stride)
    slower, own = np.divmod(upper, shape[mode])
    return own, faster + stride * slower


def _basis(table: Any, tol: float, limit: int) -> tuple[Array, list[int]] | None:
    """At most `limit` vectors and rows, such that ``table = vectors.T @ table[rows]``."""
    size = abs(table)
    peaks, counts = size.max(axis=1).toarray().ravel(), np.bincount(table.indices)
    vectors = np.zeros((0, table.shape[0]), table.dtype)
    pivots: list[int] = []
    residual, terms = table, size
    while True:
        wrong = abs(residual) > tol * size + _ROUNDING * terms
        if not wrong.nnz:
            return vectors, pivots
        if len(pivots) == limit:
            return None
        # The sparsest column comes first, which finds identities; of those, the least cancelled.
        columns = np.flatnonzero(np.bincount(wrong.indices))
        columns = columns[counts[columns] == counts[columns].min()]
        left, whole = (abs(matrix).sum(axis=0)[columns] for matrix in (residual, terms))
        column = [columns[np.argmax(left / whole)]]
        vector, noise = (matrix[:, column].toarray().ravel() for matrix in (residual, terms))
        vector[abs(vector) <= _ROUNDING * noise] = 0
        score = np.divide(abs(vector), peaks, out=np.zeros(len(peaks)), where=peaks > 0)
        # A pivot where the earlier vectors are zero leaves them as they are.
        fresh = score * ~vectors.any(axis=0) * (abs(vector) > 1e-3 * abs(vector).max())
        pivot = int(np.argmax(fresh if fresh.any() else score))
        # Complex division does not give exactly 1 for equal numbers.
        vector = np.where(vector == vector[pivot], 1, vector / vector[pivot])
        update = np.outer(vectors[:, pivot], vector)
        vectors = np.where(abs(vectors - update) <= _ROUNDING * abs(update), 0, vectors - update)
        vectors, pivots = np.vstack([vectors, vector]), [*pivots, pivot]
        basis, lines = sparse.csr_array(vectors.T), table[pivots]
        fill = np.count_nonzero(vectors, axis=1) @ np.diff(lines.indptr)
        if fill > 4 * len(pivots) * table.nnz or not np.isfinite(vectors).all():
            return None
        residual, terms = table - basis @ lines, size + abs(basis) @ abs(lines)
