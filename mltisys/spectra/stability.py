"""Which eigenvalues of a dense matrix are not stable, within rounding."""

import numpy as np
from scipy import linalg
from scipy.optimize import linear_sum_assignment

from mltisys._checks import EPS, Array
from mltisys.errors import NoSolutionError
from mltisys.kernels.balancing import components, most_normal
from mltisys.kernels.columns import fro
from mltisys.kernels.resolvent import regular_inverse
from mltisys.kernels.schur import triangular_schur, triangularized
from mltisys.kernels.staircase import deflated
from mltisys.spectra.regions import Region, worst_first

#: Eigenvalues this near to the boundary, relative to the matrix, get a closer look.
DOUBT = 1e-4
#: The closer look ends when so many of them, from the nearest on, have proved to be clear.
_PATIENCE = 20


def rounding_level(matrix: Array) -> float:
    """The backward error that a Schur decomposition of `matrix` may have."""
    return 4 * EPS * fro(matrix)


def _balanced_blocks(matrix: Array) -> list[Array]:
    return [most_normal(matrix[np.ix_(indices, indices)]) for indices in components(matrix)]


def _plain_eigenvalues(block: Array) -> Array:
    if np.array_equal(block, block.conj().T):
        return linalg.eigvalsh(block, check_finite=False).astype(complex)
    return linalg.eigvals(block, check_finite=False)


def _block_eigenvalues(block: Array) -> Array:
    """The eigenvalues; those that are tiny beside the block come from its inverse."""
    values, size = _plain_eigenvalues(block), fro(block)
    if np.abs(values).min() >= 1e-6 * size or (inverse := regular_inverse(block, 0)) is None:
        return values
    rates, split = _plain_eigenvalues(inverse), np.sqrt(size / fro(inverse))
    slow, rates = np.abs(values) < split, rates[np.abs(rates) * split > 1]
    if np.count_nonzero(slow) == len(rates):
        values[slow] = 1 / rates.conj() if np.isrealobj(block) else 1 / rates
    return values


def eigenvalues(matrix: Array) -> Array:
    """The eigenvalues, as complex numbers, whatever the units and the order of the states."""
    spectra = map(_block_eigenvalues, _balanced_blocks(matrix))
    return np.concatenate([np.zeros(0, complex), *spectra])


def _is_nearly_singular(T: Array, point: complex, level: float) -> bool:
    shifted = T - point * np.eye(len(T))
    if np.abs(np.diagonal(shifted)).min() <= level:
        return True
    vector = np.random.default_rng(0).standard_normal(len(T))
    for transpose in ("N", "C"):
        vector = linalg.solve_triangular(
            shifted, vector / fro(vector), transpose, check_finite=False
        )
        if not fro(vector) * level < 1:
            return True
    return False


def _is_clear_of(block: Array, point: complex, value: complex) -> bool:
    """Whether the entries, each known to its last digits, keep `value` away from `point`."""
    if (inverse := regular_inverse(block, point if point.imag else point.real)) is None:
        return False
    return bool(np.abs(_plain_eigenvalues(inverse) * (value - point) - 1).min() < 0.1)


def _can_drift(T: Array, values: Array, value: complex, point: complex, level: float) -> bool:
    """Whether errors of size `level` could move `value`, one of the eigenvalues of T, to `point`.

    If another is much nearer, that alone makes T singular there. But all of a scattered multiple
    eigenvalue lie in one region in which T is singular throughout.
    """
    is_nearest = abs(value - point) <= 2 * np.abs(values - point).min()
    shares = [0.0] if is_nearest else [0.0, 0.38, 0.62, 0.85]
    return all(_is_nearly_singular(T, point + share * (value - point), level) for share in shares)


def classify(matrix: Array, region: Region, level: float = 0.0) -> tuple[Array, Array]:
    """The eigenvalues, and for each whether rounding errors could put it on the boundary.

    Each diagonal block of the block triangular form is balanced and has its own rounding level,
    so neither scaling nor a fast, decoupled part hides a slow stable mode. A projection whose
    entries all have the error `level` is taken as it is.
    """
    spectra, marks = [np.zeros(0, complex)], [np.zeros(0, bool)]
    for part in [matrix][: len(matrix)] if level else _balanced_blocks(matrix):
        values = _plain_eigenvalues(part) if level else _block_eigenvalues(part)
        noise = max(level, rounding_level(part))
        distance = np.abs(region.excess(values))
        marginal = distance <= noise
        # An ill-conditioned eigenvalue can be much further from where it belongs.
        doubtful = np.flatnonzero(~marginal & (distance <= DOUBT * fro(part)))
        if doubtful.size:
            T, cleared = triangular_schur(part)[0], 0
            for index in doubtful[np.argsort(distance[doubtful])]:
                point = region.nearest(values[index])
                if _can_drift(T, values, values[index], point, noise):
                    marginal[index] = level or not _is_clear_of(part, point, values[index])
                cleared += not marginal[index]
                if cleared == _PATIENCE:
                    break
        spectra.append(values)
        marks.append(marginal)
    return np.concatenate(spectra), np.concatenate(marks)


def on_boundary(matrix: Array, region: Region) -> Array:
    """The eigenvalues that are on the boundary within rounding."""
    values, marginal = classify(matrix, region)
    return region.nearest(values[marginal])


def not_stable(matrix: Array, region: Region, level: float = 0.0) -> Array:
    """The eigenvalues that are outside the region, or on its boundary within rounding."""
    values, marginal = classify(matrix, region, level)
    values = np.where(marginal, region.nearest(values), values)
    return worst_first(values[marginal | (region.excess(values) > 0)], region)


def least_stable_first(
    matrix: Array, region: Region, level: float = 0.0, count: int | None = None
) -> tuple[Array, Array, int]:
    """A Schur form ``T, U`` that starts with the eigenvalues that are not stable, and their count.

    If the `count` is known, it starts with that many of the least stable.

    No line parts the two kinds: some of a scattered multiple pole can lie further inside the region
    than a lightly damped pole does. So they are told by their places.
    """
    values, marginal = classify(matrix, region, level)
    excess = np.where(marginal, 0.0, region.excess(values))
    wanted = excess >= 0 if count is None else np.argsort(np.argsort(-excess)) < count
    if not wanted.any():
        return matrix, np.eye(len(matrix)), 0
    T, U = linalg.schur(matrix, check_finite=False)
    diagonal = np.diagonal(triangularized(T, U)[0])
    partners = linear_sum_assignment(np.abs(diagonal[:, None] - values))[1]
    trsen = linalg.get_lapack_funcs("trsen", (T,))
    T, U, *_, moved, _, _, failed = trsen(wanted[partners], T, U, job="N")
    if failed:
        raise NoSolutionError("the modes that are not stable cannot be told from the others")
    return T, U, moved


def multiplicity(matrix: Array, point: complex) -> int:
    """How many eigenvalues lie at `point`, within rounding."""
    blocks = [b for b in _balanced_blocks(matrix) if regular_inverse(b, point) is None]
    return sum(deflated(b - point * np.eye(len(b)), rounding_level(b))[2] for b in blocks)
