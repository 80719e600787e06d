"""The anti-windup gain: how a controller's state learns what the limits have cut off."""

import numpy as np

from mltisys._checks import Array
from mltisys.equations.riccati.choice import solve_riccati
from mltisys.equations.riccati.problem import Problem
from mltisys.errors import NoSolutionError, listing
from mltisys.kernels.blas import adj
from mltisys.projection.scaling import rates_of
from mltisys.systems.system import MLTISystem
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.product import multiply


def _input_sizes(plant: MLTISystem, controller: MLTISystem) -> Array:
    """For each input, how much of it makes one unit of output."""
    rest = float(bool(plant.dt))
    try:
        gain = plant(rest)._unfolded()
    except NoSolutionError:
        # An integrating plant has no static gain; the controller's pace stands in for rest.
        pace = rates_of(controller.A, controller._region).slow
        pace = pace / float(controller.dt) if controller.dt and not plant.dt else pace
        gain = plant(rest + pace)._unfolded()
    lengths = np.linalg.norm(gain, axis=0)
    return 1 / np.where(lengths > 0, lengths, lengths.max(initial=0) or 1.0)


def windup_gain(plant: MLTISystem, controller: MLTISystem) -> PairedTensor:
    """The gain of a Kalman filter for the controller's state, which measures the applied input.

    Its noise is the controller's input. For a PI controller that is back-calculation with the
    integral time, and for a pure integrator with the loop's own time constant.
    """
    A, B, C, D = controller._data[:4]
    sizes, direct = _input_sizes(plant, controller), D._unfolded()
    # Where there is feedthrough it sets the pace, and next to no other noise is needed.
    through = np.linalg.norm(direct, axis=1)
    own = np.where(through > 0, 1e-4 * through, sizes) ** 2
    R = dense(direct @ adj(direct) + np.diag(own), C.row_shape, C.row_shape)
    problem = Problem(A.H, C.H, multiply(B, B.H), controller._region, R, multiply(B, D.H))
    try:
        return solve_riccati(problem, tol=1e-5).gain.H
    except NoSolutionError as error:
        raise NoSolutionError(
            f"no anti-windup gain keeps this controller's state bounded: its modes at "
            f"{listing(error.eigenvalues.conj())} do not show in its output, or its input does "
            "not drive them. Give the gain as antiwindup=L",
            error.eigenvalues.conj(),
        ) from None
