"""A frequency response that is cheap to sample, at any size, and how far it can be trusted.

A small system is put in Schur form, a large one is truncated, and a lightly damped one that
decouples becomes a sum of simple fractions. What is found on the last two is confirmed by `exact`.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mltisys._checks import EPS, Array
from mltisys._options import require_fit
from mltisys.analysis.evaluator import transfer_values
from mltisys.analysis.margins.loops import channels
from mltisys.analysis.modal_norms import along_the_axis
from mltisys.analysis.stand_in import stand_in
from mltisys.analysis.transfer import Transfer, boundary_points
from mltisys.analysis.truncation import Truncation, truncated
from mltisys.errors import ConvergenceError, NoSolutionError, warn
from mltisys.kernels.blas import adj, mm
from mltisys.kernels.staircase import deflated
from mltisys.projection.poles import time_scales_of, unstable_poles
from mltisys.projection.routes import by_size, has_dense_fallback
from mltisys.systems.connections.interconnect import feedback
from mltisys.systems.system import MLTISystem
from mltisys.tensors.forms.dense import dense

#: A loop gain has no unit, so an absolute error above this is worth a warning.
ROUGH = 1e-4
#: Above this error the whole loop is truncated rather than its parts. That is finer but slower, and
#: far slower for a sampled loop.
_FINE, _FINE_IF_SAMPLED = 1e-8, 1e-6


class Response(NamedTuple):
    """The values of a square system, up to a constant diagonal similarity."""

    sys: MLTISystem
    #: The values as (frequencies, outputs, inputs). A complex frequency leaves the boundary.
    values: Callable[[Array], Array]
    poles: Array
    #: The dense system behind `values`, if there is one.
    transfer: Transfer | None
    #: Whether `values` come from a stand-in, a bound on their error, and that of its poles.
    is_reduced: bool = False
    error: float = 0.0
    drift: float = 0.0
    #: Whether `error` is that of the loop closed by a gain of at most 1.
    is_reopened: bool = False

    def exact(self, omega: float) -> Array:
        """The value of the system itself."""
        if omega == math.inf:
            return self.sys.D._unfolded().astype(complex)
        if not self.is_reduced:
            return self.values(np.array([omega]))[0]
        return transfer_values(self.sys, boundary_points(np.array([omega]), self.sys.dt))[:, :, 0]

    def sketch(self, omega: Array) -> tuple[Array, Array]:
        """Values that may be far cheaper than `values`, and how far they may be from those."""
        if self.transfer is None or self.is_reduced:
            return (values := self.values(omega)), np.zeros(values.shape)
        require_fit((len(omega), self.transfer.D.size), complex, "the frequency response")
        values, errors = self.transfer.sketch(boundary_points(omega, self.sys.dt))
        return values.transpose(2, 0, 1), errors.transpose(2, 0, 1)

    def noise(self, omega: float) -> float:
        """What the reduction, and the last digits of the data, leave open of one channel."""
        if self.transfer is None or not self.poles.size:
            return self.error
        A, B, C = self.transfer.balanced
        point = boundary_points(np.array(omega), self.sys.dt).item()
        factors, pivots, singular = linalg.lapack.zgetrf(point * np.eye(len(A)) - A)
        if singular:
            return math.inf
        x = np.abs(linalg.lapack.zgetrs(factors, pivots, B)[0])
        y = np.abs(linalg.lapack.zgetrs(factors, pivots, C.T, trans=1)[0])
        pushes = mm(np.abs(A), x) + abs(point) * x + np.abs(B)
        growth = (1 + abs(self.values(np.array([omega])).item())) ** 2 if self.is_reopened else 1
        return growth * self.error + EPS * float(np.sum(y * pushes) + np.sum(np.abs(C.T) * x))


def _in_schur_form(sys: MLTISystem, entrywise: bool) -> Response:
    transfer = Transfer(sys)

    def values(omega: Array) -> Array:
        require_fit((len(omega), transfer.D.size), complex, "the frequency response")
        return transfer.regular(boundary_points(omega, sys.dt), entrywise).transpose(2, 0, 1)

    return Response(sys, values, transfer.poles, transfer)


def _on_truncation(sys: MLTISystem, truncation: Truncation, is_reopened: bool) -> Response:
    small, error, drift = truncation
    _, values, poles, transfer, *_ = _in_schur_form(small, entrywise=False)
    return Response(sys, values, poles, transfer, True, error, drift, is_reopened)


def _evened(sys: MLTISystem) -> MLTISystem:
    """The loop in units that make its channels alike, so that truncation neglects none."""
    if sys.ninputs == 1:
        return sys
    rates = np.geomspace(*time_scales_of(sys.A, sys._region), 3)
    sizes = sum(np.abs(sys(bool(sys.dt) + (0.6 + 0.8j) * rate)._unfolded()) for rate in rates)
    scale = linalg.matrix_balance(sizes, permute=False, separate=True)[1][0]
    return channels(sys, np.diag(1 / scale), np.diag(scale))


def _reopened(sys: MLTISystem, unstable: Array) -> Truncation:
    """The loop truncated by way of the closed loop, to which the error then belongs."""
    closed, error, drift = truncated(feedback(sys))
    A, B, C, D = (tensor._unfolded() for tensor in feedback(closed, sign=1)._data[:4])
    distances = np.abs(unstable - bool(sys.dt))
    count = int(np.count_nonzero(distances < 1e-4 * time_scales_of(sys.A, sys._region).slow))
    # Opening the loop has moved its integrators, so they are put back.
    rest = bool(sys.dt) * np.eye(len(A))
    N, Q, _ = deflated(A - rest, 0.0, count)
    small = MLTISystem(dense(N + rest), dense(adj(Q) @ B), dense(C @ Q), dense(D), sys.dt)
    return Truncation(small, error, max(drift, 1e-9 * distances.max(initial=0)))


def _by_parts(sys: MLTISystem, is_open: bool) -> Response | None:
    """Truncate each large part alone, unless the loop is too sensitive to their errors."""
    if (found := stand_in(sys)) is None:
        return None
    try:
        # A loop on the verge of instability magnifies all errors; at half its gain it does not.
        error = min(found.closed(k).error() for k in (1.0, 0.5)) if is_open else found.error()
    except NoSolutionError:
        return None
    # Of a closed loop only the peak is wanted, which is at least of the order of 1.
    allowed = (_FINE_IF_SAMPLED if sys.dt else _FINE) if is_open else ROUGH
    if not error <= allowed:
        return None
    return _on_truncation(sys, Truncation(found.small, error, found.drift), is_open)


def _reduced(sys: MLTISystem, is_open: bool) -> Response | None:
    """Integrators, unstable poles and high gains are best truncated with the loop closed."""
    unstable = unstable_poles(sys.A, sys._region) if is_open else np.zeros(0)
    direct = None if unstable.size else truncated(sys)
    reopened = None
    if direct is None or (is_open and direct.error > ROUGH):
        with suppress(ConvergenceError, NoSolutionError):
            reopened = _reopened(sys, unstable)
    best = reopened or direct or truncated(sys)
    if best.error > ROUGH:
        if has_dense_fallback(sys.A):
            return None
        warn(
            f"the reduced loop gain may be off by {best.error:.1e}, which can hide a smaller margin"
        )
    return _on_truncation(sys, best, reopened is not None)


def response_of(sys: MLTISystem, entrywise: bool = True, is_open: bool = True) -> Response:
    """Choose the route. Small values keep their own digits only if `entrywise`."""

    def structured() -> Response | None:
        if (found := along_the_axis(sys)) is None:
            even = _evened(sys)
            return _by_parts(even, is_open) or _reduced(even, is_open)
        values, poles = found
        level = np.abs(values(np.abs(poles[:: 1 + len(poles) // 50]) * (1 - 1j))).max()
        drift = 100 * EPS * np.abs(poles).max()
        return Response(sys, values, poles, None, True, 1e-13 * min(level, 1), drift)

    return by_size(sys.A, structured, lambda: _in_schur_form(sys, entrywise))
