"""Systems from their zeros, poles and gain."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from mltisys._checks import Array, as_array, as_scalar
from mltisys._options import require_fit
from mltisys.errors import ShapeError
from mltisys.systems.models.transfer_functions import realize
from mltisys.systems.operands import tf
from mltisys.systems.realization import read_timebase
from mltisys.systems.system import Labels, MLTISystem

#: Polynomials stand in for their roots while they lose no more than this factor of accuracy.
_LOSS = 1e5

Matrices = tuple[Array, Array, Array, Array]


def _loss(roots: Array, discrete: bool) -> float:
    """How much the polynomial's terms cancel, just off the frequency axis beside each root."""
    rates = np.abs(np.log(roots[roots != 0].astype(complex)) if discrete else roots)
    points = np.outer([0.01 + 1j, 0.01 - 1j], rates[rates > 0]).reshape(-1, 1)
    with np.errstate(all="ignore"):
        points = np.exp(points) if discrete else points
        return ((abs(points) + abs(roots)) / abs(points - roots)).prod(axis=1).max(initial=1)


def _sections(zeros: Array, poles: Array) -> list[tuple[list[complex], list[complex]]]:
    """Proper fractions of first or second order, in which each zero has the nearest free pole.

    They are real if the roots come in conjugate pairs.
    """
    is_real = all(np.array_equal(np.sort(r), np.sort(r.conj())) for r in (zeros, poles))

    def factors(roots: Array) -> list[list[complex]]:
        if not is_real:
            return [[root] for root in roots]
        pairs = [[root, root.conjugate()] for root in roots[roots.imag > 0]]
        return pairs + [[root] for root in roots[roots.imag == 0]]

    sections: list[tuple[list[complex], list[complex]]] = [([], own) for own in factors(poles)]
    # Pairs of zeros choose first, so each finds a pair of poles or two single ones.
    for top in factors(zeros):
        free = [section for section in sections if len(section[0]) < len(section[1])]
        free.sort(key=lambda section: abs(section[1][0] - top[0]))
        if len(free[0][1]) < len(top):
            singles = [section for section in free if len(section[1]) == 1]
            if len(singles) > 1:
                sections = [section for section in sections if section is not singles[1]]
                singles[0][1].extend(singles[1][1])
            else:
                free.pop(0)
        free[0][0].extend(top)
    return sections


def _cascade(zeros: Array, poles: Array, gain: complex, discrete: bool) -> Matrices:
    """One entry as a chain of sections."""
    A, B, C, D = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1))
    for top, bottom in _sections(zeros, poles):
        a, b, c, d = realize([[np.poly(top)]], [[np.poly(bottom)]], discrete)
        # Sections with a gain near 1 keep the states of the chain alike in size.
        size = np.abs(d).max() or np.abs(c).max() * np.abs(b).max() / (np.abs(a).max() or 1)
        scale = 2.0 ** np.frexp(size)[1]
        c, d, gain = c / scale, d / scale, gain * scale
        A = np.block([[A, np.zeros((len(A), len(a)))], [b @ C, a]])
        B, C, D = np.vstack([B, b @ D]), np.hstack([d @ C, c]), d @ D
    return A, B, gain * C, gain * D


def from_roots(z: Array, p: Array, k: Array, discrete: bool) -> Matrices:
    """Through polynomials, whose entries can share states, unless those would move the roots."""
    gains = as_array(k, "k")
    entries = {
        at: (as_array(z[at], "z").ravel(), as_array(p[at], "p").ravel())
        for at in np.ndindex(gains.shape)
    }
    degree = max((len(roots) for pair in entries.values() for roots in pair), default=0)
    require_fit((2 * degree, degree), complex, "the realization")
    improper = any(len(zeros) > len(poles) and gains[at] for at, (zeros, poles) in entries.items())
    if improper or all(_loss(r, discrete) <= _LOSS for pair in entries.values() for r in pair):
        num, den = np.empty(gains.shape, object), np.empty(gains.shape, object)
        for at, (zeros, poles) in entries.items():
            num[at], den[at] = gains[at] * np.poly(zeros), np.poly(poles)
        return realize(num.tolist(), den.tolist(), discrete)
    order = sum(len(poles) for _, poles in entries.values())
    require_fit((order, order), complex, "the realization")
    chains = [
        _cascade(zeros[: len(poles)], poles, gains[at].item(), discrete)
        for at, (zeros, poles) in entries.items()
    ]
    A, B, C, D = (linalg.block_diag(*matrices) for matrices in zip(*chains))
    rows, cols = np.transpose(list(entries))
    collect, spread = np.eye(gains.shape[0])[:, rows], np.eye(gains.shape[1])[cols]
    return A, B @ spread, collect @ C, collect @ D @ spread


def _roots(value: ArrayLike, name: str) -> Array:
    roots = np.atleast_1d(as_array(value, name))
    if roots.ndim != 1:
        raise ShapeError(f"{name} must be a list of numbers, got shape {roots.shape}")
    return roots


def zpk(
    zeros: ArrayLike,
    poles: ArrayLike,
    gain: complex,
    dt: float | bool = 0,
    *,
    inputs: Labels = None,
    outputs: Labels = None,
    name: str | None = None,
) -> MLTISystem:
    """Realize ``gain * prod(s - zero) / prod(s - pole)``. No pole is cancelled.

    Roots that a polynomial would blur, such as those of fast sampling, keep their digits.

    Parameters
    ----------
    zeros, poles : array_like
        The system is real if they come in conjugate pairs. With more zeros than poles it serves
        only as a factor; see `series`.
    gain : number
    dt, inputs, outputs, name
        As for `MLTISystem`.

    See Also
    --------
    tf : The same from coefficients.

    Examples
    --------
    >>> round(mlti.zpk([-6], [-1 + 1j, -1 - 1j], 5).dcgain(), 10)
    15.0
    """
    top, bottom, factor = _roots(zeros, "zeros"), _roots(poles, "poles"), as_scalar(gain, "gain")
    if len(top) > len(bottom):
        num, den = factor * np.poly(top), np.poly(bottom)
        return tf(num, den, dt, inputs=inputs, outputs=outputs, name=name)
    entry = top[None, None], bottom[None, None], np.array([[factor]])
    matrices = from_roots(*entry, bool(read_timebase(dt)))
    return MLTISystem(*matrices, dt, inputs=inputs, outputs=outputs, name=name)
