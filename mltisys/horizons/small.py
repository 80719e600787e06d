"""The small plant on which a horizon is planned."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

from mltisys.projection.plan import solve_reduced
from mltisys.projection.reduction import Need, Reduction
from mltisys.projection.stepwise import first_of
from mltisys.systems.system import MLTISystem
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.low_rank import is_zero
from mltisys.tensors.thin import has_few_columns

#: What a reduction is built for, and the relative error of its states that passes.
_TOLERANCE, _ALLOWED = 1e-9, 1e-7


def reduction_for(
    sys: MLTISystem, fields: Sequence[PairedTensor], dual: bool = False
) -> tuple[Reduction, float]:
    """A reduction for every motion from the `fields`, or of the adjoint, and its error."""
    fields, region = [own for own in fields if not is_zero(own)], sys._region

    def solve(small: Reduction) -> tuple[tuple[Reduction, float], float]:
        error = 0.0
        for own in fields if small.leaks else ():
            columns = small.rows(own.H).H if dual else small.columns(own)
            error = max(error, small.response_defect(columns._unfolded(), region, dual))
        return (small, error), error / _ALLOWED

    need = Need(_TOLERANCE, backward=fields) if dual else Need(_TOLERANCE, fields)
    route = partial(solve_reduced, sys.A, region, need, solve)
    return first_of(sys.A, [route] * all(map(has_few_columns, fields)), solve)
