"""Stepping with exponentials, which is exact however stiff the system and long the step."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from mltisys._checks import Array
from mltisys.kernels.balancing import balance
from mltisys.kernels.batches import phi_stacks
from mltisys.kernels.columns import fro
from mltisys.kernels.exponential import flow, matrix_exponential
from mltisys.linalg import expm
from mltisys.simulation.legs import Leg
from mltisys.simulation.signals import Pieces
from mltisys.systems.sampling import hold_matrices
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.modal import Modal

#: With more lengths of step than this, one sequence of squarings beats an exponential for each.
_MANY_LENGTHS = 8
#: From states as (traces, entries), a length of time and the input's coefficients as (powers,
#: traces, inputs), to the next states.
Step: TypeAlias = Callable[[Array, float, Array], Array]


def step_by_step(step: Step, states: Array, pieces: Pieces) -> Iterator[Leg]:
    """Take each of the pieces in one `step`."""
    for length, inputs, is_reported in zip(*pieces):
        states = step(states, length, inputs)
        if is_reported:
            yield Leg(states[None])


class DenseStepper:
    """Steps a small system by the exponential of its matrix."""

    #: The integrator for a loop that is not linear.
    nonlinear_method = "auto"
    #: What each distinct length of step costs, in dense products.
    products_per_length = 15
    #: The relative error that one `step` may add, apart from rounding.
    step_error = 0.0

    def __init__(
        self, A: Array, B: Array, exponential: Callable[[Array], Array] = matrix_exponential
    ) -> None:
        @lru_cache(maxsize=int(np.clip(2**24 // (A.size + 1), 2, 256)))
        def matrices(length: float, terms: int) -> tuple[Array, Array]:
            transition, responses = hold_matrices(A, B, length, terms, exponential)
            return transition.T, np.array([response.T for response in responses])

        self.A, self.B, self._matrices = A, B, matrices

    def step(self, states: Array, length: float, inputs: Array) -> Array:
        """A `Step`."""
        transition, responses = self._matrices(length, len(inputs))
        states = states @ transition
        return states + (inputs @ responses).sum(axis=0) if len(inputs) else states

    def legs(self, initial: Array, pieces: Pieces, C: PairedTensor | None = None) -> Iterator[Leg]:
        """The motion from `initial`, as (traces, entries). Any tolerance holds for `C` too."""
        if pieces.is_constant and len(np.unique(pieces.steps)) > _MANY_LENGTHS:
            return iter([Leg(all_steps(self.A, self.B, initial, pieces)[pieces.reported])])
        return step_by_step(self.step, initial, pieces)


def all_steps(A: Array, B: Array, states: Array, pieces: Pieces) -> Array:
    """The `states` after each piece of a constant input, which is one more state for each trace."""
    pushes, count = B @ pieces.coefficients[0].sum(axis=0).T, len(states)
    balanced, scale = balance(A)
    pushes = pushes / scale[:, None]
    unit = fro(pushes) / (fro(balanced) or 1.0) or 1.0
    joint = np.block([[balanced, pushes / unit], [np.zeros((count, len(A) + count))]])
    starts = np.hstack([states / scale, unit * np.eye(count)])
    return flow(joint, starts, np.cumsum(pieces.steps))[:, :, : len(A)] * scale


def free_step(A: PairedTensor) -> Step:
    """The step without input, for a tensor whose exponential keeps its structure."""
    transition = lru_cache(maxsize=4)(lambda length: expm(A * length))
    return lambda states, length, _: transition(float(length))._apply(states.T).T


def block_steps(A: Modal, B: PairedTensor, state: Array, pieces: Pieces) -> Iterator[Leg]:
    """One trace of a system that decouples."""
    terms, n = pieces.coefficients.shape[1], len(state)

    @lru_cache(maxsize=int(np.clip(2**22 // A._blocks.size, 2, 64)))
    def matrices(step: float) -> Array:
        first, *rest = phi_stacks(A._blocks * step, terms)
        return np.dstack([first, *(step * math.factorial(j) * M for j, M in enumerate(rest))])

    # The changes of basis cost far less for many time points at once.
    own, length = A._inward(state[:, None]), int(np.clip(2**20 // n, 1, 64))
    for start in range(0, len(pieces.steps), length):
        steps, coefficients, reported = pieces.between(start, start + length)
        pushes = np.zeros((len(own), 0, len(steps)))
        if terms:
            pushes = np.hstack(
                [A._inward(B._apply(u.T)) for u in coefficients[:, :, 0].swapaxes(0, 1)]
            )
        found = []
        for k, step in enumerate(steps):
            own = matrices(float(step)) @ np.hstack([own, pushes[:, :, k : k + 1]])
            found.append(own)
        if reported.any():
            states = A._outward(np.dstack(found)[:, :, reported]).T[:, None]
            yield Leg(states if np.iscomplexobj(state) else states.real)
