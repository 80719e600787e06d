"""Rise time, settling time and overshoot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mltisys._checks import (
    Array,
    as_array,
    as_count,
    as_positive,
    as_real_vector,
    is_scalar,
    one_of,
)
from mltisys._options import require_fit
from mltisys.errors import ShapeError
from mltisys.kernels.interpolation import Curve
from mltisys.simulation.resolved_step import DEGREE, Step, Steps, resolved_steps
from mltisys.simulation.result import TimeResponse
from mltisys.simulation.ringing import deciding_points
from mltisys.systems.modes import dataset, labelled
from mltisys.systems.operands import is_system, require_system
from mltisys.systems.system import SystemLike
from mltisys.tensors.base import PairedTensor

_KEYS = (
    "RiseTime",
    "SettlingTime",
    "SettlingMin",
    "SettlingMax",
    "Overshoot",
    "Undershoot",
    "Peak",
    "PeakTime",
    "SteadyStateValue",
)
#: Relative differences below this are taken for errors of the simulation.
_NOISE = 1e-8


class _Source(NamedTuple):
    """Responses, the levels that they step from, and an array with the channels' labels."""

    steps: list[Step]
    channels: xr.DataArray
    start: Array
    #: That of the interpolation; 0 where nothing lies between the samples.
    degree: int
    #: Whether the responses stand for all time.
    endless: bool = False


class _Channel:
    """One response, less its initial level, as points between which it is monotone."""

    def __init__(self, times: Array, values: Array, degree: int) -> None:
        self.curve = Curve(times, values, degree) if degree and len(times) > 1 else None
        self.times, self.values = self.curve.with_extrema() if self.curve else (times, values)

    def passes(self, level: float, index: int) -> float:
        """When `level` is passed on the way to the point `index`."""
        if not (index and self.curve):
            return float(self.times[index])
        return self.curve.crossing(level, self.times[index - 1], self.times[index])

    def reaches(self, level: float, sign: float) -> tuple[float, Array]:
        """When `level` is first reached, and the values from then on."""
        if not (beyond := np.flatnonzero(sign * (self.values - level) >= 0)).size:
            return np.nan, np.array([np.nan])
        later = self.values[(index := beyond[0]) :]
        return self.passes(level, index), np.append(later, level) if index and self.curve else later

    def settles(self, final: float, band: float) -> float:
        if not (outside := np.flatnonzero(np.abs(self.values - final) >= band)).size or not band:
            return 0.0
        if (last := outside[-1]) == len(self.values) - 1:
            return np.nan
        return self.passes(final + band * np.sign(self.values[last] - final), last + 1)

    def peak(self, limit: float) -> tuple[float, float]:
        """The largest size and its first time, if the size tends to `limit` after the end."""
        sizes = np.abs(self.values)
        if sizes.max() <= limit * (1 + _NOISE):
            gaps = np.abs(sizes - limit)
            index = int(np.argmax(gaps <= _NOISE * limit))
            sudden = not index or (not self.curve and gaps[index - 1] > 1e4 * _NOISE * limit)
            return limit, self.times[index] if sudden and gaps[index] <= _NOISE * limit else np.inf
        crests = np.append(sizes[:-1] >= sizes[1:], True)
        return sizes.max(), self.times[np.argmax(crests & (sizes >= sizes.max() * (1 - _NOISE)))]


def _figures(source: _Source, index: int, threshold: float, limits: Array) -> dict[str, float]:
    """Those of the figures that one channel has."""
    response, start = source.steps[index], source.start[index]
    times, values = response.times - response.times[0], response.values - start
    step, degree = response.final - start, source.degree if response.is_resolved else 1
    if np.isinf(step):
        return {"Peak": np.inf, "PeakTime": np.inf}
    swing = np.abs(response.ringing.amplitudes).sum() if response.ringing else 0.0
    size = np.abs(values).max() + swing
    step = 0.0 if abs(step) <= max(response.noise, 1e-10 * size) else step
    if size <= response.noise:
        values = np.zeros_like(values)
    elif response.ringing:
        smooth, degree = Curve(times, values, degree), 1
        times, values = deciding_points(smooth, response.ringing, step, limits, threshold)
    channel = _Channel(times, values, degree)
    peak, when = channel.peak(abs(step) if source.endless else np.nan)
    found = {"Peak": peak, "PeakTime": when, "SteadyStateValue": start + step}
    if not np.isnan(step):
        found["SettlingTime"] = channel.settles(step, threshold * (abs(step) or peak))
    if np.isnan(step) or not step:
        return found
    (low, _), (high, later) = (channel.reaches(share * step, np.sign(step)) for share in limits)
    shares = channel.values / step
    over, under = (100 * x if x > _NOISE else 0.0 for x in (shares.max() - 1, -shares.min()))
    return found | {
        "RiseTime": high - low,
        "SettlingMin": start + np.append(later, step).min(),
        "SettlingMax": start + np.append(later, step).max(),
        "Overshoot": over,
        "Undershoot": under,
    }


def _read_times(value: Any, name: str) -> Array:
    times = as_real_vector(value, name)
    if len(times) < 2 or np.any(np.diff(times) <= 0):
        raise ValueError(f"{name} must hold at least two times, strictly increasing")
    return times


def _of_system(value: Any, timepts: Any, band: float) -> _Source:
    sys, span = require_system(value), None
    if sys.dtype.kind == "c":
        raise ValueError("step_info needs a real system; to_real gives the two parts as channels")
    if is_scalar(timepts):
        span = as_positive(timepts, "timepts")
    elif timepts is not None:
        span = float(np.ptp(_read_times(timepts, "timepts")))
    count = sys.noutputs * sys.ninputs
    require_fit((count, 400), float, "the step responses", "Fewer inputs or outputs would fit.")
    modes = [sys._data.outputs, sys._data.inputs.as_columns()]
    channels = xr.DataArray(0.0) if count == 1 else labelled(np.zeros(count), modes, "")
    if not count:
        return _Source([], channels, np.zeros(0), 0)
    degree = 0 if sys.dt else DEGREE
    steps = resolved_steps(sys, span, band)
    return _Source(steps, channels, np.zeros(count), degree, span is None)


def _of_data(data: Any, timepts: Any) -> _Source:
    from_rest = discrete = False
    if isinstance(data, TimeResponse):
        data, from_rest, discrete = data.outputs, data._per_input, data._discrete
    if isinstance(data, xr.DataArray):
        if "time" not in data.coords or "time" not in data.dims or timepts is not None:
            raise ValueError("a response must bring its own time coordinate; leave out timepts")
        data = data.transpose(..., "time")
        times = _read_times(data["time"].values, "the response")
    else:
        data, from_rest = as_array(data, "sysdata, if neither a system nor a response,"), True
        if timepts is None or is_scalar(timepts):
            raise TypeError("sysdata must be a system, a response, or samples with their timepts")
        times = _read_times(timepts, "timepts")
        if data.shape[-1:] != times.shape:
            raise ShapeError(f"sysdata must end in an axis of {len(times)} times, got {data.shape}")
        data = xr.DataArray(data, dims=[*(f"channel_{k}" for k in range(data.ndim - 1)), "time"])
    values = as_array(data.values, "the response").reshape(-1, len(times), order="F")
    if np.iscomplexobj(values):
        raise ValueError("step_info needs a real response; give its real or imaginary part")
    steps = Steps(times, values, values[:, -1], 1e-12 * np.abs(values).max(axis=1))
    start = values[:, 0] * (not from_rest)
    return _Source(steps.by_channel(), data.isel(time=0, drop=True), start, 0 if discrete else 5)


def _read_final(value: Any, channels: xr.DataArray) -> Array:
    """One final value per channel."""
    wanted = f"final_output must be a number or fit the channels {dict(channels.sizes)}"
    if isinstance(value, xr.DataArray):
        try:
            value = xr.align(value, channels, join="exact")[0].broadcast_like(channels)
            value = value.transpose(*channels.dims).values
        except ValueError:
            raise ShapeError(f"{wanted}, with their coordinates; got {dict(value.sizes)}") from None
    final = as_array(value.unfold() if isinstance(value, PairedTensor) else value, "final_output")
    if np.iscomplexobj(final):
        raise ValueError("final_output must be real, but is complex")
    rows = int(np.prod([n for dim, n in channels.sizes.items() if not str(dim).endswith("_in")]))
    unfolded = (rows, channels.size // max(rows, 1))
    if final.size != 1 and final.shape not in (channels.shape, unfolded, (channels.size,)):
        raise ShapeError(f"{wanted}, got shape {final.shape}")
    return np.broadcast_to(final.ravel("F"), channels.size)


def step_info(
    sysdata: SystemLike | TimeResponse | ArrayLike,
    timepts: ArrayLike | None = None,
    timepts_num: int | None = None,
    final_output: ArrayLike | None = None,
    *,
    SettlingTimeThreshold: float = 0.02,
    RiseTimeLimits: Sequence[float] = (0.1, 0.9),
    T: ArrayLike | None = None,
    T_num: int | None = None,
    yfinal: ArrayLike | None = None,
) -> xr.Dataset:
    """Measure the rise time, settling time and overshoot of each channel.

    In continuous time, crossings and peaks are found between the time points: on a system's exact
    response, or by interpolation of fifth degree in a given one. In discrete time they are samples.

    Parameters
    ----------
    sysdata : MLTISystem, TimeResponse, DataArray or array_like
        A system, its `step_response`, or samples at `timepts`, all of which step from 0. Or a
        single run, as from `simulate`, or a `DataArray` over time, which step from their first
        values.
    timepts : array_like or float, optional
        For a system, only the duration counts. By default it is followed until it has settled.
    timepts_num : int, optional
        Accepted as in python-control; no result depends on it.
    final_output : scalar, array_like or DataArray, optional
        Where the step ends: by default at the static gain, or at a response's last values.
    SettlingTimeThreshold : float
        The half width of the band to settle in, as a share of the step.
    RiseTimeLimits : pair of float
        The shares of the step between which the rise is timed.
    T, T_num, yfinal
        python-control's short names for `timepts`, `timepts_num` and `final_output`.

    Returns
    -------
    Dataset
        Over the channels: ``RiseTime``, ``SettlingTime``; ``SettlingMin`` and ``SettlingMax``, the
        range after the rise; ``Overshoot`` and ``Undershoot`` in percent of the step; ``Peak``,
        the largest distance from the start, and ``PeakTime``; ``SteadyStateValue``. Times count
        from the first time point.

        What does not exist or is not reached is NaN. A channel that grows without bound has an
        infinite peak, and a peak that is only approached an infinite time. A channel that returns
        to its start has no rise or overshoot, and its band is a share of its peak. An
        unstable pole that cancels in a channel, as in ``L / (1 + L)``, plays no part in its
        figures; `is_stable` still reports it.

    See Also
    --------
    step_response

    Examples
    --------
    >>> info = mlti.step_info(mlti.ss([[0, 1], [-1, -1]], [[0], [1]], [[1, 0]]))
    >>> print(f"{info.Overshoot:.4f} % at t = {info.PeakTime:.4f}")
    16.3034 % at t = 3.6276
    >>> rooms = mlti.ss(-np.diag([1, 2]), [[1], [1]], 1, outputs={"room": ["hall", "attic"]})
    >>> mlti.step_info(rooms).SettlingTime.sel(room="attic").values.round(4)
    array([1.956])
    """
    timepts = one_of(timepts=timepts, T=T)
    final = one_of(final_output=final_output, yfinal=yfinal)
    if (number := one_of(timepts_num=timepts_num, T_num=T_num)) is not None:
        as_count(number, "timepts_num", 1)
    threshold = as_positive(SettlingTimeThreshold, "SettlingTimeThreshold")
    if threshold >= 1:
        raise ValueError(f"SettlingTimeThreshold must be a share below 1, got {threshold:g}")
    limits = as_real_vector(RiseTimeLimits, "RiseTimeLimits")
    if len(limits) != 2 or not 0 <= limits[0] < limits[1] <= 1:
        raise ValueError(f"RiseTimeLimits must be two increasing shares in [0, 1], got {limits}")
    source = (
        _of_system(sysdata, timepts, threshold)
        if is_system(sysdata)
        else _of_data(sysdata, timepts)
    )
    channels = source.channels
    if final is not None:
        finals = _read_final(final, channels)
        steps = [step._replace(final=own) for step, own in zip(source.steps, finals)]
        source = source._replace(steps=steps, endless=False)
    found = [_figures(source, index, threshold, limits) for index in range(channels.size)]
    columns = {key: np.array([own.get(key, np.nan) for own in found], float) for key in _KEYS}
    arrays = {
        key: xr.DataArray(values.reshape(channels.shape, order="F"), channels.coords, channels.dims)
        for key, values in columns.items()
    }
    return dataset(arrays, {})
