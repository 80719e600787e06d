"""Realizing transfer functions in scaled companion forms, without cancelling anything."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mltisys._checks import Array, as_array
from mltisys._options import require_fit
from mltisys.errors import ShapeError
from mltisys.kernels.balancing import doubled

#: Coefficients, highest power first, for each output and each input.
Polynomials = Sequence[Sequence[ArrayLike]]


class _Fraction(NamedTuple):
    """``direct + rest / monic``, without the leading 1 of the denominator."""

    direct: complex
    rest: Array
    monic: Array


#: States that one input drives: that input, and the fraction that each output reads from them.
_Block = tuple[int, dict[int, _Fraction]]


def _depth(value: Any) -> int:
    """How deep the first entry of nested lists lies."""
    if not isinstance(value, list | tuple):
        ragged = isinstance(value, np.ndarray) and value.dtype.kind == "O" and value.ndim
        return _depth(value.tolist()) if ragged else np.ndim(value)
    return 1 + max(map(_depth, value), default=0)


def as_polynomials(value: Any, name: str) -> Polynomials:
    """Read one list of coefficients, a column of them, or rows of them."""
    if isinstance(value, np.ndarray):
        require_fit(value.shape, float, name)
    if (depth := _depth(value)) > 3:
        raise ShapeError(f"{name} must be coefficients, or such for each output and each input")
    if depth < 3:
        return [[row] for row in value] if depth == 2 else [[value]]
    if any(_depth(row) == 0 for row in value):
        raise ShapeError(f"each row of {name} must be a list with one entry per input")
    return value


def _coefficients(value: ArrayLike, name: str) -> Array:
    array = np.atleast_1d(as_array(value, name))
    if array.ndim != 1:
        raise ShapeError(f"{name} must be a list of coefficients, got shape {array.shape}")
    return np.trim_zeros(array, "f")


def _fraction(num: ArrayLike, den: ArrayLike, name: str) -> _Fraction:
    top = _coefficients(num, f"the numerator of {name}")
    bottom = _coefficients(den, f"the denominator of {name}")
    if not bottom.size:
        raise ValueError(f"the denominator of {name} must not be zero")
    if len(top) > len(bottom):
        raise ValueError(
            f"{name} is improper, so it has no state-space form: its numerator has degree "
            f"{len(top) - 1} and its denominator {len(bottom) - 1}. Add fast poles, as in "
            "s / (tau * s + 1) for a derivative, or delays in discrete time"
        )
    with np.errstate(over="ignore", invalid="ignore"):
        top, monic = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom[1:] / bottom[0]
        rest = top[1:] - top[0] * monic
    if not np.isfinite([top[0], *rest, *monic]).all():
        raise OverflowError(f"the coefficients of {name} span more than float64 holds")
    return _Fraction(top[0], rest, monic)


def _root_sizes(coefficients: Array) -> Array:
    """Roughly log2 of the sizes of the nonzero roots, descending: the Newton polygon's slopes."""
    powers = np.flatnonzero(coefficients)
    heights, sizes, corner = np.log2(np.abs(coefficients[powers])), [], 0
    while corner < len(powers) - 1:
        slopes = (heights[corner + 1 :] - heights[corner]) / (powers[corner + 1 :] - powers[corner])
        following = corner + 1 + int(slopes.argmax())
        sizes += [slopes.max()] * (powers[following] - powers[corner])
        corner = following
    return np.array(sizes)


def _companion(monic: Array, rests: Array, discrete: bool) -> tuple[Array, float, Array]:
    """A, the first entry of B and the rows of C in the controller form, scaled by powers of two.

    Each state feeds the next at a rate between two neighbouring poles, which grades A as they are.
    """
    n = len(monic)
    # Delays have the scale of the unit circle, and integrators borrow the slowest that there is.
    sizes = np.zeros(n) if discrete else _root_sizes(np.append(1, monic))
    known = sizes if sizes.size else np.concatenate([_root_sizes(rest) for rest in rests])
    sizes = np.append(sizes, np.full(n - len(sizes), known.min() if known.size else 0))
    levels = np.round(np.append(0, np.cumsum(sizes[:-1] + sizes[1:]) / 2)).astype(int)
    A = np.diag(np.ldexp(1.0, np.diff(levels)), -1).astype(monic.dtype)
    A[0] -= doubled(monic, -levels)
    exponents = (np.frexp(np.abs(rests))[1] - levels)[rests != 0]
    gain = int(exponents.max()) // 2 if exponents.size else 0
    return A, 2.0**gain, doubled(rests, -levels - gain)


def _blocks(columns: Sequence[Sequence[_Fraction]]) -> list[_Block]:
    """The entries of a column share their states where their denominators are equal."""
    blocks: dict[tuple[int, tuple[complex, ...]], dict[int, _Fraction]] = {}
    for j, column in enumerate(columns):
        for i, entry in enumerate(column):
            if entry.monic.size:
                blocks.setdefault((j, tuple(entry.monic)), {})[i] = entry
    return [(j, entries) for (j, _), entries in blocks.items()]


def _order(blocks: list[_Block]) -> int:
    return sum(len(next(iter(entries.values())).monic) for _, entries in blocks)


def realize(
    numerators: Polynomials, denominators: Polynomials, discrete: bool
) -> tuple[Array, Array, Array, Array]:
    """A, B, C and D that have every root of every denominator as a pole.

    Equal denominators share states within columns, or within rows if that takes fewer.
    """
    widths = [len(row) for row in numerators]
    if len(set(widths)) != 1 or not widths[0] or widths != [len(row) for row in denominators]:
        raise ShapeError("there must be a numerator and a denominator for each output and input")
    name = "the transfer function" + ("" if widths == [1] else " from input {1} to output {0}")
    rows = [
        [_fraction(num, den, name.format(i, j)) for j, (num, den) in enumerate(zip(*row))]
        for i, row in enumerate(zip(numerators, denominators))
    ]
    D = np.array([[entry.direct for entry in row] for row in rows])
    by_column, by_row = _blocks(list(zip(*rows))), _blocks(rows)
    dual = _order(by_row) < _order(by_column)
    blocks, (p, m) = (by_row, D.T.shape) if dual else (by_column, D.shape)
    n, start = _order(blocks), 0
    require_fit((n, n), D.dtype, "the realization")
    A, B, C = (np.zeros(shape, D.dtype) for shape in ((n, n), (n, m), (p, n)))
    for j, entries in blocks:
        monic = next(iter(entries.values())).monic
        own, rests = slice(start, start + len(monic)), np.array([e.rest for e in entries.values()])
        A[own, own], B[start, j], C[list(entries), own] = _companion(monic, rests, discrete)
        start = own.stop
    return (A.T, C.T, B.T, D) if dual else (A, B, C, D)


def divided(numerators: Polynomials, denominators: Polynomials) -> tuple[Polynomials, list[Array]]:
    """The numerators of the proper parts, and the matrices that multiply s, s^2 and so on."""
    quotients: dict[tuple[int, int], Array] = {}
    remainders = [list(row) for row in numerators]
    for i, (tops, bottoms) in enumerate(zip(numerators, denominators)):
        for j, (num, den) in enumerate(zip(tops, bottoms)):
            top = _coefficients(num, "the numerator of the transfer function")
            bottom = _coefficients(den, "the denominator of the transfer function")
            if not (excess := len(top) - len(bottom)) > 0 or not bottom.size:
                continue
            # NumPy's division drops the small leading coefficients of a remainder.
            top = top.astype(np.result_type(top, bottom))
            for k in range(excess):
                top[k] /= bottom[0]
                top[k + 1 : k + len(bottom)] -= top[k] * bottom[1:]
            quotients[i, j], remainders[i][j] = top[:excess][::-1], top[excess:]
    degree = max(map(len, quotients.values()), default=0)
    shape = degree, len(remainders), max(map(len, remainders), default=0)
    polynomial = np.zeros(shape, np.result_type(float, *quotients.values()))
    for (i, j), quotient in quotients.items():
        polynomial[: len(quotient), i, j] = quotient
    return remainders, list(polynomial)
