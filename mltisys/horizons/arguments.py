"""The weights and the limits of a tracking problem, read and checked."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys.design.weights import is_indefinite
from mltisys.kernels.blas import hermitian_part
from mltisys.simulation.loops.law import read_limits, unbounded
from mltisys.simulation.loops.state_limits import StateLimits, read_state_limits
from mltisys.systems.alignment import read_operator, read_signal
from mltisys.systems.modes import Modes
from mltisys.systems.operands import require_system
from mltisys.systems.system import MLTISystem
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.hermitian import as_hermitian


class Weights(NamedTuple):
    """Those of the errors, of the inputs and of their changes."""

    Q: PairedTensor
    R: Array
    Rd: Array


class AllLimits(NamedTuple):
    """The least and the greatest inputs and changes of them, and the limits on the state."""

    inputs: tuple[Array, Array]
    rates: tuple[Array, Array]
    states: StateLimits | None

    def clipped(self, u: Array, previous: Array) -> Array:
        """`u` within its limits to the last digit, after the input `previous`."""
        return np.clip(np.clip(u, previous + self.rates[0], previous + self.rates[1]), *self.inputs)


def require_real(value: Any, name: str) -> Any:
    """Return an array, a tensor or a system, unless it is complex."""
    if value.dtype.kind == "c":
        raise ValueError(
            f"{name} must be real for optimal_response and mpc, but is complex; a system's "
            "to_real gives the real one of twice the size"
        )
    return value


def read_plant(value: Any) -> MLTISystem:
    sys = require_real(require_system(value), "sys")
    if not (sys.ninputs and sys.noutputs):
        raise ValueError(
            f"sys must have inputs and outputs, got {sys.ninputs} and {sys.noutputs} of them"
        )
    return sys


def read_semidefinite(value: Any, name: str, modes: Modes) -> PairedTensor:
    """A real weight or covariance of a signal."""
    weight = as_hermitian(read_operator(value, name, modes, modes), name)
    if weight._is_dense and not weight._unfolded().imag.any():
        weight = dense(weight._unfolded().real)
    require_real(weight, name)
    if is_indefinite(weight, weight, None):
        raise ValueError(f"{name} must be positive semidefinite, but has a negative eigenvalue")
    return weight


def read_weights(sys: MLTISystem, Q: Any, R: Any, Rd: Any) -> Weights:
    inputs = sys._data.inputs
    R, Rd = (
        hermitian_part(read_semidefinite(value, name, inputs)._unfolded(name))
        for value, name in ((R, "R"), (Rd, "Rd"))
    )
    return Weights(read_semidefinite(Q, "Q", sys._data.outputs), R, Rd)


def read_all_limits(sys: MLTISystem, limits: Any, rate_limits: Any, state_limits: Any) -> AllLimits:
    inputs = sys._data.inputs
    rates = unbounded(read_limits(rate_limits, inputs, "rate_limits"), inputs.size)
    if np.any(rates[0] > 0) or np.any(rates[1] < 0):
        raise ValueError(
            "rate_limits must let an input stay as it is: they bound its change from one sample "
            "to the next, so give (-fall, rise), with low <= 0 <= high"
        )
    bounds = unbounded(read_limits(limits, inputs), inputs.size)
    return AllLimits(bounds, rates, read_state_limits(state_limits, sys))


def read_initial_input(value: Any, sys: MLTISystem, limits: AllLimits) -> Array:
    """The input before the first, from which the limits must be within reach."""
    previous = require_real(read_signal(value, "initial_input", sys._data.inputs), "initial_input")
    (low, high), (fall, rise) = limits.inputs, limits.rates
    if (stuck := np.flatnonzero((previous + rise < low) | (previous + fall > high))).size:
        j = stuck[0]
        raise ValueError(
            f"limits and rate_limits contradict each other at the first sample: input {j} starts "
            f"from {previous[j]:g}, and a change from {fall[j]:g} to {rise[j]:g} cannot bring it "
            f"between {low[j]:g} and {high[j]:g}; give an initial_input within the limits"
        )
    return previous
