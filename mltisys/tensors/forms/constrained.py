"""The dynamics of a system with constraints, applied by solves with its sparse matrices.

A constraint on the state leaves a subspace of admissible states, on which the dynamics are those of
the system. The directions across it decay by themselves at a stand-in pole, which no input excites
and no output sees. `_constraint` tells of them, so that this pole is never reported.
"""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mltisys._caching import cached_property
from mltisys._checks import Array
from mltisys.kernels.columns import Solver
from mltisys.kernels.equilibration import Equilibrated
from mltisys.kernels.lu import matched_rows, singular
from mltisys.kernels.sparse_descriptor import saddle
from mltisys.kernels.sparse_pencil import Kept
from mltisys.kernels.units import Units, probed_scale
from mltisys.tensors.base import Constraint, Generator, PairedTensor, remembered
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.low_rank import is_zero, zeros
from mltisys.tensors.forms.product import Product
from mltisys.tensors.forms.sparse import Sparse
from mltisys.tensors.forms.sum import Sum
from mltisys.tensors.solvers import lasting_adjoint

#: More parts than this that drive each other one way are the cells of a grid, and share a unit.
_MOST_GROUPS = 32


def flat(matrix: Any) -> PairedTensor:
    """A sparse matrix as a tensor with one mode."""
    shapes = matrix.shape[:1], matrix.shape[1:]
    return Sparse(*shapes, sparse.csr_array(matrix)) if matrix.count_nonzero() else zeros(*shapes)


def chain(*factors: PairedTensor) -> PairedTensor:
    """The product of the `factors`, with nothing multiplied out."""
    if any(map(is_zero, factors)):
        return zeros(factors[0].row_shape, factors[-1].col_shape)
    return reduce(
        lambda left, right: Product(left.row_shape, right.col_shape, left, right), factors
    )


def total(*terms: PairedTensor) -> PairedTensor:
    """The sum of the `terms`, with nothing merged."""
    first, *rest = [term for term in terms if not is_zero(term)] or terms[:1]
    return Sum(first.row_shape, first.col_shape, (first, *rest)) if rest else first


@remembered
def _solver(matrix: PairedTensor) -> Solver:
    return Equilibrated(matrix._sparse()).solver()


@dataclass(frozen=True, eq=False, repr=False)
class Inverse(PairedTensor):
    """The inverse of the sparse `_base`, whose rows and columns may have any order and units."""

    _base: PairedTensor

    @property
    def _form(self) -> str:
        return f"({self._base._form})^-1"

    def _apply(self, columns: Array) -> Array:
        return _solver(self._base)(columns)

    def _adjoint(self) -> PairedTensor:
        return Inverse(self.col_shape, self.row_shape, lasting_adjoint(self._base))

    def _scaled(self, factor: complex) -> PairedTensor:
        return chain(Identity(self.row_shape, self.row_shape, factor), self)


def _inverse(matrix: Any) -> PairedTensor:
    base = flat(matrix)
    return base if is_zero(base) else Inverse(base.row_shape, base.col_shape, base)


class Blocks:
    """The pieces of a pencil in the form of `kernels.sparse_descriptor`, with their factors."""

    def __init__(self, A: Any, E11: Any, multipliers: int) -> None:
        n, first = E11.shape[0], A.shape[0] - multipliers
        self.A, self.E11 = A, flat(E11)
        self.A12, self.A21 = flat(A[:n, n:first]), flat(A[n:first, :n])
        self.A22_inverse = _inverse(A[n:first, n:first])
        #: The stiffness that is left when z is eliminated.
        self.schur = total(flat(A[:n, :n]), chain(-self.A12, self.A22_inverse, self.A21))
        self.saddle_inverse = _inverse(saddle(A, E11, multipliers))
        unit = sparse.eye_array(n + multipliers, format="csr")
        #: The rows of x and of p in the saddle point's solution.
        self.x, self.p = flat(unit[:n]), flat(unit[n:])
        #: From forces to the admissible x' that they cause.
        self.mobility = chain(self.x, self.saddle_inverse, self.x.H)
        #: Divisors that even out x, once they are known.
        self.scale: Array | None = None

    @cached_property
    def mass(self) -> Any:
        """E, at the size of A."""
        place = sparse.eye_array(self.A.shape[0], self.E11._size[0], format="csr")
        return place @ self.E11._sparse() @ place.T

    @cached_property
    def pencil(self) -> Equilibrated:
        return Equilibrated(self.A, self.mass)

    @cached_property
    def groups(self) -> Array | None:
        """Labels for the states that drive each other both ways, if there are a few such sets."""
        pattern = sparse.csr_array(abs(self.A) + abs(self.mass))
        links = pattern[matched_rows(pattern)]
        labels = connected_components(links, connection="strong")[1][: self.E11._size[0]]
        labels = np.unique(labels, return_inverse=True)[1]
        return labels if 0 < labels.max() < _MOST_GROUPS else None


@remembered
def _known_blocks(stiffness: PairedTensor) -> dict[PairedTensor, Blocks]:
    """By mass. The stiffness keeps them, since the dynamics come and go as they are rescaled."""
    return {}


def _across(columns: Array, admissible: Array, stand_in: complex, shift: complex) -> Array:
    """The part of a shifted solve that lies across the constraints."""
    if stand_in == shift:
        raise singular(shift)
    return (columns - admissible) / (stand_in - shift)


@dataclass(frozen=True, eq=False, repr=False)
class Eliminated(PairedTensor):
    """The map from x to x', for a pencil in the form of `kernels.sparse_descriptor`.

    That has the whole A as its `_stiffness`, E11 as its `_mass`, and so many `_multipliers`. The
    tensor acts on x divided by `_scale`, and if `_mass_first` on ``E11 x``, as its adjoint does.
    """

    _stiffness: PairedTensor
    _mass: PairedTensor
    _multipliers: float
    _stand_in: complex
    _scale: Array
    _mass_first: bool = False

    @property
    def _form(self) -> str:
        index = 2 if self._multipliers else 1
        return f"sparse pencil of index {index}, {self._stiffness._size[0]} unknowns"

    @property
    def _blocks(self) -> Blocks:
        known = _known_blocks(self._stiffness)
        if self._mass not in known:
            A = self._stiffness._sparse()
            known[self._mass] = Blocks(A, self._mass._sparse(), int(self._multipliers))
        return known[self._mass]

    def _equations(self) -> tuple[PairedTensor, PairedTensor, PairedTensor]:
        """A and E for all unknowns, with this tensor's state first, and E's columns for that."""
        blocks, n = self._blocks, self._size[0]
        units = sparse.diags_array(np.append(self._scale, np.ones(blocks.A.shape[0] - n)))
        mass = sparse.csr_array(blocks.mass @ units)
        return flat(blocks.A @ units), flat(mass), flat(mass[:, :n])

    def _in_scale(self, action: Solver, columns: Array) -> Array:
        return action(self._scale[:, None] * columns) / self._scale[:, None]

    def _with_mass(self, solve: Solver, columns: Array) -> Array:
        E = self._mass
        return E._apply(solve(columns)) if self._mass_first else solve(E._apply(columns))

    def _rates(self, columns: Array) -> Array:
        E, schur, mobility = self._mass, self._blocks.schur, self._blocks.mobility
        if not self._multipliers:
            return (chain(schur, mobility) if self._mass_first else chain(mobility, schur))._apply(
                columns
            )

        def moved(forces: Array) -> Array:
            admissible = mobility._apply(forces)
            return mobility._apply(schur._apply(admissible) - self._stand_in * E._apply(admissible))

        return self._stand_in * columns + self._with_mass(moved, columns)

    def _apply(self, columns: Array) -> Array:
        return self._in_scale(self._rates, columns)

    def _adjoint(self) -> PairedTensor:
        return Eliminated(
            self.col_shape,
            self.row_shape,
            lasting_adjoint(self._stiffness),
            lasting_adjoint(self._mass),
            self._multipliers,
            self._stand_in.conjugate(),
            1 / self._scale,
            not self._mass_first,
        )

    def _scaled(self, factor: complex) -> PairedTensor:
        if not factor:
            return zeros(self.row_shape, self.col_shape)
        stiffness = self._stiffness._scaled(factor)
        return replace(self, _stiffness=stiffness, _stand_in=factor * self._stand_in)

    def _constraint(self) -> Constraint | None:
        if not self._multipliers:
            return None
        factors = self._blocks.mobility, self._mass
        inward, outward = (flat(sparse.diags_array(s)) for s in (self._scale, 1 / self._scale))
        projector = chain(outward, *(factors[::-1] if self._mass_first else factors), inward)
        return Constraint(projector, int(self._multipliers))

    def _own_scale(self) -> Array | None:
        """Divisors that even out the state. They are found once, for all rescaled copies."""
        blocks = self._blocks
        if blocks.scale is None:
            plain = replace(self, _scale=np.ones(self._size[0]))
            blocks.scale = probed_scale(plain._apply, plain.H._apply, self._size[0])
        scale = blocks.scale / self._scale
        return None if np.all(scale == scale[0]) else scale

    def _units(self) -> Units:
        if not self._mass_first:
            return Units(self._own_scale(), self._blocks.groups)
        scale, groups = self._adjoint()._units()
        return Units(None if scale is None else 1 / scale, groups)

    def _rescale(self, scale: Array) -> PairedTensor:
        return replace(self, _scale=self._scale * scale)

    def _shifted_solver(self, shift: complex, kept: Kept | None = None) -> Solver:
        blocks, n = self._blocks, self._size[0]
        whole = blocks.pencil.solver(shift, kept)

        def leading(forces: Array) -> Array:
            return whole(np.pad(forces, ((0, blocks.A.shape[0] - n), (0, 0))))[:n]

        def solve(columns: Array) -> Array:
            solution = self._with_mass(leading, columns)
            if not self._multipliers:
                return solution
            admissible = self._with_mass(blocks.mobility._apply, columns)
            return solution + _across(columns, admissible, self._stand_in, shift)

        return partial(self._in_scale, solve)


@dataclass(frozen=True, eq=False, repr=False)
class Confined(PairedTensor):
    """`_base` on the states that the `_projector` keeps, and zero in the `_count` other directions.

    The two commute. This is a sampled system, for which zero is the stand-in that cannot matter.
    """

    _base: PairedTensor
    _projector: PairedTensor
    _count: float

    @property
    def _form(self) -> str:
        return f"{self._base._form}, under constraints"

    def _apply(self, columns: Array) -> Array:
        return self._base._apply(self._projector._apply(columns))

    def _expand(self) -> Array:
        return self._projector._apply(self._base._unfolded())

    def _adjoint(self) -> PairedTensor:
        return Confined(
            self.col_shape, self.row_shape, self._base.H, self._projector.H, self._count
        )

    def _scaled(self, factor: complex) -> PairedTensor:
        return replace(self, _base=self._base._scaled(factor))

    def _constraint(self) -> Constraint | None:
        return Constraint(self._projector, int(self._count))

    def _generator(self) -> Generator | None:
        return self._base._generator()

    def _units(self) -> Units:
        return self._base._units()

    def _rescale(self, scale: Array) -> PairedTensor:
        base, projector = self._base._similar(scale), self._projector._similar(scale)
        return replace(self, _base=base, _projector=projector)

    def _shifted_solver(self, shift: complex, kept: Kept | None = None) -> Solver:
        if self._unfolds_cheaply:
            return super()._shifted_solver(shift, kept)
        own = self._base._shifted_solver(shift, kept)

        def solve(columns: Array) -> Array:
            admissible = self._projector._apply(columns)
            return own(admissible) + _across(columns, admissible, 0.0, shift)

        return solve


def confined(sampled: PairedTensor, A: PairedTensor) -> PairedTensor:
    """A function of the dynamics `A`, with their constraints."""
    if (constraint := A._constraint()) is None:
        return sampled
    shapes = A.row_shape, A.col_shape
    return Confined(*shapes, sampled, constraint.projector, float(constraint.count))


def unconfined(sampled: PairedTensor) -> PairedTensor:
    """The inverse of `confined`."""
    return sampled._base if isinstance(sampled, Confined) else sampled
