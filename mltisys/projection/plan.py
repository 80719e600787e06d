"""The one choice of a reduction, and the one loop that refines it until an answer passes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from mltisys._options import holds_states
from mltisys.errors import ConvergenceError, NoSolutionError, TooLargeError, warn
from mltisys.projection.reduction import Need, Reduction
from mltisys.projection.reductions.krylov import krylov
from mltisys.projection.reductions.mesh import mesh
from mltisys.projection.reductions.parts import by_parts
from mltisys.projection.reductions.sampled import sampled
from mltisys.projection.reductions.structure import structure
from mltisys.projection.reductions.train.build import train
from mltisys.projection.routes import is_large
from mltisys.spectra.regions import Region
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.sum import split_low_rank

Result = TypeVar("Result")
#: Solves the small problem. It returns the answer with its error, as a multiple of what is allowed,
#: or None if another route is the better one.
Solve: TypeAlias = Callable[[Reduction], tuple[Result, float] | None]


class Kind(NamedTuple):
    """One way to reduce a large part, which has no terms of low rank."""

    #: Returns None if the part, or the need, is not of its kind.
    reduce: Callable[[PairedTensor, Region, Need], Reduction | None]
    #: Below so many states the methods that work at full size are faster.
    least_states: int = 0
    #: Whether it takes solves at full size, so that a method made for the call may do better.
    is_costly: bool = False
    #: The name by which users can ask for it, if there is one.
    name: str = ""
    #: Whether the exact methods for one plant that decouples, and for its loops, go first.
    yields_to_blocks: bool = False


#: In the order of preference.
KINDS = [
    Kind(train, least_states=20_000, name="modewise"),
    Kind(structure, name="structure", yields_to_blocks=True),
    Kind(partial(mesh, only_if_cheap=True), least_states=5_000),
    Kind(mesh, least_states=5_000, is_costly=True),
    Kind(krylov, is_costly=True),
]
#: No tolerance is below this, and no reduction is refined more often.
_ROUNDING, _ROUNDS = 1e-14, 4


class Policy(NamedTuple):
    """What the caller has besides a reduction."""

    #: Whether it has no better method at full size, so that the costly kinds are wanted too.
    any_kind: bool = False
    #: Whether the user has named the method, so that it is used at any size and may not fail.
    forced: bool = False
    #: Whether it has no other method at all, so that a failure is raised.
    is_last_resort: bool = False
    #: Whether an answer that rounding keeps short of its tolerance is returned, with a warning.
    lenient: bool = False
    #: The name of the one kind that may be used.
    only: str = ""
    #: Whether it has no method for a plant that decouples.
    ignores_blocks: bool = False


AUTOMATIC = Policy()
#: For a method that is a projection itself, and must take whatever it is given.
ANY_PLANT = Policy(any_kind=True, forced=True)
MODEWISE = Policy(forced=True, only="modewise")


class _Stalled(ConvergenceError):
    """Refinement has stopped helping. The iterate is the last answer."""


def _with_structures(region: Region, A: PairedTensor, need: Need) -> Reduction | None:
    """A connection of structures, which no kind can take as a whole when it has been sampled."""
    return by_parts(A, is_large, lambda part, own: structure(part, region, own), need)


def _reduced_part(
    kinds: Sequence[Kind], region: Region, A: PairedTensor, need: Need
) -> Reduction | None:
    if region.discrete and (generator := A._generator()) is not None:
        found = sampled(generator, need, partial(_reduced_part, kinds))
        has_structures = any(kind.reduce is structure for kind in kinds)
        return found or (sampled(generator, need, _with_structures) if has_structures else None)
    return next(filter(None, (kind.reduce(A, region, need) for kind in kinds)), None)


def _decouples(A: PairedTensor) -> bool:
    base = split_low_rank(A)[0]
    return base is not None and base._diagonal_blocks() is None and base._modal() is not None


def plan(
    A: PairedTensor, region: Region, policy: Policy
) -> list[Callable[[Need], Reduction | None]]:
    """The ways to reduce `A` that are worth trying, in their order."""
    if not (policy.forced or is_large(A)):
        return []
    suited = [kind for kind in KINDS if policy.forced or A._size[0] >= kind.least_states]
    suited = [kind for kind in suited if policy.only in ("", kind.name)]
    if not policy.ignores_blocks and _decouples(A):
        suited = [kind for kind in suited if not kind.yields_to_blocks]
    cheap = [kind for kind in suited if not kind.is_costly]
    # Beside a part that only a cheap kind can hold, another may still need a costly one.
    choices = [cheap] if holds_states(A._size[0]) else [suited]
    if policy.any_kind and holds_states(A._size[0]):
        choices.append([kind for kind in suited if kind.is_costly])

    def is_part(block: PairedTensor) -> bool:
        if is_large(block) or not policy.forced:
            return is_large(block)
        # A dense block is an actuator or a controller, unless it is all there is.
        return not block._is_dense or block._size == A._size

    return [
        partial(by_parts, A, is_part, partial(_reduced_part, kinds, region))
        for kinds in choices
        if kinds
    ]


def _widened(
    reduce: Callable[[Need], Reduction | None], need: Need, solve: Solve[Result]
) -> tuple[Reduction, Need, Result, float] | None:
    """Solve on ever wider reductions, until the error passes or one has reached the tolerance."""
    history: list[float] = []
    if (small := reduce(need)) is None:
        return None
    while (outcome := solve(small)) is not None:
        result, excess = outcome[0], float(np.nan_to_num(outcome[1], nan=1e6))
        if excess <= 1 or not small.tails:
            return small, need, result, excess
        history.append(excess)
        wider = replace(need, width=need.width + 1)
        if not (small.can_widen or small.has_only_structures):
            return small, wider, result, excess
        size, need = small.size, wider
        if (small := reduce(need)) is None or small.size <= size:
            message = (
                f"the structure has too many lightly damped modes within reach: on {size // 2} "
                f"shapes, the others may cause {excess:.2g} times the error that is allowed"
            )
            raise _Stalled(message, result, history)
    return None


def refined(
    reduce: Callable[[Need], Reduction | None], need: Need, solve: Solve[Result]
) -> Result | None:
    """The loop of `solve_reduced`, for one way to `reduce`."""
    history: list[float] = []
    size = 0
    while True:
        if (outcome := _widened(reduce, need, solve)) is None:
            return None
        small, need, result, excess = outcome
        if excess <= 1:
            return result
        # A space may have been finer than was asked, and then stays the same for one round.
        has_stalled = bool(history) and excess > history[-1] / 2 and small.size != size
        size = small.size
        history.append(excess)
        if has_stalled or need.tol <= _ROUNDING or len(history) == _ROUNDS:
            message = f"the projection leaves {excess:.2g} times the error that is allowed"
            raise _Stalled(message, result, history)
        tol = max(need.tol / (5 * min(excess, 200)), _ROUNDING)
        need = replace(need, tol=tol, failures=len(history))


def solve_reduced(
    A: PairedTensor, region: Region, need: Need, solve: Solve[Result], policy: Policy = AUTOMATIC
) -> Result | None:
    """Solve on ever finer reductions of `A` until the error passes; None if none is to be had.

    A failure is raised only if the caller can do nothing else.
    """
    is_last_resort = policy.forced or policy.is_last_resort or not holds_states(A._size[0])
    need = replace(need, at_any_cost=is_last_resort)
    failure: Exception | None = None
    for reduce in plan(A, region, policy):
        try:
            if (result := refined(reduce, need, solve)) is not None:
                return result
        except (ConvergenceError, NoSolutionError, TooLargeError) as error:
            failure = error
    if failure is None:
        return None
    if policy.lenient and isinstance(failure, _Stalled):
        warn(str(failure))
        return failure.iterate
    if is_last_resort:
        raise failure
    return None
