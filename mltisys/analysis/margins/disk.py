"""Disk margins (Seiler, Packard and Gahinet, 2020)."""

from __future__ import annotations

import math
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from mltisys._checks import Array, as_choice, as_real_vector, as_scalar
from mltisys._options import require_fit
from mltisys.analysis.margins.loops import flattened, instability, per_loop, read_loop
from mltisys.analysis.margins.mu import mu_bound, rough_bounds
from mltisys.analysis.margins.response import ROUGH, Response, response_of
from mltisys.analysis.modal_norms import resolving_grid
from mltisys.analysis.peak import climbed, require_finite
from mltisys.analysis.transfer import continuous_poles
from mltisys.errors import ShapeError, warn
from mltisys.systems.connections.interconnect import feedback
from mltisys.systems.modes import axis
from mltisys.systems.reduced import on_fewest_states
from mltisys.systems.system import MLTISystem, SystemLike, derived
from mltisys.tensors.forms.dense import dense

#: Gains that differ by less than this share are equal but for rounding errors.
_TIE = 1e-12


class _Triple(NamedTuple):
    DM: Any
    DGM: Any
    DPM: Any


class DiskMargins(_Triple):
    """The result of `disk_margins`, with the frequencies `omega` to which it belongs."""

    omega: Any

    def __new__(cls, DM: Any, DGM: Any, DPM: Any, omega: Any = math.nan) -> Self:
        result = super().__new__(cls, DM, DGM, DPM)
        result.omega = omega
        return result


def _from_gains(mu: Array, skew: float) -> tuple[Array, Array, Array]:
    """The size of the disk, and the changes of gain alone and of phase alone that stay in it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        # The gain may rise by 1 + 2 / (2 mu - 1 - skew), and fall by that factor with -skew.
        excess = 2 * mu - 1 + abs(skew)
        decibels = 20 / np.log(10) * np.log1p(2 / np.where(excess <= _TIE, 0, excess))
        degrees = np.degrees(2 * np.arctan2(1, np.sqrt(4 * mu**2 - skew**2)))
        return 1 / mu, decibels, np.where(2 * mu < abs(skew), np.inf, degrees)


def _grid(response: Response) -> Array:
    """Between samples this close beside the poles a gain is smooth, so every peak shows."""
    sys, poles = response.sys, response.poles
    if not poles.size:
        return np.zeros(1)
    omega, sizes = resolving_grid(sys, poles, 0.25), np.abs(continuous_poles(poles, sys.dt))
    return omega if sys.dt else omega[np.abs(omega) <= 1e4 * sizes.max()]


def _contenders(stack: Array) -> Array:
    """The bound for each matrix; a rough one from above where that is clearly not the largest."""
    gains, best = rough_bounds(stack), 0.0
    for k in np.argsort(-gains) if stack.shape[1] > 1 else ():
        if gains[k] < 0.9 * best:
            break
        gains[k] = mu_bound(stack[k])
        best = max(best, gains[k])
    return gains


def _worst(
    response: Response, part: tuple[slice, slice], omega: Array, stack: Array, search: bool
) -> tuple[float, float]:
    """The peak for one diagonal block, on the frequencies or, with `search`, anywhere."""

    def bound_at(frequency: float) -> float:
        return mu_bound(response.values(np.array([frequency]))[0][part])

    gains = _contenders(stack[:, *part])
    best, where = float(gains.max()), float(omega[gains.argmax()])
    if search:
        best, where = climbed(bound_at, omega, gains, near=0.95, tie=_TIE)
        limit = 0.0 if response.sys.dt else mu_bound(response.exact(math.inf)[part])
        if limit > best * (1 + _TIE):
            return limit, math.inf
    if not response.is_reduced:
        return best, where
    confirmed = mu_bound(response.exact(where)[part])
    if abs(confirmed - best) > ROUGH * confirmed:
        warn(f"the full loop does not confirm the disk margin at {where:.6g}; it may be smaller")
    return confirmed, where


def _gains(
    sys: MLTISystem, omega: Array | None, skew: float, returnall: bool, each: bool
) -> tuple[Array, Array]:
    """One over the disk margin with a row per result, and its frequencies."""
    count, T = sys.ninputs, feedback(flattened(sys))
    parts = [(slice(k, k + 1),) * 2 for k in range(count)] if each else [(slice(None),) * 2]
    if reason := instability(T):
        warn(f"{reason}, so its disk margins are 0")
        if not returnall:
            return np.full(len(parts), np.inf), np.full(len(parts), np.nan)
        omega = np.zeros(1) if omega is None else omega
        return np.full((len(parts), len(omega)), np.inf), omega
    # This is S + (skew - 1) / 2, the system that the perturbation sees.
    direct = (1 + skew) / 2 * np.eye(count) - T.D._unfolded()
    response = response_of(derived(T, C=-T.C, D=dense(direct)), returnall, is_open=False)
    grid = _grid(response) if omega is None else omega
    stack = require_finite(response.values(grid))
    peaks, where = np.array([_worst(response, p, grid, stack, omega is None) for p in parts]).T
    if not returnall:
        return peaks, where
    if omega is None:
        stack = response.values(grid := np.union1d(grid, where[np.isfinite(where)]))
    if each or count == 1:
        return np.abs(np.diagonal(stack, axis1=1, axis2=2)).T, grid
    return np.array([[mu_bound(value) for value in stack]]), grid


def disk_margins(
    L: SystemLike,
    omega: ArrayLike | None = None,
    skew: float = 0.0,
    returnall: bool = False,
    *,
    loops: Literal["all", "each"] = "all",
) -> DiskMargins:
    """Compute how far gain and phase may change together in a loop under negative feedback.

    The loop stays stable if each channel is multiplied by its own factor
    ``(1 + (1 - skew) d / 2) / (1 - (1 + skew) d / 2)``, for any complex d with ``abs(d) < DM``.
    If the closed loop is not stable, it warns and all margins are 0.

    Parameters
    ----------
    L : MLTISystem
        The loop transfer tensor, such as ``plant * controller``.
    omega : array_like, optional
        Look at these frequencies only. By default the worst of all is found.
    skew : float
        0 balances a rise of the gain against a fall. With 1 the margin is one over the peak of
        the sensitivity, and with -1 of the complementary sensitivity.
    returnall : bool
        Return the margins at every frequency. The default grid includes the worst one.
    loops : {"all", "each"}
        Whether all channels change at once, or one at a time. ``"each"`` gives `DataArray`s over
        the modes of the output. With more than three channels, ``"all"`` may understate the
        margin, because it uses the upper bound of the structured singular value.

    Returns
    -------
    DM, DGM, DPM : float or array
        The disk margin, and the change of gain alone (dB, either way) and of phase alone
        (degrees) that it covers. The result's attribute `omega` holds their frequencies.

    See Also
    --------
    margin, stability_margins, small_gain

    References
    ----------
    Seiler, Packard and Gahinet, "An introduction to disk margins", IEEE Control Systems Magazine 40
    (2020).

    Examples
    --------
    >>> DM, DGM, DPM = mlti.disk_margins(mlti.ss(1, 1, 3))
    >>> print(f"{DM:.3f}: {DGM:.2f} dB or {DPM:.1f} degrees")
    1.000: 9.54 dB or 53.1 degrees
    """
    sys, each = read_loop(L, "L"), as_choice(loops, "loops", ("all", "each")) == "each"
    as_choice(returnall, "returnall", (True, False))
    if isinstance(skew := as_scalar(skew, "skew"), complex):
        raise ValueError(f"skew must be a real number, got {skew}")
    grid = None if omega is None else as_real_vector(omega, "omega")
    if grid is not None:
        if not grid.size:
            raise ShapeError("omega must hold at least one frequency, or be left out")
        require_fit((len(grid), sys.ninputs**2), complex, "the frequency response")
    mu, where = _gains(on_fewest_states(sys), grid, skew, returnall, each)
    found = _from_gains(mu, skew)
    if each:
        more = [axis("omega", where)] if returnall else []
        DM, DGM, DPM = (per_loop(v, sys, name, *more) for v, name in zip(found, _Triple._fields))
        return DiskMargins(DM, DGM, DPM, where if returnall else per_loop(where, sys, "omega"))
    if returnall:
        return DiskMargins(found[0][0], found[1][0], found[2][0], where)
    return DiskMargins(*(float(values[0]) for values in (*found, where)))
