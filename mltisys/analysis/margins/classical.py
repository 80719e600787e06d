"""Gain and phase margins."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PchipInterpolator

from mltisys._checks import Array, as_real_vector
from mltisys.analysis.frequency import FrequencyResponse
from mltisys.analysis.margins.crossovers import Crossover, Crossovers, log_gain
from mltisys.analysis.margins.loops import channels, flattened, instability, per_loop, read_loop
from mltisys.analysis.margins.response import response_of
from mltisys.errors import NoSolutionError, ShapeError, warn
from mltisys.systems.connections.interconnect import feedback
from mltisys.systems.reduced import on_fewest_states
from mltisys.systems.system import MLTISystem, SystemLike


class Margins(NamedTuple):
    """The result of `margin`: numbers for one loop, and labelled arrays for several."""

    gm: Any
    pm: Any
    wcg: Any
    wcp: Any


def _margins(of_phase: Crossover | None, of_gain: Crossover | None) -> Margins:
    gm, pm, wcg, wcp = math.inf, math.inf, math.nan, math.nan
    if of_phase:
        gm, wcg = 1 / abs(of_phase.value), of_phase.omega
    if of_gain:
        # A delay turns the curve the other way at negative frequencies.
        value = of_gain.value.conjugate() if of_gain.omega < 0 else of_gain.value
        pm, wcp = np.angle(value, deg=True) % 360 - 180, of_gain.omega
    return Margins(*map(float, (gm, pm, wcg, wcp)))


def _of_each_loop(sys: MLTISystem) -> list[Margins]:
    sys, unit, found = flattened(sys), np.eye(sys.ninputs), []
    for row in unit:
        loop = sys
        if len(unit) > 1:
            loop = channels(feedback(sys, unit - np.diag(row)), row[None], row[:, None])
        crossovers = Crossovers(response_of(loop))
        found.append(_margins(crossovers.of_phase(), crossovers.of_gain()))
    # An ill-posed loop has a gain margin of 1, which speaks for itself.
    with suppress(NoSolutionError):
        if all(one.pm > 1e-6 for one in found) and (reason := instability(feedback(sys))):
            warn(f"{reason}, although the phase margin is positive")
    return found


def _of_samples(gains: Array, phase: Array, omega: Array) -> Margins:
    """Interpolate the logarithm of the gain, and the phase in radians."""
    if not len(gains) == len(phase) == len(omega) > 1:
        raise ShapeError(
            "mag, phase and omega must have one length, of at least 2; got "
            f"{len(gains)}, {len(phase)} and {len(omega)}"
        )
    if (gains < 0).any():
        raise ValueError("mag must hold absolute values, not decibels; got a negative one")
    order = np.argsort(omega)
    if not np.diff(omega := omega[order]).all():
        raise ValueError("omega must hold distinct frequencies, but some are repeated")
    size = PchipInterpolator(omega, log_gain(gains[order]), extrapolate=False)
    turns = np.unwrap(phase[order]) / (2 * np.pi) + 0.5
    angle = PchipInterpolator(omega, turns, extrapolate=False)

    def nearest(roots: Array, distance: Array) -> Crossover | None:
        if not np.isfinite(distance).any():
            return None
        root = roots[np.nanargmin(np.abs(distance))]
        return Crossover(root, complex(-np.exp(size(root) + 2j * np.pi * angle(root))))

    levels = range(math.floor(turns.min()), math.ceil(turns.max()) + 1)
    negative, unit = np.concatenate([angle.solve(level) for level in levels]), size.roots()
    return _margins(nearest(negative, size(negative)), nearest(unit, (angle(unit) + 0.5) % 1 - 0.5))


def margin(
    sys: SystemLike | FrequencyResponse | ArrayLike,
    phase: ArrayLike | None = None,
    omega: ArrayLike | None = None,
) -> Margins:
    """Compute the gain and phase margins of a loop under negative feedback.

    Of several crossovers, the one with the smallest margin counts. With several loops, each is
    opened in turn while the others stay closed, and the results are `DataArray`s over the modes
    of the output. It warns if the phase margins are positive but the closed loop is not stable.

    Parameters
    ----------
    sys : MLTISystem, FrequencyResponse or array_like
        The loop transfer tensor, such as ``plant * controller``, or samples of one loop.
    phase, omega : array_like, optional
        For ``margin(mag, phase, omega)``, with the phase in degrees. Samples are interpolated.

    Returns
    -------
    gm : float
        The factor on the gain, nearest to 1, that puts a pole on the boundary; ``inf`` if none.
    pm : float
        The phase lag in degrees that does so, negative for a lead; ``inf`` if no gain is 1.
    wcg, wcp : float
        The frequencies at which `gm` and `pm` are measured, or ``nan``. For a complex system
        they may be negative.

    Examples
    --------
    >>> lag = mlti.ss(-1, 1, 1)
    >>> gm, pm, wcg, wcp = mlti.margin(2 * lag * lag * lag)
    >>> print(f"{gm:.3f} at {wcg:.3f}, {pm:.1f} degrees at {wcp:.3f}")
    4.000 at 1.732, 67.6 degrees at 0.766
    """
    data: Any = sys
    if phase is None and omega is None and isinstance(data, Sequence) and len(data) == 3:
        data, phase, omega = data
    if phase is not None or omega is not None:
        if phase is None or omega is None:
            raise TypeError("give a system alone, or all of mag, phase and omega")
        gains, degrees = as_real_vector(data, "mag"), as_real_vector(phase, "phase")
        return _of_samples(gains, np.radians(degrees), as_real_vector(omega, "omega"))
    if isinstance(data, FrequencyResponse):
        if data._values.shape[:2] != (1, 1):
            raise ShapeError("a response must have one input and one output; give the system")
        finite = np.isfinite(values := data._values[0, 0])
        return _of_samples(np.abs(values[finite]), np.angle(values[finite]), data.omega[finite])
    loop = read_loop(data, "sys")
    found = _of_each_loop(on_fewest_states(loop))
    if len(found) == 1:
        return found[0]
    return Margins(
        *(per_loop(v, loop, name) for v, name in zip(np.array(found).T, Margins._fields))
    )
