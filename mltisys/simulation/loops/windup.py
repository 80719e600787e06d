"""The anti-windup gain: how a controller's state learns what the limits have cut off."""

from typing import Any

import numpy as np

from mltisys._checks import EPS, Array
from mltisys._options import is_small
from mltisys.equations.riccati.choice import solve_riccati
from mltisys.equations.riccati.problem import Problem
from mltisys.errors import NoSolutionError, listing
from mltisys.kernels.blas import adj
from mltisys.projection.scaling import rates_of
from mltisys.simulation.loops.law import Bounds
from mltisys.systems.alignment import read_operator
from mltisys.systems.system import MLTISystem
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import zeros
from mltisys.tensors.forms.product import multiply

#: A response below this share of the terms that it is summed from is their rounding error.
_ROUNDING = 1e3 * EPS
#: An output that has not moved after so many samples is taken never to move.
_LONGEST_DELAY = 200
#: The filter's own noise beside the feedthrough, which sets the pace and needs next to none.
_BESIDE_FEEDTHROUGH = 1e-4
#: The same beside an output's first move. More would slow the anti-windup. Less would let it ring,
#: since the filter's poles approach the controller's zeros, and sampling puts some near -1.
_BESIDE_FIRST_MOVE = 0.1


def _input_sizes(plant: MLTISystem, controller: MLTISystem) -> Array:
    """For each input, how much of it makes one unit of output."""
    try:
        gain = plant(0.0)._unfolded()
    except NoSolutionError:
        # An integrating plant has no static gain; the controller's pace stands in for rest.
        gain = plant(rates_of(controller.A, controller._region).slow)._unfolded()
    lengths = np.linalg.norm(gain, axis=0)
    return 1 / np.where(lengths > 0, lengths, lengths.max(initial=0) or 1.0)


def _first_moves(controller: MLTISystem, needed: Array) -> Array:
    """How far each output of a discrete controller moves when a unit of error first reaches it."""
    A, B, rows = (tensor.H for tensor in controller._data[:3])
    moves = np.zeros(controller.noutputs)
    for _ in range(min(controller.nstates, _LONGEST_DELAY) if needed.any() else 0):
        response, floor = np.linalg.norm(multiply(B, rows)._unfolded(), axis=0), 0.0
        if is_small(controller.nstates):
            terms = np.abs(B._unfolded()) @ np.abs(rows._unfolded())
            floor = _ROUNDING * np.linalg.norm(terms, axis=0)
        moves = np.where((moves == 0) & (response > floor), response, moves)
        if moves[needed].all():
            break
        rows = multiply(A, rows)
    return np.where(moves > 0, moves, moves.max(initial=0) or 1.0)


def windup_gain(controller: MLTISystem, plant: MLTISystem | None) -> PairedTensor:
    """The gain of a Kalman filter for the controller's state, which measures the applied input.

    Its noise is the controller's input. For a PI controller that is back-calculation with the
    integral time. The gain of a discrete controller follows from that controller alone, so that
    it is the same outside a simulation. A continuous one has no sample to set its pace by, and
    takes that from the `plant`.
    """
    A, B, C, D = controller._data[:4]
    direct = D._unfolded("the automatic anti-windup gain", "Give the gain as antiwindup=L.")
    through = np.linalg.norm(direct, axis=1)
    if controller.dt or plant is None:
        # An unstable controller may overflow while an output that never moves is waited for.
        with np.errstate(over="ignore", invalid="ignore"):
            sizes = _BESIDE_FIRST_MOVE * _first_moves(controller, through == 0)
    else:
        sizes = _input_sizes(plant, controller)
    own = np.where(through > 0, _BESIDE_FEEDTHROUGH * through, sizes) ** 2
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


def require_limits(antiwindup: Any, limits: Bounds) -> None:
    """Refuse anti-windup that would have nothing to act on."""
    is_off = isinstance(antiwindup, bool | np.bool_) and not antiwindup
    if limits is None and not is_off:
        raise ValueError("antiwindup needs limits")


def read_windup(
    antiwindup: Any, controller: MLTISystem, plant: MLTISystem | None = None
) -> PairedTensor:
    """The gain that `antiwindup` gives or asks for. Without one it has no columns."""
    states, outputs = controller._data.states, controller._data.outputs
    if not isinstance(antiwindup, bool | np.bool_):
        return read_operator(antiwindup, "antiwindup", states, outputs)
    if not (antiwindup and states.size):
        return zeros(states.shape, (0,))
    return windup_gain(controller, plant)._reshaped(states.tensor_shape, outputs.tensor_shape)
