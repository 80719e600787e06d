"""`identify`: a sampled model from logged inputs and outputs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mltisys._checks import Array, as_choice, as_count
from mltisys.errors import warn
from mltisys.measurement.components import principal_components, survey
from mltisys.measurement.identified import Identification
from mltisys.measurement.motion import Signals
from mltisys.measurement.order import choose_motion
from mltisys.measurement.regression import fit_readout
from mltisys.measurement.runs import Log, read_log
from mltisys.measurement.subspace import find_subspace
from mltisys.systems.system import MLTISystem

#: The share of the variance that a model may leave, besides white noise, without a warning.
_MISSED = 0.1
#: White noise seems correlated by up to this over the root of the number of frames.
_CHANCE = 3


def _input_units(log: Log) -> Array:
    """The deviation of each input."""
    span = np.abs(log.inputs - log.inputs[0]).max(axis=0)
    if not span.all():
        raise ValueError(
            f"the inputs excite too little: input {int(span.argmin())} never changes, so its "
            "effect cannot be told from the offset. Vary it, or start the log before its step"
        )
    return span * (log.inputs / span).std(axis=0)


def identify(
    y: ArrayLike | Sequence[ArrayLike],
    u: ArrayLike | Sequence[ArrayLike],
    order: int | None = None,
    *,
    dt: float | bool | None = None,
    horizon: int | None = None,
    feedthrough: bool | None = None,
) -> Identification:
    """Fit a sampled model to a log whose outputs may be a tensor, such as a camera's frames.

    The model is ``x[k + 1] = A x[k] + B u[k]``, ``y[k] = C x[k] + D u[k] + offset``. The inputs
    must be known exactly and must not react to the outputs' noise, as they do under feedback.

    Parameters
    ----------
    y : array_like or DataArray, or a list of them for several runs
        The outputs: an array with time last, or a `DataArray` with a dimension ``time`` anywhere.
        NaN marks a dropped frame or a dead pixel, and so does a time that only `u` has. A lazily
        opened file is read in chunks, so it may be larger than memory.
    u : array_like or DataArray, or a list of them
        The inputs, evenly sampled and without gaps. Runs share the model and the offset, and each
        has its own start.
    order : int, optional
        The number of states; by default, as many as stand above the noise, and more as long as
        they improve the fit by more than chance would.
    dt : float, optional
        The period; by default that of the time coordinate, in seconds if it holds dates, or else
        unspecified.
    horizon : int, optional
        How many past samples are compared with as many future ones. By default up to 40, as the
        length of the log and its gaps allow. A plant with a longer dead time needs more.
    feedthrough : bool, optional
        Whether to fit D. By default it is zero unless the log shows it. Feedback within one sample
        looks the same, so pass False for such a log.

    Returns
    -------
    Identification
        The `system` and its `offset`, with the evidence: `singular_values`, `fit` and `noise`.

    Raises
    ------
    ValueError
        If the sampling is uneven, the log is too short or the inputs excite too little. Milder
        cases warn, and so does a model that is unstable or leaves much of the log unexplained.

    See Also
    --------
    estimate, realtime

    References
    ----------
    Verhaegen, "Identification of the deterministic part of MIMO state space models given in
    innovations form from input-output data", Automatica 30, 1994.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> C, camera = rng.standard_normal((80, 2)), {"row": 8, "column": 10}
    >>> plant = mlti.ss(np.diag([0.9, 0.5]), np.ones((2, 1)), C, dt=0.1, outputs=camera)
    >>> run = mlti.forced_response(plant, 0.1 * np.arange(1000), rng.standard_normal(1000))
    >>> frames = run.outputs + 20 + 0.05 * rng.standard_normal((8, 10, 1000))
    >>> frames[..., 300] = np.nan
    >>> found = mlti.identify(frames, run.inputs)
    >>> np.sort(found.system.poles().real).round(2), found.system.output_labels
    (array([0.5, 0.9]), {'row': 8, 'column': 10})
    """
    order = None if order is None else as_count(order, "order", 1)
    horizon = None if horizon is None else as_count(horizon, "horizon", 2)
    as_choice(feedthrough, "feedthrough", (None, True, False))
    log = read_log(y, u, dt)
    units = _input_units(log)
    inputs = log.inputs / units
    seen = survey(log)
    components, kept = principal_components(log, seen)
    space = find_subspace(components, inputs, kept, log.runs, order, horizon)

    has_feedthrough = space.has_feedthrough if feedthrough is None else feedthrough
    direct = np.hstack([inputs] * bool(has_feedthrough) + [np.ones((len(inputs), 1))])
    motion = choose_motion(space, Signals(space.outputs, inputs, direct, kept, log.runs), order)
    order = len(motion.A)
    readout = fit_readout(log, seen, np.hstack([motion.states, direct]))
    if readout.missed > _MISSED + _CHANCE * (1 - readout.fit) ** 2 / np.sqrt(kept.sum()):
        warn(
            f"the model leaves {readout.missed:.0%} of the outputs' variance unexplained, besides "
            "white noise. Causes may be a disturbance or drift, a nonlinear plant, a log taken "
            "under feedback, or too low an order or horizon"
        )
    C, D = readout.coefficients[:, :order], readout.coefficients[:, order:-1]
    system = MLTISystem(
        motion.A,
        motion.B / units,
        C,
        D / units if has_feedthrough else 0,
        log.dt,
        inputs=log.input_modes.labels(),
        outputs=log.output_modes.labels(),
    )
    starts = motion.states[[run.start for run in log.runs]]
    return Identification(
        system, space.threshold, space.horizon, space.singular_values, starts, readout
    )
