"""Dense kernels on SciPy's BLAS.

NumPy and SciPy each bring a BLAS with its own threads, and a loop that alternates between the
two runs at half speed. The dense solvers need SciPy's LAPACK, so they multiply there too.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from mltisys._checks import EPS, Array

_GEMM = {kind: get_blas_funcs("gemm", dtype=np.dtype(kind)) for kind in "fdFD"}
#: From this size on, it pays to compute only half of a Hermitian product.
HALVED_FROM = 200


def mm(first: Array, *others: Array) -> Array:
    """The product of matrices, from left to right."""
    a = first
    for b in others:
        if not (a.size and b.size):
            a = np.zeros((a.shape[0], b.shape[1]), np.result_type(a, b))
            continue
        flip_a, flip_b = a.strides[0] > a.strides[1], b.strides[0] > b.strides[1]
        gemm = _GEMM.get(a.dtype.char) if a.dtype is b.dtype else None
        gemm = gemm or get_blas_funcs("gemm", (a, b))
        a = gemm(1.0, a.T if flip_a else a, b.T if flip_b else b, 0.0, None, flip_a, flip_b)
    return a


def adj(matrix: Array) -> Array:
    """The conjugate transpose of a matrix, or of each in a stack."""
    transpose = matrix.swapaxes(-1, -2) if matrix.ndim > 2 else matrix.T
    return transpose.conj() if matrix.dtype.kind == "c" else transpose


def hermitian_part(matrix: Array) -> Array:
    """``(matrix + matrix^H) / 2``."""
    # In LAPACK's order: sums of arrays in different orders are several times as slow.
    return np.add(matrix, adj(matrix), order="F" if matrix.ndim == 2 else "K") * 0.5


def hermitian_mm(a: Array, b: Array) -> Array:
    """``a @ b`` where that is known to be Hermitian, so nearly half of it need not be computed."""
    if (n := len(a)) < HALVED_FROM:
        return hermitian_part(mm(a, b))
    result = np.empty((n, n), np.result_type(a, b), order="F")
    # Rows of `a` and columns of `b` are taken without copies where they lie together.
    a, b = np.ascontiguousarray(a), np.asfortranarray(b)
    for start, stop in pairwise(np.linspace(0, n, min(n // 100, 5) + 1).astype(int)):
        panel, width = mm(a[start:], b[:, start:stop]), stop - start
        result[start:stop, start:stop] = hermitian_part(panel[:width])
        result[stop:, start:stop], result[start:stop, stop:] = panel[width:], adj(panel[width:])
    return result


def single(matrix: Array) -> Array:
    """A copy in single precision, of a matrix whose norm is near 1."""
    return flushed(matrix.astype("F" if matrix.dtype.kind == "c" else "f", order="F"))


def flushed(matrix: Array) -> Array:
    """Drop, in place, what is far below 1 in single precision: subnormal products are slow."""
    if matrix.dtype.char in "fF":
        pivot = 2.0**-36 * (1 + 1j if matrix.dtype.kind == "c" else 1)
        matrix += pivot
        matrix -= pivot
    return matrix


def inverse(matrix: Array) -> Array:
    """The inverse; raises LinAlgError if a pivot is zero."""
    if not matrix.size:
        return matrix
    getrf, getri = get_lapack_funcs(("getrf", "getri"), (matrix,))
    factors, pivots, info = getrf(matrix)
    if info:
        raise np.linalg.LinAlgError("singular matrix")
    return getri(factors, pivots, lwork=64 * len(matrix), overwrite_lu=True)[0]


def solver(matrix: Array) -> Callable[[Array], Array]:
    """Factor `matrix` in place, to solve for columns of its type; a zero pivot is a LinAlgError."""
    getrf, getrs = get_lapack_funcs(("getrf", "getrs"), (matrix,))
    factors, pivots, info = getrf(matrix, overwrite_a=True)
    if info:
        raise np.linalg.LinAlgError("singular matrix")
    return lambda columns: getrs(factors, pivots, columns)[0]


def shifted(matrix: Array, multiple: float) -> Array:
    """Add a `multiple` of the identity, in place."""
    matrix.flat[:: len(matrix) + 1] += multiple
    return matrix


def solve(matrix: Array, columns: Array) -> Array:
    """``matrix^-1 columns``; raises LinAlgError if a pivot is zero."""
    if not columns.size:
        return columns
    *_, solution, info = get_lapack_funcs("gesv", (matrix, columns))(matrix, columns)
    if info:
        raise np.linalg.LinAlgError("singular matrix")
    return solution


def is_regular(matrix: Array, condition: float = 1 / EPS) -> bool:
    """Whether a Hermitian matrix, once scaled, has a condition number below `condition`."""
    if not matrix.size:
        return True
    peaks = np.sqrt(np.abs(matrix).max(axis=0))
    if not (peaks.all() and np.isfinite(peaks).all()):
        return False
    scaled = matrix / peaks / peaks[:, None]
    getrf, gecon = get_lapack_funcs(("getrf", "gecon"), (scaled,))
    factors, _, info = getrf(scaled)
    return not info and gecon(factors, np.abs(scaled).sum(axis=0).max())[0] * condition > 1


def mean_modulus(matrix: Array) -> float:
    """The geometric mean of the eigenvalues' moduli, from the determinant."""
    if not matrix.size:
        return 1.0
    pivots = np.abs(np.diagonal(get_lapack_funcs("getrf", (matrix,))(matrix)[0]))
    return float(np.exp(np.log(pivots).mean())) if pivots.min() > 0 else 0.0


def probe_column(n: int) -> Array:
    """A fixed column without structure, far cheaper to make than a seeded random one."""
    return np.cos(np.arange(n) ** 2.0)[:, None]
