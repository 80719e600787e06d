"""The real tensor that acts on the real and imaginary parts of another's operand."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mltisys._checks import Array
from mltisys._options import is_small, require_fit
from mltisys.kernels.columns import Solver
from mltisys.kernels.sparse_pencil import Kept
from mltisys.kernels.units import Units
from mltisys.tensors.base import Constraint, Generator, PairedTensor
from mltisys.tensors.forms.dense import Dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.low_rank import LowRank, stored_factors
from mltisys.tensors.forms.product import Product
from mltisys.tensors.forms.sparse import Sparse
from mltisys.tensors.forms.sum import add
from mltisys.tensors.thin import is_thin


def _blocks(matrix: Array) -> Array:
    require_fit((4, *matrix.shape), float, "the real system")
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def _through(action: Solver, mirrored: Solver, columns: Array) -> Array:
    """Map ``x + iy`` by `action` and ``x - iy`` by the conjugate of `mirrored`; split again."""
    x, y = np.split(columns, 2)
    plus = action(x + 1j * y)
    if action is mirrored and np.isrealobj(columns):
        return np.vstack([plus.real, plus.imag])
    minus = mirrored(x.conj() + 1j * y.conj()).conj()
    return np.vstack([(plus + minus) / 2, (plus - minus) / 2j])


@dataclass(frozen=True, eq=False, repr=False)
class Realified(PairedTensor):
    """``[[Re A, -Im A], [Im A, Re A]]`` for the `_base` A; it is similar to diag(A, conj A)."""

    _base: PairedTensor

    @property
    def _form(self) -> str:
        return f"real form of ({self._base._form})"

    @property
    def _is_complex(self) -> bool:
        return False

    def _apply(self, columns: Array) -> Array:
        action = self._base._apply
        return _through(action, action, columns)

    def _expand(self) -> Array:
        return _blocks(self._base._unfolded())

    def _diagonal(self) -> Array:
        return np.tile(self._base._diagonal().real, 2)

    def _adjoint(self) -> PairedTensor:
        return Realified(self.col_shape, self.row_shape, self._base.H)

    def _scaled(self, factor: complex) -> PairedTensor:
        if isinstance(factor, complex):
            rows = self.row_shape
            return Product(rows, self.col_shape, Identity(rows, rows, factor), self)
        return replace(self, _base=self._base._scaled(factor))

    def _plus(self, other: PairedTensor) -> PairedTensor | None:
        if (multiple := other._scalar()) is None or isinstance(multiple, complex):
            return None
        base = self._base
        return replace(self, _base=add(base, Identity(base.row_shape, base.col_shape, multiple)))

    def _eigvals(self) -> Array | None:
        values = self._base._eigvals()
        return None if values is None else np.concatenate([values, values.conj()])

    def _generator(self) -> Generator | None:
        source = self._base._generator()
        return source and source._replace(A=replace(self, _base=source.A))

    def _constraint(self) -> Constraint | None:
        own = self._base._constraint()
        return own and Constraint(replace(self, _base=own.projector), 2 * own.count)

    def _units(self) -> Units:
        return Units(*(None if part is None else np.tile(part, 2) for part in self._base._units()))

    def _rescale(self, scale: Array) -> PairedTensor:
        first, second = np.split(scale, 2)
        if not np.array_equal(first, second):
            return super()._rescale(scale)
        return replace(self, _base=self._base._similar(first))

    def _shifted_solver(self, shift: complex, kept: Kept | None = None) -> Solver:
        base = self._base
        solve = mirrored = base._shifted_solver(shift, kept)
        if shift.imag and base._is_complex:
            mirrored = base._shifted_solver(shift.conjugate(), kept)
        elif shift.imag:
            return lambda columns: np.vstack([solve(half) for half in np.split(columns, 2)])
        return lambda columns: _through(solve, mirrored, columns)


def realified(tensor: PairedTensor) -> PairedTensor:
    """The real form of `tensor`, with a new last mode for the two parts; dense only if cheap."""
    shapes = (*tensor.row_shape, 2), (*tensor.col_shape, 2)
    if tensor._constraint() is not None:
        return Realified(*shapes, tensor)
    if not is_small(max(tensor._size)):
        if (multiple := tensor._scalar()) is not None and not multiple.imag:
            return Identity(*shapes, multiple.real)
        if (factors := stored_factors(tensor)) is not None:
            left, core, right = map(_blocks, factors)
            return LowRank(*shapes, left, core, right)
        if isinstance(tensor, Sparse):
            real, imag = tensor._matrix.real, tensor._matrix.imag
            matrix = sparse.csr_array(sparse.bmat([[real, -imag], [imag, real]]))
            matrix.eliminate_zeros()
            return Sparse(*shapes, matrix)
        if not (is_thin(tensor) or tensor._is_dense):
            return Realified(*shapes, tensor)
    return Dense(*shapes, _blocks(tensor._unfolded()))
