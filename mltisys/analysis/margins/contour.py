"""The Nyquist contour: frequencies that resolve a loop, and detours round poles on the boundary."""

from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.optimize import linear_sum_assignment

from mltisys._checks import EPS, Array
from mltisys.analysis.margins.response import Response
from mltisys.analysis.modal_norms import resolving_grid
from mltisys.analysis.transfer import boundary_points, continuous_poles, without_integrators
from mltisys.kernels.blas import mm
from mltisys.spectra.stability import eigenvalues, on_boundary


class Contour(NamedTuple):
    """Sorted frequencies, and the gaps in them round poles on the boundary."""

    omega: Array
    centres: Array
    radii: Array
    #: The slowest and the fastest rate of the open and the closed loop.
    slow: float
    fast: float

    def is_clear(self, omega: Array) -> Array:
        """Which frequencies lie outside the gaps."""
        return (np.abs(omega[:, None] - self.centres) >= 0.999 * self.radii).all(axis=1)


def _landmarks(response: Response) -> tuple[Array, Array, Array]:
    """The other poles of the open and the closed loop, the integrators, and the undamped poles."""
    region, poles = response.sys._region, response.poles.astype(complex)
    origin, closed, marginal = float(region.discrete), poles[:0], poles[:0]
    if response.transfer is None:
        still = np.abs(poles - origin) <= response.drift
        poles, integrators = poles[~still], poles[still]
    else:
        (A, B, C), D = response.transfer.balanced, response.transfer.D
        poles, integrators = without_integrators(A, poles, origin)
        marginal = on_boundary(A, region)
        reach = 2 * np.abs(integrators - origin).max(initial=0)
        marginal = marginal[np.abs(marginal - origin) > reach]
        with suppress(np.linalg.LinAlgError):
            loop = A - mm(B, np.linalg.solve(np.eye(len(D)) + D, C)) if len(A) else A
            if not np.isfinite(loop).all():
                raise OverflowError("the loop gain overflows float64; rescale the system")
            closed = without_integrators(loop, eigenvalues(loop), origin)[0]
    marginal = np.append(marginal, poles[np.abs(region.excess(poles)) <= response.drift])
    return np.append(poles, closed), integrators, marginal


def contour_of(response: Response, fraction: float = 0.3) -> Contour:
    """Frequencies whose spacing is this `fraction` of their distance from any pole."""
    sys, period = response.sys, float(response.sys.dt)
    poles, integrators, marginal = _landmarks(response)
    sizes = np.abs(continuous_poles(poles, period))
    sizes = np.append(sizes[sizes > 0], [np.pi / period] if period else [])
    slow, fast = (sizes.min(), sizes.max()) if sizes.size else (1.0, 1.0)
    gaps: list[tuple[float, float]] = []
    if integrators.size:
        scatter = np.abs(continuous_poles(integrators, period)).max()
        gaps.append((0.0, max(30 * scatter, 1e-6 * slow, 1e3 * EPS / period if period else 0)))
    undamped = continuous_poles(marginal, period).imag
    for centre in np.sort(np.abs(undamped) if sys.dtype.kind == "f" else undamped):
        if all(abs(centre - known) > 2 * radius for known, radius in gaps):
            gaps.append((centre, max(1e-7 * abs(centre), 10 * response.drift / (period or 1))))
    centres, radii = np.array(gaps).reshape(-1, 2).T
    # The sampling need not close in on a pole further than the contour does.
    edges = resolving_grid(
        sys, np.append(poles, boundary_points(np.array(-1j * slow), period)), fraction
    )
    steps = np.geomspace(1, 1e7, int(17 / fraction))
    ladders = [c + side * r * steps for c, r in gaps for side in (-1, 1)]
    omega = np.unique(np.concatenate([edges[np.abs(edges) <= 100 * fast], *ladders]))
    contour = Contour(omega, centres, radii, float(slow), float(fast))
    inside = (omega >= edges[0]) & (omega <= edges[-1])
    return contour._replace(omega=omega[inside & contour.is_clear(omega)])


def _path(response: Response) -> Array:
    """Complex frequencies that pass the poles on the boundary on their unstable side."""
    contour, period = contour_of(response), float(response.sys.dt)
    is_real, omega = response.sys.dtype.kind == "f", contour.omega
    if not period:
        tail = contour.fast * np.geomspace(200, 1e5, 6)
        omega = np.concatenate([omega, tail, [] if is_real else -tail])
    centres, radii = contour.centres, contour.radii
    if period and not is_real:
        # The two ends of the band are one point of the circle.
        ends = np.abs(centres) + radii > np.pi / period
        centres, radii = np.append(centres, -centres[ends]), np.append(radii, radii[ends])
    arcs = centres[:, None] - radii[:, None] * np.exp(1j * np.linspace(0, np.pi, 25))
    path = np.append(omega[(np.abs(omega[:, None] - centres) > radii).all(axis=1)], arcs)
    slack = 1e-6 * radii.min(initial=1)
    top = np.pi / period * (1 + 4 * EPS) + slack if period else np.inf
    path = path[(path.real >= (-slack if is_real else -top)) & (path.real <= top)]
    return path[np.argsort(path.real)]


def loci(values: Array) -> Array:
    """The eigenvalues of a stack of matrices, each column continuing its own branch."""
    found = np.full(values.shape[:2], complex(np.nan, np.nan))
    finite = np.flatnonzero(np.isfinite(values).all(axis=(1, 2)))
    if values.shape[1] == 1:
        found[finite] = values[finite, 0]
        return found
    found[finite] = [linalg.eigvals(values[k], check_finite=False) for k in finite] or 0
    for before, k in pairwise(finite):
        distances = np.abs(found[before, :, None] - found[k])
        distances /= 1 + np.abs(found[before, :, None]) + np.abs(found[k])
        found[k] = found[k, linear_sum_assignment(distances**2)[1]]
    return found


def _drawable(response: Response, path: Array) -> Array:
    """Values that are right to the eye, and on the right side of -1."""
    values, errors = response.sketch(path)
    rough = np.flatnonzero(errors.any(axis=(1, 2)))
    sizes, errors = np.abs(values[rough]), errors[rough]
    is_good = (errors <= 1e-5 * sizes).all(axis=(1, 2))
    is_good &= 1e3 * errors.max(axis=(1, 2)) < np.abs(loci(values[rough]) + 1).min(axis=1)
    is_good |= (sizes + 1e3 * errors < 1e-6).all(axis=(1, 2))
    values[rough[~is_good]] = response.values(path[rough[~is_good]])
    return values


def nyquist_curves(response: Response) -> Array:
    """The loci along the contour, or along its upper half for a real system, as smooth curves."""
    path = _path(response)
    values = _drawable(response, path)
    for _ in range(8):
        curves = loci(values)
        # Steps are short beside the distance from -1, so no encirclement is lost.
        room = np.minimum(np.abs(curves + 1), np.maximum(np.abs(curves), 0.05))
        coarse = np.abs(np.diff(curves, axis=0)) > 0.06 * np.minimum(room[1:], room[:-1])
        if not (at := np.flatnonzero(coarse.any(axis=1)) + 1).size:
            return curves
        middles = (path[at - 1] + path[at]) / 2
        path = np.insert(path, at, middles)
        values = np.insert(values, at, _drawable(response, middles), axis=0)
    return loci(values)
