"""Riccati equations of lightly damped plants that decouple, with few inputs and any weight.

With A diagonal, the equation gives every entry of X from the gain:
``X[i, j] = (K^H R K - Q)[i, j] / (conj(a[i]) + a[j])``. The modes that control moves most get a
dense equation. Each sweep then corrects the gain of all the others by that formula, and the dense
equation by their share of ``B^H X``, which acts in it as a cross term.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from mltisys._checks import Array
from mltisys._progress import progress
from mltisys.equations.riccati.dense.solve import solve_dense
from mltisys.equations.riccati.problem import Problem
from mltisys.equations.riccati.projection import few_inputs, solution_from_gain
from mltisys.equations.riccati.results import Solution
from mltisys.errors import ConvergenceError, NoSolutionError, warn
from mltisys.kernels.batches import solved
from mltisys.kernels.blas import adj, hermitian_part
from mltisys.kernels.columns import fro
from mltisys.projection.poles import unstable_poles
from mltisys.projection.resonant import (
    MAX_CHANNELS,
    Diagonal,
    fractions,
    lightly_damped,
    outers,
)
from mltisys.spectra.regions import LEFT_HALF_PLANE
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.modal import decouple

#: How many modes the dense equation gets, in the attempts one after the other.
_KEPT = (120, 360, 1000)
#: A mode that control moves by more than this many times its damping must be among them.
_STRONG = 30
_TOLERANCE, _ROUGH, _SWEEPS = 1e-9, 1e-5, 25


class _Weight:
    """Q between the eigenvectors, each multiplied by its entry of `units`."""

    def __init__(self, Q: PairedTensor, plant: Diagonal, units: Array) -> None:
        self.Q, self.plant, self.units = Q, plant, units
        self.matrix: Any = None
        self.factors: tuple[Array, Array] | None = None
        pair = decouple(plant.modal, Q)
        if pair is not None and np.array_equal(pair[0]._blocks, plant.modal._blocks):
            blocks, index = (
                adj(plant.vectors) @ pair[1]._blocks @ plant.vectors,
                np.arange(len(plant.vectors) + 1),
            )
            self.matrix = sparse.csc_array(sparse.bsr_array((blocks, index[:-1], index)))
        elif (factors := Q._factored()) is not None:
            left, core, right = factors
            self.factors = plant.outputs(left @ core).conj(), plant.outputs(right)

    def plain(self, columns: Array) -> Array:
        """The product with `columns`, without the units."""
        if self.matrix is not None:
            return self.matrix @ columns
        if self.factors is not None:
            return self.factors[0] @ (self.factors[1].T @ columns)
        return self.plant.outputs(self.Q._apply(self.plant.states(columns))).conj()

    def columns(self, which: Array) -> Iterator[tuple[slice, Array]]:
        """The columns `which`, a few at a time."""
        for start in range(0, len(which), 64):
            own = which[start : start + 64]
            picks = np.zeros((len(self.units), len(own)), complex)
            picks[own, np.arange(len(own))] = self.units[own]
            yield slice(start, start + 64), self.units.conj()[:, None] * self.plain(picks)

    def reach(self, a: Array, b: Array, rows: Array, which: Array) -> Array:
        """``conj(b[i]) Q[i, j] / (conj(a[i]) + a[j])`` summed over `rows` i, for j in `which`."""
        units, drives = self.units, (b[rows] * self.units[rows, None]).conj()
        if self.matrix is not None:
            part = sparse.coo_array(self.matrix[:, which][rows])
            part.data = part.data / (a[rows].conj()[part.row] + a[which][part.col])
            return units[which, None] * (part.T @ drives)
        if self.factors is not None:
            sums = fractions(a[which], -a[rows].conj(), outers(drives, self.factors[0][rows]))
            return units[which, None] * np.einsum("jmr,jr->jm", sums, self.factors[1][which])
        found = np.zeros((len(which), b.shape[1]), complex)
        for own, columns in self.columns(which):
            found[own] = (columns[rows].T / (a[which[own], None] + a[rows].conj())) @ b[rows].conj()
        return found


class _Equation:
    """The continuous equation for ``diag(a)`` with R = I; a discrete one is transformed to it."""

    def __init__(self, problem: Problem, plant: Diagonal, B: Array, R: Array) -> None:
        a, b = plant.values, plant.inputs(B)
        s = 0 * b if problem.S is None else plant.outputs(problem.S._unfolded()).conj()
        self.plant, self.discrete, self.drives = plant, problem.region.discrete, b
        units = np.sqrt(2) / (a + 1) if self.discrete else np.ones(len(a))
        self.Q = _Weight(problem.Q, plant, units)
        if self.discrete:
            # The new state is the sum of two successive ones, and its rate their difference.
            F = -b / (a + 1)[:, None]
            QF = self.Q.plain(F)
            R = R + adj(F) @ (QF + s) + adj(s) @ F
            a, b, s = (a - 1) / (a + 1), -np.sqrt(2) * F, units.conj()[:, None] * (QF + s)
        self.root = np.linalg.inv(adj(np.linalg.cholesky(hermitian_part(R))))
        self.a, self.b, self.s = a, b @ self.root, s @ self.root

    def strengths(self) -> Array:
        """How far control would move each mode if it were alone, relative to its damping."""
        a, probes = self.a, np.random.default_rng(0).standard_normal((len(self.a), 8))
        if self.Q.matrix is not None:
            weights = np.abs(self.Q.matrix.diagonal())
        elif self.Q.factors is not None:
            weights = np.abs(np.einsum("ir,ir->i", *self.Q.factors))
        else:
            weights = np.abs((probes * self.Q.plain(probes)).mean(axis=1))
        pull = np.linalg.norm(self.b, axis=1) * np.sqrt(weights) * np.abs(self.Q.units)
        stable = a.real < -1e-12 * np.abs(a)
        return np.where(stable, pull / np.where(stable, -a.real, 1), np.inf)

    def gain(self, k: Array) -> Array:
        """The caller's K, from one row per mode."""
        K = self.root @ k.T
        if self.discrete:
            K = K / np.sqrt(2)
            K = np.linalg.solve(np.eye(len(K)) + K @ self.drives, K * (self.plant.values + 1))
        return adj(self.plant.rows(K.T))


def _sweeps(equation: _Equation, kept: Array, rest: Array) -> Iterator[tuple[Array, float]]:
    """Better and better gains, as one row per mode, each with its relative change."""
    a, b, s, m = equation.a, equation.b, equation.s, equation.b.shape[1]
    Q = hermitian_part(np.hstack([part[kept] for _, part in equation.Q.columns(kept)]))
    ak, bk, identity = a[kept], b[kept], np.eye(m)
    A, B, weight, R, S = map(dense, (np.diag(ak), bk.copy(), Q, identity.copy(), s[kept]))
    small = solve_dense(Problem(A, B, weight, LEFT_HALF_PLANE, R, S), "auto", None, None)
    X, k = small.X.unfold(), np.zeros_like(b)
    k[kept] = small.gain.unfold().T
    yield k, np.inf if rest.size else small.residual
    poles, V = np.linalg.eig(np.diag(ak) - bk @ k[kept].T)
    W, gaps = np.linalg.inv(V), poles.conj()[:, None] + poles
    constant = s[rest].conj() - equation.Q.reach(a, b, np.arange(len(a)), rest)
    cross = s[kept].conj() - equation.Q.reach(a, b, rest, kept)
    images: list[Array] = []
    changes: list[Array] = []
    while True:
        new, mirror = np.empty_like(k), -a.conj()
        sums = fractions(a[rest], mirror, outers(b.conj(), k.conj()))
        new[rest] = solved(identity - sums, constant[:, :, None])[:, :, 0]
        share = fractions(ak, mirror[rest], outers(b[rest].conj(), new[rest].conj()))
        for _ in range(30):
            rows = solved(identity - share, (cross + (adj(bk) @ X).T)[:, :, None])[:, :, 0]
            residual = (ak.conj()[:, None] + ak) * X + Q - rows.conj() @ rows.T
            step = hermitian_part(adj(W) @ ((adj(V) @ residual @ V) / gaps) @ W)
            X, new[kept] = X - step, rows
            if not fro(adj(bk) @ step) > 1e-12 * fro(rows):
                break
        change = fro(equation.gain(new) - equation.gain(k)) / (fro(equation.gain(new)) or 1.0)
        yield new, change
        # Anderson's mixing, with real weights, since a sweep conjugates.
        images, changes = [*images[-7:], new], [*changes[-7:], (new - k).ravel().view(float)]
        weights = np.linalg.lstsq(np.diff(changes, axis=0).T, changes[-1], rcond=1e-10)[0]
        k = new - np.tensordot(weights, np.diff(images, axis=0), 1)


def resonant_riccati(problem: Problem, tol: float | None, maxiter: int | None) -> Solution | None:
    """Solve on the modes that matter and correct for the rest; None for a well damped plant."""
    if (inputs := few_inputs(problem)) is None:
        return None
    B, R = inputs
    if not 0 < len(R) <= MAX_CHANNELS or not (plant := lightly_damped(problem.A, problem.region)):
        return None
    region = problem.region
    if region.discrete and np.abs(plant.values + 1).min() < 1e-8:
        return None
    try:
        equation = _Equation(problem, plant, B, R)
    except np.linalg.LinAlgError:
        return None
    strengths, history, goal = equation.strengths(), [], tol or _TOLERANCE
    order, unstable = np.argsort(-strengths), np.isinf(strengths).any()
    best: tuple[Array, float] | None = None
    for count in (count for count in _KEPT if count >= np.count_nonzero(strengths > _STRONG)):
        with progress("modal design", maxiter or _SWEEPS) as bar, np.errstate(all="ignore"):
            try:
                for sweep, (k, change) in enumerate(
                    _sweeps(equation, order[:count], order[count:])
                ):
                    if sweep or change < np.inf:
                        history.append(change)
                        best = (k, change) if change < (best[1] if best else np.inf) else best
                        bar.update()
                        if not goal < change < 10 * 0.6**sweep or sweep == (maxiter or _SWEEPS):
                            break
            except (NoSolutionError, np.linalg.LinAlgError):
                # The dense equation tells why only if the fault lies among its own modes.
                if unstable or count >= len(order):
                    raise
        if (best and best[1] <= (tol or 1e-7)) or count >= len(order):
            break
    if best is None:
        return None
    K, error = equation.gain(best[0]), best[1]
    K = K.real if problem.dtype.kind == "f" else K
    solution = solution_from_gain(problem, B, K, error, history, "modal")
    assert isinstance(solution.loop, PairedTensor)
    if error > (tol or 1e-2) or unstable_poles(solution.loop, region).size:
        raise ConvergenceError(
            f"the design on {count} modes stalled at a relative residual of {error:.1e}, or does "
            "not stabilize the plant: control moves too many modes. Wider actuators, more damping "
            "or a larger R would help",
            solution.X,
            history,
        )
    if error > _ROUGH:
        warn(
            f"control moves too many modes: expect a relative error of {10 * error:.0e} in the gain"
        )
    return solution
