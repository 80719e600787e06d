"""The rational Krylov space of a few ports: what they can reach, in few vectors.

The space holds ``(s M - K)^-1 M ports`` along the whole stability boundary. Each step finds the
point s at which the projection's error is largest, and adds the solution for the residual there.
That solution only corrects the space, so it need not be exact.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mltisys._checks import Array
from mltisys._options import require_fit, settings
from mltisys._progress import progress
from mltisys.errors import ConvergenceError
from mltisys.kernels.blas import adj, hermitian_part
from mltisys.kernels.columns import beside, real_span, selection, times
from mltisys.kernels.krylov import Basis
from mltisys.kernels.resolvent import resolvents
from mltisys.projection.dynamics import Dynamics
from mltisys.spectra.stability import eigenvalues

_MAX_DIMENSION = 1200
#: Beyond this ratio of the fastest rate to the slowest, rounding in a basis that mixes the two
#: costs the slow rates a noticeable share of their digits.
_STIFF = 1e6
#: At most about so many resonances are checked in one step; the others take turns.
_RESONANCES = 60
#: The points keep this share of the slowest rate away from the boundary, where a projection may
#: have a pole for a while.
_OFFSET = 1e-9
#: Multiples of this fill the gaps between those before them most evenly.
_GOLDEN = (math.sqrt(5) - 1) / 2
#: So many random probes give a norm to within a factor of 2, but for one time in a thousand.
_PROBES = 16
#: The relative residual that a solve may leave if only its rough direction matters.
_ROUGH = 1e-2


@dataclass
class _Gauge:
    """Measures a residual by the steady error that it causes, in which a rough one counts little.

    Each of the `probes` takes a residual to a random sum over that error.
    """

    probes: Array
    #: What the probes see of ``M V`` and of ``K V``.
    weighed: Array
    moved: Array

    def emptied(self) -> _Gauge:
        return _Gauge(self.probes, self.weighed[:, :0], self.moved[:, :0])

    def add(self, weighed: Array, moved: Array) -> None:
        self.weighed = np.hstack([self.weighed, times(adj(self.probes), weighed)])
        self.moved = np.hstack([self.moved, times(adj(self.probes), moved)])


class Space:
    """A basis V that is orthonormal in the mass of stable `dynamics`, and ``A = V^H K V``.

    It starts with the columns `known`, respects the `partition`, and grows with each `reach`.
    """

    def __init__(self, dynamics: Dynamics, known: Array) -> None:
        self.dynamics, n, dtype = dynamics, len(known), np.result_type(dynamics.dtype, known)
        whole, self._masks = dynamics.partition
        start = len(whole) + known.shape[1] * len(self._masks)
        require_fit((n, min(n, start + _PROBES)), dtype, "the projection space")
        capacity = min(n, _MAX_DIMENSION, settings.max_bytes // (n * dtype.itemsize))
        self.basis, self.A = Basis(n, capacity, dtype, dynamics.mass), np.zeros((0, 0), dtype)
        self._gauges: dict[bool, _Gauge] = {}
        # The masks cover the large groups alone, so the small ones must not pass through them.
        self._extend(selection(n, whole))
        self.add(known)

    @property
    def V(self) -> Array:
        return self.basis.columns

    def sibling(self) -> Space:
        """An empty space for the same dynamics, which needs no solves for new probes."""
        other = Space(self.dynamics, self.V[:, :0])
        other._gauges = {dual: gauge.emptied() for dual, gauge in self._gauges.items()}
        return other

    def projection(self, dual: bool) -> Array:
        return adj(self.A) if dual else self.A

    def add(self, columns: Array) -> int:
        """Add what is new in `columns`, and say how many vectors that took."""
        if np.iscomplexobj(columns) and np.isrealobj(self.A):
            columns = beside(columns.real, columns.imag)
        parts = (columns if mask is None else columns * mask[:, None] for mask in self._masks)
        return sum(map(self._extend, parts))

    def _extend(self, columns: Array) -> int:
        dynamics, old = self.dynamics, len(self.A)
        if not (fresh := self.basis.extend(columns)).shape[1]:
            return 0
        moved = {False: dynamics.apply(fresh, False)}
        right = self.basis.overlaps(moved[False])
        if dynamics.is_hermitian:
            right[old:], below = hermitian_part(right[old:]), adj(right[:old])
        else:
            moved[True] = dynamics.apply(fresh, True)
            below = adj(self.basis.overlaps(moved[True])[:old])
        self.A = np.hstack([np.vstack([self.A, below]), right])
        for dual, gauge in self._gauges.items():
            gauge.add(self.basis.weighed(fresh), moved[dual])
        return fresh.shape[1]

    def _gauge(self, dual: bool, ports: int = 0) -> _Gauge:
        """That of one side. The first call makes it, wide enough to tell so many `ports` apart."""
        dynamics, n = self.dynamics, len(self.V)
        dual = dual and not dynamics.is_hermitian
        if dual not in self._gauges:
            count = min(max(_PROBES, 2 * ports), max(_PROBES, len(self.basis.rows)))
            sums = np.random.default_rng(0).choice([-1.0, 1.0], (count, n)).T / math.sqrt(count)
            if dynamics.mass is not None:
                sums *= np.sqrt(dynamics.mass.diagonal().real)[:, None]
            solve = dynamics.solver(float(dynamics.region.discrete), not dual, _ROUGH)
            gauge = _Gauge(solve(sums), np.zeros((count, 0)), np.zeros((count, 0)))
            for some in np.array_split(self.V, 1 + len(self.A) // _PROBES, axis=1):
                gauge.add(self.basis.weighed(some), dynamics.apply(some, dual))
            self._gauges[dual] = gauge
        return self._gauges[dual]

    def leak(self, dual: bool, size: int | None = None) -> Array:
        """A short map from coordinates to the steady error that their residual causes, in norm.

        With `size`, it is that of the projection on so many of the first vectors.
        """
        gauge, own = self._gauge(dual), slice(size)
        return gauge.moved[:, own] - gauge.weighed[:, own] @ self.projection(dual)[own, own]

    def resonance(self, margin: float) -> float:
        """How much more harm a residual does at some frequency than in the steady state.

        A pole of the projection that is nearer to the boundary than `margin` is an artefact.
        """
        if self.dynamics.is_hermitian:
            return 1.0
        region, poles = self.dynamics.region, eigenvalues(self.A)
        dampings = np.maximum(np.abs(region.excess(poles)), margin)
        return float(np.max(np.abs(poles - region.discrete) / dampings, initial=1))

    def alike(self, ports: Array, dual: bool = False) -> Array:
        """The `ports` in units in which each brings about as large a state as a slow one would."""
        steady = adj(self._gauge(dual, ports.shape[1]).probes) @ self.basis.weighed(ports)
        sizes = np.linalg.norm(steady, axis=0) * self.dynamics.rates.slow
        return ports / np.where(sizes > 0, sizes, 1)

    def grade(self) -> bool:
        """Turn the basis of stiff dynamics so that slow and fast directions lie apart.

        The projection then keeps the digits of the slow rates. Say whether there was a need to.
        """
        slow, fast = self.dynamics.rates
        if fast <= _STIFF * slow or not len(self.A):
            return False
        rest = self.dynamics.region.discrete * np.eye(len(self.A))
        turned = times(self.V, adj(np.linalg.svd(self.A - rest)[2]))
        self.basis.count, self.A = 0, self.A[:0, :0]
        self._gauges = {dual: gauge.emptied() for dual, gauge in self._gauges.items()}
        self._extend(turned)
        return True

    def refute(self) -> bool:
        """Widen the space at the projection's unstable poles, and say whether it had any.

        The dynamics are stable, so they are artefacts, as projections of second-order plants have.
        """
        values, vectors = np.linalg.eig(self.A)
        is_false = self.dynamics.region.excess(values) >= 0
        is_false &= (values.imag >= 0) | np.iscomplexobj(self.A)
        for value, mode in zip(values[is_false], times(self.V, vectors[:, is_false]).T):
            solve = self.dynamics.solver(value if value.imag else value.real, False, 0.0)
            self.add(solve(self.basis.weighed(mode[:, None])))
        return bool(is_false.any())

    def _rates(self, H: Array, turn: int) -> Array:
        """Where the resolvent of H must be right: along the boundary, and opposite each resonance.

        In discrete time these are the logarithms of the points.
        """
        slow, fast = self.dynamics.rates
        poles = np.linalg.eigvals(H[:0, :0] if self.dynamics.is_hermitian else H).astype(complex)
        if self.dynamics.region.discrete:
            poles, fast = np.log(poles[np.abs(poles) > 0.1]), np.pi
        grid = 1j * np.geomspace(slow / 2, fast, 3 + int(4 * abs(np.log10(fast / slow))))
        if not self.dynamics.is_hermitian:
            # A shift on the boundary leaves no error at its own point, so each turn has new ones.
            grid[1:-1] *= (grid[1] / grid[0]).real ** (turn * _GOLDEN % 1 - 0.5)
        poles = poles[np.abs(poles.imag) > 2 * np.abs(poles.real)]
        if np.isrealobj(H):
            poles = poles[poles.imag > 0]
        else:
            grid = np.concatenate([grid, -grid])
        stride = 1 + len(poles) // _RESONANCES
        poles = poles[np.argsort(poles.imag)][turn % stride :: stride]
        return np.concatenate([[0], grid, np.abs(poles.real) + 1j * poles.imag]) + _OFFSET * slow

    def _point(self, rate: Any) -> Any:
        return np.exp(rate) if self.dynamics.region.discrete else rate

    def responses(self, ports: Array, dual: bool = False, turn: int = 0) -> tuple[Array, Array]:
        """The `_rates` that matter, and at each the response to the coordinates `ports`."""
        H, ports = self.projection(dual), np.pad(ports, ((0, len(self.A) - len(ports)), (0, 0)))
        rates = self._rates(H, turn)
        if not self.dynamics.is_hermitian:
            return rates, resolvents(H, ports, self._point(rates))
        poles, modes = np.linalg.eigh(H)
        amplitudes = adj(modes) @ ports / (self._point(rates)[:, None] - poles)[:, :, None]
        return rates, modes @ amplitudes

    def _worst(self, ports: Array, dual: bool, turn: int) -> tuple[float, complex, Array]:
        """The largest relative error, its rate, and the coordinates that cause it."""
        (rates, states), slow = self.responses(ports, dual, turn), self.dynamics.rates.slow
        # A motion in time feels a frequency by the root of the bandwidth around it.
        states = states * np.sqrt(slow * (slow + np.abs(rates)))[:, None, None]
        gauge, errors = self._gauge(dual), self.leak(dual) @ states
        terms = np.abs(gauge.moved) + 0.03 * np.abs(gauge.weighed) @ np.abs(self.projection(dual))
        noise = 1e-14 * np.linalg.norm(terms @ np.abs(states), axis=(1, 2))
        sizes = np.linalg.norm(errors, axis=(1, 2))
        sizes = np.where(sizes <= noise, 0, sizes)
        best = int(np.argmax(sizes))
        _, values, mixtures = np.linalg.svd(errors[best], full_matrices=False)
        coordinates = states[best] @ adj(mixtures[values >= 0.05 * values[0]])
        return float(sizes[best]), complex(rates[best]), coordinates

    def _mend(
        self, rate: complex, coordinates: Array, dual: bool, history: list[float], exactness: float
    ) -> int:
        """Add the correction for the residual of these `coordinates`; say how many vectors."""
        dynamics = self.dynamics
        is_slow = len(history) > 4 and history[-1] > 0.6 * max(history[-5:-1])
        # Real shifts are cheaper, but leave alone the waves that a flow carries a long way.
        has_waves = not dynamics.is_hermitian and _has_slowed(history)
        if not (has_waves or rate.real > 2 * _OFFSET * dynamics.rates.slow):
            rate = complex(abs(rate))
        if not rate.imag and np.isrealobj(self.A):
            coordinates = real_span(coordinates, coordinates.shape[1])
        both = times(self.V, np.hstack([coordinates, self.projection(dual) @ coordinates]))
        states, slopes = np.hsplit(both, 2)
        residual = dynamics.apply(states, dual) - self.basis.weighed(slopes)
        shift = self._point(rate if rate.imag else rate.real)
        shift = shift if is_slow else dynamics.cheapest_shift(shift)
        # The smaller a correction is, the fewer of its digits matter.
        solve = dynamics.solver(shift, dual, min(exactness / min(history[-1], 1), _ROUGH))
        corrections = solve(residual)
        if dynamics.has_cheap_solves:
            corrections = beside(corrections, solve(self.basis.weighed(corrections)))
        return self.add(corrections) or self.add(residual)

    def reach(
        self,
        ports: Array,
        tol: float,
        dual: bool = False,
        maxiter: int | None = None,
        exactness: float = 0.0,
    ) -> float:
        """Grow until the response to the `ports` has an error below `tol`, and return the error.

        The ports count by their lengths. The solves may leave errors of the size `exactness`.
        """
        ports, n, history = ports[:, ports.any(axis=0)], len(ports), list[float]()
        self.add(ports)
        coordinates = self.basis.overlaps(self.basis.weighed(ports))
        room = len(self.A) + (200 + 50 * ports.shape[1]) * len(self._masks)
        self._gauge(dual, ports.shape[1])
        with progress("projection") as bar, np.errstate(all="ignore"):
            while ports.size and len(self.A) < n:
                try:
                    size, rate, worst = self._worst(coordinates, dual, len(history))
                    history.append(size)
                    if size <= tol or _is_at_floor(history, tol):
                        return size
                    self._require_hope(history, tol, min(room, len(self.basis.rows)), maxiter)
                    if not self._mend(rate, worst, dual, history, exactness):
                        return size
                except np.linalg.LinAlgError as error:
                    raise ConvergenceError("the projection broke down", None, history) from error
                bar.update()
        return 0.0

    def _require_hope(
        self, history: list[float], tol: float, room: int, maxiter: int | None
    ) -> None:
        """Give up once the space has no more `room`, or at this pace would long before the end."""
        count, n = len(self.A), len(self.V)
        hopeless = count >= room or len(history) > (maxiter or math.inf)
        # The last resonances fall one by one, so a small residual can rest for long.
        patient = min(history) < 1e-4 and count * n < 2**20
        if len(history) > 30 and room < n and not patient:
            pace = math.log(min(history[:-20]) / min(history)) / 20
            steps = (room - count) * len(history) / count
            hopeless |= 3 * pace * steps < math.log(min(history) / tol)
        if hopeless or not np.isfinite(history[-1]):
            raise ConvergenceError(
                f"the projection had a relative residual of {history[-1]:.1e} with {count} "
                f"vectors, and would not reach {tol:.1e} with the {room} that fit. The inputs "
                "reach too many lightly damped modes, or maxiter or max_bytes is too small",
                None,
                history,
            )


def _has_slowed(history: list[float]) -> bool:
    """Whether, after the first dozen steps, any has failed to gain on the four before it."""
    return any(history[k] > 0.6 * max(history[k - 4 : k]) for k in range(13, len(history)))


def _is_at_floor(history: list[float], tol: float) -> bool:
    """Whether rounding has stopped all progress close to the goal."""
    return len(history) > 6 and max(100 * tol, 1e-9) > history[-1] > 0.5 * min(history[:-6])
