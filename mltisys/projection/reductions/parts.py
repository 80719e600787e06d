"""Connections and feedback: each large part is reduced alone, and the links are put back.

The dynamics are blocks on a diagonal plus terms of low rank. A term drives each part from its
columns and reads it by its rows, so those join what is needed of the part.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

from scipy.linalg import block_diag

from mltisys.projection.reduction import Leak, Need, Reduction, as_basis, as_factored, whole
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.factored import Factored, on_diagonal
from mltisys.tensors.forms.block_diagonal import BlockDiagonal
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import from_factored
from mltisys.tensors.forms.sum import split_low_rank


def _within(
    fields: Sequence[Factored], ends: tuple[int, int], part: PairedTensor
) -> list[PairedTensor]:
    pieces = (field.between(*ends) for field in fields)
    pieces = (Factored(own.frame, own.core[:, own.core.any(axis=0)]) for own in pieces)
    return [from_factored(own, part.row_shape) for own in pieces if own.count]


def _side_by_side(bases: Sequence[PairedTensor], base: PairedTensor) -> PairedTensor:
    """One basis in which each of `bases` has its own rows and columns."""
    if all(basis._sides() is None for basis in bases):
        # Arrays may be gigabytes, and a copy with the zeros between them several times that.
        count = sum(basis._size[1] for basis in bases)
        return BlockDiagonal(base.row_shape, (count,), tuple(bases))
    return as_basis(on_diagonal(list(map(as_factored, bases))), base.row_shape)


def _joined(parts: Sequence[Reduction], base: PairedTensor) -> Reduction:
    projected = [part for part in parts if part.leaks]
    starts = list(accumulate((part.size for part in parts), initial=0))
    leaks = tuple(
        Leak(slice(start + span.start, start + span.stop), matrix)
        for part, start in zip(parts, starts)
        for span, matrix in part.leaks
    )
    V, W = _side_by_side([p.V for p in parts], base), _side_by_side([p.W for p in parts], base)
    slow, fast = zip(*(part.rates for part in projected or parts))
    A = dense(block_diag(*(part.A._unfolded() for part in parts)))
    method = next(part.method for part in parts if part.method != "whole")
    margin = min(part.margin for part in parts)
    is_costly = any(part.has_costly_solves for part in parts)
    # The parts differ in their units, so no one level of noise holds for all.
    joint = Reduction(method, A, V, W, leaks, (min(slow), max(fast)), 0.0, margin, is_costly)
    tails = tuple(tail.moved(start) for part, start in zip(parts, starts) for tail in part.tails)
    return replace(joint, tails=tails, can_widen=any(part.can_widen for part in parts))


def by_parts(
    A: PairedTensor,
    is_part: Callable[[PairedTensor], bool],
    reduce: Callable[[PairedTensor, Need], Reduction | None],
    need: Need,
) -> Reduction | None:
    """`A` with each large part put through `reduce`; None if that fails for one."""
    base, terms = split_low_rank(A)
    if base is None or not any(map(is_part, blocks := base._diagonal_blocks() or (base,))):
        return None
    need = replace(
        need,
        forward=None if need.forward is None else [*need.forward, *terms],
        backward=None if need.backward is None else [*need.backward, *(t.H for t in terms)],
    )
    if len(blocks) == 1:
        small = reduce(base, need)
    elif (fields := need.fields()) is None:
        return None
    else:
        parts = []
        edges = accumulate((block._size[0] for block in blocks), initial=0)
        for block, ends in zip(blocks, pairwise(edges)):
            forward, backward = (
                None if asked is None else _within(own, ends, block)
                for asked, own in zip((need.forward, need.backward), fields)
            )
            own_need = replace(need, forward=forward, backward=backward)
            if (part := reduce(block, own_need) if is_part(block) else whole(block)) is None:
                return None
            parts.append(part)
        small = _joined(parts, base)
    if small is None or not terms:
        return small
    links = sum(small.between(small.W, term, small.V) for term in terms)
    return replace(small, A=dense(small.A._unfolded() + links))
