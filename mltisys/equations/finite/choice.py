"""A finite horizon at any size: the dense solution, on a reduction where there is one.

With weights of low rank the solution lies in what the adjoint reaches from them. A weight of full
rank sends back every state that the inputs reach. A reduction that holds those motions too has the
right gain, and the cost from other states is solved for on demand.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys.equations.finite.dense import History, solve_backward
from mltisys.equations.linear.on_demand import need_of_weight
from mltisys.equations.riccati.problem import Problem
from mltisys.kernels.blas import adj, hermitian_part
from mltisys.kernels.columns import beside, unit_columns
from mltisys.projection.plan import MODEWISE, refined, solve_reduced
from mltisys.projection.reduction import Need, Reduction
from mltisys.projection.reductions.echo import echoed
from mltisys.projection.routes import dense_work
from mltisys.projection.stepwise import first_of
from mltisys.spectra.regions import Region
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import from_factored, zeros

#: What a reduction is built for, and the estimate of its relative error that passes.
_TOLERANCE, _ALLOWED = 1e-10, 5e-8
#: The cost is applied to so many states in one solve.
_BATCH = 8
#: The gain is checked where the span is so many times the time that is left.
_SHARES = np.array([1, 4, 16])


class Horizon(NamedTuple):
    """An equation, its `final` cost, and its duration or number of steps."""

    problem: Problem
    final: PairedTensor
    span: float


class Echo(NamedTuple):
    """The weights of full rank, and whether each is a multiple of the identity plus thin terms."""

    weights: list[PairedTensor]
    is_uniform: bool


class FiniteSolution(NamedTuple):
    """The `history` of the equation on a reduction, by the time that is left."""

    horizon: Horizon
    small: Reduction
    history: History
    error: float
    #: Whether the reduction holds all of the cost, and not only the gain.
    is_complete: bool

    def K(self, left: float) -> PairedTensor:
        B = self.horizon.problem.actuator
        rows = self.small.lift(adj(self.history.K(left)), dual=True)
        return from_factored(rows, B.row_shape, B.col_shape).H

    def S(self, left: float) -> PairedTensor:
        shape = self.horizon.problem.A.row_shape
        if not left:
            return self.horizon.final._reshaped(shape, shape)
        if not self.is_complete:
            problem, final, _ = self.horizon
            A, B, Q, R = problem.A, problem.actuator, problem.Q, problem.R
            assert R is not None
            N = zeros(B.row_shape, B.col_shape) if problem.S is None else problem.S
            return CostToGo(
                shape, shape, A, B, Q, R, N, final, float(left), problem.region.discrete
            )
        S = dense(self.history.S(left))
        is_whole = self.small.method == "whole"
        return (S if is_whole else self.small.lift_square(S, dual=True))._reshaped(shape, shape)


def _history(horizon: Horizon, small: Reduction | None = None) -> History:
    """The dense solution, on a reduction or else of the whole plant."""
    problem, final, span = horizon
    if small is not None and small.method != "whole":
        N = None if problem.S is None else small.rows(problem.S.H).H
        B, Q = small.columns(problem.actuator), small.weight(problem.Q)
        problem, final = replace(problem, A=small.A, actuator=B, Q=Q, S=N), small.weight(final)
    problem = replace(problem, Q=problem.Q * (1 + 0j)) if final._is_complex else problem
    matrices = problem.unfolded()
    products = 2 * span if problem.region.discrete else 400
    with dense_work("the finite horizon", problem.A, products, data=problem.actuator):
        return solve_backward(matrices, hermitian_part(final._unfolded()), span)


def _need(horizon: Horizon, starts: Sequence[PairedTensor]) -> tuple[Need, Echo | None]:
    """What a reduction must keep, and if a weight has full rank, what that sends back."""
    problem, final, _ = horizon
    B, weights = problem.actuator, (problem.Q, final)
    needs = [need_of_weight(weight, B, _TOLERANCE) for weight in weights]
    thin = [term for own in needs if own for term in own.backward or ()]
    thin += [] if problem.S is None else [problem.S]
    full = [weight for weight, own in zip(weights, needs) if own is None or own.weighs_all]
    if not full:
        return Need(_TOLERANCE, backward=thin), None
    return Need(_TOLERANCE, [B, *starts], thin, weighs_all=True), Echo(full, None not in needs)


def solve_finite(horizon: Horizon, starts: Sequence[PairedTensor] = ()) -> FiniteSolution:
    """Solve for the gain, and in any case for the cost from the columns of `starts`."""
    problem, span, region = horizon.problem, horizon.span, horizon.problem.region
    need, echo = _need(horizon, starts)

    def solve(small: Reduction) -> tuple[FiniteSolution, float]:
        history = _history(horizon, small)
        if not small.leaks:
            return FiniteSolution(horizon, small, history, history.error, True), 0.0
        if echo:
            driven = beside(*(small.columns(own)._unfolded() for own in need.forward or ()))
            lefts = np.ceil(span / _SHARES) if region.discrete else span / _SHARES
            costates = [history.S(span) @ driven, *(adj(history.K(left)) for left in lefts)]
            # What a full weight sends back adds up along the way, to several times the defect.
            error = 5 * small.defect(unit_columns(beside(*costates))[0], dual=True)
            error = max(error, small.response_defect(driven, region) / 10)
        else:
            _, fields = need.fields() or ([], [])
            seen = [small.coordinates(field, dual=True) for field in fields]
            error = max((small.response_defect(own, region, True) for own in seen), default=0.0)
        # Defects are steady errors, beside which the cost of a brief horizon is small.
        brevity = min(small.rates[0] * span, 1.0)
        total = max(max(error, 100 * _TOLERANCE) / brevity, history.error)
        return FiniteSolution(horizon, small, history, total, not echo), error / _ALLOWED

    planned = partial(solve_reduced, problem.A, region, need, solve)
    if echo is None:
        return first_of(problem.A, [planned], solve)
    general = partial(refined, partial(echoed, problem.A, region, echo.weights), need, solve)
    by_axes = [lambda _: planned(MODEWISE)] if echo.is_uniform else []
    return first_of(problem.A, [*by_axes, lambda _: general()], solve)


@dataclass(frozen=True, eq=False, repr=False)
class CostToGo(PairedTensor):
    """`_factor` times the solution at the start of a horizon, which is never formed."""

    _dynamics: PairedTensor
    _inputs: PairedTensor
    _weight: PairedTensor
    _effort: PairedTensor
    _cross: PairedTensor
    _final: PairedTensor
    _span: float
    _discrete: bool
    _factor: complex = 1.0

    @property
    def _horizon(self) -> Horizon:
        weights = self._weight, Region(self._discrete), self._effort, self._cross
        span = round(self._span) if self._discrete else self._span
        return Horizon(Problem(self._dynamics, self._inputs, *weights), self._final, span)

    @property
    def _form(self) -> str:
        return "solved on demand"

    @property
    def _is_complex(self) -> bool:
        problem, final, _ = self._horizon
        return problem.dtype.kind == "c" or final._is_complex or bool(self._factor.imag)

    def _image(self, columns: Array) -> Array:
        states = dense(columns, self._horizon.problem.A.row_shape)
        found = solve_finite(self._horizon, [states])
        costates = found.history.S(self._horizon.span) @ found.small.columns(states)._unfolded()
        return found.small.lift(costates, dual=True).expanded()

    def _apply(self, columns: Array) -> Array:
        parts = np.array_split(columns, max(1, -(-columns.shape[1] // _BATCH)), axis=1)
        return self._factor * beside(*(self._image(own) if own.any() else own for own in parts))

    def _expand(self) -> Array:
        return self._factor * _history(self._horizon).S(self._horizon.span)

    def _diagonal(self) -> Array:
        return self._unfolded("the diagonal of this cost").diagonal()

    def _adjoint(self) -> PairedTensor:
        rows, cols = self.col_shape, self.row_shape
        return replace(self, row_shape=rows, col_shape=cols, _factor=self._factor.conjugate())

    def _scaled(self, factor: complex) -> PairedTensor:
        return replace(self, _factor=factor * self._factor)
