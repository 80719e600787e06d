"""The data of a Riccati equation: as tensors, and as balanced dense matrices."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys.equations.blas import adj, hermitian_part, is_regular, mm, solve
from mltisys.equations.wide import Wide, product
from mltisys.linalg._functions import balance
from mltisys.linalg._norms import fro
from mltisys.linalg._stability import Region
from mltisys.tensors.base import MAX_RANK, PairedTensor
from mltisys.tensors.low_rank import is_zero

LARGE_SCALE = (
    "At this size the equation must be continuous, and either have few inputs and a positive "
    f"semidefinite Q of low rank (at most {MAX_RANK}, such as C.H @ C), or have scalar B, Q and R "
    "and an A that is a Kronecker sum or of rank one, with normal factors."
)


@dataclass(frozen=True)
class Problem:
    """A Riccati equation given by `G`, or else by `B`, `R` and a cross term `S`."""

    A: PairedTensor
    Q: PairedTensor
    region: Region
    G: PairedTensor | None = None
    B: PairedTensor | None = None
    R: PairedTensor | None = None
    S: PairedTensor | None = None

    @property
    def dtype(self) -> np.dtype:
        tensors = (self.A, self.Q, self.G, self.B, self.R, self.S)
        return np.result_type(*(tensor.dtype for tensor in tensors if tensor is not None))

    @property
    def has_cross_term(self) -> bool:
        return self.S is not None and not is_zero(self.S)

    def unfolded(self) -> DenseProblem:
        """The same equation in matrices, if its Hamiltonian is within the size limit."""
        n, dtype = self.A._size[0], self.dtype
        require_fit((2 * n, 2 * n), dtype, "the dense Riccati solver", LARGE_SCALE)

        def matrix(tensor: PairedTensor) -> Array:
            return np.asfortranarray(tensor._unfolded(), dtype=dtype)

        A, Q = matrix(self.A), hermitian_part(matrix(self.Q))
        if self.B is None or self.R is None:
            return DenseProblem(
                A, Q, self.region, np.ones(n), hermitian_part(matrix(self.G or self.Q))
            )
        B = matrix(self.B)
        S = np.zeros_like(B) if self.S is None else matrix(self.S)
        return DenseProblem(
            A, Q, self.region, np.ones(n), None, (B, hermitian_part(matrix(self.R)), S)
        )


@dataclass(frozen=True)
class DenseProblem:
    """Matrices in coordinates ``x / scale``, with either `G` or `inputs`, which is B, R and S."""

    A: Array
    Q: Array
    region: Region
    scale: Array
    G: Array | None
    inputs: tuple[Array, Array, Array] | None = None

    @cached_property
    def standard(self) -> tuple[Array, Array, Array] | None:
        """A, G and Q with R and the cross term eliminated; None if R is singular."""
        if self.inputs is None:
            return None if self.G is None else (self.A, self.G, self.Q)
        B, R, S = self.inputs
        if not is_regular(R):
            return None
        G = hermitian_part(mm(B, solve(R, adj(B))))
        if not S.any():
            return self.A, G, self.Q
        cross = solve(R, adj(S))
        return self.A - mm(B, cross), G, hermitian_part(self.Q - mm(S, cross))

    def balanced(self) -> DenseProblem:
        """Rescale the states by powers of two that balance the Hamiltonian and keep its form."""
        if self.standard is not None:
            A, G, Q = map(np.abs, self.standard)
        else:
            B = np.abs(self.inputs[0]) if self.inputs else self.A
            A, Q = np.abs(self.A), np.abs(self.Q)
            G = mm(B, B.T) / (fro(mm(B.T, Q, B)) or 1.0)
        n = len(A)
        pattern = np.block([[A, G], [Q, A.T]])
        np.fill_diagonal(pattern, 0)
        exponents = np.log2(balance(pattern)[1])
        d = np.exp2(np.round((exponents[:n] - exponents[n:]) / 2))
        both = d[:, None] * d
        inputs = self.inputs and (
            self.inputs[0] / d[:, None],
            self.inputs[1],
            self.inputs[2] * d[:, None],
        )
        return replace(
            self,
            A=self.A * d / d[:, None],
            Q=self.Q * both,
            G=None if self.G is None else self.G / both,
            inputs=inputs,
            scale=self.scale * d,
        )

    def original(self, X: Array) -> Array:
        """A solution or residual in the caller's coordinates."""
        return X / self.scale / self.scale[:, None]

    def gain(self, X: Array) -> Array:
        """The feedback that goes with `X`; for an equation given by G, X itself."""
        if self.inputs is None:
            return X
        B, R, S = self.inputs
        BX = mm(adj(B), X)
        if self.region.discrete:
            return solve(R + mm(BX, B), mm(BX, self.A) + adj(S))
        return solve(R, BX + adj(S))

    @property
    def actuator(self) -> Array:
        """What `gain` is multiplied by in the closed loop: B, or G."""
        return self.inputs[0] if self.inputs else np.asarray(self.G)

    def closed_loop(self, X: Array) -> Array:
        """``A - B K``."""
        return self.A - mm(self.actuator, self.gain(X))

    def residual(self, X: Array, depth: int) -> tuple[Array, float]:
        """The residual in extended precision, and the size of its terms in the caller's units.

        It is built from B, R and S, because a rounded G would limit the accuracy.
        """
        A, wide = Wide(self.A), Wide(X)
        XA = product(wide, A, depth)
        linear = product(A.H, XA, depth) - wide if self.region.discrete else XA + XA.H
        if self.inputs is None:
            quadratic = product(product(wide, Wide(self.actuator), depth), wide, depth)
        else:
            B, R, S = map(Wide, self.inputs)
            L = product(XA.H if self.region.discrete else wide, B, depth) + S
            if self.region.discrete:
                R = R + product(B.H, product(wide, B, depth), depth)
            K = solve(R.rounded(), adj(L.rounded()))
            rest = solve(R.rounded(), (L.H - product(R, Wide(K), depth)).rounded())
            quadratic = product(L, Wide(K, rest), depth)
        terms = (X if self.region.discrete else XA.high, linear.high, quadratic.high, self.Q)
        size = sum(fro(self.original(term)) for term in terms)
        return hermitian_part((linear - quadratic + Wide(self.Q)).rounded()), size
