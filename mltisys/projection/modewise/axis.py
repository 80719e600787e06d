"""One axis of a Kronecker sum: where its spectrum ends, and a basis for what fields reach in it.

The state is a sum of products of one motion ``exp(A_k t) v`` per axis, so a rational Krylov space
of each factor holds it (Kressner and Tobler, 2010).
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from mltisys._checks import EPS, Array
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import beside, triangle
from mltisys.projection.least_stable import leading_eigenvalues, unstable_subspace
from mltisys.projection.rational import Space
from mltisys.projection.scaling import Rates, Scaled
from mltisys.spectra.regions import LEFT_HALF_PLANE, Region, worst_first
from mltisys.spectra.stability import eigenvalues
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.kron_sum import KronSum
from mltisys.tensors.forms.sparse import Sparse
from mltisys.tensors.forms.sum import add

#: An axis this short is kept whole.
SHORT = 12


def _as_tensor(matrix: Any) -> PairedTensor:
    m = matrix.shape[0]
    if m > 200 and (sparse.issparse(matrix) or np.count_nonzero(matrix) < 16 * m):
        return Sparse((m,), (m,), sparse.csr_array(matrix))
    return dense(matrix.toarray() if sparse.issparse(matrix) else matrix)


def _symmetric_chain(matrix: Any) -> tuple[Array, Array, Array] | None:
    """The diagonals of a symmetric tridiagonal matrix that is similar to this, and the scaling."""
    below, middle, above = (matrix.diagonal(k) for k in (-1, 0, 1))
    count = sum(map(np.count_nonzero, (below, middle, above)))
    if np.iscomplexobj(middle) or matrix.count_nonzero() > count or not np.all(below * above > 0):
        return None
    logs = np.concatenate([[0], np.cumsum(np.log(below / above)) / 2])
    if np.ptp(logs) > 25:
        return None
    return middle, np.sign(above) * np.sqrt(below * above), np.exp(logs - logs.max())


class Axis:
    """A factor, dense or sparse. In a product of factors, rates are logarithms of moduli."""

    def __init__(self, factor: Any, additive: bool) -> None:
        self.tensor, self.additive, self.size = _as_tensor(factor), additive, factor.shape[0]
        self.matrix = self.tensor._unfolded() if self.tensor._is_dense else self.tensor._sparse()
        self.is_whole, self.region = self.size <= SHORT, Region(not additive)
        self.extent = float(abs(self.matrix).sum(axis=0).max(initial=0))
        self.is_hermitian = abs(self.matrix - self.matrix.conj().T).max() <= 8 * EPS * self.extent
        self._rates = np.zeros(0)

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
        return values.real if self.additive else np.log(np.abs(values) + 1e-300)

    def rates(self, count: int) -> Array:
        """The `count` greatest growth rates of its modes."""
        if self.is_hermitian and count <= len(self.bounds):
            return self.bounds[:count]
        if len(self._rates) < min(count, self.size):
            self._rates = self._leading(self.tensor, count)
        return self._rates[:count]

    @cached_property
    def bounds(self) -> Array:
        """The greatest few rates at which a norm can grow; for a whole axis, those of its modes."""
        if self.is_whole:
            return self._leading(self.tensor, self.size)
        if not self.additive:
            return np.log(np.linalg.svd(self.tensor._unfolded(), compute_uv=False) + 1e-300)
        part = (self.matrix + self.matrix.conj().T) / 2
        if self.tensor._is_dense:
            return np.linalg.eigvalsh(part)[::-1]
        return self._leading(_as_tensor(part), 3)

    @property
    def gap(self) -> float:
        """A slow rate of this axis, whatever constant has been added to it."""
        gaps = self.bounds[0] - self.bounds
        gaps = gaps[gaps > 1e3 * EPS * (self.extent if self.additive else 1)]
        return float(gaps[0]) if gaps.size else self.extent or 1.0

    def modes_above(self, rate: float, dual: bool) -> Array:
        """An orthonormal basis of the right, or left, modes that grow at this rate or more."""
        if self.bounds[0] < rate:
            return np.zeros((self.size, 0))
        tensor, shape = self.tensor.H if dual else self.tensor, (self.size,)
        if self.additive and not tensor._is_dense and (chain := _symmetric_chain(tensor._sparse())):
            above = rate, abs(rate) + 2 * self.extent
            vectors = linalg.eigh_tridiagonal(*chain[:2], select="v", select_range=above)[1]
            return np.linalg.qr(chain[2][:, None] * vectors)[0]
        moved = (
            add(tensor, Identity(shape, shape, -rate))
            if self.additive
            else tensor * math.exp(-rate)
        )
        if moved._is_dense:
            moved = KronSum(shape, shape, (moved._unfolded(),))
        return unstable_subspace(Scaled(moved, self.region)).basis

    def generator(self, decay: float) -> Scaled:
        """Dynamics with the same Krylov spaces, under which every norm falls at about `decay`."""
        decay, shape = max(decay, 0.3 * self.gap) / 2, (self.size,)
        if self.additive:
            A = add(self.tensor, Identity(shape, shape, -float(self.bounds[0]) - decay))
            rates = Rates(decay, self.extent + abs(self.bounds[0]) + decay)
        else:
            decay = math.expm1(min(decay, 1.0))
            A = add(self.tensor * math.exp(-self.bounds[0]), Identity(shape, shape, -1 - decay))
            rates = Rates(decay, 10 * (1 + decay))
        return Scaled(A, LEFT_HALF_PLANE, known_rates=rates)


class Basis:
    """An orthonormal basis V of one axis, for the motions from `primal` and back from `dual`.

    With `carry`, the states that are reached are also sent back, as by a weight on all of them.
    """

    def __init__(
        self,
        axis: Axis,
        decay: float,
        starts: tuple[Array, Array],
        modes: tuple[Array, Array],
        carry: bool,
        tol: float,
    ) -> None:
        self.axis, (primal, dual) = axis, starts
        if axis.is_whole:
            self.V = np.eye(axis.size)
        else:
            self.system = axis.generator(decay)
            if axis.is_hermitian:
                primal, dual, carry = beside(primal, dual), dual[:, :0], False
            space = self._space(self.system, primal, beside(*modes), tol)
            if carry and primal.size:
                points, states = space.responses(space.A)
                reached = np.hstack(list(np.abs(points)[:, None, None] * states))
                reached = (
                    np.hstack([reached.real, reached.imag]) if np.isrealobj(space.V) else reached
                )
                dual = beside(
                    dual, space.V @ triangle(adj(reached)).conj().T / np.abs(reached).max()
                )
            self.V = (self._space(self.system.H, dual, space.V, tol) if dual.size else space).V
        self.A = adj(self.V) @ axis.tensor._apply(self.V)

    @staticmethod
    def _space(system: Scaled, starts: Array, known: Array, tol: float) -> Space:
        if starts.size:
            basis, values, _ = np.linalg.svd(starts, full_matrices=False)
            starts = (basis * values)[:, values > 1e-2 * tol]
        space = Space(system, starts, known, np.zeros(0), weighted=True)
        space.converge(tol)
        return space

    def defect(self, dual: bool) -> Array:
        """The map from coordinates to the error that this axis's residual causes, in norm."""
        if self.axis.is_whole or not self.V.size:
            return np.zeros((1, self.V.shape[1]))
        A = (self.system.H if dual else self.system).A
        image = A._apply(self.V)
        return triangle(A._shifted_solver(0.0)(image - self.V @ (adj(self.V) @ image)))
