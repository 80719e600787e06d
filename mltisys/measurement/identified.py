"""`Identification`: a model from measurements, with its evidence."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import xarray as xr

from mltisys._checks import Array, read_only
from mltisys.measurement.regression import Readout
from mltisys.systems.modes import labelled
from mltisys.systems.system import MLTISystem


@dataclass(frozen=True, eq=False, repr=False)
class Identification:
    """What `identify` found: the measurements are the output of `system` plus `offset`.

    Attributes
    ----------
    system : MLTISystem
        A sampled system with the labels of the outputs and inputs. Its states have no physical
        meaning.
    threshold : float
        The level that noise alone gives the `singular_values`.
    horizon : int
        The number of past samples that were compared with as many future ones.

    Examples
    --------
    >>> u = np.random.default_rng(0).standard_normal(200)
    >>> y = mlti.forced_response(mlti.ss(0.5, 1, 1, dt=1), np.arange(200), u).outputs
    >>> found = mlti.identify(y + 20, u)
    >>> found
    <Identification: order 1, fit 100.0%, outputs (output_0: 1)>
    >>> found.offset.values.round(6), int((found.singular_values > found.threshold).sum())
    (array([20.]), 1)
    """

    system: MLTISystem
    threshold: float
    horizon: int
    _singular_values: Array
    _starts: Array
    _readout: Readout

    def _field(self, values: Array, name: str) -> xr.DataArray:
        return labelled(read_only(values.copy()), [self.system._data.outputs], name)

    @property
    def order(self) -> int:
        """The number of states."""
        return self.system.nstates

    @property
    def singular_values(self) -> Array:
        """How strongly each possible state links the past to the future, beside the noise."""
        return read_only(self._singular_values.view())

    @property
    def fit(self) -> float:
        """``1 - norm(y - simulated) / norm(y - mean)`` over the log, in the units of y.

        The noise counts against it: with noise of 10%, a perfect model has 0.9.
        """
        return self._readout.fit

    @property
    def offset(self) -> xr.DataArray:
        """What each output reads at rest without input; NaN where it is `dead`."""
        return self._field(self._readout.coefficients[:, -1], "offset")

    @property
    def noise(self) -> xr.DataArray:
        """The deviation of what the model leaves of each output; NaN where it is `dead`."""
        return self._field(self._readout.noise, "noise")

    @property
    def dead(self) -> xr.DataArray:
        """Whether an output had too few values to be fitted. Its rows of C and D are then zero."""
        return self._field(self._readout.dead, "dead")

    @property
    def initial_states(self) -> Array:
        """The state at the start of each run, one to a row."""
        return read_only(self._starts.view())

    def __repr__(self) -> str:
        outputs, dead = self.system._data.outputs, int(self._readout.dead.sum())
        gaps = f", {dead} dead" if dead else ""
        return (
            f"<Identification: order {self.order}, fit {self.fit:.1%}, outputs ({outputs}){gaps}>"
        )

    def plot(self, *, ax: Any = None) -> list[Any]:
        """Draw the singular values against the noise's level, and mark those that were kept."""
        from mltisys.plotting.identification import plot_identification

        return plot_identification(self, ax)
