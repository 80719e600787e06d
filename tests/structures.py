"""Mechanical finite-element models that tests and benchmarks share, with dense references."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import eigsh, splu

import mltisys as mlti


class Part(NamedTuple):
    """The mass and the stiffness, where each unknown lies, and along which axis it moves."""

    M: Any
    K: Any
    places: np.ndarray
    axes: np.ndarray

    def at(self, *ports):
        """A unit column for the unknown nearest to each ``(x, y, axis)``."""
        columns = np.zeros((len(self.axes), len(ports)))
        for column, (x, y, axis) in zip(columns.T, ports):
            distances = np.hypot(*(self.places - [x, y]).T) + 1e3 * (self.axes != axis)
            column[distances.argmin()] = 1
        return columns

    def rayleigh(self, ratio=0.01, first=1, second=10):
        """The factors on M and on K that give this damping ratio to two elastic modes."""
        squares = eigsh(self.K, second + 3, self.M, sigma=-1e4, return_eigenvectors=False)
        omega = np.sqrt(np.sort(squares[squares > 1e-8 * squares.max()]))
        low, high = omega[first - 1], omega[second - 1]
        return 2 * ratio * low * high / (low + high), 2 * ratio / (low + high)


@cache
def bracket(cells, clamped=True):
    """An L of 4 mm steel in plane stress, with so many cells across its legs of 40 mm; SI units."""
    import skfem
    from skfem.helpers import dot
    from skfem.models.elasticity import linear_elasticity

    x, y = np.linspace(0, 0.24, 6 * cells + 1), np.linspace(0, 0.16, 4 * cells + 1)
    mesh = skfem.MeshTri.init_tensor(x, y)
    mesh = mesh.remove_elements(mesh.elements_satisfying(lambda p: (p[0] > 0.04) & (p[1] < 0.12)))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP1()))
    young, poisson, density, thickness = 210e9, 0.3, 7850, 0.004
    lame = young * poisson / (1 - poisson**2), young / (2 + 2 * poisson)
    K = thickness * linear_elasticity(*lame).assemble(basis)
    M = thickness * density * skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(basis)
    places, axes = np.repeat(mesh.p.T, 2, axis=0), np.tile([0, 1], mesh.nvertices)
    free = np.flatnonzero(places[:, 1] > 0 if clamped else axes >= 0)
    M, K = (sparse.csr_array(matrix[free][:, free]) for matrix in (M, K))
    return Part(M, K, places[free], axes[free])


TIP, ELBOW, MIDDLE = (0.24, 0.16, 1), (0.0, 0.16, 0), (0.13, 0.12, 1)


def by_sparse_solves(M, D, K, B, C, Cv, points):
    """The transfer matrix as (outputs, inputs, points), by one sparse LU for each point."""
    solved = (splu(sparse.csc_array(s * s * M + s * D + K)).solve(B + 0j) for s in points)
    return np.stack([(C + s * Cv) @ X for s, X in zip(points, solved)], axis=-1)


@cache
def dense_modes(cells, clamped=True):
    """All squared frequencies and shapes of the bracket, from LAPACK."""
    part = bracket(cells, clamped)
    shift = 1e7
    inverses, shapes = linalg.eigh(part.M.toarray(), (part.K + shift * part.M).toarray())
    return 1 / inverses[::-1] - shift, (shapes / np.sqrt(inverses))[:, ::-1]


def unfolded(sys):
    """The same system with dense matrices, which takes the dense methods."""
    return mlti.ss(*(tensor.unfold() for tensor in (sys.A, sys.B, sys.C, sys.D)), sys.dt)
