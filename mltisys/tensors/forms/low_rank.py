"""Tensors stored as a product of thin factors, which on a fine grid stay in frames."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from mltisys._caching import cached_property
from mltisys._checks import Array, Shape
from mltisys.kernels.columns import Solver, times
from mltisys.kernels.sparse_pencil import Kept
from mltisys.tensors.base import Factors, Link, PairedTensor, Sides, remembered
from mltisys.tensors.factored import Factored, gathered, plain, void
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.frames import Frame, Void
from mltisys.tensors.protocols.diagonal import batches
from mltisys.tensors.solvers import woodbury_solver
from mltisys.tensors.thin import MAX_RANK, has_few_columns


@dataclass(frozen=True, eq=False, repr=False)
class LowRank(PairedTensor):
    """The unfolding is ``left @ core @ right^H``. Hermitian tensors share one factor.

    In a Tucker train, `_left` and `_right` are the coordinates of those factors in two `_frames`.
    """

    _left: Array
    _core: Array
    _right: Array
    _frames: tuple[Frame, Frame] | None = None

    @property
    def _form(self) -> str:
        rank, storage = min(self._core.shape), "Tucker train, " if self._frames else ""
        return f"{storage}low rank ({rank})" if rank else "zero"

    def _sides(self) -> Sides | None:
        if self._frames is None:
            return None
        rows, cols = self._frames
        return Factored(rows, self._left), self._core, Factored(cols, self._right)

    @property
    def _shares_factor(self) -> bool:
        same_frame = self._frames is None or self._frames[0] is self._frames[1]
        return same_frame and self._left is self._right

    @remembered
    def _factored(self) -> Factors:
        if (sides := self._sides()) is None:
            return self._left, self._core, self._right
        left = sides[0].expanded()
        return left, self._core, left if self._shares_factor else sides[2].expanded()

    def _link(self) -> Link:
        left, core, right = self._factored()
        count = len(core)
        if count <= MAX_RANK:
            return Link(dense(left), dense(core @ right.conj().T))
        return Link(dense(left), LowRank((count,), self.col_shape, np.eye(count), core, right))

    def _on_factored(self, columns: Factored) -> Factored | None:
        sides = self._sides()
        return None if sides is None else _through(sides, columns)

    def _apply(self, columns: Array) -> Array:
        if (sides := self._sides()) is not None:
            return _through(sides, plain(columns)).expanded()
        projected = times(self._right.T, columns.conj()).conj()
        return times(self._left, self._core @ projected)

    def _adjoint(self) -> PairedTensor:
        core, frames = self._core.conj().T, self._frames and self._frames[::-1]
        return LowRank(self.col_shape, self.row_shape, self._right, core, self._left, frames)

    def _scaled(self, factor: complex) -> PairedTensor:
        return replace(self, _core=factor * self._core)

    def _expand(self) -> Array:
        if (sides := self._sides()) is None:
            return self._left @ self._core @ self._right.conj().T
        if self._size[0] < self._size[1]:
            return self.H._expand().conj().T
        left, core, right = sides
        return left.times(core @ right.expanded().conj().T).expanded()

    def _diagonal(self) -> Array:
        if (sides := self._sides()) is None:
            return np.einsum("ij,ij->i", times(self._left, self._core), self._right.conj())
        (left, core, right), total = sides, np.zeros(self._size[0], self.dtype)
        for batch in batches(self._size[0], right.count):
            own = Factored(right.frame, right.core[:, batch]).expanded()
            total += np.einsum("ij,ij->i", left.times(core[:, batch]).expanded(), own.conj())
        return total

    def _plus(self, other: PairedTensor) -> PairedTensor | None:
        # Merged with plain factors, those in frames would be expanded.
        is_alike = isinstance(other, LowRank) and bool(self._frames) == bool(other._frames)
        return low_rank_sum([self, other]) if is_alike else None

    def _rescale(self, scale: Array) -> PairedTensor:
        (left, core, right), shapes = self._factored(), (self.row_shape, self.col_shape)
        return LowRank(*shapes, left / scale[:, None], core, right * scale[:, None])

    def _shifted_solver(self, shift: complex, kept: Kept | None = None) -> Solver:
        base = Identity(self.row_shape, self.col_shape, 0.0)
        return woodbury_solver(self, base, [self._link()], shift)

    @cached_property
    def _magnitude(self) -> float:
        return in_bases(self)._magnitude if self._frames else super()._magnitude


def _through(sides: Sides, columns: Factored) -> Factored:
    left, core, right = sides
    return left.times(core @ right.gram(columns))


def _from_sides(rows: Shape, cols: Shape, left: Factored, core: Array, right: Factored) -> LowRank:
    frames = None if left.is_plain and right.is_plain else (left.frame, right.frame)
    return LowRank(rows, cols, left.core, core, right.core, frames)


def zeros(row_shape: Shape, col_shape: Shape) -> LowRank:
    """The zero tensor, which takes no storage."""
    # An array cannot be longer than this even without columns. No such operand is ever expanded.
    lengths = (min(math.prod(shape), sys.maxsize // 16) for shape in (row_shape, col_shape))
    left, right = (np.zeros((length, 0)) for length in lengths)
    return LowRank(row_shape, col_shape, left, np.zeros((0, 0)), right)


def hermitian_product(factor: Array, shape: Shape) -> LowRank:
    """``factor @ factor^H``, unexpanded."""
    return LowRank(shape, shape, factor, np.eye(factor.shape[1]), factor)


def tucker(rows: Shape, cols: Shape, left: Factored, core: Array, right: Factored) -> PairedTensor:
    """``left @ core @ right^H``, in the simplest form that holds it."""
    if not core.size or isinstance(left.frame, Void) or isinstance(right.frame, Void):
        return zeros(rows, cols)
    if left.is_plain and right.is_plain and min(left.length, right.length) <= MAX_RANK:
        return dense(times(left.core, core @ right.core.conj().T), rows, cols)
    return _from_sides(rows, cols, left, core, right)


def from_factored(columns: Factored, rows: Shape, cols: Shape | None = None) -> PairedTensor:
    """The tensor whose unfolding has these columns."""
    identity = np.eye(columns.count)
    return tucker(rows, cols or identity.shape[:1], columns, identity, plain(identity))


def low_rank_sum(terms: Sequence[PairedTensor]) -> PairedTensor:
    """The sum of `terms`, which are of low rank with or without frames, as one term."""
    filled = [term for term in terms if not is_zero(term)] or terms[:1]
    if len(filled) == 1:
        return filled[0]
    lefts, cores, rights = zip(*filter(None, map(plain_sides, filled)))
    is_shared = all(isinstance(term, LowRank) and term._shares_factor for term in filled)
    left = gathered(lefts)
    right = left if is_shared else gathered(rights)
    return _from_sides(terms[0].row_shape, terms[0].col_shape, left, block_diag(*cores), right)


def is_low_rank(tensor: PairedTensor) -> bool:
    """Whether `tensor` is stored as thin factors, which this does not expand."""
    return isinstance(tensor, LowRank)


def stored_factors(tensor: PairedTensor) -> Factors | None:
    """The factors of a tensor that is stored as such, out of their frames."""
    return tensor._factored() if is_low_rank(tensor) else None


def is_zero(tensor: PairedTensor) -> bool:
    """Whether `tensor` is stored as zero; a dense tensor of zeros is not."""
    return not tensor._core.size if isinstance(tensor, LowRank) else tensor._scalar() == 0


def multiple_of(tensor: PairedTensor | None) -> complex | None:
    """The multiple of the identity that `tensor` is stored as; an absent tensor is 0."""
    return 0.0 if tensor is None or is_zero(tensor) else tensor._scalar()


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
    if tensor._is_dense and has_few_columns(tensor):
        return plain(tensor._unfolded())
    if (sides := plain_sides(tensor)) is None:
        return None
    left, core, right = sides
    return left.times(core @ right.expanded().conj().T if has_few_columns(tensor) else core)


def in_bases(tensor: PairedTensor) -> PairedTensor:
    """A tensor with the same singular values: for a Tucker train, its cores alone."""
    if (sides := tensor._sides()) is None:
        return tensor
    left, right = sides[0].orthonormal().core, sides[2].orthonormal().core
    return LowRank((len(left),), (len(right),), left, sides[1], right)


def image_of(tensor: PairedTensor, columns: Factored) -> Factored | None:
    """`tensor` times `columns`; None if that would take either out of its frames."""
    if columns.is_plain and tensor._sides() is None:
        return plain(tensor._apply(columns.core))
    return tensor._on_factored(columns)


def tucker_product(a: PairedTensor, b: PairedTensor) -> PairedTensor | None:
    """``a @ b`` without expanding `b`, which is a Tucker train, if `a` allows that."""
    if (sides := b._sides()) is None:
        return None
    left, core, right = sides
    image = image_of(a, left)
    if image is None and (a._is_dense or is_low_rank(a)) and (own := plain_sides(a)):
        image = _through(own, left)
    return None if image is None else tucker(a.row_shape, b.col_shape, image, core, right)
