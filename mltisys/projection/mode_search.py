"""The modes of a large tensor that are not stable, by shifted solves alone.

A random tensor is passed through Cayley transforms of A, none of which can shrink its part along
an unstable mode. Modes that dominate are converged and set aside. Once the rest has shrunk a
millionfold, the chance that an unstable mode remains is about one in a million, however non-normal
A is.
"""

import math
from typing import NamedTuple

import numpy as np

from mltisys._checks import EPS, Array
from mltisys._options import require_fit
from mltisys._progress import progress
from mltisys.errors import ConvergenceError
from mltisys.kernels.columns import Solver, beside, fro, real_span, rough_basis, times
from mltisys.kernels.krylov import Krylov, deflate
from mltisys.kernels.schur import reorder_schur, triangular_schur
from mltisys.projection.scaling import Scaled
from mltisys.spectra.subspaces import MAX_MODES, too_many
from mltisys.tensors.solvers import Resolvent, solver_near

_MAX_SHIFTS, _ARNOLDI_STEPS = 150, 16


class _Guess(NamedTuple):
    """An approximate eigenvalue, whose vector is ``basis @ coordinates``."""

    value: complex
    basis: Array
    coordinates: Array


class _Ritz(NamedTuple):
    """Approximate eigenvalues, and the relative residual of the Schur vectors up to each."""

    values: Array
    errors: Array
    basis: Array
    turn: Array

    def vectors(self, count: int) -> Array:
        return times(self.basis, self.turn[:, :count])


class Search:
    """The state of the search by Cayley transforms: the modes that are set aside so far."""

    def __init__(
        self, system: Scaled, basis: Array | None = None, resolvent: Resolvent | None = None
    ) -> None:
        self.resolvent = resolvent or Resolvent(system.A)
        self.A, self.region, self.rates = system.A, system.region, system.rates
        self.basis = np.zeros((self.A._size[0], 0)) if basis is None else basis
        #: The sum of the time constants of the transforms, which no mode that they shrank exceeds.
        self.duration = 0.0
        self.random = np.random.default_rng(0)

    def pace(self, value: complex) -> float:
        """The rate against which distances near `value` are measured."""
        return max(abs(value - self.region.discrete), self.rates.slow)

    def blur(self, value: complex) -> float:
        """How far rounding may scatter a defective eigenvalue at `value`."""
        pace = self.pace(value)
        size = self.rates.fast + self.region.discrete
        return float(np.clip(30 * np.sqrt(EPS * size * pace), 1e-6 * pace, 1e-2 * pace))

    def deflate(self, columns: Array) -> Array:
        return deflate(self.basis, columns)

    def solver(self, shift: complex) -> Solver:
        return self.resolvent.near(shift if self.A._is_complex or shift.imag else shift.real)

    def ranked(self, values: Array, vectors: Array, basis: Array, x: Array) -> list[_Guess]:
        """The Ritz pairs that make up most of `x`, the largest part first."""
        shares = np.abs(np.linalg.lstsq(vectors, basis.conj().T @ x, rcond=None)[0][:, 0])
        if not self.A._is_complex:
            shares[values.imag < 0] = 0
        guesses = []
        for index in np.argsort(-shares)[: np.count_nonzero(shares >= 0.3 * shares.max())]:
            value, vector = complex(values[index]), vectors[:, [index]]
            if not self.A._is_complex and abs(value.imag) < 1e-3 * abs(
                value - self.region.discrete
            ):
                value, vector = complex(value.real), vector.real
            guesses.append(_Guess(value, basis, vector))
        return guesses

    def glance(self, recent: list[Array]) -> list[_Guess]:
        """Guesses from the recent iterates, which cost no solve."""
        basis = rough_basis(beside(*(x / fro(x) for x in recent)))
        values, vectors = np.linalg.eig(basis.conj().T @ self.A._apply(basis))
        return self.ranked(values, vectors, basis, recent[-1])[:1]

    def survey(self, x: Array, value: complex) -> list[_Guess]:
        """Guesses from the inverse, which a trace of a very fast mode in `x` cannot mislead."""
        shift = self.region.discrete + math.sqrt(self.pace(value) * self.rates.slow)
        space = self.arnoldi(self.solver(complex(shift)), x, _ARNOLDI_STEPS)
        inverses, vectors = np.linalg.eig(space.H[: space.done, : space.done])
        values = shift + 1 / np.where(inverses == 0, 1e-300, inverses)
        return self.ranked(values, vectors, space.rows[: space.done].T, x)[:4]

    def arnoldi(self, solve: Solver, start: Array, steps: int) -> Krylov:
        require_fit((len(start), steps + 1), start.dtype, "the search for modes")
        space = Krylov(start, steps + 1, np.result_type(start, self.A.dtype), self.basis)
        while not (space.is_full or space.is_invariant):
            space.grow(solve)
        if not (space.done and np.isfinite(space.H).all()):
            raise ConvergenceError("the search for modes broke down in a shifted solve")
        return space

    def damp(self, x: Array, value: complex) -> list[Array]:
        """Apply, twice, the Cayley transform that vanishes at the stable image of `value`."""
        if self.region.discrete:
            radius = min(abs(value), 1 / (abs(value) or 1), 1 - 1e-6 * self.pace(value))
            zero = max(radius, 0.05) * np.exp(1j * np.angle(value))
            zero = zero if value.imag else complex(zero.real)
            pole, weight = 1 / zero.conjugate(), 1 / abs(zero)
        else:
            zero = complex(-max(abs(value.real), 1e-6 * self.pace(value)), value.imag)
            pole, weight = complex(self.resolvent.cheapest_shift(-zero.conjugate())), 1.0
            zero = -pole.conjugate()
        self.duration -= 1 / float(self.region.excess(np.array(zero)))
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

    def nearest(self, shift: complex, solve: Solver, vector: Array, steps: int) -> _Ritz:
        """The Schur vectors of a shift-and-invert Krylov space, the nearest to `shift` first."""
        space = self.arnoldi(solve, self.deflate(solve(vector)), steps)
        k = space.done
        T, U = triangular_schur(space.H[:k, :k])
        T, U = reorder_schur(T, U, np.argsort(-np.abs(np.diagonal(T)), kind="stable"))
        inverses = np.where(np.diagonal(T) == 0, 1e-300, np.diagonal(T))
        errors = np.sqrt(np.cumsum(np.abs(space.H[k, :k] @ U) ** 2)) / np.abs(inverses)
        return _Ritz(shift + 1 / inverses, errors, space.rows[:k].T, U)

    def accepts(self, found: Array) -> bool:
        """Set the orthonormal columns aside if, by A itself, they span an invariant subspace."""
        image = self.deflate(self.A._apply(found))
        if not fro(image - found @ (found.conj().T @ image)) <= 1e-11 * self.A._magnitude:
            return False
        self.set_aside(found)
        return True

    def collect(self, shift: float, count: int, floor: float = -np.inf) -> None:
        """Set aside about `count` modes next to `shift`, unless all are stabler than `floor`."""
        solve, n, wanted = solver_near(self.A, shift), self.A._size[0], self.basis.shape[1] + count
        vector = self.random.standard_normal((n, 1))
        for _ in range(12):
            ritz = self.nearest(shift, solve, vector, min(3 * count + 20, n - self.basis.shape[1]))
            if self.region.excess(ritz.values[0]) < floor:
                return
            distances = np.abs(ritz.values - shift)
            apart = np.diff(distances, append=np.inf) > list(map(self.blur, ritz.values))
            ends = 1 + np.flatnonzero(apart & (ritz.errors <= 1e-12))
            enough = ends[ends >= wanted - self.basis.shape[1]]
            k = int(enough[0] if enough.size else ends.max(initial=0))
            if k and not self.accepts(self.span(ritz.vectors(k), k)):
                k = 0
            if self.basis.shape[1] >= wanted or k == len(distances):
                return
            # Where the modes are crowded, a shift must come close to tell them apart.
            ahead = ritz.values[k : k + count]
            gap = max(np.abs(ahead - ahead[0]).max(), 0.1 * distances[k])
            if not k and gap < 0.5 * abs(shift - ahead[0].real):
                shift = ahead[0].real + np.sign(shift - ahead[0].real) * gap
                solve = solver_near(self.A, shift)
            vector = ritz.vectors(k + count)[:, k:].sum(axis=1, keepdims=True)
            vector = vector if self.A._is_complex else vector.real + vector.imag

    def span(self, columns: Array, rank: int) -> Array:
        return columns if self.A._is_complex else real_span(columns, rank)

    def converge(self, value: complex, vector: Array, is_exact: bool = False) -> complex | None:
        """Set aside the mode near this guess, with any that rounding cannot tell from it.

        The shift keeps its distance at first: next to a defective eigenvalue, solves lose every
        digit. Among crowded eigenvalues it has to come closer.
        """
        given = value
        for distance in (3e-2, 3e-3, 1e-4, 1e-5):
            value = given if is_exact else value
            shift = value + distance * self.pace(value) * (
                value / abs(value) if self.region.discrete and value else 1
            )
            ritz = self.nearest(shift, self.solver(shift), vector, _ARNOLDI_STEPS)
            value = complex(ritz.values[0])
            k = 1 + int(np.flatnonzero(np.abs(ritz.values - value) <= self.blur(value))[-1])
            found, value = ritz.vectors(k), complex(ritz.values[:k].mean())
            is_real = not self.A._is_complex and abs(value.imag) <= self.blur(value)
            value = complex(value.real) if is_real else value
            found = self.span(found, k if is_real else 2 * k)
            if ritz.errors[k - 1] <= 1e-12 and self.accepts(found):
                return value
            vector = found.sum(axis=1, keepdims=True)
        return None

    def set_aside(self, vector: Array) -> None:
        count = self.basis.shape[1] + vector.shape[1]
        if count > MAX_MODES:
            raise too_many(f"over {MAX_MODES}")
        require_fit((len(vector), count), self.A.dtype, "the unstable modes")
        self.basis = np.hstack([self.basis, np.linalg.qr(self.deflate(vector))[0]])

    def is_clear(self) -> bool:
        """Follow one random tensor until it has vanished, or has revealed an unstable mode."""
        x = self.deflate(self.random.standard_normal((self.A._size[0], 1)))
        recent, sizes, patience, surveyed = [x], [fro(x)], 4, np.inf
        guesses: list[_Guess] = []
        with progress("stability") as bar, np.errstate(all="ignore"):
            while not sizes[-1] <= 1e-6:
                hopeless = len(sizes) > _MAX_SHIFTS // 3 and min(sizes) > 1e-2 * sizes[0]
                if hopeless or len(sizes) > _MAX_SHIFTS or not np.isfinite(sizes[-1]):
                    raise ConvergenceError(
                        "the search for unstable modes did not settle: A has too many lightly "
                        "damped modes for its size. As a Kronecker sum or a rank-one tensor its "
                        "spectrum would come from the factors.",
                        history=sizes,
                    )
                guesses, patience = guesses or self.glance(recent), patience - 1
                growing = self.region.excess(np.array(guesses[0].value)) > 0
                stuck = patience <= 0 and (growing or sizes[-1] > 0.7 * sizes[-3])
                if stuck or sizes[-1] > 1e8 * sizes[0]:
                    guesses = self.survey(recent[-1], guesses[0].value)
                    value, basis, vector = guesses[0]
                    damped = self.region.excess(np.array(value)) < -1e-2 * self.pace(value)
                    resists, surveyed, patience = sizes[-1] > 0.5 * surveyed, sizes[-1], 3
                    look = resists or not damped
                    if look and (found := self.converge(value, times(basis, vector))) is not None:
                        if self.region.excess(np.array(found)) > -self.blur(found):
                            return False
                        recent, guesses = [self.deflate(recent[-1])], guesses[1:]
                        sizes.append(fro(recent[-1]))
                        continue
                recent = [*recent, *self.damp(recent[-1], guesses.pop(0).value)][-4:]
                sizes.append(fro(recent[-1]))
                bar.update()
        return True

    def run(self) -> Array:
        while not self.is_clear():
            pass
        return self.basis
