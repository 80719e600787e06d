"""Dynamics with constraints on their independent states, where they have no stand-in poles."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from mltisys._checks import Array
from mltisys.kernels.columns import fro
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.solvers import in_own_units

#: What projections may leave across the constraints, relative to the dynamics.
_LEAK = 1e-9


class Independent(NamedTuple):
    """The dynamics `A` of the states at `indices`. `V` gives all states, and `W` takes those."""

    A: Array
    V: Array
    W: Array
    indices: Array


def free_count(A: PairedTensor) -> int:
    """How many poles the dynamics have."""
    constraint = A._constraint()
    return A._size[0] - (0 if constraint is None else constraint.count)


def independent(A: PairedTensor, what: str, remedy: str = "") -> Independent | None:
    """The dense form; None without constraints, or if a term that was added ignores them."""
    if (constraint := A._constraint()) is None:
        return None
    matrix, projector = A._unfolded(what, remedy), constraint.projector._unfolded(what, remedy)
    scale = in_own_units(A)[1].scale
    scale = np.ones(len(matrix)) if scale is None else scale
    matrix, projector = (M * scale / scale[:, None] for M in (matrix, projector))
    image, seen = matrix @ projector, projector @ matrix
    within = projector @ image
    if min(fro(image - within), fro(seen - within)) > _LEAK * fro(matrix) * fro(projector):
        return None
    order = linalg.qr(projector.T, mode="r", pivoting=True)[1]
    indices = np.sort(order[: free_count(A)])
    W = projector[indices]
    V = linalg.lstsq(W.T, projector.T, lapack_driver="gelsy")[0].T if len(W) else W.T
    V[indices] = np.eye(len(indices))
    own = scale[indices]
    small = own[:, None] * (W @ matrix @ V) / own
    return Independent(small, scale[:, None] * V / own, own[:, None] * W / scale, indices)
