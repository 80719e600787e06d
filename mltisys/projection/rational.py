"""The rational Krylov space of (A, B): what few inputs can reach, in few vectors.

The space holds ``(s I - A)^-1 B`` along the whole stability boundary. Each step finds the point s
at which the projection's error is largest, and adds the solution for the residual there.
"""

import math
from typing import Any

import numpy as np
from scipy import sparse

from mltisys._checks import Array
from mltisys._options import require_fit, settings
from mltisys._progress import progress
from mltisys.errors import ConvergenceError
from mltisys.kernels.columns import beside, real_span, selection, times
from mltisys.kernels.krylov import Krylov
from mltisys.kernels.resolvent import resolvents
from mltisys.projection.scaling import Scaled
from mltisys.tensors.solvers import solver_near

_MAX_DIMENSION = 1200
#: Beyond this ratio of the fastest rate to the slowest, rounding in a basis that mixes the two
#: costs the slow rates a noticeable share of their digits.
_STIFF = 1e6
#: At most about so many resonances are checked in one step; the others take turns.
_RESONANCES = 60
_OFFSET = 1e-9


class Space:
    """An orthonormal basis V for the reach of the `ports` in a stable `system`.

    `A` is the projection ``V^H A V``. The basis starts with the columns `known`, and respects the
    system's `partition`. The ports count by their lengths. A residual counts by the steady state
    that it would bring about, so that a rough one counts little.
    """

    def __init__(self, system: Scaled, ports: Array, known: Array) -> None:
        self.system, n = system, len(ports)
        self.ports = B = ports[:, ports.any(axis=0)]
        dtype = np.result_type(system.A.dtype, B, known)
        whole, self.masks = system.partition
        start = len(whole) + (B.shape[1] + known.shape[1]) * len(self.masks)
        require_fit((n, min(n, start + 10)), dtype, "the projection space")
        wanted = start + (200 + 50 * B.shape[1]) * len(self.masks)
        capacity = min(n, wanted, _MAX_DIMENSION, settings.max_bytes // (n * dtype.itemsize))
        self.basis, self.images = Krylov(B[:, :0], capacity, dtype), np.empty((capacity, n), dtype)
        # Random sums of rows measure a residual without forming it, or squaring its rounding.
        buckets, random = 64 + 2 * B.shape[1], np.random.default_rng(0)
        self.sketch = sparse.csc_array(
            (random.choice([-1.0, 1.0], n), np.arange(n) % buckets, np.arange(n + 1)), (buckets, n)
        )
        self._smooth = system.A._shifted_solver(float(system.region.discrete))
        self.A, self.sketches = np.zeros((0, 0), dtype), np.zeros((2, buckets, 0), dtype)
        self.history: list[float] = []
        self._oscillates = False
        #: The tolerance that rounding kept out of reach, and the residual that it left.
        self._floor = math.inf, 0.0
        # The masks cover the large groups alone, so the small ones must not pass through them.
        self.add(selection(n, whole), whole=True)
        self.add(beside(known, self.ports))
        self._ports = self.restricted(self.ports)

    @property
    def V(self) -> Array:
        return self.basis.rows[: self.basis.count].T

    @property
    def leak(self) -> Array:
        """A short map from coordinates to the steady error that their residual causes, in norm."""
        return self.sketches[1] - self.sketches[0] @ self.A

    def restricted(self, columns: Array) -> Array:
        """``V^H columns``."""
        return times(self.V.T, columns.conj()).conj()

    def add(self, columns: Array, whole: bool = False) -> int:
        """Add what is new in `columns`, and say how many vectors that took."""
        old, basis = self.basis.count, self.basis
        if np.iscomplexobj(columns) and np.isrealobj(basis.rows):
            columns = beside(columns.real, columns.imag)
        for column in columns.T:
            for mask in [None] if whole else self.masks:
                if basis.count < len(basis.rows):
                    basis.absorb(column if mask is None else column * mask)
        if (k := basis.count) > old:
            fresh = self.V[:, old:]
            images = self.system.A._apply(fresh)
            self.images[old:k] = images.T
            below = (self.images[:old] @ fresh.conj()).T
            self.A = np.hstack([np.vstack([self.A, below]), self.restricted(images)])
            smoothed = self._smooth(fresh)
            parts = smoothed, fresh + smoothed if self.system.region.discrete else fresh
            sketches = [[self.sketch @ column for column in part.T] for part in parts]
            self.sketches = np.concatenate([self.sketches, np.swapaxes(sketches, 1, 2)], axis=2)
        return k - old

    def _grade(self) -> None:
        """Turn the basis so that slow and fast directions lie apart, and project anew."""
        rest = self.system.region.discrete * np.eye(len(self.A))
        turned = times(self.V, np.linalg.svd(self.A - rest)[2].conj().T)
        self.basis.count, self.A, self.sketches = 0, self.A[:0, :0], self.sketches[:, :, :0]
        self.add(turned, whole=True)
        self._ports = self.restricted(self.ports)

    def _rates(self) -> Array:
        """Where the resolvent must be right: along the boundary, and opposite each resonance.

        In discrete time these are the logarithms of the points.
        """
        slow, fast = self.system.rates
        poles = np.linalg.eigvals(self.A).astype(complex)
        if self.system.region.discrete:
            poles, fast = np.log(poles[np.abs(poles) > 0.1]), np.pi
        grid = 1j * np.geomspace(slow / 2, fast, 3 + int(4 * abs(np.log10(fast / slow))))
        resonances = np.sort_complex(-1j * poles[np.abs(poles.imag) > 2 * np.abs(poles.real)])
        if np.isrealobj(self.A):
            resonances = resonances[resonances.real > 0]
        else:
            grid = np.concatenate([grid, -grid])
        stride = 1 + len(resonances) // _RESONANCES
        resonances = resonances[len(self.history) % stride :: stride]
        mirrored = np.abs(resonances.imag) + 1j * resonances.real
        # A projection may have a pole at one of these for a while, which a small offset avoids.
        return np.concatenate([[0], grid, mirrored]) + _OFFSET * slow

    def responses(self) -> tuple[Array, Array]:
        """The `_rates` that matter, and at each the coordinates of the response to the ports."""
        rates = self._rates()
        ports = np.pad(self._ports, ((0, len(self.A) - len(self._ports)), (0, 0)))
        return rates, resolvents(self.A, ports, self._point(rates))

    def _point(self, rate: Any) -> Any:
        return np.exp(rate) if self.system.region.discrete else rate

    def _worst(self) -> tuple[float, complex, Array]:
        """The largest relative error, a shift that mends it, and the coordinates that cause it."""
        (rates, states), slow = self.responses(), self.system.rates.slow
        # A motion in time feels a frequency by the root of the bandwidth around it.
        states = states * np.sqrt(slow * (slow + np.abs(rates)))[:, None, None]
        errors = self.leak @ states
        terms = np.abs(self.sketches[1]) + 0.03 * np.abs(self.sketches[0]) @ np.abs(self.A)
        noise = 1e-14 * np.linalg.norm(terms @ np.abs(states), axis=(1, 2))
        sizes = np.linalg.norm(errors, axis=(1, 2))
        sizes = np.where(sizes <= noise, 0, sizes)
        best = int(np.argmax(sizes))
        _, values, turn = np.linalg.svd(errors[best], full_matrices=False)
        coordinates = states[best] @ turn[values >= 0.05 * values[0]].conj().T
        rate = complex(rates[best])
        # Real shifts are cheaper, but leave alone the waves that a flow carries a long way.
        self._oscillates |= len(self.history) > 12 and sizes[best] > 0.6 * max(self.history[-4:])
        if not (rate.real > 2 * _OFFSET * slow or self._oscillates):
            rate = complex(abs(rate))
        if not rate.imag and np.isrealobj(self.A):
            coordinates = real_span(coordinates, coordinates.shape[1])
        return float(sizes[best]), complex(self._point(rate)), coordinates

    def converge(self, tol: float, maxiter: int | None = None) -> float:
        """Grow until the relative error is below `tol`, and return it."""
        first, n = len(self.history), len(self.V)
        with progress("projection") as bar, np.errstate(all="ignore"):
            while self.ports.size and self.basis.count < n:
                try:
                    size, point, coordinates = self._worst()
                    self.history.append(size)
                    if size <= tol or self._is_at_floor(self.history[first:], tol):
                        return size
                    self._require_hope(self.history[first:], tol, maxiter)
                    residual = times(self.images[: len(self.A)].T, coordinates)
                    residual -= times(self.V, self.A @ coordinates)
                    solve = solver_near(self.system.A, point if point.imag else point.real)
                    if not (self.add(solve(residual)) or self.add(residual)):
                        return size
                except np.linalg.LinAlgError as error:
                    raise ConvergenceError(
                        "the projection broke down", None, self.history
                    ) from error
                bar.update()
        return 0.0

    def converge_graded(self, tol: float, maxiter: int | None = None) -> None:
        """`converge`, to a projection that keeps the slow rates of a stiff system too."""
        slow, fast = self.system.rates
        self.converge(tol, maxiter)
        if fast > _STIFF * slow and len(self.A):
            self._grade()
            self.converge(tol, maxiter)

    def _is_at_floor(self, history: list[float], tol: float) -> bool:
        """Whether rounding has stopped all progress close to the goal, now or in an earlier run."""
        (missed, floor), size = self._floor, history[-1]
        if tol >= missed and size <= 3 * floor:
            return True
        if len(history) > 6 and max(100 * tol, 1e-9, 3 * floor) > size > 0.5 * min(history[:-6]):
            self._floor = tol, size
            return True
        return False

    def _require_hope(self, history: list[float], tol: float, maxiter: int | None) -> None:
        """Give up once the space is full, or at this pace would be long before it is done."""
        room, count = len(self.basis.rows), self.basis.count
        hopeless = count == room or len(self.history) > (maxiter or math.inf)
        # The last resonances fall one by one, so a small residual can rest for long.
        patient = min(history) < 1e-4 and count * len(self.V) < 2**20
        if len(history) > 30 and room < len(self.V) and not patient:
            pace = math.log(min(history[:-20]) / min(history)) / 20
            steps = (room - count) * len(self.history) / count
            hopeless |= 3 * pace * steps < math.log(min(history) / tol)
        if hopeless or not np.isfinite(history[-1]):
            raise ConvergenceError(
                f"the projection had a relative residual of {history[-1]:.1e} with {count} "
                f"vectors, and would not reach {tol:.1e} with the {room} that fit. The inputs "
                "reach too many lightly damped modes, or maxiter or max_bytes is too small",
                None,
                self.history,
            )
