"""A dense transfer tensor at many points, and the frequencies that are worth looking at."""

import numpy as np
from scipy import linalg

from mltisys._checks import EPS, Array
from mltisys._options import fits, require_fit
from mltisys.kernels.blas import adj, mm
from mltisys.kernels.columns import fro
from mltisys.kernels.resolvent import Elimination, random_phases, substituted
from mltisys.kernels.staircase import deflated
from mltisys.kernels.triangular import SchurForm
from mltisys.kernels.units import similar
from mltisys.projection.poles import time_scales_of
from mltisys.projection.routes import dense_work
from mltisys.spectra.hidden_modes import state_scaling
from mltisys.spectra.stability import multiplicity, rounding_level
from mltisys.systems.system import MLTISystem

#: A value whose likely relative error is above this is computed again.
_ACCURACY = 1e-10


def boundary_points(omega: Array, dt: float | bool) -> Array:
    """The values of s, or of z, at these frequencies."""
    return np.exp(1j * omega * float(dt)) if dt else 1j * omega


def continuous_poles(poles: Array, dt: float | bool) -> Array:
    """The poles as rates; a discrete pole at 0 has none and is left out."""
    return np.log(poles[poles != 0].astype(complex)) / float(dt) if dt else poles


def without_integrators(A: Array, poles: Array, origin: float) -> tuple[Array, Array]:
    """The other `poles` of `A`, and those that only rounding has moved from the `origin`."""
    poles = poles[np.argsort(np.abs(poles - origin))]
    count = multiplicity(A, origin)
    return poles[count:], poles[:count]


def _outermost_bend(transfer: "Transfer", omega: Array, dt: float | bool) -> float:
    """The last of the decades `omega` at which some channel's gain changes slope."""
    gains = np.abs(transfer.regular(boundary_points(omega, dt))).reshape(-1, len(omega))
    with np.errstate(all="ignore"):
        bends = np.abs(np.diff(np.log10(gains), 2)) > 0.3
    # Far below its level at the poles, a gain shows only the rounding errors of the data.
    bends &= gains[:, 2:] > 1e-10 * gains[:, :1]
    return float(omega[1:-1][bends.any(axis=0)][-1]) if bends.any() else float(omega[0])


def frequency_grid(
    sys: MLTISystem, poles: Array, points: int, resonances: int, transfer: "Transfer | None" = None
) -> Array:
    """A logarithmic grid over the poles, refined at the sharpest resonances.

    It has negative frequencies too if the system is complex. With a `transfer` it covers the
    zeros as well, and leaves out integrators that rounding has moved.
    """
    is_complete, floor = len(poles) == sys.nstates, 0.0
    if transfer is not None:
        poles, integrators = without_integrators(transfer.balanced[0], poles, float(bool(sys.dt)))
        floor = 1e3 * np.abs(continuous_poles(integrators, sys.dt)).max(initial=0)
    rates = continuous_poles(poles, sys.dt)
    sizes = np.abs(rates)
    keep = sizes > 1e-12 * sizes.max(initial=0)
    rates, sizes = rates[keep], sizes[keep]
    low, high = (sizes.min() / 10, sizes.max() * 10) if sizes.size else (0.1, 10.0)
    if transfer is not None and sys.D._size[0] * sys.D._size[1]:
        decades = 10.0 ** np.arange(-1, 8)
        if len(below := (low / decades)[low / decades > floor]) > 2:
            low = _outermost_bend(transfer, below, sys.dt) / 10
        high = high if sys.dt else _outermost_bend(transfer, high * decades, 0) * 10
    if sys.dt:
        high = np.pi / float(sys.dt)
        low = min(low, high / 100)
    elif not is_complete:
        high = max(high, 10 * time_scales_of(sys.A, sys._region).fast)
    grid = np.geomspace(low, high, points)
    if sys.dtype.kind == "c":
        grid = np.concatenate([-grid, grid])
    else:
        rates = rates[rates.imag > 0]
    damping = np.abs(rates.real) / np.abs(rates)
    sharp = rates[np.argsort(damping)][: min(resonances, np.count_nonzero(damping < 0.5))]
    widths = np.maximum(np.abs(sharp.real), 1e-9 * np.abs(sharp))
    centres = sharp.imag + np.where(widths > np.abs(sharp.real), 1e-4 * np.abs(sharp), 0)
    near = (centres[:, None] + widths[:, None] * np.array([-3, -1, -0.4, 0, 0.4, 1, 3])).ravel()
    return np.unique(np.concatenate([grid, near[(near >= grid.min()) & (near <= high)]]))


class Transfer:
    """A dense system in Schur form: one factorization, then a triangular solve per point."""

    def __init__(self, sys: MLTISystem, advice: str = "") -> None:
        require_fit(sys.A._size, complex, "the Schur form")
        with dense_work("the Schur form", sys.A, 35, advice):
            form = SchurForm(sys.A._unfolded(), triangular=True, discrete=bool(sys.dt))
        self.poles, self.D = form.eigenvalues, sys.D._unfolded()
        B, C = sys.B._unfolded() / form.scale[:, None], sys.C._unfolded() * form.scale
        self.balanced = form.balanced, B, C
        self.size, self.is_triangular = fro(form.T), np.count_nonzero(form.U) == len(form.U)
        # With fewer outputs than inputs, the reversed transpose is cheaper and still triangular.
        self.flipped = len(C) < B.shape[1]
        A = form.balanced
        self.elimination = Elimination(A.T, C.T, B.T) if self.flipped else Elimination(A, B, C)
        T, B, C, self.U = form.T, mm(adj(form.U), B), mm(C, form.U), form.U
        if self.flipped:
            T, B, C, self.U = T.T[::-1, ::-1], C.T[::-1], B.T[:, ::-1], form.U.conj()[:, ::-1]
        B = np.hstack([B, random_phases(len(T))])
        self.T, self.B, self.C = (np.array(M, dtype=complex, order="F") for M in (T, B, C))

    def _solve(self, points: Array, columns: Array | None = None) -> Array:
        """``(s I - T)^-1`` times B, or times `columns`, for every s; s runs fastest."""
        T, n = self.T, len(self.T)
        X = np.repeat(self.B, len(points), axis=1) if columns is None else columns
        if len(points) == 1:
            shifted = -T
            shifted[np.diag_indices(n)] += points[0]
            return linalg.get_lapack_funcs("trtrs", (T,))(shifted, X)[0]
        return substituted(T, X, points)

    def _estimated(self, points: Array) -> tuple[Array, Array]:
        """The values without D by the Schur form, and the likely error of each.

        A change E of A moves ``c x`` by ``y E x``, where x and y are the resolvent's products
        with b and c. The response to the random last input has the size of y.
        """
        n, solved = len(self.T), self._solve(points)
        values = mm(self.C, solved).reshape(len(self.C), -1, len(points))
        squares = sum(np.einsum("ij,ij->j", part, part) for part in (solved.real, solved.imag))
        x = np.sqrt(squares).reshape(-1, len(points))[:-1]
        b, c = np.linalg.norm(self.B[:, :-1], axis=0), np.linalg.norm(self.C, axis=1)
        pushes = self.size / np.sqrt(n) * x + b[:, None]
        return values[:, :-1], EPS * (np.abs(values[:, -1:]) * pushes + c[:, None, None] * x)

    def _corrected(self, points: Array) -> tuple[Array, Array]:
        """The values without D after one step of refinement, and the size of that step."""
        A, B, C = self.elimination.A, self.elimination.B, self.elimination.C
        X = mm(self.U, self._solve(points)[:, : -len(points)])
        residual = np.repeat(B, len(points), axis=1) + mm(A, X) - np.tile(points, B.shape[1]) * X
        step = mm(self.U, self._solve(points, mm(adj(self.U), residual)))
        shape = len(C), -1, len(points)
        errors = np.abs(mm(C, step)) + EPS * mm(np.abs(C), np.abs(X) + np.abs(step))
        return mm(C, X + step).reshape(shape), errors.reshape(shape)

    def _chunks(self, count: int) -> list[slice]:
        """Stretches of `count` points that can be solved for at once."""
        chunk = max(1, 2**21 // (self.B.size or 1))
        while chunk > 1 and not fits((chunk, self.B.size), complex):
            chunk //= 2
        starts = range(0, count if self.T.size and self.D.size else 0, chunk)
        return [slice(start, start + chunk) for start in starts]

    def sketch(self, points: Array) -> tuple[Array, Array]:
        """The values without any elimination, and their likely errors: 0 where `regular` agrees.

        The error that is foreseen can be a million times the true one, so it is measured.
        """
        D = (self.D.T if self.flipped else self.D)[:, :, None]
        values = np.repeat(D.astype(complex), len(points), axis=2)
        errors = np.zeros(values.shape)
        for chunk in self._chunks(len(points)):
            part, here = values[:, :, chunk], points[chunk]
            with np.errstate(all="ignore"):
                found, foreseen = self._estimated(here)
                part += found
                lost = ~(foreseen <= _ACCURACY * np.abs(part)).all(axis=(0, 1))
                if lost.any() and not self.is_triangular:
                    found, measured = self._corrected(here[lost])
                    part[:, :, lost] = found + D
                    # A residual can round to zero by luck.
                    errors[:, :, chunk][:, :, lost] = measured + 1e-9 * np.abs(found)
        order = (1, 0, 2) if self.flipped else (0, 1, 2)
        return values.transpose(order), errors.transpose(order)

    def regular(self, points: Array, entrywise: bool = True) -> Array:
        """The values, as (outputs, inputs, points), at points that are not poles.

        Those that the Schur form leaves inaccurate are computed again, by elimination. Accuracy
        is relative to each value or, if not `entrywise`, to the largest.
        """
        D = (self.D.T if self.flipped else self.D)[:, :, None]
        values = np.repeat(D.astype(complex), len(points), axis=2)
        for chunk in self._chunks(len(points)):
            part, here = values[:, :, chunk], points[chunk]
            with np.errstate(all="ignore"):
                found, errors = self._estimated(here)
                part += found
                sizes = np.abs(part) if entrywise else np.max(np.abs(part) - errors)
                if self.is_triangular or not (lost := ~(errors <= _ACCURACY * sizes)).any():
                    continue
                lost &= self.elimination.connected[:, :, None]
                for k in np.flatnonzero(lost.any(axis=(0, 1))):
                    inputs = np.flatnonzero(lost[:, :, k].any(axis=0))
                    part[:, inputs, k] = self.elimination(here[k], inputs) + D[:, inputs, 0]
        return values.transpose(1, 0, 2) if self.flipped else values

    def _limit(self, point: complex, count: int) -> Array:
        """At a pole of this multiplicity: infinity in the channels that have it, else the limit."""
        A, B, C = self.balanced
        scale = state_scaling(A, C)
        A, B, C = similar(A, scale), B / scale[:, None], C * scale
        N, Q, k = deflated(A - point * np.eye(len(A)), rounding_level(A), count)
        B, C, inverse = adj(Q) @ B, C @ Q, np.linalg.inv(N[k:, k:])
        # With N0 nilpotent, this sum solves N0 Y - Y N1 = -N01, which decouples the pole.
        Y = term = N[:k, k:] @ inverse
        while (term := N[:k, :k] @ term @ inverse).any():
            Y = Y + term
        limit = self.D - (C[:, :k] @ Y + C[:, k:]) @ inverse @ B[k:]
        tilt = min(10 * EPS * (1 + fro(N) * fro(inverse)), 1e-8)
        sizes = (1 + fro(Y)) * np.linalg.norm(C, axis=1)[:, None] * np.linalg.norm(B, axis=0)
        link = np.abs(N[:k, :k]).max() or 1.0
        residues, unit, noise = B[:k] - Y @ B[k:], N[:k, :k] / link, tilt * sizes
        while residues.any():
            # The highest power decides the sign, which only a real limit has.
            terms = C[:, :k] @ residues
            infinity = np.copysign(np.inf, terms) if np.isrealobj(terms) else np.inf
            limit = np.where(np.abs(terms) > noise, infinity, limit)
            residues, noise = unit @ residues, noise + 10 * rounding_level(A) / link * sizes
        return limit

    def __call__(self, points: Array) -> Array:
        """The values, as (outputs, inputs, points)."""
        values = self.regular(points)
        for index, point in enumerate(points):
            # Only an integrator is commonly defective, which scatters its computed poles.
            reach = 3e-2 if point in (0, 1) else 100 * EPS
            near = np.abs(self.poles - point).min(initial=np.inf) <= reach * self.size
            point = point if point.imag else point.real
            if near and (count := multiplicity(self.balanced[0], point)):
                values[:, :, index] = self._limit(point, count)
        return values
