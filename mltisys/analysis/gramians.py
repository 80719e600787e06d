"""Gramians and their factors."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import numpy as np

from mltisys._checks import as_choice
from mltisys.equations.linear.adi import Factor, lyapunov_factor
from mltisys.equations.linear.choice import dlyap, lyap
from mltisys.equations.linear.hammarling import dense_gramian_factor
from mltisys.errors import NoSolutionError, listing
from mltisys.kernels.columns import triangle
from mltisys.projection.poles import stability, unstable_poles
from mltisys.projection.routes import by_size, dense_work, is_large
from mltisys.spectra.regions import Region
from mltisys.systems.operands import require_system
from mltisys.systems.system import SystemLike
from mltisys.tensors.base import MAX_RANK, PairedTensor
from mltisys.tensors.forms.dense import dense

FEW_PORTS = (
    f"At this size the system must have at most {MAX_RANK} inputs, or at most as many outputs."
)


def gram(sys: SystemLike, type: Literal["c", "o", "cf", "of"]) -> PairedTensor:
    """Compute the controllability (``"c"``) or observability (``"o"``) Gramian.

    That of a large system comes back factored, or with many channels is solved for on demand.
    ``"cf"`` and ``"of"`` give the upper triangular R for which the Gramian is ``R.H @ R``; that of
    a large system has few rows.

    Raises
    ------
    NoSolutionError
        If the system is not stable.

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
    Z = gramian_factor(A, B, C, sys._region, lambda: stability(sys.A, sys._region)[1]).Z
    R = triangle(Z.conj().T)
    R = R * np.where(np.diagonal(R).real < 0, -1, 1)[:, None]
    R = R if is_large(A) else np.pad(R, ((0, sys.nstates - len(R)), (0, 0)))
    return dense(R, None, A.row_shape)


def gramian_factor(
    A: PairedTensor, B: PairedTensor, C: PairedTensor, region: Region, margin: Callable[[], float]
) -> Factor:
    """The controllability Gramian of a system whose poles lie `margin` inside the region."""

    def low_rank() -> Factor | None:
        few = B._size[1] <= MAX_RANK
        return lyapunov_factor(A, B.unfold(), region, margin(), C) if few else None

    def unfolded() -> Factor:
        a, b = (tensor._unfolded("the dense Gramian", FEW_PORTS) for tensor in (A, B))
        with dense_work("the dense Gramian", A, 60, data=B):
            return Factor(dense_gramian_factor(a, b, region.discrete), b[:, :0])

    return by_size(A, low_rank, unfolded)
