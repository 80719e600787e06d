"""Matrix arithmetic in about twice the working precision, for residuals.

A product is made exact by Ozaki's splitting: each factor is cut into slices whose entries have so
few bits, relative to their row or column, that BLAS multiplies slices without rounding.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mltisys._checks import Array
from mltisys.kernels.blas import adj, hermitian_part, mm


@dataclass(frozen=True)
class Wide:
    """The unevaluated sum ``high + low``, where `low` is far smaller and may be absent."""

    high: Array
    low: Array | None = None

    @property
    def H(self) -> Wide:
        # Sums of arrays in one memory order are several times as fast.
        low = None if self.low is None else np.asfortranarray(adj(self.low))
        return Wide(np.asfortranarray(adj(self.high)), low)

    @property
    def twice(self) -> Wide:
        return Wide(2 * self.high, None if self.low is None else 2 * self.low)

    def __neg__(self) -> Wide:
        return Wide(-self.high, None if self.low is None else -self.low)

    def __add__(self, other: Wide) -> Wide:
        total = self.high + other.high
        taken = total - self.high
        error = taken - total
        error += self.high
        taken -= other.high
        error -= taken
        for low in (self.low, other.low):
            if low is not None:
                error += low
        return Wide(total, error)

    def __sub__(self, other: Wide) -> Wide:
        return self + -other

    def rounded(self) -> Array:
        """The nearest float64 matrix."""
        return self.high if self.low is None else self.high + self.low

    def hermitian_part(self) -> Array:
        """The Hermitian part, rounded only after a skew part of any size has cancelled."""
        part = hermitian_part(self.high)
        return part if self.low is None else part + hermitian_part(self.low)


def _cut(matrix: Array, axis: int, bits: int) -> tuple[Array, Array]:
    """Split off the leading `bits` bits of each entry, counted from the largest along `axis`."""
    peak = np.abs(matrix).max(axis=axis, keepdims=True, initial=0)
    pivot = np.ldexp(0.75, np.frexp(peak)[1] + 54 - bits)
    if np.iscomplexobj(matrix):
        pivot = pivot * (1 + 1j)
    head = matrix + pivot
    head -= pivot
    return head, matrix - head


def product(a: Wide, b: Wide, depth: int) -> Wide:
    """``a @ b`` with about ``53 + 22 * depth`` bits."""
    bits = (52 - math.ceil(math.log2(max(a.high.shape[1], 1)))) // 2
    (head_a, rest_a), (head_b, rest_b) = _cut(a.high, 1, bits), _cut(b.high, 0, bits)
    if depth == 1:
        # The rounding of the small part is no larger for being left unnormalized.
        low = mm(head_a, Wide(rest_b, b.low).rounded())
        low += mm(Wide(rest_a, a.low).rounded(), b.rounded())
        return Wide(mm(head_a, head_b), low)
    rest = product(Wide(head_a), Wide(rest_b), depth - 1)
    rest = rest + product(Wide(rest_a), Wide(b.high), depth - 1)
    result = Wide(mm(head_a, head_b)) + rest
    small = [
        mm(x, y) for x, y in ((a.low, b.high), (a.high, b.low)) if x is not None and y is not None
    ]
    return Wide(result.high, sum(small, np.asarray(result.low)))


def _halves(values: Array) -> tuple[Array, Array]:
    """Two parts of 26 bits each, whose products with others like them are exact (Veltkamp)."""
    mantissas, exponents = np.frexp(values)
    head = np.ldexp(np.round(np.ldexp(mantissas, 26)), exponents - 26)
    return head, values - head


def sparse_product(matrix: Any, columns: Array) -> Array:
    """``matrix @ columns`` for a real CSR matrix with short rows, rounded only at the end."""
    if np.iscomplexobj(columns):
        return sparse_product(matrix, columns.real) + 1j * sparse_product(matrix, columns.imag)
    counts, (head, tail) = np.diff(matrix.indptr), _halves(columns)
    total = Wide(np.zeros((matrix.shape[0], columns.shape[1])))
    for position in range(counts.max(initial=0)):
        index = np.minimum(matrix.indptr[:-1] + position, matrix.nnz - 1)
        entries = np.where(position < counts, matrix.data[index], 0)[:, None]
        (first, second), rows = _halves(entries), matrix.indices[index]
        rounded = entries * columns[rows]
        high, low = head[rows], tail[rows]
        total = total + Wide(
            rounded, first * high - rounded + first * low + second * high + second * low
        )
    return total.rounded()
