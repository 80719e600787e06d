"""Frames: tall matrices that are never formed, whose columns span the fields of interest.

A `Train` serves a grid, at a cost that is linear in its number of axes. A `Joint` frame serves the
state of a connection, part by part. `Plain` is the identity, and `Void` has no columns.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from mltisys._checks import Array, Shape
from mltisys.kernels.columns import spanned
from mltisys.tensors.shapes import along


class Plain(NamedTuple):
    """The identity."""

    length: int

    @property
    def rank(self) -> int:
        return self.length


class Void(NamedTuple):
    """A stretch of the state in which every field is zero."""

    length: int

    @property
    def rank(self) -> int:
        return 0


def turned(link: Array, axis: Array, before: Array) -> Array:
    """A `link` with one matrix applied along its own axis, and one to what comes `before` it."""
    return np.tensordot(axis, before @ link, 1)


class Train(NamedTuple):
    """A tensor train over one basis per axis.

    Link k has the shape (columns of basis k, rank before, rank after). It combines the frame of the
    earlier axes with that basis into the frame up to axis k.
    """

    bases: tuple[Array, ...]
    links: tuple[Array, ...]

    @property
    def sizes(self) -> Shape:
        return tuple(map(len, self.bases))

    @property
    def length(self) -> int:
        return math.prod(self.sizes)

    @property
    def rank(self) -> int:
        return self.links[-1].shape[2]

    def expand(self, core: Array) -> Array:
        """The frame times `core`."""
        work = core.T
        for basis, link in zip(self.bases[::-1], self.links[::-1]):
            own, before, after = link.shape
            if before == 1 or len(basis) <= 2 * own:
                # One large product is then faster than two.
                whole = np.tensordot(basis, link, 1).reshape(len(basis) * before, after)
                work = (work @ whole.T).reshape(len(work) * len(basis), before)
                continue
            joined = (work @ link.reshape(own * before, after).T).reshape(len(work), own, before)
            work = along(basis, joined).reshape(len(work) * len(basis), before)
        return work.reshape(core.shape[1], self.length).T

    def restrict(self, columns: Array) -> Array:
        """The adjoint of the frame times `columns`."""
        work = np.ascontiguousarray(columns.T).reshape(-1, 1)
        for basis, link in zip(self.bases, self.links):
            own, before, after = link.shape
            count = len(work) // len(basis)
            seen = along(basis.conj().T, work.reshape(count, len(basis), before))
            work = seen.reshape(count, own * before) @ link.reshape(own * before, after).conj()
        return work.T

    def overlap(self, other: Train) -> Array:
        """The adjoint of this frame times an `other` on the same grid."""
        result = np.ones((1, 1))
        for basis, link, other_basis, other_link in zip(*self, *other):
            seen = turned(other_link, basis.conj().T @ other_basis, result)
            result = np.tensordot(link.conj(), seen, ((0, 1), (0, 1)))
        return result

    def orthonormal(self) -> tuple[Train, Array]:
        """An orthonormal frame with the same span, and the coordinates of this one in it."""
        bases, links, coordinates = [], [], np.ones((1, 1))
        for basis, link in zip(*self):
            basis, on_axis = spanned(basis)
            link = turned(link, on_axis, coordinates)
            own, before, after = link.shape
            columns, coordinates = spanned(link.reshape(own * before, after))
            bases.append(basis)
            links.append(columns.reshape(own, before, len(coordinates)))
        return Train(tuple(bases), tuple(links)), coordinates


def _on_diagonal(links: Sequence[Array]) -> Array:
    ends = np.cumsum([link.shape for link in links], axis=0)
    joint = np.zeros(ends[-1], np.result_type(*links))
    for link, stops in zip(links, ends):
        joint[tuple(map(slice, stops - link.shape, stops))] = link
    return joint


def side_by_side(trains: Sequence[Train]) -> Train:
    """The frame that has the columns of all `trains`, which lie on one grid."""
    bases = tuple(map(np.hstack, zip(*(train.bases for train in trains))))
    first, *links = map(_on_diagonal, zip(*(train.links for train in trains)))
    return Train(bases, (first.sum(axis=1, keepdims=True), *links))


class Joint(NamedTuple):
    """Frames along a diagonal, each for its own stretch of the state."""

    parts: tuple[Plain | Void | Train, ...]

    @property
    def length(self) -> int:
        return sum(part.length for part in self.parts)

    @property
    def rank(self) -> int:
        return sum(part.rank for part in self.parts)


Frame: TypeAlias = Plain | Void | Train | Joint
