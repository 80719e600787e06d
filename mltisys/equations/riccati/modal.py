"""Riccati equations whose coefficients all decouple: one small equation per block.

The blocks are solved together, by doubling and Newton steps. The few that this leaves in doubt go
to the dense solver, which also says why an equation has no solution.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mltisys._checks import EPS, Array
from mltisys.equations.linear.modal import lyapunov_blocks
from mltisys.equations.riccati.dense.solve import solve_dense
from mltisys.equations.riccati.diagnosis import structural_fault
from mltisys.equations.riccati.problem import Problem
from mltisys.equations.riccati.results import Solution
from mltisys.errors import ConvergenceError, NoSolutionError, listing
from mltisys.kernels.batches import balancing, inverses, peaks, solved, spectra
from mltisys.kernels.blas import adj, hermitian_part
from mltisys.kernels.columns import fro
from mltisys.kernels.units import similar
from mltisys.spectra.regions import Region
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import zeros
from mltisys.tensors.forms.modal import decouple


class _Blocks(NamedTuple):
    """Stacks of the coefficients; without `weights`, which are R and S, B stands for G."""

    region: Region
    A: Array
    B: Array
    Q: Array
    weights: tuple[Array, ...]

    def only(self, which: Array) -> "_Blocks":
        A, B, Q, *weights = (stack[which] for stack in (self.A, self.B, self.Q, *self.weights))
        return _Blocks(self.region, A, B, Q, tuple(weights))

    def joined(self, which: Iterable[int]) -> Problem:
        """Some of the blocks as one dense equation."""
        own = self.only(np.array(list(which)))
        A, B, Q, *weights = (dense(block_diag(*stack)) for stack in (*own[1:4], *own.weights))
        return Problem(A, B, Q, self.region, *weights)

    def rescaled(self, scale: Array) -> "_Blocks":
        rows = scale[:, :, None]
        both = rows * scale[:, None, :]
        weights = self.weights and (self.weights[0], self.weights[1] * rows)
        B = self.B / (rows if weights else both)
        return _Blocks(self.region, similar(self.A, scale), B, self.Q * both, weights)

    def gain(self, X: Array) -> tuple[Array, Array]:
        """K, and the L for which the quadratic term is ``L^H K``."""
        L = adj(self.B) @ X
        if not self.weights:
            return X, L
        R, S = self.weights
        if self.region.discrete:
            R, L = R + L @ self.B, L @ self.A
        return solved(R, L + adj(S)), L + adj(S)

    def residual(self, X: Array) -> tuple[Array, Array, list[Array]]:
        """The closed loop, the residual and its terms."""
        (K, L), XA = self.gain(X), X @ self.A
        linear = [adj(self.A) @ XA, -X] if self.region.discrete else [XA, adj(XA)]
        terms = [*linear, -adj(L) @ K, self.Q]
        return self.A - self.B @ K, hermitian_part(sum(terms[1:], terms[0])), terms

    def standard(self, X: Array) -> tuple[Array, Array, Array]:
        """A, G and Q of the equation for what must be added to `X`."""
        (loop, residual, _), G = self.residual(X), self.B
        if self.weights:
            R = self.weights[0] + self.region.discrete * (adj(G) @ X @ G)
            G = hermitian_part(G @ solved(R, adj(G)))
        return loop, G, residual

    def units(self) -> Array:
        """The scaling of the states that balances each Hamiltonian."""
        A, G, Q = self.standard(np.zeros_like(self.Q))
        A, G = np.where(np.isfinite(A), A, self.A), np.nan_to_num(G, posinf=0, neginf=0)
        Q = np.where(np.isfinite(Q), Q, self.Q)
        own, dual = np.hsplit(balancing(np.block([[A, G], [Q, adj(A)]])), 2)
        return np.exp2(np.round(np.log2(own / dual) / 2))


def _scalar_roots(a: Array, g: Array, q: Array, discrete: bool) -> Array:
    half = (np.abs(a) ** 2 - 1 + g * q) / 2 if discrete else a.real
    root = np.sqrt(half**2 + g * q)
    # Each branch adds numbers of one sign.
    return np.where(half > 0, (root + half) / g, q / (root - half))


def _doubling(A: Array, G: Array, H: Array, discrete: bool) -> Array:
    identity = np.eye(A.shape[1])
    if len(identity) == 1:
        return _scalar_roots(A, G.real, H.real, discrete)
    if not discrete:
        # A Cayley transform, with its pole beyond the spectrum.
        pole = 1.3 * (np.abs(A).sum(axis=2).max(axis=1) + np.sqrt(peaks(G) * peaks(H)))
        pole = np.where(pole > 0, pole, 1)[:, None, None]
        inverse = inverses(shifted := A - pole * identity)
        W = inverses(shifted + G @ adj(inverse) @ H)
        A, G, H = (
            identity + 2 * pole * W,
            2 * pole * W @ G @ adj(inverse),
            2 * pole * adj(W) @ H @ inverse,
        )
    X, active = H.astype(np.result_type(A, G, H)), np.arange(len(A))
    for _ in range(50):
        WA, WG = np.split(solved(identity + G @ H, np.concatenate([A, G], axis=2)), 2, axis=2)
        step = hermitian_part(adj(A) @ H @ WA)
        A, G, H = A @ WA, hermitian_part(G + A @ WG @ adj(A)), H + step
        X[active] = H
        going = (peaks(step) > EPS * peaks(H)) | (peaks(A) > 1e-4)
        if not (going := going & (peaks(A) < 1e100)).any():
            break
        active, A, G, H = active[going], A[going], G[going], H[going]
    return X


def _attempt(blocks: _Blocks, start: float) -> tuple[Array, Array]:
    """The solutions found from a multiple of the identity, and which of them can be trusted."""
    region, identity = blocks.region, np.eye(blocks.A.shape[1])
    X = np.broadcast_to(start * identity, blocks.A.shape)
    X = (X + _doubling(*blocks.standard(X), region.discrete)).astype(blocks.A.dtype)
    trusted, active = np.zeros(len(X), bool), np.arange(len(X))
    for _ in range(4):
        loop, residual, _ = blocks.only(active).residual(X[active])
        good = np.isfinite(peaks(loop) + peaks(residual))
        # Rounding alone can move a pole that is stuck on the boundary by the root of eps.
        speed = peaks(loop[good] - region.discrete * identity)
        speed = np.maximum(speed, peaks(blocks.A[active[good]] - region.discrete * identity))
        good[good] = region.excess(spectra(loop[good])).max(axis=1) < -1e-6 * speed - 100 * EPS
        active = active[good]
        step = hermitian_part(
            lyapunov_blocks(adj(loop[good]), residual[good], region.discrete, checked=False)
        )
        X[active] += step
        sizes = np.sqrt(np.abs(np.einsum("kii->ki", X[active])))
        floor = 1e-3 * sizes.max(axis=1, keepdims=True)
        sizes = np.maximum(sizes, floor)
        settled = (np.abs(step) <= 1e-10 * sizes[:, :, None] * sizes[:, None, :]).all(axis=(1, 2))
        trusted[active[settled]] = True
        if not (active := active[~settled]).size:
            break
    return X, trusted


def _solutions(blocks: _Blocks) -> Array:
    scale = blocks.units()
    X, left = np.zeros_like(blocks.A), np.arange(len(scale))
    # From zero, doubling needs a regular R and a weight on every unstable mode.
    for start in (0.0, 1.0):
        if left.size:
            own = scale[left]
            found, trusted = _attempt(blocks.only(left).rescaled(own), start)
            X[left], left = found / own[:, :, None] / own[:, None, :], left[~trusted]
    left = left[np.argsort(-blocks.region.excess(spectra(blocks.A[left])).max(axis=1))]
    for done, k in enumerate(left):
        try:
            X[k] = solve_dense(blocks.joined([int(k)]), "auto", None, None).X.unfold()
        except NoSolutionError as error:
            rest = blocks.only(left[done : done + max(1, 100 // X.shape[1])])
            raise _fault(rest) or error from None
    return X


def _fault(blocks: _Blocks) -> NoSolutionError | None:
    """An error that names the modes to blame in all of these blocks."""
    if (fault := structural_fault(blocks.joined(range(len(blocks.A))).unfolded())) is not None:
        return fault
    a, g, q = blocks.standard(np.zeros_like(blocks.Q))
    if blocks.region.discrete or a.shape[1] > 1:
        return None
    if not (values := a[(a.real**2 + g.real * q.real <= 0) & ((g * q).real < 0)]).size:
        return None
    reason = f"the negative weight outweighs the modes at {listing(values)}"
    return NoSolutionError(f"the Riccati equation has no stabilizing solution: {reason}", values)


def modal_riccati(problem: Problem, tol: float | None = None) -> Solution | None:
    """Solve block by block, or return None if the coefficients do not decouple."""
    B, weights = problem.actuator, []
    if problem.R is not None:
        weights = [problem.R, problem.S or zeros(B.row_shape, B.col_shape)]
    if (found := decouple(problem.A, problem.Q, *weights, B)) is None:
        return None
    dtype = np.result_type(*(tensor._blocks for tensor in found))
    a, q, *stacks, b = (tensor._blocks.astype(dtype, copy=False) for tensor in found)
    blocks = _Blocks(problem.region, a, b, hermitian_part(q), tuple(stacks))
    with np.errstate(all="ignore"):
        x = _solutions(blocks)
    loop, residual, terms = blocks.residual(x)
    real = problem.dtype.kind == "f"
    X = gain = found[0]._with(x, real)
    if weights:
        gain = found[-1]._adjoint()._with(blocks.gain(x)[0], real)
    error = fro(residual.ravel())
    relative = error / (sum(fro(term.ravel()) for term in terms) or 1.0)
    if tol is not None and relative > tol:
        message = f"the relative residual stalled at {relative:.1e}, above {tol:.1e}"
        raise ConvergenceError(message, X, (error,))
    poles = spectra(loop)
    rates = -2 * problem.region.excess(poles).max(axis=-1)
    doubt = fro(np.linalg.norm(residual, axis=(-2, -1)) / rates) / (fro(x) or 1.0)
    return Solution(X, gain, poles.ravel(), relative, (error,), "modal", problem.region, doubt)
