"""The process noise of a plant, as `estimate` and `place_sensors` read it."""

from __future__ import annotations

from typing import Any

from mltisys._checks import Array
from mltisys.design.noise import noise_through, read_noise
from mltisys.design.weights import is_indefinite
from mltisys.systems.alignment import read_operator
from mltisys.systems.system import MLTISystem
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.hermitian import square_root
from mltisys.tensors.thin import MAX_RANK


def read_process_noise(sys: MLTISystem, G: Any, QN: Any) -> PairedTensor:
    """``G QN G^H``, with the arguments of `lqe`."""
    if G is not None:
        noise = read_noise(sys, G, QN, None)
    elif sys.ninputs:
        inputs = sys._data.inputs
        noise = noise_through(sys.B, read_operator(QN, "QN", inputs, inputs), None, sys.C.row_shape)
    else:
        raise ValueError("sys has no inputs for the noise to enter with; give G, such as G=1")
    if is_indefinite(noise.QN, Identity((1,), (1,)), None):
        raise ValueError("QN must be positive semidefinite, but has a negative eigenvalue")
    return noise.on_state


def noise_fields(covariance: PairedTensor) -> Array | None:
    """A few fields F with ``covariance = F F^H``, or None if it takes many."""
    fields = square_root(covariance, expand=False)
    return None if fields is None or fields.shape[1] > MAX_RANK else fields
