"""``C (s I - A)^-1 B`` by elimination, which keeps small entries that rotations would drown."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from mltisys._caching import cached_property
from mltisys._checks import EPS, Array
from mltisys.kernels.balancing import balance
from mltisys.kernels.blas import inverse, mm
from mltisys.kernels.extended_precision import Wide, product
from mltisys.kernels.lu import pivoted_lu
from mltisys.kernels.schur import triangular_schur


def regular_inverse(matrix: Array, point: complex) -> Array | None:
    """``(matrix - point I)^-1``, unless the last digits of the entries could make that singular.

    Relative changes below ``1 / rho(|inverse| |matrix|)`` cannot (Bauer), in any units.
    """
    try:
        result = inverse(matrix - point * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return None
    sizes, entries, vector = np.abs(result), np.abs(matrix), np.ones((len(matrix), 1))
    with np.errstate(all="ignore"):
        for _ in range(6):
            image = mm(sizes, mm(entries, vector) + abs(point) * vector)
            # For any positive vector, the largest ratio bounds the spectral radius.
            if (image / vector).max() * 1e3 * EPS < 1:
                return result
            vector = image / image.max()
    return None


def random_phases(n: int) -> Array:
    """A fixed column of unit entries; its product with a row has about the size of that row."""
    return np.exp(2j * np.pi * np.random.default_rng(0).random((n, 1)))


class Elimination:
    """One LU factorization per point, refined until the outputs settle."""

    def __init__(self, A: Array, B: Array, C: Array) -> None:
        self.A, self.B, self.C = A, B.astype(complex), C.astype(complex)
        self.is_sparse = len(A) > 150 and np.count_nonzero(A) < 0.05 * A.size
        self._phases = random_phases(len(A))

    @cached_property
    def _sparse(self) -> sparse.csc_array:
        return sparse.csc_array(self.A)

    @cached_property
    def _sizes(self) -> sparse.csc_array:
        return abs(self._sparse)

    @cached_property
    def connected(self) -> Array:
        """For each output and input, whether any path of nonzero entries joins them."""
        reached, fresh = np.zeros(self.B.shape, bool), self.B != 0
        while fresh.any() and not (reached := reached | fresh).all():
            fresh = (self._sizes @ fresh > 0) & ~reached
        return mm(np.abs(self.C), reached.astype(float)) > 0

    def _dense(self, point: complex) -> Array:
        shifted = np.negative(self.A, dtype=complex, order="F")
        shifted[np.diag_indices(len(shifted))] += point
        return shifted

    def _factored(self, point: complex) -> tuple[Callable[[Array], Array], ...]:
        """Functions that multiply and divide by ``point I - A``."""
        if self.is_sparse:
            shifted = complex(point) * sparse.identity(len(self.A), format="csc") - self._sparse
            return shifted.dot, pivoted_lu(sparse.csc_array(shifted)).solve
        matrix = self._dense(point)
        factors, pivots, _ = linalg.lapack.zgetrf(matrix)
        return lambda X: mm(matrix, X), lambda X: linalg.lapack.zgetrs(factors, pivots, X)[0]

    def __call__(self, point: complex, inputs: Array) -> Array:
        """The columns for these inputs; they are not finite at a pole."""
        B, C = self.B[:, inputs], self.C
        try:
            times, solve = self._factored(point)
        except RuntimeError:
            return np.full((len(C), B.shape[1]), np.inf)
        X = solve(B)
        step = solve(B - times(X))
        values = mm(C, X + step)
        # A residual can round to zero by luck, so its rounding errors are sent through as well.
        rounding = EPS * self._phases * (self._sizes @ np.abs(X) + abs(point) * np.abs(X))
        noise = np.abs(mm(C, step)) + np.abs(mm(C, solve(rounding)))
        noise += EPS * mm(np.abs(C), np.abs(X))
        if not (noise > 1e-11 * np.abs(values)).any():
            return values
        # Wide products are exact relative to their largest terms, so bring each state to size 1.
        units = np.ldexp(1.0, np.frexp(np.abs(X).max(axis=1, keepdims=True) + 1e-200)[1])
        shifted, C = Wide(self._dense(point) * units.T), C * units.T
        wide, previous = Wide((X + step) / units), np.inf
        for _ in range(10):
            step = solve((Wide(B) - product(shifted, wide, 1)).rounded()) / units
            if not (size := np.abs(step).max()) < previous / 2:
                break
            wide, previous = wide + Wide(step), size
            values = product(Wide(C), wide, 1).rounded()
            if (np.abs(mm(C, step)) <= 1e-11 * np.abs(values)).all():
                break
        return values


def substituted(T: Array, X: Array, points: Array) -> Array:
    """Overwrite `X` by ``(s I - T)^-1 X`` for a triangular T; s runs fastest along its columns."""
    shifts = np.tile(points, X.shape[1] // len(points))

    def substitute(start: int, stop: int) -> None:
        if stop - start == 1:
            X[start] /= shifts - T[start, start]
            return
        middle = (start + stop) // 2
        substitute(middle, stop)
        X[start:middle] += mm(X[middle:stop].T, T[start:middle, middle:stop].T).T
        substitute(start, middle)

    substitute(0, len(T))
    return X


#: Up to so many entries in all, one LU per point is faster than a Schur form.
_BATCH = 600_000


def resolvents(A: Array, B: Array, points: Array) -> Array:
    """``(s I - A)^-1 B`` for each of the points, plainly: good for sizes rather than digits."""
    identity = np.eye(len(A))
    if not B.size:
        return np.zeros((len(points), *B.shape), complex)
    if len(A) ** 2 * len(points) <= _BATCH:
        return np.linalg.solve(points[:, None, None] * identity - A, B[None])
    balanced, scale = balance(A)
    T, U = triangular_schur(balanced)
    turned = U.conj().T @ (B / scale[:, None])
    columns = np.repeat(turned.astype(np.result_type(turned, points)), len(points), axis=1)
    solved = scale[:, None] * U @ substituted(T, columns, points)
    return solved.reshape(*B.shape, len(points)).transpose(2, 0, 1)
