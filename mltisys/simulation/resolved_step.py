"""A system's step response until it has settled, on times so close that interpolation is exact."""

from typing import NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys._options import fits, require_fit
from mltisys.analysis.frequency import dcgain
from mltisys.analysis.minimal import without_hidden_instability
from mltisys.analysis.structural import is_stable
from mltisys.errors import warn
from mltisys.kernels.balancing import balance
from mltisys.kernels.interpolation import Curve
from mltisys.projection.plan import Policy, solve_reduced
from mltisys.projection.poles import excess_of_false_poles
from mltisys.projection.reduction import Need, Reduction
from mltisys.simulation.arguments import read_initial
from mltisys.simulation.experiments import Experiment, unit_steps
from mltisys.simulation.legs import Settings
from mltisys.simulation.reduced import at_least_cost
from mltisys.simulation.ringing import Ringing, split_ringing
from mltisys.simulation.timegrid import time_scales
from mltisys.systems.reduced import reduced_system
from mltisys.systems.system import MLTISystem
from mltisys.tensors.base import PairedTensor

DEGREE = 7
_PER_OCTAVE, _STRIDE, _MAX_POINTS = 32, 64, 1_000_000
#: Uneven times cost far more than samples do.
_MAX_REFINED = 100_000
#: A share this small may be rounding errors that an ill-conditioned mode has magnified.
_FAINT = 1e-6


class Step(NamedTuple):
    """The response of one channel, with the fields of `Steps`."""

    times: Array
    values: Array
    final: float
    noise: float
    #: What must be added to the values.
    ringing: Ringing | None = None
    #: Whether the times are close enough for a polynomial between them.
    is_resolved: bool = True


#: The relative error that a reduction may leave in the state.
_REDUCED = 1e-7


class Steps(NamedTuple):
    """Responses as (channels, times), with the outputs running fastest among the channels."""

    times: Array
    values: Array
    #: Where each ends: infinite if it grows, and NaN if it keeps moving.
    final: Array
    #: The size of each one's rounding errors.
    noise: Array

    def by_channel(self) -> list[Step]:
        """One response per channel."""
        return [Step(self.times, *own) for own in zip(*self[1:])]


def _reduced(sys: MLTISystem) -> MLTISystem:
    """A stable system on the space that its inputs reach, where runs cost little."""

    def solve(small: Reduction) -> tuple[MLTISystem, float]:
        inner = reduced_system(sys, small)
        excess = small.response_defect(inner.B._unfolded(), sys._region) / _REDUCED
        return inner, max(excess, excess_of_false_poles(small, sys.A, sys._region))

    need, policy = Need(_REDUCED / 100, forward=[sys.B]), Policy(any_kind=True)
    return solve_reduced(sys.A, sys._region, need, solve, policy) or sys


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
    is_exact = time_scales(sys).is_complete
    if sys.dt and len(times) > 50 * _STRIDE and is_exact:
        values, state = _in_strides(sys, len(times))
    else:
        # Not by `step_response`, since growth that cancels is seen to here.
        how, experiment = Settings(keep_states=False), Experiment(unit_steps, times)
        record = at_least_cost(sys, read_initial(sys, 0), how, experiment)
        values = record.outputs.reshape(len(times), -1).T
        if fits((sys.nstates, 16 * sys.ninputs)):
            state = record.fields(record.final).expanded()
    if state is not None:
        # With random signs, the terms that cancel in an output show their size.
        signs = np.random.default_rng(0).standard_normal((3, sys.nstates, 1))
        terms = np.max([np.abs(sys.C._apply(state * own)).ravel("F") for own in signs], axis=0)
    return Steps(times, values, final, (1e-12 if is_exact else 1e-9) * terms)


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
    rates, period = time_scales(sys).rates, float(sys.dt)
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


def _refined(sys: MLTISystem, steps: Steps, beside: Array | float = 0.0) -> list[Step]:
    """Divide the intervals in which some channel cannot be interpolated.

    Errors count relative to a channel's size, and that of what will be added `beside` it.
    """
    for attempt in range(13):
        times, errors = steps.times, np.zeros(len(steps.times) - 1)
        sizes = np.abs(steps.values).max(axis=1) + 1e7 * steps.noise + beside
        for values, final, size in zip(steps.values, steps.final, sizes):
            if size and not np.isinf(final):
                errors = np.maximum(errors, Curve(times, values, DEGREE).errors() / size)
        coarse = np.convolve(errors > 1e-7, np.ones(5), "same") > 0
        if not coarse.any() or attempt == 12 or len(times) + 3 * coarse.sum() > _MAX_REFINED:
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
    # Through samples that miss the oscillations, a polynomial invents peaks.
    return [step._replace(is_resolved=errors.max() < 1e-2) for step in steps.by_channel()]


def _continuous(sys: MLTISystem, steps: Steps) -> list[Step]:
    """The same responses, ready to be read between their times."""
    is_searchable = time_scales(sys).is_complete and not np.isinf(steps.final).all()
    if not is_searchable or (parts := split_ringing(sys, steps.times[-1])) is None:
        return _refined(sys, steps)
    rest, (poles, amplitudes) = parts
    smooth = _run(rest, steps.times, steps.final)
    resolved = _refined(rest, smooth, np.abs(amplitudes).sum(axis=1))
    return [
        step._replace(noise=noise, ringing=Ringing(poles, own))
        for step, noise, own in zip(resolved, steps.noise, amplitudes)
    ]


def _followed(sys: MLTISystem, span: float | None, band: float) -> list[Step]:
    """All channels from the same runs."""
    gain, stable = dcgain(sys), bool(is_stable(sys))
    final = np.ravel(gain._unfolded() if isinstance(gain, PairedTensor) else gain, "F")
    sys = _reduced(sys) if stable else sys
    if span is None or not stable:
        final = (steps := _settled(sys, final, stable, band)).final
    if span is not None:
        # What grows has no figures, and might overflow in this time.
        steps = steps if not stable and np.isinf(final).all() else _until(sys, span, final)
    return steps.by_channel() if sys.dt else _continuous(sys, steps)


def _is_drowned(step: Step) -> bool:
    """Whether the rounding errors of growing states cover the response."""
    return bool(np.abs(step.values).max() < 1e3 * step.noise)


def _barely_see_growth(sys: MLTISystem) -> Array:
    """For each output, whether the growing modes may be hidden from it."""
    A, scale = balance(sys.A._unfolded(), bool(sys.dt))
    (poles, modes), C = np.linalg.eig(A), sys.C._unfolded() * scale
    growing = sys._region.excess(poles) > _FAINT * np.abs(poles - bool(sys.dt))
    strengths = np.linalg.norm(C @ modes[:, growing], axis=1)
    return strengths <= _FAINT * np.linalg.norm(C, axis=1)


def _beside_growth(sys: MLTISystem, span: float | None, band: float) -> list[Step]:
    """The channels of a small system with growing modes, each free of those that it does not have.

    Rounding errors would excite such a mode, and it would swamp the channel before that settles.
    """
    sys = without_hidden_instability(sys)
    if not time_scales(sys).grows:
        return _followed(sys, span, band)
    A, B, C, D = (tensor._unfolded() for tensor in sys._data[:4])
    if sys.ninputs > 1:
        columns = (MLTISystem(A, B[:, [j]], C, D[:, [j]], sys.dt) for j in range(sys.ninputs))
        return [step for column in columns for step in _beside_growth(column, span, band)]
    steps = _followed(sys, span, band)
    for i in np.flatnonzero(_barely_see_growth(sys)) if len(C) > 1 else ():
        (steps[i],) = _beside_growth(MLTISystem(A, B, C[[i]], D[[i]], sys.dt), span, band)
    return steps


def resolved_steps(sys: MLTISystem, span: float | None, band: float) -> list[Step]:
    """The unit step responses of a real system over `span`, or else until well within `band`."""
    if span is not None and span > _MAX_POINTS * (sys.dt or np.inf):
        raise ValueError(f"timepts must span at most {_MAX_POINTS:,} samples of dt={sys.dt}")
    scales = time_scales(sys)
    if is_stable(sys) or not scales.grows:
        return _followed(sys, span, band)
    steps = (_beside_growth if scales.is_complete else _followed)(sys, span, band)
    if any(map(_is_drowned, steps)):
        warn(
            "rounding leaves it open whether a growing mode shows in the step response, so it is "
            "taken to. If it cancels, remove it with minreal and a tol"
        )
    return [step._replace(final=np.inf) if _is_drowned(step) else step for step in steps]
