"""`frequency_response` and `dcgain`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mltisys._checks import Array, as_choice, as_real_vector, read_only
from mltisys.analysis.transfer import Transfer, boundary_points, frequency_grid, transfer_values
from mltisys.projection.routes import is_large
from mltisys.systems.modes import Modes, axis, labelled
from mltisys.systems.operands import require_system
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
    _squeezed: bool

    @property
    def complex(self) -> xr.DataArray:
        """The transfer tensor, over output modes, input modes (ending in ``_in``) and omega."""
        outputs, inputs = self._channels
        axes = [] if self._squeezed else [outputs, inputs.as_columns()]
        return labelled(self._values, [*axes, axis("omega", self.omega)], "response")

    @property
    def magnitude(self) -> xr.DataArray:
        """The absolute value of `complex`."""
        return abs(self.complex).rename("magnitude")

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


def frequency_response(
    sys: SystemLike, omega: ArrayLike | None = None, *, squeeze: bool | None = None
) -> FrequencyResponse:
    """Evaluate the transfer tensor along the imaginary axis, or the unit circle.

    Parameters
    ----------
    sys : MLTISystem
    omega : array_like, optional
        Frequencies in rad per unit time. The default grid covers the poles, and the zeros of a
        small system, and is refined at resonances; for a complex system it has negative
        frequencies too.
    squeeze : bool, optional
        False keeps the input and output axes of a system with one input and one output.

    Examples
    --------
    >>> mag, phase, omega = mlti.frequency_response(mlti.ss(-1, 1, 1), [0, 1])
    >>> np.degrees(phase).round(10)
    array([  0., -45.])
    """
    sys = require_system(sys)
    as_choice(squeeze, "squeeze", (None, True, False))
    if omega is not None:
        grid = as_real_vector(omega, "omega")
        values = transfer_values(sys, boundary_points(grid, sys.dt))
    elif is_large(sys.A):
        grid = frequency_grid(sys, sys.poles(), points=60, resonances=6)
        values = transfer_values(sys, boundary_points(grid, sys.dt))
    else:
        transfer = Transfer(sys)
        grid = frequency_grid(sys, transfer.poles, points=300, resonances=150, transfer=transfer)
        values = transfer_values(sys, boundary_points(grid, sys.dt), transfer)
    squeezed = squeeze is not False and sys.ninputs == sys.noutputs == 1
    channels = sys._data.outputs, sys._data.inputs
    return FrequencyResponse(read_only(grid), sys.name, read_only(values), channels, squeezed)


def dcgain(sys: SystemLike) -> Any:
    """Compute the gain at zero frequency: a tensor, or a number for one input and one output.

    Channels that integrate are ``inf`` or ``-inf``. If only some do, and the system is too large
    to unfold, it raises `NoSolutionError`.

    Examples
    --------
    >>> mlti.dcgain(mlti.ss(-4, 2, 1))
    0.5
    """
    sys = require_system(sys)
    value = transfer_values(sys, boundary_points(np.zeros(1), sys.dt))[:, :, 0]
    value = value if sys.dtype.kind == "c" else value.real
    return value.item() if value.size == 1 else dense(value, sys.D.row_shape, sys.D.col_shape)
