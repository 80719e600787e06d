"""The RADI iteration (Benner, Bujanovic, Kuerschner and Saak, 2018).

It solves ``A^H X + X A - X B B^H X + F F^H = 0`` for ``X = Z Z^H`` from shifted solves with
``A^H``. The residual stays of the form ``F F^H``, so its norm is known at every step. Without B
this is the low-rank ADI method for Lyapunov equations. Real data stays real.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from mltisys._checks import EPS, Array
from mltisys._options import require_fit
from mltisys._progress import progress
from mltisys.errors import ConvergenceError
from mltisys.kernels.blas import adj, hermitian_part
from mltisys.kernels.columns import Solver, beside, fro, rough_basis, selection, times
from mltisys.kernels.units import group_norms
from mltisys.projection.scaling import Scaled
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import hermitian_product
from mltisys.tensors.forms.product import linked
from mltisys.tensors.forms.sum import add
from mltisys.tensors.solvers import Resolvent
from mltisys.tensors.thin import in_batches


def surviving(values: Array, shifts: Sequence[complex]) -> Array:
    """The factor by which steps with these `shifts` shrink a mode at each of `values`."""
    column, row = values[:, None], np.array(shifts, complex)
    return np.prod(np.abs(column - row) / (np.abs(column + row.conj()) + 1e-300), axis=1)


def step_matrices(shift: complex, is_real: bool) -> tuple[Array, Array]:
    """The small E and L with ``A V = f E - V L``, where V holds ``(A + shift I)^-1 f``.

    For real data and a complex shift, V is the real part beside the imaginary one.
    """
    if is_real and shift.imag:
        L = np.array([[shift.real, shift.imag], [-shift.imag, shift.real]])
        return np.array([[1.0, 0.0]]), L
    return np.ones((1, 1)), np.array([[shift]])


def step_weight(L: Array, constant: Array) -> Array:
    """The inverse Cholesky factor of the Y with ``L^H Y + Y L + constant = 0``, block by block."""
    k, unit = len(L), np.eye(len(L))
    p = len(constant) // k
    inverse = np.linalg.inv(np.kron(adj(L), unit) + np.kron(unit, L.T)).reshape(k, k, k, k)
    Y = -np.einsum("abcd,cidj->aibj", inverse, constant.reshape(k, p, k, p))
    return np.linalg.inv(np.linalg.cholesky(hermitian_part(Y.reshape(constant.shape))))


@dataclass
class Radi:
    """The iterate ``X = Z Z^H``, with ``feedback = X B`` and the residual ``F F^H``."""

    #: The scaled ``A^H``. All arrays are in its coordinates.
    system: Scaled
    B: PairedTensor
    F: Array
    #: The least rate of decay that is known: given, or the real part of a shift so far.
    slowest: float = np.inf
    feedback: Array = field(init=False)
    resolvent: Resolvent = field(init=False)
    _rows: Array = field(init=False)
    #: The trace of X in each group of states.
    _traces: Array = field(init=False)
    shifts: list[complex] = field(default_factory=list)
    #: How many steps in a row have hardly reduced the residual.
    _idle: int = 0
    #: ``-B^H``, which closes the loop.
    _read: PairedTensor = field(init=False)

    def __post_init__(self) -> None:
        dtype = np.result_type(self.adjoint.dtype, self.B.dtype, self.F)
        self.F = np.asfortranarray(self.F, dtype=dtype)
        self.feedback = np.zeros(self.B._size, dtype, order="F")
        self.resolvent = Resolvent(self.adjoint)
        self._read = -self.B.H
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

    def _probes(self) -> Array:
        """The random states on which the equation is checked, and A times them."""
        probes = np.random.default_rng(0).standard_normal((2, len(self.F))).T
        return np.hstack([probes, self.adjoint.H._apply(probes)])

    def _probed(self) -> Array:
        """X times the `_probes`."""
        return self.Z @ adj(adj(self._probes()) @ self.Z)

    def reach(self, columns: Array) -> Array:
        """``columns^H B``."""
        return -adj(in_batches(self._read._apply, columns))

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
        self.feedback += times(columns, self.reach(columns))

    def _shift(self) -> complex:
        """The eigenvalue of the projected residual Hamiltonian that most needs removing."""
        p, slow = self.F.shape[1], self.system.rates.slow
        # Many resonances take a wider view to tell apart.
        resonances = sum(abs(shift.imag) > -shift.real for shift in self.shifts)
        width = max(p, 2) if resonances < 8 else max(3 * p, 24)
        recent = self._rows[-width:].T if len(self._rows) else self.F[:, :0]
        columns, whole = beside(recent, self.F), self.system.partition[0]
        if 0 < len(whole) <= 8:
            # A fast actuator that is mixed with the plant would give shifts that suit neither.
            columns[whole] = 0
            columns = beside(columns, selection(len(columns), whole))
        basis = rough_basis(columns)
        B, F = self.reach(basis), adj(basis) @ self.F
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
            usable &= surviving(values, self.shifts[-6:]) > 0.1
        if not usable.any():
            # The projection may miss how B reaches F, as behind an integrator; any step widens it.
            rates = -np.geomspace(slow, max(np.abs(values).max(), slow), 30)
            return float(rates[np.argmax(surviving(rates, self.shifts))])
        shift = complex(values[np.argmax(np.where(usable, gains, -1))])
        if np.isrealobj(self.F) and abs(shift.imag) < 0.1 * abs(shift.real):
            return shift.real
        return shift

    def _solve(self, shift: complex) -> Array:
        """``(A^H - feedback B^H + shift I)^-1 F``."""
        loop = self.adjoint
        if self.feedback.any():
            loop = add(loop, linked(dense(self.feedback.view(), loop.row_shape), self._read))
        return in_batches(self.resolvent.of(loop).at(-shift), self.F)

    def _advance(self, V: Array, E: Array, L: Array) -> None:
        """With ``loop^H V = F E - V L``, add ``V Y^-1 V^H`` to X and ``V Y^-1 E^H`` to F."""
        VB = self.reach(V)
        root = step_weight(L, adj(E) @ E + VB @ adj(VB))
        columns = times(V, adj(root))
        self.F = self.F + times(columns, root @ adj(E))
        self.add(columns)

    def step(self) -> None:
        """Take one step, or two with a conjugate pair of shifts."""
        shift = self._shift()
        if self._idle < 2:
            shift = -self.resolvent.cheapest_shift(-shift)
        self.slowest = min(self.slowest, -shift.real)
        try:
            V = self._solve(shift)
        except np.linalg.LinAlgError:
            shift = 1.01 * shift
            V = self._solve(shift)
        self.shifts.append(shift)
        E, L = step_matrices(shift, np.isrealobj(self.F))
        if len(L) == 2:
            V = beside(V.real, V.imag)
        before = self.residual
        self._advance(V, np.kron(E, np.eye(self.F.shape[1])), L)
        self._idle = self._idle + 1 if self.residual > 0.6 * before else 0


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


def checked_residual(radi: Radi, weight: Solver, tol: float, history: list[float]) -> float:
    """The relative residual, after checking it against the equation on a few tensors.

    `weight` applies the constant term.
    """
    probes, (images, moved) = radi._probes()[:, :2], np.hsplit(radi._probed(), 2)
    terms = (
        radi.adjoint._apply(images),
        moved,
        -radi.feedback @ (adj(radi.feedback) @ probes),
        weight(probes),
    )
    size = sum(map(fro, terms))
    measured = fro(sum(terms[1:], terms[0])) / (size or 1.0)
    # Rounding the factor to float64 leaves this much, in the fastest modes, where it is harmless.
    rounding = 10 * EPS * radi.system.rates.fast * fro(images) / (size or 1.0)
    if not measured <= max(100 * tol, 1e-7) + rounding:
        raise ConvergenceError(
            f"rounding errors left a relative residual of {measured:.1e} in the low-rank solution",
            radi.solution,
            history[1:],
        )
    return max(radi.residual / (history[0] or 1.0), measured)
