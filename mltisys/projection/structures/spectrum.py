"""The lowest undamped modes of a structure, with a Sturm count to show that none is missing."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from mltisys._caching import cached_property
from mltisys._checks import EPS, Array
from mltisys._options import require_fit
from mltisys._progress import progress
from mltisys.errors import ConvergenceError, NoSolutionError
from mltisys.kernels.columns import Solver, beside
from mltisys.kernels.lu import Orderings, ordered_solver, singular
from mltisys.kernels.sparse_pencil import require_room_for_lu
from mltisys.projection.structures.matrices import Structure

#: A stiffness that is below this share of the terms that cancel in it is that of a rigid motion.
_RIGID = 10 * EPS
#: A Sturm count is taken between two squared frequencies that differ by at least this share.
_GAP = 1e-3
#: So many modes are sought beyond those that are wanted, to find a gap among them.
_SPARE = 2
#: The relative residual of the last mode that is found, which is about that of the solves.
_RESIDUAL = 1e-11
#: Each search finds at least one more copy of every repeated frequency.
_MOST_SEARCHES = 40


class Modes(NamedTuple):
    """All modes whose squared frequencies are below the `cut`, with shapes of unit mass."""

    squares: Array
    shapes: Array
    cut: float


class Spectrum:
    """A structure's factors, and the modes that have been found so far. It is not thread-safe.

    ``N = K + shift M`` is definite even if the structure is free. The constructor raises
    `NoSolutionError` if M is not definite, or K not semidefinite.
    """

    def __init__(self, structure: Structure) -> None:
        self.structure, self._orderings = structure, Orderings()
        M, K = structure.M, structure.K
        require_room_for_lu(K)
        self.size = K.shape[0]
        ratios = abs(K).sum(axis=1) / M.diagonal()
        #: About the highest frequency.
        self.fastest = math.sqrt(np.max(K.diagonal() / M.diagonal()))
        # By Gershgorin's theorem an invertible mass with a dominant diagonal is definite.
        if np.any(abs(M).sum(axis=1) > (2 + 10 * EPS) * M.diagonal()):
            self.unweighed = self._definite(M)
        self._squares, self._shapes = np.zeros(0), np.zeros((self.size, 0))
        #: For each number of modes that a Sturm count has confirmed, where it was taken.
        self._cuts: dict[int, float] = {}
        self._shift_by(10 * _RIGID * float(np.median(ratios)))
        if self._next_square() < 10 * self.shift:
            # So near to rigid motions, solves have few digits left for the other modes.
            count = 8
            while not (squares := self._search(count)[0]).any() and count < self.size:
                count *= 2
            self._shift_by(max(squares[squares > 0].min(initial=self.fastest**2), self.shift))

    def _factors(self, matrix: Any, threshold: float) -> tuple[Any, Array]:
        try:
            return self._orderings.factorize(sparse.csc_array(matrix), threshold)
        except RuntimeError:
            raise singular(0) from None

    def _inertia(self, matrix: Any) -> tuple[int, Solver]:
        """The number of negative eigenvalues, by Sylvester's law, and a solver."""
        factors, order = self._factors(matrix, 0.0)
        if not np.array_equal(factors.perm_r, factors.perm_c):
            raise singular(0)
        negative = int(np.count_nonzero(factors.U.diagonal() < 0))
        return negative, ordered_solver(factors, order, matrix.dtype)

    def _definite(self, matrix: Any) -> Solver:
        negative, solve = self._inertia(matrix)
        if negative:
            raise NoSolutionError("the mass or the stiffness is indefinite")
        return solve

    @cached_property
    def unweighed(self) -> Solver:
        """Takes loads to the accelerations that they cause."""
        return self._definite(self.structure.M)

    def _shift_by(self, shift: float) -> None:
        self.shift, self.N = shift, self.structure.K + shift * self.structure.M
        self.static = self._definite(self.N)

    def solver(self, square: complex) -> Solver:
        """Solve with ``K - square M``."""
        matrix = self.structure.K - square * self.structure.M
        # Each row interchange adds fill, and an inexact solve only makes a basis less apt.
        return ordered_solver(*self._factors(matrix, 1e-4), matrix.dtype)

    def count_below(self, square: float) -> int:
        """How many modes have a lower squared frequency."""
        try:
            return self._inertia(self.structure.K - square * self.structure.M)[0]
        except NoSolutionError:
            # A pivot is exactly zero, which no slightly different matrix has.
            square += 1e-9 * (square + self.shift)
            return self._inertia(self.structure.K - square * self.structure.M)[0]

    def _without_known(self, states: Array) -> Array:
        if not self._squares.size:
            return states
        return states - self._shapes @ (self._shapes.T @ (self.structure.M @ states))

    def _start(self) -> Array:
        noise = np.random.default_rng(len(self._squares)).standard_normal(self.size)
        return self._without_known(noise / np.sqrt(self.structure.M.diagonal()))

    def _next_square(self) -> float:
        """Roughly the lowest eigenvalue of N that has not been found."""
        state, M = self._start(), self.structure.M
        for _ in range(3):
            state /= math.sqrt(state @ (M @ state))
            state = self._without_known(self.static(M @ state))
        return 1 / math.sqrt(state @ (M @ state))

    def _search(self, count: int) -> tuple[Array, Array]:
        """About the `count` lowest of the unknown modes; copies of repeated ones may be missing."""
        M, K, n = self.structure.M, self.structure.K, self.size
        if 3 * (len(self._squares) + count) + 20 > n:
            require_fit((n, n), float, "so many modes", "Ask for fewer.")
            shapes = linalg.eigh(M.toarray(), self.N.toarray())[1]
            shapes = shapes[:, ::-1] / np.sqrt(np.einsum("ij,ij->j", shapes, M @ shapes))[::-1]
            squares = np.einsum("ij,ij->j", shapes, K @ shapes)
        else:
            require_fit((n, 2 * count + 20), float, "the search for modes", "Ask for fewer.")
            # ARPACK's tolerance is absolute for tiny eigenvalues, as those in SI units are.
            unit = self._next_square()
            with progress("modes") as bar:

                def solve(load: Array) -> Array:
                    bar.update()
                    return unit * self._without_known(self.static(load))

                inverse = LinearOperator((n, n), solve, dtype=float)
                options = {"v0": self._start(), "tol": _RESIDUAL}
                try:
                    values, shapes = eigsh(K, count, M, 0.0, OPinv=inverse, **options)
                except ArpackError as error:
                    raise ConvergenceError(f"the search for modes failed: {error}") from None
            squares = unit * values - self.shift
        # Beside the shift, a rigid motion has next to no stiffness.
        slow = np.flatnonzero(squares < self.shift / 2)
        sizes = np.abs(shapes[:, slow])
        noise = _RIGID * (np.einsum("ij,ij->j", sizes, abs(K) @ sizes) + self.shift)
        if np.any(squares[slow] < -noise):
            raise NoSolutionError("the stiffness is indefinite")
        squares[slow[squares[slow] <= noise]] = 0
        return squares, shapes

    def _add(self, count: int) -> None:
        squares, shapes = self._search(count)
        if len(squares) < self.size:
            squares, shapes = np.append(self._squares, squares), beside(self._shapes, shapes)
        else:
            self._cuts[self.size] = math.inf
        order = np.argsort(squares, kind="stable")
        self._squares, self._shapes = squares[order], shapes[:, order]

    def lowest(self, count: int) -> Modes:
        """The `count` lowest modes, and a few more where that would split a cluster."""
        count = min(count, self.size)
        lacking = count + _SPARE - len(self._squares)
        for search in range(_MOST_SEARCHES):
            if lacking > 0 and len(self._squares) < self.size:
                self._add(lacking)
            squares = self._squares
            gaps = np.append(np.diff(squares) > _GAP * squares[1:], len(squares) == self.size)
            if not gaps[count - 1 :].any():
                lacking = _SPARE << min(search + 1, 8)
                continue
            end = count + int(np.argmax(gaps[count - 1 :]))
            if end not in self._cuts:
                cut = float(squares[end - 1] + squares[end]) / 2
                if (lacking := self.count_below(cut) - end) < 0:
                    break
                if lacking:
                    continue
                self._cuts[end] = cut
            return Modes(squares[:end], self._shapes[:, :end], self._cuts[end])
        raise ConvergenceError(
            f"a Sturm count does not confirm the lowest {count} modes; the stiffness may be too "
            "ill-conditioned for double precision"
        )
