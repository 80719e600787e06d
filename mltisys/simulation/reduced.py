"""Linear time responses on a reduction, where the plant has a cheap one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from mltisys._checks import Array
from mltisys._options import holds_states
from mltisys.errors import TooLargeError
from mltisys.projection.growth import ROUNDING, growth_of, warn_of_growth
from mltisys.projection.plan import solve_reduced
from mltisys.projection.reduction import Need, Reduction
from mltisys.simulation.run import Record
from mltisys.simulation.stepper import Settings
from mltisys.spectra.stability import eigenvalues
from mltisys.systems.reduced import reduced_system
from mltisys.systems.system import MLTISystem
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.thin import has_few_columns, has_few_rows

#: Runs a system from initial states, as (traces, entries), with a gain to record.
Experiment: TypeAlias = Callable[
    [MLTISystem, Array, Settings, PairedTensor | None], tuple[Array, Record]
]
#: The error is estimated at about so many of the times, more of them early than late.
CHECKED_TIMES = 40


def lifted(small: Reduction, record: Record, keep_states: bool) -> Record:
    """The `record` of a run on `small`, with the states of the plant."""
    final, states = small.lift(record.final.T), record.states if keep_states else None
    if states is not None:
        try:
            cores = small.lift(states.reshape(len(states) * states.shape[1], small.size).T).core
        except TooLargeError as error:
            raise TooLargeError(f"{error} keep_states=False stores no history.") from None
        states = cores.T.reshape(*states.shape[:2], len(cores))
    frame = None if final.is_plain else final.frame
    return record._replace(states=states, final=final.core.T, frame=frame)


def _allowed(small: Reduction, sizes: Array, C: Array, outputs: Array, rtol: float) -> Array:
    """The error that states of these `sizes`, as (parts, times, traces), may have."""
    peaks, levels = sizes.max(axis=1, keepdims=True), np.abs(outputs).max(axis=0)
    faintest = np.empty(peaks.shape)
    for own, (span, _) in zip(faintest, small.leaks):
        lengths = np.linalg.norm(C[:, span], axis=1)
        own[:] = (levels[:, lengths > 0] / lengths[lengths > 0]).min(axis=1, initial=np.inf)
    # An output is smooth beside the residual, so this overstates its error by far.
    by_output = 1e3 * faintest + 1e-3 * peaks
    # The estimate is one to four times the error.
    allowed = 3 * rtol * np.minimum(np.maximum(sizes, 1e-2 * peaks), by_output)
    return np.where(allowed > 0, allowed, np.inf)


def _error(small: Reduction, sys: MLTISystem, record: Record, rtol: float) -> float:
    """The estimated error of the states and the outputs, as a multiple of what is allowed."""
    history = record.final[None] if record.states is None else record.states
    later = np.geomspace(1, len(history), CHECKED_TIMES).astype(int).clip(max=len(history) - 1)
    picks = np.unique(np.append(0, later))
    shape, states = (
        (len(small.leaks), len(picks), history.shape[1]),
        np.vstack(list(history[picks])),
    )
    errors, sizes = (own.reshape(shape) for own in small.measure(states.T))
    excess = errors / _allowed(small, sizes, sys.C._unfolded(), record.outputs, rtol)
    # At the start there is no error yet.
    return float(excess[:, 1 if len(history) > 1 else 0 :].max(initial=0))


def at_least_cost(
    sys: MLTISystem,
    state: PairedTensor,
    how: Settings,
    experiment: Experiment,
    driven: bool,
    gain: PairedTensor | None = None,
) -> tuple[Array, Record]:
    """Run the `experiment` from one `state`, on a reduction if that pays."""

    def solve(small: Reduction) -> tuple[tuple[Array, Record], float] | None:
        inner, start = reduced_system(sys, small), small.columns(state)._unfolded().T
        recorded = None if gain is None else small.rows(gain)
        reduced = replace(how, growth=growth_of(eigenvalues(small.A._unfolded()), sys._region))
        try:
            times, record = experiment(inner, start, replace(reduced, keep_states=True), recorded)
        except TooLargeError:
            times, record = experiment(inner, start, reduced, recorded)
        # The fields were compressed, which is ten times as rough as rounding.
        if 10 * ROUNDING * record.amplification > how.rtol and holds_states(sys.nstates):
            return None
        error = _error(small, inner, record, how.rtol)
        return (times, lifted(small, record, how.keep_states)), error

    found = None
    if how.method == "auto" and has_few_columns(sys.B) and has_few_rows(sys.C):
        need = Need(how.rtol / 10, forward=[state, *[sys.B] * driven])
        found = solve_reduced(sys.A, sys._region, need, solve)
    times, record = found or experiment(sys, state._unfolded("the state").T, how, gain)
    if (error := record.amplification * ROUNDING) > 10 * how.rtol:
        warn_of_growth(error)
    return times, record
