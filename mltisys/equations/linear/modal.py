"""Lyapunov equations whose A and Q decouple: one small equation per block."""

import numpy as np

from mltisys._checks import EPS, Array
from mltisys.equations.linear.bartels_stewart import solve_lyapunov
from mltisys.errors import NoSolutionError, listing
from mltisys.kernels.batches import balancing, peaks, solved
from mltisys.kernels.blas import adj
from mltisys.kernels.units import similar
from mltisys.projection.decoupling import block_verdicts
from mltisys.spectra.regions import Region
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.modal import decouple

#: Up to this size the blocks are solved all at once, each as a linear system for its entries.
_BATCHED = 8


def on_the_boundary(values: Array, region: Region) -> NoSolutionError:
    """The error for marginal eigenvalues, which make a Lyapunov equation singular."""
    reason = f"A and -A.H share the eigenvalue {listing(values)}"
    if region.discrete:
        reason = f"A has the eigenvalue {listing(values)} on the unit circle"
    return NoSolutionError(f"the equation has no unique solution: {reason}", values)


def lyapunov_blocks(A: Array, Q: Array, discrete: bool, checked: bool = True) -> Array:
    """Solve ``A X + X A^H + Q = 0``, or its discrete form, for each of a stack.

    Unless `checked`, the caller judges the solutions, of which some may be NaN.
    """
    count, n = A.shape[:2]
    X, doubtful = np.zeros(A.shape, np.result_type(A, Q)), np.ones(count, bool)
    if n <= _BATCHED:
        scale, identity = balancing(A), np.eye(n)
        both = scale[:, :, None] * scale[:, None, :]
        for start in range(0, count, chunk := 2**20 // n**4):
            own = slice(start, start + chunk)
            a, q = similar(A[own], scale[own]), Q[own] / both[own]
            if discrete:
                terms = np.einsum("kia,kjb->kijab", a, a.conj()), -np.eye(n * n)
            else:
                terms = (
                    np.einsum("kia,jb->kijab", a, identity),
                    np.einsum("ia,kjb->kijab", identity, a.conj()),
                )
            operator = terms[0].reshape(-1, n * n, n * n) + terms[1].reshape(-1, n * n, n * n)
            x = solved(operator, -q.reshape(-1, n * n, 1)).reshape(a.shape)
            residual = q + (a @ x @ adj(a) - x if discrete else a @ x + x @ adj(a))
            X[own], doubtful[own] = x * both[own], ~(peaks(residual) <= 1e-8 * peaks(q))
    for k in np.flatnonzero(doubtful) if checked or n > _BATCHED else ():
        X[k] = solve_lyapunov(A[k], Q[k], discrete, True)
    return X


def modal_lyapunov(A: PairedTensor, Q: PairedTensor, region: Region) -> PairedTensor | None:
    """Solve the Lyapunov equation block by block, or return None if it does not decouple."""
    if (pair := decouple(A, Q)) is None:
        return None
    a, q = pair
    values, suspect = block_verdicts(a, region)
    marginal = suspect & (region.excess(values) <= 2 * EPS * region.discrete)
    if marginal.any():
        raise on_the_boundary(values[marginal], region)
    return a._with(lyapunov_blocks(a._blocks, q._blocks, region.discrete), q._real)
