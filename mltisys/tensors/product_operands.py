"""Taking an outer or Kronecker product of tensors apart, and putting one together."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.cpd import CPD
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.kron import Kron, kron_operands, kron_shape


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
    if (pair := kron_operands(A)) is not None:
        found = Operands(pair, join_kron)
    elif A._scalar() is None and (terms := A._terms()) is not None and len(terms) == 1:
        found = Operands([dense(factor) for factor in terms[0]], join_outer)
    if found and square and not all(part._is_square for part in found.parts):
        return None
    return found
