"""The search for cells whose sensors leave little variance, on a plant with few states.

Sensors are added one at a time, and then each is moved while that helps. A cheap score ranks all
cells, and the Riccati equation decides among the best few that do not see the same thing.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys._progress import progress
from mltisys.design.estimator import dlqe, lqe
from mltisys.equations.linear.bartels_stewart import solve_lyapunov
from mltisys.errors import NoSolutionError
from mltisys.kernels.blas import adj, hermitian_part
from mltisys.kernels.columns import triangle
from mltisys.spectra.regions import Region
from mltisys.spectra.stability import not_stable
from mltisys.tensors.forms.dense import dense

#: So many cells are tried for each sensor, and all sensors are moved at most so often.
_SHORTLIST, _PASSES = 5, 2
#: Two cells whose errors have a squared correlation above this see the same thing.
_ALIKE = 0.9
#: A move must lower the variance by this share, and scores are equal to so many digits.
_WORTHWHILE, _DIGITS = 1e-6, 6
#: How much noisier than a real sensor the one is that keeps unseen modes finite during the search.
_FAINT = 1e6
#: A rate below this share of the fastest is that of an integrator.
_AT_REST = 1e-9


class _Design(NamedTuple):
    """The steady filter for some cells."""

    variance: float
    P: Array
    loop: Array


def _quadratic(rows: Array, matrix: Array) -> Array:
    return np.einsum("ij,ij->i", rows @ matrix, rows.conj()).real.clip(0)


class Search:
    """For dynamics `A` with `noise`, where each of the `rows` reads one allowed cell.

    The variance of all cells together is the trace of ``weight @ P``.
    """

    def __init__(
        self, A: Array, noise: Array, rows: Array, weight: Array, RN: float, region: Region
    ) -> None:
        self.A, self.noise, self.weight, self.region = A, noise, weight, region
        self.rows = rows / np.sqrt(RN)
        self._background = self._faint_sensors()
        self._designs: dict[frozenset[int], _Design] = {}

    def _faint_sensors(self) -> Array:
        """Rows that barely see all allowed cells, if the variance is infinite without sensors."""
        if not not_stable(self.A, self.region).size:
            return self.rows[:0]
        rows = triangle(self.rows) / np.sqrt(len(self.rows))
        rates = np.abs(self.region.excess(np.linalg.eigvals(self.A)))
        slow = min(rates[rates > _AT_REST * rates.max()], default=1.0)
        signal = _quadratic(rows, self.noise).sum() / slow**2
        return rows / np.sqrt(_FAINT * max(signal, 1))

    def _solved(self, rows: Array) -> _Design:
        if len(rows):
            design = (dlqe if self.region.discrete else lqe)(
                dense(self.A), 1, dense(rows), dense(self.noise), 1
            )
            P, loop = design.P._unfolded(), self.A - design.L._unfolded() @ rows
        else:
            P, loop = solve_lyapunov(self.A, self.noise, self.region.discrete, True), self.A
        return _Design(float(np.vdot(self.weight, P).real), P, loop)

    def _design(self, cells: list[int]) -> _Design:
        if (key := frozenset(cells)) not in self._designs:
            self._designs[key] = self._solved(np.vstack([self._background, self.rows[cells]]))
        return self._designs[key]

    def _scores(self, design: _Design, own: Array) -> Array:
        """About how much variance a further sensor removes, in each cell with the variance `own`.

        That joins two limits: what a faint sensor removes over time, and what a perfect one does
        at once.
        """
        _, P, loop = design
        lasting = solve_lyapunov(adj(loop), self.weight, self.region.discrete, True)
        if self.region.discrete:
            lasting = adj(loop) @ lasting @ loop
        faint = _quadratic(self.rows, P @ lasting @ P) / (1 + self.region.discrete * own)
        perfect = _quadratic(self.rows, P @ self.weight @ P) / np.where(own > 0, own, np.inf)
        scores = faint * perfect / np.where(faint + perfect > 0, faint + perfect, 1)
        return np.round(scores / (scores.max() or 1.0), _DIGITS)

    def _shortlist(self, cells: list[int]) -> list[int]:
        design = self._design(cells)
        own = _quadratic(self.rows, design.P)
        scores, listed = self._scores(design, own), []
        scores[cells] = -np.inf
        for _ in range(min(_SHORTLIST, len(scores) - len(cells))):
            listed.append(best := int(np.argmax(scores)))
            shared = np.abs(self.rows @ (design.P @ self.rows[best].conj())) ** 2
            # Scores are at most 1, so these cells come after all others.
            scores[shared > _ALIKE * own * own[best]] -= 1
            scores[best] = -np.inf
        return listed

    def _best(self, others: list[int], present: int | None = None) -> int:
        """The cell to add to the `others`: the `present` one, unless another is clearly better."""
        listed = self._shortlist(others)
        best = listed[0] if present is None else present
        for cell in listed:
            variance = self._design([*others, cell]).variance
            if variance < (1 - _WORTHWHILE) * self._design([*others, best]).variance:
                best = cell
        self._designs = {frozenset([*others, best]): self._design([*others, best])}
        return best

    def run(self, count: int) -> tuple[list[int], Array]:
        """The numbers of `count` rows, and the covariance that they leave."""
        cells: list[int] = []
        with progress("placing sensors", (1 + _PASSES) * count) as bar:
            for _ in range(count):
                cells.append(self._best(cells))
                bar.update()
            for _ in range(_PASSES if count > 1 else 0):
                before = list(cells)
                for k in range(count):
                    cells[k] = self._best(cells[:k] + cells[k + 1 :], cells[k])
                    bar.update()
                if cells == before:
                    break
        try:
            return cells, hermitian_part(self._solved(self.rows[cells]).P)
        except NoSolutionError as error:
            message = f"no places were found for k={count} sensors that give a steady filter"
            raise NoSolutionError(f"{message}; raise k. With the best, {error}") from None
