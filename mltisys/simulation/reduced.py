"""Linear time responses on a reduction, where the plant has a cheap one."""

from dataclasses import replace

import numpy as np

from mltisys._checks import Array
from mltisys._options import holds_states
from mltisys.errors import TooLargeError
from mltisys.projection.growth import ROUNDING, growth_of, warn_of_growth
from mltisys.projection.plan import solve_reduced
from mltisys.projection.reduction import Need, Reduction
from mltisys.simulation.experiments import Experiment
from mltisys.simulation.legs import Settings
from mltisys.simulation.run import Record
from mltisys.spectra.stability import eigenvalues
from mltisys.systems.reduced import reduced_system
from mltisys.systems.system import MLTISystem
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.thin import has_few_columns, has_few_rows


def checked_times(count: int) -> Array:
    """At which of so many times the error is estimated: the ends, and more early than late."""
    return np.unique(np.geomspace(1, count, 40).round().astype(int)) - 1


def relative_defect(errors: Array, sizes: Array) -> float:
    """The worst of the `errors`, as (parts, times, ...), beside the peak of its part's `sizes`."""
    # At the start there is no error yet.
    worst, peaks = errors[:, 1:].max(axis=1, initial=0), sizes.max(axis=1)
    return float(np.max(worst[peaks > 0] / peaks[peaks > 0], initial=0))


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


def _measured(small: Reduction, record: Record) -> tuple[Array, Array]:
    """The errors and the sizes of the states, as (parts, times, traces)."""
    if record.states is None:
        history = np.array([np.zeros_like(record.final), record.final])
    else:
        history = record.states[checked_times(len(record.times))]
    errors, sizes = small.measure(np.vstack(list(history)).T)
    shape = len(small.leaks), *history.shape[:2]
    return errors.reshape(shape), sizes.reshape(shape)


def at_least_cost(
    sys: MLTISystem, state: PairedTensor, how: Settings, experiment: Experiment
) -> Record:
    """Run the `experiment` from one `state`, on a reduction if that pays."""

    def solve(small: Reduction) -> tuple[Record, float] | None:
        inner, start = reduced_system(sys, small), small.columns(state)._unfolded().T
        own = replace(
            experiment, gain=None if experiment.gain is None else small.rows(experiment.gain)
        )
        reduced = replace(how, growth=growth_of(eigenvalues(small.A._unfolded()), sys._region))
        try:
            record = own(inner, start, replace(reduced, keep_states=True))
        except TooLargeError:
            record = own(inner, start, reduced)
        # The fields were compressed, which is ten times as rough as rounding.
        compression = 10 * ROUNDING * record.amplification
        if compression > how.rtol and holds_states(sys.nstates):
            return None
        errors, sizes = _measured(small, record)
        excess = errors / _allowed(small, sizes, inner.C._unfolded(), record.outputs, how.rtol)
        record = record._replace(error=record.error + compression + relative_defect(errors, sizes))
        return lifted(small, record, how.keep_states), float(excess[:, 1:].max(initial=0))

    record = None
    if how.method == "auto" and has_few_columns(sys.B) and has_few_rows(sys.C):
        need = Need(how.rtol / 10, forward=[state, sys.B] if experiment.is_driven else [state])
        record = solve_reduced(sys.A, sys._region, need, solve)
    record = record or experiment(sys, state._unfolded("the state").T, how)
    if (error := record.amplification * ROUNDING) > 10 * how.rtol:
        warn_of_growth(error)
    return record
