"""A small system ``E x' = A x + B u``, ``y = C x + D u`` of any index, as an ordinary one.

Each pass solves the algebraic equations for some unknowns, and substitutes those. Where that takes
a derivative, B and D become polynomials in s, whose coefficients stand side by side.
"""

from typing import NamedTuple

import numpy as np

from mltisys._checks import Array
from mltisys.kernels.elimination import (
    block,
    dependence,
    minus_product,
    others,
    pivots,
    solved,
    with_copies,
)
from mltisys.kernels.equilibration import equilibrating


class Ordinary(NamedTuple):
    """The matrices of a system whose states stand for these `unknowns`."""

    A: Array
    B: Array
    C: Array
    D: Array
    unknowns: Array


def singular_pencil() -> ValueError:
    return ValueError(
        "E and A form a singular pencil: s E - A is singular at every s, so the equations do not "
        "determine the unknowns. Look for a repeated or missing equation, or for a pressure or "
        "potential without a reference, and fix one of its values"
    )


def improper() -> ValueError:
    return ValueError(
        "the system is improper: with this singular E, outputs follow derivatives of the inputs, "
        "so its gain grows without bound. Leave out those outputs, or drive it through a lag whose "
        "equation is part of E and A"
    )


def _substituted(E: Array, M: Array, rows: Array, cols: Array, m: int) -> tuple[Array, Array]:
    """E and ``M = [[A, B], [C, D]]`` once the algebraic `rows` are solved for the `cols`."""
    n = E.shape[1] - len(rows)
    below, beside = others(rows, M.shape[1]), others(cols, M.shape[2])
    quotient = solved(block(M, rows, cols), block(M, rows, beside))
    M = minus_product(block(M, below, beside), block(M, below, cols), quotient)
    masses = block(E, below[:n], cols)
    E = minus_product(block(E, below[:n], beside[:n]), masses, quotient[:, :, :n])
    if masses.any() and quotient[:, :, n:].any():
        M = np.pad(M, ((0, 0), (0, 0), (0, m)))
        M[:, :n, n + m :] = minus_product(M[:, :n, n + m :], -masses, quotient[:, :, n:])
    return E, M


def _without_derivatives(M: Array, n: int, m: int) -> Array:
    """``[[A, B], [C, D]]`` for polynomial B and D, by ``s (s - A)^-1 = I + (s - A)^-1 A``."""
    while M.shape[2] > n + m:
        M, highest = M[:, :, :-m], M[:, :, -m:]
        if highest[0, n:].any():
            raise improper()
        M[:, :, -m:] = minus_product(M[:, :, -m:], -M[:, :, :n], highest[:, :n])
    return M[0]


def ordinary(E: Array, A: Array, B: Array, C: Array, D: Array) -> Ordinary:
    """Eliminate all constraints. Raises ValueError for a singular pencil or an improper system."""
    equations, units = equilibrating(A, E)
    E, A, B = (equations[:, None] * matrix for matrix in (E, A, B))
    M = np.block([[A * units, B], [C * units, D]])
    dtype = np.result_type(E, M)
    E, M = with_copies((E * units).astype(dtype)), with_copies(M.astype(dtype), seed=1)
    unknowns, m = np.arange(len(A)), B.shape[1]
    while True:
        (rows, cols), n = pivots(E), len(unknowns)
        if len(rows) == n:
            break
        algebraic, massless = others(rows, n), others(cols, n)
        of_rows, of_cols = dependence(E, rows, cols)
        M[:, algebraic] = minus_product(M[:, algebraic], of_rows, M[:, rows])
        M[:, :, massless] = minus_product(M[:, :, massless], M[:, :, cols], of_cols)
        E[:, algebraic] = E[:, :, massless] = 0
        left, right = pivots(block(M, algebraic, massless))
        if left.size:
            gone = massless[right]
        else:
            # What is left constrains the dynamic unknowns alone.
            left, right = pivots(block(M, algebraic, cols))
            if len(left) < len(algebraic):
                raise singular_pencil()
            gone = cols[right]
        E, M = _substituted(E, M, algebraic[left], gone, m)
        unknowns = np.delete(unknowns, gone)
    M[:, :n] = solved(E, M[:, :n])
    M, units = _without_derivatives(M, n, m), units[unknowns]
    M[:n] *= units[:, None]
    M[:, :n] /= units
    return Ordinary(
        M[:n, :n].copy(), M[:n, n:].copy(), M[n:, :n].copy(), M[n:, n:].copy(), unknowns
    )
