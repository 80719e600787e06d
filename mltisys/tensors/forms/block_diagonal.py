"""Tensors whose unfolding is block diagonal: the joint state of connected systems."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from mltisys._checks import Array
from mltisys._options import holds_states, require_fit
from mltisys.kernels.columns import Solver
from mltisys.kernels.sparse_pencil import Kept
from mltisys.kernels.units import Units, units_of
from mltisys.tensors.base import Constraint, PairedTensor
from mltisys.tensors.factored import Factored, gathered, on_diagonal, stacked_fields, void
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.low_rank import (
    LowRank,
    image_of,
    is_low_rank,
    is_zero,
    low_rank_sum,
    plain_sides,
    tucker,
    zeros,
)
from mltisys.tensors.forms.modal import modal_stack
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.sparse import Sparse
from mltisys.tensors.forms.sum import add, has_wide_link, split_low_rank
from mltisys.tensors.frames import Void
from mltisys.tensors.solvers import blockwise, is_minor
from mltisys.tensors.thin import MAX_RANK, is_thin


@dataclass(frozen=True, eq=False, repr=False)
class BlockDiagonal(PairedTensor):
    """Each of `_blocks` keeps its own form and acts on its own stretch of the unfolding."""

    _blocks: tuple[PairedTensor, ...]

    @property
    def _form(self) -> str:
        return f"block diagonal ({'; '.join(block._form for block in self._blocks)})"

    def _apply(self, columns: Array) -> Array:
        return blockwise(self._blocks, [block._apply for block in self._blocks], columns)

    def _on_factored(self, columns: Factored) -> Factored | None:
        images = []
        for block, ends in zip(self._blocks, pairwise(self._edges)):
            own = columns.between(*ends)
            is_void = isinstance(own.frame, Void)
            image = void(block._size[0], own.count) if is_void else image_of(block, own)
            if image is None:
                return None
            images.append(image)
        return stacked_fields(images)

    def _adjoint(self) -> PairedTensor:
        return BlockDiagonal(self.col_shape, self.row_shape, tuple(b.H for b in self._blocks))

    def _scaled(self, factor: complex) -> PairedTensor:
        return replace(self, _blocks=tuple(block._scaled(factor) for block in self._blocks))

    def _expand(self) -> Array:
        return block_diag(*(block._expand() for block in self._blocks))

    @property
    def _has_square_blocks(self) -> bool:
        return all(block._size[0] == block._size[1] for block in self._blocks)

    def _diagonal(self) -> Array:
        if not self._has_square_blocks:
            return super()._diagonal()
        return np.concatenate([block._diagonal() for block in self._blocks])

    def _diagonal_blocks(self) -> tuple[PairedTensor, ...] | None:
        return self._blocks if self._has_square_blocks else None

    def _eigvals(self) -> Array | None:
        if not self._has_square_blocks:
            return None
        spectra = []
        for block in self._blocks:
            values = np.linalg.eigvals(block._unfolded()) if block._is_dense else block._eigvals()
            if values is None:
                return None
            spectra.append(values)
        return np.concatenate(spectra)

    @property
    def _edges(self) -> list[int]:
        return [0, *accumulate(block._size[1] for block in self._blocks)]

    def _constraint(self) -> Constraint | None:
        found = [block._constraint() for block in self._blocks]
        if not any(found):
            return None
        projectors, counts = zip(
            *(
                own or (Identity(block.row_shape, block.row_shape), 0)
                for block, own in zip(self._blocks, found)
            )
        )
        return Constraint(replace(self, _blocks=projectors), sum(counts))

    def _units(self) -> Units:
        if not self._has_square_blocks:
            return Units()
        scale, groups = np.ones(self._size[0]), np.zeros(self._size[0], int)
        for block, (start, stop) in zip(self._blocks, pairwise(self._edges)):
            own = units_of(block._unfolded()) if is_minor(block) else block._units()
            scale[start:stop] = 1 if own.scale is None else own.scale
            first = groups[:start].max(initial=-1) + 1
            groups[start:stop] = first if own.groups is None else first + own.groups
        return Units(None if np.all(scale == 1) else scale, groups)

    def _rescale(self, scale: Array) -> PairedTensor:
        if not self._has_square_blocks:
            return super()._rescale(scale)
        blocks = (
            (dense(block._unfolded()) if is_minor(block) else block)._similar(own)
            for block, own in zip(self._blocks, np.split(scale, self._edges[1:-1]))
        )
        return replace(self, _blocks=tuple(blocks))

    def _shifted_solver(self, shift: complex, kept: Kept | None = None) -> Solver:
        if not self._has_square_blocks:
            return super()._shifted_solver(shift, kept)
        solvers = [block._shifted_solver(shift, kept) for block in self._blocks]
        return partial(blockwise, self._blocks, solvers)

    def _preconditioner(self, shift: complex) -> Solver | None:
        if not self._has_square_blocks:
            return None
        solvers = [block._preconditioner(shift) or np.array for block in self._blocks]
        return partial(blockwise, self._blocks, solvers)


def thin_diagonal(blocks: Sequence[PairedTensor]) -> PairedTensor:
    """The flat tensor with `blocks` of low rank on its diagonal.

    Their fields are expanded if there is room for states, as all methods can then take them.
    """
    lefts, cores, rights = zip(*filter(None, map(plain_sides, blocks)))
    left, right = on_diagonal(lefts), on_diagonal(rights)
    shapes = (left.length,), (right.length,)
    if holds_states(max(left.length, right.length)):
        return LowRank(*shapes, left.expanded(), block_diag(*cores), right.expanded())
    return tucker(*shapes, left, block_diag(*cores), right)


def _flattened(blocks: Sequence[PairedTensor]) -> PairedTensor:
    """One level of blocks plus one low-rank term, so that all couplings are solved for at once."""
    bases: list[PairedTensor] = []
    couplings = []
    for block in blocks:
        # A wide term stays in its block, since it would be copied with rows of zeros.
        base, thin = split_low_rank(block, lambda t: is_low_rank(t) and not has_wide_link(t))
        base, thin = (block, []) if base is None else (base, thin)
        bases += base._blocks if isinstance(base, BlockDiagonal) else [base]
        couplings.append(low_rank_sum([zeros(block.row_shape, block.col_shape), *thin]))
    coupling = thin_diagonal(couplings)
    return add(BlockDiagonal(coupling.row_shape, coupling.col_shape, tuple(bases)), coupling)


def _joined(blocks: Sequence[PairedTensor], diagonal: bool) -> PairedTensor:
    """The flat tensor with `blocks` one above the other, or on a `diagonal`."""
    heights, widths = zip(*(block._size for block in blocks))
    rows, cols = sum(heights), sum(widths) if diagonal else widths[0]
    if all(map(is_zero, blocks)):
        return zeros((rows,), (cols,))
    filled = [block for block in blocks if block._size[0] or (diagonal and block._size[1])]
    if len(filled) <= 1:
        return (filled or blocks)[0]._reshaped((rows,), (cols,))
    if (modal := modal_stack(filled, diagonal)) is not None:
        return modal
    if diagonal and any(block._constraint() for block in filled):
        return _flattened(filled)
    has_room = holds_states(max(rows, cols))
    if not has_room and all(is_low_rank(block) or is_thin(block) for block in filled):
        lefts, cores, rights = zip(*filter(None, map(plain_sides, filled)))
        right = on_diagonal(rights) if diagonal else gathered(rights)
        return tucker((rows,), (cols,), on_diagonal(lefts), block_diag(*cores), right)
    if min(rows, cols) <= MAX_RANK or all(block._is_dense for block in filled):
        require_fit((rows, cols), np.result_type(*(b.dtype for b in blocks)), "the joint system")
        matrices = [block._expand() for block in blocks]
        return dense(block_diag(*matrices) if diagonal else np.vstack(matrices))
    if not diagonal:
        copies = sparse.csr_array(sparse.vstack([sparse.eye_array(cols)] * len(filled)))
        return multiply(block_diagonal(filled), Sparse(copies.shape[:1], (cols,), copies))
    if has_room and all(block._sparse() is not None for block in filled):
        matrix = sparse.block_diag([block._sparse() for block in filled])
        return Sparse((rows,), (cols,), sparse.csr_array(matrix))
    return _flattened(filled)


def block_diagonal(blocks: Sequence[PairedTensor]) -> PairedTensor:
    """The flat tensor with `blocks` on its diagonal: dense if they are dense or thin."""
    return _joined(blocks, diagonal=True)


def stacked(blocks: Sequence[PairedTensor]) -> PairedTensor:
    """The flat tensor with `blocks`, which have equally many columns, one above the other."""
    return _joined(blocks, diagonal=False)


def side_by_side(blocks: Sequence[PairedTensor]) -> PairedTensor:
    """The flat tensor with `blocks`, which have equally many rows, next to each other."""
    return stacked([block.H for block in blocks]).H
