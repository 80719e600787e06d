"""The solution of a large Lyapunov equation of any rank, as an operator that is never formed.

``X V`` follows from a tall Sylvester equation if the dynamics map V into itself, as they nearly do
the rational Krylov space of the operand.
"""

from dataclasses import dataclass, replace

import numpy as np

from mltisys._caching import cached_property
from mltisys._checks import Array, read_only
from mltisys._options import require_fit
from mltisys.equations.linear.bartels_stewart import solve_lyapunov
from mltisys.equations.linear.diagonal import NEEDS, lyapunov_diagonal
from mltisys.equations.linear.sweep import Sweep
from mltisys.equations.linear.tall import tall_sylvester
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import beside, times
from mltisys.projection.plan import ANY_PLANT, solve_reduced
from mltisys.projection.reduction import Need, Reduction
from mltisys.projection.routes import by_size, dense_work, has_dense_fallback
from mltisys.projection.scaling import evened
from mltisys.spectra.regions import Region
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.factored import Factored, plain
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import from_factored, is_low_rank, multiple_of
from mltisys.tensors.forms.product import applied
from mltisys.tensors.forms.sum import has_wide_link
from mltisys.tensors.thin import has_few_rows

_TOLERANCE, _BATCH = 1e-9, 8
#: The Schur form of stiffer dynamics blurs their slow rates, which a step of refinement mends.
_STIFF = 1e9


def need_of_weight(Q: PairedTensor, driven: PairedTensor, tol: float) -> Need | None:
    """What the cost with the weight `Q` needs, for motions from `driven`; None for any weight.

    It takes terms of low rank and multiples of the identity, also in each part of a connection.
    """
    terms, weighs_all = [], False
    for part in Q._summands():
        # A small part is kept whole, so its weight needs nothing.
        blocks = [block for block in part._diagonal_blocks() or [part] if not has_few_rows(block)]
        multiples = [multiple_of(block) for block in blocks or [part]]
        if None not in multiples:
            weighs_all |= any(multiples)
        elif is_low_rank(part) or part._factored() is not None:
            terms.append(part)
        else:
            return None
    return Need(tol, [driven] if weighs_all else None, terms, weighs_all)


def cost_times(
    adjoint: PairedTensor, H: Array, weighted: Array, states: Array, region: Region
) -> Array:
    """``X V states`` for ``A^H X + X L + W = 0``, or ``A^H X L - X + W = 0``, if ``L V = V H``.

    `adjoint` is ``A^H`` and `weighted` is ``W V``.
    """
    system = evened(adjoint, region)
    A, weighted = system.A, system.inward(weighted)
    Y = tall_sylvester(A, H, weighted, region.discrete)
    if not region.discrete and np.linalg.cond(H) > _STIFF:
        Y += tall_sylvester(A, H, weighted - A._apply(Y) - times(Y, H))
    return system.outward(times(Y, -states))


@dataclass(frozen=True, eq=False, repr=False)
class LyapunovSolution(PairedTensor):
    """The X with ``A^H X + X A + Q = 0``, or ``A^H X A - X + Q = 0``, for a stable A."""

    _dynamics: PairedTensor
    _weight: PairedTensor
    _discrete: bool
    _hermitian: bool

    @property
    def _form(self) -> str:
        return "solved on demand"

    @property
    def _is_complex(self) -> bool:
        return self._dynamics._is_complex or self._weight._is_complex

    def _projected(self, columns: Array) -> Array:
        region, operand = Region(self._discrete), dense(columns, self.col_shape)

        def solve(small: Reduction) -> tuple[Array, float]:
            start, V = small.columns(operand)._unfolded(), small.V._unfolded()
            weighted = applied(self._weight, V)
            image = cost_times(self._dynamics.H, small.A._unfolded(), weighted, start, region)
            return image, small.response_defect(start, region) / (100 * _TOLERANCE)

        found = solve_reduced(self._dynamics, region, Need(_TOLERANCE, [operand]), solve, ANY_PLANT)
        return self._matrix @ columns if found is None else found

    def _on_factored(self, columns: Factored) -> Factored | None:
        region, operand = Region(self._discrete), from_factored(columns, self.col_shape)
        need = need_of_weight(self._weight, operand, _TOLERANCE)
        if need is None or columns.count > _BATCH:
            return None

        def solve(small: Reduction) -> tuple[Factored, float]:
            A, start = small.A._unfolded(), small.columns(operand)._unfolded()
            X = solve_lyapunov(adj(A), small.weight(self._weight)._unfolded(), self._discrete, True)
            error = max(
                small.defect(X @ start, dual=True), small.response_defect(start, region) / 10
            )
            return small.lift(X @ start, dual=True), error / (10 * _TOLERANCE)

        return solve_reduced(self._dynamics, region, replace(need, forward=[operand]), solve)

    @cached_property
    def _sweep(self) -> Sweep:
        return Sweep(self._dynamics, Region(self._discrete), self.dtype)

    def _apply(self, columns: Array) -> Array:
        if "_matrix" not in vars(self) and has_wide_link(self._dynamics):
            # A projection would have to follow each of the loop's many signals.
            return by_size(
                self._dynamics,
                lambda: self._sweep.cost_times(self._weight, columns),
                lambda: self._matrix @ columns,
            )
        if columns.any() and (image := self._on_factored(plain(columns))) is not None:
            return image.expanded()
        if "_matrix" in vars(self) or (columns.shape[1] > 10 * _BATCH and has_dense_fallback(self)):
            return self._matrix @ columns
        parts = np.array_split(columns, max(1, -(-columns.shape[1] // _BATCH)), axis=1)
        result = by_size(
            self._dynamics,
            lambda: beside(*(self._projected(p) if p.any() else p for p in parts)),
            lambda: self._matrix @ columns,
        )
        return result.astype(np.result_type(result, self.dtype), copy=False)

    @cached_property
    def _matrix(self) -> Array:
        A, Q = self._dynamics._unfolded(), self._weight._unfolded()
        advice = "It takes a dense solve; applying it to a few states with @ is usually faster."
        with dense_work("forming the whole solution", self, 40, advice):
            return read_only(solve_lyapunov(adj(A), Q, self._discrete, True))

    def _expand(self) -> Array:
        return self._matrix

    def _diagonal(self) -> Array:
        if "_matrix" in vars(self):
            return self._matrix.diagonal()
        A, Q, region = self._dynamics, self._weight, Region(self._discrete)

        def times_solution(dynamics: PairedTensor, weight: PairedTensor, columns: Array) -> Array:
            shapes = dynamics.row_shape, dynamics.col_shape
            return LyapunovSolution(*shapes, dynamics, weight, self._discrete, True)._apply(columns)

        def unfolded() -> Array:
            room = (2 * self._size[0],) * 2
            require_fit(room, self.dtype, "a dense solve for the diagonal of this solution", NEEDS)
            return self._matrix.diagonal()

        def structured() -> Array | None:
            return lyapunov_diagonal(A, Q, region, times_solution) if self._hermitian else None

        return by_size(A, structured, unfolded)

    def _adjoint(self) -> PairedTensor:
        if self._hermitian and self.row_shape is self.col_shape:
            return self
        return replace(
            self, row_shape=self.col_shape, col_shape=self.row_shape, _weight=self._weight.H
        )

    def _scaled(self, factor: complex) -> PairedTensor:
        hermitian = self._hermitian and not factor.imag
        return replace(self, _weight=self._weight._scaled(factor), _hermitian=hermitian)
