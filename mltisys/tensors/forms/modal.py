"""Tensors that fall into small blocks in an outer product of unitary bases."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from mltisys._caching import cached_property
from mltisys._checks import EPS, Array, Shape
from mltisys._options import fits
from mltisys.kernels.batches import balancing, inverses, phi_stacks, spectra
from mltisys.kernels.blas import adj
from mltisys.kernels.commuting import Eigenvectors, common_basis, compact, diagonal_in, full
from mltisys.kernels.lu import singular
from mltisys.kernels.units import Units, similar, units_of
from mltisys.tensors.base import PairedTensor, Terms
from mltisys.tensors.forms.low_rank import is_zero, multiple_of
from mltisys.tensors.shapes import apply_mode, kron_all, pad, trim

#: A mode's unitary basis, or its numbers of rows and columns if it stays within the blocks.
Axis: TypeAlias = Array | tuple[int, int]
#: The basis of each mode that has one.
Bases: TypeAlias = dict[int, Array]

#: Blocks up to this size beat every other shifted solver; up to the next, the dense equations.
SMALL_BLOCK, LARGE_BLOCK = 16, 128
#: The longest mode whose eigenvectors are worth their cost.
_LONGEST = 4096


@dataclass(frozen=True, eq=False, repr=False)
class Modal(PairedTensor):
    """``U blockdiag(blocks) U^H``, with U the outer product of the bases among the `_modes`.

    There is a block for each choice of one vector per basis, the first mode running fastest.
    `_real` says that the tensor is real, although its bases and blocks may not be.
    """

    _modes: tuple[Axis, ...]
    _blocks: Array
    _real: bool

    @property
    def _form(self) -> str:
        count, rows, cols = self._blocks.shape
        return "modal" if rows == cols == 1 else f"modal, {count} blocks of {rows} x {cols}"

    @property
    def _is_complex(self) -> bool:
        return not self._real

    @property
    def _bases(self) -> Bases:
        return {n: axis for n, axis in enumerate(self._modes) if isinstance(axis, np.ndarray)}

    def _sizes(self, side: int) -> Shape:
        """The sizes of the row (0) or column (1) modes, whatever the tensor was reshaped to."""
        return tuple(a[side] if isinstance(a, tuple) else len(a) for a in self._modes)

    @property
    def _order(self) -> list[int]:
        """The modes from the slowest to the fastest, in a stack of blocks."""
        bases = self._bases
        return sorted(range(len(self._modes)), key=lambda n: (n not in bases, -n))

    def _gathered(self, columns: Array, side: int = 1) -> Array:
        """Columns as (blocks, entries, columns), without a change of basis."""
        sizes, count = self._sizes(side), columns.shape[1]
        array = columns.reshape((*sizes, count), order="F").transpose([*self._order, len(sizes)])
        return array.reshape(len(self._blocks), self._blocks.shape[1 + side], count)

    def _scattered(self, stack: Array) -> Array:
        """The inverse of `_gathered`, for the rows."""
        sizes, order, count = self._sizes(0), self._order, stack.shape[2]
        array = stack.reshape(*(sizes[n] for n in order), count)
        array = array.transpose([*np.argsort(order), len(sizes)])
        return array.reshape((self._size[0], count), order="F")

    def _inward(self, columns: Array) -> Array:
        """Operands in the coordinates of the blocks."""
        for mode, basis in self._bases.items():
            columns = apply_mode(basis.T, columns.conj(), self._sizes(1), mode).conj()
        return self._gathered(columns)

    def _outward(self, stack: Array) -> Array:
        """Results in the caller's coordinates."""
        columns = self._scattered(stack)
        for mode, basis in self._bases.items():
            columns = apply_mode(basis, columns, self._sizes(0), mode)
        return columns

    def _apply(self, columns: Array) -> Array:
        product = np.multiply if self._blocks.shape[2] == 1 else np.matmul
        result = self._outward(product(self._blocks, self._inward(columns)))
        if self._real and np.isrealobj(columns):
            return np.asfortranarray(result.real)
        return result.astype(complex, copy=False)

    def _diagonal(self) -> Array:
        if self._modal() is None:
            return super()._diagonal()
        column = self._scattered(np.einsum("kii->ki", self._blocks)[:, :, None])
        for mode, basis in self._bases.items():
            column = apply_mode(np.abs(basis) ** 2, column, self._sizes(0), mode)
        return column[:, 0].real if self._real else column[:, 0]

    def _with(self, blocks: Array, real: bool = True) -> "Modal":
        """Other blocks of the same size; the result is real if this is and `real` holds."""
        return replace(self, _blocks=blocks, _real=self._real and real)

    def _adjoint(self) -> "Modal":
        axes = tuple((a[1], a[0]) if isinstance(a, tuple) else a for a in self._modes)
        return Modal(self.col_shape, self.row_shape, axes, adj(self._blocks), self._real)

    def _scaled(self, factor: complex) -> PairedTensor:
        return self._with(factor * self._blocks, not isinstance(factor, complex))

    def _plus(self, other: PairedTensor) -> PairedTensor | None:
        if (pair := decouple(self, other)) is None:
            return None
        return pair[0]._with(pair[0]._blocks + pair[1]._blocks, pair[1]._real)

    def _modal(self) -> "Modal | None":
        return self if self._sizes(0) == self._sizes(1) else None

    @cached_property
    def _balanced(self) -> tuple[Array, Array]:
        """The blocks, each in units that suit it, and those units."""
        scale = balancing(self._blocks)
        return similar(self._blocks, scale), scale

    @cached_property
    def _spectra(self) -> Array:
        return spectra(self._balanced[0])

    def _expm(self) -> PairedTensor | None:
        return self._modal() and self._with(phi_stacks(self._blocks)[0])

    def _units(self) -> Units:
        if self._modal() is None:
            return Units()
        count, size = self._blocks.shape[:2]
        scale, groups = (
            None if own is None else self._scattered(np.tile(own[:, None], (count, 1, 1)))[:, 0]
            for own in units_of(np.abs(self._blocks).max(axis=0), grouped=size <= 8)
        )
        return Units(scale, groups)

    def _rescale(self, scale: Array) -> PairedTensor:
        own = self._gathered(scale[:, None])[:, :, 0]
        if self._modal() is None or not np.allclose(own, own[0], 1e-14, 0):
            return super()._rescale(scale)
        return self._with(similar(self._blocks, own[0]))

    def _resolvent(self, shift: complex) -> "Modal":
        """The inverse of ``self - shift I``."""
        (blocks, scale), values = self._balanced, self._spectra
        inverse = inverses(blocks - shift * np.eye(blocks.shape[1]))
        if (np.abs(values - shift) <= 4 * EPS * abs(shift)).any() or not np.isfinite(inverse).all():
            raise singular(shift)
        return self._with(similar(inverse, 1 / scale), np.isrealobj(shift))


def _layout(bases: Bases, rows: Shape, cols: Shape) -> tuple[Axis, ...]:
    order = max(len(trim(rows)), len(trim(cols)))
    return tuple(
        bases.get(n, sizes) for n, sizes in enumerate(zip(pad(rows, order), pad(cols, order)))
    )


def _summed(terms: Terms, bases: Bases) -> Array | None:
    """The blocks of a CPD. An entry within rounding of zero, as of a rigid-body mode, is zero."""
    blocks: Any = 0.0
    noise: Any = 0.0
    for term in terms:
        diagonals = []
        for mode, basis in bases.items():
            if (found := diagonal_in(basis, term[mode])) is None:
                return None
            diagonals.append(found)
        values, sizes = (reduce(np.kron, side[::-1])[:, None, None] for side in zip(*diagonals))
        small = kron_all([full(factor) for n, factor in enumerate(term) if n not in bases])
        blocks, noise = blocks + values * small, noise + sizes * (4 * EPS * np.abs(small))
    real = np.where(np.abs(blocks.real) > noise, blocks.real, 0.0)
    imag = np.where(np.abs(blocks.imag) > noise, blocks.imag, 0.0)
    return real + 1j * imag if imag.any() else real


def _turned(tensor: Modal, bases: Bases) -> Array | None:
    """The blocks in other bases, which may differ in order and within repeated eigenvalues."""
    if tensor._bases.keys() != bases.keys():
        return None
    blocks = tensor._blocks.reshape(*(len(U) for U in bases.values()), -1, order="F")
    for axis, (own, other) in enumerate(zip(tensor._bases.values(), bases.values())):
        if own is other or np.array_equal(own, other):
            continue
        overlap, old = other.conj().T @ own, np.moveaxis(blocks, axis, 0)
        new = old[np.abs(overlap).argmax(axis=1)]
        probe = np.random.default_rng(0).standard_normal(len(own))
        mismatch = np.tensordot(overlap * probe, old, 1) - (new.T * (overlap @ probe)).T
        if (np.abs(mismatch) > 1e-10 * np.abs(blocks).reshape(-1, old.shape[-1]).max(0)).any():
            return None
        blocks = np.moveaxis(new, 0, axis)
    return blocks.reshape(tensor._blocks.shape, order="F")


def _part_of(tensor: PairedTensor) -> tuple[Any, Sequence[Shape]] | None:
    """What `_blocks_of` takes of `tensor`, and the sizes of its modes on the sides that fix them.

    That is a modal tensor, a multiple of the identity, a diagonal, or the terms of a CPD.
    """
    if isinstance(tensor, Modal):
        return tensor, [tensor._sizes(0), tensor._sizes(1)]
    if (multiple := multiple_of(tensor)) is not None:
        return multiple, []
    if tensor._is_square and (matrix := tensor._sparse()) is not None:
        diagonal = matrix.diagonal()
        return (diagonal, []) if np.count_nonzero(diagonal) == matrix.count_nonzero() else None
    if (terms := tensor._terms()) is None and (structure := tensor._factorwise()) is not None:
        # The factors of a reshaped tensor are no longer its modes.
        sizes = tuple(map(len, structure.factors))
        terms = tensor._reshaped(sizes, sizes)._terms()
    return None if terms is None else (terms, list(zip(*(factor.shape for factor in terms[0]))))


def _blocks_of(part: Any, empty: Modal) -> Array | None:
    """The blocks of a modal tensor, a CPD or a diagonal, laid out as those of `empty`."""
    if isinstance(part, Modal):
        return _turned(part, empty._bases)
    if isinstance(part, tuple):
        return _summed(part, empty._bases)
    if isinstance(part, np.ndarray):
        own = empty._gathered(part[:, None])
        if (own != own[0]).any():
            return None
        part = own[0]
    return empty._blocks + part * np.eye(*empty._blocks.shape[1:])


def _candidates(
    parts: list[Any], modes: Sequence[int], eigenvectors: Eigenvectors
) -> Iterator[Bases]:
    """The bases that are there, then those of the factors, which may resolve more."""
    known = [part._bases for part in parts if isinstance(part, Modal)]
    yield from known
    if terms := [term for part in parts if isinstance(part, tuple) for term in part]:
        modes = [n for n in modes if not known or n in known[0]]
        found = {n: common_basis([term[n] for term in terms], eigenvectors) for n in modes}
        yield {mode: basis for mode, basis in found.items() if basis is not None}


def decouple(*tensors: PairedTensor, largest: int = LARGE_BLOCK) -> list[Modal] | None:
    """The `tensors` as blocks of at most `largest` rows and columns in shared bases, if possible.

    The bases are those of a tensor that has some. Otherwise there is one for each mode along
    which all factors are normal and commute.
    """
    if not all(0 not in t._size and fits((max(t._size),)) for t in tensors):
        return None
    parts: list[list[Any]] = [[] for _ in tensors]
    layouts: dict[int, Shape] = {}
    # The last tensors are the likeliest not to fit, and to show it at no cost.
    for tensor, own in zip(tensors[::-1], parts[::-1]):
        for summand in tensor._summands():
            if (described := _part_of(summand)) is None:
                return None
            part, sides = described
            if any(layouts.setdefault(math.prod(s), trim(s)) != trim(s) for s in sides):
                return None
            own.append(part)
    if not all(size in layouts for tensor in tensors for size in tensor._size):
        return None
    shared = {
        n: sizes[0]
        for n, sizes in enumerate(zip(*layouts.values()))
        if len(set(sizes)) == 1 and 1 < sizes[0] <= _LONGEST
    }
    if not shared or max(layouts) > largest * math.prod(shared.values()):
        return None
    for own in parts:
        own[:] = [tuple(tuple(map(compact, t)) for t in p) if type(p) is tuple else p for p in own]
    eigenvectors = tensors[0]._summands()[0]._memo(Eigenvectors)
    for bases in _candidates([part for own in parts for part in own], list(shared), eigenvectors):
        count = math.prod(map(len, bases.values()))
        size = max(layouts) // count
        usable = bases and bases.keys() <= shared.keys() and size <= largest
        if usable and fits((count, size, size), complex):
            found = [_expressed(*pair, bases, layouts) for pair in zip(tensors, parts)]
            if all(found):
                return list(filter(None, found))
    return None


def _expressed(
    tensor: PairedTensor, parts: list[Any], bases: Bases, layouts: dict[int, Shape]
) -> Modal | None:
    (rows, cols), count = tensor._size, math.prod(map(len, bases.values()))
    empty = Modal(
        tensor.row_shape,
        tensor.col_shape,
        _layout(bases, layouts[rows], layouts[cols]),
        np.zeros((count, rows // count, cols // count)),
        not tensor._is_complex,
    )
    stacks = [stack for part in parts if (stack := _blocks_of(part, empty)) is not None]
    return empty._with(reduce(np.add, stacks)) if len(stacks) == len(parts) else None


def modal_product(a: PairedTensor, b: PairedTensor) -> PairedTensor | None:
    """``a @ b`` block by block, if one is modal and the other fits its bases."""
    if not (isinstance(a, Modal) or isinstance(b, Modal)) or (pair := decouple(a, b)) is None:
        return None
    left, right = pair
    axes = _layout(left._bases, left._sizes(0), right._sizes(1))
    blocks = left._blocks @ right._blocks
    return Modal(a.row_shape, b.col_shape, axes, blocks, left._real and right._real)


def modal_stack(tensors: Sequence[PairedTensor], diagonal: bool) -> PairedTensor | None:
    """Modal and zero tensors one above the other, or on a `diagonal`, joined in the last mode."""
    modal = [tensor for tensor in tensors if isinstance(tensor, Modal)]
    if not modal or not all(isinstance(t, Modal) or is_zero(t) for t in tensors):
        return None
    bases, count = modal[0]._bases, len(modal[0]._blocks)
    last = max(max(bases) + 1, *(len(tensor._modes) - 1 for tensor in modal))
    leading = {tuple(pad(t._sizes(side), last + 1)[:last] for side in (0, 1)) for t in modal}
    sides = leading.pop()
    if leading or any(n % math.prod(s) for t in tensors for n, s in zip(t._size, sides)):
        return None
    stacks = [
        _turned(t, bases)
        if isinstance(t, Modal)
        else np.zeros((count, *(n // count for n in t._size)))
        for t in tensors
    ]
    if len(found := [stack for stack in stacks if stack is not None]) < len(stacks):
        return None
    if diagonal:
        ends = np.cumsum([stack.shape[2] for stack in found])
        found = [
            np.pad(stack, [(0, 0), (0, 0), (end - stack.shape[2], ends[-1] - end)])
            for stack, end in zip(found, ends)
        ]
    blocks = np.concatenate(found, axis=1)
    rows, cols = ((*s, count * n // math.prod(s)) for s, n in zip(sides, blocks.shape[1:]))
    shapes = (math.prod(rows),), (math.prod(cols),)
    return Modal(*shapes, _layout(bases, rows, cols), blocks, all(t._real for t in modal))
