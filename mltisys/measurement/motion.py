"""Fitting the motion of the state to a compressed log, by the error of its simulated outputs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mltisys._checks import Array
from mltisys._options import fits, require_fit
from mltisys.measurement.components import squares
from mltisys.measurement.regression import column_space
from mltisys.measurement.runs import chunks
from mltisys.measurement.subspace import triangle

#: The most operations per frame for a step that moves A. Models beyond it have many outputs, which
#: average the noise so that the subspace step leaves little to gain.
_AFFORDABLE = 3e5
#: Refinement ends after so many steps, or once one gains less than one sample's noise.
_MOST_STEPS = 25
#: The dampings that a step tries in turn, beside slopes of norm 1.
_DAMPINGS = (1e-7, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)


@dataclass(frozen=True, eq=False)
class Signals:
    """A compressed log, with time first."""

    #: Scaled so that their noise has a variance of about 1.
    outputs: Array
    inputs: Array
    #: What reaches the outputs at once: a constant, and the inputs if there is a feedthrough.
    direct: Array
    #: Which samples have outputs.
    kept: Array
    runs: tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Motion:
    """A model of the state, its course through the log, and what it leaves of the outputs."""

    A: Array
    B: Array
    C: Array
    states: Array
    residuals: Array

    @property
    def misfit(self) -> float:
        return float(squares(self.residuals).sum())

    @property
    def variance(self) -> float:
        """That of a residual, but no less than that of the noise, which may be only rounding."""
        return max(self.misfit / self.residuals.size, 1.0)


def _simulated(A: Array, B: Array, starts: Array, data: Signals) -> Motion:
    """Run a model through the log, and regress the outputs on its states."""
    pushes = data.inputs @ B.T
    states = np.zeros(pushes.shape, data.outputs.dtype)
    for run, state in zip(data.runs, starts):
        for k in range(run.start, run.stop):
            states[k], state = state, A @ state + pushes[k]
    # States of one size keep the model well scaled.
    size = np.sqrt(squares(states) / len(states))
    size[size == 0] = 1
    states /= size
    basis, back = column_space(np.hstack([states, data.direct]) * data.kept[:, None])
    products = basis.conj().T @ data.outputs
    residuals = (data.outputs - basis @ products) * data.kept[:, None]
    C = (back @ products)[: len(A)].T
    return Motion(A * size / size[:, None], B / size[:, None], C, states, residuals)


def _slopes(A: Array, C: Array, drives: Array, width: int) -> Iterator[tuple[slice, Array]]:
    """The outputs' slopes by the start and by the column of each drive, in chunks of one run."""
    slopes = np.zeros((len(C), 1 + drives.shape[1], len(A)), np.result_type(A, C, drives))
    slopes[:, 0] = C
    for rows in chunks(len(drives), len(C) * width, slopes.dtype):
        history = np.zeros((rows.stop - rows.start, *slopes.shape), slopes.dtype)
        history[:, :, 1:] = drives[rows, None, :, None] * C[:, None]
        for entry in history:
            following = (slopes.reshape(-1, len(A)) @ A).reshape(slopes.shape) + entry
            entry[...], slopes = slopes, following
        yield rows, history


def _width(n: int, outputs: int, drives: int, direct: int) -> int:
    """The number of unknowns of one run, and one more for the right-hand side."""
    return n * (1 + drives) + min(n, outputs) * direct + 1


class _LeastSquares:
    """For given A and C, the best way for the `drives` to enter the state, and each run's start."""

    def __init__(self, A: Array, C: Array, data: Signals) -> None:
        self.n, self.drives = len(A), data.inputs.shape[1]
        n, width = self.n, _width(self.n, len(C), self.drives, data.direct.shape[1])
        require_fit((2 * width, width), C.dtype, "the fit of B", "A lower order would fit.")
        # Only the outputs within the range of C depend on the unknowns.
        seen, C = np.linalg.qr(C)
        targets = data.outputs @ seen.conj()

        def equations(run: slice) -> Iterator[Array]:
            for rows, slopes in _slopes(A, C, data.inputs[run], width):
                samples = run.start + np.arange(rows.start, rows.stop)
                samples, slopes = samples[data.kept[samples]], slopes[data.kept[samples]]
                at_once = np.kron(data.direct[samples], np.eye(len(C)))
                slopes = slopes.reshape(len(at_once), n * (1 + self.drives))
                yield np.hstack([slopes, at_once, targets[samples].reshape(-1, 1)])

        # A run's start comes first in its triangle, so the rows beneath hold what all runs share.
        self.own: list[Array] = []
        self.shared = np.zeros((0, width - n))
        for run in data.runs:
            R = triangle(equations(run), width)
            self.own.append(R[:n].copy())
            self.shared = triangle([self.shared, R[n:, n:]], width - n)

    def solve(self, damping: float = 0) -> tuple[Array, Array]:
        """A column for each drive, and a row for each start."""
        n, unknowns = self.n, _solved(self.shared[:, :-1], self.shared[:, -1], damping)
        starts = [_solved(R[:, :n], R[:, -1] - R[:, n:-1] @ unknowns, damping) for R in self.own]
        return unknowns[: n * self.drives].reshape(self.drives, n).T, np.array(starts)


def _solved(matrix: Array, values: Array, damping: float) -> Array:
    if damping:
        matrix = np.vstack([matrix, np.diag(damping * np.sqrt(squares(matrix)))])
    basis, back = column_space(matrix)
    return back @ (basis[: len(values)].conj().T @ values)


def fit_motion(A: Array, C: Array, data: Signals) -> Motion:
    """Fit B and each run's start."""
    return _simulated(A, *_LeastSquares(A, C, data).solve(), data)


def is_refinable(order: int, data: Signals) -> bool:
    """Whether a model of this order is small enough for `refined` to move its A."""
    r, m, d = (signal.shape[1] for signal in (data.outputs, data.inputs, data.direct))
    width = _width(order, r, m + order, d + order)
    return min(order, r) * width**2 <= _AFFORDABLE and fits((2 * width, width), data.outputs.dtype)


def _step(motion: Motion, data: Signals, radius: float) -> Motion:
    """One damped Gauss-Newton step. Changes of A and C act as if the states were inputs."""
    drives, direct = (np.hstack([motion.states, signal]) for signal in (data.inputs, data.direct))
    linearized = Signals(motion.residuals, drives, direct, data.kept, data.runs)
    problem, n = _LeastSquares(motion.A, motion.C, linearized), len(motion.A)
    starts = motion.states[[run.start for run in data.runs]]
    for damping in _DAMPINGS:
        change, shift = problem.solve(damping)
        A = motion.A + change[:, :n]
        if np.abs(np.linalg.eigvals(A)).max() <= radius:
            trial = _simulated(A, motion.B + change[:, n:], starts + shift, data)
            if trial.misfit < motion.misfit:
                return trial
    return motion


def refined(motion: Motion, data: Signals, radius: float) -> Motion:
    """Lower the misfit by all of the model's matrices, with the poles kept within `radius`."""
    for _ in range(_MOST_STEPS if is_refinable(len(motion.A), data) else 0):
        if motion.misfit <= motion.variance:
            break
        before, motion = motion, _step(motion, data, radius)
        if before.misfit - motion.misfit < motion.variance:
            break
    return motion
