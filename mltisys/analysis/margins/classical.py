"""Gain and phase margins."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mltisys._caching import cached_property
from mltisys._checks import as_real_vector
from mltisys.analysis.frequency import FrequencyResponse
from mltisys.analysis.margins.crossovers import Crossover, Crossovers
from mltisys.analysis.margins.loops import channels, flattened, instability, per_loop, read_loop
from mltisys.analysis.margins.response import response_of
from mltisys.analysis.margins.samples import Samples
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


Curve: TypeAlias = Crossovers | Samples


def gain_margin(of_phase: Crossover) -> float:
    return 1 / abs(of_phase.value)


def phase_margin(of_gain: Crossover) -> float:
    # A delay turns the curve the other way at negative frequencies.
    value = of_gain.value.conjugate() if of_gain.omega < 0 else of_gain.value
    return float(np.angle(value, deg=True) % 360 - 180)


def _margins(curve: Curve) -> list[float]:
    gm, pm, wcg, wcp = math.inf, math.inf, math.nan, math.nan
    if of_phase := curve.of_phase():
        gm, wcg = gain_margin(of_phase), of_phase.omega
    if of_gain := curve.of_gain():
        pm, wcp = phase_margin(of_gain), of_gain.omega
    return list(map(float, (gm, pm, wcg, wcp)))


@dataclass
class Loops:
    """The curve of each loop while the others are closed, and their system if there is one."""

    #: They are made one at a time, since each may hold a Schur form.
    curves: Iterable[Curve]
    sys: MLTISystem | None = None

    @cached_property
    def instability(self) -> str:
        """Why the closed loop is not stable; empty if it is, or if only samples are known."""
        # An ill-posed loop has a gain margin of 1, which speaks for itself.
        with suppress(NoSolutionError):
            return "" if self.sys is None else instability(feedback(flattened(self.sys)))
        return ""

    def warn_if_hidden(self, phase_margins: Iterable[float]) -> None:
        if all(pm > 1e-6 for pm in phase_margins) and self.instability:
            warn(f"{self.instability}, although the phase margin is positive")

    def labelled(self, rows: list[list[float]], names: Sequence[str]) -> list[Any]:
        """From a row of figures for each loop: numbers for one loop, and arrays for several."""
        if self.sys is None or len(rows) == 1:
            return rows[0]
        return [per_loop(values, self.sys, name) for values, name in zip(np.array(rows).T, names)]


def _each_loop(sys: MLTISystem) -> Iterator[MLTISystem]:
    sys, unit = flattened(sys), np.eye(sys.ninputs)
    if len(unit) == 1:
        yield sys
        return
    for row in unit:
        yield channels(feedback(sys, unit - np.diag(row)), row[None], row[:, None])


def read_loops(data: Any, phase: ArrayLike | None, omega: ArrayLike | None, name: str) -> Loops:
    """Read a system, a frequency response, or samples."""
    if phase is None and omega is None and isinstance(data, Sequence) and len(data) == 3:
        data, phase, omega = data
    if phase is not None or omega is not None:
        if phase is None or omega is None:
            raise TypeError("give a system alone, or all of mag, phase and omega")
        gains, degrees = as_real_vector(data, "mag"), as_real_vector(phase, "phase")
        return Loops([Samples(gains, np.radians(degrees), as_real_vector(omega, "omega"))])
    if isinstance(data, FrequencyResponse):
        if data._values.shape[:2] != (1, 1):
            raise ShapeError("a response must have one input and one output; give the system")
        finite = np.isfinite(values := data._values[0, 0])
        samples = np.abs(values[finite]), np.angle(values[finite]), data.omega[finite]
        return Loops([Samples(*samples)])
    sys = on_fewest_states(read_loop(data, name))
    return Loops(map(Crossovers, map(response_of, _each_loop(sys))), sys)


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

    See Also
    --------
    stability_margins : All crossovers, and the delay margin.
    disk_margins : Changes of gain and phase together.

    Examples
    --------
    >>> lag = mlti.ss(-1, 1, 1)
    >>> gm, pm, wcg, wcp = mlti.margin(2 * lag * lag * lag)
    >>> print(f"{gm:.3f} at {wcg:.3f}, {pm:.1f} degrees at {wcp:.3f}")
    4.000 at 1.732, 67.6 degrees at 0.766
    """
    loops = read_loops(sys, phase, omega, "sys")
    rows = list(map(_margins, loops.curves))
    loops.warn_if_hidden(row[1] for row in rows)
    return Margins(*loops.labelled(rows, Margins._fields))
