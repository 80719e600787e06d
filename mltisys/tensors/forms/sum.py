"""Sums of tensors whose forms do not merge, such as a Kronecker sum plus low rank."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

from mltisys._caching import cached_property
from mltisys._checks import Array
from mltisys.kernels.columns import Solver
from mltisys.kernels.sparse_pencil import Kept
from mltisys.kernels.units import Units
from mltisys.tensors.base import Constraint, Factors, PairedTensor
from mltisys.tensors.factored import Factored, summed
from mltisys.tensors.forms.cpd import with_trends
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.low_rank import (
    LowRank,
    is_low_rank,
    is_zero,
    low_rank_sum,
    zeros,
)
from mltisys.tensors.labels import named
from mltisys.tensors.solvers import woodbury_solver
from mltisys.tensors.thin import MAX_RANK, has_few_rows


@dataclass(frozen=True, eq=False, repr=False)
class Sum(PairedTensor):
    """The sum of two or more `_parts`, of which those of low rank are merged where they can be."""

    _parts: tuple[PairedTensor, ...]

    @property
    def _form(self) -> str:
        return " + ".join(part._form for part in self._parts)

    def _apply(self, columns: Array) -> Array:
        first, *rest = self._parts
        return sum((part._apply(columns) for part in rest), first._apply(columns))

    def _adjoint(self) -> PairedTensor:
        return Sum(self.col_shape, self.row_shape, tuple(part.H for part in self._parts))

    def _scaled(self, factor: complex) -> PairedTensor:
        return replace(self, _parts=tuple(part._scaled(factor) for part in self._parts))

    def _expand(self) -> Array:
        first, *rest = self._parts
        return sum((part._expand() for part in rest), first._expand())

    def _diagonal(self) -> Array:
        first, *rest = self._parts
        return sum((part._diagonal() for part in rest), first._diagonal())

    def _summands(self) -> tuple[PairedTensor, ...]:
        return tuple(part._reshaped(self.row_shape, self.col_shape) for part in self._parts)

    def _factored(self) -> Factors | None:
        terms = []
        for part in self._parts:
            if (factors := part._factored()) is None:
                return super()._factored()
            terms.append(LowRank(self.row_shape, self.col_shape, *factors))
        return low_rank_sum(terms)._factored()

    @cached_property
    def _band(self) -> tuple[Any, int] | None:
        bands = [part._band for part in self._parts if part._band is not None]
        if len(bands) < len(self._parts):
            return None
        matrices, longest = zip(*bands)
        return sum(matrices[1:], matrices[0]), min(longest)

    def _without(self, part: PairedTensor) -> PairedTensor:
        rest = tuple(other for other in self._parts if other is not part)
        return rest[0] if len(rest) == 1 else replace(self, _parts=rest)

    @property
    def _unlinked(self) -> PairedTensor:
        rest = tuple(part for part in self._parts if not is_link(part))
        if not rest:
            return Identity(self.row_shape, self.col_shape, 0.0)
        return rest[0] if len(rest) == 1 else replace(self, _parts=rest)

    def _eigvals(self) -> Array | None:
        for part in self._parts:
            if (multiple := part._scalar()) is not None:
                values = self._without(part)._eigvals()
                return None if values is None else values + multiple
        return None

    def _on_factored(self, columns: Factored) -> Factored | None:
        images = list(filter(None, (part._on_factored(columns) for part in self._parts)))
        return summed(images) if len(images) == len(self._parts) else None

    def _constraint(self) -> Constraint | None:
        # Feedback and shifts keep the admissible states, and a sparse term does not.
        if any(part._scalar() is None and part._sparse() is not None for part in self._parts):
            return None
        return next(filter(None, (part._constraint() for part in self._parts)), None)

    def _units(self) -> Units:
        parts = [p for p in self._parts if not is_link(p) and p._scalar() is None]
        # A sparse part takes any scaling, so the one with factors decides.
        return min(parts, key=lambda p: p._sparse() is not None)._units() if parts else Units()

    def _rescale(self, scale: Array) -> PairedTensor:
        return replace(self, _parts=tuple(part._similar(scale) for part in self._parts))

    def _shifted_solver(self, shift: complex, kept: Kept | None = None) -> Solver:
        if links := list(filter(None, (part._link() for part in self._parts))):
            return woodbury_solver(self, self._unlinked, links, shift, kept)
        for part in self._parts:
            if (multiple := part._scalar()) is not None:
                return self._without(part)._shifted_solver(shift - multiple, kept)
        return super()._shifted_solver(shift, kept)

    def _preconditioner(self, shift: complex) -> Solver | None:
        return next(filter(None, (part._preconditioner(shift) for part in self._stand_ins)), None)

    @cached_property
    def _stand_ins(self) -> list[PairedTensor]:
        """The parts, the largest first, with what they can take up of a sparse one's diagonal."""
        parts = [part for part in self._parts if part._scalar() is None]
        parts.sort(key=lambda part: -part._magnitude)
        for other in parts:
            if other._terms() is None and (matrix := other._sparse()) is not None:
                return [with_trends(part, matrix.diagonal()) for part in parts]
        return parts


def add(first: PairedTensor, second: PairedTensor) -> PairedTensor:
    """The sum of two tensors of one shape, with every part merged that can be."""
    shapes = named(first.row_shape, second.row_shape), named(first.col_shape, second.col_shape)
    parts: list[PairedTensor] = []
    pending = [*first._reshaped(*shapes)._summands(), *second._reshaped(*shapes)._summands()]
    while pending:
        part = pending.pop(0)
        if is_zero(part):
            continue
        for index, other in enumerate(parts):
            if (merged := other._plus(part) or part._plus(other)) is not None:
                del parts[index]
                pending.insert(0, merged)
                break
        else:
            parts.append(part)
    if not parts:
        return zeros(*shapes)
    return parts[0] if len(parts) == 1 else Sum(*shapes, tuple(parts))


def is_link(term: PairedTensor) -> bool:
    """Whether a term of the dynamics has a `_link`; this does not expand one of low rank."""
    return is_low_rank(term) or term._link() is not None


def has_wide_link(A: PairedTensor) -> bool:
    """Whether `A` holds a loop through many signals, so that each new shift takes many solves."""
    for term in A._summands():
        if any(map(has_wide_link, term._diagonal_blocks() or ())):
            return True
        if isinstance(term, LowRank):
            is_wide = term._sides() is None and len(term._core) > MAX_RANK
        else:
            is_wide = (link := term._link()) is not None and not has_few_rows(link.read)
        if is_wide:
            return True
    return False


def split_low_rank(
    A: PairedTensor, is_term: Callable[[PairedTensor], bool] = is_low_rank
) -> tuple[PairedTensor | None, list[PairedTensor]]:
    """`A` without its terms of low rank, if anything is left, and all those terms."""
    thin = [part for part in A._summands() if is_term(part)]
    if not thin:
        return A, []
    rest = [part for part in A._summands() if not is_term(part)]
    return reduce(add, rest) if rest else None, thin
