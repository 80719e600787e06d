"""When to use structure, and how to take a product of tensors apart and put one together."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

from mltisys._options import fits, is_small
from mltisys.errors import ConvergenceError, TooLargeError
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.cpd import CPD
from mltisys.tensors.dense import dense
from mltisys.tensors.kron import Kron, kron_shape

T = TypeVar("T")


def is_large(A: PairedTensor) -> bool:
    """Whether methods that do not unfold the square tensor `A` are preferred."""
    return not (A._is_dense or is_small(A._size[0]))


def has_dense_fallback(A: PairedTensor) -> bool:
    """Whether the size limit leaves room for the dense methods on the square tensor `A`."""
    return fits((2 * A._size[0],) * 2, A.dtype)


def by_size(A: PairedTensor, structured: Callable[[], T | None], unfolded: Callable[[], T]) -> T:
    """Try the structured method on a large `A`; use the dense one if that fails and this fits."""
    if is_large(A):
        try:
            if (result := structured()) is not None:
                return result
        except (ConvergenceError, TooLargeError):
            if not has_dense_fallback(A):
                raise
    return unfolded()


class Operands(NamedTuple):
    """The operands of an outer or Kronecker product, and the function that multiplies such."""

    parts: Sequence[PairedTensor]
    join: Callable[[Sequence[PairedTensor]], PairedTensor]


def join_outer(parts: Sequence[PairedTensor]) -> PairedTensor:
    """The outer product of one matrix per mode."""
    rows, cols = zip(*(part._size for part in parts))
    return CPD(rows, cols, (tuple(part._unfolded() for part in parts),))


def join_kron(parts: Sequence[PairedTensor]) -> PairedTensor:
    """The Kronecker product of two tensors."""
    outer, inner = parts
    rows = kron_shape(outer.row_shape, inner.row_shape)
    return Kron(rows, kron_shape(outer.col_shape, inner.col_shape), outer, inner)


def operands(A: PairedTensor, square: bool = False) -> Operands | None:
    """Split a rank-one tensor or a Kronecker product, if asked into `square` operands only."""
    found = None
    if (pair := A._kron_operands()) is not None:
        found = Operands(pair, join_kron)
    elif A._scalar() is None and (terms := A._terms()) is not None and len(terms) == 1:
        found = Operands([dense(factor) for factor in terms[0]], join_outer)
    if found and square and not all(part._is_square for part in found.parts):
        return None
    return found
