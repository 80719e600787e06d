"""Newton refinement of a Riccati solution to the last digits, and the verdict on it."""

from typing import NamedTuple

import numpy as np

from mltisys._checks import EPS, Array
from mltisys.equations.riccati.problem import DenseProblem
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import fro
from mltisys.kernels.triangular import SchurForm
from mltisys.spectra.stability import eigenvalues, not_stable

_MAX_STEPS = 60
#: The most slices in a residual's products. With two, a steeply graded X loses its last digit.
_DEEPEST = 3
#: Poles this far from the boundary, relative to the closed loop, are not moved there by rounding.
SAFE_MARGIN = 1e-6


class Refined(NamedTuple):
    """A stabilizing solution in the problem's coordinates, and how far it can be trusted."""

    X: Array
    poles: Array
    residual: float
    history: tuple[float, ...]
    #: The relative size of the last correction.
    error: float
    #: The distance of the poles from the boundary, relative to the size of the closed loop.
    margin: float


def relative_size(problem: DenseProblem, correction: Array, X: Array) -> float:
    """The size of a correction beside X, in balanced units or the caller's, whichever is larger."""
    return max(
        fro(correction) / (fro(X) or fro(correction) or 1.0),
        fro(problem.original(correction)) / (fro(problem.original(X)) or 1.0),
    )


def graded_size(correction: Array, X: Array) -> float:
    """The size of a correction beside X, with each state measured by its own diagonal entry."""
    sizes = np.sqrt(np.abs(np.diagonal(X)))
    if not sizes.all():
        return np.inf if correction.any() else 0.0
    weights = (sizes[:, None] * sizes).T
    return fro(correction / weights) / fro(X / weights)


def closed_loop_form(problem: DenseProblem, X: Array) -> tuple[SchurForm, float]:
    """The Schur form of the closed loop's adjoint and its poles' distance from the boundary.

    Raises LinAlgError unless the loop is stable beyond rounding.
    """
    loop = problem.closed_loop(X)
    if not np.isfinite(loop).all():
        raise np.linalg.LinAlgError("the closed loop overflows")
    discrete = problem.region.discrete
    form = SchurForm(adj(loop), triangular=discrete, discrete=discrete)
    margin = -problem.region.excess(form.eigenvalues).max()
    if margin <= 0 or (margin <= 10 * EPS * fro(form.T) and not_stable(loop, problem.region).size):
        raise np.linalg.LinAlgError("the closed loop is not stable")
    return form, margin


def refine(problem: DenseProblem, X: Array) -> Refined:
    """Improve a stabilizing `X` by Newton steps whose residuals have extended precision.

    One Schur form serves the corrections, the stability check and the poles; it is renewed only
    when a correction is large enough to matter. Raises LinAlgError if `X` is not stabilizing or
    drifts to the stability boundary, as it does when only a marginal solution exists.
    """
    form, margin = closed_loop_form(problem, X)
    history, errors, drift = [], [np.inf], 0.0
    for step in range(_MAX_STEPS + 1):
        # A poor start shows that the equation magnifies the residual's own errors.
        benign = not step or (step == 1 and len(X) > 100 and errors[-1] <= 1e-9)
        # Corrections settle on a residual's errors without showing them, so each is finer.
        residual, size = problem.residual(X, depth=1 if benign else min(step + 1, _DEEPEST))
        history.append(fro(problem.original(residual)))
        correction = form.lyapunov(residual, problem.region.discrete)
        error = relative_size(problem, correction, X)
        if not np.isfinite(error):
            raise np.linalg.LinAlgError("the correction overflows")
        stalled = step >= 3 and error >= 0.9 * min(errors[:-1]) and error < 1e-3
        errors.append(error)
        is_safe = margin > SAFE_MARGIN * fro(form.T)
        # On a small stiff equation a second, finer residual is cheap and still adds digits.
        is_mild = is_safe if len(X) > 100 else margin > 1e-3 * fro(form.T)
        good_start = not step and is_mild and max(error, graded_size(correction, X)) <= 1e-12
        settled = error <= EPS and (is_safe or drift < 0.05) and (step or len(X) > 100)
        if settled or stalled or step == _MAX_STEPS:
            break
        change = (X + correction) - X
        X = X + change
        if good_start:
            # So good a start shows a well-conditioned equation, and one correction is enough.
            # What it does to the residual is small, so float64 gives that accurately.
            history.append(
                fro(problem.original(residual + form.apply(change, problem.region.discrete)))
            )
            correction, errors[-1] = 0 * correction, EPS
            break
        if error > 1e-12 or not is_safe:
            previous = margin
            form, margin = closed_loop_form(problem, X)
            drift = abs(margin - previous) / margin
    if drift > 0.1 or errors[-1] > 1e-3:
        raise np.linalg.LinAlgError("refinement does not settle on a stabilizing solution")
    # Even a correction below the last digit of the norm improves the small entries.
    X = X + correction if errors[-1] <= EPS else X
    poles = form.eigenvalues.conj()
    if margin < 1e-7 * fro(form.T):
        # One Schur form has the slow poles of a stiff loop only to the rounding of the fast ones.
        poles = eigenvalues(problem.closed_loop(X))
    relative = history[-1] / (size or 1.0)
    return Refined(X, poles, relative, tuple(history), errors[-1], margin / (fro(form.T) or 1.0))
