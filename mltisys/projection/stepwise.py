"""The route for work that takes dense products at every step of a horizon.

There a reduction pays on far smaller plants than it does for one equation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from mltisys._options import require_fit
from mltisys.errors import ConvergenceError, TooLargeError
from mltisys.projection.plan import ANY_PLANT, Policy, Result, Solve
from mltisys.projection.reduction import Reduction, whole
from mltisys.projection.routes import has_dense_fallback, is_large
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.thin import FEW

#: A reduction would keep about as many states as a plant of this size has.
_FEW_STATES = 200


def _unfolded(A: PairedTensor) -> Reduction:
    remedy = f"At this size there must be {FEW} inputs, and good damping; or use balred first."
    require_fit((2 * A._size[0],) * 2, A.dtype, "a horizon on the whole state", remedy)
    return replace(whole(A), A=dense(A._unfolded(), A.row_shape, A.col_shape))


def first_of(
    A: PairedTensor, routes: Sequence[Callable[[Policy], Result | None]], solve: Solve[Result]
) -> Result:
    """The answer by the first of the reducing `routes` that has one, or else on the unfolding."""
    policy = Policy(any_kind=True) if is_large(A) else ANY_PLANT
    policy = policy._replace(is_last_resort=True)
    for route in routes if is_large(A) or A._size[0] > _FEW_STATES else ():
        try:
            if (found := route(policy)) is not None:
                return found
        except (ConvergenceError, TooLargeError):
            if route is routes[-1] and not has_dense_fallback(A):
                raise
    outcome = solve(_unfolded(A))
    assert outcome is not None
    return outcome[0]
