"""Each axis as a small dense matrix: a short one whole, a long one on a rational Krylov space.

The state is a sum of products of one motion ``exp(A_k t) v`` per axis, so a rational Krylov space
of each factor holds it (Kressner and Tobler, 2010).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys.kernels.blas import adj
from mltisys.kernels.chains import modes_within
from mltisys.kernels.columns import beside, triangle
from mltisys.projection.dynamics import InScale
from mltisys.projection.rational import Space
from mltisys.projection.reduction import Need
from mltisys.projection.reductions.train.axis import Axis
from mltisys.projection.scaling import Rates, Scaled
from mltisys.spectra.regions import LEFT_HALF_PLANE
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.sum import add


class Line(NamedTuple):
    """An `axis` in the orthonormal `basis`, in which the Hermitian part of `A` is diagonal."""

    axis: Axis
    basis: Array
    A: Array
    #: As in a `Leak`.
    leak: Callable[[bool], Array]

    def vectors(self, dual: bool) -> Array:
        """The basis for states, or for rows that read them, in the caller's coordinates."""
        scale = self.axis.scale[:, None]
        return self.basis / scale if dual else self.basis * scale


def _turned(axis: Axis, basis: Array | None) -> tuple[Array, Array]:
    """A basis with the same span, or of the whole axis, that suits a `Line`, and its matrix."""
    if axis.is_hermitian:
        # Diagonal, a thin axis keeps its slow rates apart from its fast ones.
        rates, basis = modes_within(axis.factor, axis.scale, basis)
        return basis, np.diag(rates)
    small = axis.matrix if basis is None else adj(basis) @ (axis.matrix @ basis)
    turn = np.linalg.eigh(small + adj(small))[1]
    return turn if basis is None else basis @ turn, adj(turn) @ small @ turn


def whole_line(axis: Axis) -> Line:
    """A short axis, which leaks nothing."""
    return Line(axis, *_turned(axis, None), lambda _: np.zeros((0, axis.size)))


def _fading(axis: Axis, decay: float) -> Scaled:
    """Dynamics with the same Krylov spaces, under which every norm falls at about `decay`."""
    shape, top = (axis.size,), float(axis.bounds[0])
    if axis.additive:
        A = add(axis.tensor, Identity(shape, shape, -top - decay))
        rates = Rates(decay, axis.extent + abs(top) + decay)
    else:
        decay = math.expm1(min(decay, 1.0))
        A = add(axis.tensor * math.exp(-top), Identity(shape, shape, -1 - decay))
        rates = Rates(decay, 10 * (1 + decay))
    return Scaled(A, LEFT_HALF_PLANE, known_rates=rates)


def _reach(space: Space, starts: Array, tol: float, dual: bool) -> Array:
    """Grow the `space` for the part of `starts` that matters, and return that part."""
    if starts.size:
        basis, values, _ = np.linalg.svd(starts, full_matrices=False)
        starts = (basis * values)[:, values > 1e-2 * tol]
        space.reach(starts, tol, dual)
    return starts


def _reached(space: Space, starts: Array) -> Array:
    """Columns that span the states which follow from `starts`, each as long as it matters."""
    rates, states = space.responses(space.basis.overlaps(starts))
    reached = np.hstack(list(np.abs(rates)[:, None, None] * states))
    reached = np.hstack([reached.real, reached.imag]) if np.isrealobj(space.V) else reached
    return space.V @ adj(triangle(adj(reached)))


def normalized(columns: Array) -> Array:
    return columns / (np.linalg.norm(columns, axis=0).max(initial=0) or 1.0)


def long_line(
    axis: Axis, starts: tuple[Array, Array], modes: Array, decay: float, need: Need
) -> Line:
    """The axis on the motions from the first of `starts`, back from the second, and the `modes`.

    An error along this axis lasts for as long as the whole plant takes to `decay`.
    """
    (forward, backward), slowest = starts, axis.modes_above(math.inf, False)
    if axis.is_hermitian:
        # Once its slowest modes are in the basis, such an axis forgets an error at its own pace.
        slowest = axis.modes_above(axis.bounds[0] - min(axis.gap, axis.extent) / 2, False)
        decay = max(decay, 0.3 * min(axis.gap, axis.extent))
    is_sent_back = need.weighs_all and forward.size and not axis.is_plain
    if axis.is_hermitian and not is_sent_back:
        forward, backward = beside(forward, backward), backward[:, :0]
    system = _fading(axis, decay / 2)
    # Where modes grow, a feedback must cancel much, and what is left feels the errors of all that.
    tol = need.tol / (10 if modes.size else 1)
    # The fields take part without their columns, so that a complex one makes the space complex.
    space = Space(InScale(system), beside(slowest, modes, forward[:, :0], backward[:, :0]))
    forward = _reach(space, forward, tol, dual=False)
    if is_sent_back:
        weighed = axis.scale[:, None] ** 2 * _reached(space, forward)
        backward = beside(backward, normalized(weighed))
    _reach(space, backward, tol, dual=True)
    basis, A = _turned(axis, space.V)

    @cache
    def leak(dual: bool) -> Array:
        fading = (system.H if dual else system).A
        image = fading._apply(basis)
        errors = fading._shifted_solver(0.0)(image - basis @ (adj(basis) @ image))
        # What is left of the slowest modes, which the basis holds, is rounding noise.
        return triangle(errors - slowest @ (adj(slowest) @ errors))

    return Line(axis, basis, A, leak)
