"""Fields kept as a small core in one orthonormal basis per axis: the Tucker format."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mltisys._checks import Array, Shape
from mltisys._options import require_fit
from mltisys.kernels.columns import beside, times, triangle
from mltisys.tensors.shapes import apply_mode, apply_outer

#: What a field may lose, relative to its norm, when it is compressed.
_TOLERANCE = 1e-13
#: Along an axis longer than this, a field of a higher rank counts as rough.
_MAX_RANK = 32


def unfolding(columns: Array, sizes: Sequence[int], mode: int) -> Array:
    """The fibres along one mode of all `columns`, side by side."""
    stack = np.ascontiguousarray(columns.T).reshape(-1, sizes[mode], math.prod(sizes[:mode]))
    return np.moveaxis(stack, 1, 0).reshape(sizes[mode], -1)


class Factored(NamedTuple):
    """The columns ``outer(*bases) @ core``. Without `bases` they are just `core`."""

    bases: tuple[Array, ...]
    core: Array

    @property
    def ranks(self) -> Shape:
        return tuple(basis.shape[1] for basis in self.bases)

    @property
    def length(self) -> int:
        return math.prod(map(len, self.bases)) if self.bases else len(self.core)

    @property
    def is_complex(self) -> bool:
        return any(map(np.iscomplexobj, (*self.bases, self.core)))

    def expanded(self) -> Array:
        shape, dtype = (self.length, self.core.shape[1]), complex if self.is_complex else float
        require_fit(shape, dtype, "expanding a factored field")
        return apply_outer(self.bases, self.core)

    def conj(self) -> Factored:
        return Factored(tuple(basis.conj() for basis in self.bases), self.core.conj())

    def times(self, matrix: Array) -> Factored:
        return Factored(self.bases, times(self.core, matrix))

    def within(self, bases: Sequence[Array]) -> Array:
        """The coordinates of the orthogonal projection on other `bases`."""
        rows = [basis.conj().T for basis in bases]
        if not self.bases:
            return apply_outer(rows, self.core)
        if list(map(len, bases)) != list(map(len, self.bases)):
            return apply_outer(rows, self.expanded())
        return apply_outer([row @ basis for row, basis in zip(rows, self.bases)], self.core)

    def gram(self, other: Factored) -> Array:
        """``self^H other``."""
        if not self.bases and other.bases:
            return other.gram(self).conj().T
        return self.core.conj().T @ (other.within(self.bases) if self.bases else other.core)

    def profile(self, mode: int) -> Array:
        """Columns that span one axis, as long as they are important to any one of the fields."""
        lengths = np.linalg.norm(self.core, axis=0)
        fibres = unfolding(self.core[:, lengths > 0] / lengths[lengths > 0], self.ranks, mode)
        return self.bases[mode] @ triangle(fibres.conj().T).conj().T


def orthonormal(bases: Sequence[Array], core: Array) -> Factored:
    """``outer(*bases) @ core`` for bases of any kind."""
    factors = [np.linalg.qr(basis) for basis in bases]
    return Factored(tuple(q for q, _ in factors), apply_outer([r for _, r in factors], core))


def _range(fibres: Array, level: float) -> Array | None:
    """An orthonormal basis that leaves at most `level` of the fibres, if there is a small one."""
    random, size = np.random.default_rng(0), len(fibres)
    for count in (6, 16, _MAX_RANK + 4):
        if count >= min(fibres.shape) or size <= _MAX_RANK:
            sample = triangle(fibres.conj().T).conj().T
        else:
            sample = fibres @ random.standard_normal((fibres.shape[1], count)) / math.sqrt(count)
        basis, values, _ = np.linalg.svd(sample, full_matrices=False)
        # Random combinations that add nothing new show that the rest is as small.
        rank = max(1, int(np.count_nonzero(values > level / 4)))
        if rank <= min(count - 4, _MAX_RANK) or sample.shape[1] != count:
            return basis[:, :rank] if rank <= _MAX_RANK else None
    return None


def compressed(columns: Array, sizes: Sequence[int]) -> Factored | None:
    """The `columns`, tensors of these `sizes`, in small bases; None if they are rough."""
    lengths, shape, bases = np.linalg.norm(columns, axis=0), list(sizes), []
    core = np.asfortranarray(columns / np.where(lengths > 0, lengths, 1))
    for mode in range(len(shape)):
        if (basis := _range(unfolding(core, shape, mode), _TOLERANCE)) is None:
            return None
        core, shape[mode] = apply_mode(basis.conj().T, core, shape, mode), basis.shape[1]
        bases.append(basis)
    return Factored(tuple(bases), core * lengths)


def gathered(blocks: Sequence[Factored]) -> Factored:
    """The columns of all `blocks`, in common bases if all have such."""
    sizes = {tuple(map(len, block.bases)) for block in blocks}
    if len(sizes) > 1 or sizes == {()}:
        return Factored((), beside(*(block.expanded() for block in blocks)))
    bases = []
    for own in zip(*(block.bases for block in blocks)):
        basis, values, _ = np.linalg.svd(np.hstack(own), full_matrices=False)
        bases.append(basis[:, values > 1e-14])
    require_fit(
        (*(b.shape[1] for b in bases), sum(b.core.shape[1] for b in blocks)), float, "a core"
    )
    return Factored(tuple(bases), beside(*(block.within(bases) for block in blocks)))


def summed(blocks: Sequence[Factored]) -> Factored:
    """The sum of blocks with equally many columns."""
    return gathered(blocks).times(np.tile(np.eye(blocks[0].core.shape[1]), (len(blocks), 1)))
