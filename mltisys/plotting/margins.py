"""Gain and phase margins, marked on a Bode plot."""

from typing import Any

import numpy as np

from mltisys.analysis.margins.classical import Margins
from mltisys.plotting.common import legend, listed, titled
from mltisys.plotting.phase import TURN


def _bar(line: Any, x: float, ends: tuple[float, float], text: str) -> list[Any]:
    """A vertical bar beside `line`. One beyond the drawn frequencies shows in the legend alone."""
    inside = line.get_xdata()[0] <= x <= line.get_xdata()[-1]
    look = {"color": line.get_color(), "linewidth": 2.5, "marker": "_", "markersize": 9}
    bar = line.axes.plot([x, x] * int(inside), list(ends) * int(inside), **look, **listed(text))
    legend(line.axes)
    return bar


def _text(label: str, kind: str, value: str, x: float, Hz: bool) -> str:
    where = f"{value} at {x:.3g} {'Hz' if Hz else 'rad per unit time'}"
    return titled(label, f"{kind} margin {'infinite' if np.isnan(x) else where}")


def mark_gain_margin(line: Any, margins: Margins, label: str, dB: bool, Hz: bool) -> list[Any]:
    """Join the magnitude `line` to a gain of 1, where the phase is -180 degrees."""
    x = margins.wcg / (TURN if Hz else 1)
    with np.errstate(divide="ignore"):
        decibels, gain = 20 * np.log10(margins.gm), np.divide(1, margins.gm)
    line.axes.axhline(0 if dB else 1, color="0.4", lw=0.8)
    text = _text(label, "gain", f"{decibels:.3g} dB" if dB else f"{margins.gm:.3g}", x, Hz)
    return _bar(line, x, (-decibels, 0) if dB else (gain, 1), text)


def mark_phase_margin(line: Any, margins: Margins, label: str, deg: bool, Hz: bool) -> list[Any]:
    """Join the phase `line` to the nearest -180 degrees, where the gain is 1."""
    x, turn, ends = margins.wcp / (TURN if Hz else 1), 360 if deg else TURN, (0.0, 0.0)
    size = margins.pm * turn / 360
    if line.get_xdata()[0] <= x <= line.get_xdata()[-1]:
        gap, phase = -size if x < 0 else size, np.interp(x, *line.get_xydata().T)
        level = turn * (np.round((phase - gap) / turn + 0.5) - 0.5)
        line.axes.axhline(level, color="0.4", lw=0.8)
        ends = level + gap, level
    text = _text(label, "phase", f"{size:.3g} {'degrees' if deg else 'rad'}", x, Hz)
    return _bar(line, x, ends, text)
