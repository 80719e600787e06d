"""Stepping continuous dynamics under inputs that are known beforehand, at any size."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mltisys._checks import Array
from mltisys.projection.growth import entrywise_step
from mltisys.projection.routes import is_large
from mltisys.simulation.exact import DenseStepper, block_steps, free_step, step_by_step
from mltisys.simulation.legs import Leg, Settings, trace_by_trace
from mltisys.simulation.projected import Accuracy, krylov_steps
from mltisys.simulation.signals import Pieces
from mltisys.systems.sampling import modal_dynamics
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.sum import has_wide_link
from mltisys.tensors.solvers import Resolvent
from mltisys.tensors.thin import has_few_rows

#: The errors of single steps add up, so each is held to this share of the tolerance.
_PER_STEP = 0.01


class _LargeStepper:
    """As `DenseStepper`, by a structure that keeps exponentials cheap, or else on Krylov spaces."""

    #: What is still large has found no small space: it is lightly damped, not stiff.
    nonlinear_method = "RK45"
    products_per_length = 0

    def __init__(self, A: PairedTensor, B: PairedTensor, how: Settings) -> None:
        self.A, self.B, self.how = A, B, how
        self.step_error = 0.0 if how.entrywise else _PER_STEP * how.rtol
        # In a loop through many signals, a new shift costs far more than a whole space.
        self.resolvent = Resolvent(A, solvers={}) if has_wide_link(A) else None

    def step(self, states: Array, length: float, inputs: Array) -> Array:
        if self.how.entrywise:
            pushes = np.array([self.B._apply(power.T) for power in inputs])
            return entrywise_step(self.A, states.T, length, pushes).T
        pieces = Pieces(np.array([length]), inputs[None], np.ones(1, bool))
        accuracy = Accuracy(self.step_error, self.how.atol or 0.0)
        *_, last = krylov_steps(self.A, self.B, accuracy, states[0], pieces, None, self.resolvent)
        return last.states(-1)

    def legs(self, initial: Array, pieces: Pieces, C: PairedTensor | None = None) -> Iterator[Leg]:
        A, B, is_free = self.A, self.B, not pieces.coefficients.size
        if self.how.entrywise:
            return step_by_step(self.step, initial, pieces)
        if (modal := A._modal() if is_free else modal_dynamics(A, B)) is not None:
            return trace_by_trace(partial(block_steps, modal, B), initial, pieces)
        if is_free and (0.0 * A)._expm() is not None:
            return step_by_step(free_step(A), initial, pieces)
        outputs = C._unfolded() if C is not None and has_few_rows(C) else None
        accuracy = Accuracy(self.how.rtol, self.how.atol or 0.0)
        steps = partial(krylov_steps, A, B, accuracy, C=outputs, resolvent=self.resolvent)
        return trace_by_trace(steps, initial, pieces)


def stepper_for(A: PairedTensor, B: PairedTensor, how: Settings) -> DenseStepper | _LargeStepper:
    """The stepper that suits `A`."""
    return _LargeStepper(A, B, how) if is_large(A) else DenseStepper(A._unfolded(), B._unfolded())
