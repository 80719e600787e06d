"""A system's step response until it has settled, on times so close that interpolation is exact."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys._options import fits, require_fit
from mltisys.analysis.frequency import dcgain
from mltisys.analysis.structural import is_stable
from mltisys.errors import ConvergenceError, TooLargeError, warn
from mltisys.kernels.interpolation import Curve
from mltisys.projection.rational import reach_of
from mltisys.projection.routes import is_large
from mltisys.projection.scaling import scaled_for
from mltisys.simulation.responses import step_response
from mltisys.simulation.timegrid import time_scales
from mltisys.systems.system import MLTISystem
from mltisys.tensors.base import MAX_RANK, PairedTensor

DEGREE = 7
_PER_OCTAVE, _STRIDE, _MAX_POINTS = 32, 64, 1_000_000


class Steps(NamedTuple):
    """Responses as (channels, times), with the outputs running fastest among the channels."""

    times: Array
    values: Array
    #: Where each ends: infinite if it grows, and NaN if it keeps moving.
    final: Array
    #: The size of each one's rounding errors.
    noise: Array


def _reduced(sys: MLTISystem) -> MLTISystem:
    """A stable system on the space that its inputs reach, where runs cost little."""
    if is_large(sys.A) and 0 < sys.ninputs <= MAX_RANK and fits((sys.nstates, 1000)):
        with suppress(ConvergenceError, TooLargeError):
            system = scaled_for(sys.A, sys.B, sys._region)
            B = system.inward(sys.B._unfolded())
            space, residual = reach_of(system, B, 1e-9)
            if residual > 1e-7:
                return sys
            C = sys.C._apply(system.outward(space.V))
            return MLTISystem(space.A, space.restricted(B), C, sys.D._unfolded(), sys.dt)
    return sys


def _octaves(end: float, count: int) -> Array:
    """Times from 0 to `end`, whose spacing doubles `count` times."""
    shares = np.arange(_PER_OCTAVE) / _PER_OCTAVE
    later = np.outer(2.0 ** np.arange(-count, 0), 1 + shares).ravel()
    return end * np.concatenate([shares / 2**count, later, [1]])


def _in_strides(sys: MLTISystem, count: int) -> tuple[Array, Array]:
    """Many samples of a small discrete system, a stride at a time, and the last state."""
    A, B, C, D = (tensor._unfolded() for tensor in sys._data[:4])
    (n, m), strides = B.shape, -(-count // _STRIDE)
    require_fit((len(C) * m, count), float, "the step responses", "Give an end as timepts.")
    joint = np.block([[A, B], [np.zeros((m, n)), np.eye(m)]])
    rows, states = [np.hstack([C, D])], [np.eye(m, n + m, n)]
    for _ in range(_STRIDE - 1):
        rows.append(rows[-1] @ joint)
    leap = np.linalg.matrix_power(joint, _STRIDE).T
    for _ in range(strides - 1):
        states.append(states[-1] @ leap)
    values = np.stack(states, axis=1)[:, None] @ np.stack(rows, axis=2)
    return values.reshape(len(C) * m, -1)[:, :count], states[-1][:, :n].T


def _run(sys: MLTISystem, times: Array, final: Array) -> Steps:
    state, terms = None, np.zeros(len(final))
    if sys.dt and len(times) > 50 * _STRIDE and not is_large(sys.A):
        values, state = _in_strides(sys, len(times))
    else:
        response = step_response(sys, times, keep_states=False, squeeze=False)
        values = response.outputs.values.reshape(-1, len(times), order="F")
        if fits((sys.nstates, 16 * sys.ninputs)):
            state = response.final_state.values.reshape(sys.nstates, sys.ninputs, order="F")
    if state is not None:
        # With random signs, the terms that cancel in an output show their size.
        signs = np.random.default_rng(0).standard_normal((3, sys.nstates, 1))
        terms = np.max([np.abs(sys.C._apply(state * own)).ravel("F") for own in signs], axis=0)
    return Steps(times, values, final, (1e-9 if is_large(sys.A) else 1e-12) * terms)


def _until(sys: MLTISystem, span: float, final: Array) -> Steps:
    if period := float(sys.dt):
        return _run(sys, period * np.arange(min(int(span / period + 1e-9), _MAX_POINTS) + 1), final)
    return _run(sys, _octaves(span, 10), final)


def _unsettled(steps: Steps, share: float) -> Array:
    """Whether each channel is off its final value in the last quarter of the time."""
    tail = steps.values[:, steps.times >= 0.75 * steps.times[-1]]
    gaps = np.abs(tail - steps.final[:, None]).max(axis=1)
    return ~(gaps <= share * np.abs(steps.values).max(axis=1) + steps.noise)


def _settled(sys: MLTISystem, final: Array, stable: bool, band: float) -> Steps:
    """The response for as long as any channel takes to settle; `final` marks those that do not."""
    rates, period = time_scales(sys)[0], float(sys.dt)
    sizes, decays = np.abs(rates), -rates.real
    lasting = (np.abs(decays) <= 1e-9 * sizes) & (not stable)
    with np.errstate(divide="ignore"):
        span = np.where(lasting, 60 / sizes, 18 / np.abs(decays)).max(initial=0) or period or 1.0
    # What grows must not overflow.
    longest = 200 / (-decays[~lasting].min(initial=0) or 1e-300)
    span = max(span, period * (4 + 2 * min(sys.nstates, 100)))
    for _ in range(8 if stable else 2):
        steps = _until(sys, min(span, max(longest, period)), final)
        moving = _unsettled(steps, min(1e-5, band / 10))
        if not (moving & np.isfinite(final)).any() or len(steps.times) > _MAX_POINTS:
            break
        span *= 3
    if stable:
        if moving.any():
            warn(f"the step response has not settled by t = {steps.times[-1]:.6g}, where it ends")
        return steps
    late = steps.times > steps.times[-1] / 2
    first, second = (np.abs(steps.values[:, half]).max(axis=1) for half in (~late, late))
    unbounded = (second > 1.5 * first) | np.isinf(final)
    return steps._replace(final=np.where(moving, np.where(unbounded, np.inf, np.nan), final))


def _refined(sys: MLTISystem, steps: Steps) -> Steps:
    """Divide the intervals in which some channel cannot be interpolated."""
    for attempt in range(13):
        times, errors = steps.times, np.zeros(len(steps.times) - 1)
        for values, final, noise in zip(*steps[1:]):
            if not np.isinf(final) and (size := np.abs(values).max() + 1e7 * noise):
                errors = np.maximum(errors, Curve(times, values, DEGREE).errors() / size)
        coarse = np.convolve(errors > 1e-7, np.ones(5), "same") > 0
        if not coarse.any():
            return steps
        if attempt == 12 or len(times) + 3 * coarse.sum() > _MAX_POINTS:
            break
        added = times[:-1][coarse, None] + np.outer(np.diff(times)[coarse], [0.25, 0.5, 0.75])
        if coarse[0]:
            added = np.append(_octaves(times[1], 6)[1:-1], added[1:])
        steps = _run(sys, np.union1d(times, added), steps.final)
    if errors.max() > 1e-5:
        warn(
            f"the step response is resolved only to {errors.max():.0e} of its size: it has too "
            "many oscillations. An earlier end in timepts would help"
        )
    return steps


def resolved_steps(sys: MLTISystem, span: float | None, band: float) -> Steps:
    """The unit step responses of a real system over `span`, or else until well within `band`."""
    gain, stable = dcgain(sys), bool(is_stable(sys))
    final = np.ravel(gain._unfolded() if isinstance(gain, PairedTensor) else gain, "F")
    sys = _reduced(sys) if stable else sys
    if span is None or not stable:
        final = (steps := _settled(sys, final, stable, band)).final
    if span is not None:
        if span > _MAX_POINTS * (sys.dt or np.inf):
            raise ValueError(f"timepts must span at most {_MAX_POINTS:,} samples of dt={sys.dt}")
        # What grows has no figures, and might overflow in this time.
        steps = steps if not stable and np.isinf(final).all() else _until(sys, span, final)
    return steps if sys.dt else _refined(sys, steps)
