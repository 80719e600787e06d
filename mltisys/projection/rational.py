"""The rational Krylov space of (A, B): what few inputs can reach, in few vectors.

The space holds ``(s I - A)^-1 B`` wherever that is needed. Each step finds the point s at which
the projection's residual is largest, and adds the solution for that residual.
"""

import math
from collections.abc import Callable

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
from mltisys.spectra.regions import Region
from mltisys.tensors.solvers import solver_near

_MAX_DIMENSION = 1200


def extremes(values: Array, region: Region, count: int = 40) -> Array:
    """A few of `values` that outline them all: the least damped of each size."""
    rates = np.log(values[np.abs(values) > 1e-3].astype(complex)) if region.discrete else values
    kept = values[np.abs(values) > 1e-3] if region.discrete else values
    if len(kept) <= count:
        return kept
    sizes = np.log(np.abs(rates) + 1e-300)
    bins = ((sizes - sizes.min()) / (np.ptp(sizes) or 1) * (count / 2 - 1)).astype(int)
    order = np.lexsort((np.abs(rates.real) / np.exp(sizes), bins, rates.imag < 0))
    return kept[order[np.flatnonzero(np.diff(bins[order], prepend=-1))]]


class Space:
    """An orthonormal basis V for the reach of `B` in a stable `system`, with ``A = V^H A V``.

    It starts with the columns `known`, and respects the system's `partition`. The columns of B
    count alike. If `weighted`, they count by their lengths, and the residual by its share in the
    error of the Gramian's factor, in which a rough residual and a fast motion count little.
    """

    def __init__(
        self,
        system: Scaled,
        B: Array,
        known: Array | None = None,
        spectrum: Array | None = None,
        weighted: bool = False,
    ) -> None:
        self.system, n, lengths = system, len(B), np.linalg.norm(B, axis=0)
        self.ports = B[:, lengths > 0] / (1 if weighted else lengths[lengths > 0])
        known = B[:, :0] if known is None else known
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
        self._smooth = system.A._shifted_solver(0.0) if weighted else None
        self.A, self.sketches = np.zeros((0, 0), dtype), np.zeros((2, buckets, 0), dtype)
        self.history: list[float] = []
        self._oscillates = False
        #: The tolerance that rounding kept out of reach, and the residual that it left.
        self._floor = math.inf, 0.0
        spectrum = system.A._eigvals() if spectrum is None else spectrum
        #: Poles that matter beside the projection's own, such as those of parts out of reach.
        self.poles = np.zeros(0, complex) if spectrum is None else extremes(spectrum, system.region)
        self.knows_poles = spectrum is not None
        # The masks cover the large groups alone, so the small ones must not pass through them.
        self.add(selection(n, whole), whole=True)
        self.add(beside(known, self.ports))
        self._ports = times(self.V.conj().T, self.ports)

    @property
    def V(self) -> Array:
        return self.basis.rows[: self.basis.count].T

    @property
    def leak(self) -> Array:
        """A short map from coordinates to their residual, or if weighted to its error, in norm."""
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
            parts = (fresh, images) if self._smooth is None else (self._smooth(fresh), fresh)
            sketches = [[self.sketch @ column for column in part.T] for part in parts]
            self.sketches = np.concatenate([self.sketches, np.swapaxes(sketches, 1, 2)], axis=2)
        return k - old

    def _points(self, H: Array, on_boundary: bool) -> Array:
        """Where the resolvent must be right: at the poles' mirror images, or on the boundary."""
        discrete, (slow, fast) = self.system.region.discrete, self.system.rates
        poles = np.concatenate([np.linalg.eigvals(H), self.poles]).astype(complex)
        real = np.isrealobj(H) and np.isrealobj(self.basis.rows)
        poles = poles[poles.imag >= 0] if real else poles
        if len(poles) > 80:
            turn = len(self.history) % (stride := 1 + len(poles) // 40)
            poles = np.concatenate(
                [extremes(poles, self.system.region), np.sort(poles)[turn::stride]]
            )
        if discrete:
            poles, fast = (
                np.log(np.where(np.abs(poles) > 0.1, poles, 0.1 * np.exp(1j * np.angle(poles)))),
                2.3,
            )
        grid = np.geomspace(slow / 2, fast, 3 + int(4 * abs(np.log10(fast / slow))))
        rates = np.abs(poles.real) + 1j * np.where(
            np.abs(poles.imag) < 0.05 * np.abs(poles), 0, poles.imag
        )
        if on_boundary:
            grid = np.concatenate([[0], grid, [np.pi] * discrete])
            # Just off the boundary, where a projection may have an integrator for a while.
            rates = 1j * np.concatenate([poles.imag, grid, [] if real else -grid]) + 1e-9 * slow
        elif self._smooth is not None:
            # Motions in time need the boundary, though real shifts serve to get there.
            rates = np.concatenate(
                [
                    rates[np.abs(rates.imag) > 2 * rates.real],
                    1j * grid,
                    [] if real else -1j * grid,
                    [0],
                ]
            )
        else:
            rates = np.concatenate([rates + 1e-8 * slow, grid])
        return np.unique(np.exp(rates) if discrete else rates)

    def responses(self, H: Array, on_boundary: bool = False) -> tuple[Array, Array]:
        """The points that matter, and at each the coordinates of the response to the inputs."""
        points = self._points(H, on_boundary)
        ports = np.pad(self._ports, ((0, len(H) - len(self._ports)), (0, 0)))
        return points, resolvents(H, ports, points)

    def worst(self, H: Array, on_boundary: bool) -> tuple[float, complex, Array]:
        """The largest relative residual, where it is, and the coordinates that cause it."""
        points, states = self.responses(H, on_boundary)
        if self._smooth is not None:
            slow = self.system.rates.slow
            states = states * np.sqrt(slow * (slow + np.abs(points)))[:, None, None]
        residuals = self.leak @ states
        terms = np.abs(self.sketches[1]) + 0.03 * np.abs(self.sketches[0]) @ np.abs(self.A)
        noise = 1e-14 * np.linalg.norm(terms @ np.abs(states), axis=(1, 2))
        sizes = np.linalg.norm(residuals, axis=(1, 2))
        best = int(np.argmax(np.where(sizes > noise, sizes, 0)))
        _, values, turn = np.linalg.svd(residuals[best], full_matrices=False)
        coordinates = states[best] @ turn[values >= 0.05 * values[0]].conj().T
        point = complex(points[best])
        # Real shifts are cheaper, but leave alone the waves that a flow carries a long way.
        recent = self.history[-4:]
        self._oscillates |= len(self.history) > 12 and sizes[best] > 0.6 * max(recent)
        if not (point.real or self._smooth is None or self._oscillates):
            point = complex(abs(point))
        if not point.imag and np.isrealobj(H) and np.isrealobj(self.basis.rows):
            coordinates = real_span(coordinates, coordinates.shape[1])
        return float(sizes[best] * (sizes[best] > noise[best])), point, coordinates

    def converge(
        self,
        tol: float,
        dynamics: Callable[[], Array] | None = None,
        on_boundary: bool = False,
        maxiter: int | None = None,
    ) -> float:
        """Grow until the residual is below `tol` for the projected `dynamics`, and return it."""
        first, n = len(self.history), len(self.V)
        with progress("projection") as bar, np.errstate(all="ignore"):
            while self.ports.size and self.basis.count < n:
                try:
                    size, point, coordinates = self.worst(
                        dynamics() if dynamics else self.A, on_boundary
                    )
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

    def refute_unstable(self) -> bool:
        """Widen the space at the projection's unstable poles, and say whether it had any.

        The system is stable, so they are artefacts, as projections of second-order plants have.
        """
        values, vectors = np.linalg.eig(self.A)
        real = np.isrealobj(self.A)
        false = (self.system.region.excess(values) >= 0) & ((values.imag >= 0) | (not real))
        for value, mode in zip(values[false], times(self.V, vectors[:, false]).T):
            solve = solver_near(self.system.A, value if value.imag else value.real)
            self.add(solve(mode[:, None]))
        return bool(false.any()) and len(values) < len(self.V)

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
