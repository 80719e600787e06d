"""A large system truncated almost to rounding by its low-rank Gramians, with an error bound."""

from typing import NamedTuple

from mltisys.analysis.balanced import balancing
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


def truncated(sys: MLTISystem) -> Truncation:
    """Truncate a system with few inputs and outputs. Modes that are not stable are kept."""
    split = balancing(sys)
    order = split.order_for(_ACCURACY)
    A, B, C = split.projected(*split.bases(order))
    # The last states are near the Gramians' noise, and may be unstable for no other reason.
    while not_stable(A[:order, :order], sys._region).size:
        order -= 1
    (a, b, c), _ = split.joined(A[:order, :order], B[:order], C[:, :order])
    small = MLTISystem(a, b, c, dense(sys.D._unfolded()), sys.dt)
    error = split.bounds()[order] + _ACCURACY * split.values.max(initial=0)
    return Truncation(small, float(error), split.drift)
