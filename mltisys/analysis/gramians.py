"""Gramians and their factors."""

from __future__ import annotations

from typing import Literal

import numpy as np

from mltisys._checks import Array, as_choice
from mltisys.equations.linear.adi import Factor, lyapunov_factor
from mltisys.equations.linear.choice import dlyap, lyap
from mltisys.equations.linear.hammarling import dense_gramian_factor
from mltisys.errors import NoSolutionError, listing
from mltisys.kernels.columns import triangle
from mltisys.projection.poles import stability, unstable_poles
from mltisys.projection.routes import by_size, dense_work
from mltisys.spectra.regions import Region
from mltisys.systems.operands import require_system
from mltisys.systems.system import SystemLike
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.thin import FEW, has_few_columns

FEW_PORTS = f"At this size the system must have {FEW} inputs, or at most as many outputs."


def gram(sys: SystemLike, type: Literal["c", "o", "cf", "of"]) -> PairedTensor:
    """Compute the controllability (``"c"``) or observability (``"o"``) Gramian.

    That of a large system comes back factored, or with many channels is solved for on demand.
    ``"cf"`` and ``"of"`` give the upper triangular R for which the Gramian is ``R.H @ R``; that of
    a large system has few rows.

    Raises
    ------
    NoSolutionError
        If the system is not stable.

    See Also
    --------
    hsvd, lyap

    References
    ----------
    Hammarling, "Numerical solution of the stable, non-negative definite Lyapunov equation", IMA
    Journal of Numerical Analysis 2 (1982).

    Examples
    --------
    >>> mlti.gram(mlti.ss(-1, 2, 1), "c").unfold()
    array([[2.]])
    """
    sys = require_system(sys)
    by_inputs = as_choice(type, "type", ("c", "o", "cf", "of")).startswith("c")
    A, B, C = (sys.A, sys.B, sys.C) if by_inputs else (sys.A.H, sys.C.H, sys.B.H)
    if (values := unstable_poles(sys.A, sys._region)).size:
        message = f"sys must be stable to have a Gramian, but has poles at {listing(values)}"
        raise NoSolutionError(message, values)
    if not type.endswith("f"):
        return (dlyap if sys.dt else lyap)(A, B @ B.H)

    def structured() -> Array | None:
        factor = low_rank_factor(A, B, C, sys._region, stability(sys.A, sys._region)[1])
        return None if factor is None else triangle(factor.Z.conj().T)

    def unfolded() -> Array:
        R = triangle(dense_factor(A, B, sys._region).conj().T)
        return np.pad(R, ((0, sys.nstates - len(R)), (0, 0)))

    R = by_size(A, structured, unfolded)
    return dense(R * np.where(np.diagonal(R).real < 0, -1, 1)[:, None], None, A.row_shape)


def low_rank_factor(
    A: PairedTensor, B: PairedTensor, C: PairedTensor, region: Region, margin: float
) -> Factor | None:
    """The controllability Gramian for poles `margin` inside the region; None for many inputs."""
    return lyapunov_factor(A, B.unfold(), region, margin, C) if has_few_columns(B) else None


def dense_factor(A: PairedTensor, B: PairedTensor, region: Region) -> Array:
    """A factor of the controllability Gramian, from the unfoldings."""
    a, b = (tensor._unfolded("the dense Gramian", FEW_PORTS) for tensor in (A, B))
    with dense_work("the dense Gramian", A, 60, data=B):
        return dense_gramian_factor(a, b, region.discrete)
