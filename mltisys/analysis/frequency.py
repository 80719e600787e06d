"""`frequency_response` and `dcgain`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mltisys._checks import Array, as_choice, as_count, as_real_vector, read_only
from mltisys._options import require_fit
from mltisys.analysis.evaluator import evaluator, transfer_values
from mltisys.analysis.transfer import boundary_points
from mltisys.systems.improper import apart
from mltisys.systems.modes import Modes, axis, labelled, squeezed
from mltisys.systems.operands import for_each_system, require_transfer
from mltisys.systems.system import SystemLike
from mltisys.tensors.forms.dense import dense


@dataclass(frozen=True, eq=False, repr=False)
class FrequencyResponse:
    """The result of `frequency_response`. It unpacks as the arrays ``mag, phase, omega``.

    Attributes
    ----------
    omega : ndarray
        The frequencies, in rad per unit time.
    name : str or None
        The system's name.

    Examples
    --------
    >>> mlti.frequency_response(mlti.ss(-1, 1, 1), [1.0]).complex.values
    array([0.5-0.5j])
    """

    omega: Array
    name: str | None
    _values: Array
    _channels: tuple[Modes, Modes]
    _squeeze: bool | None

    @property
    def complex(self) -> xr.DataArray:
        """The transfer tensor, over output modes, input modes (ending in ``_in``) and omega."""
        outputs, inputs = self._channels
        axes = squeezed(
            [outputs, inputs.as_columns()], self._squeeze, self._values.shape[:2] == (1, 1)
        )
        return labelled(self._values, [*axes, axis("omega", self.omega)], "response")

    @property
    def frequency(self) -> Array:
        """python-control's name for `omega`."""
        return self.omega

    @property
    def magnitude(self) -> xr.DataArray:
        """The absolute value of `complex`."""
        # xarray's own arithmetic swaps the warning filters, which all threads share.
        values = self.complex
        return values.copy(data=np.abs(values.values)).rename("magnitude")

    @property
    def phase(self) -> xr.DataArray:
        """The angle of `complex`, in radians."""
        values = self.complex
        return values.copy(data=np.angle(values.values)).rename("phase")

    @property
    def singular_values(self) -> xr.DataArray:
        """The singular values, the largest first, over ``singular_value`` and omega."""
        stack = self._values.transpose(2, 0, 1)
        finite = np.isfinite(stack).all(axis=(1, 2))
        values = np.full((len(stack), min(stack.shape[1:])), np.nan)
        values[:, :1] = np.inf
        values[finite] = np.linalg.svd(stack[finite], compute_uv=False)
        dims = ("singular_value", "omega")
        return xr.DataArray(values.T, {"omega": self.omega}, dims, "singular_values")

    def __iter__(self) -> Iterator[Array]:
        return iter((self.magnitude.values, self.phase.values, self.omega.copy()))

    def __len__(self) -> int:
        return 3

    def __getitem__(self, index: int) -> Array:
        return tuple(self)[index]

    def __repr__(self) -> str:
        outputs, inputs = self._channels
        return f"<FrequencyResponse ({outputs}) <- ({inputs}), {len(self.omega)} frequencies>"

    def plot(self, **options: Any) -> Any:
        """Draw a Bode plot; see `plot_bode` for the options."""
        from mltisys.plotting.frequency import plot_bode

        return plot_bode(self, **options)


def respaced(grid: Array, limits: ArrayLike | None, count: int | None) -> Array:
    """A logarithmic grid between the `limits`, or else over the positive part of `grid`."""
    ends = grid[grid > 0][[0, -1]] if limits is None else as_real_vector(limits, "omega_limits")
    if len(ends) != 2 or not 0 < ends[0] < ends[1]:
        raise ValueError(f"omega_limits must be two rising positive frequencies, got {limits!r}")
    count = 1000 if count is None else as_count(count, "omega_num", 2)
    require_fit((count,), float, "the frequencies")
    return np.geomspace(ends[0], ends[1], count)


@for_each_system
def frequency_response(
    sys: SystemLike,
    omega: ArrayLike | None = None,
    omega_limits: ArrayLike | None = None,
    omega_num: int | None = None,
    *,
    squeeze: bool | None = None,
) -> FrequencyResponse:
    """Evaluate the transfer tensor along the imaginary axis, or the unit circle.

    Parameters
    ----------
    sys : MLTISystem
        A list of systems gives a list of responses.
    omega : array_like, optional
        Frequencies in rad per unit time. The default grid covers the poles, and the zeros of a
        small system, and is refined at resonances; for a complex system it has negative
        frequencies too.
    omega_limits : pair of float, optional
        Instead of `omega`: the ends of a logarithmic grid.
    omega_num : int, optional
        Instead of `omega`: the number of points of a logarithmic grid; 1,000 by default.
    squeeze : bool, optional
        By default a system with one input and one output has neither axis. False keeps them, and
        True drops either whenever it has one entry.

    See Also
    --------
    plot_bode, dcgain, hinfnorm

    Examples
    --------
    >>> mag, phase, omega = mlti.frequency_response(mlti.ss(-1, 1, 1), [0, 1])
    >>> np.degrees(phase).round(10)
    array([  0., -45.])
    """
    sys = require_transfer(sys)
    as_choice(squeeze, "squeeze", (None, True, False))
    spaced, transfer = omega_limits is not None or omega_num is not None, evaluator(sys)
    if omega is not None and spaced:
        raise ValueError("give omega, or omega_limits and omega_num, but not both")
    if omega is not None or omega_limits is not None:
        grid = as_real_vector([] if omega is None else omega, "omega")
    else:
        grid = transfer.default_grid()
    grid = respaced(grid, omega_limits, omega_num) if spaced else grid
    values = transfer(boundary_points(grid, sys.dt))
    data = apart(sys)[0]._data
    channels = data.outputs, data.inputs
    return FrequencyResponse(read_only(grid), sys.name, read_only(values), channels, squeeze)


def dcgain(sys: SystemLike) -> Any:
    """Compute the gain at zero frequency: a tensor, or a number for one input and one output.

    Channels that integrate are ``inf`` or ``-inf``. If only some do, and the system is too large
    to unfold, it raises `NoSolutionError`.

    See Also
    --------
    frequency_response

    Examples
    --------
    >>> mlti.dcgain(mlti.ss(-4, 2, 1))
    0.5
    """
    sys = require_transfer(sys)
    value = transfer_values(sys, boundary_points(np.zeros(1), sys.dt))[:, :, 0]
    value = value if sys.dtype.kind == "c" else value.real
    D = apart(sys)[0].D
    return value.item() if value.size == 1 else dense(value, D.row_shape, D.col_shape)
