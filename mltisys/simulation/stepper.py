"""Stepping continuous dynamics under inputs that are known beforehand, at any size."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import compress, starmap
from typing import NamedTuple

import numpy as np

from mltisys._checks import Array, as_choice, as_positive
from mltisys.kernels.columns import unit_rows
from mltisys.projection.routes import is_large
from mltisys.simulation.exact import Transitions, block_steps, dense_steps, free_steps
from mltisys.simulation.integrate import METHODS
from mltisys.simulation.projected import Accuracy, krylov_steps
from mltisys.simulation.signals import Pieces
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.modal import SMALL_BLOCK, decouple
from mltisys.tensors.thin import has_few_rows

#: The errors of single steps add up, so each is held to this share of the tolerance.
_PER_STEP = 0.01


@dataclass(frozen=True)
class Settings:
    """The options that all time responses share."""

    method: str
    rtol: float
    atol: float | None
    keep_states: bool
    #: Whether a large system is stepped by products with A alone.
    entrywise: bool = False
    #: The growth rate of the plant that the system is a reduction of, if it is one.
    growth: float | None = None

    def __post_init__(self) -> None:
        as_choice(self.method, "method", ("auto", *METHODS))
        as_choice(self.keep_states, "keep_states", (True, False))
        if not 1e-13 <= as_positive(self.rtol, "rtol") < 1:
            raise ValueError(f"rtol must lie between 1e-13 and 1, got {self.rtol}")
        if self.atol is not None:
            as_positive(self.atol, "atol")


class Leg(NamedTuple):
    """The next states of some traces, as the rows of ``coordinates @ basis``.

    With a basis they are one trace at successive times. Without, they are all at one time.
    """

    traces: slice
    basis: Array | None
    coordinates: Array

    def states(self) -> Iterator[Array]:
        return (row if self.basis is None else row @ self.basis for row in self.coordinates)


def time_by_time(steps: Iterator[Array], traces: slice = slice(None)) -> Iterator[Leg]:
    """Legs from states that come as (traces, entries)."""
    return (Leg(traces, None, states) for states in steps)


class _ExactStepper:
    """Steps a small system by the exponential of its unfolding."""

    is_exact = True
    #: The integrator for a loop that is not linear.
    nonlinear_method = "auto"

    def __init__(self, A: PairedTensor, B: PairedTensor) -> None:
        self.A, self.B = A, B
        self._transitions: Transitions | None = None

    def dense_products(self, times: Array) -> int:
        """The cost of a run. Each length of step takes an exponential of its own."""
        return 15 * len(np.unique(np.diff(times).astype(np.float32)))

    def legs(
        self, initial: Array, pieces: Pieces, how: Settings, C: PairedTensor | None = None
    ) -> Iterator[Leg]:
        """The motion from `initial`, as (traces, entries). The tolerance holds for `C` too."""
        steps = dense_steps(self.A._unfolded(), self.B._unfolded(), initial, pieces)
        return time_by_time(compress(steps, pieces.reported))

    def step(self, state: Array, length: float, inputs: Array, how: Settings) -> Array:
        """One of many single steps, whose `inputs` all have one shape: (powers, 1, entries)."""
        if self._transitions is None:
            self._transitions = Transitions(self.A._unfolded(), self.B._unfolded(), len(inputs))
        return self._transitions(state[None], length, inputs)[0]


class _LargeStepper(NamedTuple):
    """The same by a structure that keeps exponentials cheap, or else on Krylov spaces."""

    A: PairedTensor
    B: PairedTensor
    is_exact: bool = False
    #: What is still large has found no small space: it is lightly damped, not stiff.
    nonlinear_method: str = "RK45"

    def dense_products(self, times: Array) -> int:
        return 0

    def legs(
        self, initial: Array, pieces: Pieces, how: Settings, C: PairedTensor | None = None
    ) -> Iterator[Leg]:
        A, B, is_free = self.A, self.B, not pieces.coefficients.size
        modal = None
        if not how.entrywise:
            with_inputs = None if is_free else decouple(A, B, largest=SMALL_BLOCK)
            modal = with_inputs[0] if with_inputs else A._modal()
            if modal is None and is_free and (0.0 * A)._expm() is not None:
                yield from time_by_time(free_steps(A, initial, pieces.steps))
                return
        outputs = np.zeros((0, A._size[0]))
        if modal is None and C is not None and has_few_rows(C):
            outputs = unit_rows(C._unfolded())
        accuracy = Accuracy(how.rtol, how.atol or 0.0, outputs, how.entrywise)
        for trace, state in enumerate(initial):
            own = pieces._replace(coefficients=pieces.coefficients[:, :, trace : trace + 1])
            leg = partial(Leg, slice(trace, trace + 1))
            if modal is None:
                # A loop variable would keep one basis alive while the next is built.
                yield from starmap(leg, krylov_steps(A, B, state, own, accuracy))
            else:
                yield from (leg(run, np.eye(len(run))) for run in block_steps(modal, B, state, own))

    def step(self, state: Array, length: float, inputs: Array, how: Settings) -> Array:
        pieces = Pieces(np.array([length]), inputs[None], np.ones(1, bool))
        no_outputs = np.zeros((0, len(state)))
        accuracy = Accuracy(_PER_STEP * how.rtol, how.atol or 0.0, no_outputs, how.entrywise)
        *_, (basis, coordinates) = krylov_steps(self.A, self.B, state, pieces, accuracy)
        return coordinates[-1] @ basis


def stepper_for(A: PairedTensor, B: PairedTensor) -> _ExactStepper | _LargeStepper:
    """The stepper that suits `A`. Choosing it costs nothing."""
    return _LargeStepper(A, B) if is_large(A) else _ExactStepper(A, B)
