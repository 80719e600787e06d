"""The cost over a horizon, in variables in which it is a plain sum of squares.

The Riccati recursion gives the best input without limits, as a feedback. Any other input is that
plus ``L v`` at each step, and costs ``|v|^2`` more. So v has no units, and its effects stay bounded
on an unstable plant. The recursion's state is ``[x; u; du]`` with the input of the step before, so
that every limit concerns one state.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys._progress import progress
from mltisys.equations.finite.dense import step_back
from mltisys.horizons.arguments import Weights
from mltisys.projection.routes import dense_work
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.product import applied

#: Beside what it does to the outputs, a change of an input costs at least this. Inputs that the
#: cost leaves open then keep their last value.
_LEAST_COST = 1e-9


class Stage(NamedTuple):
    """The motion over one step."""

    A: Array
    B: Array


def _effects(stages: Sequence[Stage], on_state: Array, direct: Array) -> Array:
    """For each input, the most that a unit pulse adds to one sample's cost, apart from growth."""
    growth = np.abs(np.linalg.eigvals(stages[0].A)).max(initial=1)
    effects, moved = np.diagonal(direct), stages[0].B
    for stage in stages:
        effects = np.maximum(effects, np.einsum("ij,ij->j", moved, on_state @ moved))
        moved = stage.A @ moved / growth
    return effects


def _regularized(weights: Weights, effects: Array) -> Array:
    """Rd, raised if together with R it would leave some input all but free."""
    paid = weights.R + weights.Rd
    sizes = effects + np.diagonal(paid)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    least = np.linalg.eigvalsh(paid / np.sqrt(sizes) / np.sqrt(sizes)[:, None]).min()
    return weights.Rd + np.diag(sizes) * max(_LEAST_COST - least, 0)


class Program:
    """Steps of a small plant with outputs ``C x + D u``, each of which has the same cost.

    With `counts_end`, the outputs after the last step count too, under the input of that step.
    """

    def __init__(
        self, stages: Sequence[Stage], C: Array, D: Array, weights: Weights, counts_end: bool
    ) -> None:
        n, m = stages[0].B.shape
        self.stages, self.n, self.m, self.R = stages, n, m, weights.R
        self.inputs = slice(n, n + m)
        outputs = np.hstack([C, D])
        #: Takes a reference to its pull on x and on u.
        self.pull = applied(weights.Q, outputs)
        joint = outputs.T @ self.pull
        Rd = _regularized(weights, _effects(stages, joint[:n, :n], joint[n:, n:]))
        Q, N = block_diag(joint[:n, :n], Rd), np.vstack([joint[:n, n:], -Rd])
        R, S = joint[n:, n:] + weights.R + Rd, joint * counts_end
        self.counts_end = counts_end
        require_fit((len(stages), m, n + m), float, "the gains over the horizon")
        self.K, self.L = np.empty((len(stages), m, n + m)), np.empty((len(stages), m, m))
        notice = dense_work("the recursion over the horizon", dense(Q), 2 * len(stages))
        with notice, progress("horizon", len(stages)) as bar, np.errstate(all="ignore"):
            for k in reversed(range(len(stages))):
                S, self.K[k], self.L[k] = step_back(*self.with_memory(k), Q, R, N, S)
                bar.update()

    def __len__(self) -> int:
        return len(self.stages)

    def with_memory(self, k: int) -> Stage:
        """Step k for the state ``[x; u]``."""
        A, B = self.stages[k]
        return Stage(block_diag(A, np.zeros((self.m, self.m))), np.vstack([B, np.eye(self.m)]))

    def feedforward(self, references: Array, targets: Array | None = None) -> Array:
        """What the best inputs add to the feedback. R weighs their distance from any `targets`."""
        n, pulls = self.n, references @ self.pull
        costate = pulls[-1] * self.counts_end
        pushes = pulls[: len(self), n:] + (0 if targets is None else targets @ self.R)
        found = np.empty((len(self), self.m))
        for k in reversed(range(len(self))):
            (A, B), later = self.stages[k], costate[:n]
            push = pushes[k] + later @ B + costate[n:]
            found[k] = self.L[k] @ (push @ self.L[k])
            costate = -push @ self.K[k]
            costate[:n] += pulls[k, :n] + later @ A
        return found

    def motion(self, start: Array, added: Array) -> Array:
        """The state after each step from ``[x; u]``, with inputs `added` to the feedback."""
        n, state = self.n, start
        states = np.empty((len(self), n + 2 * self.m))
        for (A, B), K, push, following in zip(self.stages, self.K, added, states):
            u = push - K @ state
            following[:n] = A @ state[:n] + B @ u
            following[self.inputs] = u
            state = following[: n + self.m]
        states[:, n + self.m :] = np.diff(states[:, self.inputs], axis=0, prepend=[start[n:]])
        return states

    def departure(self, v: Array) -> Array:
        """What the variables add to the inputs."""
        return np.einsum("kij,kj->ki", self.L, v.reshape(len(self), self.m))

    def sensitivities(self, steps: Array, readings: Array) -> Array:
        """How each row of `readings`, times the state after its step, depends on the variables."""
        n, m, order = self.n, self.m, np.argsort(-steps)
        require_fit((len(steps), len(self) * m), float, "the quadratic program", _SHORTER)
        rows, costates = np.zeros((len(steps), len(self), m)), readings[order]
        for k in range(steps.max(), -1, -1):
            (A, B), own = self.stages[k], costates[: np.count_nonzero(steps >= k)]
            rates = own[:, n + m :].copy()
            push = own[:, :n] @ B + own[:, self.inputs] + rates
            rows[order[: len(own)], k] = push @ self.L[k]
            own[:, :n] = own[:, :n] @ A
            own[:, self.inputs], own[:, n + m :] = -rates, 0
            own[:, : n + m] -= push @ self.K[k]
        return rows.reshape(len(steps), -1)


_SHORTER = "Fewer samples would fit, and mpc follows a recipe of any length."
