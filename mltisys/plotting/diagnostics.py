"""Pole maps and convergence histories."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np

from mltisys._checks import as_array, as_choice, as_real_vector
from mltisys.plotting.common import AxesLike, Plottable, legend, listed, panels, several
from mltisys.systems.operands import is_system, require_system

_MARKERS = "x+1234"
_MAX_POLES = 5000


def _labelled(data: Any, labels: Sequence[str] | None) -> list[tuple[str, Any]]:
    is_one_list = isinstance(data, list | tuple) and data and isinstance(data[0], Number)
    return several([data] if is_one_list else data, labels, "data")


def plot_poles(
    data: Plottable,
    *,
    labels: Sequence[str] | None = None,
    discrete: bool | None = None,
    ax: AxesLike | None = None,
) -> list[Any]:
    """Mark poles in the complex plane, with the stability boundary.

    Of a system with more than 5,000 poles, the least stable 5,000 are drawn.

    Parameters
    ----------
    data : MLTISystem, design result or array of poles, or a sequence or mapping of them
    labels : sequence of str, optional
    discrete : bool, optional
        Whether the boundary is the unit circle; by default, whether a system in `data` is discrete.
    ax : Axes, optional

    Returns
    -------
    list of Artist

    Examples
    --------
    >>> plant = mlti.ss(1, 1, 1)
    >>> marks = mlti.plot_poles({"open": plant, "closed": mlti.lqr(plant, 3, 1)})
    >>> marks[1].get_xdata()
    array([-2.])
    """
    as_choice(discrete, "discrete", (None, True, False))
    items, spectra = _labelled(data, labels), []
    for _, item in items:
        if is_system(item):
            sys = require_system(item)
            poles = sys.poles()
            spectra.append(poles[np.argsort(-sys._region.excess(poles))[:_MAX_POLES]])
        else:
            spectra.append(as_array(getattr(item, "poles", item), "data").ravel())
    if discrete is None:
        discrete = any(is_system(item) and item.dt for _, item in items)
    axis, marks = panels(ax, 1, 1, (4.8, 3.8))[0], []
    for number, ((label, _), poles) in enumerate(zip(items, spectra)):
        marks += axis.plot(poles.real, poles.imag, _MARKERS[number % 6], ms=7, **listed(label))
    if discrete:
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, 361))
        axis.plot(circle.real, circle.imag, color="0.4", lw=0.8)
        axis.set_aspect("equal", adjustable="datalim")
    else:
        axis.axvline(0, color="0.4", lw=0.8)
    axis.set(xlabel="real part", ylabel="imaginary part")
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
    if any((history > 0).any() for history in histories):
        axis.set_yscale("log", nonpositive="mask")
    axis.xaxis.get_major_locator().set_params(integer=True)
    axis.set(xlabel="step", ylabel="residual norm")
    axis.grid(alpha=0.3)
    legend(axis)
    return lines
