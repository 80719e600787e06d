"""Inner, mode and Kronecker products, and the Vec operation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mltisys._checks import Array, as_array, as_count, as_shape
from mltisys._options import fits, require_fit
from mltisys.errors import ShapeError
from mltisys.tensors.aliases import FieldLike, TensorLike
from mltisys.tensors.arguments import as_operator, as_state
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.constructors import read_tensor
from mltisys.tensors.factored import plain
from mltisys.tensors.forms.cpd import CPD, aligned
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.kron import kron_shape
from mltisys.tensors.forms.low_rank import is_low_rank, plain_sides
from mltisys.tensors.forms.sparse import Sparse
from mltisys.tensors.labels import is_labelled, shape_of
from mltisys.tensors.lazy import unread_field
from mltisys.tensors.product_operands import join_kron
from mltisys.tensors.separable import SeparableField, fitted
from mltisys.tensors.shapes import interleave, pad, unfold_paired


def _inner_of_factors(thin: PairedTensor, other: PairedTensor) -> Any:
    """The inner product of a tensor that is stored as thin factors with an `other` one."""
    sides = plain_sides(thin)
    assert sides is not None
    left, core, right = sides
    if not core.size:
        return 0.0
    image = other._on_factored(right) or plain(other._apply(right.expanded()))
    return np.vdot(core, left.gram(image)).item()


def inner(X: TensorLike, Y: TensorLike) -> Any:
    """Compute the sum of ``conj(X) * Y`` for two states or two operators of one shape.

    See Also
    --------
    norm

    Examples
    --------
    >>> mlti.linalg.inner(1j * np.ones((2, 3)), np.ones((2, 3)))
    -6j
    """
    fields = unread_field(X) or X, unread_field(Y) or Y
    if isinstance(fields[0], SeparableField) and isinstance(fields[1], SeparableField):
        return fields[0]._columns.gram(fitted(fields[1], "Y", fields[0].shape)).item()
    if not (isinstance(X, PairedTensor) or isinstance(Y, PairedTensor)):
        first = as_array(X, "X")
        shape = shape_of(X, X.dims) if is_labelled(X) else first.shape
        return np.vdot(first.ravel(order="F"), as_state(Y, "Y", shape)).item()
    left = read_tensor(X, "X")
    right = as_operator(Y, "Y", left.row_shape, left.col_shape)
    if (mine := left._terms()) and (theirs := right._terms()):
        mine, theirs = aligned(mine, theirs)
        return np.sum([math.prod(map(np.vdot, s, t)) for s in mine for t in theirs]).item()
    if is_low_rank(left):
        return _inner_of_factors(left, right)
    if is_low_rank(right):
        return _inner_of_factors(right, left).conjugate()
    what = "the inner product", "That of two states, as in inner(X, A @ X), would work."
    return np.vdot(left._unfolded(*what), right._unfolded(*what)).item()


def mode_product(X: FieldLike, matrix: ArrayLike, mode: int) -> Array:
    """Multiply axis `mode` of the array `X` by `matrix`.

    See Also
    --------
    kron

    Examples
    --------
    >>> mlti.linalg.mode_product(np.ones((2, 3)), [[1, 2, 3]], 1)
    array([[6.],
           [6.]])
    """
    array, factor = as_array(X, "X"), as_array(matrix, "matrix")
    if as_count(mode, "mode") >= array.ndim:
        raise ShapeError(f"mode must be below {array.ndim}, the order of X, got {mode}")
    if factor.ndim != 2 or factor.shape[1] != array.shape[mode]:
        raise ShapeError(
            f"matrix must be a matrix with {array.shape[mode]} columns, the size of mode {mode} "
            f"of X, got shape {factor.shape}"
        )
    shape = (*array.shape[:mode], len(factor), *array.shape[mode + 1 :])
    require_fit(shape, np.result_type(array, factor), "the mode product")
    return np.moveaxis(np.tensordot(factor, array, (1, mode)), 0, mode)


def kron(A: TensorLike, B: TensorLike) -> Any:
    """Form the tensor Kronecker product, whose block with index k is ``A[k] * B``.

    The result is stored as its two operands, or as a CPD if both are one. Its eigenvalues,
    decompositions, inverse and norms come from the operands. Arrays of which one has an odd
    number of axes are no operators, and give an array.

    See Also
    --------
    vec, commutation

    Examples
    --------
    >>> A = mlti.paired(np.ones((2, 2, 3, 3)))
    >>> mlti.linalg.kron(A, A)
    <PairedTensor (4, 9) <- (4, 9), float64, Kronecker product of (dense) and (dense)>
    """
    if not any(isinstance(x, PairedTensor) or sparse.issparse(x) for x in (A, B)):
        arrays = as_array(A, "A"), as_array(B, "B")
        if any(array.ndim % 2 for array in arrays):
            order = max(array.ndim for array in arrays)
            require_fit(tuple(a.size for a in arrays), np.result_type(*arrays), "kron")
            return np.kron(*(array.reshape(pad(array.shape, order)) for array in arrays))
    outer, inner = read_tensor(A, "A"), read_tensor(B, "B")
    product = join_kron((outer, inner))
    if (first := outer._terms()) and (second := inner._terms()):
        first, second = aligned(first, second)
        entries = sum(f.size * g.size for f, g in zip(first[0], second[0]))
        if entries <= 2**22 and fits((entries, len(first), len(second)), product.dtype):
            terms = tuple(tuple(map(np.kron, s, t)) for s in first for t in second)
            return CPD(product.row_shape, product.col_shape, terms)
    return product


def vec(X: TensorLike) -> Array:
    """Stack the columns of a paired tensor, mode by mode, into a tensor of half the order.

    It satisfies ``vec(U @ X @ W) == kron(W.T, U) @ vec(X)``.

    See Also
    --------
    unvec, kron

    Examples
    --------
    >>> mlti.linalg.vec([[1, 2], [3, 4]])
    array([1., 3., 2., 4.])
    """
    tensor = read_tensor(X, "X")
    shape = kron_shape(tensor.col_shape, tensor.row_shape)
    if (terms := tensor._terms()) is not None:
        columns = tuple(tuple(f.reshape(-1, 1, order="F") for f in term) for term in terms)
        return CPD(shape, (1,), columns).unfold().reshape(shape, order="F")
    return np.asarray(tensor).reshape(shape, order="F")


def unvec(
    x: ArrayLike, row_shape: Sequence[int], col_shape: Sequence[int] | None = None
) -> PairedTensor:
    """Undo `vec`. The column shape is by default the row shape.

    See Also
    --------
    vec

    Examples
    --------
    >>> mlti.linalg.unvec([1, 3, 2, 4], (2,)).unfold()
    array([[1., 2.],
           [3., 4.]])
    """
    rows = as_shape(row_shape, "row_shape")
    cols = rows if col_shape is None else as_shape(col_shape, "col_shape")
    vector = as_state(x, "x", kron_shape(cols, rows))
    return dense(unfold_paired(vector.reshape(interleave(rows, cols), order="F")), rows, cols)


def permutation(sources: Array) -> PairedTensor:
    """The matrix that moves entry ``sources[k]`` to place k."""
    n = len(sources)
    return Sparse((n,), (n,), sparse.csr_array((np.ones(n), sources, np.arange(n + 1)), (n, n)))


def commutation(row_shape: Sequence[int], col_shape: Sequence[int] | None = None) -> PairedTensor:
    """Make the sparse permutation P with ``vec(X.T) == P @ vec(X)`` for X of these shapes.

    See Also
    --------
    kron, vec

    Examples
    --------
    >>> mlti.linalg.commutation((2,)) @ [1, 3, 2, 4]
    array([1., 2., 3., 4.])
    """
    rows = as_shape(row_shape, "row_shape")
    cols = rows if col_shape is None else as_shape(col_shape, "col_shape")
    paired = interleave(rows, cols)
    require_fit(paired, float, "the commutation tensor")
    swapped = [axis ^ 1 for axis in range(len(paired))]
    sources = np.arange(math.prod(paired)).reshape(paired, order="F").transpose(swapped)
    shapes = kron_shape(rows, cols), kron_shape(cols, rows)
    return permutation(sources.ravel(order="F"))._reshaped(*shapes)
