"""Spectra and shifted solves of Kronecker sums and rank-one tensors, from their factors.

Each factor is brought to triangular form, which makes the whole tensor triangular. Eigenvector
bases would make it diagonal but may be arbitrarily ill-conditioned, so only runs of the diagonal
whose eigenvectors are well-conditioned are diagonalized. A normal factor is one such run, and its
solve a division; the others are back substitution by blocks, in matrix products.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from mltisys._caching import cached_property
from mltisys._checks import EPS, Array
from mltisys._options import require_fit
from mltisys.kernels.balancing import components, most_normal
from mltisys.kernels.chains import chain_schur, stencil
from mltisys.kernels.columns import Solver
from mltisys.kernels.exponential import matrix_exponential
from mltisys.kernels.extended_precision import sparse_product
from mltisys.kernels.lu import singular
from mltisys.kernels.schur import is_diagonal, reorder_schur, triangular_schur
from mltisys.tensors.shapes import along, apply_mode, apply_outer

#: The product, over all modes, of the condition numbers that a change of basis may have.
_CONDITION = 1e5
#: A factor whose entries are this many times the slowest rate is applied in extended precision.
_STIFF = 1e8
#: Up to this size an exponential by squaring is right in every entry, and loses under five digits.
LONG_STEP = 1e4


class _Reduced(NamedTuple):
    """``factor = basis @ T @ inverse``, where T is diagonal within each run."""

    T: Array
    basis: Array
    inverse: Array
    runs: list[tuple[int, int]]


def _run_basis(T: Array, limit: float) -> Array | None:
    """Triangular eigenvectors of `T`, if their condition number is within `limit`."""
    if is_diagonal(T):
        return np.eye(len(T))
    values, vectors = np.linalg.eig(T)
    in_order = np.allclose(values, np.diagonal(T), rtol=1e-14, atol=0)
    sizes = np.linalg.svd(vectors, compute_uv=False)
    return vectors if in_order and sizes[0] <= limit * sizes[-1] else None


def _log_condition(T: Array) -> float:
    """The logarithm of the condition number of the eigenvectors."""
    if is_diagonal(T):
        return 0.0
    sizes = np.linalg.svd(np.linalg.eig(T)[1], compute_uv=False)
    return math.log(sizes[0] / max(sizes[-1], EPS * sizes[0]))


def _dealt(T: Array, U: Array, hands: int) -> tuple[Array, Array]:
    """Deal the sorted eigenvalues into `hands` runs: neighbours have the closest eigenvectors."""
    ranked = np.argsort(np.diagonal(T))
    return reorder_schur(T, U, np.concatenate([ranked[hand::hands] for hand in range(hands)]))


def _reduce(T: Array, U: Array, limit: float) -> _Reduced:
    edges = [0]
    blocks: list[Array] = []
    while (start := edges[-1]) < len(T):
        good, bad, best = start + 1, len(T) + 1, np.eye(1)
        stop = len(T) if start == 0 else min(len(T), start + 2 * len(blocks[-1]))
        while bad - good > 1:
            vectors = _run_basis(T[start:stop, start:stop], limit)
            if vectors is None:
                bad = stop
            else:
                good, best = stop, vectors
            stop = min((good + bad) // 2, 2 * good - start)
        edges.append(good)
        blocks.append(best)
    V = linalg.block_diag(*blocks)
    W = linalg.block_diag(*(np.linalg.inv(block) for block in blocks))
    reduced = np.triu(W @ T @ V, 1)
    runs = list(pairwise(edges))
    for start, stop in runs:
        reduced[start:stop, start:stop] = np.diag(np.diagonal(T)[start:stop])
    return _Reduced(reduced, U @ V, W @ U.conj().T, runs)


def _accurate_spectrum(factor: Array) -> Array:
    blocks = (most_normal(factor[np.ix_(own, own)]) for own in components(factor))
    return np.concatenate([np.linalg.eigvals(block) for block in blocks])


@dataclass(frozen=True, eq=False)
class Factorwise:
    """Square `factors`, one per mode, that make a Kronecker sum if `additive`, else a product."""

    factors: tuple[Array, ...]
    additive: bool

    @cached_property
    def _exact_forms(self) -> list[tuple[Array, Array] | None]:
        """For each factor that has one, a Schur form that keeps the digits of its slow rates."""
        return [chain_schur(factor) if self.additive else None for factor in self.factors]

    @cached_property
    def schur(self) -> list[tuple[Array, Array]]:
        """Triangular ``T, U`` of each factor."""
        return [form or triangular_schur(f) for f, form in zip(self.factors, self._exact_forms)]

    @cached_property
    def spectra(self) -> list[Array]:
        """Each factor's eigenvalues, which are more accurate than its Schur form's diagonal."""
        return [
            np.diagonal(T) if exact or is_diagonal(T) else _accurate_spectrum(factor)
            for factor, (T, _), exact in zip(self.factors, self.schur, self._exact_forms)
        ]

    def combine(self, values: Sequence[Array]) -> Array:
        """The sums or products of one of `values` per mode, in unfolding order."""
        require_fit(tuple(len(v) for v in values), np.result_type(*values), "the spectrum")
        operation = np.add if self.additive else np.multiply
        return reduce(operation.outer, reversed(values)).flatten()

    def eigenvalues(self) -> Array:
        """All U-eigenvalues, in the order of the Schur forms' diagonals."""
        return self.combine([np.diagonal(T) for T, _ in self.schur])

    def unitary_bases(self) -> tuple[Array, ...] | None:
        """Eigenvectors that go with `eigenvalues`, if every factor is normal."""
        if all(is_diagonal(T) for T, _ in self.schur):
            return tuple(U for _, U in self.schur)
        return None

    @cached_property
    def _reduced(self) -> list[_Reduced]:
        needs = [_log_condition(T) for T, _ in self.schur]
        budget, modes = math.log(_CONDITION), {}
        # The modes that need least go first and leave the rest of their share to the others.
        for done, mode in enumerate(np.argsort(needs)):
            share = budget / (len(needs) - done)
            T, U = self.schur[mode]
            if needs[mode] > share:
                T, U = _dealt(T, U, math.ceil(needs[mode] / share))
            modes[mode] = _reduce(T, U, math.exp(share))
            budget -= min(share, needs[mode])
        return [modes[mode] for mode in range(len(needs))]

    @cached_property
    def _is_rough(self) -> bool:
        """Whether the bases have cost a factor digits, as they do under strong convection."""
        return any(
            np.linalg.norm(mode.basis @ mode.T @ mode.inverse - factor)
            > 1e-12 * np.linalg.norm(factor)
            for mode, factor in zip(self._reduced, self.factors)
        )

    def solver(self, shift: complex) -> Solver:
        """Solve ``(tensor - shift I) X = columns``."""
        values = self.eigenvalues()
        if not values.size:
            return np.array
        gap, noise = np.abs(values - shift).min(), EPS * np.abs(values).max()
        if gap <= 4 * noise:
            raise singular(shift)
        modes = self._reduced
        real = not np.iscomplexobj(shift) and not any(map(np.iscomplexobj, self.factors))

        def solve(columns: Array) -> Array:
            count = columns.shape[1]
            dtype = np.result_type(columns, shift, *(mode.basis for mode in modes))
            if not count:
                return np.zeros(columns.shape, np.result_type(columns, shift, *self.factors))
            work = apply_outer([mode.inverse for mode in modes], columns).astype(dtype, copy=False)
            start = np.full(1, 0.0 if self.additive else 1.0)
            solved = self._substitute(len(modes) - 1, work.T, start, shift)
            result = apply_outer([mode.basis for mode in modes], solved.reshape(count, -1).T)
            return np.asfortranarray(result.real) if real and np.isrealobj(columns) else result

        def refined(columns: Array) -> Array:
            solution = solve(columns)
            return solution + solve(columns - self.apply(solution) + shift * solution)

        # A plain Schur form of a graded factor blurs its slow modes.
        blurred = not all(self._exact_forms) and 1e-9 * gap < noise < 1e-3 * gap
        return refined if blurred or (self._is_rough and noise < 1e-9 * gap) else solve

    def apply(self, columns: Array) -> Array:
        """The tensor times `columns`."""
        if not self.additive:
            return apply_outer(self.factors, columns)
        shape = [len(factor) for factor in self.factors]
        result = np.zeros(columns.shape, np.result_type(columns, *self.factors), order="F")
        for mode, (factor, stiff) in enumerate(zip(self.factors, self._stiff_stencils)):
            if stiff is None:
                result += apply_mode(factor, columns, shape, mode)
                continue
            fibres = np.moveaxis(columns.reshape(*shape, -1, order="F"), mode, 0)
            image = sparse_product(stiff, fibres.reshape(len(factor), -1)).reshape(fibres.shape)
            result += np.moveaxis(image, 0, mode).reshape(columns.shape, order="F")
        return result

    @cached_property
    def _stiff_stencils(self) -> list[Any]:
        """The factors whose rounding errors would swamp the slow modes, as of a thin layer."""
        diagonals = [np.abs(np.diagonal(factor)) for factor in self.factors]
        # Diffusion over m cells is about m^2 times as slow as in one.
        rates = [own[own > 0].min(initial=np.inf) / (len(own) or 1) ** 2 for own in diagonals]
        level = _STIFF * min(rates)
        return [
            stencil(factor) if np.abs(np.diagonal(factor, 1)).max(initial=0) > level else None
            for factor in self.factors
        ]

    def exponentials(self) -> tuple[Array, ...]:
        """The factors of the exponential of a Kronecker sum."""
        # Centred, no factor overflows or vanishes when only their sum is of moderate size.
        edges = [np.diagonal(T).real.max() if T.size else 0.0 for T, _ in self.schur]
        shifts = np.mean(edges) - np.array(edges)
        results = []
        for factor, exact, shift in zip(self.factors, self._exact_forms, shifts):
            if exact is None or np.abs(factor).max() < LONG_STEP:
                results.append(matrix_exponential(factor + shift * np.eye(len(factor))))
            else:
                T, U = exact
                results.append(U @ matrix_exponential(T + shift * np.eye(len(T))) @ U.T)
        return tuple(results)

    def _substitute(self, mode: int, work: Array, slower: Array, shift: complex) -> Array:
        """Solve in modes 0 to `mode`, given the combined eigenvalues of the `slower` modes.

        `work` has one slab per right-hand side and entry of `slower`, and is overwritten.
        """
        T, _, _, runs = self._reduced[mode]
        count = len(work)
        work = work.reshape(count * len(slower), len(T), -1)
        if mode == 0 and len(work) < len(runs):
            return self._solve_fibres(T, work[:, :, 0], np.tile(slower, count), shift)
        operation = np.add if self.additive else np.multiply
        values = operation.outer(slower, np.diagonal(T))
        for start, stop in reversed(runs):
            part = work[:, start:stop]
            if stop < len(T):
                known = along(T[start:stop, stop:], work[:, stop:])
                part = part - (known if self.additive else self._times_rest(mode, known, slower))
            if mode:
                own = values[:, start:stop].ravel()
                solved = self._substitute(mode - 1, part.reshape(count, -1), own, shift)
            else:
                solved = part.reshape(count, len(slower), -1) / (values[:, start:stop] - shift)
            if len(runs) == 1:
                return solved
            work[:, start:stop] = solved.reshape(part.shape)
        return work

    def _times_rest(self, mode: int, slabs: Array, slower: Array) -> Array:
        """In a product, multiply by the factors of every mode but `mode`."""
        faster = [reduced.T for reduced in self._reduced[:mode]]
        applied = apply_outer(faster, slabs.reshape(-1, slabs.shape[2]).T).T.reshape(slabs.shape)
        return applied * np.tile(slower, len(slabs) // len(slower))[:, None, None]

    def _solve_fibres(self, T: Array, fibres: Array, slower: Array, shift: complex) -> Array:
        """One triangular solve per fibre: faster than many short runs, as in a Jordan block."""
        matrix = np.array(T, dtype=fibres.dtype, order="F")
        trtrs = linalg.get_lapack_funcs("trtrs", (matrix,))
        diagonal = matrix.reshape(-1, order="F")[:: len(T) + 1]
        for fibre, value in zip(fibres, slower):
            if self.additive:
                diagonal[:] = np.diagonal(T) + (value - shift)
            else:
                np.multiply(T, value, out=matrix)
                diagonal -= shift
            fibre[:] = trtrs(matrix, fibre)[0]
        return fibres
