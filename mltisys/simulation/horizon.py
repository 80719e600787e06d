"""Choosing the times when none are given: from the poles, corrected by the response itself."""

from collections.abc import Callable

import numpy as np

from mltisys._checks import Array
from mltisys._options import fits
from mltisys.analysis.minimal import without_hidden_instability
from mltisys.simulation.legs import Settings
from mltisys.simulation.run import Record, run
from mltisys.simulation.signals import constant
from mltisys.simulation.timegrid import time_scales
from mltisys.systems.system import MLTISystem

_MAX_SAMPLES = 100_000
#: A transient is over when it is down to this share of its peak.
_SETTLED = 0.01
#: A mode that only rounding errors excite stays below 1e-5 for so many of its time constants.
_UNNOTICED = 24


def _horizon(rates: Array, idle: float) -> float:
    """Long enough to settle, or to show a few periods or a clear growth."""
    if not rates.size:
        return idle
    with np.errstate(divide="ignore"):
        periods, folding = 2 * np.pi / np.abs(rates.imag), 1 / np.abs(rates.real)
    undamped = np.abs(rates.real) <= 1e-6 * np.abs(rates)
    spans = np.where(undamped, 6 * periods, np.minimum(8 * folding, 40 * periods))
    growing = (rates.real > 0) & ~undamped
    return float(np.minimum(5 * folding, spans)[growing].min() if growing.any() else spans.max())


def _until_settled(sys: MLTISystem, start: Array, span: float) -> float:
    """`span`, or as much longer as every state takes to settle in the free motion from `start`.

    Poles do not show how long a signal takes through a chain of lags or delays, and the outputs
    are quiet until it arrives.
    """
    period, how = float(sys.dt), Settings(rtol=1e-6)
    if not fits((17, *start.shape), complex):
        return span
    # A projection leaves noise in entries that should be zero.
    noise = 0.0 if period or time_scales(sys).is_complete else 1e-5
    peaks, now, step = np.abs(start), 0.0, span / 16
    for _ in range(12):
        step = period * np.ceil(step / period) if period else step
        times = now + step * np.arange(17)
        silence = constant(times, np.broadcast_to(0.0, (len(start), sys.ninputs)))
        record = run(sys, start, silence, how)
        sizes = np.abs(np.asarray(record.states))
        peaks = np.maximum(peaks, sizes.max(axis=0))
        limits = np.maximum(_SETTLED * peaks, noise * peaks.max(axis=1, keepdims=True, initial=0))
        moving = (sizes > limits).any(axis=(1, 2))
        if not moving[-2:].any():
            return max(span, times[np.flatnonzero(moving).max(initial=0) + 2]) if now else span
        start, now, step = record.final, times[-1], times[-1] / 16
        if period and now >= _MAX_SAMPLES * period:
            return now
    return span


def _hidden_rise(outputs: Array) -> bool:
    """Whether some channel covers most of its range within the first step."""
    moves = np.abs(outputs - outputs[0])
    return bool(np.any(moves[1] > 0.5 * moves.max(axis=0)))


def _settling_index(outputs: Array) -> int:
    """The first time point from which all outputs stay near their last values."""
    gaps = np.abs(outputs - outputs[-1])
    moving = (gaps > _SETTLED * gaps.max(axis=0)).any(axis=(1, 2))
    return int(np.flatnonzero(moving).max(initial=0)) + 1


def on_default_times(
    sys: MLTISystem, respond: Callable[[Array], Record], initial: Array, driven: bool
) -> Record:
    """What `respond` gives at times that show the response.

    The response is to an `initial` state, as one trace, or is `driven` by the inputs, or both.
    """
    period, scales = float(sys.dt), time_scales(sys)
    rates = scales.rates
    growth = rates.real.max(initial=0)
    if growth > 0 and not initial.any() and scales.is_complete:
        # From rest, the outputs do not show a pole that cancels, until its rounding errors grow.
        shown = time_scales(without_hidden_instability(sys)).rates
        span = min(_horizon(shown, 10 * (period or 1)), _UNNOTICED / growth)
    else:
        span = _horizon(rates, 10 * (period or 1))
    if period:
        span = period * np.clip(np.ceil(span / period), 10, _MAX_SAMPLES)
    settles = not scales.integrators and bool(np.all(-rates.real * span > 7.9))
    if settles and sys.nstates:
        starts = [initial]
        if driven:
            starts.append(sys.B._apply(1 + np.random.default_rng(0).random((sys.ninputs, 1))).T)
        span = _until_settled(sys, np.vstack(starts), span)
    times = scales.uniform_times(min(span, _MAX_SAMPLES * period) if period else span)
    record = respond(times)
    # Slow modes that the outputs hardly show are not waited for.
    zooming = driven and settles and _hidden_rise(record.outputs)
    while zooming and (index := _settling_index(record.outputs)) < len(times) // 20:
        times = scales.uniform_times(max(2 * times[index], 10 * period))
        record = respond(times)
        zooming = times[-1] * sys.A._magnitude > 1
    if period or not _hidden_rise(record.outputs):
        return record
    # No uniform grid shows both time scales, so the first step is divided, decade by decade.
    decades = int(np.clip(np.ceil(np.log10(max(5 * scales.fastest * times[1], 1))), 1, 12))
    early = times[1] * np.outer(10.0 ** np.arange(-decades, 0), np.arange(1, 10)).ravel()
    return respond(np.concatenate([[0], early, times[1:]]))
