"""The right sides of a system's two equations, for one state and one input."""

from __future__ import annotations

from typing import Any

import numpy as np

from mltisys._checks import is_scalar
from mltisys.systems.alignment import read_signal
from mltisys.systems.modes import Modes, labelled
from mltisys.systems.realization import Realization
from mltisys.tensors.aliases import FieldLike
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.labels import is_labelled
from mltisys.tensors.shapes import same_shape


def _evaluated(
    data: Realization, operators: tuple[PairedTensor, PairedTensor], modes: Modes, x: Any, u: Any
) -> Any:
    """One right side, with labels if an argument has them, and flat if `x` comes unfolded."""
    on_state, on_input = operators
    value = on_state._apply(read_signal(x, "x", data.states)[:, None])[:, 0]
    if u is not None:
        value = value + on_input._apply(read_signal(u, "u", data.inputs)[:, None])[:, 0]
    if is_labelled(x) or is_labelled(u):
        return labelled(value, [modes], "dynamics" if modes is data.states else "outputs")
    if is_scalar(x) or same_shape(np.shape(x), data.states.shape):
        return value.reshape(modes.shape, order="F")
    return value


class RightSides:
    """Methods of `MLTISystem`."""

    _data: Realization

    def dynamics(
        self, t: float, x: FieldLike, u: FieldLike | None = None, params: Any = None
    ) -> Any:
        """Compute ``A @ x + B @ u``: dX/dt, or in discrete time the next state.

        Parameters
        ----------
        t, params
            Ignored. They let ``scipy.integrate.solve_ivp`` and ``control.nlsys`` call this method.
        x, u : scalar, array_like or DataArray
            The state, and the input, which is zero by default. A number stands for every entry.

        Returns
        -------
        ndarray or DataArray
            In the state's shape, with labels if `x` or `u` has them. If `x` is the flat unfolding
            of a state with several modes, the result is flat too.

        Examples
        --------
        >>> plant = mlti.ss(mlti.kron_sum(-np.eye(2), -2 * np.eye(3)), np.ones(6), np.ones(6))
        >>> plant.dynamics(0, np.ones((2, 3)), 1)
        array([[-2., -2., -2.],
               [-2., -2., -2.]])
        """
        data = self._data
        return _evaluated(data, (data.A, data.B), data.states, x, u)

    def output(self, t: float, x: FieldLike, u: FieldLike | None = None, params: Any = None) -> Any:
        """Compute ``C @ x + D @ u``, in the output's shape. All else is as in `dynamics`.

        Examples
        --------
        >>> mlti.ss(-np.eye(2), [1, 0], [1, 2], 10).output(0, [3, 4], 1)
        array([21.])
        """
        data = self._data
        return _evaluated(data, (data.C, data.D), data.outputs, x, u)
