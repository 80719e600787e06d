"""The Krylov basis that GMRES and every projection method build on."""

import numpy as np

from mltisys._checks import Array
from mltisys.kernels.columns import times
from mltisys.kernels.lu import Solver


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
        if length > 1e-13 * original > 0:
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
