"""The principal logarithm of a dense matrix.

SciPy's draws on NumPy's global random numbers and prints warnings, so it cannot serve here.
"""

import numpy as np
from scipy import linalg

from mltisys._checks import Array
from mltisys.kernels.balancing import balance, components

#: Within this distance of the identity, the Pade approximant of this degree is exact to rounding.
_RADIUS, _DEGREE = 0.25, 7


def _square_root(T: Array) -> Array:
    """The principal root of a triangular matrix, column by column."""
    root = np.diag(np.sqrt(np.diagonal(T)))
    for j in range(1, len(T)):
        shifted = root[:j, :j] + root[j, j] * np.eye(j)
        root[:j, j] = linalg.solve_triangular(shifted, T[:j, j], check_finite=False)
    return root


def matrix_logarithm(matrix: Array) -> Array:
    """By inverse scaling and squaring. A real matrix must have no eigenvalue at or below 0."""
    if not matrix.size:
        return matrix.copy()
    balanced, scale = balance(matrix, discrete=True)
    # In block triangular order no rotation mixes two parts, whose units may be far apart.
    entries = np.ix_(*[np.concatenate(components(balanced))] * 2)
    ordered, unit = balanced[entries], np.eye(len(matrix))
    # Near the identity, the Schur form of the difference keeps more digits of the slow modes.
    origin = float(np.abs(ordered - unit).sum(axis=0).max() < 0.5)
    form, U = linalg.schur(ordered - origin * unit, output="complex")
    T, increment = form + origin * unit, form - (1 - origin) * unit
    halvings = 0
    while np.abs(increment).sum(axis=0).max() > _RADIUS:
        T, halvings = _square_root(T), halvings + 1
        increment = linalg.solve_triangular(T + unit, increment)
    nodes, weights = np.polynomial.legendre.leggauss(_DEGREE)
    terms = (linalg.solve_triangular(2 * unit + (x + 1) * increment, increment) for x in nodes)
    logarithm = 2.0**halvings * sum(weight * term for weight, term in zip(weights, terms))
    result = np.empty(matrix.shape, complex)
    result[entries] = U @ logarithm @ U.conj().T
    return (result if np.iscomplexobj(matrix) else result.real) * scale[:, None] / scale
