"""The axes of a Kronecker sum or product: their own inner products, and where their spectra end."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from mltisys._caching import cached_property
from mltisys._checks import EPS, Array, Shape
from mltisys.kernels.blas import hermitian_part
from mltisys.kernels.chains import creeping_units, growth_bounds, is_self_adjoint, neighbour_scale
from mltisys.kernels.commuting import full
from mltisys.kernels.units import similar
from mltisys.projection.least_stable import leading_eigenvalues, unstable_subspace
from mltisys.projection.scaling import Scaled
from mltisys.spectra.regions import Region, worst_first
from mltisys.spectra.stability import eigenvalues
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.kron_sum import KronSum, axes_of
from mltisys.tensors.forms.sparse import Sparse
from mltisys.tensors.forms.sum import add

#: Up to this length an axis is handled as a dense matrix.
SHORT = 128
#: An axis this short holds different quantities, such as species, each in units of its own.
_QUANTITIES = 12
#: Under a wider scaling, the rounding errors of a field would outweigh the field.
_WIDEST_FOR_POLES = 1e12
#: Scaled back by more than this, the eigenvectors of a chain keep too few digits.
_WIDEST_CHAIN = 7e10


def _as_tensor(matrix: Any) -> PairedTensor:
    m = matrix.shape[0]
    if m > SHORT and (sparse.issparse(matrix) or np.count_nonzero(matrix) < 16 * m):
        return Sparse((m,), (m,), sparse.csr_array(matrix))
    return dense(matrix.toarray() if sparse.issparse(matrix) else matrix)


def _symmetric_chain(matrix: Any) -> tuple[Array, Array, Array] | None:
    """The diagonals of a symmetric tridiagonal matrix that is similar to this, and the scaling."""
    below, middle, above = (matrix.diagonal(k) for k in (-1, 0, 1))
    count = sum(map(np.count_nonzero, (below, middle, above)))
    if np.iscomplexobj(middle) or matrix.count_nonzero() > count or not np.all(below * above > 0):
        return None
    if (scale := neighbour_scale(matrix, _WIDEST_CHAIN)) is None:
        return None
    return middle, np.sign(above) * np.sqrt(below * above), scale


def _cell_weights(factor: Any, for_poles: bool) -> Array:
    """Divisors for the states of an uneven axis, whose plain norm grows where nothing does.

    Its rows and columns then add up differently. Those of a uniform flow do not, and it is left
    alone, as its scaling would be exponential. Only `for_poles` is that the lesser evil: in the
    plain norm, a projection of a flow has poles that the flow has not.
    """
    if for_poles and (scale := neighbour_scale(factor, _WIDEST_FOR_POLES)) is not None:
        return scale
    if (scale := creeping_units(factor)) is not None:
        return scale
    rows, columns = growth_bounds(factor)
    size, is_uneven = factor.shape[0], abs(rows - columns) > 100 * EPS * abs(factor).max()
    if is_uneven and (scale := neighbour_scale(factor)) is not None:
        return scale
    if is_uneven and size <= SHORT:
        return _exchange_weights(full(factor))
    return np.ones(size)


def _exchange_weights(factor: Array) -> Array:
    """Divisors for quantities that turn into each other, as the species of a reaction do.

    Each is weighed by how long it lasts against how much of it there is. Then no norm grows faster
    than the quantities would if no exchange cancelled another.
    """
    rates = np.abs(factor)
    np.fill_diagonal(rates, factor.diagonal().real)
    # A little beyond the greatest rate, so that quantities which fade keep some weight.
    edge = np.linalg.eigvals(rates).real.max() + 1e-4 * np.abs(rates).max()
    lasting = np.linalg.inv(edge * np.eye(len(rates)) - rates)
    scale = np.sqrt(np.abs(lasting.sum(axis=1) / lasting.sum(axis=0)))
    return scale / scale.max()


class Axis:
    """A dense or sparse `factor`, and the `tensor` that it is for the states divided by `scale`.

    In a product of factors, rates are logarithms of moduli.
    """

    def __init__(self, factor: Any, additive: bool, for_poles: bool) -> None:
        self.factor, self.additive, self.size = factor, additive, factor.shape[0]
        self.scale = _cell_weights(factor, for_poles)
        self.tensor = _as_tensor(similar(factor, self.scale))
        self.matrix = self.tensor._unfolded() if self.tensor._is_dense else self.tensor._sparse()
        self.is_short, self.region = self.size <= SHORT, Region(not additive)
        self.extent = float(abs(self.matrix).sum(axis=0).max(initial=0))
        self.is_hermitian = is_self_adjoint(self.matrix)
        #: Whether it is its own adjoint in the caller's units.
        self.is_plain = self.is_hermitian and bool(np.all(self.scale == 1))
        self._rates = np.zeros(0)

    def as_rates(self, values: Array) -> Array:
        return values.real if self.additive else np.log(np.abs(values) + 1e-300)

    def _leading(self, tensor: PairedTensor, count: int) -> Array:
        if tensor._is_dense or tensor._size[0] <= 4 * count + 20:
            values = worst_first(eigenvalues(tensor._unfolded()), self.region)[:count]
        elif self.additive and (chain := _symmetric_chain(tensor._sparse())) is not None:
            values = linalg.eigvalsh_tridiagonal(
                *chain[:2], "i", (self.size - count, self.size - 1)
            )[::-1]
        else:
            # The search starts at zero, so that is where Gershgorin's bound is put.
            matrix = tensor._sparse()
            diagonal = matrix.diagonal()
            edge = float((diagonal.real + abs(matrix).sum(axis=1) - np.abs(diagonal)).max())
            edge = edge * self.additive * (abs(edge) < 1e-3 * self.extent or edge < 0)
            moved = add(tensor, Identity(tensor.row_shape, tensor.col_shape, -edge))
            values = leading_eigenvalues(moved, self.region, count)[:count] + edge
        return self.as_rates(values)

    def rates(self, count: int) -> Array:
        """The `count` greatest growth rates of its modes."""
        if self.is_hermitian and count <= len(self.bounds):
            return self.bounds[:count]
        if len(self._rates) < min(count, self.size):
            self._rates = self._leading(self.tensor, count)
        return self._rates[:count]

    @cached_property
    def bounds(self) -> Array:
        """The greatest few rates at which a norm can grow."""
        if not self.additive:
            return np.log(np.linalg.svd(self.tensor._unfolded(), compute_uv=False) + 1e-300)
        part = (self.matrix + self.matrix.conj().T) / 2
        if self.tensor._is_dense:
            return np.linalg.eigvalsh(part)[::-1]
        return self._leading(_as_tensor(part), 3)

    @property
    def gap(self) -> float:
        """A slow rate of this axis, whatever constant has been added to it; inf if it has none."""
        gaps = self.bounds[0] - self.bounds
        gaps = gaps[gaps > 1e3 * EPS * (self.extent if self.additive else 1)]
        return float(gaps[0]) if gaps.size else math.inf

    def modes_above(self, rate: float, dual: bool) -> Array:
        """An orthonormal basis of the right, or left, modes that grow at this rate or more."""
        if self.bounds[0] < rate:
            return np.zeros((self.size, 0))
        tensor, shape = self.tensor.H if dual else self.tensor, (self.size,)
        if self.additive and not tensor._is_dense and (chain := _symmetric_chain(tensor._sparse())):
            above = rate, abs(rate) + 2 * self.extent
            vectors = linalg.eigh_tridiagonal(*chain[:2], select="v", select_range=above)[1]
            return np.linalg.qr(chain[2][:, None] * vectors)[0]
        if self.is_hermitian and tensor._is_dense:
            values, vectors = np.linalg.eigh(self.matrix)
            return vectors[:, values >= rate if self.additive else np.abs(values) >= math.exp(rate)]
        moved = (
            add(tensor, Identity(shape, shape, -rate))
            if self.additive
            else tensor * math.exp(-rate)
        )
        if moved._is_dense:
            moved = KronSum(shape, shape, (moved._unfolded(),))
        return unstable_subspace(Scaled(moved, self.region)).basis


class Grid(NamedTuple):
    """All the axes of a tensor."""

    axes: tuple[Axis, ...]

    @property
    def sizes(self) -> Shape:
        return tuple(axis.size for axis in self.axes)

    @property
    def additive(self) -> bool:
        return self.axes[0].additive

    @property
    def is_hermitian(self) -> bool:
        return all(axis.is_hermitian for axis in self.axes)

    @property
    def is_complex(self) -> bool:
        return any(axis.tensor._is_complex for axis in self.axes)

    @property
    def bound(self) -> float:
        """A bound on the growth rates."""
        return float(sum(axis.bounds[0] for axis in self.axes))

    @property
    def extent(self) -> float:
        """A bound on the size of the rates; for a product, on their change in one sample."""
        return (sum(axis.extent for axis in self.axes) or 1.0) if self.additive else 2.0

    @property
    def gap(self) -> float:
        """A slow rate, whatever constant has been added."""
        return min(self.extent, *(axis.gap for axis in self.axes))

    @property
    def noise(self) -> float:
        """How far rounding may move a growth rate."""
        return 20 * EPS * (self.extent if self.additive else len(self.axes))

    def rate_of_mode(self, number: int) -> float:
        """A rate just below that of the least stable `number` of modes; inf for none."""
        if not number:
            return math.inf
        sums = np.zeros(1)
        for axis in self.axes:
            sums = -np.sort(-np.add.outer(sums, axis.rates(number)).ravel())[:number]
        return float(sums[-1]) - 1e-3 * self.gap

    def floors(self, cut: float) -> list[float]:
        """For each axis, the least rate of its factor in a mode that grows at `cut` or more."""
        if self.bound >= cut:
            tops = [float(axis.rates(1)[0]) for axis in self.axes]
            if sum(tops) >= cut:
                return [cut - (sum(tops) - top) for top in tops]
        return [math.inf] * len(self.axes)

    def is_tame(self, axis: Axis) -> bool:
        """Whether the norm along an axis says enough about its modes to trust residuals."""
        if not self.additive and axis.size > _QUANTITIES:
            # Modes that alternate from sample to sample fall between the snapshots.
            lowest = np.linalg.eigvalsh(hermitian_part(axis.tensor._unfolded()))[0]
            if lowest < -0.5 * math.exp(axis.bounds[0]):
                return False
        # A few quantities cannot hand an error on for long.
        if axis.is_hermitian or self.bound < 0 or axis.size <= _QUANTITIES:
            return True
        return bool(axis.bounds[0] - axis.rates(1)[0] <= 100 * self.gap)


@dataclass
class _Memo:
    #: By whether they serve for poles.
    grids: dict[bool, Grid] = field(default_factory=dict)


def grid_of(A: PairedTensor, region: Region, for_poles: bool) -> Grid | None:
    """The axes of a Kronecker sum, or in discrete time a product, if residuals can be trusted."""
    form = axes_of(A)
    if form is None or form.additive == region.discrete or not A._size[0]:
        return None
    grids = A._memo(_Memo).grids
    if for_poles not in grids:
        grids[for_poles] = Grid(tuple(Axis(f, form.additive, for_poles) for f in form.factors))
    grid = grids[for_poles]
    return grid if all(map(grid.is_tame, grid.axes)) else None
