"""A large system truncated almost to rounding by its low-rank Gramians, with an error bound."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mltisys._checks import Array
from mltisys.analysis.balanced import balancing
from mltisys.kernels.blas import adj
from mltisys.kernels.staircase import deflated
from mltisys.spectra.stability import not_stable
from mltisys.systems.system import MLTISystem
from mltisys.tensors.forms.dense import dense

#: The relative error of a truncation, which is about the least that low-rank Gramians resolve.
_ACCURACY = 1e-11


class Truncation(NamedTuple):
    """A small system, a bound on its error, and how far the projection may have moved a pole."""

    small: MLTISystem
    error: float
    drift: float


def with_integrators(
    A: Array, B: Array, C: Array, dt: float | bool, level: float, count: int | None = None
) -> tuple[Array, Array, Array]:
    """Put back the integrators that a reduction has moved: within `level`, or `count` of them."""
    origin = bool(dt) * np.eye(len(A))
    N, Q, _ = deflated(A - origin, level, count)
    return N + origin, adj(Q) @ B, C @ Q


def truncated(sys: MLTISystem) -> Truncation:
    """Truncate a system with few inputs and outputs. Modes that are not stable are kept."""
    split = balancing(sys)
    order = split.order_for(_ACCURACY)
    A, B, C = split.projected(*split.bases(order))
    # The last states are near the Gramians' noise, and may be unstable for no other reason.
    while not_stable(A[:order, :order], sys._region).size:
        order -= 1
    Au, Bu, Cu = with_integrators(*split.unstable, sys.dt, split.drift)
    A, B = block_diag(Au, A[:order, :order]), np.vstack([Bu, B[:order]])
    C, D = np.hstack([Cu, C[:, :order]]), sys.D._unfolded()
    small = MLTISystem(dense(A), dense(B), dense(C), dense(D), sys.dt)
    error = split.bounds()[order] + _ACCURACY * split.values.max(initial=0)
    return Truncation(small, float(error), split.drift)
