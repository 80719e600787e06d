"""Integral action: the plant with integrators, its weights, and why it may be impossible."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from mltisys._caching import cached_property
from mltisys._checks import EPS, Array, Shape, is_scalar
from mltisys._options import holds_states
from mltisys.analysis.structural import is_stabilizable
from mltisys.equations.riccati.problem import Problem
from mltisys.errors import ConvergenceError, MLTIError, NoSolutionError, ShapeError
from mltisys.kernels.columns import fro
from mltisys.projection.scaling import evened
from mltisys.spectra.regions import Region
from mltisys.systems.modes import Modes, joined
from mltisys.systems.system import MLTISystem
from mltisys.tensors.arguments import as_operator
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.constructors import read_tensor
from mltisys.tensors.forms.block_diagonal import (
    block_diagonal,
    side_by_side,
    stacked,
    thin_diagonal,
)
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import is_low_rank, zeros
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.sum import add
from mltisys.tensors.hermitian import as_hermitian
from mltisys.tensors.labels import is_labelled
from mltisys.tensors.thin import has_few_rows


def _rows_in(value: Any, name: str) -> int | None:
    """The number of rows of an operator that is neither a number nor labelled."""
    return None if is_scalar(value) or is_labelled(value) else read_tensor(value, name)._size[0]


def _dependent(matrix: Array, sizes: Array) -> Array:
    """The rows in a combination that vanishes, but for the rounding of terms of these `sizes`."""
    for axis in (1, 0, 1):
        peaks = sizes.max(axis=axis, keepdims=True, initial=0)
        matrix, sizes = (m / np.where(peaks > 0, peaks, 1) for m in (matrix, sizes))
    if matrix.shape[1] > len(matrix):
        matrix = np.asarray(np.linalg.qr(matrix.T, mode="r")).T
    left, values, _ = np.linalg.svd(matrix)
    null = left[:, np.count_nonzero(values > 1e-13 * max(fro(sizes), 1)) :]
    return np.flatnonzero(np.linalg.norm(null, axis=1) > 1e-6)


@dataclass(frozen=True, eq=False)
class Integrators:
    """A plant whose outputs ``C x + D u`` are integrated, or summed; `name` is their argument."""

    A: PairedTensor
    B: PairedTensor
    C: PairedTensor
    D: PairedTensor
    region: Region
    name: str

    @cached_property
    def shape(self) -> Shape:
        """That of ``[x; z]``, as in any other connection."""
        parts = (Modes.default("state", tuple(t.row_shape)) for t in (self.A, self.C))
        return joined(list(parts), "state").shape

    @property
    def uncoupled(self) -> PairedTensor:
        """The dynamics of the plant beside those of the integrators."""
        rest = self.region.discrete * np.eye(self.C._size[0])
        return block_diagonal([self.A, dense(rest)])

    def _weight(self, Q: Any, QI: Any) -> PairedTensor:
        (count, n), shape = self.C._size, self.shape
        if QI is None:
            if count and (is_labelled(Q) or _rows_in(Q, "Q") == n):
                raise ShapeError(
                    f"Q must weight the {n} states and the {count} integrators, but fits the plant "
                    "alone; give the weight of the integrators as QI"
                )
            return as_hermitian(Q, "Q", shape)
        if count and _rows_in(Q, "Q") == n + count:
            raise ShapeError(
                f"with QI, Q must weight the plant's {n} states alone, but has {n + count} rows; "
                "leave out QI, or the integrators' part of Q"
            )
        Q, QI = as_hermitian(Q, "Q", self.A.row_shape), as_hermitian(QI, "QI", self.C.row_shape)
        joint = thin_diagonal if is_low_rank(Q) and has_few_rows(QI) else block_diagonal
        return joint([Q, QI])._reshaped(shape, shape)

    def _cross_weight(self, N: Any) -> PairedTensor:
        (count, n), inputs = self.C._size, self.B.col_shape
        if _rows_in(N, "N") == n + count:
            return as_operator(N, "N", self.shape, inputs)
        N = as_operator(N, "N", self.A.row_shape, inputs)
        return stacked([N, zeros((count,), inputs)])._reshaped(self.shape, inputs)

    def problem(self, Q: Any, QI: Any, R: PairedTensor, N: Any) -> Problem:
        """The Riccati equation for ``[x; z]``. Without `QI`, `Q` weights both."""
        (count, n), shape = self.C._size, self.shape
        into = stacked([zeros((n,), (count,)), dense(np.eye(count))])
        A = add(self.uncoupled, multiply(into, side_by_side([self.C, zeros((count,), (count,))])))
        B = stacked([self.B, self.D])._reshaped(shape, self.B.col_shape)
        N = None if N is None else self._cross_weight(N)
        return Problem(A._reshaped(shape, shape), B, self._weight(Q, QI), self.region, R, N)

    def _refusal(self, reason: str) -> NoSolutionError:
        message = f"the tracked outputs ({self.name}) cannot all be held at set points: {reason}"
        return NoSolutionError(message, float(self.region.discrete))

    def _blocked(self, rows: Array | None = None) -> NoSolutionError:
        point = "z = 1" if self.region.discrete else "s = 0"
        if rows is None:
            which = "one of them, or some combination"
        else:
            which = f"output {rows[0]}" if len(rows) == 1 else f"a combination of {rows.tolist()}"
        return self._refusal(
            f"the plant has a zero at {point}, that is, its static gain to them is singular, so no "
            f"constant input moves {which}. Track fewer or other outputs, or add or move an "
            "actuator"
        )

    def _unmoved(self, C: Array, D: Array) -> Array:
        """Outputs that the static gain cannot move apart; none if it cannot be trusted."""
        system = evened(self.A, self.region)
        B = system.inward(self.B._unfolded())
        with suppress(NoSolutionError, ConvergenceError), np.errstate(all="ignore"):
            states = system.A._shifted_solver(float(self.region.discrete))(B)
            if EPS * system.A._magnitude * fro(states) <= 1e-8 * fro(B):
                states = system.outward(states)
                return _dependent(D - C @ states, np.abs(D) + np.abs(C) @ np.abs(states))
        return np.zeros(0, int)

    def _require_holdable(self) -> None:
        count, inputs = self.D._size
        if count > inputs:
            raise self._refusal(
                f"there are {count} of them and only {inputs} input{'s' * (inputs != 1)}. Track at "
                f"most {inputs}, such as averages of them, or add actuators"
            )
        # Without room for a state, only the solver can tell.
        if not (count and holds_states(self.A._size[0])):
            return
        C, D = self.C._unfolded(self.name), self.D._unfolded(self.name)
        both = np.hstack([C, D])
        if (rows := _dependent(both, np.abs(both))).size:
            fault = f"rows {rows.tolist()} are linearly dependent"
            raise self._refusal(
                f"{fault if len(rows) > 1 else f'row {rows[0]} is zero'}, so the set points "
                "cannot be chosen freely. Leave out the redundant rows"
            )
        if (rows := self._unmoved(C, D)).size:
            raise self._blocked(rows)

    @contextmanager
    def explained(self) -> Iterator[None]:
        """Around the solver: refuse outputs that cannot be held, in those terms."""
        self._require_holdable()
        try:
            yield
        except NoSolutionError as error:
            weights = "state weight (Q) and that of the integrators (QI)"
            message = str(error).replace("state weight (Q, or K)", weights)
            error = NoSolutionError(message, error.eigenvalues)
            # A plant with integrators of its own has no static gain to look at beforehand.
            with suppress(MLTIError):
                plant = MLTISystem(self.A, self.B, 0, 0, self.region.discrete)
                if "not stabilizable" in message and is_stabilizable(plant):
                    error = self._blocked()
            raise error from None
