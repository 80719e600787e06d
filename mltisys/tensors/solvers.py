"""Shifted solves on top of the storage forms' own: the resolvent and the Woodbury identity."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np
from scipy.linalg import block_diag

from mltisys._checks import EPS, Array
from mltisys._options import require_fit
from mltisys.errors import NoSolutionError
from mltisys.kernels.columns import Solver, fro, times
from mltisys.kernels.gmres import gmres_solver
from mltisys.kernels.lu import equilibrated_solver, lu_solver
from mltisys.kernels.sparse_pencil import Kept
from mltisys.kernels.units import Units
from mltisys.tensors.base import Link, PairedTensor, remembered
from mltisys.tensors.thin import column_batches, has_few_rows, in_batches, some_columns

#: A preconditioner does better well away from a singular shift than next to it.
ROUGH_NUDGE = 1e-4
#: Cancellation by up to the first factor is left alone, and up to the second mended by refinement.
_HARMLESS, _MENDABLE = 1e3, 1e8
#: A correction above this share of a solution shows that refinement cannot mend it.
_CONVERGING = 1e-2


def on_vectors(action: Solver) -> Solver:
    """Adapt a map of columns for a `LinearOperator`, which misreads a column in SciPy 1.18."""
    return lambda vector: action(vector.reshape(-1, 1)).ravel()


def nudged(
    factorize: Callable[[complex], Solver], shift: complex, magnitude: float, by: float = 1e-7
) -> Solver:
    """Factorize a little to the right of `shift`, which may be an eigenvalue."""
    size = (magnitude + abs(shift)) or 1.0
    while True:
        try:
            return factorize(shift + by * size)
        except NoSolutionError:
            # Next to a defective eigenvalue a matrix stays singular in float64 for some way.
            if (by := 100 * by) > 1:
                raise


def at_or_near(
    factorize: Callable[[complex], Solver], shift: complex, tensor: PairedTensor, by: float
) -> Solver:
    """Factorize at `shift`, or if that is singular, nudged `by` a share of the size of `tensor`."""
    try:
        return factorize(shift)
    except NoSolutionError:
        return nudged(factorize, shift, tensor._magnitude, by)


def solver_near(tensor: PairedTensor, shift: complex, kept: Kept | None = None) -> Solver:
    """A shifted solver at `shift`, or as near to it as is not singular."""
    return at_or_near(partial(tensor._shifted_solver, kept=kept), shift, tensor, by=1e-12)


@remembered
def in_own_units(tensor: PairedTensor) -> tuple[PairedTensor | None, Units]:
    """The tensor in its own `_units`, or None if it is so already, and those units."""
    units = tensor._units()
    return None if units.scale is None else tensor._similar(units.scale), units


@remembered
def lasting_adjoint(tensor: PairedTensor) -> PairedTensor:
    """The adjoint, as the same object every time, so that its factorizations are kept."""
    adjoint = tensor.H
    if not tensor._is_square or tensor._scalar() is not None or (own := tensor._sparse()) is None:
        return adjoint
    # Assembly may leave a mass matrix Hermitian but for its last digit.
    differs = abs(adjoint._sparse() - own) > 4 * EPS * abs(own)
    return adjoint if differs.nnz else tensor


@dataclass(frozen=True, eq=False)
class Resolvent:
    """Solves with ``A - shift I``, and owns the latest sparse factors, up to half the size limit.

    Other factorizations cost little more than a solve, or serve all shifts and stay with `A`.
    """

    A: PairedTensor
    _kept: Kept = field(default_factory=Kept)
    #: If given, every solver is kept here by its shift, for one who comes back to a few of them.
    solvers: dict[complex, Solver] | None = None

    def of(self, A: PairedTensor) -> "Resolvent":
        """That of a tensor which shares sparse parts with this one, as after a low-rank update."""
        solvers: dict[complex, Solver] | None = None if self.solvers is None else {}
        return self if A is self.A else Resolvent(A, self._kept, solvers)

    def at(self, shift: complex) -> Solver:
        """The solver at `shift`, which must not be an eigenvalue."""
        if self.solvers is None:
            return self.A._shifted_solver(shift, self._kept)
        if shift not in self.solvers:
            self.solvers[shift] = self.A._shifted_solver(shift, self._kept)
        return self.solvers[shift]

    def near(self, shift: complex) -> Solver:
        """The solver at `shift`, or as near to it as is not singular."""
        return solver_near(self.A, shift, self._kept)

    def cheapest_shift(self, shift: complex) -> complex:
        """`shift`, in the right half-plane, or a close one whose factors are at hand."""
        return self._kept.cheapest_shift(shift, self.solvers or ())


def is_minor(block: PairedTensor) -> bool:
    """Whether a square block is best handled as a matrix: an actuator or a controller, say."""
    return block._is_dense or (block._unfolds_cheaply and has_few_rows(block))


def blockwise(blocks: Sequence[PairedTensor], actions: Sequence[Solver], columns: Array) -> Array:
    """Apply each of the `actions` to the stretch of `columns` that its diagonal block takes."""
    parts = np.split(columns, np.cumsum([block._size[1] for block in blocks])[:-1])
    return np.concatenate([act(part).T for act, part in zip(actions, parts)], axis=1).T


def _bordered(base: PairedTensor, shift: complex, kept: Kept | None) -> tuple[Solver, Array, Array]:
    """A solver that leaves zeros in the minor blocks of `base`; their indices, and their matrix."""
    blocks = base._diagonal_blocks() or ()
    minor = [is_minor(block) for block in blocks]
    if not any(minor):
        return base._shifted_solver(shift, kept), np.zeros(0, int), np.zeros((0, 0))
    solvers = [
        np.zeros_like if is_minor(block) else block._shifted_solver(shift, kept) for block in blocks
    ]
    indices = np.flatnonzero(np.repeat(minor, [block._size[0] for block in blocks]))
    matrix = block_diag(*(block._unfolded() for block in blocks if is_minor(block)))
    return partial(blockwise, blocks, solvers), indices, matrix


def woodbury_solver(
    tensor: PairedTensor,
    base: PairedTensor,
    links: Sequence[Link],
    shift: complex,
    kept: Kept | None = None,
) -> Solver:
    """Solve with `tensor`, which is `base` plus `links`, by eliminating the large blocks alone.

    The small blocks join the coupling signals in one dense system, so neither their units nor
    their own poles, such as an integrator's, cost any digits. With many signals that system is all
    that is stored, and each solve takes a second one with the large blocks instead.
    """
    widths = [link.read._size[0] for link in links]
    count = sum(widths)

    def read(states: Array) -> Array:
        return np.vstack([link.read._apply(states) for link in links])

    def drive(signals: Array) -> Array:
        shares = np.split(signals, np.cumsum(widths)[:-1])
        first, *rest = (link.drive._apply(share) for link, share in zip(links, shares))
        return sum(rest, first)

    def eliminated(at: complex) -> Callable[[Array], tuple[Array, Array]]:
        large, small, matrix = _bordered(base, at, kept)
        k = len(small)
        dtype = np.result_type(tensor.dtype, at)
        require_fit((k + count,) * 2, dtype, "the equations of the signals in this loop")
        direct = np.vstack([some_columns(link.read, small) for link in links])
        blocks = [np.vstack([matrix - shift * np.eye(k), -direct])]
        for link, width in zip(links, widths):
            for batch in column_batches(width):
                fields = some_columns(link.drive, batch)
                solved = large(fields)
                blocks.append(np.vstack([fields[small], read(solved)]))
        equations = np.hstack(blocks)
        equations[k:, k:] += np.eye(count)
        joint = equilibrated_solver(equations, shift)
        responses = solved if len(blocks) == 2 else None

        def solve_both(columns: Array) -> tuple[Array, Array]:
            plain = large(columns)
            unknowns = joint(np.vstack([columns[small], read(plain)]))
            signals = unknowns[k:]
            fed_back = large(drive(signals)) if responses is None else times(responses, signals)
            solution = plain - fed_back
            lost = _lengths(plain) / np.maximum(_lengths(solution), 1e-300)
            solution[small] = unknowns[:k]
            return solution, lost

        return solve_both

    @cache
    def careful() -> Solver:
        # At an eigenvalue of a large block the elimination fails, although the sum is regular.
        def approximate(at: complex) -> Solver:
            both = eliminated(at)
            return lambda columns: both(columns)[0]

        if tensor._unfolds_cheaply:
            return lu_solver(tensor._unfolded(), shift)
        preconditioner = nudged(approximate, shift, base._magnitude, by=1e-9)
        n, norm = tensor._size[0], tensor._magnitude
        return gmres_solver(tensor._apply, n, tensor.dtype, norm, shift, preconditioner)

    try:
        direct = eliminated(shift)
    except NoSolutionError:
        return careful()

    def solve(columns: Array) -> Array:
        solution, lost = direct(columns)
        if (worst := lost.max(initial=0)) > _MENDABLE:
            return careful()(columns)
        if worst <= _HARMLESS:
            return solution
        correction = direct(columns - tensor._apply(solution) + shift * solution)[0]
        if np.any(_lengths(correction) > _CONVERGING * _lengths(solution)):
            return careful()(columns)
        return solution + correction

    return partial(in_batches, solve)


def _lengths(columns: Array) -> Array:
    return np.array([np.linalg.norm(column) for column in columns.T])


def inverse_iteration(A: PairedTensor, shift: complex, vector: Array) -> Array:
    """Turn the column `vector` toward the eigentensor whose eigenvalue is nearest to `shift`."""
    vector = solver_near(A, shift)(vector)
    return vector / fro(vector)
