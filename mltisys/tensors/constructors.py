"""Tensors made from arrays, matrices and factors."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any, Literal, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mltisys._checks import Array, as_array, as_choice, as_shape
from mltisys._options import require_fit
from mltisys.errors import ShapeError
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.cpd import CPD, kron_sum_part
from mltisys.tensors.forms.dense import Dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.kron_sum import KronSum, long_kron_sum
from mltisys.tensors.forms.sparse import Sparse, sparse_unfolding
from mltisys.tensors.labels import (
    NamedShape,
    is_labelled,
    is_operator,
    labelled_matrix,
    sides_of,
)
from mltisys.tensors.shapes import unfold_paired

#: A sparse factor longer than this is not worth expanding for its Schur form.
_MAX_DENSE_FACTOR = 2048
#: NumPy arrays have at most 64 axes, and a paired array has two per mode.
_MAX_MODES = 32


def paired(array: ArrayLike, layout: Literal["paired", "blocked"] = "paired") -> PairedTensor:
    """Make a dense tensor from an array with an even number of axes.

    Parameters
    ----------
    array : array_like
        The entries. They are copied. A `DataArray` is read by name instead of by `layout`: its
        column dimensions end in ``_in``.
    layout : {"paired", "blocked"}
        ``"paired"`` reads the axes as ``(I1, J1, ..., IN, JN)``, and ``"blocked"`` as
        ``(I1, ..., IN, J1, ..., JN)``.

    See Also
    --------
    fold, outer

    Examples
    --------
    >>> mlti.paired(np.zeros((2, 4, 3, 5)))
    <PairedTensor (2, 3) <- (4, 5), float64, dense>
    >>> mlti.paired(np.zeros((2, 4, 3, 5)), layout="blocked")
    <PairedTensor (2, 4) <- (3, 5), float64, dense>
    """
    as_choice(layout, "layout", ("paired", "blocked"))
    if isinstance(array, PairedTensor) and layout == "blocked":
        raise TypeError("array is a PairedTensor, which is paired already; leave layout out")
    return read_tensor(array, "array", layout)


def read_tensor(value: Any, name: str, layout: str = "paired") -> PairedTensor:
    """Read an argument as a tensor of whatever shape it has; a number is a 1 x 1 matrix."""
    if isinstance(value, PairedTensor):
        return value
    if sparse.issparse(value):
        matrix = _as_sparse(value, name)
        return Sparse(matrix.shape[:1], matrix.shape[1:], matrix)
    if is_labelled(value):
        rows, cols = sides_of(value, name)
        return Dense(rows, cols, labelled_matrix(value, name, rows, cols))
    array = as_array(value, name)
    if array.ndim == 0 or array.shape == (1,):
        array = array.reshape(1, 1)
    if array.ndim % 2:
        raise ShapeError(
            f"{name} must have an even number of axes, (I1, J1, ..., IN, JN), got shape "
            f"{array.shape}; from_columns and from_rows make an operator from a list of fields"
        )
    if layout == "blocked":
        order = array.ndim // 2
        array = array.transpose([axis for n in range(order) for axis in (n, order + n)])
    return Dense(array.shape[0::2], array.shape[1::2], unfold_paired(array))


def _as_sparse(value: Any, name: str) -> Any:
    if value.ndim != 2:
        raise ShapeError(f"{name} must be a matrix, got a sparse array of shape {value.shape}")
    require_fit((value.shape[0],), np.int64, f"the row index of {name}")
    dtype = complex if value.dtype.kind == "c" else float
    matrix = sparse.csr_array(value.astype(dtype), copy=True)
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} must be finite (no NaN or infinity)")
    return matrix


def fold(
    matrix: TensorLike, row_shape: Sequence[int] | int, col_shape: Sequence[int] | int
) -> PairedTensor:
    """Make the tensor whose unfolding is `matrix`.

    Parameters
    ----------
    matrix : array_like or SciPy sparse matrix
        The unfolding, with the first mode running fastest. A sparse matrix stays sparse.
    row_shape, col_shape : sequence of int
        The mode sizes. The two may have different numbers of modes.

    See Also
    --------
    paired, compress

    Examples
    --------
    >>> B = mlti.fold(np.arange(12).reshape(6, 2), (2, 3), (2,))
    >>> B @ [1, 0]
    array([[ 0.,  4.,  8.],
           [ 2.,  6., 10.]])
    """
    rows, cols = as_shape(row_shape, "row_shape"), as_shape(col_shape, "col_shape")
    size = (math.prod(rows), math.prod(cols))
    if is_operator(matrix):
        matrix = read_tensor(matrix, "matrix")
    if not (isinstance(matrix, PairedTensor) or sparse.issparse(matrix)):
        matrix = as_array(matrix, "matrix")
        if matrix.ndim < 2 and 1 in size and matrix.size == max(size):
            matrix = matrix.reshape(size)
    got = matrix._size if isinstance(matrix, PairedTensor) else np.shape(cast(Array, matrix))
    if got != size:
        raise ShapeError(
            f"matrix must have shape {size} to fold to rows {rows} and columns {cols}, got {got}"
        )
    if isinstance(matrix, np.ndarray):
        return Dense(rows, cols, matrix)
    return read_tensor(matrix, "matrix")._reshaped(rows, cols)


def _read_factors(factors: Iterable[Any], where: str) -> tuple[Any, ...]:
    matrices = []
    for mode, factor in enumerate(factors):
        name = f"factor {mode} of {where}"
        if mode == _MAX_MODES:
            raise ShapeError(f"{where} must have at most {_MAX_MODES} factors, one per mode")
        if sparse.issparse(factor) and max(factor.shape) > _MAX_DENSE_FACTOR:
            matrices.append(_as_sparse(factor, name))
            continue
        matrix = as_array(
            read_tensor(factor, name).unfold()
            if is_operator(factor) and factor.ndim == 2
            else factor,
            name,
        )
        if matrix.ndim not in (0, 2):
            raise ShapeError(
                f"{name} must be a matrix, got shape {matrix.shape}; give one matrix per mode, "
                "and write a vector v as the column v[:, None] or the row v[None, :]"
            )
        matrices.append(np.atleast_2d(matrix))
    if not matrices:
        raise ShapeError(f"{where} needs at least one factor")
    return tuple(matrices)


def _with_labels_of(factors: Sequence[Any], tensor: PairedTensor) -> PairedTensor:
    """Give a tensor the labels of its factors, if all are labelled matrices."""
    if not all(map(is_operator, factors)):
        return tensor
    shapes = [
        NamedShape(
            sum(side, ()), sum((s.names for s in side), ()), sum((s.coords for s in side), ()), True
        )
        for side in zip(*(sides_of(factor, "a factor") for factor in factors))
    ]
    return tensor._reshaped(*shapes)


def _from_terms(terms: Sequence[tuple[Any, ...]]) -> PairedTensor:
    rows, cols = zip(*(factor.shape for factor in terms[0]))
    if any(sparse.issparse(factor) for term in terms for factor in term):
        return Sparse(rows, cols, sparse_unfolding(terms))
    if len(terms) > 1:
        factors, count = kron_sum_part(tuple(terms))
        if count == len(terms):
            return KronSum(rows, cols, factors)
    return CPD(rows, cols, tuple(terms))


def _as_terms(tensor: PairedTensor, name: str) -> Sequence[tuple[Any, ...]]:
    """The terms of a tensor's CPD, or else its unfolding as the one factor of one term."""
    if tensor._is_dense or (terms := tensor._terms()) is None:
        matrix = tensor._sparse()
        return [_read_factors([tensor._unfolded(name) if matrix is None else matrix], "outer")]
    return terms


def _outer_of_tensors(factors: Sequence[Any]) -> PairedTensor:
    """The outer product that has the modes of each factor in turn."""
    names = [f"factor {mode} of outer" for mode in range(len(factors))]
    tensors = list(map(read_tensor, factors, names))
    sizes = [size for tensor in tensors for size in tensor.shape]
    if len(sizes) > 2 * _MAX_MODES:
        raise ShapeError(f"outer must have at most {_MAX_MODES} modes in all")
    choices = product(*map(_as_terms, tensors, names))
    joint = _from_terms([sum(choice, ()) for choice in choices])
    return joint._reshaped(tuple(sizes[0::2]), tuple(sizes[1::2]))


def outer(*factors: TensorLike) -> PairedTensor:
    """Make the rank-one tensor ``A1 o A2 o ... o AN``, which multiplies mode n by ``An``.

    Parameters
    ----------
    *factors : array_like or PairedTensor
        One matrix per mode. A tensor with several modes brings them all, and keeps its terms if it
        is a Kronecker sum or a CPD.

    See Also
    --------
    kron_sum, cp, separable

    Examples
    --------
    >>> A1, A2 = np.array([[1, 2], [3, 4]]), np.ones((3, 3))
    >>> np.array_equal(mlti.outer(A1, A2).unfold(), np.kron(A2, A1))
    True
    >>> mlti.outer(mlti.kron_sum(A1, A2), np.eye(4))
    <PairedTensor (2, 3, 4) <- (2, 3, 4), float64, Kronecker sum>
    """
    if any(getattr(factor, "ndim", 0) > 2 for factor in factors):
        return _with_labels_of(factors, _outer_of_tensors(factors))
    return _with_labels_of(factors, _from_terms([_read_factors(factors, "outer")]))


def cp(terms: Iterable[Iterable[Any]]) -> PairedTensor:
    """Make a generalized CPD: a sum of rank-one tensors.

    Parameters
    ----------
    terms : sequence of sequences of array_like
        For each term, one matrix per mode. If every term acts on one mode only, the result is
        stored as a Kronecker sum.

    See Also
    --------
    outer, kron_sum, compress

    Examples
    --------
    >>> shift = np.eye(3, k=1)
    >>> mlti.cp([[shift, np.eye(2)], [shift.T, np.ones((2, 2))]])
    <PairedTensor (3, 2) <- (3, 2), float64, CPD of 2 terms>
    """
    read, listed = [], isinstance(terms, Iterable) and not isinstance(terms, PairedTensor)
    for index, term in enumerate(terms if listed else [None]):
        if isinstance(term, PairedTensor) or not isinstance(term, Iterable):
            raise TypeError("terms must be a list of lists of matrices, one list per term")
        read.append(_read_factors(term, f"terms[{index}]"))
    if not read:
        raise ShapeError("terms must hold at least one term")
    shapes = [[factor.shape for factor in term] for term in read]
    for index, shape in enumerate(shapes):
        if shape != shapes[0]:
            raise ShapeError(
                f"the factors of terms[{index}] must have the shapes {shapes[0]} of the first "
                f"term, got {shape}"
            )
    return _from_terms(read)


def kron_sum(*factors: TensorLike) -> PairedTensor:
    """Make the Kronecker sum ``A1 o I o ... + ... + I o ... o AN``.

    A differential operator with separable coefficients on a grid has this form. Its spectrum,
    exponential and shifted solves all come from the factors.

    Parameters
    ----------
    *factors : array_like
        One square matrix per mode.

    See Also
    --------
    laplacian, outer, cp

    Examples
    --------
    >>> A = mlti.kron_sum(np.diag([1, 2]), np.diag([10, 20, 30]))
    >>> A @ np.ones((2, 3))
    array([[11., 21., 31.],
           [12., 22., 32.]])
    """
    matrices = _read_factors(factors, "kron_sum")
    for mode, matrix in enumerate(matrices):
        if matrix.shape[0] != matrix.shape[1]:
            raise ShapeError(f"factor {mode} of kron_sum must be square, got shape {matrix.shape}")
    shape = tuple(matrix.shape[0] for matrix in matrices)
    if any(map(sparse.issparse, matrices)):
        return long_kron_sum(matrices)
    return _with_labels_of(factors, KronSum(shape, shape, matrices))


def eye(shape: Sequence[int] | int) -> PairedTensor:
    """Make the identity on tensors of `shape`. It takes no storage.

    See Also
    --------
    diag

    Examples
    --------
    >>> 2 * mlti.eye((100, 100, 100))
    <PairedTensor (100, 100, 100) <- (100, 100, 100), float64, 2 times the identity>
    """
    sizes = as_shape(shape, "shape")
    return Identity(sizes, sizes)
