"""The central H-infinity controller of Glover and Doyle, and the search for the least level.

Where both Riccati equations have stabilizing solutions, the central controller keeps the gain below
the level at every frequency. So a level is reached exactly if that controller is stabilizing, which
needs no tolerance for definiteness.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys._progress import progress
from mltisys.design.synthesis.plant import Matrices, Plant, divided
from mltisys.equations.riccati.dense.solve import stabilizing
from mltisys.equations.riccati.problem import DenseProblem
from mltisys.kernels.balancing import balance
from mltisys.kernels.blas import adj, hermitian_part
from mltisys.spectra.regions import LEFT_HALF_PLANE
from mltisys.spectra.stability import eigenvalues

#: The least level is found to this ratio, and the design is made this far above it.
_RESOLUTION, _BACK_OFF = 1.003, 1.008
#: A relative change of a controller that is small beside the back-off.
_NUDGE = 1e-4
#: Beside the level of the H2 design, one this small is rounding: the load can be rejected whole.
_NOTHING = 1e-12


class Candidate(NamedTuple):
    K: Matrices
    level: float
    rcond: Array
    #: The largest modulus of the closed loop's poles, in continuous time.
    fastest: float


def _game(plant: Plant, t: float, thorough: bool) -> tuple[Array, Array, float]:
    """X and the gains of (w, u) in the game at the level 1 / t, and the margin of its poles."""
    (A, C, cancelling), m = plant.cancelled(), plant.B1.shape[1]
    B, D = np.hstack([t * plant.B1, plant.B2]), np.hstack([t * plant.D11, plant.D12])
    R = hermitian_part(adj(D) @ D - np.diag(np.arange(D.shape[1]) < m))
    Q, weights = hermitian_part(adj(C) @ C), (R, adj(C) @ D)
    problem = DenseProblem(A, B, Q, LEFT_HALF_PLANE, np.ones(len(A)), weights)
    X, gain, margin = stabilizing(problem, thorough)
    return X, np.vstack([-t * gain[:m], cancelling - gain[m:]]), margin


def _around(K: Matrices, D22: Array) -> Matrices:
    """The controller that acts on a plant with the feedthrough `D22` as `K` does without it."""
    if K.is_ill_posed_with(-D22):
        # That would take an infinite gain, but a controller near `K` reaches nearly its level.
        K = K._replace(D=(1 - _NUDGE) * K.D)
    return K.fed_back(-D22)


def _may_be_stable(loop: Array) -> bool:
    """False for an odd number of unstable real poles, as there is just below the least level."""
    return np.iscomplexobj(loop) or bool(np.linalg.slogdet(-balance(loop)[0])[0] > 0)


class Central:
    """The controllers of one regular, continuous plant, level by level.

    If it stands for a discrete one, `sampled` is that plant's D22 and the feedback that came first.
    """

    def __init__(self, plant: Plant, sampled: tuple[Array, Array] | None = None) -> None:
        self.sampled = sampled
        plant, self.mix, control = plant.normalized()
        dual, sense, measurement = plant.H.normalized()
        self.plant, self.sense, self.rcond = dual.H, adj(sense), (control, measurement)
        (p, m), D = plant.D22.shape, self.plant.D11
        #: No controller changes these parts of the gain at infinite frequency.
        self.floor = max(np.linalg.norm(M, 2) if M.size else 0.0 for M in (D[:-m], D[:, :-p]))

    def _controller(self, level: float, thorough: bool) -> tuple[Matrices, Array]:
        """The central controller of the normalized plant, and the `rcond` of its design."""
        plant, t, (p, m) = self.plant, 1 / level, self.plant.D22.shape
        A, B1, B2, _, C2, D = plant[:6]
        X, F, control = _game(plant, t, thorough)
        Y, L, estimation = _game(plant.H, t, thorough)
        L, corner = adj(L), t * D[:-m, :-p]
        inner = np.linalg.solve(np.eye(len(corner)) - corner @ adj(corner), D[:-m, -p:])
        direct = -t * D[-m:, :-p] @ adj(corner) @ inner - D[-m:, -p:]
        seen, driven = C2 + F[-m - p : -m], B2 + L[:, -m - p : -p]
        B = divided(np.eye(len(A)) - t * t * Y @ X, driven @ direct - L[:, -p:])
        K = Matrices(A + np.hstack([B1, B2]) @ F - B @ seen, B, F[-m:] - direct @ seen, direct)
        return K, np.array([*self.rcond, control, estimation])

    def at(self, level: float, thorough: bool = True, checked: bool = True) -> Candidate | None:
        """The controller that reaches `level`, if there is one.

        Unless `thorough`, one Riccati method is tried, which can miss it on a very stiff plant.
        Unless `checked`, the caller tests whether the loop is stable, and gets no poles.
        """
        if level <= self.floor:
            return None
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            K, rcond = self._controller(level, thorough)
            if np.isfinite(loop := self.plant.loop(K)).all() and _may_be_stable(loop):
                poles = eigenvalues(loop) if checked else np.zeros(0)
                if (poles.real < 0).all():
                    return Candidate(self._restored(K), level, rcond, np.abs(poles).max(initial=0))
        return None

    def _restored(self, K: Matrices) -> Matrices:
        """The controller for the plant as it was given."""
        # Back to discrete time first: the controller may have a pole at z = -1.
        A, B, C, D = _around(K.bilinear(-1) if self.sampled else K, self.plant.D22)
        K = Matrices(A, B @ self.sense, self.mix @ C, self.mix @ D @ self.sense)
        if self.sampled:
            D22, first = self.sampled
            K = _around(K._replace(D=K.D + first), D22)
        return K

    def least(self, reached: float) -> float:
        """A level just below the least, given one that is `reached`."""
        quick = self._bisected(reached, thorough=False)
        is_reached = quick > _NOTHING * reached and self.at(quick) is not None
        return self._bisected(quick, thorough=True) if is_reached else quick

    def _bisected(self, reached: float, thorough: bool) -> float:
        high, low, step = reached, self.floor, 2.0
        with progress("levels") as bar:
            while high > _RESOLUTION * low and high > _NOTHING * reached:
                trial = max(np.sqrt(low * high), high / step)
                low, high = (trial, high) if self.at(trial, thorough) is None else (low, trial)
                step = min(step * step, 1e3)
                bar.update()
        return float(low or high)

    def backed_off(self, least: float) -> Iterator[Candidate]:
        """Controllers near the least level, whose fastest pole would grow without bound at it."""
        factors = (_BACK_OFF, 1.005, 1.02, 1.05, 1.2, 2, 10)
        return filter(None, (self.at(factor * least) for factor in factors))

    def above(self, least: float) -> Candidate | None:
        """The first choice of `backed_off`, for a caller who tests the loop's stability."""
        return self.at(_BACK_OFF * least, checked=False)
