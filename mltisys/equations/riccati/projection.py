"""Large Riccati equations with few inputs and any weight, continuous or discrete.

The closed loop keeps the inputs' effect within their rational Krylov space V, so the equation
projected on V has the right gain there. A tall Sylvester equation then gives ``X V``, and with it
the gain on the whole state. The weight is only ever applied.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mltisys._checks import Array
from mltisys.equations.linear.on_demand import LyapunovSolution, times_basis
from mltisys.equations.riccati.dense.doubling import doubling
from mltisys.equations.riccati.dense.solve import solve_dense
from mltisys.equations.riccati.diagnosis import marginal, unreached, unweighted
from mltisys.equations.riccati.problem import DenseProblem, Problem
from mltisys.equations.riccati.results import Solution
from mltisys.errors import ConvergenceError, NoSolutionError
from mltisys.kernels.blas import adj, hermitian_part, is_regular
from mltisys.kernels.columns import fro, times
from mltisys.kernels.lu import equilibrated_solver
from mltisys.projection.least_stable import unstable_subspace
from mltisys.projection.observability import hidden_modes
from mltisys.projection.rational import Space
from mltisys.projection.scaling import Scaled, scaled_for
from mltisys.spectra.hidden_modes import conjugated
from mltisys.spectra.regions import Region
from mltisys.spectra.stability import classify, not_stable
from mltisys.spectra.subspaces import subspace_of, unobserved_in
from mltisys.tensors.base import MAX_RANK, PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.low_rank import LowRank
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.sum import add
from mltisys.tensors.hermitian import square_root

_TOLERANCE = 1e-9


def _small_solution(region: Region, *matrices: Array) -> Solution:
    A, B, Q, R, S = (dense(np.array(matrix)) for matrix in matrices)
    return solve_dense(Problem(A, B, Q, region, R, S), "auto", None, None, diagnose=False)


def _stabilizing_gain(system: Scaled, B: Array) -> tuple[Array, Array]:
    """Any gain that moves just the modes that are not stable, and a basis of those modes."""
    region, right = system.region, unstable_subspace(system)
    if not not_stable(right.small, region, right.error).size:
        return np.zeros(B.shape[::-1]), B[:, :0]
    left = unstable_subspace(system.H)
    if modes := unobserved_in(left, dense(adj(B)), region):
        raise unreached(conjugated(modes))
    reach, units = adj(left.basis) @ B, np.linalg.norm(B, axis=0)
    units = np.where(units > 0, units, 1)
    units = units * fro(reach / units)
    Q, R = (
        (system.rates.slow / 100) ** 2 * np.eye(len(reach)),
        np.eye(len(units)),
    )
    gain = _small_solution(region, adj(left.small), reach / units, Q, R, 0 * reach).gain._unfolded()
    return gain / units[:, None] @ adj(left.basis), right.basis


def _require_weighted(problem: Problem, system: Scaled, basis: Array) -> None:
    """Refuse marginal modes that cost nothing; the small equation would see them through noise."""
    region = problem.region
    _, small, error, _ = subspace_of(system.A, basis)
    if not (basis.size and classify(small, region, error)[1].any()):
        return
    A, Q = problem.A, problem.Q
    if problem.R is not None and problem.S is not None and problem.has_cross_term:
        if not is_regular(R := problem.R._unfolded()):
            return
        cross = multiply(dense(-np.linalg.inv(R)), problem.S.H)
        A, Q = add(A, multiply(problem.actuator, cross)), add(Q, multiply(problem.S, cross))
    if modes := marginal(hidden_modes(A, Q, region), region):
        raise unweighted(modes, region)


class _Projection:
    """The equation in scaled coordinates, projected on a growing space."""

    def __init__(self, problem: Problem, B: Array, R: Array) -> None:
        self.problem, self.R = problem, R
        self.system = system = scaled_for(problem.A, dense(B), problem.region)
        self.B = system.inward(B)
        cross = problem.S is not None and problem.has_cross_term
        self.S = system.outward(problem.S._unfolded()) if problem.S and cross else None
        self.K0, unstable = _stabilizing_gain(system, self.B)
        _require_weighted(problem, system, unstable)
        stable = system
        if unstable.size:
            # Solves with the stabilized plant are regular even at the mirror image of a pole.
            shape, minus = problem.A.row_shape, -np.eye(len(R))
            loop = add(system.A, LowRank(shape, shape, self.B, minus, adj(self.K0)))
            stable = system.with_dynamics(loop)
        self.space = Space(stable, self.B, unstable, system.A._eigvals())
        self.Q = np.zeros((0, 0))

    def matrices(self) -> tuple[Array, Array, Array, Array, Array]:
        """The projected A, B, Q, R and S."""
        space, known = self.space, len(self.Q)
        if known < len(space.A):
            fresh = space.restricted(self.system.inward_weight(self.problem.Q, space.V[:, known:]))
            self.Q = np.hstack([np.vstack([self.Q, adj(fresh[:known])]), fresh])
        B = space.restricted(self.B)
        A = space.A + B @ (self.K0 @ space.V) if self.K0.any() else space.A
        S = 0 * B if self.S is None else space.restricted(self.S)
        return A, B, hermitian_part(self.Q), self.R, S

    def rough_loop(self) -> Array:
        """The projected closed loop, well enough to choose the next shift, or else the plant."""
        A, B, Q, R, S = (
            np.asarray(M, np.result_type(self.problem.dtype, self.B)) for M in self.matrices()
        )
        with suppress(np.linalg.LinAlgError, ConvergenceError):
            small = DenseProblem(A, B, Q, self.problem.region, np.ones(len(A)), (R, S)).balanced()
            gain = small.gain(doubling(small, 60)) / small.scale
            if np.isfinite(gain).all():
                return A - B @ gain
        return self.space.A

    def _small_gain(self) -> Array:
        for _ in range(10):
            try:
                return _small_solution(self.problem.region, *self.matrices()).gain._unfolded()
            except NoSolutionError:
                # Only a stable projection speaks for the user's equation.
                if not self.space.refute_unstable():
                    raise
        message = "the projection keeps unstable modes that the plant does not have"
        raise ConvergenceError(message, None, self.space.history)

    def gain(self) -> tuple[Array, float]:
        """The gain, and how far its action on the loop is from that of the small one."""
        space, small = self.space, self._small_gain()
        A, B, _, R, S = self.matrices()
        weighted = self.system.inward_weight(self.problem.Q, space.V)
        if self.S is not None:
            weighted = weighted - times(self.S, small)
        adjoint = self.system.H.A
        if self.K0.any():
            # The loop may mirror an unstable pole, so the equation is written for the loop itself.
            rows, shape = times(space.V, adj(small)), adjoint.row_shape
            adjoint = add(adjoint, LowRank(shape, shape, rows, -np.eye(len(R)), self.B))
            weighted = weighted + times(rows, R @ small - adj(S))
        XB = times(times_basis(space, adjoint, A - B @ small, weighted), B)
        if self.problem.region.discrete:
            R, XB = R + hermitian_part(adj(self.B) @ XB), self.system.H.A._apply(XB)
        K = equilibrated_solver(R, 0)(adj(XB if self.S is None else XB + self.S))
        # Each input counts by its cost.
        units = np.sqrt(np.abs(np.diagonal(R)))[:, None]
        states, on_space = space.responses(A - B @ small)[1], units * (K @ space.V)
        mismatch, size = (np.abs(M @ states).max() for M in (on_space - units * small, on_space))
        return K, float(mismatch / (size or 1.0))


def few_inputs(problem: Problem) -> tuple[Array, Array] | None:
    """B and R as matrices, unless there are many inputs."""
    if problem.R is None:
        B = square_root(problem.actuator, expand=False)
        return None if B is None else (B, np.eye(B.shape[1]))
    if problem.actuator._size[1] > MAX_RANK:
        return None
    return problem.actuator._unfolded(), hermitian_part(problem.R._unfolded())


def projected_riccati(problem: Problem, tol: float | None, maxiter: int | None) -> Solution | None:
    """Solve by projection, or return None if there are many inputs."""
    if (inputs := few_inputs(problem)) is None:
        return None
    B, R = inputs
    projection, tol = _Projection(problem, B, R), tol or _TOLERANCE
    space, level = projection.space, tol
    space.converge(max(level, 1e-4), maxiter=maxiter)
    K, error, residual, best = np.zeros(B.shape[::-1]), 0.0, 0.0, np.inf
    while len(space.A):
        residual = space.converge(level, projection.rough_loop, maxiter=maxiter)
        K, error = projection.gain()
        if error > best / 2 and residual > level:
            # Rounding limits the space, and more of it has not helped the gain.
            break
        size, best = len(space.A), min(best, error)
        level = level if error <= 10 * tol else level * max(tol / error, 1e-4)
        space.converge(level, projection.rough_loop, maxiter=maxiter)
        if len(space.A) == size:
            break
    if not error <= max(100 * tol, 1e-7):
        raise ConvergenceError(
            f"rounding errors left a relative error of {error:.1e} in the projected gain",
            None,
            space.history,
        )
    # The two gains are compared within the space. Beyond it, the error follows its residual.
    gain, error = adj(projection.system.inward(adj(K))), max(error, residual)
    return solution_from_gain(problem, B, gain, error, space.history, "projection")


def solution_from_gain(
    problem: Problem, B: Array, K: Array, error: float, history: Sequence[float], method: str
) -> Solution:
    """`cost_of` a matrix K, which goes with the B of `few_inputs`."""
    shape = problem.A.row_shape
    if problem.R is not None:
        gain = dense(K, problem.actuator.col_shape, shape)
        return cost_of(problem, gain, error, history, method)
    factored = replace(problem, actuator=dense(B, shape))
    found = cost_of(factored, dense(K, None, shape), error, history, method)
    return replace(found, gain=found.X)


def cost_of(
    problem: Problem, gain: PairedTensor, error: float, history: Sequence[float], method: str
) -> Solution:
    """The solution that goes with a `gain`: its cost, which feels its error to second order."""
    shape, R = problem.A.row_shape, problem.R or Identity(gain.row_shape, gain.row_shape)
    loop = add(problem.A, -_thin_product(problem.actuator, gain))
    weight = add(problem.Q, _thin_product(gain.H, multiply(R, gain)))
    if problem.S is not None and problem.has_cross_term:
        cross = _thin_product(problem.S, gain)
        weight = add(weight, -add(cross, cross.H))
    X = LyapunovSolution(shape, shape, loop, weight, problem.region.discrete, True)
    return Solution(X, gain, loop, error, tuple(history), method, problem.region, error)


def _thin_product(columns: PairedTensor, rows: PairedTensor) -> PairedTensor:
    if columns._sides() or rows._sides():
        return multiply(columns, rows)
    factors = columns._unfolded(), np.eye(rows._size[0]), adj(rows._unfolded())
    return LowRank(columns.row_shape, rows.col_shape, *factors)
