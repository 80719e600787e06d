"""Differential operators on grids, from their coordinates."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mltisys._checks import Array, as_array
from mltisys.errors import ShapeError
from mltisys.systems.models.axes import Boundary, Edge, chain, ends_of, labels_of, spacings_of
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.constructors import kron_sum


def laplacian(
    *axes: ArrayLike, boundary: Boundary = "dirichlet", coefficient: ArrayLike = 1
) -> PairedTensor:
    """Make the Laplacian on a grid, as a Kronecker sum of three-point stencils.

    The state has one entry per coordinate, and the edges lie outside them. The error is of
    second order in the spacing, if that varies smoothly. An evenly spaced axis gives an exactly
    symmetric factor, which is circulant if the axis is periodic.

    Parameters
    ----------
    *axes : array_like
        The coordinates along each mode, at least two, ascending or descending. If all are
        `DataArray` objects, they label the result.
    boundary : str, number or sequence
        One condition for every edge, or one entry per axis: a condition, or a pair for the
        axis's first and last coordinate. With a single axis the pair may stand alone.

        - ``"dirichlet"``: u is zero one spacing beyond the end. For the unit interval, give
          ``np.linspace(0, 1, m + 2)[1:-1]``.
        - ``"neumann"``: nothing flows through a wall half a spacing beyond the end. For the
          unit interval, give the cell centres ``(np.arange(m) + 0.5) / m``.
        - A number a: ``du/dn + a u = 0`` at that same wall, with n pointing outward.
        - ``"periodic"``: the first point follows the last, after the mean of the two end
          spacings. For period 1, give ``np.linspace(0, 1, m, endpoint=False)``.
    coefficient : number or sequence of numbers
        Multiplies the second derivative: a diffusivity, or one for each axis.

    See Also
    --------
    diffusion, kron_sum

    Examples
    --------
    >>> mlti.laplacian([0, 1, 2], boundary=("dirichlet", "neumann")).unfold()
    array([[-2.,  1.,  0.],
           [ 1., -2.,  1.],
           [ 0.,  1., -1.]])
    >>> x, angle = np.linspace(0, 1, 32)[1:-1], np.linspace(0, 2 * np.pi, 40, endpoint=False)
    >>> mlti.laplacian(x, angle, boundary=["dirichlet", "periodic"], coefficient=0.05)
    <PairedTensor (30, 40) <- (30, 40), float64, Kronecker sum>
    """
    if not axes:
        raise ShapeError("laplacian needs the coordinates of at least one axis")
    spacings = [spacings_of(axis, f"axis {mode}") for mode, axis in enumerate(axes)]
    weights = as_array(coefficient, "coefficient")
    if weights.shape not in ((), (len(axes),)):
        raise ShapeError(
            f"coefficient must be one number, or one for each of the {len(axes)} axes, got shape "
            f"{weights.shape}. A diffusivity k that varies in space belongs between the two "
            "derivatives, as in div(k grad u): give it to mlti.diffusion as the conductivity"
        )
    modes = zip(spacings, ends_of(boundary, len(axes)), np.broadcast_to(weights, len(axes)))
    result = kron_sum(*(_stencil(*mode, f"axis {n}") for n, mode in enumerate(modes)))
    shape = labels_of(axes)
    return result if shape is None else result._reshaped(shape, shape)


def _leak(edge: Edge, gap: float, name: str) -> complex:
    """The flux through an edge, as a part of what a zero one spacing away would draw."""
    if isinstance(edge, str):
        return float(edge == "dirichlet")
    if (edge * gap).real <= -2:
        raise ValueError(
            f"the Robin coefficient of {name} must be above -2 / spacing = {-2 / gap:.6g}, got "
            f"{edge}; refine the grid at that end"
        )
    return edge * gap / (1 + edge * gap / 2)


def _stencil(gaps: Array, ends: list[Edge], weight: complex, name: str) -> Any:
    """The balance of fluxes over each point's cell, as a sparse matrix."""
    periodic = ends[0] == "periodic"
    outer = [(gaps[0] + gaps[-1]) / 2] * 2 if periodic else [gaps[0], gaps[-1]]
    before, after = np.r_[outer[0], gaps], np.r_[gaps, outer[1]]
    width = (before + after) / 2
    with np.errstate(all="ignore"):
        lower, upper = weight / (before * width), weight / (after * width)
        total = lower + upper
    if not np.isfinite(total).all() or (weight and not total.all()):
        raise ValueError(f"coefficient / spacing^2 is out of range along {name}; change its unit")
    leaks = None if periodic else [_leak(edge, gap, name) for edge, gap in zip(ends, outer)]
    return chain(lower, upper, leaks)
