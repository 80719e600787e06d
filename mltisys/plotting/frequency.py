"""Bode and singular value plots."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mltisys._checks import Array, as_choice, as_real_vector
from mltisys.analysis.evaluator import evaluator
from mltisys.analysis.frequency import FrequencyResponse
from mltisys.analysis.margins.classical import Margins, margin
from mltisys.analysis.transfer import boundary_points
from mltisys.errors import ShapeError, warn
from mltisys.plotting.channels import Layout, Quantity, Trace, draw_quantities, overlay_style
from mltisys.plotting.common import (
    LITERAL,
    MAX_CURVES,
    AxesLike,
    Plottable,
    legend,
    listed,
    panels,
    selected,
    several,
)
from mltisys.plotting.frequency_axis import responses_of, scale_frequencies
from mltisys.plotting.margins import mark_gain_margin, mark_phase_margin
from mltisys.plotting.phase import TURN, continuous_phase, hidden_turns, looks_coarse
from mltisys.systems.operands import require_transfer
from mltisys.systems.system import MLTISystem

_FREQUENCY = "frequency (rad per unit time)"
#: A label, a response, and the system behind it if that is known.
_Item = tuple[str, FrequencyResponse, MLTISystem | None]


def _positive(gains: Array) -> Array:
    return np.where((gains > 0) & np.isfinite(gains), gains, np.nan)


def _decibels(gains: Array) -> Array:
    return 20 * np.log10(_positive(gains))


def _numbered(response: FrequencyResponse) -> FrequencyResponse:
    """The number of each channel in place of its values, to see what a selection keeps."""
    numbers = np.arange(math.prod(shape := response._values.shape[:2])).reshape(*shape, 1)
    return replace(response, _values=np.broadcast_to(numbers, response._values.shape))


def _unseen_turns(trace: Trace, sys: MLTISystem | None, channels: Array, unit: float) -> Array:
    """The whole turns that the phase has made between samples, counted from zero outwards."""
    omega, values = unit * trace.x, trace.values.reshape(channels.size, len(trace.x))
    total = np.zeros(values.shape)
    if sys is None:
        lost, remedy = looks_coarse(omega, values), "Plot the system itself, or use a finer grid"
    else:
        transfer = evaluator(sys)

        def sample(point: float) -> Array:
            points = boundary_points(np.array([point]), sys.dt)
            return transfer(points).ravel()[channels.ravel()]

        turns, lost = hidden_turns(omega, values, sample, 2 * transfer.budget)
        total[:, 1:], remedy = turns.cumsum(axis=1), "Use a finer grid there"
        total -= total[:, [np.abs(omega).argmin()]]
    if lost is not None:
        warn(
            f"the phase turns too fast for the frequencies from {lost / unit:.3g} on, and may be "
            f"drawn off by whole turns. {remedy}"
        )
    return total.reshape(trace.values.shape)


@dataclass(frozen=True)
class _Bode:
    """What a Bode plot shows, and in which units. Angles are in radians here."""

    magnitude: bool = True
    phase: bool = True
    dB: bool = True
    Hz: bool = False
    deg: bool = True
    start: float | None = None
    wrap: float | None = None
    title: str | None = None
    style: dict[str, Any] = field(default_factory=dict)
    margins: Sequence[Margins] = ()

    def _gains(self, trace: Trace) -> Trace:
        return replace(trace, values=(_decibels if self.dB else _positive)(np.abs(trace.values)))

    def _phases(self, trace: Trace, sys: MLTISystem | None, channels: Array) -> Trace:
        phase = np.empty(trace.values.shape)
        for channel in np.ndindex(*phase.shape[:2]):
            phase[channel] = continuous_phase(trace.x, trace.values[channel], self.start)
        if self.wrap is None:
            phase += TURN * _unseen_turns(trace, sys, channels, TURN if self.Hz else 1.0)
        else:
            phase = (phase - self.wrap + 1e-12) % TURN + self.wrap - 1e-12
        return replace(trace, values=np.degrees(phase) if self.deg else phase)

    def draw(self, items: Sequence[_Item], select: Any, layout: Layout, ax: Any) -> list[Any]:
        unit, quantities = TURN if self.Hz else 1.0, []

        def traced(label: str, response: FrequencyResponse) -> Trace:
            array = selected(response.complex, select).sortby("omega")
            trace = Trace.of(label, array, response._channels[1].as_columns().names, **self.style)
            return replace(trace, x=trace.x / unit)

        traces = [traced(label, response) for label, response, _ in items]
        if self.magnitude:
            name = "magnitude (dB)" if self.dB else "magnitude"
            quantities.append(Quantity(name, list(map(self._gains, traces)), not self.dB, False))
        if self.phase and not (quantities and ax is not None and np.size(ax) == 1):
            name = "phase (degrees)" if self.deg else "phase (rad)"
            phases = [
                self._phases(trace, sys, traced("", _numbered(response)).values[:, :, 0])
                for trace, (_, response, sys) in zip(traces, items)
            ]
            quantities.append(Quantity(name, phases, signed=False))
        title = items[0][1].name if self.title is None and len(items) == 1 else self.title
        xlabel = "frequency (Hz)" if self.Hz else _FREQUENCY
        artists = draw_quantities(quantities, xlabel, title, layout, ax, paired=True)
        scale_frequencies([a for q in quantities for a in q.axes], [r for _, r, _ in items], unit)
        marks = []
        for quantity, lines in zip(quantities, artists):
            for (label, *_), line, margins in zip(items, lines, self.margins):
                if quantity.name.startswith("phase"):
                    marks += mark_phase_margin(line, margins, label, self.deg, self.Hz)
                else:
                    marks += mark_gain_margin(line, margins, label, self.dB, self.Hz)
            for axis in quantity.axes if quantity.layout != "image" else ():
                _frame(axis, degrees="degrees" in quantity.name)
        return [artist for pair in zip(*artists) for artist in pair] + marks


def _frame(axis: Any, degrees: bool = False) -> None:
    """Keep rounding errors from filling the panel of a constant, and tick at round angles."""
    from matplotlib.ticker import AutoLocator, MaxNLocator

    (low, high), data = axis.get_ylim(), axis.dataLim.intervaly
    if axis.get_autoscaley_on() and np.isfinite(data).all():
        if axis.get_yscale() == "log" and data[1] < (1 + 1e-9) * data[0]:
            axis.set_ylim(data[1] / 10, data[1] * 10, auto=None)
        elif axis.get_yscale() == "linear" and abs(high - low) < 1e-8:
            axis.set_ylim(low - (45 if degrees else 1), high + (45 if degrees else 1), auto=None)
    if degrees and abs(high - low) > 80 and isinstance(axis.yaxis.get_major_locator(), AutoLocator):
        steps = [1.8, 4.5, 9] if abs(high - low) > 240 else [1.5, 3, 4.5, 9]
        axis.yaxis.set_major_locator(MaxNLocator("auto", steps=steps))


def _evaluated(data: Any, labels: Any, *grid: Any) -> list[_Item]:
    names, items = zip(*several(data, labels, "data"))
    systems = [
        None if isinstance(x, FrequencyResponse) else require_transfer(x, "data") for x in items
    ]
    return list(zip(names, responses_of(items, *grid), systems))


def plot_bode(
    data: Plottable,
    *,
    labels: Sequence[str] | None = None,
    select: Mapping[str, Any] | None = None,
    ax: AxesLike | None = None,
    omega: ArrayLike | None = None,
    layout: Layout = "auto",
) -> list[Any]:
    """Draw magnitude and phase over frequency. `bode_plot` has python-control's options.

    The phase is continuous. It begins at -90 degrees for each integrator, and a further -180 for
    a negative gain.

    Parameters
    ----------
    data : MLTISystem or FrequencyResponse, or a sequence or mapping of them
    labels : sequence of str, optional
    select : mapping, optional
        The channels to draw, such as ``{"probe": 0, "heater_in": ["left"]}``.
    ax : a pair of Axes, optional
        With one alone, only the magnitude is drawn. Panels need a pair of rows for each output.
    omega : array_like, optional
        The frequencies for systems. By default one grid covers them all.
    layout : {"auto", "lines", "panels", "image", "range"}
        As for `plot_responses`.

    Returns
    -------
    list of Artist

    See Also
    --------
    bode_plot, plot_singular_values, plot_nyquist

    Examples
    --------
    >>> magnitude, phase = mlti.plot_bode(mlti.ss(-1, 1, 1))
    >>> phase.axes.get_ylabel()
    'phase (degrees)'
    """
    return _Bode().draw(_evaluated(data, labels, omega), select, layout, ax)


def _angle(value: Any, name: str, degrees: bool) -> float:
    if len(angles := as_real_vector(value, name)) != 1:
        raise ValueError(f"{name} must be one angle, got {len(angles)} of them")
    return float(np.radians(angles[0]) if degrees else angles[0])


def bode_plot(
    data: Plottable,
    omega: ArrayLike | None = None,
    *,
    omega_limits: tuple[float, float] | None = None,
    omega_num: int | None = None,
    dB: bool = False,
    Hz: bool = False,
    deg: bool = True,
    plot_magnitude: bool = True,
    plot_phase: bool = True,
    display_margins: bool = False,
    initial_phase: float | None = None,
    wrap_phase: bool | float = False,
    label: str | Sequence[str] | None = None,
    title: str | None = None,
    color: str | None = None,
    linestyle: str | None = None,
    linewidth: float | None = None,
    select: Mapping[str, Any] | None = None,
    layout: Layout = "auto",
    ax: AxesLike | None = None,
) -> list[Any]:
    """Draw a Bode plot, with the options and defaults of python-control.

    Each call makes a new figure unless it is given `ax`.

    Parameters
    ----------
    data : MLTISystem or FrequencyResponse, or a sequence or mapping of them
    omega : array_like, optional
        Frequencies in rad per unit time. A list or tuple of two is read as `omega_limits`.
    omega_limits : (float, float), optional
        The ends of a logarithmic grid, in Hz if `Hz`.
    omega_num : int, optional
        Its number of points: by default 1,000, or 100 for a large system.
    dB, Hz, deg : bool
        The units of magnitude, frequency and phase.
    plot_magnitude, plot_phase : bool
    display_margins : bool
        Whether to mark the margins that `margin` finds. Each system must be a single loop.
    initial_phase : float, optional
        The phase begins within half a turn of this; by default as in `plot_bode`.
    wrap_phase : bool or float
        Keep the phase within one turn above this angle; True means -180 degrees.
    label : str or sequence of str, optional
        One for each system.
    title : str, optional
    color, linestyle, linewidth : optional
        Matplotlib's properties, for all lines.
    select, layout, ax
        As for `plot_bode`.

    Returns
    -------
    list of Artist

    See Also
    --------
    plot_bode, frequency_response

    Examples
    --------
    >>> lag = mlti.ss(-2 * np.pi, 2 * np.pi, 1)
    >>> magnitude, phase = mlti.bode_plot(lag, omega_limits=(1, 100), Hz=True, dB=True)
    >>> magnitude.get_xydata()[0].round(2), phase.get_xydata()[0].round(2)
    (array([ 1.  , -3.01]), array([  1., -45.]))
    """
    from matplotlib.lines import Line2D

    switches = {"dB": dB, "Hz": Hz, "deg": deg, "display_margins": display_margins}
    switches |= {"plot_magnitude": plot_magnitude, "plot_phase": plot_phase}
    for name, value in switches.items():
        as_choice(value, name, (True, False))
    if not (plot_magnitude or plot_phase):
        raise ValueError("plot_magnitude and plot_phase cannot both be False")
    limits: Any = omega_limits
    if isinstance(omega, list | tuple) and len(omega) == 2 and limits is None:
        omega, limits = None, omega
    start = None if initial_phase is None else _angle(initial_phase, "initial_phase", deg)
    if isinstance(wrap_phase, bool | np.bool_):
        wrap = -np.pi if wrap_phase else None
    else:
        wrap = _angle(wrap_phase, "wrap_phase", deg)
    given = {"color": color, "linestyle": linestyle, "linewidth": linewidth}
    style: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    Line2D([], [], **style)  # Refuses a bad property before there is a figure.
    items = _evaluated(data, label, omega, limits, omega_num, TURN if Hz else 1.0)
    margins = []
    if display_margins:
        if layout not in ("auto", "lines") or any(
            r._values.shape[:2] != (1, 1) for _, r, _ in items
        ):
            raise ShapeError(
                "display_margins needs systems of one input and one output, drawn as lines. Pick "
                "a channel with sys[i, j], or call margin for several loops"
            )
        margins = [margin(item) for _, item in several(data, None, "data")]
    bode = _Bode(plot_magnitude, plot_phase, dB, Hz, deg, start, wrap, title, style, margins)
    return bode.draw(items, select, layout, ax)


def plot_singular_values(
    data: Plottable,
    *,
    labels: Sequence[str] | None = None,
    ax: AxesLike | None = None,
    omega: ArrayLike | None = None,
) -> list[Any]:
    """Draw the singular values over frequency; of more than ten, the largest and their range.

    The arguments are those of `plot_bode`, with one Axes.

    See Also
    --------
    plot_bode, hinfnorm

    Examples
    --------
    >>> len(mlti.plot_singular_values(mlti.ss(-np.diag([1, 2, 3]), 1, 1)))
    3
    """
    items = _evaluated(data, labels, omega)
    axis, artists = panels(ax, 1, 1, (6, 3.6))[0], []
    for number, (label, response, _) in enumerate(items):
        values = response.singular_values.sortby("omega")
        grid, rows, colour = values["omega"].values, _decibels(values.values), f"C{number}"
        for rank, row in enumerate(rows if len(rows) <= MAX_CURVES else rows[:1]):
            look = overlay_style(number, len(items), 0.9 if rank else 1.6)
            artists += axis.plot(grid, row, color=colour, **look, **({} if rank else listed(label)))
        if len(rows) > MAX_CURVES:
            text = listed(f"{label}: " * bool(label) + f"range of {len(rows)} singular values")
            artists.append(
                axis.fill_between(grid, rows[-1], rows[0], color=colour, alpha=0.2, **text)
            )
    axis.set(xlabel=_FREQUENCY, ylabel="singular values (dB)")
    axis.grid(alpha=0.3)
    scale_frequencies([axis], [response for _, response, _ in items], 1.0)
    _frame(axis)
    legend(axis)
    if len(items) == 1 and items[0][1].name:
        axis.set_title(items[0][1].name, **LITERAL)
    return artists
