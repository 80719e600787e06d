"""Pole maps and convergence histories."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np

from mltisys._checks import Array, as_array, as_choice, as_real_vector
from mltisys.equations.riccati.results import Report
from mltisys.plotting.common import (
    AxesLike,
    Plottable,
    finish_decay,
    legend,
    listed,
    panels,
    several,
    symmetric_log,
    titled,
)
from mltisys.systems.operands import is_system, require_system

_MARKERS = "x+1234"
_MAX_POLES = 5000


def _labelled(data: Any, labels: Sequence[str] | None) -> list[tuple[str, Any]]:
    is_one_list = isinstance(data, list | tuple) and data and isinstance(data[0], Number)
    return several([data] if is_one_list else data, labels, "data")


def _spectrum(label: str, item: Any) -> tuple[str, Array, bool | None]:
    """The legend's entry, the poles to draw, and whether time is discrete if that is known."""
    if is_system(item):
        sys = require_system(item)
        poles, region, total = sys.poles(), sys._region, sys.nstates
    elif isinstance(item, Report):
        poles, region, total = item.poles, item._solution.region, item._solution.X._size[0]
    else:
        return label, as_array(getattr(item, "poles", item), "data").ravel(), None
    if len(poles) > _MAX_POLES:
        poles = poles[np.argsort(-region.excess(poles))[:_MAX_POLES]]
    if len(poles) < total:
        label = titled(label, f"the {len(poles):,} least stable of {total:,} poles")
    return label, poles, region.discrete


def _linear_part(parts: Array, poles: Array) -> float | None:
    """How far an axis for these real or imaginary parts can be linear; None if all the way."""
    moduli = np.abs(poles)
    # What rounding has moved off an axis, or off the origin, sets no scale.
    sizes = np.abs(parts)[np.abs(parts) > 1e-7 * moduli + 1e-14 * moduli.max(initial=0)]
    sizes = np.unique(sizes)
    if len(sizes) < 2 or sizes[-1] < min(300 * sizes[0], 30 * sizes[(len(sizes) - 1) // 2]):
        return None
    return sizes[0]


def _frame(axis: Any, poles: Array, boundaries: set[bool]) -> None:
    """Draw the boundaries, and choose scales on which fast poles leave room for slow ones."""
    if False in boundaries:
        axis.axvline(0, color="0.4", lw=0.8)
    if True in boundaries:
        # Fast sampling leaves all poles so near 1 that only an arc can show their side.
        reach = np.abs(poles - 1).max(initial=0)
        circle = np.exp(1j * np.linspace(-1, 1, 361) * (reach if 1e-12 < reach < 0.02 else np.pi))
        axis.plot(circle.real, circle.imag, color="0.4", lw=0.8)
    for side, name, parts in (("x", "real part", poles.real), ("y", "imaginary part", poles.imag)):
        axis.set(**{f"{side}label": name})
        linear = _linear_part(parts, poles)
        if True in boundaries:
            linear = 1.0 if np.abs(poles).max(initial=0) > 10 else None
        if linear and getattr(axis, f"get_{side}scale")() == "linear":
            symmetric_log(axis, side, linear, 2 if True in boundaries else 1)
            axis.autoscale_view()
    if True in boundaries and axis.get_xscale() == axis.get_yscale() == "linear":
        shared = len(axis.get_shared_x_axes().get_siblings(axis)) > 1
        axis.set_aspect("equal", adjustable="box" if shared else "datalim")


def plot_poles(
    data: Plottable,
    *,
    labels: Sequence[str] | None = None,
    discrete: bool | None = None,
    ax: AxesLike | None = None,
) -> list[Any]:
    """Mark poles in the complex plane, with the stability boundary.

    Of a large system the least stable poles are drawn, at most 5,000, and the legend says so. An
    axis on which fast poles would hide the slow ones becomes logarithmic away from zero.

    Parameters
    ----------
    data : MLTISystem, design result or array of poles, or a sequence or mapping of them
    labels : sequence of str, optional
    discrete : bool, optional
        Whether the boundary is the unit circle; by default, each system or design result in
        `data` brings its own, and a bare array gets the imaginary axis.
    ax : Axes, optional

    Returns
    -------
    list of Artist

    See Also
    --------
    poles, zeros

    Examples
    --------
    >>> plant = mlti.ss(1, 1, 1)
    >>> marks = mlti.plot_poles({"open": plant, "closed": mlti.lqr(plant, 3, 1)})
    >>> marks[1].get_xdata()
    array([-2.])
    """
    as_choice(discrete, "discrete", (None, True, False))
    spectra = [_spectrum(*item) for item in _labelled(data, labels)]
    known = {kind for _, _, kind in spectra if kind is not None} or {False}
    axis, marks = panels(ax, 1, 1, (4.8, 3.8))[0], []
    for number, (label, poles, _) in enumerate(spectra):
        marks += axis.plot(poles.real, poles.imag, _MARKERS[number % 6], ms=7, **listed(label))
    everything = np.concatenate([poles for _, poles, _ in spectra])
    _frame(axis, everything, known if discrete is None else {bool(discrete)})
    axis.grid(alpha=0.3)
    legend(axis)
    return marks


def plot_convergence(
    data: Plottable, *, labels: Sequence[str] | None = None, ax: AxesLike | None = None
) -> list[Any]:
    """Draw the residual norm after each step of a solver, on a logarithmic scale.

    Parameters
    ----------
    data : solver result, ConvergenceError or history, or a sequence or mapping of them
    labels : sequence of str, optional
    ax : Axes, optional

    Returns
    -------
    list of Artist

    See Also
    --------
    care, lqr

    Examples
    --------
    >>> (line,) = mlti.plot_convergence(mlti.arte(0, 1, 1, method="newton", initial=3, tol=0.01))
    >>> line.get_ydata().round(3)
    array([1.778, 0.284, 0.016, 0.   ])
    """
    items = _labelled(data, labels)
    histories = [as_real_vector(getattr(item, "history", item), "data") for _, item in items]
    axis, lines = panels(ax, 1, 1, (4.8, 3.6))[0], []
    for number, ((label, _), history) in enumerate(zip(items, histories)):
        style = {
            "marker": "ox+s"[number % 4],
            "fillstyle": "none",
            "ls": ("-", "--", ":")[number % 3],
        }
        lines += axis.plot(np.arange(1, len(history) + 1), history, **style, **listed(label))
    finish_decay(axis, "step", "residual norm")
    return lines
