"""What a caller needs of a large plant, and the small plant that it is given."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mltisys._caching import cached_property
from mltisys._checks import EPS, Array, Shape
from mltisys._options import require_fit
from mltisys.kernels.columns import fro
from mltisys.kernels.resolvent import resolvents
from mltisys.projection.spillover import Spillover, Tail
from mltisys.spectra.regions import Region
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.factored import Factored, plain, void
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.low_rank import (
    columns_of,
    from_factored,
    is_low_rank,
    is_zero,
    plain_sides,
    tucker,
    zeros,
)
from mltisys.tensors.forms.product import applied, multiply
from mltisys.tensors.thin import MAX_RANK, has_few_columns

#: Beside the largest coordinate of a restricted field, one below this is rounding noise.
_NOISE = 20 * EPS
#: The same for a rigid motion, whose shape is only as good as the solves with the stiffness.
_NOISE_OF_MODES = 1e-9
#: A response below this share of the others, both of its part and to its input, is rounding noise.
_CANCELLED = 1e-12
#: A response is checked at so many frequencies per decade, which resolves a well damped plant.
_PER_DECADE = 1.5
#: Beside the slowest rate, this is near enough to the boundary to show sharp resonances.
_BESIDE_RESONANCES = 1e-3
#: So many columns of a basis are formed together.
_AT_A_TIME = 12


@dataclass(frozen=True)
class Need:
    """What a reduction must keep. It always keeps the modes that are not stable."""

    #: The relative accuracy to aim at.
    tol: float
    #: Tensors from whose columns the state moves, or None if states are not needed.
    forward: Sequence[PairedTensor] | None = None
    #: The same for the adjoint: rows of C, as columns, and weights of low rank.
    backward: Sequence[PairedTensor] | None = None
    #: Whether every state that is reached is sent back too, as by the identity in a weight.
    weighs_all: bool = False
    #: How many of the least stable modes to keep besides.
    modes: int = 0
    #: How long the motions last.
    horizon: float = math.inf
    #: The highest frequency that matters.
    band: float = math.inf
    #: Whether a reduction is wanted even where it is slower than the methods at full size.
    at_any_cost: bool = False
    #: The most steps that a reduction may take, if the user has set a limit.
    maxiter: int | None = None
    #: How many times more accurate than its states the caller's answer usually is.
    smoothing: float = 1.0
    #: How often a reduction for this need has fallen short.
    failures: int = 0
    #: How often one that `can_widen` has.
    width: int = 0

    def fields(self) -> tuple[list[Factored], list[Factored]] | None:
        """The columns of `forward` and of `backward`; None if some are not of low rank."""
        sides = [
            [columns_of(tensor) for tensor in side or () if not is_zero(tensor)]
            for side in (self.forward, self.backward)
        ]
        if any(field is None or field.count > MAX_RANK for side in sides for field in side):
            return None
        forward, backward = ([f for f in side if f and f.core.any()] for side in sides)
        return forward, backward


class Leak(NamedTuple):
    """What escapes from the coordinates `span` of one projected part."""

    span: slice
    #: For the plant, or given True for its adjoint: a matrix that takes those coordinates to a
    #: vector as long as the error that their residual causes, in the part's own inner product.
    matrix: Callable[[bool], Array]


@dataclass(frozen=True, eq=False)
class Reduction:
    """Small dynamics `A`, for the state ``V x`` whose coordinates x are ``W^H`` times it."""

    #: The name that results report.
    method: str
    A: PairedTensor
    V: PairedTensor
    W: PairedTensor
    leaks: tuple[Leak, ...] = ()
    #: The least and the greatest rate of the projected parts, per unit of time or per sample.
    rates: tuple[float, float] = (1.0, 1.0)
    #: How far the rounding of the full plant may have moved a pole.
    noise: float = 0.0
    #: No mode that has been left out is nearer to the boundary than about this.
    margin: float = math.inf
    #: Whether a solve with the full plant is an iteration that takes as long as many dense ones.
    has_costly_solves: bool = False
    #: For each lightly damped part, a bound on what its omitted modes do between its ports.
    tails: tuple[Tail, ...] = ()
    #: Whether a part has been cut off at its width, short of the tolerance.
    can_widen: bool = False

    @cached_property
    def spillover(self) -> Spillover:
        return Spillover(self.A._unfolded(), self.tails, self.rates[0])

    @property
    def has_only_structures(self) -> bool:
        """Whether every projected part has a tail, so that its width alone sets the error."""
        return len(self.tails) == len(self.leaks) > 0

    @property
    def without_structures(self) -> Reduction:
        """The same, measured only in the parts that no tail covers."""
        spans = [tail.span for tail in self.tails]
        leaks = tuple(leak for leak in self.leaks if leak.span not in spans)
        return replace(self, leaks=leaks, tails=())

    @property
    def size(self) -> int:
        return self.A._size[0]

    def _without_noise(self, columns: Array) -> Array:
        """Zeros in place of noise, so that a mode which symmetry hides stays hidden."""
        columns = columns.copy()
        for span, _ in self.leaks:
            sizes = np.abs(columns[span])
            columns[span] = np.where(
                sizes > _NOISE * sizes.max(axis=0, initial=0), columns[span], 0
            )
        for tail in self.tails:
            own = columns[tail.span]
            is_faint = np.abs(own) < _NOISE_OF_MODES * np.abs(own).max(axis=0, initial=0)
            own[is_faint & (tail.frequencies == 0)[:, None]] = 0
        return columns

    def _restricted(self, B: PairedTensor, basis: PairedTensor) -> PairedTensor:
        if is_zero(B) or not B._size[1]:
            return zeros(self.A.row_shape, B.col_shape)
        if not (self.leaks and has_few_columns(B)):
            return multiply(basis.H, B)._reshaped(self.A.row_shape, B.col_shape)
        # A product of tensors might form the basis, which can be gigabytes.
        is_factored = basis._sides() is not None
        small = multiply(basis.H, B)._unfolded() if is_factored else applied(basis.H, B._unfolded())
        return dense(self._without_noise(small), self.A.row_shape, B.col_shape)

    def coordinates(self, field: Factored, dual: bool = False) -> Array:
        """``W^H`` times some fields, or if `dual` ``V^H`` times the adjoints of some rows."""
        return _overlaps(self.V if dual else self.W, field)

    def columns(self, B: PairedTensor) -> PairedTensor:
        """``W^H B``, for inputs and initial states."""
        return self._restricted(B, self.W)

    def rows(self, C: PairedTensor) -> PairedTensor:
        """``C V``."""
        return self._restricted(C.H, self.V).H

    def weight(self, Q: PairedTensor, dual: bool = False) -> PairedTensor:
        """``V^H Q V`` for a cost, or if `dual` ``W^H Q W`` for a covariance."""
        basis = self.W if dual else self.V
        return dense(self.between(basis, Q, basis))

    def between(self, left: PairedTensor, tensor: PairedTensor, right: PairedTensor) -> Array:
        """``left^H tensor right``, term by term, so that no thin term is expanded."""
        total = np.zeros((self.size, self.size))
        for term in tensor._summands():
            if (sides := plain_sides(term) if is_low_rank(term) else None) is None:
                total = total + multiply(left.H, multiply(term, right))._unfolded()
                continue
            ends = _overlaps(left, sides[0]), _overlaps(right, sides[2])
            first, second = map(self._without_noise, ends)
            total = total + first @ sides[1] @ second.conj().T
        return total

    def lift(self, coordinates: Array, dual: bool = False) -> Factored:
        """States from their coordinates, or if `dual` the adjoints of rows."""
        basis = self.W if dual else self.V
        return basis._on_factored(plain(coordinates)) or plain(applied(basis, coordinates))

    def lift_square(self, X: PairedTensor, dual: bool) -> PairedTensor:
        """``V X V^H`` for a covariance, or if `dual` ``W X W^H`` for a cost."""
        basis = self.W if dual else self.V
        side, shape = as_factored(basis), basis.row_shape
        return tucker(shape, shape, side, X._unfolded(), side)

    def measure(self, coordinates: Array, dual: bool = False) -> tuple[Array, Array]:
        """The errors and the sizes of these states, as (projected parts, states)."""
        shape = len(self.leaks), coordinates.shape[1]
        errors, sizes = np.empty(shape), np.empty(shape)
        for index, (span, matrix) in enumerate(self.leaks):
            errors[index] = np.linalg.norm(matrix(dual) @ coordinates[span], axis=0)
            sizes[index] = np.linalg.norm(coordinates[span], axis=0)
        return errors, sizes

    def defect(self, coordinates: Array, dual: bool = False) -> float:
        """The relative error of these states together, in the part where it is worst."""
        errors, sizes = self.measure(coordinates, dual)
        return max((fro(e) / (fro(s) or 1.0) for e, s in zip(errors, sizes)), default=0.0)

    def square_defect(self, X: Array, dual: bool) -> float:
        """The same for the solution `X` of a small equation, block by block."""
        blocks = ((X[span, span], matrix(dual)) for span, matrix in self.leaks)
        return max((fro(leak @ own) / (fro(own) or 1.0) for own, leak in blocks), default=0.0)

    def points(self, region: Region) -> Array:
        """Points just outside the `region`, along its whole boundary."""
        if self.tails:
            return self.spillover.contour(region, _BESIDE_RESONANCES * self.rates[0])
        slow, fast = self.rates[0], min(self.rates[1], np.pi) if region.discrete else self.rates[1]
        count = 2 + math.ceil(_PER_DECADE * abs(math.log10(fast / slow)))
        omega = np.append(0, np.geomspace(min(slow, fast), fast, count))
        omega = np.append(omega, -omega[1:]) if self.A._is_complex else omega
        return self.beside(np.exp(1j * omega) if region.discrete else 1j * omega, region)

    def beside(self, points: Array, region: Region) -> Array:
        """`points` of the boundary, moved clear of any pole on it."""
        offset = 0.3 * self.rates[0]
        return points * (1 + min(offset, 0.3)) if region.discrete else points + offset

    def responses(self, B: Array, points: Array, dual: bool = False) -> tuple[Array, Array]:
        """`measure` for the response to the small `B`, as (parts, points, columns)."""
        A = self.A._unfolded()
        states = resolvents(A.conj().T, B, points.conj()) if dual else resolvents(A, B, points)
        errors, sizes = self.measure(
            states.swapaxes(0, 1).reshape(len(A), -1 if B.size else 0), dual
        )
        shape = len(self.leaks), len(points), B.shape[1]
        return errors.reshape(shape), sizes.reshape(shape)

    def response_defect(self, B: Array, region: Region, dual: bool = False) -> float:
        """The relative error of the state's response to the small `B`, over all frequencies."""
        errors, sizes = (part.max(axis=1) for part in self.responses(B, self.points(region), dual))
        # Where paths cancel exactly, as round an observer, a part responds with rounding alone.
        peaks = (sizes.max(axis=axis, keepdims=True, initial=0) for axis in (0, 1))
        counts = sizes > _CANCELLED * np.minimum(*peaks)
        return float(np.max(errors[counts] / sizes[counts], initial=0))


def whole(A: PairedTensor) -> Reduction:
    """The dynamics as they are, for methods that work at full size."""
    unit = Identity(A.row_shape, A.row_shape)
    return Reduction("whole", A, unit, unit)


def as_factored(basis: PairedTensor) -> Factored:
    """The columns of V or W."""
    if (sides := basis._sides()) is not None:
        return sides[0].times(sides[1] @ sides[2].expanded().conj().T)
    n, count = basis._size
    if basis._is_dense or not count:
        return plain(basis._unfolded()) if count else void(n, 0)
    # Formed at once, a product of tensors takes three times the memory of its result.
    require_fit((n, count), basis.dtype, "the basis")
    columns, identity = np.empty((n, count), basis.dtype, order="F"), np.eye(count)
    for start in range(0, count, _AT_A_TIME):
        own = slice(start, start + _AT_A_TIME)
        columns[:, own] = basis._apply(identity[:, own])
    return plain(columns)


def _overlaps(basis: PairedTensor, fields: Factored) -> Array:
    """``basis^H fields``, without a copy of the basis."""
    if basis._sides() is None and basis._size[1]:
        return applied(basis.H, fields.expanded())
    return as_factored(basis).gram(fields)


def as_basis(columns: Factored, shape: Shape) -> PairedTensor:
    """The inverse of `as_factored`, for states of this `shape`."""
    return dense(columns.core, shape) if columns.is_plain else from_factored(columns, shape)


def snapped(A: Array, region: Region, level: float) -> Array:
    """`A` without the entries that differ by no more than `level` from those of rest.

    A conserved quantity then has its pole exactly on the boundary.
    """
    rest = region.discrete * np.eye(len(A))
    return np.where(np.abs(A - rest) > level, A, rest)
