"""Choosing the number of states, and whether a pole outside the unit circle is to be believed."""

from __future__ import annotations

import numpy as np
from scipy.linalg import schur

from mltisys._checks import Array
from mltisys.errors import listing, warn
from mltisys.measurement.motion import Motion, Signals, fit_motion, is_refinable, refined
from mltisys.measurement.subspace import Subspace, reaction

#: A mode that grows by less than this over a run may as well be an integrator.
_LEVEL = 1.5
#: A mode that grows by more than this over a run leaves no digits for the others.
_MOST_GROWTH = 1e12
#: Patterns of the inputs this much weaker than their strongest drown in a common sensor's noise.
_WEAK = 1e-2
#: Above this order, a model is tried with this share of its states.
_MANY, _FEWER = 12, 0.7
#: Feedback is named if the residuals predict this share of what is new in an input.
_REACTION = 0.02


def _radius(growth: float, data: Signals) -> float:
    """The modulus of a pole that grows by this much over the longest run."""
    return growth ** (1 / max(run.stop - run.start for run in data.runs))


def _is_better(new: Motion, old: Motion, data: Signals) -> bool:
    """Schwarz's criterion, in which correlated residuals count as fewer samples."""
    per_state = data.inputs.shape[1] + data.outputs.shape[1] + len(data.runs)
    unknowns = max(len(new.A) - len(old.A), 1) * per_state
    echo = np.vdot(new.residuals[:-1], new.residuals[1:]).real / new.residuals.size / new.variance
    samples_as_one = max(1, (1 + echo) / (1 - echo))
    chance = unknowns * np.log(data.kept.sum()) * new.variance * samples_as_one
    return bool(old.misfit - new.misfit > chance)


def _mirrored(A: Array) -> Array:
    """A with its poles outside the unit circle mirrored to the inside."""
    T, Q = schur(A)
    start = 0
    while start < len(T):
        size = 2 if start + 1 < len(T) and T[start + 1, start] else 1
        block = T[start : start + size, start : start + size]
        block /= max(1, abs(np.linalg.det(block)) ** (2 / size))
        start += size
    return Q @ T @ Q.conj().T


def _of_order(space: Subspace, data: Signals, order: int) -> Motion:
    """The model of one order. Noise can push a pole out, so growth must earn its place."""
    A, C = space.dynamics(order)
    largest, most = np.abs(np.linalg.eigvals(A)).max(), _radius(_MOST_GROWTH, data)
    stable = refined(fit_motion(_mirrored(A) if largest > 1 else A, C, data), data, 1)
    if not 1 < largest < most:
        return stable
    growing = refined(fit_motion(A, C, data), data, most)
    return growing if _is_better(growing, stable, data) else stable


def _pruned(space: Subspace, data: Signals, motion: Motion) -> Motion:
    """Drop states that only predict coloured noise, such as that of coarse quantization."""
    while len(motion.A) > _MANY:
        trial = _of_order(space, data, int(_FEWER * len(motion.A)))
        if _is_better(motion, trial, data):
            break
        motion = trial
    return motion


def _grown(space: Subspace, data: Signals, motion: Motion) -> Motion:
    """Add weak states, which a simulation shows better than the singular values do."""
    order = len(motion.A) + 1
    # An oscillation needs two states at once.
    while order <= min(len(motion.A) + 2, space.most_states) and is_refinable(order, data):
        trial = _of_order(space, data, order)
        motion = trial if _is_better(trial, motion, data) else motion
        order += 1
    return motion


def choose_motion(space: Subspace, data: Signals, order: int | None) -> Motion:
    """Fit the model of this order, or of the one that the log supports, and warn of doubts."""
    shown = int((space.singular_values > space.threshold).sum())
    if order is not None:
        motion = _of_order(space, data, order)
        if order > max(shown, 1) and not _is_better(
            motion, _of_order(space, data, order - 1), data
        ):
            warn(f"the log does not support order={order}: one state fewer fits it as well")
    elif not shown:
        raise ValueError(
            "y shows no dynamics above its noise: the inputs excite too little, the log is too "
            "short, or the plant is a static gain. Use larger inputs or a longer log"
        )
    else:
        motion = _of_order(space, data, min(shown, space.most_states))
        motion = _grown(space, data, _pruned(space, data, motion))
        if shown > space.most_states == len(motion.A):
            warn(
                f"the log shows more states than the {space.most_states} that a horizon of "
                f"{space.horizon} can hold: it is too short, or its inputs excite too little"
            )
    if (strength := space.excitation[: len(motion.A) + 1].min()) < _WEAK:
        warn(
            f"the inputs excite too little for {len(motion.A)} state(s): their weakest pattern is "
            f"{strength:.1g} of their strongest, so the model may hold for such inputs only. Vary "
            "each on its own, by random steps"
        )
    # Residuals far below the noise's floor are rounding, which may follow any pattern.
    is_noisy = 2 * motion.misfit > motion.residuals.size * data.kept.mean()
    share = reaction(data.inputs, motion.residuals, data.kept, data.runs, space.horizon)
    if is_noisy and share > _REACTION:
        warn(
            "the inputs react to what the model leaves of the outputs, as under feedback, so the "
            "model is biased. Log the open loop, or take the loop's reference as u"
        )
    poles = np.linalg.eigvals(motion.A)
    if (outside := poles[np.abs(poles) > _radius(_LEVEL, data)]).size:
        warn(f"the identified model is unstable, with the poles {listing(outside)}")
    return motion
