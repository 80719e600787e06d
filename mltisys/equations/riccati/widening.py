"""The error of a Riccati solution on a structure, from its residual and from a narrower solution.

The residual alone must assume that every omitted mode resonates, which can overstate the error
thousands of times. It also measures energies, and a gain's entries can be a thousand times less
accurate. So the residual shows by how much the error has fallen since the last width, and the
change of the solution shows how large it was, in energy and in the entries.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from mltisys._checks import EPS, Array
from mltisys.kernels.columns import fro
from mltisys.projection.reduction import Reduction
from mltisys.tensors.forms.product import applied

#: So many random states give the Frobenius norm of a change to within a factor of about two.
_PROBES = 4
#: The error may fall so many times more slowly than the residual.
_CAUTION = 3
#: No error is put below this share of the last change, however far the residual has fallen.
_LEAST_SHARE = 0.1


class Attempt(NamedTuple):
    """The solution `X` on a reduction, the adjoint of its gain, and the residual's estimate."""

    small: Reduction
    X: Array
    rows: Array
    residual: float

    def images(self, states: Array) -> list[Array]:
        """At full size: X times the `states`, and then the adjoint of each row of the gain."""
        W = self.small.W
        rows = applied(W, self.rows).T if self.rows.size else ()
        return [applied(W, self.X @ applied(W.H, states)), *(row[:, None] for row in rows)]


class Accuracy(NamedTuple):
    """Relative errors of the solution and its gain."""

    #: In energy, from the change since the last width; infinite if that shows nothing.
    extrapolated: float
    #: How many times larger the error of the entries is than that in energy.
    amplification: float


def _relative(new: Array, old: Array) -> float:
    return fro(new - old) / (max(fro(new), fro(old)) or 1.0)


def _change_in_energy(new: Attempt, old: Attempt) -> float:
    """The change in the projected part where it is largest, since parts differ in their units."""
    V, random, changes = new.small.V, np.random.default_rng(0), []
    for span, _ in new.small.leaks:
        probes = np.zeros((new.small.size, _PROBES))
        probes[span] = random.standard_normal(probes[span].shape)
        states = applied(V, probes)
        for pair in zip(new.images(states), old.images(states)):
            changes.append(_relative(*(applied(V.H, image)[span] for image in pair)))
    return max(changes)


def _change_of_entries(new: Attempt, old: Attempt) -> float:
    states = np.random.default_rng(0).standard_normal((new.small.V._size[0], _PROBES))
    return max(map(_relative, new.images(states), old.images(states)))


def accuracy(new: Attempt, old: Attempt | None) -> Accuracy:
    """What the `old` attempt, on fewer shapes, says about the `new` one."""
    if old is None:
        return Accuracy(math.inf, 1.0)
    change = max(_change_in_energy(new, old), EPS)
    amplification = max(_change_of_entries(new, old) / change, 1.0)
    # Two solutions may agree because both lack the same modes. The residual then stays as it was.
    has_fallen = _CAUTION * new.residual < old.residual
    if not (has_fallen and new.small.has_only_structures):
        return Accuracy(math.inf, amplification)
    share = max(_CAUTION * new.residual / old.residual, _LEAST_SHARE)
    return Accuracy(share * change, amplification)
