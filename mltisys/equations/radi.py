"""The RADI iteration (Benner, Bujanovic, Kuerschner and Saak, 2018).

It solves ``A^H X + X A - X B B^H X + F F^H = 0`` for ``X = Z Z^H`` from shifted solves with
``A^H``. The residual stays of the form ``F F^H``, so its norm is known at every step. Without B
this is the low-rank ADI method for Lyapunov equations. Real data stays real.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from mltisys._checks import EPS, Array
from mltisys._options import require_fit
from mltisys._progress import progress
from mltisys.errors import ConvergenceError
from mltisys.kernels.blas import adj, hermitian_part
from mltisys.kernels.columns import beside, fro, rough_basis, selection, times
from mltisys.kernels.units import group_norms
from mltisys.projection.scaling import Scaled
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.low_rank import LowRank, hermitian_product
from mltisys.tensors.forms.sum import add
from mltisys.tensors.solvers import Resolvent


def _surviving(values: Array, shifts: Sequence[complex]) -> Array:
    """The factor by which steps with these `shifts` shrink a mode at each of `values`."""
    column, row = values[:, None], np.array(shifts, complex)
    return np.prod(np.abs(column - row) / (np.abs(column + row.conj()) + 1e-300), axis=1)


@dataclass
class Radi:
    """The iterate ``X = Z Z^H``, with ``feedback = X B`` and the residual ``F F^H``."""

    #: The scaled ``A^H``. All arrays are in its coordinates.
    system: Scaled
    B: Array
    F: Array
    #: The least rate of decay that is known: given, or the real part of a shift so far.
    slowest: float = np.inf
    feedback: Array = field(init=False)
    resolvent: Resolvent = field(init=False)
    _rows: Array = field(init=False)
    #: The trace of X in each group of states.
    _traces: Array = field(init=False)
    _shifts: list[complex] = field(default_factory=list)
    #: How many steps in a row have hardly reduced the residual.
    _idle: int = 0

    def __post_init__(self) -> None:
        dtype = np.result_type(self.adjoint.dtype, self.B, self.F)
        self.F = np.asfortranarray(self.F, dtype=dtype)
        self.feedback = np.zeros(self.B.shape, dtype, order="F")
        self.resolvent = Resolvent(self.adjoint)
        self._rows = np.zeros((0, len(self.F)), dtype)
        self._traces = 0 * group_norms(self.F, self.system.groups)

    @property
    def adjoint(self) -> PairedTensor:
        return self.system.A

    @property
    def solution(self) -> PairedTensor:
        """X in the caller's coordinates."""
        return hermitian_product(self.system.outward(self.Z), self.adjoint.row_shape)

    @property
    def Z(self) -> Array:
        """The factor. It must not be kept across a step, which reallocates it."""
        return self._rows.T

    @property
    def residual(self) -> float:
        """The Frobenius norm of the residual."""
        return fro(adj(self.F) @ self.F)

    @property
    def error(self) -> float:
        """What the residual can still add to X, relative to it, in the worst group of states."""
        reached = self._traces > 1e-26 * self._traces.max(initial=0)
        return float(np.max(self._missing[reached] / self._traces[reached], initial=0))

    @property
    def _missing(self) -> Array:
        rate = min(self.system.rates.slow, self.slowest)
        return group_norms(self.F, self.system.groups) ** 2 / (2 * rate)

    def is_settled(self, tol: float, watch: Array, seen: Array) -> bool:
        """Whether X is within `tol` in every group of states, and so is ``seen = X watch``.

        The residual may be dominated by a fast part, so it counts by what it can still add: at
        most its own size times the longest time constant.
        """
        groups, missing = self.system.groups, self._missing
        if missing.sum() <= 1e-26 * self._traces.max():
            return True
        if np.any(missing > tol * self._traces):
            return False
        by_group = fro(watch) * np.sqrt(missing.sum() * missing) <= tol * group_norms(seen, groups)
        lengths = np.linalg.norm(watch, axis=0), np.linalg.norm(seen, axis=0)
        return bool(by_group.all() and np.all(lengths[0] * missing.sum() <= tol * lengths[1]))

    def add(self, columns: Array) -> None:
        """Add ``columns columns^H`` to X."""
        count, n = self._rows.shape
        shape = (count + columns.shape[1], n)
        require_fit(
            shape[::-1], self._rows.dtype, "the low-rank factor", "A larger tol needs less."
        )
        # Growing in place keeps one copy of the largest array there is.
        self._rows.resize(shape, refcheck=False)
        self._rows[count:] = columns.T
        self._traces += group_norms(columns, self.system.groups) ** 2
        self.feedback += times(columns, adj(columns) @ self.B)

    def _shift(self) -> complex:
        """The eigenvalue of the projected residual Hamiltonian that most needs removing."""
        p, slow = self.F.shape[1], self.system.rates.slow
        # Many resonances take a wider view to tell apart.
        resonances = sum(abs(shift.imag) > -shift.real for shift in self._shifts)
        width = max(p, 2) if resonances < 8 else max(3 * p, 24)
        recent = self._rows[-width:].T if len(self._rows) else self.F[:, :0]
        columns, whole = beside(recent, self.F), self.system.partition[0]
        if 0 < len(whole) <= 8:
            # A fast actuator that is mixed with the plant would give shifts that suit neither.
            columns[whole] = 0
            columns = beside(columns, selection(len(columns), whole))
        basis = rough_basis(columns)
        B, F = adj(basis) @ self.B, adj(basis) @ self.F
        loop = adj(basis) @ self.adjoint._apply(basis) - adj(basis) @ self.feedback @ adj(B)
        # Equal norms of the two weights keep the eigenvectors' halves comparable.
        weight = max(np.sqrt(fro(B) / fro(F)), 1e-3 * np.sqrt(fro(loop) + slow) / fro(F))
        B, F = B / weight, F * weight
        values, vectors = np.linalg.eig(np.block([[adj(loop), B @ adj(B)], [F @ adj(F), -loop]]))
        top, bottom = np.split(vectors, 2)
        overlap = np.maximum(np.abs(np.sum(bottom.conj() * top, axis=0)), 1e-300)
        gains = np.sum(np.abs(bottom) ** 2, axis=0) / overlap
        usable = -values.real > 1e-7 * np.abs(values) + 1e-14 * slow
        if self._idle > 1:
            # What the last shifts have damped cannot be what is left, whatever it seems to gain.
            usable &= _surviving(values, self._shifts[-6:]) > 0.1
        if not usable.any():
            # The projection may miss how B reaches F, as behind an integrator; any step widens it.
            rates = -np.geomspace(slow, max(np.abs(values).max(), slow), 30)
            return float(rates[np.argmax(_surviving(rates, self._shifts))])
        shift = complex(values[np.argmax(np.where(usable, gains, -1))])
        if np.isrealobj(self.F) and abs(shift.imag) < 0.1 * abs(shift.real):
            return shift.real
        return shift

    def _solve(self, shift: complex) -> Array:
        """``(A^H - feedback B^H + shift I)^-1 F``."""
        loop, shape = self.adjoint, self.adjoint.row_shape
        if self.feedback.any():
            minus = -np.eye(self.B.shape[1])
            loop = add(loop, LowRank(shape, shape, self.feedback.view(), minus, self.B.view()))
        return self.resolvent.of(loop).at(-shift)(self.F)

    def step(self) -> None:
        """Take one step, or two with a conjugate pair of shifts."""
        shift = self._shift()
        if self._idle < 2:
            shift = -self.resolvent.cheapest_shift(-shift)
        self.slowest = min(self.slowest, -shift.real)
        self._shifts.append(shift)
        try:
            V = self._solve(shift)
        except np.linalg.LinAlgError:
            shift = 1.01 * shift
            V = self._solve(shift)
        # With (loop^H) V = F E - V L, the step is X += V Y^-1 V^H, where Y solves a small
        # Lyapunov equation, and the residual factor becomes F + V Y^-1 E^H.
        identity: Array = np.eye(self.F.shape[1])
        L: Array
        if np.isrealobj(self.F) and shift.imag:
            V, E = beside(V.real, V.imag), np.kron([[1.0, 0.0]], identity)
            L = np.kron([[shift.real, shift.imag], [-shift.imag, shift.real]], identity)
        else:
            E, L = identity, shift * identity
        VB = adj(V) @ self.B
        Y = linalg.solve_continuous_lyapunov(adj(L), -(adj(E) @ E + VB @ adj(VB)).astype(V.dtype))
        root = np.linalg.inv(np.linalg.cholesky(hermitian_part(Y)))
        columns = times(V, adj(root))
        before, self.F = self.residual, self.F + times(columns, root @ adj(E))
        self._idle = self._idle + 1 if self.residual > 0.6 * before else 0
        self.add(columns)


MAX_STEPS = 300


def iterate(radi: Radi, tol: float, maxiter: int, is_done: Callable[[], bool]) -> list[float]:
    """Step until the residual has fallen by `tol` and `is_done`; return all its norms."""
    history = [start := radi.residual]

    def failure(reason: str) -> ConvergenceError:
        return ConvergenceError(
            f"the low-rank method had not settled after {len(history) - 1} steps, at a relative "
            f"residual of {history[-1] / start:.1e} for tol={tol:.1e}. {reason}",
            radi.solution,
            history[1:],
        )

    with progress("low-rank solver") as bar, np.errstate(all="ignore"):
        while history[-1] and not (history[-1] <= tol * start and is_done()):
            # At the pace of the last steps, would three times as many as are left suffice?
            pace = min(history) / min(history[:-40] or history)
            reach = min(history) * pace ** (3 * max(maxiter - len(history), 0) / 40)
            hopeless = len(history) > 60 and reach > tol * start
            if hopeless or len(history) > maxiter or not history[-1] < 1e20 * start:
                raise failure("Lightly damped modes slow it down; raise maxiter or tol")
            try:
                radi.step()
            except np.linalg.LinAlgError as error:
                raise failure('It broke down; method="schur" takes what fits densely') from error
            history.append(radi.residual)
            bar.update()
    return history


def checked_residual(radi: Radi, F: Array, tol: float, history: list[float]) -> float:
    """The relative residual, after checking it against the equation on a few tensors."""
    Z, A = radi.Z, radi.adjoint.H
    probes = np.random.default_rng(0).standard_normal((2, len(Z))).T

    def times_X(columns: Array) -> Array:
        return Z @ adj(adj(columns) @ Z)

    terms = (
        radi.adjoint._apply(times_X(probes)),
        times_X(A._apply(probes)),
        -radi.feedback @ (adj(radi.feedback) @ probes),
        F @ (adj(F) @ probes),
    )
    size = sum(map(fro, terms))
    measured = fro(sum(terms[1:], terms[0])) / (size or 1.0)
    # Rounding the factor to float64 leaves this much, in the fastest modes, where it is harmless.
    rounding = 10 * EPS * radi.system.rates.fast * fro(times_X(probes)) / (size or 1.0)
    if not measured <= max(100 * tol, 1e-7) + rounding:
        raise ConvergenceError(
            f"rounding errors left a relative residual of {measured:.1e} in the low-rank solution",
            radi.solution,
            history[1:],
        )
    return max(radi.residual / (history[0] or 1.0), measured)
