"""A discrete Riccati equation as a continuous one with the same optimal inputs.

With ``P = (A + I)^-1 B``, the state ``z = x + P u`` follows the bilinear transform of A. The state
weight stays as it is, so it keeps its form and is only applied.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from mltisys._checks import Array
from mltisys.equations.riccati.problem import Problem
from mltisys.errors import ConvergenceError, NoSolutionError
from mltisys.kernels.blas import adj, hermitian_part
from mltisys.kernels.lu import equilibrated_solver
from mltisys.spectra.regions import LEFT_HALF_PLANE
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.quotients import moebius
from mltisys.tensors.thin import in_batches

#: From the continuous gain to that of the problem, and the matrix that its equation inverts.
Restore: TypeAlias = Callable[[Array], tuple[Array, Array]]


def in_continuous_time(problem: Problem) -> tuple[Problem, Restore]:
    """The continuous form of a `problem` that is given by B and R, and the way back."""
    assert problem.R is not None
    A, B, R = problem.A, problem.actuator, hermitian_part(problem.R._unfolded())
    if not problem.region.discrete:
        return problem, lambda K: (K, R)
    resolvent = moebius(A, 0.0, 1.0, 1.0, 1.0)
    try:
        P = in_batches(resolvent._apply, B._unfolded())
    except NoSolutionError:
        raise ConvergenceError("with many inputs or outputs, A may have no pole at -1") from None
    drives = in_batches(lambda batch: 2 * resolvent._apply(batch), P)
    cross = -in_batches(problem.Q._apply, P)
    R = R - adj(P) @ cross
    if problem.S is not None and problem.has_cross_term:
        S = problem.S._unfolded()
        cross, R = cross + S, R - 2 * adj(P) @ S
    R = hermitian_part(R)

    def restored(K: Array) -> tuple[Array, Array]:
        direct = np.eye(len(K)) + K @ P
        gain = equilibrated_solver(direct, -1.0)(np.eye(len(K))) @ K
        return gain, hermitian_part(adj(direct) @ R @ direct)

    shapes = B.row_shape, B.col_shape
    weights = dense(R, B.col_shape, B.col_shape), dense(cross, *shapes)
    dynamics = moebius(A, 1.0, -1.0, 1.0, 1.0)
    return Problem(dynamics, dense(drives, *shapes), problem.Q, LEFT_HALF_PLANE, *weights), restored
