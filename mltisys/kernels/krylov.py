"""The Krylov basis that GMRES and every projection method build on."""

from typing import Any

import numpy as np

from mltisys._checks import Array
from mltisys.kernels.columns import Solver, times, unit_columns

#: What is left of a vector beside a basis is rounding noise if it is below this share of it.
_DEPENDENT = 1e-13


def deflate(basis: Array, columns: Array) -> Array:
    """The part of `columns` that is orthogonal to the orthonormal `basis`."""
    for _ in range(2 if basis.size else 0):
        columns = columns - times(basis, times(basis.conj().T, columns))
    return columns


class Krylov:
    """Orthonormal rows for the columns `starts` and their images, band by band.

    After steps with one map, `H` is that map projected on the first `done` rows, and the rows from
    `done` to `count` span what it leaves over. `starts` holds the coordinates of the starting
    vectors. The space stays orthogonal to the columns of `locked`.
    """

    def __init__(
        self, starts: Array, capacity: int, dtype: np.dtype, locked: Array | None = None
    ) -> None:
        self.count, self.done, self.locked = 0, 0, locked
        self.rows = np.empty((capacity, len(starts)), dtype)
        self.H = np.zeros((capacity, capacity), dtype)
        self.starts = np.array([self.absorb(column) for column in starts.T]).T
        self.band = self.count

    def absorb(self, vector: Array) -> Array:
        """Add what is new in `vector`, and return its coordinates."""
        known, coordinates = self.rows[: self.count], np.zeros(len(self.rows), self.rows.dtype)
        original = length = np.linalg.norm(vector)
        for _ in range(2):
            overlap = (known @ vector.conj()).conj()
            vector = vector - overlap @ known
            if self.locked is not None:
                vector = deflate(self.locked, vector[:, None])[:, 0]
            coordinates[: self.count] += overlap
            previous, length = length, np.linalg.norm(vector)
            if length > 0.5 * previous:
                break
        if length > _DEPENDENT * original > 0:
            np.divide(vector, length, out=self.rows[self.count])
            coordinates[self.count] = length
            self.count += 1
        return coordinates

    @property
    def is_invariant(self) -> bool:
        return self.done == self.count

    @property
    def is_full(self) -> bool:
        return self.count + self.band > len(self.rows)

    def grow(self, action: Solver) -> None:
        """Add the images of the latest band under `action`, usually a shifted solve."""
        for image in action(self.rows[self.done : self.count].T).T:
            self.H[:, self.done] = self.absorb(image)
            self.done += 1

    def projected(self, shift: complex) -> tuple[Array, Array]:
        """After solves with ``A - shift I``: the projected A, and the map to what leaks out."""
        inverse = np.linalg.inv(self.H[: self.done, : self.done])
        return shift * np.eye(self.done) + inverse, self.H[
            self.done : self.count, : self.done
        ] @ inverse


class Basis:
    """Columns that are orthonormal in the inner product of a sparse `mass`, added in blocks.

    Memory for `capacity` of them is set aside, and only used as they come.
    """

    def __init__(self, n: int, capacity: int, dtype: np.dtype, mass: Any = None) -> None:
        self.rows, self.count, self._mass = np.empty((capacity, n), dtype), 0, mass

    @property
    def columns(self) -> Array:
        return self.rows[: self.count].T

    def weighed(self, columns: Array) -> Array:
        return columns if self._mass is None else self._mass @ columns

    def overlaps(self, loads: Array) -> Array:
        """The adjoint of the columns times `loads`."""
        return times(self.rows[: self.count], loads.conj()).conj()

    def holds(self, columns: Array) -> Array:
        """For each of the `columns`, whether its coordinates make up its whole length."""
        inside = np.linalg.norm(self.overlaps(self.weighed(columns)), axis=0)
        return inside >= (1 - 1000 * _DEPENDENT) * self._lengths(columns)

    def _lengths(self, columns: Array) -> Array:
        return np.sqrt(np.abs(np.einsum("i...,i...->...", columns.conj(), self.weighed(columns))))

    def extend(self, columns: Array) -> Array:
        """Add what is new in `columns` as far as there is room, and return the new columns."""
        old, block = self.count, unit_columns(columns)[0].astype(self.rows.dtype, order="F")
        floors = _DEPENDENT * self._lengths(block)
        for vector, floor in zip(self._outside(block).T, floors):
            self._append(vector, old, floor)
        # A second pass removes what cancellation in the first has brought back. What it shortens
        # by half was nothing else.
        block, self.count = self.rows[old : self.count].T, old
        block = self._outside(block)
        squares, turn = np.linalg.eigh(block.conj().T @ self.weighed(block))
        is_new = squares > 0.25
        # Of all ways to make the block orthonormal again, this one turns it least.
        mixing = turn[:, is_new] / np.sqrt(squares[is_new])
        block = times(block, mixing @ turn.conj().T if is_new.all() else mixing)
        self.count += block.shape[1]
        self.rows[old : self.count] = block.T
        return block

    def _outside(self, block: Array) -> Array:
        return block - times(self.columns, self.overlaps(self.weighed(block)))

    def _append(self, vector: Array, start: int, floor: float) -> None:
        """Add what the rows from `start` lack of `vector`, if that is longer than `floor`."""
        recent = self.rows[start : self.count]
        for _ in range(2 if len(recent) else 0):
            vector = vector - (recent @ self.weighed(vector).conj()).conj() @ recent
        if (length := self._lengths(vector)) > floor and self.count < len(self.rows):
            np.divide(vector, length, out=self.rows[self.count])
            self.count += 1
