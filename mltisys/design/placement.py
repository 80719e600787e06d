"""Pole placement."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.optimize import linear_sum_assignment

from mltisys._checks import EPS, Array, as_array
from mltisys.errors import NoSolutionError, ShapeError, TooLargeError, listing, warn
from mltisys.kernels.columns import fro
from mltisys.spectra.constraints import independent
from mltisys.spectra.hidden_modes import state_scaling, unreached_modes, values_of
from mltisys.spectra.stability import eigenvalues
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.arguments import as_operator, as_square, with_labels
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense

#: The work of SciPy's method grows as the fifth power of the states, and deflation's as the fourth.
_MAX_ROBUST, _MAX_STATES = 30, 400
#: SciPy's default tolerance, and limits on its sweeps: a few, which often do, and then its default.
_SETTLED, _SWEEPS = 1e-3, (4, 30)
_REMEDY = "Use lqr, or place the poles of a smaller model from balred"


def _matched(values: Array, wanted: Array) -> Array:
    """For each of `values`, the index of its own partner among `wanted`."""
    return linear_sum_assignment(np.abs(values[:, None] - wanted))[1]


def _in_exact_pairs(poles: Array) -> Array | None:
    """The poles with rounding errors taken out of their conjugate pairs, if they have pairs."""
    real = np.abs(poles.imag) <= 1e-12 * np.abs(poles)
    upper, lower = poles[~real & (poles.imag > 0)], poles[~real & (poles.imag < 0)].conj()
    if len(upper) != len(lower) or not np.allclose(upper, lower[_matched(upper, lower)], 1e-10, 0):
        return None
    return np.concatenate([poles[real].real, upper, upper.conj()])


def _robust_gain(A: Array, B: Array, poles: Array) -> Array | None:
    """SciPy's gain, which makes the eigenvectors well conditioned, where its method applies."""
    from scipy.signal import place_poles

    problem = A, B, poles if poles.imag.any() else poles.real
    try:
        with np.errstate(all="ignore"):
            # SciPy warns if it misses a tolerance, and a warning cannot be silenced for one thread.
            # So it gets its tolerance only once a run without any has shown that it will be met.
            for sweeps in _SWEEPS:
                trial = place_poles(*problem, rtol=0, maxiter=sweeps)
                if not trial.nb_iter > 0:
                    break  # There was no freedom to use.
                if trial.rtol < _SETTLED:
                    return place_poles(*problem, rtol=_SETTLED, maxiter=sweeps).gain_matrix
    except ValueError:
        return None
    return trial.gain_matrix


def _deflating_gain(A: Array, B: Array, poles: Array) -> Array:
    """Place each pole, or real pair, with the least gain, and go on in the complement."""
    real, (n, m) = np.isrealobj(A), B.shape
    K, basis = np.zeros((m, n), A.dtype), np.eye(n)
    for pole in poles[poles.imag >= 0] if real else poles:
        n, pair = len(A), real and pole.imag > 0
        shifted = A - (pole if pair or not real else pole.real) * np.eye(n)
        # Each column is an eigenvector x above the K x that makes it one.
        null = linalg.qr(np.hstack([shifted, -B]).conj().T)[0][:, n:]
        null = null @ np.linalg.svd(null[:n], full_matrices=False)[2].conj().T
        choices = [null[:, :1]]
        if pair:
            # The cheapest x may be real but for a factor, and then spans no plane.
            mixed = [null[:, :1] + factor * null[:, 1:2] for factor in (1, 1j) if min(m, n) > 1]
            choices = [np.hstack([z.real, z.imag]) for z in choices + mixed]
        best = max(choices, key=lambda z: linalg.svdvals(z[:n])[-1] / fro(z))
        (turn, R), k = linalg.qr(best[:n]), best.shape[1]
        K += best[n:] @ np.linalg.pinv(R[:k], 0) @ (basis @ turn[:, :k]).conj().T
        rest = turn[:, k:]
        A, B, basis = rest.conj().T @ A @ rest, rest.conj().T @ B, basis @ rest
    return K


def _miss(loop: Array, poles: Array, rate: float) -> float:
    """The largest relative error of a pole.

    Rounding alone scatters a pole of multiplicity k by the k-th root of the precision, so equal
    poles are judged by the coefficients of their polynomial.
    """
    if not np.isfinite(loop).all():
        return np.inf
    values = eigenvalues(loop)
    sizes = np.where(np.abs(poles) > EPS * rate, np.abs(poles), rate)
    errors = (values[_matched(poles, values)] - poles) / sizes
    return max(np.abs(np.poly(errors[poles == pole])[1:]).max() for pole in np.unique(poles))


def _movable(A: Array, B: Array, poles: Array, rate: float) -> Array:
    """The poles that are left once each mode that the inputs do not reach has kept its own."""
    fixed = values_of(unreached_modes(A, B))
    taken = _matched(fixed, poles)
    if (moved := ~np.isclose(fixed, poles[taken], 1e-6, 100 * EPS * rate)).any():
        raise NoSolutionError(
            f"the inputs do not reach the modes at {listing(fixed[moved])}, so no gain moves them. "
            "Keep them among the poles p, or add an actuator",
            fixed[moved],
        )
    return np.delete(poles, taken)


def _gain(A: Array, B: Array, poles: Array) -> tuple[Array, float]:
    """The better gain of the two methods, and the relative error of its poles."""
    scale = 1 / state_scaling(A.T, B.T)
    As, Bs = A * scale / scale[:, None], B / scale[:, None]
    rate = max(np.abs(As).max(), np.abs(poles).max()) or 1.0
    movable, found = _movable(A, B, poles, rate), []
    robust = np.isrealobj(A) and len(movable) == len(A) <= _MAX_ROBUST
    if robust and (K := _robust_gain(A, B, poles)) is not None:
        found.append((K, _miss(A - B @ K, poles, rate)))
    if not found or found[0][1] > 1e-9:
        peaks = np.abs(Bs).max(axis=0, initial=0)
        inputs = np.where(peaks, peaks, rate) / rate
        K = _deflating_gain(As, Bs / inputs, movable) if len(movable) else 0 * B.T
        K = K / inputs[:, None] / scale
        found.append((K, _miss(A - B @ K, poles, rate)))
    return min(found, key=lambda candidate: candidate[1])


def place(A: TensorLike, B: TensorLike, p: ArrayLike) -> PairedTensor:
    """Find a gain K for which ``A - B @ K`` has the eigenvalues `p`, in either time base.

    Real problems of up to 30 states go to `scipy.signal.place_poles`. Complex or larger ones, and
    poles repeated more often than there are inputs, are placed one by one with the least gain
    for each. The result is checked: a relative error above 1e-5 in a pole gives a warning.

    Parameters
    ----------
    A, B : PairedTensor or array_like
        For an observer, ``L = place(A.H, C.H, np.conj(p)).H``.
    p : array_like
        One pole for each state; in conjugate pairs if A and B are real. Modes that the inputs do
        not reach must be among them.

    Returns
    -------
    PairedTensor
        The gain in ``U = -K @ X``, with the labels of A and B.

    Raises
    ------
    NoSolutionError
        If a mode cannot be moved, or rounding errors leave a pole more than 10% off. That is
        common from about 15 states for each input.
    TooLargeError
        Above 400 states.

    See Also
    --------
    lqr, state_feedback

    Examples
    --------
    >>> mlti.place([[0, 1], [0, 0]], [[0], [1]], [-2, -3]).unfold()
    array([[6., 5.]])
    """
    A = as_square(A, "A")
    B = as_operator(B, "B", rows=A.row_shape)
    shapes, n = (B.col_shape, with_labels(A, B.row_shape).row_shape), A._size[0]
    if n > _MAX_STATES:
        raise TooLargeError(
            f"place moves every pole, and takes at most {_MAX_STATES} states; got {n:,}. {_REMEDY}"
        )
    if (free := independent(A, "place")) is not None:
        return dense(place(free.A, free.W @ B._unfolded(), p)._unfolded() @ free.W, *shapes)
    poles = as_array(p, "p").astype(complex).ravel()
    if len(poles) != n:
        raise ShapeError(f"p must hold one pole for each of the {n} states, got {len(poles)}")
    dtype = np.result_type(A.dtype, B.dtype)
    if dtype.kind == "f":
        if (paired := _in_exact_pairs(poles)) is None:
            raise ValueError(
                f"p must be in conjugate pairs, since A and B are real; got {listing(poles)}. "
                "For a complex gain, make A complex"
            )
        poles = paired
    if not n:
        return dense(np.zeros(B._size[::-1], dtype), *shapes)
    K, miss = _gain(A._unfolded().astype(dtype), B._unfolded().astype(dtype), poles)
    reason = f"these poles are too sensitive to rounding errors for so few inputs. {_REMEDY}"
    if not miss <= 0.1:
        raise NoSolutionError(f"the best gain found misses a pole by over 10%: {reason}")
    if miss > 1e-5:
        warn(f"the gain misses a pole by {miss:.1g} of its size: {reason}")
    return dense(K, *shapes)
