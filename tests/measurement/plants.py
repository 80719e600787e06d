"""Plates and solids of several kinds, with two heaters and three probes."""

import numpy as np

import mltisys as mlti

KINDS = ["uniform", "graded", "flow", "unstable", "insulated", "solid", "connected"]


def bumps(*axes):
    grid = np.meshgrid(*axes, indexing="ij")
    centres = [(0.3, 0.4, 0.5), (0.7, 0.6, 0.2)]
    return mlti.from_columns(
        [np.exp(-sum((x - c) ** 2 for x, c in zip(grid, own)) / 0.03) for own in centres]
    )


def points(shape):
    fields = np.zeros((3, *shape))
    for field, place in zip(fields, [(0.2, 0.3, 0.5), (0.5, 0.8, 0.1), (0.8, 0.45, 0.9)]):
        field[tuple(int(share * size) for share, size in zip(place, shape))] = 1
    return mlti.from_rows(fields)


def plant_of(kind, shape=(12, 10)):
    shape = (6, 5, 4) if kind == "solid" else shape
    axes = [np.arange(1, m + 1) / (m + 1) for m in shape]
    A = mlti.laplacian(*axes)
    if kind == "graded":
        axes = [x**2 for x in axes]
        A = mlti.laplacian(*axes)
    elif kind == "flow":
        m = shape[0]
        A += mlti.kron_sum(10 * m * (np.eye(m, k=-1) - np.eye(m)), np.zeros((shape[1],) * 2))
    elif kind == "unstable":
        A += 25 * mlti.eye(shape)
    elif kind == "insulated":
        A = mlti.diffusion(*axes, boundary="neumann")
    elif kind == "solid":
        k, c = np.random.default_rng(0).choice([0.2, 3], (2, *shape))
        A = mlti.diffusion(*axes, conductivity=k, capacity=c)
    plant = mlti.ss(A, 20 * bumps(*axes), points(shape), name="plate")
    if kind == "connected":
        return mlti.series(mlti.ss(-30 * np.eye(2), 30 * np.eye(2), 1, name="lag"), plant)
    return plant
