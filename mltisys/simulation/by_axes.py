"""Time responses in a basis per axis, for a Kronecker sum with simple fields."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from mltisys._checks import Array
from mltisys.errors import TooLargeError
from mltisys.projection.modewise.reduction import Reduction, by_axes
from mltisys.simulation.run import Record, Settings
from mltisys.systems.by_axes import reduced_system, reducible
from mltisys.systems.system import MLTISystem
from mltisys.tensors.base import PairedTensor

#: Runs a system from initial states, as (traces, entries), with a gain to record.
Experiment: TypeAlias = Callable[
    [MLTISystem, Array, Settings, PairedTensor | None], tuple[Array, Record]
]


def _error(small: Reduction, sys: MLTISystem, record: Record, rtol: float) -> float:
    """The estimated error of the states and the outputs, as a multiple of what is allowed."""
    history = record.final[None] if record.states is None else record.states
    picks = np.unique(np.geomspace(1, max(len(history) - 1, 1), 40).astype(int)).clip(
        max=len(history) - 1
    )
    states = history[picks].reshape(-1, history.shape[2]).T
    errors, sizes = (
        v.reshape(len(picks), -1) for v in (small.defects(states), np.linalg.norm(states, axis=0))
    )
    peaks = np.maximum(sizes.max(axis=0), np.linalg.norm(history[0], axis=1))
    lengths = np.linalg.norm(sys.C._unfolded(), axis=1)
    levels = np.abs(record.outputs).max(axis=0)[:, lengths > 0] / lengths[lengths > 0]
    # An output is smooth beside the residual, so this overstates its error by far.
    by_output = 1e3 * levels.min(axis=1, initial=np.inf) + 1e-3 * peaks
    # The estimate is one to four times the error.
    allowed = 3 * rtol * np.minimum(np.maximum(sizes, 1e-2 * peaks), by_output)
    return float(np.max(errors / np.where(allowed > 0, allowed, 1), initial=0))


def at_least_cost(
    sys: MLTISystem,
    state: PairedTensor,
    how: Settings,
    experiment: Experiment,
    driven: bool,
    gain: PairedTensor | None = None,
) -> tuple[Array, Record]:
    """Run the `experiment` from one `state`, in a basis per axis if that pays."""

    def job(small: Reduction) -> tuple[tuple[Array, Record], float] | None:
        if not small.A._size[0]:
            return None
        inner, own = reduced_system(sys, small), small.columns(state)._unfolded().T
        recorded = None if gain is None else small.rows(gain)
        try:
            times, record = experiment(inner, own, replace(how, keep_states=True), recorded)
        except TooLargeError:
            times, record = experiment(inner, own, how, recorded)
        error = _error(small, inner, record, how.rtol)
        states = record.states if how.keep_states else None
        return (times, record._replace(states=states, bases=small.V)), error

    plant = reducible(sys) if how.method == "auto" else None
    if plant is not None and plant.sizes == sys.state_shape:
        fields = [state, *[sys.B] * driven]
        if found := by_axes(plant, job, fields, tol=how.rtol / 15, cut=math.inf):
            return found
    return experiment(sys, state._unfolded("the state").T, how, gain)
