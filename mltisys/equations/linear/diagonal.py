"""The diagonal of the solution of a large Lyapunov equation whose weight has full rank.

The equation is ``A^H X + X A + Q = 0``, or ``A^H X A - X + Q = 0``. Without the terms of low rank
in A and Q, its solution has a closed form. That leaves a residual of low rank in the whole
equation, and so a correction that lies in a reduction.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.integrate import quad_vec

from mltisys._checks import Array
from mltisys.equations.linear.bartels_stewart import solve_lyapunov
from mltisys.equations.linear.modal import lyapunov_blocks
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import Solver, beside
from mltisys.kernels.exponential import matrix_exponential
from mltisys.projection.plan import ANY_PLANT, solve_reduced
from mltisys.projection.reduction import Need, Reduction
from mltisys.spectra.regions import Region
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.block_diagonal import thin_diagonal
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.low_rank import LowRank, multiple_of, stored_factors, zeros
from mltisys.tensors.forms.modal import decouple
from mltisys.tensors.forms.sum import split_low_rank
from mltisys.tensors.solvers import blockwise
from mltisys.tensors.thin import MAX_RANK, has_few_rows

NEEDS = (
    "Without the unfolding it needs a weight or noise of low rank. One in every cell needs at most "
    f"{MAX_RANK // 3} inputs or sensors, and an A that decouples, or else a stable Kronecker sum "
    "with a multiple of the identity."
)
#: The error that is allowed in the diagonal, beside its largest entry.
TOLERANCE = 1e-8
#: A term of the series, or of the integral, that is this small beside the sum adds nothing.
_NEGLIGIBLE = 1e-13
#: A series with more terms than this takes minutes.
_MOST_TERMS = 100_000
#: A mode this much slower than its neighbours would swamp the closed form, and then cancel.
_FAR_SLOWER, _NEIGHBOURS = 1e-3, 16

#: Given A, Q and some columns: the solution of their equation times those columns.
Times: TypeAlias = Callable[[PairedTensor, PairedTensor, Array], Array]


class _ClosedForm(NamedTuple):
    """A Hermitian X that solves an equation but for a `residual` of low rank."""

    diagonal: Array
    apply: Solver
    residual: PairedTensor


def _by_blocks(A: PairedTensor, Q: PairedTensor, region: Region) -> _ClosedForm | None:
    """Solve block by block. Blocks that are not clearly stable are left to the residual."""
    if (found := decouple(A, Q)) is None:
        return None
    a, q = found
    count, size = a._blocks.shape[:2]
    rates = -region.excess(a._spectra).max(axis=1)
    typical = np.sort(np.abs(rates))[min(_NEIGHBOURS, count - 1)]
    is_stable = rates > _FAR_SLOWER * typical
    left_out = np.flatnonzero(~is_stable)
    if len(left_out) * size > MAX_RANK:
        return None
    blocks = np.zeros(a._blocks.shape, np.result_type(a._blocks, q._blocks))
    blocks[is_stable] = lyapunov_blocks(
        adj(a._blocks[is_stable]), q._blocks[is_stable].astype(blocks.dtype), region.discrete
    )
    X, residual = a._with(blocks, q._real), zeros(A.row_shape, A.row_shape)
    if left_out.size:
        units = np.zeros((count, size, len(left_out) * size))
        units[left_out] = np.eye(units.shape[2]).reshape(len(left_out), size, -1)
        modes = a._outward(units)
        residual = LowRank(A.row_shape, A.row_shape, modes, adj(modes) @ Q._apply(modes), modes)
    return _ClosedForm(X._diagonal(), X._apply, residual)


def _column_energies(factors: Sequence[Array]) -> Array:
    """The diagonal of ``T^H T``, for the outer product T of the `factors`."""
    lines = [(np.abs(factor) ** 2).sum(axis=0) for factor in factors]
    return reduce(np.multiply.outer, lines).ravel(order="F")


def _series(factors: Sequence[Array], radii: Array) -> Array | None:
    """The diagonal of the sum of ``(A^k)^H A^k``, for factors with these spectral radii."""
    radius = float(np.prod(radii))
    if radius <= 0 or radius ** (2 * _MOST_TERMS) > _NEGLIGIBLE:
        return None
    # Each axis takes an equal share of the decay, so that none overflows.
    steps = [factor / own * radius ** (1 / len(radii)) for factor, own in zip(factors, radii)]
    powers, total = steps, np.ones(1)
    for _ in range(_MOST_TERMS):
        term = _column_energies(powers)
        total = total + term
        if (term <= _NEGLIGIBLE * total).all():
            return total
        powers = [power @ step for power, step in zip(powers, steps)]
    return None


def _integral(factors: Sequence[Array], abscissas: Array) -> Array | None:
    """The diagonal of the integral of ``exp(t A)^H exp(t A)``, for a stable Kronecker sum."""
    shares = abscissas - abscissas.mean()
    exponents = [factor - share * np.eye(len(factor)) for factor, share in zip(factors, shares)]

    def integrand(log_time: float) -> Array:
        time = np.exp(log_time)
        return time * _column_energies([matrix_exponential(time * own) for own in exponents])

    fastest = sum(np.abs(own).sum(axis=0).max() for own in exponents)
    start, stop = np.log(_NEGLIGIBLE / fastest), -np.log(-abscissas.sum())
    # Far from normal, a field outlasts what the poles say.
    while integrand(stop).max() > _NEGLIGIBLE / fastest:
        stop += 1
    total, error = quad_vec(integrand, start, stop, 0, TOLERANCE / 100, "max", limit=200)
    return total if error <= TOLERANCE * total.max() else None


def _by_axes(A: PairedTensor, Q: PairedTensor, region: Region, times: Times) -> _ClosedForm | None:
    """Add up the motion of all unit fields, which is a product of motions along the axes."""
    axes, multiple = A._factorwise(), Q._scalar()
    if axes is None or multiple is None or axes.additive == region.discrete:
        return None
    edges = np.array([(np.abs(s) if region.discrete else s.real).max() for s in axes.spectra])
    if region.discrete:
        diagonal = _series(axes.factors, edges) if edges.prod() < 1 else None
    else:
        margin = _NEGLIGIBLE * A._magnitude
        diagonal = _integral(axes.factors, edges) if edges.sum() < -margin else None
    if diagonal is None:
        return None
    nothing = zeros(A.row_shape, A.row_shape)
    return _ClosedForm(multiple.real * diagonal, partial(times, A, Q), nothing)


def _closed_form(
    A: PairedTensor, Q: PairedTensor, region: Region, times: Times
) -> _ClosedForm | None:
    """The closed form for A and Q without terms of low rank; of a connection, part by part."""
    n, multiple = A._size[0], multiple_of(Q)
    if multiple == 0 or has_few_rows(A):
        residual = zeros((n,), (n,)) if multiple == 0 else dense(Q._unfolded())
        return _ClosedForm(np.zeros(n), np.zeros_like, residual)
    if (blocks := A._diagonal_blocks()) is None:
        Q = Q._reshaped(A.row_shape, A.row_shape)
        return _by_blocks(A, Q, region) or _by_axes(A, Q, region, times)
    weights = Q._diagonal_blocks() or ()
    if multiple is not None:
        weights = tuple(Identity(b.row_shape, b.row_shape, multiple) for b in blocks)
    if [weight._size for weight in weights] != [block._size for block in blocks]:
        return None
    parts = [own for pair in zip(blocks, weights) if (own := _closed_form(*pair, region, times))]
    if len(parts) < len(blocks):
        return None
    diagonals, products, residuals = zip(*parts)
    apply = partial(blockwise, blocks, products)
    return _ClosedForm(np.concatenate(diagonals), apply, thin_diagonal(residuals))


def has_closed_form(A: PairedTensor, Q: PairedTensor, region: Region) -> bool:
    """Whether `lyapunov_diagonal` takes these, with any terms of low rank added to them."""
    base, full = split_low_rank(A)[0], split_low_rank(Q)[0] or zeros(A.row_shape, A.row_shape)
    # The closed form is never applied here.
    return base is not None and _closed_form(base, full, region, lambda A, Q, X: X) is not None


def lyapunov_diagonal(
    A: PairedTensor, Q: PairedTensor, region: Region, times: Times
) -> Array | None:
    """The diagonal of the solution, for a stable A and a Hermitian Q; None without `NEEDS`."""
    shape = A.row_shape
    (base, links), (full, weights) = split_low_rank(A), split_low_rank(Q)
    if base is None:
        return None
    if (closed := _closed_form(base, full or zeros(shape, shape), region, times)) is None:
        return None
    weights = [*weights, closed.residual._reshaped(shape, shape)]
    fields = list(weights)
    if links and closed.diagonal.any():
        # With A = base + U V^H, the closed form leaves Y V^H + V Y^H.
        factors = list(filter(None, map(stored_factors, links)))
        U = beside(*(left @ core for left, core, _ in factors))
        V = beside(*(right for _, _, right in factors))
        Y = closed.apply(U)
        if region.discrete:
            Y = base.H._apply(Y) + V @ (adj(U) @ Y) / 2
        cross = LowRank(shape, shape, Y, np.eye(Y.shape[1]), V)
        weights += [cross, cross.H]
        fields.append(dense(Y, shape))
    elif all(multiple_of(weight) == 0 for weight in weights):
        return closed.diagonal

    def solve(small: Reduction) -> tuple[Array, float]:
        weight = sum(small.between(small.W, term, small.W) for term in weights)
        X = solve_lyapunov(small.A._unfolded(), np.asarray(weight), region.discrete, True)
        correction = small.lift_square(dense(X), dual=False)._diagonal().real
        diagonal = closed.diagonal.real + correction
        cancellation = np.abs(correction).max() / (np.abs(diagonal).max() or 1.0)
        return diagonal, max(cancellation, 1) * small.square_defect(X, dual=False) / TOLERANCE

    need = Need(TOLERANCE / 10, forward=fields)
    return solve_reduced(A.H, region, need, solve, ANY_PLANT)
