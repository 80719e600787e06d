"""A loop transfer tensor as an argument: its channels, its closed loop and its labels."""

from typing import Any

import numpy as np
import xarray as xr

from mltisys._checks import Array
from mltisys.analysis.stand_in import proven_stand_in
from mltisys.errors import ShapeError, TooLargeError, listing
from mltisys.projection.poles import unstable_poles
from mltisys.systems.connections.interconnect import require_match
from mltisys.systems.modes import Modes, labelled
from mltisys.systems.operands import require_system
from mltisys.systems.system import MLTISystem, derived
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import zeros
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.thin import FEW, has_few_columns


def require_few(count: int, name: str) -> None:
    """Refuse more loops than can be handled as one dense matrix per frequency."""
    if not has_few_columns(zeros((count,), (count,))):
        raise TooLargeError(
            f"{name} has {count:,} loops, and {FEW} can be examined. Close the "
            "others with feedback, or use small_gain"
        )


def read_loop(value: Any, name: str) -> MLTISystem:
    """Read a system whose outputs can be fed back to its inputs."""
    sys = require_system(value, name)
    if sys.ninputs != sys.noutputs or not sys.ninputs:
        raise ShapeError(
            f"{name} must have as many outputs as inputs, and at least one; got shapes "
            f"{sys.output_shape} and {sys.input_shape}. Put the plant and the controller in series"
        )
    require_match(sys._data.outputs, sys._data.inputs, f"the outputs and the inputs of {name}")
    require_few(sys.ninputs, name)
    return sys


def channels(sys: MLTISystem, left: Array, right: Array) -> MLTISystem:
    """``left @ sys @ right``, with flat signals."""
    y, u = Modes.default("output", (len(left),)), Modes.default("input", (right.shape[1],))
    after, before = dense(left, y.shape, sys.C.row_shape), dense(right, sys.B.col_shape, u.shape)
    B, C, D = multiply(sys.B, before), multiply(after, sys.C), left @ sys.D._unfolded() @ right
    return derived(sys, B=B, C=C, D=dense(D), inputs=u, outputs=y)


def instability(closed: MLTISystem) -> str:
    """Why a closed loop is not stable; empty if it is."""
    proven = proven_stand_in(closed)
    closed = closed if proven is None else proven.small
    values = unstable_poles(closed.A, closed._region)
    return f"the closed loop is not stable (poles at {listing(values)})" if values.size else ""


def per_loop(values: Array, sys: MLTISystem, name: str, *more: Modes) -> xr.DataArray:
    """Label one value, or one row, per loop by the modes of the output."""
    return labelled(values, [sys._data.outputs, *more], name)


def flattened(sys: MLTISystem) -> MLTISystem:
    """The same loop, with its signals unfolded."""
    return channels(sys, np.eye(sys.noutputs), np.eye(sys.ninputs))
