"""The exponential of a large tensor, never expanded: it acts through a shift-and-invert space."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from mltisys._caching import cached_property
from mltisys._checks import EPS, Array
from mltisys._options import require_fit, settings
from mltisys.errors import ConvergenceError, NoSolutionError
from mltisys.kernels.balancing import balance
from mltisys.kernels.columns import Solver, fro, times
from mltisys.kernels.exponential import matrix_exponential, phi_functions, small_exponential
from mltisys.kernels.krylov import Krylov
from mltisys.kernels.lu import singular
from mltisys.kernels.sparse_pencil import Kept
from mltisys.kernels.units import Units, group_norms, similar
from mltisys.projection.scaling import scaled
from mltisys.spectra.regions import LEFT_HALF_PLANE
from mltisys.tensors.base import Generator, PairedTensor
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.sum import add
from mltisys.tensors.solvers import solver_near

#: Takes a small matrix M and a column, to give ``f(M) column``.
Function: TypeAlias = Callable[[Array, Array], Array]

_SHIFT, _DIMENSION, _TOLERANCE = 6.1, 120, 1e-13
#: Eigenvalues at which the error is estimated. Off the real axis, none is a Ritz value.
_PROBES = np.concatenate([-np.geomspace(0.1, 1e4, 6) * (1 + 0.1j), [0.03j, 1j, -1j]])


def _phi(order: int, matrix: Array, column: Array) -> Array:
    exponential, integrals = phi_functions(matrix, column, order)
    return integrals[-1] if order else exponential @ column


def _regular_part(pole: complex, matrix: Array, column: Array) -> Array:
    """``1 / (exp(m) - 1) - 1 / m`` for ``m = matrix - pole I``."""
    identity = np.eye(len(matrix))
    _, (first, second) = phi_functions(matrix - pole * identity, identity, 2)
    return -np.linalg.solve(first, second @ column)


def _resolvent(shift: complex, matrix: Array, column: Array) -> Array:
    return np.linalg.solve(small_exponential(matrix) - shift * np.eye(len(matrix)), column)


def empty_space(starts: Array, least: int, most: int, dtype: np.dtype) -> Krylov:
    """A space of the columns `starts`, with room for as many vectors as fit, within the limits."""
    require_fit((len(starts), least), dtype, "the Krylov space")
    return Krylov(starts, min(most, settings.max_bytes // (len(starts) * dtype.itemsize)), dtype)


def projections(
    space: Krylov, solve: Solver, shift: float, first: int, later: int
) -> Iterator[tuple[Array, Array]]:
    """`Krylov.projected` after the `first` solves, and after each so many `later` ones."""
    while not (space.is_full or space.is_invariant):
        for _ in range(later if space.done else first):
            if not (space.is_full or space.is_invariant):
                space.grow(solve)
        with suppress(np.linalg.LinAlgError):
            yield space.projected(shift)


class _Functions:
    """Applies functions of a tensor that are smooth near the left half-plane."""

    def __init__(self, A: PairedTensor) -> None:
        self.system = scaled(A, LEFT_HALF_PLANE)
        self.solve = solver_near(self.system.A, _SHIFT)

    def of(self, function: Function) -> Solver:
        values = function(np.diag(_PROBES), np.ones((len(_PROBES), 1)))

        def action(columns: Array) -> Array:
            own = self.system.inward(columns)
            images = [self._column(function, values, column) for column in own.T]
            return self.system.outward(np.array(images).T) if images else columns

        return action

    def _column(self, function: Function, values: Array, column: Array) -> Array:
        dtype = np.result_type(self.system.A.dtype, column)
        space = empty_space(column[:, None], 20, _DIMENSION, dtype)
        if not space.count:
            return column.astype(dtype)
        previous, earlier = None, np.zeros((0, 1))
        for A, leak in projections(space, self.solve, _SHIFT, 9, 3):
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                start = space.starts[: space.done]
                unit = fro(start)
                image = unit * function(A, start / unit)
                level = max(_TOLERANCE, 4 * EPS * fro(A))
                # For a mode of A at a probe, this divided difference is the error.
                shifted = _PROBES[:, None, None] * np.eye(len(A)) - A
                gaps = np.linalg.solve(shifted, values[:, None] * start - image)
                leaks = (_PROBES - _SHIFT)[:, None, None] * leak
                error = np.abs(leaks @ gaps).max(initial=0)
                goal = level * max(fro(image), 1e-3 * unit * np.abs(values).max())
                change = fro(image - np.pad(earlier, ((0, len(image) - len(earlier)), (0, 0))))
                earlier = image
                if change <= goal:
                    # Under convection the probes magnify the rounding errors of a settled image.
                    goal *= np.abs(leaks @ np.linalg.inv(shifted)).sum(axis=2).max(initial=1)
                if error <= goal < np.inf:
                    result = times(space.rows[: space.done].T, image)
                    if space.is_invariant or self._agree(result, previous, 100 * level):
                        return result[:, 0]
                    previous = result
        raise ConvergenceError(
            "the exponential did not converge: over one period too many modes oscillate or grow. "
            "Sample faster, or by the method tustin"
        )

    def _agree(self, new: Array, old: Array | None, level: float) -> bool:
        """Whether every part has settled: one that is weakly driven does not show in a norm."""
        if (groups := self.system.groups) is None or old is None:
            return groups is None
        sizes = group_norms(new, groups)
        return bool(np.all(group_norms(new - old, groups) <= level * sizes + 1e-22 * sizes.max()))


@dataclass(frozen=True, eq=False, repr=False)
class Exponential(PairedTensor):
    """`_factor` times ``exp(A)``, or for `_order` 1 ``(exp(A) - I) / A``, and so on."""

    _exponent: PairedTensor
    _order: float = 0
    _factor: complex = 1.0

    @property
    def _form(self) -> str:
        return f"{'integral of the ' * bool(self._order)}exponential of ({self._exponent._form})"

    @cached_property
    def _functions(self) -> _Functions:
        return _Functions(self._exponent)

    @cached_property
    def _action(self) -> Solver:
        return self._functions.of(partial(_phi, int(self._order)))

    def _apply(self, columns: Array) -> Array:
        return self._factor * self._action(columns)

    def _expand(self) -> Array:
        A, order = self._exponent._unfolded(), int(self._order)
        balanced, scale = balance(A)
        return self._factor * similar(_phi(order, balanced, np.eye(len(A))), 1 / scale)

    def _adjoint(self) -> PairedTensor:
        shapes = self.col_shape, self.row_shape
        return Exponential(*shapes, self._exponent.H, self._order, self._factor.conjugate())

    def _scaled(self, factor: complex) -> PairedTensor:
        return replace(self, _factor=factor * self._factor)

    def _eigvals(self) -> Array | None:
        values = None if self._order else self._exponent._eigvals()
        return None if values is None else self._factor * np.exp(values)

    def _generator(self) -> Generator | None:
        if self._order or self._factor.imag or self._factor.real <= 0:
            return None
        shift = Identity(
            self._exponent.row_shape, self._exponent.col_shape, math.log(self._factor.real)
        )
        return Generator(add(self._exponent, shift), np.exp, matrix_exponential)

    def _units(self) -> Units:
        return self._exponent._units()

    def _rescale(self, scale: Array) -> PairedTensor:
        return replace(self, _exponent=self._exponent._similar(scale))

    def _shifted_solver(self, shift: complex, kept: Kept | None = None) -> Solver:
        if self._order or not self._factor or self._unfolds_cheaply:
            return super()._shifted_solver(shift, kept)
        z, functions = shift / self._factor, self._functions
        if not z:
            raise singular(shift)
        if abs(pole := np.emath.log(z).item()) > 1:
            solve = functions.of(partial(_resolvent, z))
            return lambda columns: solve(columns) / self._factor
        # Near z = 1 the function has a pole among the slow modes, which one exact solve takes out.
        system, rest = functions.system, functions.of(partial(_regular_part, pole))
        try:
            exact = system.A._shifted_solver(pole, kept)
        except NoSolutionError:
            raise singular(shift) from None
        return lambda columns: (
            (system.outward(exact(system.inward(columns))) + rest(columns)) / shift
        )
