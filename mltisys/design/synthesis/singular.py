"""Regular problems that approach a singular one.

Further outputs and inputs can only raise the gain of a loop. So a design for the widened plant does
at least as well on the plant itself, and the least levels meet as the additions vanish.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys.analysis.transfer import without_integrators
from mltisys.design.synthesis.assumptions import boundary_zeros, has_full_rank
from mltisys.design.synthesis.plant import Plant, divided
from mltisys.spectra.stability import eigenvalues

#: A size of the additions that rounding cannot hide, at which it is tested whether they cure.
_PLAIN = 0.1
#: The most decades that an addition shrinks to no avail, and that it lies below the largest gain.
_STRIDE, _DEEPEST = 8, 16
#: For the plant and for its adjoint: what a lack of rank means, what a zero does, and the cures.
_WORDS = (
    (
        "some control costs nothing at {top} (D12 lacks full column rank)",
        "the path from the controls to the weighted outputs has a zero on the stability boundary",
        "a weight of {} on the controls",
        "a weight of {} on the measured states",
    ),
    (
        "some measurement is free of noise at {top} (D21 lacks full row rank)",
        "the path from the disturbances to the measurements has a zero on the stability boundary",
        "a noise of {} on the measurements",
        "a disturbance of {} at the plant's inputs",
    ),
)


class _Cure(NamedTuple):
    """Weights on u and on ``C2 x``, each empty if it is not needed."""

    controls: Array
    measured: Array

    def applied(self, plant: Plant, size: float) -> Plant:
        m, p = len(self.controls), len(self.measured)
        costs = np.zeros((m + p, plant.B2.shape[1]))
        costs[range(m), range(m)] = size * self.controls
        seen = size * self.measured[:, None] * plant.C2[:p]
        return plant._replace(
            C1=np.vstack([plant.C1, np.zeros((m, len(plant.A))), seen]),
            D11=np.pad(plant.D11, ((0, m + p), (0, 0))),
            D12=np.vstack([plant.D12, costs]),
        )


def is_regular(plant: Plant) -> bool:
    """Whether the path from u to z of a continuous plant has no zero on the axis or at infinity."""
    return has_full_rank(plant.D12) and not boundary_zeros(plant).size


def _rates(A: Array) -> Array:
    """A few rates from the slowest pole that is no integrator to the fastest."""
    sizes = np.abs(without_integrators(A, eigenvalues(A), 0.0)[0])
    sizes = sizes[sizes > 0]
    return np.geomspace(sizes.min(), sizes.max(), 5) if sizes.size else np.ones(1)


def _largest_gains(plant: Plant, rates: Array) -> tuple[float, Array, Array]:
    """The largest gains from w to z, from each control to z, and from w to each measurement."""
    (A, B, C, D), (p, m) = plant.whole, plant.D22.shape
    # Off the axis, so that no pole or zero on it counts, and both ways for a complex plant.
    points = np.concatenate([rates * np.exp(1.1j), rates * np.exp(-1.1j)])
    gains = np.abs([D, *(D + C @ divided(s * np.eye(len(A)) - A, B) for s in points)]).max(axis=0)
    cost, noise = gains[:-p, -m:].max(axis=0), gains[-p:, :-m].max(axis=1)
    cost, noise = (np.where(sizes > 0, sizes, 1) for sizes in (cost, noise))
    return float(gains[:-p, :-m].max()) or 1.0, cost, noise


def _fewest(plant: Plant, controls: Array, measured: Array) -> _Cure:
    """The fewest of these weights that make the path from u to z regular.

    Both together do, since the measurements show every mode on the boundary.
    """
    none = np.zeros(0)
    cures = _Cure(none, none), _Cure(controls, none), _Cure(none, measured)
    enough = (cure for cure in cures if is_regular(cure.applied(plant, _PLAIN)))
    return next(enough, _Cure(controls, measured))


def _spoken(values: Array) -> str:
    low, high = f"{values.min():.2g}", f"{values.max():.2g}"
    return low if low == high else f"{low} to {high}"


class Regularization:
    """What a singular, continuous plant lacks, in proportion to its own gains."""

    def __init__(self, plant: Plant) -> None:
        self.plant, rates = plant, _rates(plant.A)
        self.fastest = float(rates[-1])
        level, cost, noise = _largest_gains(plant, rates)
        self.level = level
        self.cures = _fewest(plant, cost, level / noise), _fewest(plant.H, noise, level / cost)

    def widened(self, decades: Array) -> Plant:
        """The regular plant whose weights and noises are so many `decades` below its gains."""
        (control, estimation), (weight, noise) = self.cures, 10.0**-decades
        return estimation.applied(control.applied(self.plant, weight).H, noise).H

    def smaller(self, decades: Array) -> Iterator[Array]:
        """Further `decades`, nearest first: for the weights, for the noises, and for both."""
        is_used = [cure.controls.size + cure.measured.size > 0 for cure in self.cures]
        moves = np.array([[1, 0], [0, 1], [1, 1]] if all(is_used) else [is_used], int)
        trials = (decades + stride * move for stride in range(1, _STRIDE + 1) for move in moves)
        return (trial for trial in trials if trial.max() <= _DEEPEST)

    def described(self, decades: Array, discrete: bool) -> str:
        """Why the problem is singular, and what `widened` adds, in the plant's own units."""
        causes, additions = [], []
        sides = self.plant, self.plant.H
        for side, cure, size, words in zip(sides, self.cures, 10.0**-decades, _WORDS):
            rank, zero, *names = words
            added = [name.format(_spoken(size * w)) for name, w in zip(names, cure) if w.size]
            if not has_full_rank(side.D12):
                top = "the Nyquist frequency" if discrete else "high frequency"
                causes.append(rank.format(top=top))
            elif added:
                causes.append(zero)
            additions += added
        return (
            f"the problem is singular: {', and '.join(causes)}. It was regularized by "
            f"{' and '.join(additions)}, and gamma is measured without that. Put such terms in the "
            "plant to choose their size (in mixsyn, w2 weights the controls)"
        )
