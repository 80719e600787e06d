"""The runs of an experiment on one clock, and their frames in chunks that fit in memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from mltisys._checks import Array, as_array, as_positive
from mltisys._options import settings
from mltisys._progress import progress
from mltisys.errors import ShapeError, warn
from mltisys.measurement.recording import Recording, as_seconds, read_recording
from mltisys.systems.modes import Modes

#: Time stamps this many periods off an even grid change a signal by less than a sensor's noise.
_JITTER = 0.02
#: Beyond this many periods off, it is no longer clear which sample a time stamp means.
_UNEVEN = 0.25
#: The periods of two clocks may differ by this share, as rounded time stamps make them.
_SAME_PERIOD = 1e-3
#: Larger chunks make the products no faster.
_CHUNK_BYTES = 2**24
#: Work on a chunk holds about this many arrays of its size.
_COPIES = 8


def chunks(count: int, width: int, dtype: Any) -> list[slice]:
    """Cut `count` rows of `width` entries into pieces that are well within the size limit."""
    room = min(_CHUNK_BYTES, settings.max_bytes // _COPIES)
    step = max(1, room // (width * np.dtype(dtype).itemsize))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


@dataclass(frozen=True, eq=False)
class Log:
    """All runs, end to end. Samples count the inputs' rows; not every sample has a frame."""

    recordings: tuple[Recording, ...]
    #: For each recording, the sample that each of its frames belongs to.
    samples: tuple[Array, ...]
    #: The samples of each run.
    runs: tuple[slice, ...]
    inputs: Array
    input_modes: Modes
    dt: float | bool

    @property
    def output_modes(self) -> Modes:
        return self.recordings[0].modes

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(self.inputs, *(recording.dtype for recording in self.recordings))

    def frames(self) -> Iterator[tuple[Array, Array]]:
        """One pass over the outputs: the samples of each chunk, and a copy of its frames."""
        with progress("reading the log", sum(map(len, self.recordings))) as bar:
            for recording, samples in zip(self.recordings, self.samples):
                for rows in chunks(len(recording), recording.modes.size, self.dtype):
                    yield samples[rows], recording.read(rows).astype(self.dtype, copy=False)
                    bar.update(rows.stop - rows.start)


def _require_even(times: Array, offsets: Array, name: str) -> None:
    """Judge time stamps by how many periods they lie off the grid."""
    worst = int(np.abs(offsets).argmax())
    where = f"{abs(offsets[worst]):.2g} periods off an even grid, {times[worst]:g} after the start"
    if abs(offsets[worst]) > _UNEVEN:
        raise ValueError(
            f"the sampling of {name} is uneven: a time is {where}. Put u on an even grid, and y on "
            "the same with NaN for the frames that are missing, or split the log into runs"
        )
    if abs(offsets[worst]) > _JITTER:
        warn(f"the sampling of {name} is uneven: a time is {where}; it is taken to be on the grid")


def _increasing(recording: Recording, origin: Any) -> Array:
    times = as_seconds(np.asarray(recording.stamps), origin, recording.name)
    if len(times) < 2:
        raise ValueError(f"the log is too short: {recording.name} has only one sample")
    if (np.diff(times) <= 0).any():
        raise ValueError(f"the times of {recording.name} must increase; sort them and drop repeats")
    return times


def _clock(y: Recording, u: Recording) -> tuple[float | None, Array]:
    """The period of one run if it has time stamps, and the sample of each frame."""
    if (y.stamps is None or u.stamps is None) and len(y) != len(u):
        raise ShapeError(
            f"{y.name} and {u.name} must have equally many samples, with time last in an array; "
            f"got {len(y)} and {len(u)}"
        )
    master = y if u.stamps is None else u
    if master.stamps is None:
        return None, np.arange(len(y))
    times = _increasing(master, master.stamps[0])
    period = times[-1] / (len(times) - 1)
    _require_even(times, times / period - np.arange(len(times)), master.name)
    if master is y or y.stamps is None:
        return period, np.arange(len(y))
    shots = _increasing(y, master.stamps[0])
    samples = np.rint(shots / period)
    if samples[0] < 0 or samples[-1] >= len(u):
        raise ShapeError(f"the times of {y.name} must lie within those of {u.name}; select those")
    if not np.diff(samples).all():
        raise ValueError(f"{y.name} is sampled faster than {u.name}; put both on one even grid")
    if not np.array_equal(shots, times):
        _require_even(shots, shots / period - samples, y.name)
    return period, samples.astype(int)


def _common_period(periods: list[float], dt: Any) -> float | bool:
    if not periods:
        return True if dt is None or dt is True else float(as_positive(dt, "dt"))
    # Twelve digits take the rounding out of a period such as 0.1.
    period = float(f"{periods[0]:.12g}" if dt is None or dt is True else as_positive(dt, "dt"))
    for other in periods:
        if abs(other - period) > _SAME_PERIOD * period:
            raise ValueError(
                f"all runs, and dt if given, must have one period; got {period:g} and {other:g}"
            )
    return period


def _is_runs(value: Any) -> bool:
    is_list = isinstance(value, list | tuple) and len(value) > 0
    return is_list and all(isinstance(v, np.ndarray | xr.DataArray) and v.ndim for v in value)


def _recordings(runs: Any, name: str, role: str) -> list[Recording]:
    names = [f"{name}[{k}]" for k in range(len(runs))] if len(runs) > 1 else [name]
    first = read_recording(runs[0], names[0], role)
    return [first, *(read_recording(*other, first.modes) for other in zip(runs[1:], names[1:]))]


def read_log(y: Any, u: Any, dt: Any) -> Log:
    """Check the shapes and the clocks of one run or several, and read the inputs."""
    if not (_is_runs(y) or _is_runs(u)):
        y, u = [y], [u]
    elif not (_is_runs(y) and _is_runs(u) and len(y) == len(u)):
        raise ShapeError(
            "for several runs, y and u must be lists of equally many arrays; stack the channels of "
            "one run into one array"
        )
    outputs, inputs = _recordings(y, "y", "output"), _recordings(u, "u", "input")
    clocks = [_clock(*run) for run in zip(outputs, inputs)]
    period = _common_period([period for period, _ in clocks if period is not None], dt)
    ends = np.cumsum([0, *map(len, inputs)]).tolist()
    return Log(
        tuple(outputs),
        tuple(start + samples for start, (_, samples) in zip(ends, clocks)),
        tuple(map(slice, ends, ends[1:])),
        np.concatenate([as_array(run.read(slice(None)).T, run.name).T for run in inputs]),
        inputs[0].modes,
        period,
    )
