"""The modes of lowest frequency, at any size.

A mode is a pair of conjugate poles or a real pole. Where damping leaves the undamped shapes of a
mechanical system uncoupled, it is such a shape with both its poles, however strongly it is damped.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from mltisys._checks import EPS, Array
from mltisys.errors import ConvergenceError, NoSolutionError
from mltisys.kernels.balancing import balance
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import fro, times
from mltisys.kernels.schur import triangularized
from mltisys.kernels.staircase import deflated
from mltisys.projection.mode_search import Search
from mltisys.projection.plan import Policy, solve_reduced
from mltisys.projection.reduction import Need, Reduction
from mltisys.projection.reductions.structure import located
from mltisys.projection.routes import by_size, dense_work
from mltisys.projection.scaling import Scaled, scaled
from mltisys.projection.structures.matrices import companion
from mltisys.spectra.constraints import independent
from mltisys.spectra.regions import LEFT_HALF_PLANE, Region
from mltisys.spectra.stability import multiplicity, rounding_level
from mltisys.tensors.base import PairedTensor

#: Damping that couples the shapes by less than this share of its size leaves them uncoupled.
_UNCOUPLED = 1e-9
#: The relative error of shapes from a reduction; their frequencies have the square of it.
_FOR_SHAPES = 1e-7
#: A reduction's exact modes reach this far beyond those of a loop that are wanted.
_HEADROOM = 1.2
_STRUCTURES = Policy(only="structure", ignores_blocks=True)

#: For some of the modes: their dynamics, and the bases V and W with ``W^H V = I``.
Restriction = Callable[[Array], tuple[Array, Array, Array]]


class Lowest(NamedTuple):
    """Modes by rising frequency, which is per unit of time or per sample."""

    frequencies: Array
    ratios: Array
    #: From the indices of some modes to their states, a column each.
    shapes: Callable[[Array], Array]
    restricted: Restriction


class Wanted(NamedTuple):
    """At least so many modes, and all up to the frequency `top`."""

    modes: int
    top: float = 0.0

    def edge(self, frequencies: Array) -> float:
        """The frequency up to which all modes must be known, if these are the lowest."""
        return max(
            self.top, frequencies[self.modes - 1] if len(frequencies) >= self.modes else math.inf
        )


def _uncoupled(
    squares: Array, damping: Array, right: Array, left: Callable[[Array], Array], pace: float
) -> Lowest:
    """Undamped shapes `right`, with `left` giving the dual ones of some of them."""
    frequencies = np.sqrt(squares)
    ratios = damping / np.where(squares > 0, 2 * frequencies, np.nan)

    def shapes(which: Array) -> Array:
        return np.vstack([right[:, which], np.zeros((len(right), len(which)))])

    def restricted(which: Array) -> tuple[Array, Array, Array]:
        own = frequencies[which]
        # With its frequency as a factor, a position is as large as its velocity.
        units = np.where(own > 0, own, own[own > 0].min(initial=frequencies.max() or 1.0))
        rows = [0 * own, units], [-(own**2) / units, -damping[which]]
        A = np.block([[np.diag(entries) for entries in row] for row in rows])
        V, W = right[:, which], left(which)
        return A, linalg.block_diag(V / units, V / pace), linalg.block_diag(W * units, W * pace)

    return Lowest(frequencies, ratios, shapes, restricted)


def _of_structure(A: PairedTensor, wanted: Wanted) -> Lowest | None:
    """The modes of a sparse structure without dampers."""
    if (found := located(A)) is None or found[1] or found[0].spectrum.structure.dampers.size:
        return None
    spectrum, structure = found[0].spectrum, found[0].spectrum.structure
    with found[0].lock:
        top = min(wanted.top, 1e3 * spectrum.fastest)
        below = spectrum.count_below((1 + 1e-6) * top**2 + 1e-6 * spectrum.shift) if top else 0
        squares, shapes, _ = spectrum.lowest(max(wanted.modes, below))

    def loads(which: Array) -> Array:
        return structure.M @ shapes[:, which]

    return _uncoupled(squares, structure.damping(squares), shapes, loads, structure.pace)


def _of_small_structure(matrix: Array) -> Lowest | None:
    """The same from the unfolding, in which the mass may have been divided out."""
    if (found := companion(sparse.csr_array(matrix), None)) is None:
        return None
    K, scale = balance(found[2].toarray())
    squares, shapes = linalg.eig(K)
    noise = 10 * rounding_level(K)
    if np.any(np.abs(squares.imag) > noise) or np.any(squares.real < -noise):
        return None
    # Rounding can turn a repeated frequency into a complex pair.
    shapes = np.where(squares.imag < 0, shapes.imag, shapes.real)[:, np.argsort(squares.real)]
    squares = np.sort(np.where(squares.real > noise, squares.real, 0))
    if not np.linalg.cond(shapes) < 1 / math.sqrt(EPS):
        return None
    right, left = scale[:, None] * shapes, np.linalg.inv(shapes) / scale
    damping = left @ found[1] @ right
    if fro(damping - np.diag(damping.diagonal())) > _UNCOUPLED * fro(damping):
        return None
    return _uncoupled(squares, damping.diagonal(), right, lambda which: left[which].T, found[3])


def _rates(poles: Array, region: Region) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(poles + 0j) if region.discrete else poles + 0j


def _of_matrix(matrix: Array, region: Region) -> Lowest:
    """The modes of any small dynamics. Those at rest are as many as they have shapes."""
    rest, n = float(region.discrete), len(matrix)
    balanced, scale = balance(matrix, region.discrete)
    poles, vectors = linalg.eig(balanced)
    order = np.argsort(np.abs(_rates(poles, region)), kind="stable")
    resting, moving = np.split(order, [multiplicity(matrix, rest)])
    moving = moving if np.iscomplexobj(matrix) else moving[poles[moving].imag >= 0]
    null = np.zeros((n, 0))
    if resting.size:
        _, sizes, rows = linalg.svd(balanced - rest * np.eye(n))
        count = np.count_nonzero(sizes <= 10 * rounding_level(balanced))
        null = adj(rows[-np.clip(count, 1, len(resting)) :])
    rates = np.append(np.zeros(null.shape[1]), _rates(poles[moving], region))
    states = scale[:, None] * np.hstack([null, vectors[:, moving]])
    with np.errstate(invalid="ignore"):
        ratios = np.where(np.isinf(rates), 1.0, -rates.real / np.abs(rates)) + 0.0
    owners = np.zeros(n, int)
    owners[moving] = null.shape[1] + np.arange(len(moving))
    if np.isrealobj(matrix):
        # LAPACK lists the conjugate of each pole right after it.
        upper = moving[poles[moving].imag > 0]
        owners[upper + 1] = owners[upper]

    def restricted(which: Array) -> tuple[Array, Array, Array]:
        T, U = linalg.schur(balanced)
        nearest = np.abs(triangularized(T, U)[0].diagonal()[:, None] - poles).argmin(axis=1)
        trsen, trsyl = linalg.get_lapack_funcs(("trsen", "trsyl"), (T,))
        T, U, *_, k, _, _, failed = trsen(np.isin(owners[nearest], which), T, U, job="N")
        left = U[:, :k]
        if 0 < k < n and not failed:
            coupling, shrink, failed = trsyl(T[:k, :k], T[k:, k:], T[:k, k:], isgn=-1)
            left = left + U[:, k:] @ adj(coupling / shrink)
        if failed:
            raise NoSolutionError("these modes cannot be told from the next; keep more or fewer")
        # Poles at rest are put back there, for alone they could no longer be told from stable ones.
        at_rest = len(resting) if 0 in which else 0
        N, turn, _ = deflated(T[:k, :k] - rest * np.eye(k), rounding_level(balanced), at_rest)
        bases = scale[:, None] * U[:, :k] @ turn, left / scale[:, None] @ turn
        return N + rest * np.eye(k), *bases

    return Lowest(np.abs(rates), ratios, lambda which: states[:, which], restricted)


def _lifted(
    inner: Lowest, count: int, lift: Callable[[Array], Array], dual: Callable[[Array], Array]
) -> Lowest:
    """The first modes of some small dynamics, whose states and adjoint states are given."""

    def restricted(which: Array) -> tuple[Array, Array, Array]:
        A, V, W = inner.restricted(which)
        return A, lift(V), dual(W)

    first = inner.frequencies[:count], inner.ratios[:count]
    return Lowest(*first, lambda which: lift(inner.shapes(which)), restricted)


def _of_connection(A: PairedTensor, wanted: Wanted) -> Lowest | None:
    """The modes of a structure with dampers or in a connection, from its reduction."""
    is_short = False

    def solve(small: Reduction) -> tuple[Lowest, float] | None:
        nonlocal is_short
        inner = _of_matrix(small.A._unfolded(), LEFT_HALF_PLANE)
        edge = wanted.edge(inner.frequencies)
        if is_short := _HEADROOM * edge > min(tail.band for tail in small.tails):
            return None
        count = int(np.count_nonzero(inner.frequencies <= (1 + _FOR_SHAPES) * edge))
        _, V, W = inner.restricted(np.arange(max(count, 1)))
        error = max(small.defect(np.linalg.qr(X)[0], dual) for X, dual in ((V, False), (W, True)))
        lifts = (lambda X, dual=dual: small.lift(X, dual).expanded() for dual in (False, True))
        return _lifted(inner, count, *lifts), error / _FOR_SHAPES

    for count in (2**step * (wanted.modes + 4) for step in range(7)):
        need = Need(_FOR_SHAPES / 10, (), (), modes=count)
        if (found := solve_reduced(A, LEFT_HALF_PLANE, need, solve, _STRUCTURES)) or not is_short:
            return found
        is_short = False
    return None


def _nearest_subspace(system: Scaled, wanted: Wanted) -> tuple[Array, Lowest]:
    """An invariant subspace that holds the wanted modes, and the modes in it."""
    search, region = Search(system), system.region
    offset, count = 0.3 * system.rates.slow, 2 * wanted.modes + 2
    while True:
        known = search.basis.shape[1]
        search.collect(region.discrete + offset, count)
        if (basis := search.basis).shape[1] == known:
            raise ConvergenceError("the Arnoldi iteration found too few modes of this large system")
        small = adj(basis) @ system.A._apply(basis)
        found = _of_matrix(small, region)
        # Each search may skip copies of repeated modes, so the last must find only higher ones.
        nearest = np.abs(linalg.eigvals(small[known:, known:]) - region.discrete - offset).min()
        edge = wanted.edge(found.frequencies)
        if nearest > offset + (math.expm1(min(edge, 10)) if region.discrete else edge):
            return basis, found
        count = 4


def _by_search(A: PairedTensor, region: Region, wanted: Wanted) -> Lowest:
    """The modes of any large dynamics, by Arnoldi's iteration with the inverse."""
    system = scaled(A, region)
    basis, inner = _nearest_subspace(system, wanted)
    count = int(
        np.count_nonzero(inner.frequencies <= (1 + _FOR_SHAPES) * wanted.edge(inner.frequencies))
    )

    def lift(coordinates: Array) -> Array:
        return system.outward(times(basis, coordinates))

    def restricted(which: Array) -> tuple[Array, Array, Array]:
        small, V, _ = inner.restricted(which)
        others, theirs = _nearest_subspace(system.H, wanted)
        W = system.inward(times(others, theirs.restricted(which)[1]))
        return small, lift(V), W @ np.linalg.inv(adj(lift(V)) @ W)

    return _lifted(inner, count, lift, lift)._replace(restricted=restricted)


def lowest_modes(A: PairedTensor, region: Region, wanted: Wanted) -> Lowest:
    """The `wanted` modes, or all if there are fewer, and maybe more. No cluster is split."""

    def structured() -> Lowest:
        if region.discrete and (source := A._generator()) is not None and source[1] is np.exp:
            found = lowest_modes(source.A, LEFT_HALF_PLANE, wanted)

            def restricted(which: Array) -> tuple[Array, Array, Array]:
                small, V, W = found.restricted(which)
                return source.on_matrix(small), V, W

            return found._replace(restricted=restricted)
        mechanical = (
            None if region.discrete else _of_structure(A, wanted) or _of_connection(A, wanted)
        )
        return mechanical or _by_search(A, region, wanted)

    def unfolded() -> Lowest:
        if not region.discrete and not A._is_dense and (found := _of_structure(A, wanted)):
            return found
        matrix = A._unfolded("computing all modes")
        with dense_work("computing all modes", A, 40):
            if (free := independent(A, "computing all modes")) is not None:
                lifts = partial(times, free.V), partial(times, adj(free.W))
                return _lifted(_of_matrix(free.A, region), len(free.A), *lifts)
            mechanical = None if region.discrete else _of_small_structure(matrix)
            return mechanical or _of_matrix(matrix, region)

    return by_size(A, structured, unfolded)
