"""The control law with its limits and its anti-windup, which `simulate` and `realtime` share."""

from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys.systems.alignment import read_signal
from mltisys.systems.modes import Modes
from mltisys.tensors.aliases import FieldLike
from mltisys.tensors.base import PairedTensor

#: The least and the greatest input. Each is a number, one per input, or None for no limit.
Limits: TypeAlias = tuple[FieldLike | None, FieldLike | None]
#: The least and the greatest value of each input, if there are limits.
Bounds: TypeAlias = tuple[Array, Array] | None
REAL_LIMITS = "limits need real signals; convert the systems with to_real"


class Dynamics(NamedTuple):
    """A plant or a controller with its initial state. `extra` is a second input operator.

    That of a controller is its anti-windup gain, which has no columns if there is none.
    """

    A: PairedTensor
    B: PairedTensor
    C: PairedTensor
    D: PairedTensor
    extra: PairedTensor
    start: Array


def read_limits(limits: Any, modes: Modes, name: str = "limits") -> Bounds:
    """The least and the greatest value of each entry of a signal, if there are limits."""
    if limits is None:
        return None
    if not isinstance(limits, list | tuple) or len(limits) != 2:
        raise TypeError(f"{name} must be a pair (low, high), got {limits!r}")
    largest, bounds = np.finfo(float).max, []
    for side, (value, absent) in enumerate(zip(limits, (-largest, largest))):
        value = absent if value is None else value
        # What is no array at all gets its error below.
        with suppress(ValueError):
            if not isinstance(value, PairedTensor) and np.asarray(value).dtype.kind == "f":
                require_fit(np.shape(value), float, name)
                value = np.minimum(np.maximum(value, -largest), largest)
        bounds.append(read_signal(value, f"{name}[{side}]", modes))
    low, high = bounds
    if np.iscomplexobj(low) or np.iscomplexobj(high) or np.any(low > high):
        raise ValueError(f"{name} must be real, with no low above its high")
    if np.any(low == largest) or np.any(high == -largest):
        raise ValueError(
            f"{name} leave no finite input or state: a low is inf, or a high is -inf. For no "
            "limit, give None, or -inf as the low and inf as the high"
        )
    return low, high


def unbounded(bounds: Bounds, size: int) -> tuple[Array, Array]:
    """What `read_limits` gives, with infinities where there is no limit."""
    if bounds is None:
        return np.full(size, -np.inf), np.full(size, np.inf)
    (low, high), largest = bounds, np.finfo(float).max
    return np.where(low > -largest, low, -np.inf), np.where(high < largest, high, np.inf)


def on(tensor: PairedTensor, vector: Array) -> Array:
    """`tensor` times one flat vector."""
    return tensor._apply(vector[:, None])[:, 0]


def limited(wanted: Array, limits: Bounds) -> Array:
    """The input that the limits let through."""
    if limits is None:
        return wanted
    if wanted.dtype.kind == "c" and wanted.imag.any():
        raise ValueError(REAL_LIMITS)
    return np.minimum(np.maximum(wanted, limits[0]), limits[1])


def wanted_input(controller: Dynamics, state: Array, error: Array) -> Array:
    """What the controller asks for when it is fed `error`."""
    return on(controller.C, state) + on(controller.D, error)


def applied_input(
    controller: Dynamics, state: Array, error: Array, limits: Bounds
) -> tuple[Array, Array]:
    """The plant's input, and for the anti-windup gain what the limits cut off."""
    wanted = wanted_input(controller, state, error)
    applied = limited(wanted, limits)
    return applied, (applied - wanted)[: controller.extra._size[1]]


def next_state(controller: Dynamics, state: Array, error: Array, cut: Array) -> Array:
    """The state of a discrete controller one sample later."""
    return on(controller.A, state) + on(controller.B, error) + on(controller.extra, cut)
