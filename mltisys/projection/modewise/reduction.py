"""The plant in a basis per axis, and the loop that refines the bases until an answer passes.

The reduced A is again a Kronecker sum plus low rank, so the other large methods solve it.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple, NoReturn, TypeVar

import numpy as np

from mltisys._checks import EPS, Array, Shape
from mltisys._options import fits, reducing
from mltisys.errors import ConvergenceError, NoSolutionError, TooLargeError
from mltisys.kernels.blas import adj, hermitian_part
from mltisys.kernels.columns import beside, fro
from mltisys.projection.modewise.axis import Axis, Basis
from mltisys.projection.routes import is_large
from mltisys.spectra.regions import Region
from mltisys.tensors.base import MAX_RANK, Axes, PairedTensor
from mltisys.tensors.factored import Factored, compressed
from mltisys.tensors.forms.cpd import CPD
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.kron_sum import KronSum
from mltisys.tensors.forms.low_rank import LowRank, is_low_rank, is_zero, multiple_of, zeros
from mltisys.tensors.forms.sum import add
from mltisys.tensors.forms.tucker import from_factored, plain_sides, tucker
from mltisys.tensors.shapes import apply_mode
from mltisys.tensors.solvers import solver_near

Result = TypeVar("Result")

#: Below this many states, or unless the bases shrink the state this much, other routes are faster.
MIN_STATES, SHRINKAGE = 20_000, 2.0


class Plant(NamedTuple):
    """Dynamics that are `axes`, put together by `form`, plus `terms` of low rank."""

    axes: list[Axis]
    form: Axes
    terms: list[PairedTensor]

    @property
    def sizes(self) -> Shape:
        return tuple(axis.size for axis in self.axes)

    @property
    def bound(self) -> float:
        """A bound on the growth rates, without the terms."""
        return float(sum(axis.bounds[0] for axis in self.axes))

    @property
    def noise(self) -> float:
        """How far rounding may move a growth rate."""
        return 100 * EPS * sum(axis.extent if axis.additive else 1 for axis in self.axes)


def plant_of(A: PairedTensor, region: Region | None, forced: bool = False) -> Plant | None:
    """`A` taken apart, if a basis per axis suits it, as dynamics in `region` if that is given."""
    if reducing.get() or not (forced or (A._size[0] >= MIN_STATES and is_large(A))):
        return None
    terms = [part for part in A._summands() if is_low_rank(part)]
    rest = [part for part in (A._summands() if terms else [A]) if not is_low_rank(part)]
    if len(rest) != 1 or (form := rest[0]._axes()) is None or not A._size[0]:
        return None
    is_sampled = not form.additive or (
        form.sampling is not None and rest[0]._generator() is not None
    )
    if region is not None and (region.discrete != is_sampled or (form.sampling and not is_sampled)):
        return None
    known = rest[0]._known
    if "axes" not in known:
        known["axes"] = [Axis(factor, form.additive) for factor in form.factors]
    plant = Plant(known["axes"], form, terms)
    if not forced and SHRINKAGE * math.prod(min(m, 20) for m in plant.sizes) > A._size[0]:
        return None
    return plant if all(_is_tame(axis, plant) for axis in plant.axes) else None


def _is_tame(axis: Axis, plant: Plant) -> bool:
    """Whether the norm along an axis says enough about its modes for residuals to be trusted."""
    if axis.is_whole:
        return True
    if not axis.additive:
        matrix = axis.tensor._unfolded()
        if np.linalg.eigvalsh(hermitian_part(matrix))[0] < -0.5 * math.exp(axis.bounds[0]):
            return False
    if axis.is_hermitian or plant.bound < 0:
        return True
    rates = axis.rates(3)
    return bool(axis.bounds[0] - rates[0] <= 100 * (rates[0] - rates[-1]))


def sources(tensor: PairedTensor, sizes: Shape) -> Factored | None:
    """Fields in small bases that span the range of `tensor`, if it is that simple."""
    if (key := ("sources", sizes)) not in tensor._known:
        tensor._known[key] = _sources(tensor, sizes)
    return tensor._known[key]


def _sources(tensor: PairedTensor, sizes: Shape) -> Factored | None:
    if (sides := plain_sides(tensor)) is None:
        return None
    left, core, right = sides
    fields = left if tuple(map(len, left.bases)) == sizes else compressed(left.expanded(), sizes)
    if fields is None or tensor._size[1] > MAX_RANK:
        return fields
    # Of few columns, these are the columns themselves.
    return fields.times(core @ adj(right.expanded()))


def split_weight(Q: PairedTensor) -> tuple[bool, list[PairedTensor]] | None:
    """Whether `Q` has a multiple of the identity in it, and the rest, if that is of low rank."""
    parts = [part for part in Q._summands() if not is_zero(part)]
    terms = [part for part in parts if part._scalar() is None]
    if all(is_low_rank(term) or term._factored() is not None for term in terms):
        return len(terms) < len(parts), terms
    return None


class Reduction:
    """The dynamics `A` in one basis per axis, and the maps to and from them."""

    def __init__(self, plant: Plant, bases: list[Basis]) -> None:
        self.plant, self.bases, self.V = plant, bases, tuple(basis.V for basis in bases)
        self.shape = shape = tuple(V.shape[1] for V in self.V)
        factors, form = tuple(basis.A for basis in bases), plant.form
        base = KronSum(shape, shape, factors) if form.additive else CPD(shape, shape, (factors,))
        self.A = reduce(
            add, map(self.both, plant.terms), form.sampling(base) if form.sampling else base
        )

    def columns(self, B: PairedTensor) -> PairedTensor:
        """``V^H B`` for few columns."""
        if (known := B._known.get(("sources", self.plant.sizes))) is not None:
            return dense(known.within(self.V), self.shape, B.col_shape)
        left, core, right = plain_sides(B) or _too_wide()
        return dense(left.within(self.V) @ (core @ adj(right.expanded())), self.shape, B.col_shape)

    def rows(self, C: PairedTensor) -> PairedTensor:
        """``C V`` for few rows."""
        return self.columns(C.H).H

    def both(self, Q: PairedTensor) -> PairedTensor:
        """``V^H Q V`` for multiples of the identity and terms of low rank."""
        shape = self.shape
        parts: list[PairedTensor] = [zeros(shape, shape)]
        for part in Q._summands():
            if (multiple := multiple_of(part)) is not None:
                parts.append(Identity(shape, shape, multiple))
                continue
            left, core, right = plain_sides(part) or _too_wide()
            parts.append(LowRank(shape, shape, left.within(self.V), core, right.within(self.V)))
        return reduce(add, parts)

    def spanning(self, tensors: Sequence[PairedTensor]) -> Array:
        """Reduced columns that span the ranges of `tensors`, which the bases were built for."""
        fields = (sources(tensor, self.plant.sizes) for tensor in tensors if not is_zero(tensor))
        none = np.zeros((math.prod(self.shape), 0))
        return beside(none, *(field.within(self.V) for field in fields if field is not None))

    def lifted(self, columns: Array) -> Factored:
        return Factored(self.V, columns)

    def lifted_square(self, X: PairedTensor, shape: Shape) -> PairedTensor:
        """``V X V^H`` for an X of low rank."""
        left, core, right = X._factored() or _too_wide()
        return tucker(shape, shape, self.lifted(left), core, self.lifted(right))

    def defects(self, columns: Array, dual: bool = False) -> Array:
        """For each of these reduced states, an estimate of the error that the residual causes."""
        squares = np.zeros(columns.shape[1])
        for mode, basis in enumerate(self.bases):
            errors = apply_mode(basis.defect(dual), columns, self.shape, mode)
            squares += np.linalg.norm(errors, axis=0) ** 2
        return np.sqrt(squares)

    def defect(self, columns: Array, dual: bool = False) -> float:
        """The same for all together, relative to their size."""
        return fro(self.defects(columns, dual)) / (fro(columns) or 1.0)

    def response_defect(self, B: PairedTensor, region: Region, dual: bool = False) -> float:
        """The relative error of the state's response to the reduced `B`, over frequency."""
        A, columns = self.A.H if dual else self.A, B._unfolded()
        if not columns.any():
            return 0.0
        slow = min(basis.axis.gap for basis in self.bases)
        points = slow * np.array([0.3, 0.3 + 3j, 0.3 + 30j])
        if region.discrete:
            points = np.exp(points.real.clip(max=0.3) + 1j * points.imag.clip(max=3))
        states = beside(*(solver_near(A, s if s.imag else s.real)(columns) for s in points))
        errors, sizes = (
            v.reshape(len(points), -1).max(axis=0)
            for v in (self.defects(states, dual), np.linalg.norm(states, axis=0))
        )
        return float((errors[sizes > 0] / sizes[sizes > 0]).max())


def _too_wide() -> NoReturn:
    raise TooLargeError(f"a basis per axis needs operators of rank at most {MAX_RANK}")


def fits_state(plant: Plant) -> bool:
    """Whether there is room for the routes that hold whole states."""
    return fits((*plant.sizes, 16))


def _bases(
    plant: Plant,
    fields: Sequence[Sequence[Factored]],
    cut: float,
    two_sided: bool,
    carry: bool,
    tol: float,
) -> list[Basis]:
    bases, tops = [], None
    if plant.bound >= cut:
        tops = [float(axis.rates(1)[0]) for axis in plant.axes]
    for mode, axis in enumerate(plant.axes):
        none = np.zeros((axis.size, 0))
        primal, dual = (beside(none, *(field.profile(mode) for field in side)) for side in fields)
        right = left = none
        if tops is not None and sum(tops) >= cut and not axis.is_whole:
            rate = cut - (sum(tops) - tops[mode])
            right = axis.modes_above(rate, False)
            left = axis.modes_above(rate, True) if two_sided and not axis.is_hermitian else none
        bases.append(Basis(axis, -plant.bound, (primal, dual), (right, left), carry, tol))
    return bases


def by_axes(
    plant: Plant,
    job: Callable[[Reduction], tuple[Result, float] | None],
    primal: Sequence[PairedTensor] = (),
    dual: Sequence[PairedTensor] = (),
    *,
    tol: float,
    carry: bool = False,
    cut: float = 0.0,
    forced: bool = False,
) -> Result | None:
    """Run `job` in ever finer bases, until the error that it reports, as a multiple, is at most 1.

    The bases hold the motions from the columns of `primal`, those of the adjoint from `dual`, and
    the modes that grow faster than `cut`. None means that another route is the better one.
    """
    primal = [*primal, *(plant.terms if primal or not dual else ())]
    dual = [*dual, *(term.H for term in plant.terms if dual)]
    found = [[sources(t, plant.sizes) for t in side if not is_zero(t)] for side in (primal, dual)]
    if any(field is None for side in found for field in side):
        return None
    fields = [[field for field in side if field is not None] for side in found]
    last_resort = forced or not fits_state(plant)
    history: list[float] = []
    token = reducing.set(True)
    try:
        while len(history) < 4:
            bases = _bases(plant, fields, cut - plant.noise, bool(dual), carry, tol)
            count = math.prod(basis.V.shape[1] for basis in bases)
            if not last_resort and SHRINKAGE * count > math.prod(plant.sizes):
                return None
            if (outcome := job(Reduction(plant, bases))) is None:
                return None
            if outcome[1] <= 1:
                return outcome[0]
            history.append(outcome[1])
            if tol <= 1e-14:
                break
            tol = max(tol / (10 * np.nan_to_num(outcome[1], nan=1e3)), 1e-14)
        raise ConvergenceError(
            f"in a basis per axis the error stayed {history[-1]:.1e} times what is allowed",
            None,
            history,
        )
    except (ConvergenceError, NoSolutionError, TooLargeError):
        if last_resort:
            raise
        return None
    finally:
        reducing.reset(token)


def applied_by_axes(tensor: PairedTensor, B: PairedTensor) -> PairedTensor | None:
    """``tensor @ B`` for a function of a Kronecker sum, such as its exponential, and simple B."""
    if (plant := plant_of(tensor, None)) is None or B._size[1] > MAX_RANK:
        return None

    def job(small: Reduction) -> tuple[PairedTensor, float]:
        image = small.A._apply(small.columns(B)._unfolded())
        lengths = np.linalg.norm(image, axis=0)
        error = small.defect(image / np.where(lengths > 0, lengths, 1))
        return from_factored(small.lifted(image), tensor.row_shape, B.col_shape), error / 1e-10

    return by_axes(plant, job, [B], tol=1e-11, cut=math.inf)
