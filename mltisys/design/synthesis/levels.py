"""The H-infinity design for a dense plant: which levels are tried, each measured on the plant."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys.analysis.balanced import balancing
from mltisys.analysis.norms import hinfnorm
from mltisys.design.synthesis.central import Candidate, Central
from mltisys.design.synthesis.large import Design
from mltisys.design.synthesis.plant import Matrices, Plant
from mltisys.design.synthesis.singular import Regularization, is_regular
from mltisys.errors import ConvergenceError, NoSolutionError
from mltisys.systems.connections.fractional import lft
from mltisys.systems.system import MLTISystem
from mltisys.tensors.forms.dense import dense

#: From this many states on, the least level is first sought with at most one in so many of them.
_GUESS_FROM, _SHARE = 150, 5
#: Balanced states whose share of the gain is below this move no level.
_NEGLIGIBLE = 1e-9
#: Levels within this ratio agree, beside the back-off of a design.
_AGREE = 1.001
#: A smaller regularization is taken only if it lowers the level by this ratio.
_WORTHWHILE = 1.003
#: The least level may be 0. The search ends where it is below this share of the open loop's, falls
#: by this ratio in one step, and takes a loop this much faster than the plant.
_VANISHING, _FALLING, _TOO_FAST = 1e-3, 2.0, 1e5


class _Best(NamedTuple):
    """A design, the least level that was found, and the candidate that it was made from."""

    design: Design
    least: float
    candidate: Candidate


def closed(P: MLTISystem, K: Matrices) -> tuple[MLTISystem, MLTISystem]:
    """The controller as a system, and its loop with `P`."""
    A, B, C, D = map(dense, K)
    controller = MLTISystem(A, B, C, D, P.dt, name="controller")
    return controller, lft(P, controller)


def _measured(P: MLTISystem, candidate: Candidate) -> Design:
    K, loop = closed(P, candidate.K)
    return Design(K, loop, hinfnorm(loop).peak, candidate.rcond)


def _system(whole: Matrices) -> MLTISystem:
    A, B, C, D = map(dense, whole)
    return MLTISystem(A, B, C, D)


def _h2_level(plant: Plant) -> float:
    """The peak gain of the design for an infinite level, on a regular, continuous plant."""
    candidate = Central(plant).at(np.inf)
    return np.inf if candidate is None else _measured(_system(plant.whole), candidate).level


def _guess(plant: Plant) -> float | None:
    """A level just below the least for a balanced truncation of `plant`."""
    with suppress(np.linalg.LinAlgError, ConvergenceError):
        split = balancing(_system(plant.whole))
        order = min(split.order_for(_NEGLIGIBLE), int(len(plant.A) / _SHARE))
        A, B, C = (t._unfolded() for t in split.joined(*split.projected(*split.bases(order)))[0])
        small = Plant.split(Matrices(A, B, C, plant.whole.D), *plant.D22.shape)
        if 2 * len(A) < len(plant.A) and 0 < (reached := _h2_level(small)) < np.inf:
            return Central(small).least(reached) / _AGREE
    return None


def _from_guess(P: MLTISystem, central: Central) -> _Best | None:
    """The design just above a guessed level, if the plant itself shows that to be out of reach."""
    if len(central.plant.A) < _GUESS_FROM or not (least := _guess(central.plant)):
        return None
    if (candidate := central.above(least)) is None or central.at(least) is not None:
        return None
    design = _measured(P, candidate)
    return _Best(design, least, candidate) if design.level <= _AGREE * candidate.level else None


def _best(P: MLTISystem, central: Central, is_widened: bool = False) -> _Best | None:
    """The design near the least level, or None if even the one for an infinite level fails.

    The levels of a plant that `is_widened` are above those that are measured on `P`.
    """
    if (guessed := _from_guess(P, central)) is not None:
        return guessed
    if (candidate := central.at(np.inf)) is None:
        return None
    design = _measured(P, candidate)
    reached = _h2_level(central.plant) if is_widened else design.level
    if np.inf in (reached, design.level):
        return None
    best = _Best(design, central.least(reached), candidate)
    for candidate in central.backed_off(best.least):
        design = _measured(P, candidate)
        lower = min(best.design, design, key=lambda design: design.level)
        best = _Best(lower, best.least, candidate)
        if design.level <= _AGREE * candidate.level:
            break
    return best


def _for_level(P: MLTISystem, central: Central, gamma: float | None) -> Design | None:
    """The design for `gamma`, if that is given and reached."""
    if gamma and (candidate := central.at(gamma)) is not None:
        design = _measured(P, candidate)
        return design if design.level <= gamma else None
    return None


def _accepted(best: _Best | None, gamma: float | None) -> Design:
    """The design with its remarks, or the error that says why there is none."""
    if best is None:
        raise ConvergenceError(
            "no stabilizing controller was found: within rounding, a mode is not reached or not "
            "seen, or a zero lies on the stability boundary. Use weights of a smaller range",
            None,
            [],
        )
    design, least, candidate = best
    if gamma and design.level > gamma:
        raise NoSolutionError(
            f"no controller was found for gamma={gamma:g}; the least level is about {least:.4g}"
        )
    if design.level > 1.01 * least and not gamma and least > 1e-10 * candidate.level:
        remark = (
            f"rounding errors spoil the controllers near the least level of {least:.4g}; this one "
            f"reaches {design.level:.4g}"
        )
        return design._replace(remarks=(remark,))
    return design


def _beating(P: MLTISystem, central: Central, best: _Best | None) -> _Best | None:
    """The design on a widened plant, if it is enough of an improvement on `best`."""
    level = np.inf if best is None else best.design.level
    if best is not None and central.at(min(best.least, level) / _WORTHWHILE) is None:
        return None
    found = _best(P, central, is_widened=True)
    return found if found is not None and found.design.level < level else None


def _regularized(
    P: MLTISystem, cure: Regularization, sampled: tuple[Array, Array] | None, gamma: float | None
) -> Design:
    """The design with the largest additions that reaches `gamma`, or that no smaller ones beat."""
    best, remark, first = None, "", np.ones(2, int)
    trials: Iterator[Array] = chain([first], cure.smaller(first))
    while (decades := next(trials, None)) is not None:
        central = Central(cure.widened(decades), sampled)
        if (design := _for_level(P, central, gamma)) is not None:
            return design._replace(remarks=(cure.described(decades, bool(P.dt)),))
        if (found := _beating(P, central, best)) is None:
            continue
        is_falling = best is not None and best.design.level > _FALLING * found.design.level
        best, remark, trials = found, cure.described(decades, bool(P.dt)), cure.smaller(decades)
        is_vanishing = found.design.level < _VANISHING * cure.level and not gamma
        if is_falling and is_vanishing and found.candidate.fastest > _TOO_FAST * cure.fastest:
            remark += ". Smaller terms would lower gamma further, with an ever faster loop"
            break
    design = _accepted(best, gamma)
    return design._replace(remarks=(remark, *design.remarks))


def least_peak(P: MLTISystem, nmeas: int, ncon: int, gamma: float | None) -> Design:
    """The design for the level `gamma`, or for the least."""
    plant, sampled = Plant.of(P, nmeas, ncon), None
    if P.dt:
        D22, (plant, first) = plant.D22, plant.continuous()
        sampled = D22, first
    if is_regular(plant) and is_regular(plant.H):
        central = Central(plant, sampled)
        return _for_level(P, central, gamma) or _accepted(_best(P, central), gamma)
    return _regularized(P, Regularization(plant), sampled, gamma)
