"""Sparse matrices whose rows and columns each have a unit of their own, and come in any order."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from mltisys._checks import Array
from mltisys.errors import NoSolutionError
from mltisys.kernels.columns import Solver, fro
from mltisys.kernels.sparse_pencil import Kept, SparsePencil

#: What so many steps of the fit leave over changes too slowly along a mesh to mislead a pivot.
_FIT_STEPS = 100
#: Each sweep gains about a binary digit against entries that are far below their neighbours.
_SWEEPS = 40
#: A solve with a regular matrix leaves less than this relative error.
_SOME_DIGITS = 1e-3


def scaled(matrix: Any, rows: Array, cols: Array) -> Any:
    """A sparse `matrix` with its rows and its columns multiplied by these factors."""
    return sparse.csr_array(sparse.diags_array(rows) @ matrix @ sparse.diags_array(cols))


def equilibrating(A: Any, E: Any = None) -> tuple[Array, Array]:
    """Powers of two for the rows and the columns of a square A, or of the pencil ``A - s E``.

    A least-squares fit to the logarithms of the entries (Curtis and Reid, 1972) undoes any change
    of units, that of time included. Sweeps then give every row and column about the same sum.
    """
    n = A.shape[0]
    sizes = [sparse.csr_array((n, n)) if M is None else abs(sparse.csr_array(M)) for M in (A, E)]
    row, col, entries = map(np.concatenate, zip(*map(sparse.find, sizes)))
    if not entries.size:
        return np.ones(n), np.ones(n)
    ends = np.column_stack([row, n + col]).ravel()
    weights = 1 / np.sqrt(np.maximum(np.bincount(ends, minlength=2 * n), 1))
    incidence = sparse.csr_array(
        (weights[ends], ends, np.arange(0, len(ends) + 1, 2)), shape=(len(row), 2 * n)
    )

    def fitted(values: Array) -> Array:
        return lsqr(incidence, values, atol=1e-7, btol=1e-7, iter_lim=_FIT_STEPS)[0]

    logs = np.log2(entries)
    fit, rate = fitted(logs), 0.0
    if E is not None:
        in_mass = 1.0 * (np.arange(len(row)) >= sizes[0].count_nonzero())
        of_rate = fitted(in_mass)
        left_over = in_mass - incidence @ of_rate
        # In a chain of integrators any rate is as good as another.
        if left_over @ left_over > 1e-3:
            rate = -(left_over @ (logs - incidence @ fit)) / (left_over @ left_over)
        fit = fit + rate * of_rate
    rows, cols = np.split(np.exp2(-weights * fit), 2)
    both = sizes[0] + np.exp2(rate) * sizes[1]
    for _ in range(_SWEEPS):
        sums = np.concatenate([rows * (both @ cols), cols * (both.T @ rows)])
        steps = np.sqrt(np.where(sums > 0, sums, 1))
        if np.abs(steps - 1).max() < 0.1:
            break
        rows, cols = rows / steps[:n], cols / steps[n:]
    return np.exp2(np.round(np.log2(rows))), np.exp2(np.round(np.log2(cols)))


class Equilibrated:
    """Solves with ``A - shift E``, by pivots that units do not choose. No E stands for zero."""

    def __init__(self, A: Any, E: Any = None) -> None:
        self.rows, self.cols = equilibrating(A, E)
        mass = None if E is None else scaled(E, self.rows, self.cols)
        self.pencil = SparsePencil(scaled(A, self.rows, self.cols), mass)

    def solver(self, shift: complex = 0.0, kept: Kept | None = None) -> Solver:
        solve = self.pencil.solver(shift, kept)
        return lambda columns: self.cols[:, None] * solve(self.rows[:, None] * columns)


def is_regular(matrix: Any) -> bool:
    """Whether a sparse matrix is square, and solves with it keep some digits.

    The measure is the factor by which repeated refinement shrinks an error, which no unit alters.
    """
    n = matrix.shape[0]
    if n != matrix.shape[1] or not n:
        return n == matrix.shape[1]
    even, random = Equilibrated(matrix).pencil, np.random.default_rng(0)
    try:
        solve = even.solver(0.0)
    except NoSolutionError:
        return False
    vector, growth = random.standard_normal((n, 1)), []
    with np.errstate(all="ignore"):
        for _ in range(5):
            # A solution itself can be found again exactly, even with a singular matrix.
            vector = vector * random.uniform(1, 2, (n, 1))
            vector = solve(even.matrix @ vector) - vector
            growth.append(fro(vector))
            vector = vector / (growth[-1] or 1.0)
    # The first step also has to undo what is left of the units.
    return bool(np.median(growth[1:]) < _SOME_DIGITS)
