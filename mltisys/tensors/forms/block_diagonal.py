"""Tensors whose unfolding is block diagonal: the joint state of connected systems."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys.kernels.lu import Solver
from mltisys.kernels.units import Units, units_of
from mltisys.tensors.base import MAX_RANK, PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import LowRank, is_zero, zeros
from mltisys.tensors.forms.modal import modal_stack
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.sparse import Sparse
from mltisys.tensors.forms.sum import add
from mltisys.tensors.solvers import Border

_UNFOLDED = (
    "A connection expands the fields of its parts. On a very large grid, reduce the plant with "
    "balred first, or give the controller to simulate."
)


@dataclass(frozen=True, eq=False, repr=False)
class BlockDiagonal(PairedTensor):
    """Each of `_blocks` keeps its own form and acts on its own stretch of the unfolding."""

    _blocks: tuple[PairedTensor, ...]

    @property
    def _form(self) -> str:
        return f"block diagonal ({'; '.join(block._form for block in self._blocks)})"

    @property
    def _is_complex(self) -> bool:
        return any(block._is_complex for block in self._blocks)

    def _each(self, actions: Sequence[Solver], columns: Array) -> Array:
        results = [act(part).T for act, part in zip(actions, np.split(columns, self._edges[1:-1]))]
        return np.concatenate(results, axis=1).T

    def _apply(self, columns: Array) -> Array:
        return self._each([block._apply for block in self._blocks], columns)

    def _adjoint(self) -> PairedTensor:
        return BlockDiagonal(self.col_shape, self.row_shape, tuple(b.H for b in self._blocks))

    def _conjugate(self) -> PairedTensor:
        return replace(self, _blocks=tuple(block.conj() for block in self._blocks))

    def _scaled(self, factor: complex) -> PairedTensor:
        return replace(self, _blocks=tuple(block._scaled(factor) for block in self._blocks))

    def _expand(self) -> Array:
        return block_diag(*(block._expand() for block in self._blocks))

    @property
    def _has_square_blocks(self) -> bool:
        return all(block._size[0] == block._size[1] for block in self._blocks)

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
    def _edges(self) -> Array:
        return np.cumsum([0, *(block._size[1] for block in self._blocks)])

    def _units(self) -> Units:
        if not self._has_square_blocks:
            return Units()
        scale, groups = np.ones(self._size[0]), np.zeros(self._size[0], int)
        for block, (start, stop) in zip(self._blocks, pairwise(self._edges)):
            own = units_of(block._unfolded()) if _is_minor(block) else block._units()
            scale[start:stop] = 1 if own.scale is None else own.scale
            first = groups[:start].max(initial=-1) + 1
            groups[start:stop] = first if own.groups is None else first + own.groups
        return Units(None if np.all(scale == 1) else scale, groups)

    def _rescale(self, scale: Array) -> PairedTensor:
        if not self._has_square_blocks:
            return super()._rescale(scale)
        blocks = (
            (dense(block._unfolded()) if _is_minor(block) else block)._similar(own)
            for block, own in zip(self._blocks, np.split(scale, self._edges[1:-1]))
        )
        return replace(self, _blocks=tuple(blocks))

    def _border(self, shift: complex) -> Border:
        minor = [_is_minor(block) for block in self._blocks]
        if not (self._has_square_blocks and any(minor)):
            return super()._border(shift)
        solvers = [
            np.zeros_like if small else block._shifted_solver(shift)
            for block, small in zip(self._blocks, minor)
        ]
        kept = np.flatnonzero(np.repeat(minor, np.diff(self._edges)))
        matrix = block_diag(*(block._unfolded() for block in self._blocks if _is_minor(block)))
        return Border(lambda columns: self._each(solvers, columns), kept, matrix)

    def _shifted_solver(self, shift: complex) -> Solver:
        if not self._has_square_blocks:
            return super()._shifted_solver(shift)
        solvers = [block._shifted_solver(shift) for block in self._blocks]
        return lambda columns: self._each(solvers, columns)

    def _preconditioner(self, shift: complex) -> Solver | None:
        if not self._has_square_blocks:
            return None
        solvers = [block._preconditioner(shift) or np.array for block in self._blocks]
        return lambda columns: self._each(solvers, columns)


def _is_minor(block: PairedTensor) -> bool:
    """Whether a square block is best handled as a matrix: an actuator or a controller, say."""
    return block._is_dense or (block._unfolds_cheaply and block._size[0] <= MAX_RANK)


def _flattened(blocks: Sequence[PairedTensor]) -> PairedTensor:
    """One level of blocks plus one low-rank term, so that all couplings are solved for at once."""
    rows, cols = (sum(block._size[side] for block in blocks) for side in (0, 1))
    bases: list[PairedTensor] = []
    couplings = []
    for block in blocks:
        parts = block._summands()
        thin = [part for part in parts if len(parts) > 1 and part._low_rank() is not None]
        base = reduce(add, (part for part in parts if not any(part is low for low in thin)))
        bases += base._blocks if isinstance(base, BlockDiagonal) else [base]
        couplings.append(reduce(add, [zeros(block.row_shape, block.col_shape), *thin])._factored())
    require_fit(
        (max(rows, cols), sum(len(f[1]) for f in couplings if f)),
        float,
        "the joint system",
        _UNFOLDED,
    )
    left, core, right = (block_diag(*factors) for factors in zip(*filter(None, couplings)))
    shapes = (rows,), (cols,)
    return add(BlockDiagonal(*shapes, tuple(bases)), LowRank(*shapes, left, core, right))


def block_diagonal(blocks: Sequence[PairedTensor]) -> PairedTensor:
    """The flat tensor with `blocks` on its diagonal: dense if they are dense or thin."""
    rows, cols = (sum(block._size[side] for block in blocks) for side in (0, 1))
    if all(map(is_zero, blocks)):
        return zeros((rows,), (cols,))
    filled = [block for block in blocks if max(block._size)]
    if len(filled) == 1:
        return filled[0]._reshaped((rows,), (cols,))
    if (modal := modal_stack(filled, diagonal=True)) is not None:
        return modal
    if min(rows, cols) <= MAX_RANK or all(block._is_dense for block in filled):
        require_fit(
            (rows, cols), np.result_type(*(b.dtype for b in blocks)), "the joint system", _UNFOLDED
        )
        return dense(block_diag(*(block._expand() for block in blocks)))
    matrices = [block._sparse() for block in filled]
    if all(matrix is not None for matrix in matrices):
        return Sparse((rows,), (cols,), sparse.csr_array(sparse.block_diag(matrices)))
    return _flattened(filled)


def stacked(blocks: Sequence[PairedTensor]) -> PairedTensor:
    """The flat tensor with `blocks`, which have equally many columns, one above the other."""
    rows, cols = sum(block._size[0] for block in blocks), blocks[0]._size[1]
    if all(map(is_zero, blocks)):
        return zeros((rows,), (cols,))
    filled = [block for block in blocks if block._size[0]] or [blocks[0]]
    if len(filled) == 1:
        return filled[0]._reshaped((rows,), (cols,))
    if (modal := modal_stack(filled, diagonal=False)) is not None:
        return modal
    if min(rows, cols) <= MAX_RANK or all(block._is_dense for block in filled):
        require_fit(
            (rows, cols), np.result_type(*(b.dtype for b in blocks)), "the joint system", _UNFOLDED
        )
        return dense(np.vstack([block._expand() for block in blocks]))
    copies = sparse.csr_array(sparse.vstack([sparse.eye_array(cols)] * len(filled)))
    return multiply(block_diagonal(filled), Sparse(copies.shape[:1], (cols,), copies))


def side_by_side(blocks: Sequence[PairedTensor]) -> PairedTensor:
    """The flat tensor with `blocks`, which have equally many rows, next to each other."""
    return stacked([block.H for block in blocks]).H
