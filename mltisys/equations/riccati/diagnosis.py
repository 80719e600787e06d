"""Why a Riccati equation has no stabilizing solution."""

import numpy as np

from mltisys._checks import EPS, Array
from mltisys.equations.riccati.dense.schur import pencil_eigenvalues
from mltisys.equations.riccati.problem import DenseProblem
from mltisys.errors import ConvergenceError, NoSolutionError, listing
from mltisys.spectra.hidden_modes import HiddenMode, unobserved_modes, unreached_modes, values_of
from mltisys.spectra.regions import Region

_UNREACHED = (
    "the modes at {} are not stable and the inputs (B, or G) do not reach them, so the plant is "
    "not stabilizable; add or move an actuator"
)
_UNDETECTED = (
    "the modes at {} are not stable and the outputs (C) do not see them, so the plant is not "
    "detectable; add or move a sensor"
)
_UNWEIGHTED = (
    "the modes at {{}} lie on {} and are unobserved by the state weight (Q, or K), so optimal "
    "control would leave them there; give them weight"
)
_UNEXCITED = (
    "the modes at {{}} lie on {} and the process noise (QN) does not excite them, so the optimal "
    "estimator would ignore them; add noise that reaches them"
)


def _no_solution(reason: str, values: Array, dual: str | None = None) -> NoSolutionError:
    """`reason` has a place for the `values`; `dual` says the same of an estimator."""
    opening = "the Riccati equation has no stabilizing solution: "
    error = NoSolutionError(opening + reason.format(listing(values)), values)
    vars(error)["_dual"] = opening + (dual or reason).format(listing(np.conj(values)))
    return error


def for_estimator(error: NoSolutionError) -> NoSolutionError:
    """Restate an error of the dual control problem in the terms of estimation."""
    return NoSolutionError(vars(error).get("_dual", str(error)), error.eigenvalues.conj())


def unreached(modes: list[HiddenMode]) -> NoSolutionError:
    """The error for a plant that is not stabilizable."""
    return _no_solution(_UNREACHED, values_of(modes), _UNDETECTED)


def unweighted(modes: list[HiddenMode], region: Region) -> NoSolutionError:
    """The error for marginal modes that cost nothing."""
    reason, dual = (text.format(region.boundary) for text in (_UNWEIGHTED, _UNEXCITED))
    return _no_solution(reason, values_of(modes), dual)


def marginal(modes: list[HiddenMode], region: Region) -> list[HiddenMode]:
    """Those of `modes` that lie on the stability boundary."""
    return [m for m in modes if abs(region.excess(np.array(m.value))) <= m.uncertainty]


def _significant_rows(weight: Array) -> Array:
    peaks = np.abs(weight).max(axis=1, initial=0)
    # Rounding does not leave a row with its diagonal entry alone: that is a weight in other units.
    alone = (np.count_nonzero(weight, axis=1) == 1) & (np.diagonal(weight) != 0)
    return weight[alone | (peaks > 8 * EPS * peaks.max(initial=0))]


def structural_fault(problem: DenseProblem) -> NoSolutionError | None:
    """Find modes that the inputs cannot move, or marginal modes that the cost ignores."""
    actuator = problem.actuator if problem.weights else _significant_rows(problem.actuator).conj().T
    if modes := unreached_modes(problem.A, actuator, problem.region):
        modes.sort(key=lambda mode: -float(problem.region.excess(np.array(mode.value))))
        return unreached(modes)
    A, Q = problem.standard[::2] if problem.is_regular else (problem.A, problem.Q)
    if modes := marginal(unobserved_modes(A, _significant_rows(Q), problem.region), problem.region):
        return unweighted(modes, problem.region)
    return None


def explain(problem: DenseProblem) -> NoSolutionError:
    """The error to raise when no method has found a solution and there is no structural fault."""
    try:
        values = pencil_eigenvalues(problem)
    except ConvergenceError:
        values = np.zeros(0)
    size = 1.0 if problem.region.discrete else np.abs(values).max(initial=0)
    close = values[np.abs(problem.region.excess(values)) <= 1e-6 * size]
    if close.size:
        return _no_solution(
            f"its Hamiltonian has eigenvalues on {problem.region.boundary} within rounding, at "
            "{}. Check the signs and the scales of the weights",
            close,
        )
    return _no_solution(
        "none exists within the reach of float64. The weights may be indefinite or singular, or "
        "the inputs may reach an unstable mode too weakly",
        close,
    )
