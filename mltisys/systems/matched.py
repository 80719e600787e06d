"""Sampling by matching poles and zeros, and its inverse."""

from functools import reduce

import numpy as np

from mltisys._checks import Array
from mltisys._options import is_small
from mltisys.errors import NoSolutionError, ShapeError, TooLargeError, listing
from mltisys.systems.connections.interconnect import series
from mltisys.systems.models.roots import zpk
from mltisys.systems.operands import tf
from mltisys.systems.system import MLTISystem, derived
from mltisys.tensors.constructors import eye


def _log_gain(sys: MLTISystem, zeros: Array, poles: Array) -> complex:
    """The logarithm of k in ``k prod(s - zero) / prod(s - pole)``, read far from every root."""
    roots = np.concatenate([zeros, poles])
    sizes = np.abs(roots[roots != 0])
    radius = np.median(sizes) if sizes.size else 1.0
    points = radius * np.exp(1j * np.linspace(0.1, 6.2, 32))
    point = points[np.abs(points[:, None] - roots).min(axis=1, initial=np.inf).argmax()]
    with np.errstate(divide="ignore"):
        level = np.log(complex(sys(point)))
    return complex(level + np.log(point - poles).sum() - np.log(point - zeros).sum())


def _log_slopes(roots: Array, period: float) -> complex:
    """How much each factor grows at zero frequency when its root is mapped, in all."""
    steps = np.where(roots == 0, 1e-200, roots * period)
    return complex(np.log(period * np.expm1(steps) / steps).sum())


def _factors(roots: Array, real: bool) -> list[Array]:
    """Polynomials of degree 2, and perhaps a last one of degree 1, the smallest roots first."""
    roots = roots[np.argsort(np.abs(roots))]
    single = roots[roots.imag == 0] if real else roots
    pairs = [np.array([root, root.conjugate()]) for root in roots[roots.imag > 0]] if real else []
    pairs += list(single[: len(single) // 2 * 2].reshape(-1, 2))
    pairs.sort(key=lambda pair: np.abs(pair).max())
    groups = pairs + [single[-1:]] * (len(single) % 2)
    return [np.poly(group).real if real else np.poly(group) for group in groups]


def _roots(sys: MLTISystem) -> tuple[Array, Array]:
    """The zeros and the poles."""
    if not sys.issiso():
        raise ShapeError('method="matched" needs one input and one output; use "zoh" or "tustin"')
    if not is_small(sys.nstates):
        raise TooLargeError('method="matched" needs every zero; use "zoh", or balred first')
    return sys.zeros() + 0j, sys.poles()


def matched(sys: MLTISystem, period: float) -> MLTISystem:
    """The system with each pole and zero at ``exp(root * period)``, and the same slow response."""
    (zeros, poles), real = _roots(sys), sys.dtype.kind != "c"
    if np.any(np.concatenate([zeros, poles]).real * period > 300):
        raise OverflowError(f"a mapped pole or zero overflows float64; Ts={period} is too long")
    gain = _log_gain(sys, zeros, poles) + _log_slopes(poles, period) - _log_slopes(zeros, period)
    # Sections in z - 1 keep the digits of roots near 1, which one polynomial in z would lose.
    tops, bottoms = (_factors(np.expm1(roots * period), real) for roots in (zeros, poles))
    tops += [np.ones(1)] * (len(bottoms) - len(tops))
    share = np.exp(gain.real / max(len(bottoms), 1))
    turn = np.exp(1j * gain.imag) if bottoms else complex(sys.D)
    turn = (np.sign(turn.real) if bottoms else turn.real) if real else turn
    sections = [tf(share * top, bottom) for top, bottom in zip(tops, bottoms)]
    chain = reduce(series, sections, tf(turn, 1))
    _, B, C, D = (tensor.unfold() for tensor in chain._data[:4])
    flat = MLTISystem((chain.A + eye(chain.state_shape)).unfold(), B, C, D, period, name=sys.name)
    return derived(flat, inputs=sys._data.inputs, outputs=sys._data.outputs)


def unmatched(sys: MLTISystem, period: float) -> MLTISystem:
    """The inverse of `matched`."""
    roots, real = _roots(sys), sys.dtype.kind != "c"
    for kind, own in zip(("zeros", "poles"), roots):
        if (lacking := own[(own == 0) | (real & (own.imag == 0) & (own.real < 0))]).size:
            raise NoSolutionError(
                f"the {kind} at {listing(lacking.real)} have no real logarithm, so nothing matches "
                'them; use method="zoh" or "tustin"',
                lacking,
            )
    zeros, poles = (np.log(own) / period for own in roots)
    gain = np.exp(_log_gain(sys, *roots) - _log_slopes(poles, period) + _log_slopes(zeros, period))
    flat = zpk(zeros, poles, gain.real if real else gain, name=sys.name)
    return derived(flat, inputs=sys._data.inputs, outputs=sys._data.outputs)
