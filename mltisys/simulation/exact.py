"""Stepping with exponentials, which is exact however stiff the system and long the step."""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np

from mltisys._checks import Array
from mltisys.kernels.exponential import matrix_exponential
from mltisys.linalg import expm
from mltisys.simulation.signals import Pieces
from mltisys.systems.sampling import hold_matrices
from mltisys.tensors.base import PairedTensor


def dense_steps(
    A: Array,
    B: Array,
    states: Array,
    pieces: Pieces,
    exponential: Callable[[Array], Array] = matrix_exponential,
) -> Iterator[Array]:
    """The `states`, as (traces, n), after each of the pieces."""
    terms = pieces.coefficients.shape[1]

    @lru_cache(maxsize=int(np.clip(2**24 // (A.size + 1), 2, 256)))
    def matrices(step: float) -> tuple[Array, Array]:
        transition, responses = hold_matrices(A, B, step, terms, exponential)
        return transition.T, np.array([response.T for response in responses])

    for step, coefficients in zip(pieces.steps, pieces.coefficients):
        transition, responses = matrices(step)
        states = states @ transition
        if terms:
            states = states + (coefficients @ responses).sum(axis=0)
        yield states


def free_steps(A: PairedTensor, states: Array, steps: Array) -> Iterator[Array]:
    """The same without input, for a tensor whose exponential keeps its structure."""

    @lru_cache(maxsize=4)
    def transition(step: float) -> PairedTensor:
        return expm(A * step)

    for step in steps:
        states = transition(float(step))._apply(states.T).T
        yield states
