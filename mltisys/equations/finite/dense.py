"""The differential and the difference Riccati equation in matrices, solved back from the end.

Both are asked by the time that is `left` until the end: a duration, or a number of steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from mltisys._checks import EPS, Array
from mltisys._options import require_fit
from mltisys._progress import progress
from mltisys.equations.riccati.problem import DenseProblem
from mltisys.kernels.blas import adj, hermitian_part
from mltisys.kernels.columns import fro
from mltisys.kernels.exponential import pade_increment

#: At a unit diagonal, an eigenvalue below this is rounding noise.
_NOISE = 1e-14
#: A solution has settled once all the steps to come would, at this pace, change it by less.
_SETTLED = 1e-11
#: A transition that gains more than this in one doubling grows exponentially. Further doublings
#: would square its condition, so from there on the same step is repeated.
_GROWTH = 100.0


def inverse_root(weight: Array) -> Array:
    """An L with ``L^H weight L = I`` on the range of a semidefinite `weight`, in any units."""
    units = np.sqrt(np.abs(np.diagonal(weight)))
    units = np.where(units > 0, units, 1.0)
    values, vectors = np.linalg.eigh(weight / units / units[:, None])
    kept = values > _NOISE * values.max(initial=0)
    return vectors * kept / np.sqrt(np.where(kept, values, 1.0)) / units[:, None]


class Step(NamedTuple):
    """The cost `S` before a step, and its gain. The input ``-K x + L v`` costs ``|v|^2`` more."""

    S: Array
    K: Array
    L: Array


def step_back(A: Array, B: Array, Q: Array, R: Array, N: Array, S: Array) -> Step:
    """One step of the difference equation, from the cost `S` after it."""
    BS = adj(B) @ S
    curvature = hermitian_part(R + BS @ B)
    _require_finite(curvature)
    L = inverse_root(curvature)
    K = L @ (adj(L) @ (BS @ A + adj(N)))
    # As the cost of the gain, the solution feels the gain's error to second order only.
    loop = A - B @ K
    return Step(hermitian_part(adj(loop) @ S @ loop + Q + adj(K) @ R @ K - 2 * N @ K), K, L)


def _require_finite(S: Array) -> None:
    if not np.isfinite(S).all():
        raise OverflowError(
            "the cost overflows float64: a mode that the inputs do not reach grows for too long; "
            "shorten the horizon"
        )


def _change(new: Array, old: Array) -> float:
    """The largest change of an entry, with each state measured by its own cost."""
    units = np.sqrt(np.abs(np.diagonal(new)))
    units = np.where(units > 0, units, np.inf)
    return float((np.abs(new - old) / units / units[:, None]).max(initial=0))


class _Repeated:
    """The results of `count` equal steps, of which only about the square root are stored."""

    def __init__(self, step: Callable[[Array], Array], S: Array, count: int) -> None:
        self.stride, self.marks, self.count = min(math.isqrt(count) + 1, 1000), [S], 0
        with progress("Riccati equation", count) as bar, np.errstate(all="ignore"):
            while self.count < count:
                before, S = S, step(S)
                _require_finite(S)
                self.count += 1
                if not self.count % self.stride:
                    require_fit((len(self.marks), *S.shape), S.dtype, "the history of the cost")
                    self.marks.append(S)
                bar.update()
                if _change(S, before) <= max(_SETTLED / (count - self.count + 1), 4 * EPS):
                    break

    def after(self, count: int, step: Callable[[Array], Array]) -> Array:
        mark, rest = divmod(min(count, self.count), self.stride)
        S = self.marks[mark]
        for _ in range(rest):
            S = step(S)
        return S


class Difference:
    """The solution in discrete time."""

    def __init__(self, problem: DenseProblem, final: Array, steps: int) -> None:
        assert problem.weights is not None
        self._data = problem.A, problem.actuator, problem.Q, *problem.weights
        # At the end no input is left to choose.
        self._gains = [np.zeros_like(problem.actuator.T)]

        def recorded(S: Array) -> Array:
            found = step_back(*self._data, S)
            require_fit((len(self._gains), *found.K.shape), S.dtype, "the history of the gain")
            self._gains.append(found.K)
            return found.S

        self._costs = _Repeated(recorded, final, steps)
        self.error = EPS * (len(final) + len(self._gains))
        self.error += _SETTLED * (self._costs.count < steps)

    def S(self, left: float) -> Array:
        return self._costs.after(int(left), lambda S: step_back(*self._data, S).S)

    def K(self, left: float) -> Array:
        return self._gains[min(int(left), len(self._gains) - 1)]


class _Flow(NamedTuple):
    """The exact map over some time, from S at its end to ``H + F^H S (I + G S)^-1 F``."""

    F: Array
    G: Array
    H: Array
    #: ``F - I``, which holds the digits of slow modes while F is near the identity.
    increment: Array

    @staticmethod
    def brief(hamiltonian: Array) -> _Flow:
        """From the Hamiltonian times a time that leaves it of small norm."""
        n, E = len(hamiltonian) // 2, pade_increment(hamiltonian)
        back = np.linalg.inv(np.eye(n) + E[n:, n:])
        G, H = hermitian_part(-E[:n, n:] @ back), hermitian_part(-back @ E[n:, :n])
        return _Flow(adj(back), G, H, -adj(back @ E[n:, n:]))

    def before(self, S: Array) -> Array:
        moved = np.linalg.solve(np.eye(len(S)) + self.G @ S, self.F)
        return hermitian_part(self.H + adj(self.F) @ S @ moved)

    def doubled(self) -> _Flow:
        F, G, H, increment = self
        identity = np.eye(len(F))
        WF, WG = np.hsplit(np.linalg.solve(identity + G @ H, np.hstack([F, G])), 2)
        increment = 2 * increment + increment @ increment - F @ WG @ H @ F
        has_faded = fro(F) < 0.5
        return _Flow(
            F @ WF if has_faded else identity + increment,
            hermitian_part(G + F @ WG @ adj(F)),
            hermitian_part(H + adj(F) @ H @ WF),
            increment,
        )


class Differential:
    """The solution in continuous time, by exact maps over times that double.

    Stiffness only adds to their number, as its logarithm.
    """

    def __init__(self, problem: DenseProblem, final: Array, duration: float) -> None:
        both = replace(problem, Q=np.abs(problem.Q) + np.abs(final) / duration)
        scale = both.balanced().scale if final.size else problem.scale
        self._problem = problem.rescaled(np.log2(scale))
        A, G, Q = self._problem.standard
        self._hamiltonian = np.block([[A, -G], [-Q, -adj(A)]])
        size = np.abs(self._hamiltonian).sum(axis=0).max(initial=0) * duration
        levels = max(int(np.frexp(2 * size)[1]), 0)
        self._shortest = math.ldexp(duration, -levels)
        self._flows = [_Flow.brief(self._hamiltonian * self._shortest)]
        with progress("Riccati equation", levels) as bar:
            for _ in range(levels):
                longer = self._flows[-1].doubled()
                if fro(longer.F) > _GROWTH * fro(self._flows[-1].F):
                    break
                self._flows.append(longer)
                bar.update()
        count = 2 ** (levels + 1 - len(self._flows))
        self._costs = _Repeated(self._flows[-1].before, final * scale * scale[:, None], count)
        # A stop on the way reaches the start through other maps, with other rounding errors.
        whole = self._scaled(duration)
        again = self._advanced(self._scaled(duration - (third := self._longest / 3)), third)
        self.error = fro(again - whole) / (fro(whole) or 1.0) + EPS * (levels + len(final))

    @property
    def _longest(self) -> float:
        return math.ldexp(self._shortest, len(self._flows) - 1)

    def _advanced(self, S: Array, time: float) -> Array:
        """The cost so much earlier, for a `time` below the longest map's."""
        count, rest = divmod(time, self._shortest)
        if rest:
            S = _Flow.brief(self._hamiltonian * rest).before(S)
        for level, flow in enumerate(self._flows):
            if int(count) >> level & 1:
                S = flow.before(S)
        return S

    def _scaled(self, left: float) -> Array:
        count, rest = divmod(left, self._longest)
        return self._advanced(self._costs.after(int(count), self._flows[-1].before), rest)

    def S(self, left: float) -> Array:
        return self._problem.original(self._scaled(left))

    def K(self, left: float) -> Array:
        return self._problem.gain(self._scaled(left)) / self._problem.scale


History: TypeAlias = Difference | Differential


def solve_backward(problem: DenseProblem, final: Array, span: float) -> History:
    """Solve from the `final` cost back over a duration, or so many steps."""
    if problem.region.discrete:
        return Difference(problem, final, int(span))
    return Differential(problem, final, span)
