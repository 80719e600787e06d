"""`realtime`: a controller that is stepped from outside, one measurement at a time."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from mltisys._checks import Array, as_array, is_scalar
from mltisys._options import is_small
from mltisys.errors import ShapeError
from mltisys.simulation.arguments import SignalLike, StateLike, read_state
from mltisys.simulation.loops.law import (
    REAL_LIMITS,
    Bounds,
    Dynamics,
    Limits,
    applied_input,
    next_state,
    on,
    read_limits,
    unbounded,
)
from mltisys.simulation.loops.scheme import Scheme, previewed, refuse_antiwindup
from mltisys.simulation.loops.state_limits import SLIGHT, Breach
from mltisys.simulation.loops.windup import read_windup, require_limits
from mltisys.simulation.signals import read_reference, spread
from mltisys.systems.alignment import read_signal
from mltisys.systems.connections.interconnect import as_system
from mltisys.systems.modes import Modes, labelled
from mltisys.systems.operands import is_system, require_system
from mltisys.systems.system import MLTISystem, SystemLike
from mltisys.tensors.aliases import FieldLike, TensorLike
from mltisys.tensors.arguments import fits_shape
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import zeros
from mltisys.tensors.labels import is_labelled


def _read_controller(value: Any) -> MLTISystem:
    """A discrete system, or a gain as a system without states."""
    if is_system(value):
        controller = require_system(value, "controller")
        if controller.nstates and not controller.dt:
            raise ValueError(
                "controller must be discrete to be stepped, but is continuous; sample it at the "
                "period of your loop with mlti.c2d(controller, Ts), or design it for the sampled "
                "plant"
            )
        return controller
    if callable(value):
        raise TypeError(
            "controller must be a discrete system or a gain, got a function; a law f(t, X) is "
            "called as it is, and np.clip gives it limits"
        )
    if isinstance(value, list | tuple | np.ndarray):
        # A vector is the gain of one input, as in ``u = -K @ x``.
        value = as_array(value, "controller")
        value = value[None] if value.ndim == 1 else value
    return as_system(value, "controller")


def _quick(tensor: PairedTensor) -> PairedTensor:
    """`tensor` as a matrix if that is small, and else with its structure."""
    return dense(tensor._unfolded()) if is_small(max(tensor._size)) else tensor


def _read_measurement(y: Any, modes: Modes) -> Array:
    """Read `y` as a flat vector. A number does not fill it, since that would hide a mistake."""
    if is_scalar(y) and modes.size != 1:
        raise ShapeError(f"y must have shape {modes.shape}, got a single number")
    try:
        return read_signal(y, "y", modes)
    except ShapeError:
        raise
    except ValueError as gap:
        raise ValueError(
            f"{gap}. The controller has not moved: keep the last U for this sample, or fill the "
            "gaps, as with the last good values, and step again"
        ) from None


def _like(y: Any, u: Array, modes: Modes) -> Any:
    """The input `u` in its shape: with labels if `y` has them, and a number if both are single."""
    if is_labelled(y):
        return labelled(u, [modes], "inputs")
    return u.item() if is_scalar(y) and modes.size == 1 else u.reshape(modes.shape, order="F")


class RealtimeController:
    """A controller with its state, as `realtime` makes it.

    With ``e = reference - y``, each `step` computes::

        wanted = C @ state + D @ e
        U = clip(wanted, *limits)
        state = A @ state + B @ e + L @ (U - wanted)

    Unlike a system it changes, so each loop needs its own. ``copy.copy`` and pickling keep the
    state.

    Examples
    --------
    >>> live = mlti.realtime(mlti.ss(1, 0.1, 2, 4, dt=0.1), limits=(0, 2), antiwindup=True)
    >>> live.L.unfold().round(6), live.limits
    (array([[0.025]]), (array([0.]), array([2.])))
    >>> live.reset(0.5)
    >>> live.step(1.0, reference=1.0), live.state.values
    (1.0, array([0.5]))
    """

    def __init__(self, controller: MLTISystem, limits: Bounds, windup: PairedTensor) -> None:
        self._system, self._limits, self._windup = controller, limits, windup
        self._state: Array = read_signal(0, "the state of controller", controller._data.states)
        A, B, C, D, L = map(_quick, (*controller._data[:4], windup))
        self._law = Dynamics(A, B, C, D, L, self._state)

    @property
    def A(self) -> PairedTensor:
        """The dynamics."""
        return self._system.A

    @property
    def B(self) -> PairedTensor:
        """The operator from ``reference - y`` to the next state."""
        return self._system.B

    @property
    def C(self) -> PairedTensor:
        """The operator from the state to the wanted U."""
        return self._system.C

    @property
    def D(self) -> PairedTensor:
        """The operator from ``reference - y`` to the wanted U; of a static gain, that gain."""
        return self._system.D

    @property
    def L(self) -> PairedTensor:
        """The anti-windup gain, which is zero without anti-windup."""
        if self._windup._size[1]:
            return self._windup
        return zeros(self.A.row_shape, self.C.row_shape)

    @property
    def limits(self) -> tuple[Array, Array]:
        """The least and the greatest U, in its shape. They are infinite where there is no limit."""
        shape, (low, high) = (
            self._system.output_shape,
            unbounded(self._limits, self._system.noutputs),
        )
        return low.reshape(shape, order="F").copy(), high.reshape(shape, order="F").copy()

    @property
    def dt(self) -> float | bool:
        """The period at which `step` is to be called; 0 or True if the controller names none."""
        return self._system.dt

    @property
    def state(self) -> xr.DataArray:
        """A copy of the state that the next step starts from."""
        return labelled(self._state.copy(), [self._system._data.states], "state")

    def reset(self, state: StateLike = 0) -> None:
        """Set the state: to zero, to a field, or by a mapping from the names of its parts."""
        self._state = read_state(state, "state", self._system)._unfolded()[:, 0].copy()

    def step(self, y: FieldLike, reference: FieldLike = 0) -> Any:
        """Take one measurement, return the input for the plant, and advance the state.

        Parameters
        ----------
        y : scalar, array_like or DataArray
            The plant's outputs, or for a state feedback gain its state.
        reference : scalar, array_like or DataArray
            What `y` should be. A number stands for every entry.

        Returns
        -------
        ndarray, DataArray or scalar
            U, in its shape. It has labels if `y` has, and a single U is a number if `y` is one.

        Raises
        ------
        ValueError
            If `y` has a NaN, as in a dropped frame. After any error the state is as it was.
        OverflowError
            If U or the state is no longer finite.
        """
        measured, driven = self._system._data.inputs, self._system._data.outputs
        target, seen = (
            read_signal(spread(reference, measured), "reference", measured),
            _read_measurement(y, measured),
        )
        with np.errstate(over="ignore", invalid="ignore"):
            error = target - seen
            u, cut = applied_input(self._law, self._state, error, self._limits)
            following = next_state(self._law, self._state, error, cut)
        if not (np.isfinite(u).all() and np.isfinite(following).all()):
            raise OverflowError(
                "the controller overflows float64, and has not moved; reset it. If it is unstable "
                "by itself and has limits, antiwindup=True keeps its state bounded"
            )
        self._state = following
        return _like(y, u, driven)

    def __repr__(self) -> str:
        states, measured, driven = self._system._data[4:]
        return f"<RealtimeController: dt={self.dt}, y ({measured}), U ({driven}), state ({states})>"


def _read_preview(reference: Any, modes: Modes, time: float, period: float, count: int) -> Array:
    """The reference now and at `count` later samples, from a constant, samples or a function."""
    if callable(reference):
        return previewed(read_reference(reference, np.array([time]), modes), time, period, count)
    length = 1
    if is_labelled(reference):
        length = reference.sizes.get("time", 1)
        reference = reference.drop_vars("time", errors="ignore")
    elif not is_scalar(reference):
        shape = (reference := as_array(reference, "reference")).shape
        length = 1 if fits_shape(shape, modes.shape) else shape[-1]
        # A short list is more likely a set point of the wrong length than a preview.
        if len(shape) == 1 and modes.size > 1 and 1 < length < count:
            raise ShapeError(
                f"reference must have shape {modes.shape} for a constant, that with time last for "
                f"the coming samples, or be one curve of at least {count} samples; got {shape}"
            )
    if not length:
        raise ShapeError("reference must hold at least the present sample, but is empty")
    samples = read_reference(reference, np.arange(length), modes).samples[:, 0]
    return samples[np.minimum(np.arange(count + 1), length - 1)]


class RealtimeMPC:
    """A predictive controller with its memory, as `realtime` makes it from the result of `mpc`.

    It changes, so each loop needs its own. ``copy.copy`` and pickling keep the memory.

    Examples
    --------
    >>> live = mlti.realtime(mlti.mpc(mlti.ss(1, 1, 1, dt=1), 5, limits=(0, 1)))
    >>> round(live.step(0.0, reference=[0, 0, 0, 4]), 4)
    0.5
    """

    def __init__(self, scheme: Scheme, limits: Bounds) -> None:
        self._scheme, self._limits = scheme, limits
        self.reset()

    @property
    def dt(self) -> float | bool:
        """The period at which `step` is to be called."""
        return self._scheme._model.dt

    @property
    def state(self) -> xr.DataArray | None:
        """The plant's state as the last step estimated it; None if the controller reads it."""
        scheme = self._scheme
        state = scheme._believed(self._memory) if scheme._sensor is None else None
        return None if state is None else labelled(state, [scheme._model._data.states], "state")

    @property
    def violation(self) -> float:
        """By how much the state, read or estimated, passed `state_limits` at the last step."""
        return 0.0 if self._breach is None else max(float(self._breach.most), 0.0)

    def reset(self, state: StateLike = 0) -> None:
        """Start again at time 0, with this estimate of the plant's state."""
        self._memory = self._scheme._begin(read_state(state, "state", self._scheme._model))
        self._count = 0
        self._breach: Breach | None = None

    def step(self, y: FieldLike, reference: SignalLike = 0) -> Any:
        """Take one measurement, and return the input for the plant.

        Parameters
        ----------
        y : scalar, array_like or DataArray
            The plant's state; for a controller with `QN` and `RN`, its outputs.
        reference : scalar, array_like, DataArray or callable
            The wanted outputs: a constant; or their samples from the present one on, with time
            last, of which the last stays; or a function of the time since the first step.

        Returns
        -------
        ndarray, DataArray or scalar
            U, as `RealtimeController.step` gives it. After any error the memory is as it was.
        """
        scheme, data, period = self._scheme, self._scheme._model._data, float(self.dt)
        if scheme._sensor is None:
            seen = _read_measurement(y, data.outputs)
        else:
            seen = on(scheme._sensor, _read_measurement(y, data.states))
        time = self._count * period
        references = _read_preview(reference, data.outputs, time, period, scheme._preview or 0)
        u, memory = scheme._decide(self._memory, time, seen, references, self._limits)
        breach = None
        if scheme._state_limits and (state := scheme._believed(memory)) is not None:
            breach = scheme._breach(memory, state)
            # One warning serves for as long as the state stays beyond its limits.
            if self._breach is None or self._breach.share <= SLIGHT:
                scheme._state_limits.warn_of(breach, time)
        self._memory, self._count, self._breach = memory, self._count + 1, breach
        return _like(y, u.copy(), data.inputs)

    def __repr__(self) -> str:
        return f"<RealtimeMPC: {self._count} steps of {self._scheme!r}>"


def realtime(
    controller: SystemLike | TensorLike | Scheme,
    limits: Limits | None = None,
    antiwindup: bool | TensorLike = False,
) -> RealtimeController | RealtimeMPC:
    """Prepare a controller to be stepped by your own loop, exactly as `simulate` steps it.

    It keeps no clock: call ``step(y, reference)`` once per sample. Its state starts at zero.

    Parameters
    ----------
    controller : MLTISystem, PairedTensor, array_like or MPCController
        A discrete system, which is fed ``reference - y``. Or a gain K, for
        ``U = -K @ (y - reference)``. A vector is one row, and a number is the gain of one signal.
        Or the result of `mpc`.
    limits : (low, high), optional
        U is clipped to these. Each is a number, one per input, or None.
    antiwindup : bool or PairedTensor
        Adds ``L @ (applied U - wanted U)`` to the next state. True chooses the L that `simulate`
        chooses.

    Returns
    -------
    RealtimeController or RealtimeMPC
        With `step`, `state` and `reset`; the former has for export `A`, `B`, `C`, `D`, `L` and
        `limits`.

    See Also
    --------
    simulate : The whole loop, with a model of the plant.

    Examples
    --------
    >>> pi = mlti.c2d(mlti.ss(0, 1, 2, 4), 0.1)
    >>> live = mlti.realtime(pi, limits=(0, 2), antiwindup=True)
    >>> [round(live.step(y, reference=1), 4) for y in (0.0, 0.6, 0.9)]
    [2.0, 1.7, 0.58]
    """
    if isinstance(controller, Scheme):
        if controller._preview is None:
            raise TypeError("a finite_lqr design needs no stepping; use U = -design.K(t) @ X")
        refuse_antiwindup(antiwindup)
        return RealtimeMPC(controller, read_limits(limits, controller._model._data.inputs))
    system = _read_controller(controller)
    bounds = read_limits(limits, system._data.outputs)
    require_limits(antiwindup, bounds)
    if bounds is not None and system.dtype.kind == "c":
        raise ValueError(REAL_LIMITS)
    return RealtimeController(system, bounds, read_windup(antiwindup, system))
