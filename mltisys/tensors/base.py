"""`PairedTensor`: the public face of every storage form, and what a form can be asked."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import wraps
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np

from mltisys._caching import cached_property
from mltisys._checks import Array, Shape, as_scalar, is_scalar
from mltisys._options import is_small, require_fit
from mltisys.kernels.columns import Solver, fro
from mltisys.kernels.gmres import gmres_solver
from mltisys.kernels.lu import Orderings, lu_solver
from mltisys.kernels.sparse_pencil import Kept, SparsePencil
from mltisys.kernels.units import Units
from mltisys.tensors.factored import Factored, under_factors
from mltisys.tensors.factorwise import Factorwise
from mltisys.tensors.protocols.array_habits import UNFOLD, ArrayHabits
from mltisys.tensors.protocols.diagonal import diagonal_field, probed_diagonal
from mltisys.tensors.shapes import fold_paired, interleave, same_shape
from mltisys.tensors.stored import conjugated, has_complex, lock
from mltisys.tensors.thin import MAX_RANK as MAX_RANK
from mltisys.tensors.thin import is_thin

if TYPE_CHECKING:
    from mltisys.tensors.forms.modal import Modal

#: The terms of a generalized CPD: one factor per mode in each.
Terms: TypeAlias = tuple[tuple[Array, ...], ...]
#: ``left @ core @ right^H``.
Factors: TypeAlias = tuple[Array, Array, Array]
#: The same with factors that may be kept in frames.
Sides: TypeAlias = tuple[Factored, Array, Factored]

Memo = TypeVar("Memo")
Form = TypeVar("Form", bound="PairedTensor")

#: On a grid of at most so many states and layers, sparse LU fills in little and beats GMRES.
_FLAT_STATES, _FLAT_LAYERS = 200_000, 8


class Generator(NamedTuple):
    """Continuous dynamics `A`, and the function of them that a sampled system is."""

    A: PairedTensor
    on_values: Callable[[Array], Array]
    on_matrix: Callable[[Array], Array]


class Link(NamedTuple):
    """A term of the dynamics: some signals are `read` from the state, and `drive` it."""

    drive: PairedTensor
    read: PairedTensor


class Constraint(NamedTuple):
    """The `projector` on the admissible states, and the `count` of directions that it removes."""

    projector: PairedTensor
    count: int  # type: ignore[assignment]


def _stored(tensor: PairedTensor) -> tuple[Any, ...]:
    """The fields that a form adds to the two shapes."""
    return tuple(getattr(tensor, field.name) for field in fields(tensor)[2:])


@dataclass(frozen=True, eq=False, repr=False)
class PairedTensor(ArrayHabits):
    """A linear map between tensors, with entries indexed ``(i1, j1, ..., iN, jN)``.

    Make one with `paired`, `fold`, `outer`, `cp`, `kron_sum`, `eye`, `from_columns` or
    `from_rows`. It is immutable and keeps the structure it was made with. ``@`` is the Einstein
    product with another tensor or with a state; ``+``, ``-`` and scalar ``*`` and ``/`` work as
    for matrices; ``np.asarray`` gives the paired array. Indexing, comparisons and NumPy's
    functions act on that array, and indexing computes only what it needs.

    Attributes
    ----------
    row_shape : tuple of int
        ``(I1, ..., IN)``, the shape of a result.
    col_shape : tuple of int
        ``(J1, ..., JN)``, the shape of an operand.

    Examples
    --------
    >>> A = mlti.outer(np.diag([1.0, 2.0]), np.ones((3, 3)))
    >>> A.shape
    (2, 2, 3, 3)
    >>> A @ np.ones((2, 3))
    array([[3., 3., 3.],
           [6., 6., 6.]])
    >>> A.H @ A
    <PairedTensor (2, 3) <- (2, 3), float64, rank one>
    """

    row_shape: Shape
    col_shape: Shape

    _is_dense: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if type(self) is PairedTensor:
            raise TypeError("make a PairedTensor with mlti.paired, fold, outer, cp or kron_sum")
        lock(tuple(vars(self).values()))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self.row_shape, self.col_shape, *_stored(self))

    @property
    def shape(self) -> Shape:
        """The shape ``(I1, J1, ..., IN, JN)`` of the paired array."""
        return interleave(self.row_shape, self.col_shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        """float64 or complex128."""
        return np.dtype(complex if self._is_complex else float)

    @property
    def H(self) -> PairedTensor:
        """The conjugate transpose."""
        return self._adjoint()

    @property
    def T(self) -> PairedTensor:
        """The transpose."""
        return self._adjoint().conj()

    def conj(self) -> PairedTensor:
        """The complex conjugate."""
        if not self._is_complex:
            return self
        return type(self)(self.row_shape, self.col_shape, *conjugated(_stored(self)))

    def unfold(self) -> Array:
        """The dense matrix of the map, with the first mode running fastest."""
        matrix = self._unfolded(remedy="Apply the tensor with @, which needs no unfolding.")
        return matrix if matrix.flags.writeable else matrix.copy()

    def diagonal(self, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Any:
        """The diagonal of a square tensor as a field: of a covariance, the map of variance.

        It is found from the stored form, without the unfolding.

        Parameters
        ----------
        offset, axis1, axis2 : int
            NumPy's arguments, for a tensor with one mode only.

        Returns
        -------
        ndarray or DataArray
            Of the shape `row_shape`, and labelled if the tensor is. A tensor with one mode stands
            for a matrix, and gives the plain array that NumPy does.

        Raises
        ------
        TooLargeError
            If the tensor is large and can only be applied, so that each entry takes a solve.

        Examples
        --------
        >>> mlti.kron_sum(np.diag([1, 2]), np.diag([10, 20, 30])).diagonal()
        array([[11., 21., 31.],
               [12., 22., 32.]])
        """
        return diagonal_field(self, offset, axis1, axis2)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("a PairedTensor cannot become an array without a copy")
        return np.asarray(fold_paired(self.unfold(), self.row_shape, self.col_shape), dtype=dtype)

    def __repr__(self) -> str:
        return f"<PairedTensor {self.row_shape} <- {self.col_shape}, {self.dtype}, {self._form}>"

    def __matmul__(self, other: Any) -> Any:
        return _operators().matmul(self, other)

    def __rmatmul__(self, other: Any) -> Any:
        return _operators().rmatmul(self, other)

    def __add__(self, other: Any) -> PairedTensor:
        return _operators().plus(self, other, 1.0)

    __radd__ = __add__

    def __sub__(self, other: Any) -> PairedTensor:
        return _operators().plus(self, other, -1.0)

    def __rsub__(self, other: Any) -> PairedTensor:
        return _operators().plus(-self, other, 1.0)

    def __neg__(self) -> PairedTensor:
        return self._scaled(-1.0)

    def __mul__(self, other: Any) -> PairedTensor:
        if is_scalar(other):
            return self._scaled(as_scalar(other, "the factor"))
        # For single entries the two products agree.
        if isinstance(other, PairedTensor | np.ndarray) and other.size == self.size == 1:
            return self * np.asarray(other).item()
        if isinstance(other, PairedTensor | np.ndarray | list | tuple):
            raise TypeError(
                f"* multiplies a tensor by a scalar; use @ for the Einstein product, and {UNFOLD}"
            )
        return NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> PairedTensor:
        if isinstance(other, PairedTensor | np.ndarray) and other.size == 1:
            other = np.asarray(other).item()
        if not is_scalar(other):
            raise TypeError(f"/ divides a tensor by a scalar; see mlti.linalg.solve, and {UNFOLD}")
        return self._scaled(1 / as_scalar(other, "the divisor"))

    # What every form provides. Blocks of columns are unfolded tensors, one per column.

    @property
    def _form(self) -> str:
        """The storage form, in words."""
        raise NotImplementedError

    def _apply(self, columns: Array) -> Array:
        """The unfolding times `columns`, as a new array."""
        raise NotImplementedError

    def _adjoint(self) -> PairedTensor:
        raise NotImplementedError

    def _scaled(self, factor: complex) -> PairedTensor:
        raise NotImplementedError

    # What follows from the stored numbers, arrays and tensors, unless a form knows better.

    @property
    def _is_complex(self) -> bool:
        return has_complex(_stored(self))

    # What a form may provide. None means "not cheaply".

    def _expand(self) -> Array:
        """The unfolding, without a size check."""
        rows, cols = self._size
        if rows < cols:
            return self._adjoint()._apply(np.eye(rows)).conj().T
        return self._apply(np.eye(cols))

    def _diagonal(self) -> Array:
        """The diagonal of a square unfolding. It may be shared, so it must not be written to."""
        return probed_diagonal(self)

    def _shifted_solver(self, shift: complex, kept: Kept | None = None) -> Solver:
        """A function that solves ``(self - shift I) X = columns``; factor once, solve often.

        Sparse factors are taken from `kept` and left there: see `Resolvent`.
        """
        if (structure := self._factorwise()) is not None:
            return structure.solver(shift)
        if (modal := self._modal()) is not None:
            return modal._resolvent(shift)._apply
        n = self._size[0]
        if self._unfolds_cheaply:
            return lu_solver(self._unfolded(), shift)
        if n <= _FLAT_STATES and (band := self._band) and n <= _FLAT_LAYERS * band[1] ** 2:
            return sparse_pencil(self).solver(shift, kept)
        preconditioner = self._preconditioner(shift)
        return gmres_solver(self._apply, n, self.dtype, self._magnitude, shift, preconditioner)

    def _preconditioner(self, shift: complex) -> Solver | None:
        """A direct shifted solver for the part of this tensor that has one."""
        return None

    def _plus(self, other: PairedTensor) -> PairedTensor | None:
        """The sum with `other` in a single form."""
        return None

    def _summands(self) -> tuple[PairedTensor, ...]:
        return (self,)

    def _scalar(self) -> complex | None:
        """The number c for which this tensor is stored as c times the identity."""
        return None

    def _terms(self) -> Terms | None:
        """The terms of a generalized CPD over the tensor's modes."""
        return None

    def _sparse(self) -> Any:
        """The unfolding as a SciPy sparse array."""
        return None

    @cached_property
    def _band(self) -> tuple[Any, int] | None:
        """The sparse unfolding, stored or built from banded factors, and the longest mode."""
        matrix = self._sparse()
        return None if matrix is None else (matrix, max(self.row_shape))

    def _factored(self) -> Factors | None:
        """Low-rank factors, stored or found."""
        if not is_thin(self):
            return None
        rows, cols = self._size
        identity = np.eye(min(rows, cols))
        if cols <= rows:
            return self._unfolded(), identity, identity
        return identity, identity, self._unfolded().conj().T

    def _factored_within(self, most: int) -> Factors | None:
        """The same for a caller who can use up to `most` columns, and no more."""
        factors = self._factored()
        return factors if factors is not None and min(factors[1].shape) <= most else None

    def _link(self) -> Link | None:
        """This square tensor as two that meet in far fewer signals than it has states."""
        return None

    def _factorwise(self) -> Factorwise | None:
        """The square factors of a Kronecker sum or of a rank-one tensor."""
        return None

    def _modal(self) -> Modal | None:
        """This square tensor as small blocks, where those are the best way to work with it."""
        return None

    def _diagonal_blocks(self) -> tuple[PairedTensor, ...] | None:
        """The square blocks of a block diagonal tensor."""
        return None

    def _eigvals(self) -> Array | None:
        """All U-eigenvalues, without the unfolding."""
        if (structure := self._factorwise()) is not None:
            return structure.combine(structure.spectra)
        modal = self._modal()
        return None if modal is None else modal._spectra.flatten()

    def _expm(self) -> PairedTensor | None:
        """The exponential, in a form that is as compact."""
        return None

    def _sides(self) -> Sides | None:
        """The stored low-rank factors, if they are kept in frames."""
        return None

    def _on_factored(self, columns: Factored) -> Factored | None:
        """The unfolding times `columns`, without expanding them."""
        axes = self._factorwise()
        return None if axes is None else under_factors(axes.factors, axes.additive, columns)

    def _generator(self) -> Generator | None:
        """The continuous dynamics that these sample, which have the same stable modes."""
        return None

    def _constraint(self) -> Constraint | None:
        """What restricts the states of these dynamics. Their other eigenvalues are no poles."""
        return None

    def _quotient(self) -> tuple[PairedTensor, PairedTensor | None, bool]:
        """K, the mass E or None, and whether this tensor is ``K E^-1`` rather than ``E^-1 K``."""
        return self, None, False

    def _decays_at(self, rate: float) -> bool:
        """Whether an energy proves that all eigenvalues have real parts below ``-rate``."""
        return False

    def _units(self) -> Units:
        """A scaling that evens out the states of this square tensor, and their groups."""
        return Units()

    def _rescale(self, scale: Array) -> PairedTensor:
        """``D^-1 self D``, with `scale`, which is not constant, on the diagonal of D."""
        return _operators().between_diagonals(self, scale)

    # Helpers on top of the above.

    @property
    def _size(self) -> tuple[int, int]:
        """The shape of the unfolding."""
        return math.prod(self.row_shape), math.prod(self.col_shape)

    @property
    def _is_square(self) -> bool:
        return same_shape(self.row_shape, self.col_shape)

    @property
    def _unfolds_cheaply(self) -> bool:
        """Whether this square tensor is dense, or so small that its structure does not pay."""
        return self._is_dense or is_small(self._size[0])

    def _unfolded(self, what: str = "the unfolding", remedy: str = "") -> Array:
        """The unfolding, within the size limit. It may be shared, so it must not be written to."""
        require_fit(self._size, self.dtype, what, remedy)
        return self._expand()

    def _reshaped(self, row_shape: Shape, col_shape: Shape) -> Self:
        """The tensor with the same unfolding and other mode sizes."""
        if row_shape is self.row_shape and col_shape is self.col_shape:
            return self
        return replace(self, row_shape=row_shape, col_shape=col_shape)

    def _similar(self, scale: Array | None) -> PairedTensor:
        """The same dynamics for the state divided by `scale`."""
        return self if scale is None or np.all(scale == scale[:1]) else self._rescale(scale)

    def _memo(self, kind: Callable[[], Memo]) -> Memo:
        """This tensor's own record of a `kind`, in which other modules keep what they find out."""
        records = vars(self).setdefault("_records", {})
        return records.get(kind) or records.setdefault(kind, kind())

    @cached_property
    def _magnitude(self) -> float:
        """A rough spectral norm, on which to base relative tolerances."""
        if not min(self._size):
            return 0.0
        require_fit((max(self._size),), self.dtype, "one operand of the tensor")
        vector = self._apply(np.random.default_rng(0).standard_normal((self._size[1], 1)))
        length = fro(vector)
        return fro(self._adjoint()._apply(vector / length)) if length else 0.0


def remembered(find: Callable[[Form], Memo]) -> Callable[[Form], Memo]:
    """Let each tensor keep what the function or method `find` returns for it."""

    @wraps(find)
    def recall(tensor: Form) -> Memo:
        known = vars(tensor).setdefault("_records", {})
        return known[find] if find in known else known.setdefault(find, find(tensor))

    return recall


@remembered
def sparse_pencil(tensor: PairedTensor) -> SparsePencil:
    """The sparse unfolding, of a tensor that has one, ready to be factorized at any shift."""
    band: Any = tensor._band
    return SparsePencil(band[0], None, tensor._memo(Orderings))


def _operators() -> Any:
    # The operators need every form, and every form derives from PairedTensor.
    from mltisys.tensors.protocols import operators

    return operators
