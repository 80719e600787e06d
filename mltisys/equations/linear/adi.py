"""Large Lyapunov equations whose constant term has low rank."""

from typing import NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys.equations.radi import MAX_STEPS, Radi, checked_residual, iterate
from mltisys.errors import warn
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import fro, unit_rows
from mltisys.projection.scaling import Scaled, scaled
from mltisys.spectra.regions import LEFT_HALF_PLANE, Region
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.quotients import moebius
from mltisys.tensors.thin import has_few_rows


class Factor(NamedTuple):
    """``X = Z Z^H``, which leaves the residual ``rest rest^H`` in the continuous equation."""

    Z: Array
    rest: Array


def as_continuous(A: PairedTensor, F: Array) -> tuple[PairedTensor, Array]:
    """The bilinear transform of a discrete pair, which has the same Gramian."""
    return moebius(A, 1.0, -1.0, 1.0, 1.0), np.sqrt(2) * moebius(A, 0.0, 1.0, 1.0, 1.0)._apply(F)


def lyapunov_factor(
    A: PairedTensor, F: Array, region: Region, margin: float, C: PairedTensor | None = None
) -> Factor:
    """The Gramian of (A, F), for an A whose poles lie at least `margin` inside the region.

    With `C`, it goes on until ``C Z`` is accurate too, however small a part of Z that is.
    """
    system, tol = scaled(A, region, F), 1e-12
    F = system.inward(F)
    if region.discrete:
        dynamics, F = as_continuous(system.A, F)
        system, margin = Scaled(dynamics, LEFT_HALF_PLANE, system.scale, system.groups), margin / 2
    radi, none = Radi(system, dense(F[:, :0].copy()), F, margin), F[:, :0]
    rows = none.T
    if C is not None and has_few_rows(C):
        rows = unit_rows(adj(system.outward(adj(C._unfolded()))))

    def share() -> float:
        return (fro(rows @ radi.Z) / fro(radi.Z)) ** 2 if rows.size and radi.Z.size else 1.0

    def is_done() -> bool:
        return radi.is_settled(1e-10, none, none) and radi.is_settled(1e-9 * share(), none, none)

    history = iterate(radi, tol, MAX_STEPS, is_done)
    checked_residual(radi, lambda probes: F @ (adj(F) @ probes), tol, history)
    if share() < 1e-23:
        warn("the outputs see so little of the inputs that the result is near rounding noise")
    return Factor(system.outward(radi.Z), system.outward(radi.F))
