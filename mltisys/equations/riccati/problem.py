"""The data of a Riccati equation: as tensors, and as balanced dense matrices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mltisys._caching import cached_property
from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys.kernels.balancing import balance
from mltisys.kernels.blas import adj, hermitian_part, is_regular, mm, solve
from mltisys.kernels.columns import fro
from mltisys.kernels.extended_precision import Wide, product
from mltisys.spectra.regions import Region
from mltisys.spectra.stability import eigenvalues
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.low_rank import is_zero
from mltisys.tensors.thin import FEW

LARGE_SCALE = (
    f"At this size there must be {FEW} inputs (outputs, for an estimator), or a positive definite "
    "R and at most half as many of them as states. Or else A, B and the weights must decouple: "
    "along the long modes, normal factors that commute. "
    "If A is a dense or sparse matrix from a grid, mlti.compress may find its structure."
)


@dataclass(frozen=True)
class Problem:
    """A Riccati equation. With `R`, the `actuator` is B and `S` a cross term; without, it is G."""

    A: PairedTensor
    actuator: PairedTensor
    Q: PairedTensor
    region: Region
    R: PairedTensor | None = None
    S: PairedTensor | None = None

    @property
    def dtype(self) -> np.dtype:
        tensors = (self.A, self.actuator, self.Q, self.R, self.S)
        return np.result_type(*(tensor.dtype for tensor in tensors if tensor is not None))

    @property
    def has_cross_term(self) -> bool:
        return self.S is not None and not is_zero(self.S)

    def require_dense(self) -> None:
        """Refuse an equation whose Hamiltonian is above the size limit."""
        remedy = f'{LARGE_SCALE} Then method="auto" works.'
        require_fit((2 * self.A._size[0],) * 2, self.dtype, "the dense Riccati solver", remedy)

    def unfolded(self) -> DenseProblem:
        """The same equation in matrices, if its Hamiltonian is within the size limit."""
        self.require_dense()
        n, dtype = self.A._size[0], self.dtype

        def matrix(tensor: PairedTensor) -> Array:
            return np.asfortranarray(tensor._unfolded(), dtype=dtype)

        A, B, Q = matrix(self.A), matrix(self.actuator), hermitian_part(matrix(self.Q))
        if self.R is None:
            return DenseProblem(A, hermitian_part(B), Q, self.region, np.ones(n))
        weights = (
            hermitian_part(matrix(self.R)),
            np.zeros_like(B) if self.S is None else matrix(self.S),
        )
        return DenseProblem(A, B, Q, self.region, np.ones(n), weights)


@dataclass(frozen=True)
class DenseProblem:
    """A `Problem` as matrices in the coordinates ``x / scale``; `weights` are R and S."""

    A: Array
    actuator: Array
    Q: Array
    region: Region
    scale: Array
    weights: tuple[Array, Array] | None = None

    @cached_property
    def is_regular(self) -> bool:
        """Whether R, if there is one, can be inverted."""
        return self.weights is None or is_regular(self.weights[0])

    @cached_property
    def standard(self) -> tuple[Array, Array, Array]:
        """A, G and Q with R and the cross term eliminated; raises LinAlgError for a singular R."""
        if self.weights is None:
            return self.A, self.actuator, self.Q
        if not self.is_regular:
            raise np.linalg.LinAlgError("R is singular")
        B, (R, S) = self.actuator, self.weights
        G = hermitian_part(mm(B, solve(R, adj(B))))
        if not S.any():
            return self.A, G, self.Q
        cross = solve(R, adj(S))
        return self.A - mm(B, cross), G, hermitian_part(self.Q - mm(S, cross))

    def balanced(self) -> DenseProblem:
        """Rescale the states by powers of two that balance the Hamiltonian and keep its form."""
        if self.is_regular:
            A, G, Q = map(np.abs, self.standard)
        else:
            A, B, Q = map(np.abs, (self.A, self.actuator, self.Q))
            G = mm(B, B.T) / (fro(mm(B.T, Q, B)) or 1.0)
        n = len(A)
        pattern = np.empty((2 * n, 2 * n), order="F")
        pattern[:n, :n], pattern[:n, n:], pattern[n:, :n], pattern[n:, n:] = A, G, Q, A.T
        discrete = self.region.discrete
        if not discrete:
            # A trace of the diagonal stops the scaling of a state that drives next to nothing.
            np.fill_diagonal(pattern, 1e-8 * np.diagonal(pattern))
        exponents = np.log2(balance(pattern, discrete)[1])
        return self.rescaled((exponents[:n] - exponents[n:]) / 2)

    def for_expensive_control(self) -> DenseProblem:
        """Rescale so that G is as large as A, which suits an X that only mirrors unstable poles."""
        ratio = fro(self.standard[1]) / (fro(self.A) or 1.0) if self.is_regular else 1.0
        return self.rescaled(np.full(len(self.A), np.log2(ratio or 1.0) / 2))

    def for_weak_reach(self) -> DenseProblem:
        """Measure each state by how far the inputs move it, for an X that is steeply graded."""
        n, links = len(self.A), np.abs(self.A - self.region.discrete * np.eye(len(self.A)))
        rate = np.abs(eigenvalues(links)).max() or 1.0
        source = np.abs(self.actuator).sum(axis=1, keepdims=True)
        reach = solve(2 * np.eye(n) - links / rate, source)[:, 0]
        if not (reached := reach > 0).any():
            return self
        exponents = np.log2(np.where(reached, reach / reach.max(), 1.0))
        return self.rescaled(np.maximum(exponents, -200)).for_expensive_control()

    def rescaled(self, exponents: Array) -> DenseProblem:
        """Divide each state by about two to the power of its exponent, which rounds nothing."""
        d = np.exp2(np.round(exponents))
        if (d == 1).all():
            return self
        both = (d[:, None] * d).T
        actuator = self.actuator / (both if self.weights is None else d[:, None])
        weights = self.weights and (self.weights[0], self.weights[1] * d[:, None])
        A, scale = self.A * d / d[:, None], self.scale * d
        return DenseProblem(A, actuator, self.Q * both, self.region, scale, weights)

    def original(self, X: Array) -> Array:
        """A solution or residual in the caller's coordinates."""
        return X / self.scale / self.scale[:, None] if self._is_scaled else X

    @cached_property
    def _is_scaled(self) -> bool:
        return bool(np.any(self.scale != 1))

    def gain(self, X: Array) -> Array:
        """The feedback that goes with `X`; for an equation given by G, X itself."""
        if self.weights is None:
            return X
        B, (R, S) = self.actuator, self.weights
        BX = mm(adj(B), X)
        if self.region.discrete:
            return solve(R + mm(BX, B), mm(BX, self.A) + adj(S))
        return solve(R, BX + adj(S))

    def closed_loop(self, X: Array) -> Array:
        """``A - B K``."""
        return self.A - mm(self.actuator, self.gain(X))

    def residual(self, X: Array, depth: int) -> tuple[Array, float]:
        """The residual in extended precision, and the size of its terms in the caller's units.

        It is built from B, R and S, because a rounded G would limit the accuracy.
        """
        A, wide = Wide(self.A), Wide(X)
        XA = product(wide, A, depth)
        # Only the Hermitian part of the terms counts.
        linear = product(A.H, XA, depth) - wide if self.region.discrete else XA.twice
        if self.weights is None:
            quadratic = product(product(wide, Wide(self.actuator), depth), wide, depth)
        else:
            B, R, S = map(Wide, (self.actuator, *self.weights))
            L = product(XA.H if self.region.discrete else wide, B, depth) + S
            if self.region.discrete:
                R = R + product(B.H, product(wide, B, depth), depth)
            K = solve(R.rounded(), adj(L.rounded()))
            rest = solve(R.rounded(), (L.H - product(R, Wide(K), depth)).rounded())
            quadratic = product(L, Wide(K, rest), depth)
        first = X if self.region.discrete else XA.high
        terms = first, hermitian_part(linear.high), quadratic.high, self.Q
        size = sum(fro(self.original(term)) for term in terms)
        return (linear - quadratic + Wide(self.Q)).hermitian_part(), size
