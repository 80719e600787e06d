"""A system in a basis per axis, for what depends on its inputs and outputs alone."""

import math
from collections.abc import Callable
from typing import TypeVar

from mltisys.kernels.columns import fro
from mltisys.projection.modewise.reduction import Plant, Reduction, by_axes, fits_state, plant_of
from mltisys.systems.modes import Modes
from mltisys.systems.system import MLTISystem, assembled
from mltisys.tensors.base import MAX_RANK
from mltisys.tensors.solvers import solver_near

Result = TypeVar("Result")

#: Beside the size of the state's response, a value below this has lost digits to the reduction.
FAINT = 1e-7


def reduced_system(sys: MLTISystem, small: Reduction) -> MLTISystem:
    """`sys` in these bases, with the same inputs and outputs."""
    states = Modes.default("state", small.shape)
    data = sys._data._replace(A=small.A, B=small.columns(sys.B), C=small.rows(sys.C), states=states)
    return assembled(data, sys.dt, sys.name, None)


def reducible(sys: MLTISystem) -> Plant | None:
    """The dynamics taken apart, if they suit a basis per axis and the channels are few."""
    few = 0 < min(sys.ninputs, sys.noutputs) <= max(sys.ninputs, sys.noutputs) <= MAX_RANK
    return plant_of(sys.A, sys._region) if few and len(sys._parts) == 1 else None


def through_axes(
    sys: MLTISystem, job: Callable[[MLTISystem, Reduction, float], Result]
) -> Result | None:
    """What `job` makes of the reduced system; None if another route is the better one.

    The bases serve both inputs and outputs, so the transfer tensor has the product of their errors.
    `job` is given a bound on that, in the units of the transfer tensor.
    """
    if (plant := reducible(sys)) is None:
        return None

    def checked(small: Reduction) -> tuple[Result | None, float] | None:
        if not small.A._size[0]:
            return None
        inner, region = reduced_system(sys, small), sys._region
        point = region.discrete + 0.3 * min(axis.gap for axis in plant.axes)
        states = solver_near(inner.A, point)(inner.B._unfolded())
        seen, whole = fro(inner.C._apply(states)), inner.C._magnitude * fro(states)
        if seen < 100 * FAINT * whole and fits_state(plant):
            return None
        errors = (
            small.response_defect(inner.B, region),
            small.response_defect(inner.C.H, region, True),
        )
        if (error := math.prod(errors) * whole) > 1e-11 * max(seen, FAINT * whole):
            return None, math.sqrt(error / (1e-11 * max(seen, FAINT * whole)))
        return job(inner, small, error + 1e-13 * whole), 0.0

    return by_axes(plant, checked, [sys.B], [sys.C.H], tol=1e-8)
