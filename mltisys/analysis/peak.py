"""The peak gain over frequency, by a level-set iteration on the Hamiltonian.

Each round climbs to a local peak, then asks the Hamiltonian at that level where the gain is higher
still. Trying the midpoints of those intervals converges quadratically (Boyd and Balakrishnan;
Bruinsma and Steinbuch), and with the climb one or two rounds usually suffice.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg
from scipy.linalg import blas
from scipy.optimize import minimize_scalar

from mltisys._checks import EPS, Array
from mltisys._options import require_fit
from mltisys.analysis.gramians import FEW_PORTS
from mltisys.analysis.transfer import Transfer, boundary_points, continuous_poles, frequency_grid
from mltisys.equations.riccati.dense.schur import hamiltonian_matrix, pencil_eigenvalues
from mltisys.equations.riccati.problem import DenseProblem
from mltisys.errors import ConvergenceError
from mltisys.kernels.blas import adj, hermitian_part, mm
from mltisys.kernels.columns import fro
from mltisys.spectra.regions import Region
from mltisys.systems.system import MLTISystem

#: No frequency has a gain that exceeds the reported peak by more than this fraction.
TOLERANCE = 1e-10
_MAX_ROUNDS = 50
#: Gains that differ by less than this share are equal but for rounding errors.
_TIE = 1e-14
#: The relative error of the gains along a climb. The level sets find what that hides.
_SLACK = 1e-7
#: From this many states on, an elimination at each frequency of a search costs too much.
_SKETCH_FROM = 100


def require_dense(sys: MLTISystem, remedy: str = FEW_PORTS) -> None:
    """Refuse a system whose Hamiltonian is above the size limit."""
    for size in (2 * sys.nstates + sys.ninputs, sys.noutputs):
        require_fit((size, 2 * sys.nstates + sys.ninputs), sys.dtype, "the Hamiltonian", remedy)


def level_problem(A: Array, B: Array, C: Array, D: Array, region: Region) -> DenseProblem:
    """The Riccati equation of the bounded real lemma, for the bound 1."""
    R = hermitian_part(mm(adj(D), D)) - np.eye(B.shape[1])
    weights = R, mm(adj(C), D)
    return DenseProblem(A, B, hermitian_part(mm(adj(C), C)), region, np.ones(len(A)), weights)


def squared_eigenvalues(H: Array) -> Array:
    """The squares of the eigenvalues of a real Hamiltonian matrix, once for each pair.

    Krylov spaces of ``H @ H`` are isotropic, so n Arnoldi steps give Van Loan's square-reduced
    form. With the halves of a vector as real and imaginary part, orthogonality in complex
    arithmetic keeps the basis both orthogonal and isotropic.
    """
    n, random = len(H) // 2, np.random.default_rng(0)
    interleaved = np.arange(2 * n).reshape(2, n).T.ravel()
    square = np.asfortranarray(mm(H, H)[np.ix_(interleaved, interleaved)])
    basis, reduced = np.zeros((n, n), complex, order="F"), np.zeros((n + 1, n))
    basis[0, 0] = 1

    def orthogonalized(vector: Array, known: Array) -> tuple[Array, Array]:
        total = np.zeros(known.shape[1])
        for _ in range(2):
            overlap = blas.zgemv(1, known, vector, trans=2)
            vector, total = blas.zgemv(-1, known, overlap, 1, vector), total + overlap.real
        return vector, total

    for k in range(n):
        image = blas.dgemv(1, square, basis[:, k].view(float)).view(complex)
        vector, reduced[: k + 1, k] = orthogonalized(image, basis[:, : k + 1])
        if k + 1 < n:
            if (length := fro(vector)) > 10 * EPS * fro(image):
                reduced[k + 1, k] = length
            else:
                vector = orthogonalized(random.standard_normal(n) + 0j, basis[:, : k + 1])[0]
            basis[:, k + 1] = vector / fro(vector)
    return linalg.eigvals(reduced[:n], check_finite=False)


def climbed(
    gain: Callable[[float], float],
    omega: Array,
    gains: Array,
    near: float,
    tie: float = _TIE,
    most: int | None = None,
) -> tuple[float, float]:
    """The highest local peak of `gain` next to its samples at the sorted `omega`, and where it is.

    It climbs from at `most` so many samples, which must have the share `near` of the best so far.
    """
    # Where the gain is flat, the lowest frequency is the most useful answer.
    ties = np.flatnonzero(gains >= gains.max() * (1 - tie))
    best, where = float(gains.max()), float(omega[ties[np.abs(omega[ties]).argmin()]])
    padded = np.pad(gains, 1, "reflect")
    left, right = padded[:-2], padded[2:]
    tops = np.flatnonzero((gains >= left) & (gains >= right))
    for k in tops[np.argsort(-gains[tops])][:most]:
        is_flat = gains[k] - min(left[k], right[k]) <= 100 * tie * best
        if is_flat or gains[k] < near * best:
            continue
        low, high = omega[[max(k - 1, 0), min(k + 1, len(omega) - 1)]] - omega[k]
        found = minimize_scalar(
            lambda offset, centre=omega[k]: -gain(centre + offset),
            bounds=(low, high),
            method="bounded",
            # At a peak the gain changes by the square of the offset.
            options={"xatol": np.sqrt(tie) * (high - low)},
        )
        if -found.fun > best * (1 + tie):
            best, where = float(-found.fun), float(omega[k] + found.x)
    return best, where


def require_finite(values: Array) -> Array:
    """The `values` of a frequency response, unless they have overflowed."""
    if not np.isfinite(values).all():
        raise OverflowError("the frequency response overflows float64; rescale the system")
    return values


class _Search:
    def __init__(self, sys: MLTISystem, transfer: Transfer) -> None:
        self.sys, self.transfer = sys, transfer
        self.real = sys.dtype.kind == "f"
        self.A, B, C = transfer.balanced
        even = np.sqrt(fro(C) / fro(B)) if B.any() and C.any() else 1.0
        self.B, self.C, self.D = B * even, C / even, self.transfer.D
        self.at_infinity = float(np.linalg.norm(self.D, 2))
        #: Whether the Schur form has left the last digits of a highest gain in doubt.
        self.is_noisy = False

    def _exact(self, points: Array) -> Array:
        values = require_finite(self.transfer.regular(points, entrywise=False))
        return np.linalg.norm(values, 2, axis=(0, 1))

    def _sketched(self, points: Array, rival: float, slack: float) -> Array:
        values, errors = self.transfer.sketch(points)
        if not (np.isfinite(values).all() and np.isfinite(errors).all()):
            return self._exact(points)
        gains, doubts = np.linalg.norm(values, 2, axis=(0, 1)), errors.sum(axis=(0, 1))
        self.is_noisy |= bool(doubts[gains.argmax()] > TOLERANCE * gains.max())
        may_lead = gains + 10 * doubts >= max(rival, (gains - 10 * doubts).max())
        if (again := may_lead & (doubts > slack * gains)).any():
            gains[again] = self._exact(points[again])
        return gains

    def gains(self, omega: Array | float, rival: float = 0.0, slack: float = 0.0) -> Array:
        """The gains. Those that may exceed all others and a `rival` are exact but for `slack`."""
        points = boundary_points(np.atleast_1d(omega), self.sys.dt)
        chunks = np.array_split(points, 1 + len(points) * self.D.size // 2**22)
        if len(self.A) < _SKETCH_FROM:
            return np.concatenate([self._exact(part) for part in chunks])
        return np.concatenate([self._sketched(part, rival, slack) for part in chunks])

    def climb(self, omega: Array) -> tuple[float, float]:
        """The highest local peak next to the best few frequencies; the level sets find the rest."""
        omega = self.with_ends(omega)
        gains = self.gains(omega)
        top, tie = float(gains.max()), TOLERANCE / 10 if self.is_noisy else _TIE
        peak, where = climbed(
            lambda w: self.gains(w, top, _SLACK)[0], omega, gains, near=0.7, tie=tie, most=3
        )
        if not self.is_noisy or peak == top:
            return peak, where
        # The climb only proposes a frequency.
        return max((float(self.gains(where)[0]), where), (top, float(omega[gains.argmax()])))

    def crossings(self, level: float) -> Array:
        """Every frequency at which a singular value may equal `level`; extra ones do no harm."""
        root, dt = np.sqrt(level), self.sys.dt
        problem = level_problem(
            self.A, self.B / root, self.C / root, self.D / level, self.sys._region
        )
        if not dt and self.at_infinity < 0.999 * level:
            H = hamiltonian_matrix(problem)
            size = self.sys.A._magnitude + fro(self.B) * fro(self.C) / (level - self.at_infinity)
            # Squaring halves the order, but blurs whatever is narrow beside the size of H.
            if self.real and len(H) > 128 and np.abs(self.transfer.poles.real).min() > 3e-3 * size:
                values = np.sqrt(squared_eigenvalues(H))
            else:
                values = linalg.eigvals(H, check_finite=False)
        else:
            # The pencil does not invert R, which is nearly singular at the level of D.
            with np.errstate(all="ignore"):
                values = pencil_eigenvalues(problem.balanced())
        rates = continuous_poles(values[np.isfinite(values)], dt)
        floor = 1e-6 * (1 / float(dt) if dt else fro(self.A))
        return rates.imag[np.abs(rates.real) <= 1e-2 * np.abs(rates) + floor]

    def with_ends(self, omega: Array) -> Array:
        """Sorted frequencies, with zero and the Nyquist frequency."""
        ends = np.array([-np.pi, 0, np.pi]) / float(self.sys.dt) if self.sys.dt else np.zeros(1)
        omega = np.concatenate([omega, ends])
        return np.unique(np.abs(omega) if self.real else omega)

    def run(self) -> tuple[float, float]:
        peak, where = self.climb(frequency_grid(self.sys, self.transfer.poles, 40, 30))
        if not self.sys.dt and self.at_infinity > peak * (1 + _TIE):
            peak, where = self.at_infinity, np.inf
        history = [peak]
        while peak:
            edges = self.with_ends(self.crossings(peak * (1 + TOLERANCE)))
            between = [
                (edges[1:] + edges[:-1]) / 2,
                np.sign(edges[1:]) * np.sqrt(np.abs(edges[1:] * edges[:-1])),
            ]
            # A crossing near infinity can be lost to rounding, so look beyond the last ones.
            beyond = [] if self.sys.dt else [2 * edges[[0, -1]]]
            higher, there = self.climb(np.concatenate([edges, *between, *beyond]))
            if higher <= peak * (1 + TOLERANCE):
                break
            peak, where = higher, there
            history.append(peak)
            if len(history) > _MAX_ROUNDS:
                raise ConvergenceError("the peak gain did not settle", (peak, where), history)
        return peak, where


def gain_at(sys: MLTISystem, omega: float) -> float:
    """The largest gain at one finite frequency, from the system itself at any size."""
    point = boundary_points(np.array(omega), sys.dt).item()
    return float(np.linalg.norm(sys(point if point.imag else point.real)._unfolded(), 2))


def peak_gain(sys: MLTISystem, transfer: Transfer | None = None) -> tuple[float, float]:
    """The largest gain and its frequency, for a system without poles on the boundary."""
    if not (sys.ninputs and sys.noutputs):
        return 0.0, 0.0
    if not sys.nstates:
        return float(np.linalg.norm(sys.D._unfolded(), 2)), 0.0
    return _Search(sys, transfer or Transfer(sys)).run()
