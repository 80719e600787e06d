"""Control from the outputs without offset: an estimate of the state and of constant disturbances.

Each output needs one integrating disturbance. As many as the outputs can tell apart are loads on
the inputs, and the rest are biases of the outputs. Pannocchia and Rawlings give the conditions.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, null_space

from mltisys._checks import Array
from mltisys.design.estimator import dlqe
from mltisys.equations.finite.dense import inverse_root
from mltisys.errors import ConvergenceError, NoSolutionError
from mltisys.horizons.nearest import nearest
from mltisys.horizons.program import Program
from mltisys.kernels.columns import fro
from mltisys.kernels.lu import equilibrated_solver

#: Beside the terms that sum to it, a steady gain below this counts as none.
_NO_GAIN = 1e-9
#: In one sample a bias drifts by this share of the sensor's noise.
_DRIFT = 0.1


class Rests(NamedTuple):
    """Columns that span the inputs under which the plant can rest, and its outputs there."""

    inputs: Array
    outputs: Array
    #: The outputs, had nothing cancelled.
    levels: Array

    @staticmethod
    def of(program: Program, C: Array, D: Array) -> Rests:
        """Under the program's feedback even an integrating plant rests for any constant push."""
        (A, B), n = program.with_memory(0), program.n
        try:
            states = equilibrated_solver(np.eye(len(A)) - A + B @ program.K[0], 1)(B @ program.L[0])
        except NoSolutionError:
            raise NoSolutionError(
                "sys has an integrator that the inputs do not reach or Q does not weigh within the "
                "horizon, so no offset can be ruled out"
            ) from None
        outputs = np.hstack([C, D])
        return Rests(states[n:], outputs @ states, np.abs(outputs) @ np.abs(states))

    def seen(self, whitening: Array) -> tuple[Array, Array, Array]:
        """The full SVD of the weighted outputs, with only the values that count."""
        left, values, right = np.linalg.svd(whitening @ self.outputs)
        return left, values[values > _NO_GAIN * fro(np.abs(whitening) @ self.levels)], right.T


class Estimator:
    """A steady Kalman filter for ``[x; loads; biases]``, in as few coordinates as can be seen."""

    def __init__(
        self, A: Array, B: Array, C: Array, D: Array, rests: Rests, QN: Array, RN: Array
    ) -> None:
        on_inputs, on_outputs = inverse_root(QN).T, inverse_root(RN).T
        left, values, right = rests.seen(on_outputs)
        unseen = on_inputs @ rests.inputs @ right[:, len(values) :]
        seen = null_space(unseen.T) if unseen.size else np.eye(len(QN))
        loads = np.linalg.solve(on_inputs, seen)
        biases = _DRIFT * np.linalg.solve(on_outputs, left[:, len(values) :])
        n, count = len(A), loads.shape[1] + biases.shape[1]
        #: Take the estimate to the load on each input and the bias of each output.
        both = np.pad(block_diag(loads, biases), ((0, 0), (n, 0)))
        self.loads, self.biases = np.vsplit(both, [len(loads)])
        self.B, self.D = np.pad(B, ((0, count), (0, 0))), D
        self.A = block_diag(A, np.eye(count)) + self.B @ self.loads
        self.C = np.pad(C, ((0, 0), (0, count))) + D @ self.loads + self.biases
        drifts = np.eye(n + count)[:, n:]
        P = dlqe(self.A, drifts, on_outputs @ self.C, 1, 1).P._unfolded()
        white = on_outputs @ self.C
        gain = np.linalg.solve(white @ P @ white.T + np.eye(len(C)), white @ P).T
        self.gain = gain @ on_outputs

    def corrected(self, estimate: Array, measured: Array, held: Array) -> Array:
        """The estimate after outputs that were `measured` under the input `held`."""
        return estimate + self.gain @ (measured - self.C @ estimate - self.D @ held)


class Targets:
    """The inputs at which the outputs rest nearest to a reference; of several, the cheapest."""

    def __init__(self, rests: Rests, Q: Array, R: Array, limits: tuple[Array, Array]) -> None:
        whitening = inverse_root(Q).T @ Q
        left, values, right = rests.seen(whitening)
        rank, self.limits = len(values), limits
        inputs = rests.inputs @ right[:, :rank] / values @ left[:, :rank].T @ whitening
        spare = rests.inputs @ right[:, rank:]
        #: The changes of the inputs that no weighted output shows at rest, each of unit cost.
        self.spare = spare @ inverse_root(spare.T @ R @ spare)
        self.cheapest = np.eye(len(R)) - self.spare @ self.spare.T @ R
        self.from_outputs = inputs

    def __call__(self, references: Array, load: Array) -> Array:
        """For each row of `references`, the inputs without the `load`."""
        targets = (references @ self.from_outputs.T - load) @ self.cheapest.T
        (low, high), rows = self.limits, np.vstack([self.spare, -self.spare])
        for target in targets if self.spare.any() else ():
            room = np.concatenate([high - target, target - low])
            counts = np.isfinite(room) & rows.any(axis=1)
            # If the spare inputs cannot bring it within the limits, an offset is unavoidable.
            with suppress(ConvergenceError):
                guess = np.zeros(counts.sum(), bool)
                target += self.spare @ nearest(rows[counts], room[counts], guess).point
        return targets
