"""Large stiff systems, by projection on a shift-and-invert Krylov space.

One space, built from the initial state and the input directions, serves every time point. It
grows until the small system's exact response stops changing. If it is full before that, the time
points that have settled are accepted and a new space starts from the last of them.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys._options import require_fit, settings
from mltisys._progress import progress
from mltisys.errors import ConvergenceError, NoSolutionError
from mltisys.simulation.exact import dense_steps
from mltisys.simulation.signals import Pieces
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.solvers import Solver

_DIMENSION, _MAX_DIRECTIONS = 80, 8
_PADE = np.array([math.comb(13, k) / math.perm(26, k) for k in range(14)])


class _Arnoldi:
    """Orthonormal rows for the starting vectors and their images under `solve`, band by band."""

    def __init__(self, solve: Solver, starts: Array, capacity: int, dtype: np.dtype) -> None:
        self.solve, self.count, self.done = solve, 0, 0
        self.rows = np.empty((capacity, len(starts)), dtype)
        self.H = np.zeros((capacity, capacity), dtype)
        self.starts = np.array([self._absorb(column) for column in starts.T]).T
        self.band = self.count

    def _absorb(self, vector: Array) -> Array:
        """Add what is new in `vector`, and return its coordinates."""
        known, coordinates = self.rows[: self.count], np.zeros(len(self.rows), self.rows.dtype)
        original = length = np.linalg.norm(vector)
        for _ in range(2):
            overlap = (known @ vector.conj()).conj()
            vector = vector - overlap @ known
            coordinates[: self.count] += overlap
            previous, length = length, np.linalg.norm(vector)
            if length > 0.5 * previous:
                break
        if length > 1e-13 * original:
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

    def grow(self) -> None:
        for image in self.solve(self.rows[self.done : self.count].T).T:
            self.H[:, self.done] = self._absorb(image)
            self.done += 1


def _directions(pieces: Pieces) -> tuple[Array, Pieces]:
    """Few input patterns, and the leading pieces that are combinations of them."""
    count, terms, _, m = pieces.coefficients.shape
    if not terms:
        return np.zeros((m, 0)), pieces._replace(coefficients=np.zeros((count, 0, 1, 0)))
    while True:
        values = pieces.coefficients[:count]
        distinct = (values[:1] if values.strides[0] == 0 else values).reshape(-1, m)
        units = np.abs(distinct).max(axis=0)
        _, sizes, rows = np.linalg.svd(
            distinct / np.where(units > 0, units, 1), full_matrices=False
        )
        rows = rows[sizes > 1e-13 * sizes[0]]
        if len(rows) <= _MAX_DIRECTIONS or count == 1:
            weights = values @ (rows.conj() / np.where(units > 0, units, 1)).T
            return (rows * units).T, pieces.between(0, count)._replace(coefficients=weights)
        count //= 2


def _exponential(matrix: Array) -> Array:
    """Scaling and squaring of the degree 13 Pade approximant, in NumPy alone.

    SciPy's `expm` wakes a second BLAS thread pool, at many times the cost of so small a matrix.
    """
    squarings = max(0, int(np.frexp(np.abs(matrix).sum(axis=0).max() / 5.37)[1]))
    X, identity = np.ldexp(1.0, -squarings) * matrix, np.eye(len(matrix))
    X2 = X @ X
    powers = np.array([identity, X2, X2 @ X2, X2 @ X2 @ X2])
    even, odd = (
        np.tensordot(c[:4], powers, 1) + powers[3] @ np.tensordot(c[4:], powers[1:], 1)
        for c in (_PADE[0::2], _PADE[1::2])
    )
    odd = X @ odd
    return np.linalg.matrix_power(np.linalg.solve(even - odd, even + odd), 2**squarings)


def _reduced_response(arnoldi: _Arnoldi, shift: float, pieces: Pieces) -> Array:
    size = arnoldi.done
    A = shift * np.eye(size) + np.linalg.inv(arnoldi.H[:size, :size])
    start, B = arnoldi.starts[:size, :1], arnoldi.starts[:size, 1:]
    return np.array([state[0] for state in dense_steps(A, B, start.T, pieces, _exponential)])


class Accuracy(NamedTuple):
    """The tolerances, and the outputs that must meet them too, as rows of length 1."""

    rtol: float
    atol: float
    outputs: Array


def _agree(new: Array, old: Array, seen: Array, start: float, accuracy: Accuracy) -> Array:
    """For each step, whether two approximations agree; `seen` maps them to the outputs."""
    change = new - np.pad(old, ((0, 0), (0, new.shape[1] - old.shape[1])))
    sizes = np.linalg.norm(new, axis=1)
    peaks = np.maximum.accumulate(np.maximum(sizes, start))
    # A state that has all but died away need not be resolved further.
    allowed = accuracy.rtol * np.maximum(sizes, 1e-3 * peaks) + accuracy.atol
    # An output may be a tiny part of the state, such as a fast resonance behind a slow plant.
    levels = np.nan_to_num(np.abs(new @ seen)).max(axis=0)
    by_output = 10 * accuracy.rtol * levels + 1e-4 * accuracy.rtol * peaks[:, None] + accuracy.atol
    good = np.isfinite(sizes) & (np.linalg.norm(change, axis=1) <= allowed)
    return good & np.all(
        np.abs(change @ seen) <= np.maximum(by_output, 1e-13 * peaks[:, None]), axis=1
    )


def _settled(good: Array, pieces: Pieces) -> int:
    """How many leading steps can be accepted: every time point in them, and their end, is good."""
    wrong = np.flatnonzero(~good & pieces.reported)
    usable = np.flatnonzero(good[: wrong[0] if wrong.size else None])
    return int(usable[-1]) + 1 if usable.size else 0


def _window(
    A: PairedTensor, starts: Array, pieces: Pieces, accuracy: Accuracy
) -> tuple[Array, Array]:
    """A basis as rows, and the state's coordinates after as many steps as could be settled."""
    elapsed = np.cumsum(pieces.steps)
    first = elapsed[np.argmax(pieces.reported)]
    # The best single shift lies between the rates of the first step and of the whole span.
    shift = 6.1 / np.sqrt(first * min(elapsed[-1], 1e3 * first))
    try:
        solve = A._shifted_solver(shift)
    except NoSolutionError:
        shift *= 1.1
        solve = A._shifted_solver(shift)
    n, width = starts.shape
    dtype = np.result_type(A.dtype, starts)
    require_fit((n, 10 + 3 * width), dtype, "the Krylov space")
    capacity = min(_DIMENSION + 20 * (width - 1), settings.max_bytes // (n * dtype.itemsize))
    arnoldi = _Arnoldi(solve, starts, capacity, dtype)
    if not arnoldi.count:
        return arnoldi.rows[:0], np.zeros((len(elapsed), 0))
    old, best, start = None, np.zeros((0, 0)), float(np.linalg.norm(starts[:, 0]))
    seen = np.zeros((0, len(accuracy.outputs)))
    with progress("Krylov space") as bar:
        while len(best) < len(elapsed) and not arnoldi.is_full:
            for _ in range(8 if old is None and capacity > 30 * width else 4):
                if not (arnoldi.is_full or arnoldi.is_invariant):
                    arnoldi.grow()
                    bar.update()
            new = _reduced_response(arnoldi, shift, pieces)
            seen = np.vstack([seen, arnoldi.rows[len(seen) : arnoldi.done] @ accuracy.outputs.T])
            if arnoldi.is_invariant:
                best = new
            elif old is not None:
                count = _settled(_agree(new, old, seen, start, accuracy), pieces)
                best = new[:count] if count > len(best) else best
            old = new
    return arnoldi.rows[: best.shape[1]], best


def krylov_steps(
    A: PairedTensor, B: PairedTensor, state: Array, pieces: Pieces, accuracy: Accuracy
) -> Iterator[tuple[Array, Array]]:
    """Yield bases, as rows, with the coordinates of the state at successive time points."""
    reach, failures = len(pieces.steps), 0
    while len(pieces.steps):
        patterns, ahead = _directions(pieces.between(0, reach))
        starts = np.concatenate([state[None], B._apply(patterns).T]).T
        basis, coordinates = _window(A, starts, ahead, accuracy)
        if count := len(coordinates):
            state, failures = coordinates[-1] @ basis, 0
            yield basis, coordinates[pieces.reported[:count]]
            pieces, reach = pieces.between(count), max(4 * count, reach // 2)
        elif (failures := failures + 1) > 30:
            raise ConvergenceError(
                f"the Krylov method cannot reach rtol={accuracy.rtol:.0e} on any step; raise it, "
                'or name a solve_ivp method such as "RK45"',
                state,
            )
        elif reach > 1:
            reach = 1
        else:
            pieces = pieces.with_first_halved()
        del basis
