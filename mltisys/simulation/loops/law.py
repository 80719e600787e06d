"""The control law with its limits and its anti-windup, which `simulate` and `realtime` share."""

from typing import NamedTuple, TypeAlias

import numpy as np

from mltisys._checks import Array
from mltisys.tensors.base import PairedTensor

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
