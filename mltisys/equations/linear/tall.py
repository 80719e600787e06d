"""Sylvester equations with one large and one small coefficient: a shifted solve per eigenvalue."""

import numpy as np

from mltisys._checks import EPS, Array
from mltisys._progress import progress
from mltisys.equations.linear.bartels_stewart import check_solution
from mltisys.errors import NoSolutionError, listing
from mltisys.kernels.balancing import balance
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import beside, fro, times
from mltisys.kernels.triangular import SchurForm
from mltisys.kernels.units import similar
from mltisys.projection.scaling import scaled
from mltisys.spectra.regions import LEFT_HALF_PLANE
from mltisys.tensors.base import PairedTensor


def tall_sylvester(A: PairedTensor, H: Array, K: Array, discrete: bool = False) -> Array:
    """Solve ``A Y + Y H = K``, or if `discrete` ``A Y H - Y = K``, for a small matrix H."""
    dtype = np.result_type(A.dtype, H, K)
    if not K.size:
        return K.astype(dtype)
    form = SchurForm(H.astype(dtype), discrete=discrete)
    T, Y = form.T, times(K.astype(dtype, copy=False), form.U * form.scale[:, None])

    def solve(value: complex, column: Array) -> Array:
        if not discrete:
            return A._shifted_solver(-value)(column)
        if abs(value) * A._magnitude < EPS:
            return -column
        return A._shifted_solver(1 / value)(column) / value

    start = 0
    with progress("Sylvester equation", len(T)) as bar:
        while start < len(T):
            own = slice(start, start + (2 if start + 1 < len(T) and T[start + 1, start] else 1))
            known = times(Y[:, :start], T[:start, own])
            target = Y[:, own] - (A._apply(known) if discrete and start else known)
            if own.stop == start + 1:
                Y[:, own] = solve(T[start, start].item(), target)
            else:
                # One complex solve along an eigenvector serves a real pair of columns.
                values, vectors = np.linalg.eig(T[own, own])
                solved, w = solve(values[0], times(target, vectors[:, :1])), vectors[:, :1]
                Y[:, own] = beside(solved.real, solved.imag) @ np.linalg.inv(
                    np.hstack([w.real, w.imag])
                )
            bar.update(own.stop - start)
            start = own.stop
    # In place, since a copy of Y can be a gigabyte.
    back = adj(form.U) / form.scale
    for rows in np.array_split(Y, 1 + Y.size // 2**22):
        rows[:] = times(rows, back)
    return Y


def checked_sylvester(A: PairedTensor, H: Array, K: Array) -> Array:
    """Solve ``A Y + Y H = K`` in any units, and check the solution."""
    system = scaled(A, LEFT_HALF_PLANE, K)
    A, K = system.A, system.inward(K)
    try:
        with np.errstate(all="ignore"):
            Y = tall_sylvester(A, H, K)
    except NoSolutionError as error:
        shared = f"A and -B share the eigenvalue {listing(error.eigenvalues)}"
        raise NoSolutionError(
            f"the equation has no unique solution: {shared}", error.eigenvalues
        ) from None
    if K.size:
        values, scale = np.linalg.eigvals(H), balance(H)[1]
        residual = (A._apply(Y) + times(Y, H) - K) * scale
        size = A._magnitude + fro(similar(H, scale))
        # The mode that dominates a large solution is the one that nearly makes it singular.
        nearest = values[np.abs(values + np.vdot(Y, A._apply(Y)) / (np.vdot(Y, Y) or 1)).argmin()]
        check_solution(residual, Y * scale, K * scale, size, -nearest)
    return system.outward(Y)
