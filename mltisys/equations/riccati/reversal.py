"""The solution that makes every closed-loop pole unstable: the stabilizing one in reversed time."""

from collections.abc import Callable
from dataclasses import replace

from mltisys.equations.riccati.problem import Problem
from mltisys.equations.riccati.results import Solution
from mltisys.errors import NoSolutionError
from mltisys.linalg import inv
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.low_rank import zeros


def _inverse(tensor: PairedTensor, what: str) -> PairedTensor:
    try:
        return inv(tensor)
    except NoSolutionError:
        raise NoSolutionError(
            f"stabilizing=False reverses time, for which {what} must be invertible, but is singular"
        ) from None


def antistabilizing(problem: Problem, solve: Callable[[Problem], Solution]) -> Solution:
    """Solve an equation that is given by B and R."""
    A, B, Q, R = problem.A, problem.actuator, problem.Q, problem.R
    S = problem.S or zeros(B.row_shape, B.col_shape)
    assert R is not None
    if problem.region.discrete:
        back = _inverse(A, "A")
        drive = -(back @ B)
        R = R + drive.H @ Q @ drive + drive.H @ S + S.H @ drive
        Q, S = back.H @ Q @ back, back.H @ (Q @ drive + S)
    else:
        back, drive = -A, -B
    try:
        found = solve(Problem(back, drive, Q, problem.region, R, S))
    except NoSolutionError as error:
        raise NoSolutionError(f"in reversed time, {error}", error.eigenvalues) from None
    gain = found.gain
    if problem.region.discrete:
        # The reversed gain acts on the next state.
        gain = gain @ _inverse(back - drive @ gain, "the reversed loop")
    return replace(found, X=-found.X, gain=gain, loop=A - B @ gain)
