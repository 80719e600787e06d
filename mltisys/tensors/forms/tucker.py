"""Tensors of low rank whose factors stay in frames, such as gains on fine grids."""

from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy.linalg import block_diag

from mltisys._caching import cached_property
from mltisys._checks import Array, Shape
from mltisys.kernels.columns import times
from mltisys.kernels.lu import Kept, Solver
from mltisys.tensors.base import MAX_RANK, Factors, PairedTensor
from mltisys.tensors.factored import Factored, gathered, plain, void
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import LowRank, is_zero, zeros
from mltisys.tensors.frames import Frame, Void

#: ``left @ core @ right^H``.
Sides: TypeAlias = tuple[Factored, Array, Factored]


@dataclass(frozen=True, eq=False, repr=False)
class Tucker(PairedTensor):
    """``left @ core @ right^H``, where one or both factors are `Factored`."""

    _row_frame: Frame
    _left: Array
    _core: Array
    _col_frame: Frame
    _right: Array

    @property
    def _form(self) -> str:
        return f"Tucker train, low rank ({min(self._core.shape)})"

    @property
    def _is_complex(self) -> bool:
        left, core, right = self._sides()
        return left.is_complex or right.is_complex or np.iscomplexobj(core)

    def _sides(self) -> Sides:
        return (
            Factored(self._row_frame, self._left),
            self._core,
            Factored(self._col_frame, self._right),
        )

    def _on_factored(self, columns: Factored) -> Factored:
        left, core, right = self._sides()
        return left.times(core @ right.gram(columns))

    def _apply(self, columns: Array) -> Array:
        return self._on_factored(plain(columns)).expanded()

    def _adjoint(self) -> PairedTensor:
        left, core, right = self._sides()
        return tucker(self.col_shape, self.row_shape, right, core.conj().T, left)

    def _conjugate(self) -> PairedTensor:
        left, core, right = self._sides()
        return tucker(self.row_shape, self.col_shape, left.conj(), core.conj(), right.conj())

    def _scaled(self, factor: complex) -> PairedTensor:
        return replace(self, _core=factor * self._core)

    @cached_property
    def _expanded(self) -> LowRank:
        left, core, right = self._sides()
        shared = self._left is self._right and self._row_frame is self._col_frame
        rows = left.expanded()
        return LowRank(
            self.row_shape, self.col_shape, rows, core, rows if shared else right.expanded()
        )

    def _low_rank(self) -> Factors:
        return self._expanded._low_rank()

    _factored = _low_rank

    def _expand(self) -> Array:
        left, core, right = self._sides()
        if self._size[0] < self._size[1]:
            return self.H._expand().conj().T
        return left.times(core @ right.expanded().conj().T).expanded()

    def _plus(self, other: PairedTensor) -> PairedTensor | None:
        if (sides := other._sides()) is None:
            return None
        left, core, right = self._sides()
        lefts, rights = gathered([left, sides[0]]), gathered([right, sides[2]])
        return tucker(self.row_shape, self.col_shape, lefts, block_diag(core, sides[1]), rights)

    def _rescale(self, scale: Array) -> PairedTensor:
        return self._expanded._rescale(scale)

    def _shifted_solver(self, shift: complex, kept: Kept | None = None) -> Solver:
        return self._expanded._shifted_solver(shift, kept)

    @cached_property
    def _magnitude(self) -> float:
        return in_bases(self)._magnitude


def tucker(rows: Shape, cols: Shape, left: Factored, core: Array, right: Factored) -> PairedTensor:
    """``left @ core @ right^H``, in the simplest form that holds it."""
    if not core.size or isinstance(left.frame, Void) or isinstance(right.frame, Void):
        return zeros(rows, cols)
    if not (left.is_plain and right.is_plain):
        return Tucker(rows, cols, *left, core, *right)
    if min(left.length, right.length) <= MAX_RANK:
        return dense(times(left.core, core @ right.core.conj().T), rows, cols)
    return LowRank(rows, cols, left.core, core, right.core)


def from_factored(columns: Factored, rows: Shape, cols: Shape | None = None) -> PairedTensor:
    """The tensor whose unfolding has these columns."""
    identity = np.eye(columns.core.shape[1])
    return tucker(rows, cols or identity.shape[:1], columns, identity, plain(identity))


def plain_sides(tensor: PairedTensor) -> Sides | None:
    """The factors of a tensor that is stored as thin or of low rank, or that is found to be."""
    if is_zero(tensor):
        rows, cols = tensor._size
        return void(rows, 0), np.zeros((0, 0)), void(cols, 0)
    if (sides := tensor._sides()) is not None or (factors := tensor._factored()) is None:
        return sides
    return plain(factors[0]), factors[1], plain(factors[2])


def columns_of(tensor: PairedTensor) -> Factored | None:
    """The columns of a tensor that has few, or else a factor with the range of one of low rank."""
    if tensor._is_dense and tensor._size[1] <= MAX_RANK:
        return plain(tensor._unfolded())
    if (sides := plain_sides(tensor)) is None:
        return None
    left, core, right = sides
    return left.times(core @ right.expanded().conj().T if right.length <= MAX_RANK else core)


def in_bases(tensor: PairedTensor) -> PairedTensor:
    """A tensor with the same singular values: for a Tucker tensor, its cores alone."""
    if (sides := tensor._sides()) is None:
        return tensor
    left, right = sides[0].orthonormal().core, sides[2].orthonormal().core
    return LowRank((len(left),), (len(right),), left, sides[1], right)


def tucker_product(a: PairedTensor, b: PairedTensor) -> PairedTensor | None:
    """``a @ b`` without expanding `b`, which is a Tucker tensor, if `a` allows that."""
    if (sides := b._sides()) is None:
        return None
    left, core, right = sides
    image = plain(a._apply(left.core)) if left.is_plain and not a._sides() else a._on_factored(left)
    if image is None and (a._is_dense or a._low_rank()) and (own := plain_sides(a)):
        image = own[0].times(own[1] @ own[2].gram(left))
    return None if image is None else tucker(a.row_shape, b.col_shape, image, core, right)
