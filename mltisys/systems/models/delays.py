"""Dead time: Padé systems in continuous time, and shift registers in discrete time."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mltisys._checks import Array, as_array, as_count, as_scalar, is_scalar
from mltisys._options import require_fit
from mltisys.errors import ShapeError
from mltisys.systems.alignment import modes_of, read_signal
from mltisys.systems.connections.channels import compactly
from mltisys.systems.modes import Modes, declared_modes, named_modes
from mltisys.systems.realization import read_timebase
from mltisys.systems.system import Labels, MLTISystem
from mltisys.tensors.labels import is_labelled, shape_of

#: A relative distance from a whole number of samples that sums of rounded times can explain.
_ROUNDING = 1e-9


def _channels(T: Any, inputs: Labels) -> Modes:
    """The modes of the delayed signal: as `inputs` declares them, or else those of `T`."""
    if (declared := declared_modes(inputs, "input")) is not None:
        return declared
    if inputs is None and is_labelled(T) and T.dims:
        return modes_of(shape_of(T, T.dims), "input") or Modes.default("input", T.shape)
    names: Any = inputs
    return named_modes(names, "input", as_array(T, "T").shape or (1,))


def _read_times(T: Any, channels: Modes) -> Array:
    times = read_signal(T, "T", channels)
    if not times.size:
        raise ShapeError("T must hold a time for at least one channel, but there is none")
    if np.iscomplexobj(times):
        raise ValueError("T must be real, got complex values")
    if times.min() < 0:
        raise ValueError(f"T must not be negative, got {times.min():g}: a delay cannot predict")
    return times


def _unit_pade(order: int) -> tuple[Array, Array, Array]:
    """A, B and C for a dead time of 1, with the identity for both Gramians.

    The approximant is ``(1 - t) / (1 + t)``, where t is Lambert's continued fraction
    ``tanh(s / 2) = 1 / (2 / s + 1 / (6 / s + ...))``, cut off. That is a lossless ladder which ends
    in a resistor. The inverse of its matrix holds only 0, 1 and -1, so no digit is lost.
    """
    require_fit((order, order), float, "a delay of this order")
    ladder = np.eye(order, k=1) - np.eye(order, k=-1)
    ladder[0, 0] = 1
    inverse = np.rint(np.linalg.inv(ladder))
    roots = np.sqrt(4.0 * np.arange(order) + 2)
    A = -roots[:, None] * inverse * roots
    return A, np.sqrt(2) * roots[:, None] * inverse[:, :1], np.sqrt(2) * inverse[:1] * roots


def _pade_systems(times: Array, order: int) -> list[Any]:
    """Sparse A, B, C and D with `order` states for each channel that is delayed."""
    A, B, C = _unit_pade(order)
    delayed = np.flatnonzero(times)
    require_fit((len(delayed), order, order), float, "the delay")
    if delayed.size and times[delayed].min() < np.abs(A).max() / np.finfo(float).max:
        raise ValueError(f"T = {times[delayed].min():g} is too short for float64; use 0")
    rates = 1 / times[delayed]
    places = np.arange(len(delayed)), delayed
    into = sparse.csr_array((np.sqrt(rates), places), (len(delayed), len(times)))
    return [
        sparse.kron(sparse.diags_array(rates), A),
        sparse.kron(into, B),
        sparse.kron(into.T, C),
        sparse.diags_array(np.where(times > 0, (-1.0) ** order, 1.0)),
    ]


def _whole_samples(times: Array, period: float) -> Array:
    with np.errstate(over="ignore"):
        samples = times / period
    require_fit((int(min(samples.sum(), 2.0**62)),), float, "a state for each sample of the delay")
    counts = np.rint(samples)
    between = np.abs(samples - counts) > _ROUNDING * np.maximum(counts, 1)
    if between.any():
        time, below = times[between][0], int(samples[between][0])
        raise ValueError(
            f"T must be a whole number of samples of dt = {period:.12g}, got {time:.12g}; its "
            f"neighbours are {below * period:.12g} and {(below + 1) * period:.12g} ({below} and "
            f"{below + 1} samples). For a time between them, sample delay(T) with c2d"
        )
    return counts.astype(int)


def _shift_registers(counts: Array) -> list[Any]:
    """Sparse A, B, C and D. Each channel's states are its past inputs, the latest first."""
    n, m = int(counts.sum()), len(counts)
    delayed = np.flatnonzero(counts)
    last = np.cumsum(counts)[delayed] - 1
    first = last + 1 - counts[delayed]
    passed_on = np.delete(np.arange(n), last)

    def ones(rows: Array, cols: Array, shape: tuple[int, int]) -> Any:
        return sparse.csr_array((np.ones(len(rows)), (rows, cols)), shape)

    return [
        ones(passed_on + 1, passed_on, (n, n)),
        ones(first, delayed, (n, m)),
        ones(delayed, last, (m, n)),
        sparse.diags_array(1.0 * (counts == 0)),
    ]


def delay(
    T: ArrayLike,
    order: int = 3,
    *,
    dt: float | bool = 0,
    inputs: Labels = None,
    name: str | None = "delay",
) -> MLTISystem:
    """Make a dead time: the output is the input of `T` earlier.

    In continuous time this is the Padé approximant of ``exp(-s T)``, in a balanced form that keeps
    its digits at any order and in any unit of time. Its gain is 1 at all frequencies, and its phase
    is within a degree of the true one up to ``omega = order / T``, from order 3 on. In discrete
    time it is exact, with one state per sample.

    Parameters
    ----------
    T : float or array_like
        The dead time, or one for each channel. A time of 0 adds no state. In a `series` connection
        a single delay acts on every channel.
    order : int
        The number of states for each channel, in continuous time.
    dt : float or bool
        The sampling period, of which `T` must be a whole multiple. With True, `T` counts samples.
    inputs : mapping or sequence, optional
        The labels of the channels, as for `ss`; the outputs get the same. By default they are
        those of `T`, if it is a `DataArray`.
    name : str, optional
        The name of this part of a joint state.

    See Also
    --------
    pade : The same approximant, as coefficients.

    Examples
    --------
    >>> loop = mlti.tf(3, [2, 1]) * mlti.delay(0.5, order=5)
    >>> round(float(mlti.margin(loop)[0]), 4)
    2.3115
    >>> mlti.delay([0.2, 0.5], dt=0.1, inputs={"valve": ["hot", "cold"]}).nstates
    7
    """
    order, dt = as_count(order, "order", 1), read_timebase(dt)
    channels = _channels(T, inputs)
    times = _read_times(T, channels)
    if dt:
        matrices = _shift_registers(_whole_samples(times, float(dt)))
    else:
        matrices = _pade_systems(times, order)
    A, B, C, D = map(compactly, matrices)
    outputs = channels.shape if channels.is_default("input") else channels.labels()
    return MLTISystem(A, B, C, D, dt, inputs=channels.labels(), outputs=outputs, name=name)


def _series_terms(step: float, degree: int, other: int) -> list[float]:
    """One polynomial of the approximant of ``exp(step * s)``, the highest power first."""
    terms = [1.0]
    for k in range(1, degree + 1):
        terms.append(terms[-1] * (step * (degree - k + 1) / (degree + other - k + 1) / k))
    return terms[::-1]


def pade(T: float, n: int = 1, numdeg: int | None = None) -> tuple[list[float], list[float]]:
    """Compute the coefficients of the Padé approximant of ``exp(-s T)``, as python-control does.

    Parameters
    ----------
    T : float
        The dead time.
    n : int
        The degree of the denominator.
    numdeg : int, optional
        The degree of the numerator, by default `n`. A negative one counts down from `n`.

    Returns
    -------
    num, den : list of float
        Coefficients, highest power first. `den` starts with 1.

    See Also
    --------
    delay : The system itself, which stays accurate at high orders.

    Examples
    --------
    >>> mlti.pade(1, 3)
    ([-1.0, 12.0, -60.0, 120.0], [1.0, 12.0, 60.0, 120.0])
    """
    if not is_scalar(T):
        raise TypeError("T must be one number; delay takes a time for each channel")
    time = float(_read_times(as_scalar(T, "T"), Modes.default("input", (1,)))[0])
    n = as_count(n, "n")
    degree = n if numdeg is None else as_count(numdeg, "numdeg", -n)
    degree += n * (degree < 0)
    if degree > n:
        raise ValueError(f"numdeg must be at most n = {n}, got {numdeg}")
    if time == 0:
        return [1.0], [1.0]
    require_fit((n, 8), float, "the coefficients")
    num, den = _series_terms(-time, degree, n), _series_terms(time, n, degree)
    with np.errstate(all="ignore"):
        top, bottom = np.divide(num, den[0]), np.divide(den, den[0])
    if not (np.isfinite(top).all() and np.isfinite(bottom).all()):
        raise OverflowError(
            f"the coefficients for T = {time:g} and n = {n} span more than float64 holds; "
            "delay(T, n) needs none"
        )
    return top.tolist(), bottom.tolist()
