"""Synthesis for a large plant: design on reduced plants, and verify on the full one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys.analysis.balanced import hsvd
from mltisys.analysis.norms import linfnorm
from mltisys.analysis.stand_in import proven_stand_in
from mltisys.design.reduction import balred
from mltisys.errors import ConvergenceError, NoSolutionError
from mltisys.projection.poles import time_scales_of
from mltisys.systems.connections.fractional import lft
from mltisys.systems.connections.selection import channels
from mltisys.systems.system import MLTISystem, derived
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.fields import diag
from mltisys.tensors.forms.product import multiply

#: A relative error of the closed loop that no reported level shows.
_NEGLIGIBLE = 1e-7


class Design(NamedTuple):
    """A controller, the closed loop, and its measured norm."""

    K: MLTISystem
    loop: MLTISystem
    level: float
    rcond: Array
    #: What the user is to be warned of, if this design is the one returned.
    remarks: tuple[str, ...] = ()


def _scaled(sys: MLTISystem, rows: Array, cols: Array) -> MLTISystem:
    left, right = diag(rows), diag(cols)
    B, C = multiply(sys.B, right), multiply(left, sys.C)
    return derived(sys, B=B, C=C, D=multiply(left, multiply(sys.D, right)))


def _reduced(sys: MLTISystem, rows: Array, cols: Array, tol: float) -> MLTISystem:
    """Truncate with these weights on the outputs and the inputs."""
    small = balred(_scaled(sys, rows, cols), tol=tol)
    return _scaled(small, 1 / rows, 1 / cols)


def _weights(sys: MLTISystem, nmeas: int, ncon: int, level: float) -> tuple[Array, Array]:
    """Units in which a control costs 1, a measurement has noise 1, and the level is 1."""
    p, m = sys.noutputs - nmeas, sys.ninputs - ncon

    def sizes_in(gain: PairedTensor) -> tuple[Array, Array]:
        matrix = gain._unfolded()
        return np.linalg.norm(matrix[:p, m:], axis=0), np.linalg.norm(matrix[p:, :m], axis=1)

    # A discrete plant may have no feedthrough.
    cost, noise = sizes_in(sys(1j) if sys.dt else sys.D)
    if not (sys.dt or (cost.all() and noise.all())):
        # Nor has a singular problem, whose gain at a slow rate takes its place.
        slow = sizes_in(sys((1 + 1j) * time_scales_of(sys.A, sys._region).slow))
        cost, noise = (np.where(own > 0, own, other) for own, other in zip((cost, noise), slow))
    cost, noise = (np.where(sizes > 0, sizes, 1) for sizes in (cost, noise))
    root = np.sqrt(level)
    return np.r_[np.full(p, 1 / root), root / noise], np.r_[np.full(m, 1 / root), root / cost]


def _as_good_as(loop: MLTISystem) -> MLTISystem:
    """A small system that provably has the stability and the gains of `loop`, or else `loop`."""
    proven = proven_stand_in(loop)
    if proven is not None and proven.error < _NEGLIGIBLE * linfnorm(proven.small).peak:
        return proven.small
    return loop


def by_reduction(
    P: MLTISystem,
    nmeas: int,
    ncon: int,
    design: Callable[[MLTISystem], Design],
    measure: Callable[[MLTISystem], float],
    bound: float | None = None,
) -> Design:
    """The design of least order whose level holds on `P` within 1%, and is below `bound`.

    A plant that is reduced almost to rounding stands in for `P`, until a design has passed on it.
    """
    flat = channels(P, np.arange(P.noutputs), np.arange(P.ninputs))
    history = []
    for accuracy in (1e-10, 1e-13):
        model = _reduced(flat, *_weights(flat, nmeas, ncon, 1.0), tol=accuracy)
        best = design(model)
        most, weights = bound or 1.005 * best.level, _weights(model, nmeas, ncon, best.level or 1.0)
        values = hsvd(_scaled(model, *weights))
        order, tol = -1, 1 / values[np.isfinite(values)].max(initial=1e-300)
        while order < model.nstates:
            tol /= 3
            small = _reduced(model, *weights, tol=tol) if tol > 1e-13 else model
            if small.nstates == order:
                continue
            order = small.nstates
            try:
                found = best if small is model else design(small)
            except (NoSolutionError, ConvergenceError):
                continue
            for plant in (model, P):
                loop = lft(plant, found.K)
                level = measure(_as_good_as(loop))
                history.append(level)
                if not (level <= most and abs(level - found.level) <= 0.01 * level):
                    break
            else:
                return found._replace(loop=loop, level=level)
    raise ConvergenceError(
        f"no design on a reduced plant holds on the full one: the best reaches {best.level:.4g} "
        f"there and {history[-1]:.4g} here. Give the controls more weight at high frequency",
        best.K,
        history,
    )
