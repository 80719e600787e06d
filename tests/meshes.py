"""Finite-element models that tests and benchmarks share."""

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay


def mesh(m, grading=1.0):
    """Points and triangles of the unit square, whose cells grow by `grading` along x."""
    x = np.append(0, np.cumsum(np.geomspace(1, grading, m - 1)))
    cells = np.stack(np.meshgrid(np.arange(m), np.arange(m)), axis=-1).reshape(-1, 2)
    inner = (cells > 0) & (cells < m - 1)
    cells = cells + inner * np.random.default_rng(0).uniform(-0.25, 0.25, cells.shape)
    points = np.column_stack([np.interp(cells[:, 0], range(m), x / x[-1]), cells[:, 1] / (m - 1)])
    return points, Delaunay(cells).simplices


def plate(m, grading=1.0, velocity=0.0, cooling=1.0):
    """E, A, B and C of linear elements on m^2 nodes, with two heaters and three probes."""
    points, triangles = mesh(m, grading)
    corners = np.concatenate([np.ones((len(triangles), 3, 1)), points[triangles]], axis=2)
    areas = np.abs(np.linalg.det(corners))[:, None, None] / 2
    slopes = np.linalg.inv(corners)[:, 1:]

    def assembled(local):
        where = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
        return sparse.coo_array(((areas * local).ravel(), where)).tocsr()

    def spots(*centres):
        return E @ np.exp(-((points[:, None] - centres) ** 2).sum(axis=2) / 0.01)

    E = assembled((1 + np.eye(3)) / 12)
    A = assembled(-0.05 * slopes.transpose(0, 2, 1) @ slopes - velocity * slopes[:, :1] / 3)
    B, C = spots((0.3, 0.3), (0.7, 0.4)), spots((0.5, 0.7), (0.6, 0.5), (0.25, 0.4)).T
    return E, A - cooling * E, 10 * B, 100 * C


def line_elements(m, grading=3.0):
    """The stiffness and the mass of linear elements on the unit interval, with fixed ends."""
    h = np.geomspace(1, grading, m + 1)
    h /= h.sum()
    jumps = np.eye(m + 1, m) - np.eye(m + 1, m, k=-1)
    return jumps.T / h @ jumps, (abs(jumps).T * h @ abs(jumps) + np.diag(h[1:] + h[:-1])) / 6
