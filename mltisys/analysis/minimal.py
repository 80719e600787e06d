"""Minimal realizations."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import breadth_first_order

from mltisys._checks import EPS, Array, as_choice, as_positive, as_scalar
from mltisys.analysis.structural import is_detectable, is_stabilizable
from mltisys.kernels.columns import fro
from mltisys.kernels.staircase import deflated, unseen_subspace
from mltisys.projection.routes import dense_work
from mltisys.spectra.hidden_modes import unobserved_modes
from mltisys.spectra.stability import eigenvalues, multiplicity
from mltisys.systems.modes import Modes
from mltisys.systems.operands import require_system
from mltisys.systems.system import MLTISystem, SystemLike, assembled
from mltisys.systems.unit_free import unfoldings, unit_free
from mltisys.tensors.forms.dense import dense

_REMEDY = "balred drops the states that do not matter, at any size."


def _linked(A: Array, C: Array) -> Array:
    """Whether each state has a path of nonzero entries to an output."""
    links = np.pad(np.vstack([A != 0, C.any(axis=0)]), ((0, 0), (0, 1)))
    found = breadth_first_order(sparse.csr_array(links), len(A), return_predecessors=False)
    return np.isin(np.arange(len(A)), found)


class _Part(NamedTuple):
    """Unit-free matrices, and the error that their entries may have.

    A discrete system has the identity taken off A, or fast sampling would crowd its poles at 1.
    """

    A: Array
    B: Array
    C: Array
    error: float

    def transposed(self) -> _Part:
        return _Part(self.A.T, self.C.T, self.B.T, self.error)


def _without(part: _Part, hidden: Array) -> _Part:
    """Eliminate one state for each row of `hidden`, which span a subspace that C does not see.

    Unlike a rotation this does not mix the others, so slow states keep their digits.
    """
    (A, B, C, error), k = part, len(hidden)
    if np.isrealobj(A):
        # The default driver can fail to converge on so many equal singular values.
        parts = np.vstack([hidden.real, hidden.imag])
        hidden = linalg.svd(parts, full_matrices=False, lapack_driver="gesvd")[2][:k]
    order = linalg.qr(hidden, mode="r", pivoting=True)[1]
    gone, kept = order[:k], np.sort(order[k:])
    shares = np.linalg.lstsq(hidden[:, gone], hidden[:, kept], rcond=None)[0].T
    A, B = A[kept] - shares @ A[gone], B[kept] - shares @ B[gone]
    leaks = fro(A[:, gone] + A[:, kept] @ shares), fro(C[:, gone] + C[:, kept] @ shares)
    return _Part(A[:, kept], B, C[:, kept], max(error, min(10 * max(leaks), 1e-10)))


def _integrators(A: Array, origin: float) -> int:
    """Their number; A has had `origin` taken off its diagonal, and has the errors of that."""
    return multiplicity(A + origin * np.eye(len(A)), origin)


def _comparison(full: _Part, origin: float, tol: float) -> Callable[[_Part], bool]:
    """A test that a part has the response of `full`, in each decade in which that has poles."""
    A, B, C, _ = full
    # Integrators have no decade. Right beside them any rounding error changes the response.
    rates = np.sort(np.abs(eigenvalues(A)))[_integrators(A, origin) :]
    rates = np.maximum(rates, 100 * EPS) if rates.size else np.ones(1)
    points = np.exp(1.1j) * 10 ** np.unique(np.round(np.log10(rates)))
    values, slack, peak, entries = [], [], 0.0, np.abs(A) + origin * np.eye(len(A))
    for s in points:
        factors = linalg.lu_factor(s * np.eye(len(A)) - A)
        X, Y = linalg.lu_solve(factors, B), linalg.lu_solve(factors, C.T, trans=1).T
        peak = max(peak, fro(np.abs(C) @ np.abs(X)))
        values.append(C @ X)
        slack.append((1e-6 + 100 * tol) * peak + 100 * EPS * fro(np.abs(Y) @ entries @ np.abs(X)))
    return lambda part: all(
        fro(part.C @ np.linalg.solve(s * np.eye(len(part.A)) - part.A, part.B) - value) <= allowed
        for s, value, allowed in zip(points, values, slack)
    )


def _with_integrators(part: _Part, origin: float) -> _Part:
    """Put back the integrators that the errors of `part` may have moved."""
    N, Q, count = deflated(part.A, part.error)
    if count <= _integrators(part.A, origin):
        return part
    return _Part(N, Q.conj().T @ part.B, part.C @ Q, part.error)


def _candidates(part: _Part, tol: float) -> Iterator[Array]:
    """Rows that may span unobservable subspaces, the largest first; the response must tell."""
    errors = part.error, max(part.error, tol)
    if not (modes := unobserved_modes(part.A, part.C, errors=errors)):
        return
    vectors = np.array([mode.schur_vector for mode in modes])
    yield vectors
    # The vectors of close poles are all but parallel, and blur the space that they span.
    if (whole := unseen_subspace(part.A, part.C, *errors)).shape[1] == len(modes):
        yield whole.T
    # Beside much faster modes a slow one can seem hidden.
    decades = np.log10(np.abs([mode.value for mode in modes]) + EPS)
    for slowest in np.unique(np.floor(decades))[1:]:
        yield vectors[decades >= slowest]


def _minimal(full: _Part, origin: float, tol: float) -> _Part:
    """Remove the unobservable modes, and then those of the transpose."""
    part, agrees = full, _comparison(full, origin, tol)
    for is_transposed in (False, True):
        for hidden in _candidates(part, tol):
            trial = _without(part, hidden)
            if agrees(trial.transposed() if is_transposed else trial):
                part = trial
                break
        part = part.transposed()
    if 0 < len(part.A) < len(full.A) and _integrators(full.A, origin):
        mended = _with_integrators(part, origin)
        return mended if agrees(mended) else part
    return part


def minreal(sys: SystemLike, tol: float | None = None, verbose: bool = True) -> MLTISystem:
    """Remove the modes that the inputs do not reach or the outputs do not see.

    Unstable ones go too. The result is checked against the response of `sys`, and modes stay whose
    removal would change that. The work is dense; `balred` serves large systems.

    Parameters
    ----------
    sys : MLTISystem
    tol : float, optional
        Also remove a mode whose coupling to the inputs or to the outputs is below this fraction
        of their size, once the units are scaled away. By default, or with 0, only those go that
        rounding errors could hide.
    verbose : bool
        Whether to print how many states were removed.

    Returns
    -------
    MLTISystem
        `sys` if it is minimal, and else a system with a flat state and the same signals and name.

    See Also
    --------
    balred

    Examples
    --------
    >>> lag = mlti.ss(-1, 1, 1)
    >>> mlti.minreal(lag + lag).poles().real
    1 of 2 states removed
    array([-1.])
    """
    sys = require_system(sys)
    tol = 0.0 if tol is None or as_scalar(tol, "tol") == 0 else as_positive(tol, "tol")
    if tol >= 1:
        raise ValueError(f"tol is a fraction and must be below 1, got {tol}")
    as_choice(verbose, "verbose", (True, False))
    A, B, C, D = unfoldings(sys, "a minimal realization", _REMEDY)
    origin = float(bool(sys.dt))
    A = A - origin * np.eye(len(A))
    live = _linked(A, C) & _linked(A.T, B.T)
    with dense_work("a minimal realization", sys.A, 200, _REMEDY):
        scaled = unit_free(A[np.ix_(live, live)], B[live], C[:, live], 0 * D)
        A, B, C = scaled[:3]
        if live.any():
            offset = origin / scaled.rate
            A, B, C, _ = _minimal(_Part(A, B, C, 10 * EPS * (1 + offset)), offset, tol)
    if verbose:
        print(f"{sys.nstates - len(A)} of {sys.nstates} states removed")
    if len(A) == sys.nstates:
        return sys
    data = sys._data._replace(
        A=dense(scaled.rate * A + origin * np.eye(len(A))),
        B=dense(scaled.rate * B * scaled.inputs),
        C=dense(scaled.outputs * C),
        states=Modes.default("state", (len(A),)),
    )
    return assembled(data, sys.dt, sys.name, None)


def without_hidden_instability(sys: MLTISystem) -> MLTISystem:
    """A small system as it is, or made minimal if it hides a mode that is not stable."""
    return sys if is_stabilizable(sys) and is_detectable(sys) else minreal(sys, verbose=False)
