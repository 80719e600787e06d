"""Stepping with exponentials, which is exact however stiff the system and long the step."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from mltisys._checks import Array
from mltisys.kernels.balancing import balance
from mltisys.kernels.batches import phi_stacks
from mltisys.kernels.columns import fro
from mltisys.kernels.exponential import flow, matrix_exponential
from mltisys.linalg import expm
from mltisys.simulation.signals import Pieces
from mltisys.systems.sampling import hold_matrices
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.modal import Modal

#: With more lengths of step than this, one sequence of squarings beats an exponential for each.
_MANY_LENGTHS = 8


class Transitions:
    """Steps a dense system under inputs that are polynomials of so many `terms`."""

    def __init__(
        self,
        A: Array,
        B: Array,
        terms: int,
        exponential: Callable[[Array], Array] = matrix_exponential,
    ) -> None:
        @lru_cache(maxsize=int(np.clip(2**24 // (A.size + 1), 2, 256)))
        def matrices(step: float) -> tuple[Array, Array]:
            transition, responses = hold_matrices(A, B, step, terms, exponential)
            return transition.T, np.array([response.T for response in responses])

        self._matrices, self._terms = matrices, terms

    def __call__(self, states: Array, step: float, coefficients: Array) -> Array:
        """The `states`, as (traces, n), after a step with these (powers, traces, inputs)."""
        transition, responses = self._matrices(step)
        states = states @ transition
        return states + (coefficients @ responses).sum(axis=0) if self._terms else states


def all_steps(A: Array, B: Array, states: Array, pieces: Pieces) -> Array:
    """As `dense_steps` under a constant input, which is one more state for each trace."""
    pushes, count = B @ pieces.coefficients[0].sum(axis=0).T, len(states)
    balanced, scale = balance(A)
    pushes = pushes / scale[:, None]
    unit = fro(pushes) / (fro(balanced) or 1.0) or 1.0
    joint = np.block([[balanced, pushes / unit], [np.zeros((count, len(A) + count))]])
    starts = np.hstack([states / scale, unit * np.eye(count)])
    return flow(joint, starts, np.cumsum(pieces.steps))[:, :, : len(A)] * scale


def dense_steps(
    A: Array,
    B: Array,
    states: Array,
    pieces: Pieces,
    exponential: Callable[[Array], Array] = matrix_exponential,
) -> Iterator[Array]:
    """The `states`, as (traces, n), after each of the pieces."""
    if pieces.is_constant and len(np.unique(pieces.steps)) > _MANY_LENGTHS and A.size:
        yield from all_steps(A, B, states, pieces)
        return
    advance = Transitions(A, B, pieces.coefficients.shape[1], exponential)
    for step, coefficients in zip(pieces.steps, pieces.coefficients):
        states = advance(states, step, coefficients)
        yield states


def free_steps(A: PairedTensor, states: Array, steps: Array) -> Iterator[Array]:
    """The same without input, for a tensor whose exponential keeps its structure."""

    @lru_cache(maxsize=4)
    def transition(step: float) -> PairedTensor:
        return expm(A * step)

    for step in steps:
        states = transition(float(step))._apply(states.T).T
        yield states


def block_steps(A: Modal, B: PairedTensor, state: Array, pieces: Pieces) -> Iterator[Array]:
    """One trace of a system that decouples: runs of its states at the time points, as rows."""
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
            states = A._outward(np.dstack(found)[:, :, reported]).T
            yield states if np.iscomplexobj(state) else states.real
