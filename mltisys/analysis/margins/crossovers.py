"""The frequencies at which one loop has gain 1, or is real and negative.

They are the zeros of ``1 - L~ L`` and of ``L - L~`` on the boundary, where ``L~`` is the adjoint
system. Eigenvalues tell them apart, however close they lie, and the response itself locates them.
"""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.optimize import brentq, minimize_scalar

from mltisys._checks import EPS, Array
from mltisys._options import require_fit
from mltisys.analysis.margins.contour import contour_of
from mltisys.analysis.margins.response import Response
from mltisys.analysis.peak import climbed
from mltisys.analysis.transfer import Transfer, boundary_points, continuous_poles
from mltisys.errors import warn
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import fro
from mltisys.projection.routes import dense_work

#: A condition that holds this closely at every frequency holds identically.
_FLAT = 1e-9
#: The gains down to which crossovers are sought, in turn.
_FLOORS = (1e-2, 1e-3, 1e-5, 1e-9, 0.0)


def log_gain(values: Array) -> Array:
    """Zero at a gain crossover."""
    return np.log(np.maximum(np.abs(values), 1e-300))


def _sine(values: Array) -> Array:
    return np.sin(np.angle(values))


def _turn(values: Array) -> Array:
    return np.angle(-values)


def _zeros(transfer: Transfer, dt: float, rate: float, of_gain: bool) -> Array:
    """Frequencies near the zeros of ``1 - L~ L``, or of ``L - L~``; extra ones do no harm."""
    (A, B, C), d = transfer.balanced, transfer.D.item()
    if not (B.any() and C.any()):
        return np.zeros(0)
    n, even = len(A), math.sqrt(fro(C)) / math.sqrt(fro(B))
    require_fit((2 * n + 1,) * 2, np.result_type(A, B, C, d), "the search for crossovers")
    B, C, O, I = B * even, C / even, np.zeros((n, n)), np.eye(n)
    # The unknowns are the states of L and of L~, and the input. These rows are signals.
    u, y, back = np.eye(1, 2 * n + 1, 2 * n), np.block([C, 0 * C, d]), np.block([0 * C, adj(B), 0])
    fed = y if of_gain else u
    forward, adjoint = np.block([A, O, B]), np.block([O, adj(A), 0 * B]) + adj(C) * fed
    x, p, last = np.block([I, O, 0 * B]), np.block([O, I, 0 * B]), back + np.conj(d) * fed
    M = np.vstack([forward, p if dt else adjoint, last - (u if of_gain else y)])
    N = np.vstack([x, adjoint if dt else -p, 0 * u])
    # Inverting about a middle rate is quicker than QZ, and serves slow and fast zeros alike.
    shift = math.exp(min(rate * dt, 0.7)) if dt else rate
    with np.errstate(all="ignore"):
        *_, inverse, singular = linalg.get_lapack_funcs("gesv", (M, N))(M - shift * N, N)
        if singular or not np.isfinite(inverse).all():
            return np.zeros(0)
        values = shift + 1 / linalg.eigvals(inverse, check_finite=False)
    rates = continuous_poles(values[np.isfinite(values)], dt)
    return rates.imag[np.abs(rates.real) <= 0.3 * np.abs(rates)]


def _root(f: Callable[[float], Any], low: float, high: float) -> float:
    """The root between samples of opposite signs."""
    at_low, at_high = f(low), f(high)
    if not at_low * at_high < 0:
        # One of them is the root within rounding, and has changed sign on being computed again.
        return low if abs(at_low) < abs(at_high) else high
    return brentq(f, low, high, xtol=EPS * min(high - low, max(abs(low), abs(high))), disp=False)


class Crossover(NamedTuple):
    omega: float
    value: complex


def _closest(values: Callable[[Array], Array], low: float, high: float) -> Crossover:
    """The point between two frequencies that is nearest to -1."""
    offset = minimize_scalar(
        lambda step: abs(1 + values(np.array([low + step]))[0]),
        bounds=(0, high - low),
        method="bounded",
        # At a minimum the distance changes by the square of the offset.
        options={"xatol": math.sqrt(EPS) * (high - low)},
    ).x
    return Crossover(float(low + offset), complex(values(np.array([low + offset]))[0]))


def dips(
    values: Callable[[Array], Array], omega: Array, ends: list[Crossover], error: float
) -> list[Crossover]:
    """Where a curve with this `error` passes -1, and one of its `ends` if that is nearer still."""
    # It takes as long to import as the rest of the package.
    from scipy.signal import find_peaks

    distances = np.abs(1 + values(omega))
    omega, distances = omega[np.isfinite(distances)], distances[np.isfinite(distances)]
    lowest = find_peaks(-distances, prominence=10 * error + _FLAT * distances)[0]
    found = [_closest(values, omega[k - 1], omega[k + 1]) for k in lowest]
    others = [*ends, _closest(values, *omega[:2]), _closest(values, *omega[-2:])]
    finite = [point for point in (*found, *others) if np.isfinite(point.value)]
    nearest = min(finite, key=lambda point: round(abs(1 + point.value), 12))
    return sorted({*found, nearest}, key=lambda point: point.omega)


class _Candidate(NamedTuple):
    omega: float
    value: complex
    #: The samples of one sign on either side, the nearest first; none if it needs no search.
    sides: tuple[Array, ...] = ()


class Crossovers:
    """The crossovers of a loop with one input and one output."""

    def __init__(self, response: Response) -> None:
        self.response, self.dt = response, float(response.sys.dt)
        self.is_real = response.sys.dtype.kind == "f"
        self.contour = contour_of(response, 0.3 if response.transfer else 0.15)
        self.omega = self._separating()
        self.samples, self.errors = (x[:, 0, 0] for x in response.sketch(self.omega))
        if response.transfer is None:
            self._look_into_dips()
            self.errors = np.zeros(len(self.omega))
        self._located: dict[tuple[Any, float, float], tuple[float, Array]] = {}
        # Where values are costly, faint crossovers wait until no stronger one has been found.
        self.floors = _FLOORS if self.errors.any() else (0.0,)
        self._settle(self.floors[0])

    def _settle(self, floor: float) -> None:
        """Make sure of the signs of both conditions, wherever the gain may reach `floor`."""
        with np.errstate(all="ignore"):
            sizes, doubt = np.abs(self.samples), 1e3 * self.errors
            room = np.minimum(np.abs(_sine(self.samples)), np.abs(log_gain(self.samples)))
            strong = ~(sizes + doubt < floor)
            needed = strong | np.roll(strong, 1) | np.roll(strong, -1)
            again = needed & (self.errors != 0) & ~(doubt < sizes * room)
        if again.any():
            self.samples[again], self.errors[again] = self._values(self.omega[again]), 0
        usable = ~needed | (np.isfinite(self.samples) & (self.samples != 0))
        self.omega, self.samples = self.omega[usable], self.samples[usable]
        self.errors, self.is_settled = self.errors[usable], needed[usable]

    def _values(self, omega: Array) -> Array:
        return self.response.values(omega)[:, 0, 0]

    def _at(self, omega: float) -> Array:
        return self._values(np.array([omega]))[0]

    def _separating(self) -> Array:
        """Frequencies with at most one crossover of each kind between neighbours."""
        contour, transfer, found = self.contour, self.response.transfer, [np.zeros(0)]
        if transfer is not None:
            rate = 1.1 * math.sqrt(contour.slow) * math.sqrt(contour.fast)
            products = 0 if self.response.is_reduced else 400
            with dense_work("the search for crossovers", self.response.sys.A, products):
                found = [_zeros(transfer, self.dt, rate, of_gain) for of_gain in (True, False)]
        zeros = np.concatenate(found)
        zeros = np.unique(np.abs(zeros) if self.is_real else zeros)
        beside = [(zeros[1:] + zeros[:-1]) / 2, zeros[:1] * 2, zeros[-1:] * 2, zeros[:1] / 2]
        omega = np.unique(np.concatenate([contour.omega, zeros, *beside]))
        if self.dt:
            omega = omega[np.abs(omega) <= np.pi / self.dt]
        return omega[contour.is_clear(omega)]

    def _look_into_dips(self) -> None:
        """Without eigenvalues: close in wherever a condition is nearly met between samples."""
        for _ in range(20):
            at = np.zeros(len(self.omega) - 1, bool)
            for f in (log_gain(self.samples), _sine(self.samples)):
                left, middle, right = (np.sign(f[1:-1]) * g for g in (f[:-2], f[1:-1], f[2:]))
                dips = (middle <= np.minimum(left, right)) & (3 * middle < left + right)
                dips &= middle > _FLAT
                at[:-1] |= dips
                at[1:] |= dips
            middles = (self.omega[1:] + self.omega[:-1]) / 2
            if not (where := np.flatnonzero(at & self.contour.is_clear(middles))).size:
                return
            self.omega = np.insert(self.omega, where + 1, middles[where])
            self.samples = np.insert(self.samples, where + 1, self._values(middles[where]))

    def _roots(self, condition: Callable[[Array], Array]) -> Iterator[_Candidate]:
        f = condition(self.samples)
        omega, f = self.omega[np.abs(f) > 1e-12], f[np.abs(f) > 1e-12]
        runs = np.split(omega, np.flatnonzero(np.diff(np.sign(f))) + 1)
        for before, after in pairwise(runs):
            low, high = before[-1], after[0]
            if ((low < self.contour.centres) & (self.contour.centres < high)).any():
                continue
            if not self.is_settled[(low <= self.omega) & (self.omega <= high)].all():
                continue
            if (key := (condition, low, high)) not in self._located:
                root = _root(lambda w: condition(self._at(w)), low, high)
                self._located[key] = root, self._at(root)
            root, value = self._located[key]
            # At a zero of L the phase jumps, without passing through the values between.
            if abs(condition(value)) < 1e-3:
                yield _Candidate(root, complex(value), (before[::-1], after))

    def _best_of_all(self, distance: Callable[[Array], Array], allowed: Array) -> list[_Candidate]:
        """Where every frequency is a crossover: the best of the `allowed` samples, refined."""
        if not allowed.any():
            return []
        nearness = np.where(allowed, np.exp(-np.abs(distance(self.samples))), 0)
        _, omega = climbed(
            lambda w: np.exp(-abs(distance(self._at(w)))), self.omega, nearness, near=1
        )
        return [_Candidate(omega, complex(self._at(omega)))]

    def _ends(self) -> Iterator[_Candidate]:
        """Zero and the highest frequency, where the curve of a real loop meets its mirror image."""
        transfer, contour = self.response.transfer, self.contour
        for omega in (0.0, np.pi / self.dt) if self.dt else (0.0,):
            if contour.is_clear(np.array([omega]))[0]:
                value, noise = self._at(omega), self.response.noise(omega)
            elif transfer is not None:
                # The loop may not have this pole of A, and is then finite.
                point = boundary_points(np.array([omega]), self.dt).real.astype(complex)
                value, noise = transfer(point).item(), self.response.noise(contour.slow / 10)
                if not abs(self._at(omega + 1e-4 * contour.slow) - value) < 0.1 * abs(value):
                    continue
            else:
                continue
            if np.isfinite(value) and abs(value) > 10 * noise:
                yield _Candidate(omega, complex(value))
        if not self.dt and (direct := self.response.exact(math.inf).item()):
            yield _Candidate(math.inf, direct)

    def _is_certain(self, found: _Candidate, condition: Callable[[Array], Array]) -> bool:
        """Whether a change of sign is more than the rounding errors of the data could make."""

        def is_definite(omega: float) -> bool:
            value = self._at(omega)
            room = abs(value) * np.minimum(abs(condition(value)), 1)
            return room > 3 * self.response.noise(omega)

        def outward(side: Array) -> Array:
            # Samples crowd round a closed-loop pole on the boundary, all within the noise.
            return np.append(side[:12], side[2 ** np.arange(4, (len(side) - 1).bit_length())])

        return not found.sides or (
            abs(found.value) > 10 * self.response.noise(found.omega)
            and all(any(map(is_definite, outward(side))) for side in found.sides)
        )

    def _confirmed(self, found: _Candidate, condition: Callable[[Array], Array]) -> Crossover:
        """The crossover of the system itself, by secant steps from that of its stand-in."""
        omega, value = found[:2]
        if not self.response.is_reduced:
            return Crossover(omega, value)
        value = self.response.exact(omega).item()
        if found.sides:
            low, high = (side[0] for side in found.sides)
            step = 1e-3 * (high - low) + 1e-9 * abs(omega)
            slope = np.diff(condition(self._values(omega + np.array([-step, step]))))[0] / step / 2
            for _ in range(6):
                miss = condition(np.array(value))
                if abs(miss) < 1e-10 or not abs(miss) < 0.1 * abs(slope * omega):
                    break
                omega -= miss / slope
                value = self.response.exact(omega).item()
        is_near = np.isclose(value, found.value, rtol=0.1, atol=1e-10)
        if abs(condition(np.array(value))) > 1e-5 or not is_near:
            warn(f"the full loop does not confirm the crossover at {omega:.6g}; it may be wrong")
        return Crossover(float(omega), value)

    def _nearest(
        self,
        found: list[_Candidate],
        condition: Callable[[Array], Array],
        distance: Callable[[Array], Array],
    ) -> Crossover | None:
        """The crossover that is nearest to -1; of equal ones, the slowest."""
        found.sort(key=lambda c: (np.abs(distance(np.array(c.value))).round(12), abs(c.omega)))
        certain = (self._confirmed(c, condition) for c in found if self._is_certain(c, condition))
        return next(certain, None)

    def _is_flat(self, condition: Callable[[Array], Array]) -> bool:
        omega = self.omega
        inner = np.abs(omega) <= 100 * self.contour.fast
        inner &= (np.abs(omega[:, None] - self.contour.centres) > 1e4 * self.contour.radii).all(1)
        if not np.all(np.abs(condition(self.samples[inner & self.is_settled])) < _FLAT):
            return False
        if self.is_settled.all():
            return bool(inner.any())
        self._settle(0.0)
        return self._is_flat(condition)

    def of_gain(self) -> Crossover | None:
        """Where the gain is 1, with the smallest phase margin."""
        if not (self.is_settled.all() and self._is_flat(log_gain)):
            return self._nearest(list(self._roots(log_gain)), log_gain, _turn)
        everywhere = np.ones(len(self.omega), bool)
        found = [*self._ends(), *self._roots(_sine), *self._best_of_all(_turn, everywhere)]
        return self._nearest([_Candidate(*c[:2]) for c in found], log_gain, _turn)

    def of_phase(self) -> Crossover | None:
        """Where the loop is real and negative, with the gain margin nearest to 1."""
        found = [c for c in self._ends() if abs(_sine(np.array(c.value))) < _FLAT]
        if self._is_flat(_sine):
            found += [_Candidate(*c[:2]) for c in self._roots(log_gain)]
            found += self._best_of_all(log_gain, self.samples.real < 0)
            return self._nearest([c for c in found if c.value.real < 0], _sine, log_gain)
        for floor in self.floors:
            self._settle(floor)
            negative = [c for c in (*found, *self._roots(_sine)) if c.value.real < 0]
            best = self._nearest(negative, _sine, log_gain)
            if best and 10 * floor < min(abs(best.value), 1 / abs(best.value)):
                break
        return best

    def _all(self, found: list[_Candidate], condition: Callable[[Array], Array]) -> list[Crossover]:
        found.sort(key=lambda candidate: candidate.omega)
        return [self._confirmed(c, condition) for c in found if self._is_certain(c, condition)]

    def all_of_gain(self) -> list[Crossover]:
        """Every frequency at which the gain is 1; if that is any, the worst alone."""
        if self.is_settled.all() and self._is_flat(log_gain):
            return list(filter(None, [self.of_gain()]))
        return self._all(list(self._roots(log_gain)), log_gain)

    def all_of_phase(self) -> list[Crossover]:
        """The same for where the loop is real and negative, as far as its errors let that show."""
        if self._is_flat(_sine):
            return list(filter(None, [self.of_phase()]))
        self._settle(0.0)
        ends = (c for c in self._ends() if abs(_sine(np.array(c.value))) < _FLAT)
        return self._all([c for c in (*ends, *self._roots(_sine)) if c.value.real < 0], _sine)

    def approaches(self) -> list[Crossover]:
        """The local minima of the distance from -1, and the least of all."""
        omega = self.contour.omega
        edges = [omega[0], omega[-1] if self.dt else math.inf]
        ends = [Crossover(float(w), self.response.exact(w).item()) for w in edges]
        found = dips(self._values, omega, ends, self.response.error)
        return [Crossover(w, self.response.exact(w).item()) for w, _ in found]

    @property
    def has_loud_feedthrough(self) -> bool:
        """Whether the gain at infinite frequency is so high that no delay is tolerated."""
        return not self.dt and abs(self.response.exact(math.inf).item()) >= 1
