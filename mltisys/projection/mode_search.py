"""The modes of a large tensor that are not stable, by shifted solves alone.

A random tensor is passed through Cayley transforms of A, none of which can shrink its part along
an unstable mode. Modes that dominate are converged and set aside. Once the rest has shrunk a
millionfold, the chance that an unstable mode remains is about one in a million, however non-normal
A is.
"""

import numpy as np

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys._progress import progress
from mltisys.errors import ConvergenceError
from mltisys.kernels.columns import beside, fro, real_span, rough_basis, times
from mltisys.kernels.lu import Solver
from mltisys.kernels.schur import reorder_schur, triangular_schur
from mltisys.projection.krylov import Krylov, deflate
from mltisys.spectra.regions import Region
from mltisys.spectra.subspaces import too_many
from mltisys.tensors.base import MAX_RANK, PairedTensor
from mltisys.tensors.solvers import solver_near

_MAX_SHIFTS, _ARNOLDI_STEPS = 150, 16


class Search:
    """The state of the search by Cayley transforms: the modes that are set aside so far."""

    def __init__(self, A: PairedTensor, region: Region, basis: Array) -> None:
        self.A, self.region, self.basis = A, region, basis
        self.random = np.random.default_rng(0)

    def deflate(self, columns: Array) -> Array:
        return deflate(self.basis, columns)

    def solver(self, shift: complex) -> Solver:
        return solver_near(self.A, shift if self.A._is_complex or shift.imag else shift.real)

    def dominant(self, recent: list[Array]) -> tuple[complex, Array]:
        """The Ritz pair on the recent iterates that makes up most of the latest."""
        basis = rough_basis(beside(*(x / fro(x) for x in recent)))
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

    def arnoldi(self, shift: complex, vector: Array) -> tuple[Array, Array]:
        """A shift-and-invert Krylov basis, and the inverse projected on it."""
        solve = self.solver(shift)
        start = self.deflate(solve(vector))
        require_fit((len(start), _ARNOLDI_STEPS + 1), start.dtype, "the search for unstable modes")
        space = Krylov(start, _ARNOLDI_STEPS + 1, start.dtype, self.basis)
        while not (space.is_full or space.is_invariant):
            space.grow(solve)
        return space.rows[: space.done].T, space.H[: space.done, : space.done]

    def converge(self, value: complex, vector: Array) -> complex | None:
        """Set aside the mode near this guess, with any that rounding cannot tell from it.

        The shift keeps its distance: next to a defective eigenvalue, solves lose every digit.
        """
        size = self.A._magnitude or 1.0
        for _ in range(3):
            shift = value + 3e-5 * size
            basis, H = self.arnoldi(shift, vector)
            T, U = triangular_schur(H)
            values = shift + 1 / np.diagonal(T)
            value = complex(values[np.abs(values - value).argmin()])
            cluster = np.flatnonzero(np.abs(values - value) <= 1e-6 * size)
            found = times(basis, reorder_schur(T, U, cluster)[1][:, : len(cluster)])
            value = complex(values[cluster].mean())
            if not self.A._is_complex:
                is_real = abs(value.imag) <= 1e-6 * size
                value = complex(value.real) if is_real else value
                found = real_span(found, len(cluster) * (1 if is_real else 2))
            image = self.deflate(self.A._apply(found))
            if fro(image - found @ (found.conj().T @ image)) <= 1e-11 * size:
                self.set_aside(found)
                return value
            vector = found.sum(axis=1, keepdims=True)
        return None

    def set_aside(self, vector: Array) -> None:
        count = self.basis.shape[1] + vector.shape[1]
        if count > MAX_RANK:
            raise too_many(f"over {MAX_RANK}")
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
