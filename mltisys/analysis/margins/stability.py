"""All margins of a loop: of its gain, its phase, its distance from -1 and its delay."""

from __future__ import annotations

import math
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mltisys._checks import as_choice, as_positive, as_scalar
from mltisys.analysis.frequency import FrequencyResponse
from mltisys.analysis.margins.classical import Curve, Loops, gain_margin, phase_margin, read_loops
from mltisys.analysis.margins.crossovers import Crossover
from mltisys.errors import ShapeError
from mltisys.systems.system import SystemLike


class _Six(NamedTuple):
    gm: Any
    pm: Any
    sm: Any
    wpc: Any
    wgc: Any
    wms: Any


class StabilityMargins(_Six):
    """The result of `stability_margins`. It unpacks as six values; `delay_margin` is a seventh."""

    delay_margin: Any

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, delay_margin={self.delay_margin!r})"


def _result(*values: Any) -> StabilityMargins:
    result = StabilityMargins(*values[:-1])
    result.delay_margin = values[-1]
    return result


def _delay(of_gain: Crossover) -> float:
    """The least delay that turns this point of the curve onto -1."""
    if not of_gain.omega:
        return math.inf
    return math.radians(phase_margin(of_gain) % 360) / abs(of_gain.omega)


def _crossovers(curve: Curve, lowest: float) -> list[list[Crossover]]:
    kinds = curve.all_of_phase(), curve.all_of_gain(), curve.approaches()
    return [[point for point in kind if abs(point.omega) >= lowest] for kind in kinds]


def _all(curve: Curve, lowest: float) -> StabilityMargins:
    of_phase, of_gain, approaches = kinds = _crossovers(curve, lowest)
    distances = [abs(1 + point.value) for point in approaches]
    margins = [*map(gain_margin, of_phase)], [*map(phase_margin, of_gain)], distances
    frequencies = ([point.omega for point in kind] for kind in kinds)
    return _result(*map(np.array, (*margins, *frequencies, [*map(_delay, of_gain)])))


def _least(curve: Curve, lowest: float, loops: Loops) -> list[float]:
    found = _all(curve, lowest)

    def smallest(margins: Any, sizes: Any, omega: Any) -> tuple[float, float]:
        # Of margins that are equal but for rounding, the slowest counts.
        order = np.lexsort((np.abs(omega), sizes.round(12)))
        return (margins[order[0]], omega[order[0]]) if order.size else (math.inf, math.nan)

    gm, wpc = smallest(found.gm, np.abs(np.log(found.gm)), found.wpc)
    pm, wgc = smallest(found.pm, np.radians(np.abs(found.pm)), found.wgc)
    sm, wms = smallest(found.sm, found.sm, found.wms)
    takes_no_delay = loops.instability or curve.has_loud_feedthrough
    delay = 0.0 if takes_no_delay else found.delay_margin.min(initial=math.inf)
    return list(map(float, (gm, pm, sm, wpc, wgc, wms, delay)))


def stability_margins(
    sysdata: SystemLike | FrequencyResponse | ArrayLike,
    returnall: bool = False,
    epsw: float = 0.0,
    method: Literal["best", "poly", "frd"] = "best",
) -> StabilityMargins:
    """Compute the gain, phase, stability and delay margins of a loop under negative feedback.

    Several loops are opened in turn, as in `margin`, and give `DataArray`s.

    Parameters
    ----------
    sysdata : MLTISystem, FrequencyResponse or (mag, phase, omega)
        The loop transfer tensor, or samples of one loop with the phase in degrees.
    returnall : bool
        Whether to return an array for each field, with all crossovers of one loop by frequency,
        rather than the least margins.
    epsw : float
        Crossovers below this frequency are left out.
    method : {"best", "poly", "frd"}
        Accepted for python-control's sake. There is one method.

    Returns
    -------
    gm, pm : float
        As for `margin`.
    sm : float
        The least distance of the Nyquist curve from -1; with `returnall`, each local minimum too.
    wpc, wgc, wms : float
        The frequencies at which these three are measured, or ``nan``.
    delay_margin : float
        The dead time that puts a pole on the boundary, in the unit of time of `dt`; 0 if the
        closed loop is not stable. With `returnall`, one for each of `wgc`. It is an attribute
        alone, so that the result unpacks as python-control's does.

    See Also
    --------
    margin, disk_margins

    Examples
    --------
    >>> found = mlti.stability_margins(mlti.tf(2, [1, 3, 3, 1]))
    >>> gm, pm, sm, wpc, wgc, wms = found
    >>> print(f"{gm:.3f} {pm:.1f} {sm:.3f} {found.delay_margin:.3f}")
    4.000 67.6 0.600 1.539
    """
    as_choice(returnall, "returnall", (True, False))
    as_choice(method, "method", ("best", "poly", "frd"))
    lowest = 0.0 if as_scalar(epsw, "epsw") == 0 else as_positive(epsw, "epsw")
    loops = read_loops(sysdata, None, None, "sysdata")
    if not returnall:
        rows = [_least(curve, lowest, loops) for curve in loops.curves]
        loops.warn_if_hidden([row[1] for row in rows])
        return _result(*loops.labelled(rows, (*_Six._fields, "delay_margin")))
    if loops.sys is not None and loops.sys.ninputs > 1:
        raise ShapeError(
            f"returnall=True needs one loop, got {loops.sys.ninputs}; close the others first"
        )
    (curve,) = loops.curves
    found = _all(curve, lowest)
    loops.warn_if_hidden(found.pm)
    return found
