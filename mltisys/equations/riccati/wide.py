"""Large Riccati equations with many inputs, in a few arrays of the size of the gain.

RADI finds the gain without the solution. Newton's correction to that gain, for a few random
combinations of the inputs, then measures its error on the user's own equation.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mltisys._checks import EPS, Array
from mltisys._options import require_fit, settings
from mltisys._progress import announced
from mltisys.equations.linear.sweep import Sweep, swept_cost
from mltisys.equations.radi import MAX_STEPS, checked_residual, iterate
from mltisys.equations.riccati.bilinear import in_continuous_time
from mltisys.equations.riccati.diagnosis import unreached
from mltisys.equations.riccati.low_rank import mirroring_factor, stabilize
from mltisys.equations.riccati.problem import Problem
from mltisys.equations.riccati.projection import cost_of, loop_and_weight, require_weighted
from mltisys.equations.riccati.results import Solution
from mltisys.equations.wide_radi import FallingRadi, WideRadi
from mltisys.errors import ConvergenceError, NoSolutionError, TooLargeError
from mltisys.kernels.blas import adj, hermitian_part
from mltisys.kernels.columns import fro
from mltisys.projection.known import known
from mltisys.projection.least_stable import unstable_subspace
from mltisys.projection.observability import hidden_modes
from mltisys.projection.routes import has_dense_fallback
from mltisys.projection.scaling import Scaled, scaled
from mltisys.spectra.hidden_modes import conjugated
from mltisys.spectra.regions import LEFT_HALF_PLANE
from mltisys.spectra.stability import classify, not_stable
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.low_rank import LowRank, zeros
from mltisys.tensors.forms.product import multiply, rows_times
from mltisys.tensors.hermitian import thin_root
from mltisys.tensors.thin import has_few_columns

#: The error that is allowed in the gain, as a multiple of the residual `tol` that a user asks for.
_ERROR_PER_TOL, _TOLERANCE = 200, 1e-10
#: The iteration is not asked whether it is done before its residual has fallen by this much.
_FALLEN = 1e-8
#: A bound on the error overstates it by more than this factor under light damping.
_RINGING = 100
#: However stiff the loop, no more error than this is put down to rounding.
_STIFF = 1e-6
#: So many combinations of the inputs measure the error to within a small factor.
_PROBES = 4
#: A gain that fails its check is the start of another round, and there are at most so many.
_ROUNDS = 5
#: A design takes about so many products of the gain with a square matrix of its inputs.
_PRODUCTS = 150
#: With fewer states for each input than this, the dense solver is faster.
_STATES_PER_INPUT = 4


@dataclass
class _Design:
    """The gain of a continuous `problem` with R = I. Gains are held as their adjoints."""

    problem: Problem
    #: Raises if the cost ignores a mode on the stability boundary.
    require_weighted: Callable[[], None]
    tol: float
    maxiter: int
    history: list[float] = field(default_factory=list)
    #: A bound on the error from the residual, where a stable plant proves the loop stable.
    bound: float = np.inf

    def _inputs(self, system: Scaled) -> PairedTensor:
        return rows_times(system.scale, self.problem.actuator)

    def _iterated(self, radi: WideRadi, fallen: float = _FALLEN) -> Array:
        steps = iterate(radi, fallen, self.maxiter, lambda: radi.gain_error() <= self.tol)
        self.history += steps[1:]
        return radi.system.outward(radi.gain)

    def rising(self) -> Array | None:
        """The gain for a semidefinite weight that has not many more columns than B; else None."""
        A, count = self.problem.A, self.problem.actuator._size[1]
        if self.problem.has_cross_term or (F := thin_root(self.problem.Q, 2 * count)) is None:
            return None
        system = scaled(A.H, LEFT_HALF_PLANE, F)
        F = system.inward(F)
        radi = WideRadi(system, self._inputs(system), F)
        del F
        # The modes that the weight sees are stabilized anyway, and the check tells of others.
        with suppress(TooLargeError):
            stabilize(radi, A)
        gain, verdict = self._iterated(radi), known(A).stability.get(LEFT_HALF_PLANE)
        if verdict is not None and not verdict.values.size and self.history:
            weight = partial(system.H.inward_weight, self.problem.Q)
            with suppress(ConvergenceError):
                checked_residual(radi, weight, self.tol / _ERROR_PER_TOL, self.history)
                radi.slowest = min(radi.slowest, verdict.margin)
                self.bound = radi.gain_error()
        return gain

    def stabilizing(self) -> PairedTensor:
        """Any gain that makes the loop stable."""
        B = self.problem.actuator
        system = scaled(self.problem.A.H, LEFT_HALF_PLANE)
        inputs, slow = self._inputs(system), system.rates.slow
        try:
            left = unstable_subspace(system)
        except TooLargeError:
            # There are too many modes to list, and a random weight sees them all.
            F = np.random.default_rng(0).standard_normal(B._size[::-1]).T
            F *= slow / inputs._magnitude
            return dense(self._iterated(WideRadi(system, inputs, F)), B.row_shape, B.col_shape)
        if not not_stable(left.small, LEFT_HALF_PLANE, left.error).size:
            return zeros(B.row_shape, B.col_shape)
        radi = WideRadi(system, inputs, left.basis)
        factor = mirroring_factor(radi, left, slow / 2)
        if classify(left.small, LEFT_HALF_PLANE, left.error)[1].any():
            self.require_weighted()
        sides = system.outward(factor), np.eye(factor.shape[1]), adj(radi.reach(factor))
        return LowRank(B.row_shape, B.col_shape, *sides)

    def falling(self, start: PairedTensor, fallen: float = _FALLEN) -> Array:
        """The gain for any weight, from a `start` that makes the loop stable."""
        problem = self.problem
        loop, weight = loop_and_weight(problem, start.H)
        F = swept_cost(loop, weight, LEFT_HALF_PLANE, problem.actuator._unfolded())
        del loop, weight
        if problem.S is not None and problem.has_cross_term:
            F = F + problem.S._unfolded()
        system = scaled(problem.A.H, LEFT_HALF_PLANE, F)
        F = system.inward(F - start._unfolded()).astype(problem.dtype, copy=False)
        radi = FallingRadi(system, self._inputs(system), F)
        del F
        radi.feedback += system.inward(start._unfolded())
        try:
            return self._iterated(radi, fallen)
        except ConvergenceError as error:
            if not (isinstance(error.__cause__, np.linalg.LinAlgError) and len(radi.shifts) > 1):
                raise
            # A start that costs vastly more than the optimum leaves no digits, but a better start.
            return system.outward(radi.feedback)


def _inverse_root(R: PairedTensor) -> PairedTensor | None:
    """The T with ``T^H R T = I``; None unless R is positive definite."""
    shape, multiple = R.row_shape, R._scalar()
    if multiple is not None:
        return Identity(shape, shape, multiple.real**-0.5) if multiple.real > 0 else None
    try:
        root = np.linalg.cholesky(hermitian_part(R._unfolded()))
    except np.linalg.LinAlgError:
        return None
    return dense(adj(np.linalg.inv(root)), shape, shape)


class _Check(NamedTuple):
    """The relative error of a gain, and the least that rounding lets a check show."""

    error: float
    rounding: float


def _checked(problem: Problem, gain: PairedTensor, curvature: Array) -> _Check:
    """Newton's correction to the `gain`, where `curvature` is R, or ``R + B^H X B`` if discrete."""
    assert problem.R is not None
    loop, weight = loop_and_weight(problem, gain)
    # Each input counts by its cost, whatever its unit.
    units = np.sqrt(np.diagonal(curvature).real)[:, None]
    noise = np.random.default_rng(0).standard_normal((len(units), _PROBES))
    inputs = np.linalg.solve(curvature / units / units.T, noise) / units
    sweep = Sweep(loop, problem.region, problem.dtype)
    correction = sweep.cost_times(weight, problem.actuator._apply(inputs))
    if problem.region.discrete:
        correction = loop.H._apply(correction)
    if problem.S is not None:
        correction = correction + problem.S._apply(inputs)
    correction = correction - gain.H._apply(problem.R._apply(inputs))
    rows, system = gain.H._apply(units * noise), sweep.system
    pairs = (correction, rows), (system.outward(correction), system.outward(rows))
    error = max(fro(change) / (fro(size) or 1.0) for change, size in pairs)
    return _Check(error, min(10 * EPS * system.rates.fast / system.rates.slow, _STIFF))


def _require_room(problem: Problem) -> None:
    """Refuse at once a gain whose steps, of twice its size for a pair of shifts, do not fit."""
    n, count = problem.actuator._size
    entries = settings.max_bytes // problem.dtype.itemsize
    remedy = (
        f"What fits is {entries // (2 * n):,} inputs (outputs, for an estimator) with these "
        f"{n:,} states, or {entries // (2 * count):,} states with these {count:,}; or any number, "
        "if A, B and the weights decouple."
    )
    require_fit((n, 2 * count), problem.dtype, "a design with this many signals", remedy)


def _solved(problem: Problem, tol: float, maxiter: int) -> Solution | None:
    plain, restored = in_continuous_time(problem)
    assert plain.R is not None
    if (root := _inverse_root(plain.R)) is None:
        return None
    B, allowed = multiply(plain.actuator, root), _ERROR_PER_TOL * tol
    cross = multiply(plain.S, root) if plain.S is not None and plain.has_cross_term else None
    plain = replace(plain, actuator=B, R=Identity(B.col_shape, B.col_shape), S=cross)
    design = _Design(plain, lambda: require_weighted(problem), allowed, maxiter)
    found = design.rising()
    if found is None:
        found = design.falling(design.stabilizing())
    for rounds_left in reversed(range(_ROUNDS)):
        K, curvature = restored(root._apply(adj(found)))
        gain = dense(K, problem.actuator.col_shape, problem.A.row_shape)
        try:
            error, rounding = _checked(problem, gain, curvature)
        except ConvergenceError:
            # Modes that the inputs hardly reach may ring for longer than the check can follow.
            if design.bound > _RINGING * allowed:
                raise
            return cost_of(problem, gain, design.bound, design.history, "wide")
        if error <= allowed + rounding:
            return cost_of(problem, gain, error, design.history, "wide")
        if rounds_left:
            design.bound = np.inf
            found = design.falling(dense(found, B.row_shape, B.col_shape), fallen=1.0)
    raise ConvergenceError(
        f"rounding left a relative error of {error:.1e} in the gain; a larger tol accepts that",
        gain,
        design.history,
    )


def wide_riccati(
    problem: Problem, forced: bool, tol: float | None, maxiter: int | None
) -> Solution | None:
    """Solve for the gain alone; None without a definite R, or where another method is better."""
    A, B = problem.A, problem.actuator
    n, count = B._size
    if problem.R is None or not 0 < 2 * count <= n:
        return None
    is_dense_faster = _STATES_PER_INPUT * count > n and has_dense_fallback(A)
    if not forced and (has_few_columns(B) or is_dense_faster):
        return None
    _require_room(problem)
    flops = 2.0 * _PRODUCTS * n * count**2 * (3 if problem.dtype.kind == "c" else 1)
    advice = "The work grows with the square of their number."
    try:
        with announced(f"a design for {count:,} signals", flops, advice):
            return _solved(problem, tol or _TOLERANCE, maxiter or MAX_STEPS)
    except NoSolutionError:
        # The modes to blame are named in the user's own time base.
        if problem.region.discrete and (modes := hidden_modes(A.H, B.H, problem.region)):
            raise unreached(conjugated(modes)) from None
        raise
