"""The few least stable modes of a large tensor, found without unfolding it.

With square factors they are read off the factors' Schur forms. Otherwise a random tensor is
passed through Cayley transforms of A, none of which can shrink its part along an unstable mode.
Modes that dominate are converged and set aside. Once the rest has shrunk a millionfold, the
chance that an unstable mode remains is about one in a million, however non-normal A is.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from mltisys._checks import EPS, Array
from mltisys._options import fits, require_fit
from mltisys._progress import progress
from mltisys.errors import ConvergenceError, NoSolutionError, TooLargeError, warn
from mltisys.linalg._hidden import HiddenMode, unobserved_modes
from mltisys.linalg._norms import fro, triangle
from mltisys.linalg._stability import Region, worst_first
from mltisys.linalg._structure import by_size, is_large
from mltisys.tensors.base import MAX_RANK, PairedTensor
from mltisys.tensors.factorwise import Factorwise, is_diagonal, reorder_schur
from mltisys.tensors.identity import Identity
from mltisys.tensors.kron_sum import KronSum
from mltisys.tensors.product import applied
from mltisys.tensors.shapes import apply_outer, kron_all, times
from mltisys.tensors.solvers import Solver, nudged

#: How many poles a large system reports when they do not all come from its factors.
LEADING_POLES = 6
_MAX_SHIFTS = 150


class Subspace(NamedTuple):
    """Orthonormal columns with ``A basis = basis small`` up to `error`; real for real A."""

    basis: Array
    small: Array
    error: float


def _subspace(A: PairedTensor, basis: Array) -> Subspace:
    image = A._apply(basis)
    small = basis.conj().T @ image
    return Subspace(basis, small, 10 * max(fro(image - basis @ small), EPS * A._magnitude))


def _too_many(count: str) -> TooLargeError:
    return TooLargeError(
        f"A has {count} modes that are unstable or barely stable, and at this size at most "
        f"{MAX_RANK} can be examined. A coarser or better damped model would work."
    )


def _real_span(columns: Array, rank: int) -> Array:
    """A real orthonormal basis of a subspace that is its own conjugate."""
    return np.linalg.svd(np.hstack([columns.real, columns.imag]), full_matrices=False)[0][:, :rank]


def _from_factors(A: PairedTensor, structure: Factorwise, region: Region) -> Array:
    values = structure.eigenvalues()
    normal = all(is_diagonal(T) for T, _ in structure.schur)
    # Rounding scatters a defective eigenvalue; all of it must be taken.
    edge = -(100 * EPS if normal else 1e-7) * np.abs(values).max(initial=0)
    sizes = [len(factor) for factor in structure.factors]
    chosen = np.flatnonzero(region.excess(values) >= edge)
    if not chosen.size:
        return np.zeros((len(values), 0))
    leading = [np.unique(index) for index in np.unravel_index(chosen, sizes, order="F")]
    box = tuple(map(len, leading))
    if len(chosen) > MAX_RANK or np.prod(box) > 20 * MAX_RANK:
        raise _too_many(str(len(chosen)))
    require_fit((len(values), len(chosen)), values.dtype, "the unstable modes")
    forms = [reorder_schur(T, U, own) for (T, U), own in zip(structure.schur, leading)]
    corners = tuple(T[:k, :k] for (T, _), k in zip(forms, box))
    small = KronSum(box, box, corners)._expand() if structure.additive else kron_all(corners)
    ranked = np.argsort(-region.excess(np.diagonal(small)), kind="stable")[: len(chosen)]
    turn = reorder_schur(small, np.eye(len(small), dtype=small.dtype), np.sort(ranked))[1]
    basis = apply_outer([U[:, :k] for (_, U), k in zip(forms, box)], turn[:, : len(chosen)])
    return basis if A._is_complex or np.isrealobj(basis) else _real_span(basis, len(chosen))


class _Search:
    """The state of the search by Cayley transforms: the modes that are set aside so far."""

    def __init__(self, A: PairedTensor, region: Region, basis: Array) -> None:
        self.A, self.region, self.basis = A, region, basis
        self.random = np.random.default_rng(0)

    def deflate(self, columns: Array) -> Array:
        for _ in range(2 if self.basis.size else 0):
            columns = columns - times(self.basis, times(self.basis.conj().T, columns))
        return columns

    def solver(self, shift: complex) -> Solver:
        shift = shift if self.A._is_complex or shift.imag else shift.real
        try:
            return self.A._shifted_solver(shift)
        except NoSolutionError:
            return nudged(self.A._shifted_solver, shift, self.A._magnitude)

    def dominant(self, recent: list[Array]) -> tuple[complex, Array]:
        """The Ritz pair on the recent iterates that makes up most of the latest."""
        columns = np.concatenate([x.T / fro(x) for x in reversed(recent)]).T
        sizes, turn = np.linalg.eigh(columns.conj().T @ columns)
        keep = sizes > 1e-12 * sizes[-1]
        basis = times(columns, turn[:, keep] / np.sqrt(sizes[keep]))
        values, vectors = np.linalg.eig(basis.conj().T @ self.A._apply(basis))
        shares = np.linalg.lstsq(vectors, basis.conj().T @ recent[-1], rcond=None)[0]
        best = np.argmax(np.abs(shares))
        value, vector = complex(values[best]), vectors[:, [best]]
        if not self.A._is_complex and abs(value.imag) < 1e-3 * abs(value):
            value, vector = complex(value.real), vector.real
        return value, times(basis, vector)

    def damp(self, x: Array, value: complex) -> list[Array]:
        """Apply, twice, the Cayley transform that vanishes at the stable image of `value`."""
        if self.region.discrete:
            zero = min(max(abs(value), 0.05), 0.999, 1 / (abs(value) or 1)) * np.exp(
                1j * np.angle(value)
            )
            zero = zero if value.imag else complex(zero.real)
            pole, weight = 1 / zero.conjugate(), 1 / abs(zero)
        else:
            zero = complex(-max(abs(value.real), 1e-8 * self.A._magnitude), value.imag)
            pole, weight = -zero.conjugate(), 1.0
        solve, gap = self.solver(pole), pole - zero
        iterates = []
        for _ in range(2):
            if self.A._is_complex or not pole.imag:
                x = weight * (x + (gap if self.A._is_complex else gap.real) * solve(x))
            else:
                # A transform and its conjugate, by partial fractions in one solve.
                residue = gap * (pole - zero.conjugate()) / (pole - pole.conjugate())
                x = weight**2 * (x + 2 * (residue * solve(x)).real)
            x = self.deflate(x)
            iterates.append(x)
        return iterates

    def converge(self, value: complex, vector: Array) -> complex | None:
        """Set a mode aside if Rayleigh quotient iteration from this guess finds one."""
        size, residual = self.A._magnitude, np.inf
        for _ in range(10):
            solve = self.solver(value + 1e-9 * size)
            for _ in range(2):
                vector = self.deflate(solve(vector))
                vector = vector / fro(vector)
            image = self.deflate(self.A._apply(vector))
            value, previous = complex(np.vdot(vector, image)), residual
            residual = fro(image - value * vector)
            if residual <= 1e-14 * size or 0.5 * previous < residual <= 1e-10 * size:
                self.set_aside(vector, value)
                return value
        return None

    def set_aside(self, vector: Array, value: complex) -> None:
        if np.iscomplexobj(vector) and not self.A._is_complex:
            vector = _real_span(vector, 2 if abs(value.imag) > 1e-9 * self.A._magnitude else 1)
        count = self.basis.shape[1] + vector.shape[1]
        if count > MAX_RANK:
            raise _too_many(f"over {MAX_RANK}")
        require_fit((len(vector), count), self.A.dtype, "the unstable modes")
        self.basis = np.hstack([self.basis, np.linalg.qr(self.deflate(vector))[0]])

    def is_clear(self) -> bool:
        """Follow one random tensor until it has vanished, or has revealed an unstable mode."""
        x = self.deflate(self.random.standard_normal((self.A._size[0], 1)))
        recent, sizes, patience = [x], [fro(x)], 4
        with progress("stability") as bar, np.errstate(all="ignore"):
            while not sizes[-1] <= 1e-6:
                hopeless = len(sizes) > _MAX_SHIFTS // 4 and min(sizes) > 1e-2 * sizes[0]
                if hopeless or len(sizes) > _MAX_SHIFTS or not np.isfinite(sizes[-1]):
                    raise ConvergenceError(
                        "the search for unstable modes did not settle: A has too many lightly "
                        "damped modes for its size. As a Kronecker sum or a rank-one tensor its "
                        "spectrum would come from the factors.",
                        history=sizes,
                    )
                value, vector = self.dominant(recent)
                patience -= 1
                growing = self.region.excess(np.array(value)) > 0
                stuck = patience <= 0 and (growing or sizes[-1] > 0.7 * sizes[-3])
                if stuck or sizes[-1] > 1e8 * sizes[0]:
                    patience, found = 3, self.converge(value, vector)
                    if found is not None:
                        if self.region.excess(np.array(found)) > -1e-7 * self.A._magnitude:
                            return False
                        recent = [self.deflate(recent[-1])]
                        sizes.append(fro(recent[-1]))
                        continue
                recent = [*recent, *self.damp(recent[-1], value)][-4:]
                sizes.append(fro(recent[-1]))
                bar.update()
        return True

    def run(self) -> Array:
        while not self.is_clear():
            pass
        return self.basis


def unstable_subspace(A: PairedTensor, region: Region) -> Subspace:
    """An invariant subspace that holds every mode that is not stable, and few others."""
    n = A._size[0]
    require_fit((n, 4), A.dtype, "the search for unstable modes")
    if (structure := A._factorwise()) is not None:
        return _subspace(A, _from_factors(A, structure, region))
    if (values := A._eigvals()) is not None:
        count = np.count_nonzero(region.excess(values) >= -100 * EPS * np.abs(values).max())
        if count > MAX_RANK:
            raise _too_many(str(count))
        if not count:
            return _subspace(A, np.zeros((n, 0)))
    return _subspace(A, _Search(A, region, np.zeros((n, 0))).run())


def unobserved_in(subspace: Subspace, C: PairedTensor, region: Region) -> list[HiddenMode]:
    """The modes in `subspace` that are not stable and that `C` does not see."""
    basis, small, error = subspace
    if not small.size:
        return []
    seen = applied(C, basis)
    if C._size[0] <= MAX_RANK:
        lengths = np.linalg.norm(C._unfolded(), axis=1)
        seen = seen[lengths > 0] / lengths[lengths > 0, None]
    else:
        seen = triangle(seen) / (C._magnitude or 1.0)
    # The distance to the other modes is unknown; the size of these modes stands in for it.
    tilt = np.clip(error / (fro(small) or 1.0), 1e-12, 1e-9)
    modes = unobserved_modes(small, seen, region, (error, tilt))
    return [mode._replace(vector=times(basis, mode.vector[:, None])[:, 0]) for mode in modes]


def _nearest_modes(search: _Search, centre: float, count: int) -> Array:
    """Eigenvectors near a point by shift-and-invert Arnoldi: as many as converge."""
    n, solve = search.A._size[0], search.solver(complex(centre))
    inverse = LinearOperator((n, n), lambda v: solve(v.reshape(n, 1)), dtype=search.A.dtype)
    start = search.random.standard_normal(n)
    try:
        return eigs(inverse, count + 4, v0=start, ncv=4 * count + 20, tol=1e-12, maxiter=30)[1]
    except ArpackNoConvergence as partial:
        return partial.eigenvectors


def leading_eigenvalues(A: PairedTensor, region: Region, count: int) -> Array:
    """The `count` least stable eigenvalues, or a few more where that would split a tie."""
    n = A._size[0]
    require_fit((n, 4 * count + 20), A.dtype, "the search for the leading poles")
    search = _Search(A, region, np.zeros((n, 0)))
    offset = 1e-5 * (A._magnitude or 1.0)
    centres = (1 + offset, -1 - offset) if region.discrete else (offset,)
    vectors = np.hstack([_nearest_modes(search, centre, count) for centre in centres])
    if not vectors.shape[1]:
        raise ConvergenceError("the Arnoldi iteration found no pole of this large system")
    basis = linalg.orth(vectors if A._is_complex else np.hstack([vectors.real, vectors.imag]), 1e-7)
    values = worst_first(np.linalg.eigvals(_subspace(A, basis).small), region)
    # Arnoldi finds the poles near one point, and may skip repeated ones: search beyond a cut.
    levels = region.excess(values)
    last = levels[min(count, len(levels)) - 1]
    below = levels[levels < last - 1e-6 * max(abs(last), abs(levels[-1]))]
    cut = (last + below[0]) / 2 if below.size else last - 1e-3 * abs(last)
    moved = A / (1 + cut) if region.discrete else A - Identity(A.row_shape, A.col_shape, float(cut))
    try:
        basis = _Search(moved, region, basis).run()
    except (ConvergenceError, TooLargeError):
        if fits((2 * n, 2 * n), A.dtype):
            raise
        warn("these poles are the ones nearest to zero frequency; others may be less stable")
    return _leading(np.linalg.eigvals(_subspace(A, basis).small), region, count)


def _leading(values: Array, region: Region, count: int) -> Array:
    values = worst_first(values.astype(complex), region)
    levels = region.excess(values)
    edge = levels[min(count, len(levels)) - 1]
    return values[levels >= edge - 1e-8 * abs(edge)]


def poles_of(A: PairedTensor, region: Region, count: int | None = None) -> Array:
    """Eigenvalues as complex numbers: the `count` least stable, or all that come cheaply."""
    wanted = count or LEADING_POLES

    def unfolded() -> Array:
        return np.linalg.eigvals(A._unfolded("computing all poles"))

    if (values := A._eigvals()) is None:
        if is_large(A) and 4 * wanted + 20 < A._size[0]:
            return by_size(
                A,
                lambda: leading_eigenvalues(A, region, wanted),
                lambda: _leading(unfolded(), region, wanted),
            )
        values = unfolded()
    values = values.astype(complex)
    return values if count is None else worst_first(values, region)[:count]
