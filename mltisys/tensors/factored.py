"""Fields kept as a small core in a frame, and their algebra."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mltisys._checks import Array, Shape
from mltisys._options import require_fit
from mltisys.kernels.columns import beside, leading_range, times, triangle, unit_columns
from mltisys.tensors.frames import Frame, Joint, Plain, Train, Void, side_by_side
from mltisys.tensors.shapes import apply_mode
from mltisys.tensors.stored import conjugated, has_complex

#: What a field may lose, relative to its norm, when it is compressed.
_TOLERANCE = 1e-13
#: Along an axis longer than this, a field of a higher rank counts as rough.
_ROUGH_RANK = 32


class Factored(NamedTuple):
    """The columns ``frame @ core``."""

    frame: Frame
    core: Array

    @property
    def is_plain(self) -> bool:
        return isinstance(self.frame, Plain)

    @property
    def grid(self) -> Shape:
        """The sizes of the axes, if the fields are a train; else empty."""
        return self.frame.sizes if isinstance(self.frame, Train) else ()

    @property
    def ranks(self) -> Shape:
        """How many vectors a train has along each axis."""
        bases = self.frame.bases if isinstance(self.frame, Train) else ()
        return tuple(basis.shape[1] for basis in bases)

    @property
    def length(self) -> int:
        return self.frame.length

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.core.shape[1]

    @property
    def is_complex(self) -> bool:
        return has_complex(self)

    def expanded(self) -> Array:
        if self.is_plain:
            return self.core
        dtype = complex if self.is_complex else float
        require_fit((self.length, self.count), dtype, "expanding a factored field")
        if isinstance(self.frame, Train):
            return self.frame.expand(self.core)
        if isinstance(self.frame, Void):
            return np.zeros((self.length, self.count), dtype)
        return np.vstack([part.expanded() for part in self.parts()])

    def conj(self) -> Factored:
        return conjugated(self)

    def times(self, matrix: Array) -> Factored:
        return Factored(self.frame, times(self.core, matrix))

    def parts(self) -> list[Factored]:
        """The stretches of the state that have a frame of their own."""
        if not isinstance(self.frame, Joint):
            return [self]
        cores = np.vsplit(self.core, np.cumsum([part.rank for part in self.frame.parts[:-1]]))
        return list(map(Factored, self.frame.parts, cores))

    def between(self, start: int, stop: int) -> Factored:
        """A stretch of the rows. A train is expanded only if it is cut."""
        pieces, offset = [void(0, self.count)], 0
        for part in self.parts():
            first, last = max(start - offset, 0), min(stop - offset, part.length)
            if last - first == part.length:
                pieces.append(part)
            elif first < last and isinstance(part.frame, Void):
                pieces.append(void(last - first, self.count))
            elif first < last:
                pieces.append(plain(part.expanded()[first:last]))
            offset += part.length
        return stacked_fields(pieces)

    def gram(self, other: Factored) -> Array:
        """``self^H other``."""
        if isinstance(self.frame, Joint) or isinstance(other.frame, Joint):
            first, *rest = (own.gram(theirs) for own, theirs in _aligned([self, other]))
            return sum(rest, first)
        if isinstance(self.frame, Void) or isinstance(other.frame, Void):
            return np.zeros((self.count, other.count))
        if self.is_plain and other.is_plain:
            return times(self.core.T, other.core.conj()).conj()
        if not isinstance(self.frame, Train):
            return other.gram(self).conj().T
        if isinstance(other.frame, Train) and self.grid == other.grid:
            return self.core.conj().T @ self.frame.overlap(other.frame) @ other.core
        return plain(self.core).gram(plain(self.frame.restrict(other.expanded())))

    def orthonormal(self) -> Factored:
        """The same columns in an orthonormal frame, so that the core has their norms."""
        if isinstance(self.frame, Joint):
            return stacked_fields([part.orthonormal() for part in self.parts()])
        if not isinstance(self.frame, Train):
            return self
        frame, coordinates = self.frame.orthonormal()
        return Factored(frame, coordinates @ self.core)

    def lengths(self) -> Array:
        """The norm of each column."""
        return np.linalg.norm(self.orthonormal().core, axis=0)

    def _links(self) -> Iterator[tuple[Array, Array, Array]]:
        """A train's orthonormal bases and links, each with a factor of all that follows it."""
        frame, core = self.orthonormal()
        assert isinstance(frame, Train)
        rests = [core]
        for link in frame.links[:0:-1]:
            rows = (link @ rests[0]).swapaxes(1, 2).reshape(-1, link.shape[1])
            rests.insert(0, triangle(rows.conj()).conj().T)
        return zip(frame.bases, frame.links, rests)

    def profiles(self) -> Iterator[Array]:
        """For each axis of a train, columns that span it, each as long as it matters."""
        for basis, link, rest in self._links():
            yield basis @ triangle((link @ rest).reshape(len(link), -1).conj().T).conj().T

    def rounded(self, level: float) -> Factored:
        """A train with the least ranks that leave errors of about this `level`."""
        bases, links, kept = [], [], np.ones((1, 1))
        for basis, link, rest in self._links():
            link = kept @ link
            own = leading_range((link @ rest).reshape(len(link), -1), level)
            link = np.tensordot(own.conj(), link, (0, 0))
            columns = leading_range((link @ rest).reshape(-1, rest.shape[1]), level)
            kept = columns.conj().T @ link.reshape(-1, link.shape[2])
            bases.append(basis @ own)
            links.append(columns.reshape(*link.shape[:2], -1))
        return Factored(Train(tuple(bases), tuple(links)), kept @ rest)

    def entries(self, key: Sequence[Any]) -> Array:
        """A train's fields at one index, slice or list of indices per axis; columns come last."""
        assert isinstance(self.frame, Train)
        rows = [basis[index] for basis, index in zip(self.frame.bases, key)]
        shape = [len(own) for own in rows if own.ndim == 2]
        picked = Train(tuple(map(np.atleast_2d, rows)), self.frame.links)
        # After single entries of the first axes little is left of a link, and that is cheaper.
        while len(picked.bases) > 1 and len(picked.bases[0]) == 1:
            (row, *bases), (first, second, *links) = picked
            picked = Train(tuple(bases), (row @ first[:, 0] @ second, *links))
        return Factored(picked, self.core).expanded().reshape(*shape, self.count, order="F")


def plain(columns: Array) -> Factored:
    """Columns that are stored entry by entry."""
    return Factored(Plain(len(columns)), columns)


def void(length: int, count: int) -> Factored:
    """Columns of zeros, which take no storage."""
    return Factored(Void(length), np.zeros((0, count)))


def separable_columns(factors: Sequence[Array]) -> Factored:
    """The fields whose k-th is the outer product of the k-th columns of all `factors`."""
    count = factors[0].shape[1]
    link = np.zeros((count,) * 3)
    link[np.diag_indices(count, 3)] = 1
    links = (link.sum(axis=1, keepdims=True), *[link] * (len(factors) - 1))
    return Factored(Train(tuple(factors), links), np.eye(count))


def stacked_fields(blocks: Sequence[Factored]) -> Factored:
    """Blocks with equally many columns, one above the other."""
    parts = [part for block in blocks for part in block.parts() if part.length] or [blocks[0]]
    if len(parts) == 1:
        return parts[0]
    frames = tuple(part.frame for part in parts if not isinstance(part.frame, Joint))
    core = np.vstack([part.core for part in parts])
    return plain(core) if all(part.is_plain for part in parts) else Factored(Joint(frames), core)


def on_diagonal(blocks: Sequence[Factored]) -> Factored:
    """Blocks one above the other, each with columns of its own."""
    cores = np.vsplit(
        block_diag(*(block.core for block in blocks)),
        np.cumsum([block.frame.rank for block in blocks[:-1]], dtype=int),
    )
    return stacked_fields([Factored(block.frame, core) for block, core in zip(blocks, cores)])


def _aligned(blocks: Sequence[Factored]) -> Iterator[list[Factored]]:
    """The `blocks` in each stretch of the state in which none changes its frame."""
    edges = {0}
    for block in blocks:
        edges.update(accumulate(part.length for part in block.parts()))
    for start, stop in pairwise(sorted(edges)):
        yield [block.between(start, stop) for block in blocks]


def gathered(blocks: Sequence[Factored]) -> Factored:
    """The columns of all `blocks`, in one orthonormal frame."""
    if any(isinstance(block.frame, Joint) for block in blocks):
        return stacked_fields(list(map(gathered, _aligned(blocks))))
    filled = [block for block in blocks if not isinstance(block.frame, Void)]
    if not filled:
        return void(blocks[0].length, sum(block.count for block in blocks))
    trains = [block.frame for block in filled if isinstance(block.frame, Train)]
    if len(trains) < len(filled) or len({train.sizes for train in trains}) > 1:
        return plain(beside(*(block.expanded() for block in blocks)))
    core = block_diag(*(block.core for block in blocks))
    return Factored(side_by_side(trains), core).orthonormal()


def summed(blocks: Sequence[Factored]) -> Factored:
    """The sum of blocks with equally many columns."""
    return gathered(blocks).times(np.tile(np.eye(blocks[0].count), (len(blocks), 1)))


def under_factors(factors: Sequence[Any], additive: bool, columns: Factored) -> Factored | None:
    """The Kronecker sum, or product, of `factors` times `columns`, if these are on its grid."""
    frame = columns.frame
    if not isinstance(frame, Train) or frame.sizes != tuple(f.shape[0] for f in factors):
        return None
    images = tuple(factor @ basis for factor, basis in zip(factors, frame.bases))
    if not additive:
        return Factored(Train(images, frame.links), columns.core)
    # Each link passes on the field so far, and beside it the sum of the terms so far.
    choices = np.array([np.eye(2), np.eye(2, k=1)])
    first, *links = (np.kron(choices, link) for link in frame.links)
    bases = tuple(map(np.hstack, zip(frame.bases, images)))
    core = np.vstack([0 * columns.core, columns.core])
    return Factored(Train(bases, (first[:, :1], *links)), core).orthonormal()


def from_tucker(bases: Sequence[Array], core: Array) -> Factored:
    """The columns ``outer(*bases) @ core``, as a train."""
    unit, lengths = unit_columns(core)
    links, work = [], np.ascontiguousarray(unit.T).reshape(-1, 1)
    for basis in bases:
        own, before = basis.shape[1], work.shape[1]
        fibres = work.reshape(-1, own * before).T
        link = leading_range(fibres, _TOLERANCE / 100)
        links.append(link.reshape(own, before, -1))
        work = fibres.T @ link.conj()
    return Factored(Train(tuple(bases), tuple(links)), work.T * lengths)


def compressed(columns: Factored, sizes: Shape) -> Factored | None:
    """The `columns` as a train on a grid of these `sizes`; None if they are rough."""
    if columns.grid == sizes:
        return columns
    core, lengths = unit_columns(columns.expanded())
    shape, bases = list(sizes), []
    for mode, size in enumerate(sizes):
        stack = np.ascontiguousarray(core.T).reshape(-1, size, math.prod(shape[:mode]))
        fibres = np.moveaxis(stack, 1, 0).reshape(size, -1)
        basis = leading_range(fibres, _TOLERANCE / 4, _ROUGH_RANK, guess=6)
        if basis.shape[1] > _ROUGH_RANK:
            return None
        core, shape[mode] = apply_mode(basis.conj().T, core, shape, mode), basis.shape[1]
        bases.append(basis)
    return from_tucker(bases, core * lengths)
