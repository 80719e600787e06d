"""Riccati equations for dynamics with constraints, which concern the admissible states alone."""

from dataclasses import replace

from mltisys.equations.riccati.problem import Problem
from mltisys.tensors.forms.constrained import chain
from mltisys.tensors.forms.low_rank import LowRank
from mltisys.tensors.forms.product import applied, multiply


def on_admissible_states(problem: Problem) -> Problem:
    """The equation with weights that see no other state, or in a filter noise that moves none."""
    if (constraint := problem.A._constraint()) is None:
        return problem
    projector, shape = constraint.projector, problem.A.row_shape
    if (factors := problem.Q._factored()) is None:
        Q = chain(projector.H, problem.Q, projector)._reshaped(shape, shape)
    else:
        left, core, right = factors
        Q = LowRank(shape, shape, applied(projector.H, left), core, applied(projector.H, right))
    S = problem.S and multiply(projector.H, problem.S)._reshaped(shape, problem.S.col_shape)
    return replace(problem, Q=Q, S=S)
