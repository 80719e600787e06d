"""Poles and hidden modes in a basis per axis, which holds the least stable modes of each factor."""

import math
from typing import TypeAlias

import numpy as np

from mltisys._checks import Array
from mltisys.kernels.columns import beside, times
from mltisys.projection.least_stable import leading_eigenvalues, least_stable, unstable_subspace
from mltisys.projection.modewise.reduction import Reduction, by_axes, plant_of
from mltisys.projection.scaling import Scaled
from mltisys.spectra.hidden_modes import HiddenMode
from mltisys.spectra.regions import Region
from mltisys.spectra.stability import eigenvalues, not_stable
from mltisys.spectra.subspaces import Subspace, subspace_of, unobserved_in
from mltisys.tensors.base import MAX_RANK, PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.sum import add
from mltisys.tensors.forms.tucker import plain_sides
from mltisys.tensors.separable import SeparableField
from mltisys.tensors.solvers import inverse_iteration

Stability: TypeAlias = tuple[Array, float, SeparableField | None]


def _unstable(small: Reduction, region: Region) -> tuple[Subspace, float]:
    """The reduced modes that are not stable, and the multiple of the allowed error that is left."""
    A, noise, shape = small.A, small.plant.noise, small.shape
    if not A._size[0]:
        return Subspace(np.zeros((0, 0)), np.zeros((0, 0)), noise), 0.0
    # The reduced A may be tiny beside the rounding errors of the whole, so its boundary is moved.
    moved = A * (1 + noise) if region.discrete else add(A, Identity(shape, shape, noise))
    if A._unfolds_cheaply:
        basis, margin = np.eye(A._size[0]), 0.0
    else:
        basis, _, _, margin = unstable_subspace(Scaled(moved, region))
    found = subspace_of(A, basis)._replace(margin=margin)
    if not small.plant.terms:
        return found._replace(error=max(found.error, noise)), 0.0
    error = small.response_defect(dense(small.spanning(small.plant.terms)), region) / 1e-6
    if len(basis) > basis.shape[1]:
        error = max(error, small.defect(basis) / 1e-9)
    return found._replace(error=max(found.error, noise)), error


def stability_by_axes(A: PairedTensor, region: Region) -> Stability | None:
    """The poles that are not stable, the others' distance from the boundary, and the worst mode."""
    if (plant := plant_of(A, region)) is None:
        return None
    # A mode of a short axis may be defective, and scattered by the root of the rounding error.
    doubt = plant.noise + sum(1e-7 * axis.extent for axis in plant.axes if axis.is_whole)
    if not plant.terms and plant.bound < -doubt:
        margin = -math.expm1(plant.bound) if region.discrete else -plant.bound
        return np.zeros(0, complex), margin, None

    slow = min(axis.gap for axis in plant.axes) / 10

    def job(small: Reduction) -> tuple[Stability, float]:
        found, error = _unstable(small, region)
        values, mode = not_stable(found.small, region, found.error), None
        if values.size:
            own, vectors = np.linalg.eig(found.small)
            vector = times(found.basis, vectors[:, [np.abs(own - values[0]).argmin()]])
            mode = SeparableField(plant.sizes, small.lifted(vector))
        return (values, min(found.margin or slow, slow), mode), error

    return by_axes(plant, job, tol=1e-9, cut=-doubt - slow)


def hidden_by_axes(A: PairedTensor, C: PairedTensor, region: Region) -> list[HiddenMode] | None:
    """The modes that are not stable and that `C` does not see; their vectors are factored."""
    if (plant := plant_of(A, region)) is None:
        return None
    if C._size[0] > MAX_RANK:
        return None
    lengths = np.sqrt(np.diagonal(multiply(C, C.H)._unfolded()).real)

    def job(small: Reduction) -> tuple[list[HiddenMode], float]:
        found, error = _unstable(small, region)
        modes = unobserved_in(found, small.rows(C), region, lengths)
        fields = (SeparableField(plant.sizes, small.lifted(m.vector[:, None])) for m in modes)
        return [mode._replace(vector=field) for mode, field in zip(modes, fields)], error

    return by_axes(plant, job, tol=1e-11)


def leading_by_axes(A: PairedTensor, region: Region, count: int) -> Array | None:
    """The `count` least stable poles, or a few more where that would split a tie."""
    if (plant := plant_of(A, region)) is None:
        return None
    # Each term can move as many poles out of the way as it has columns.
    wanted = count + sum(
        min(sides[1].shape) for term in plant.terms if (sides := plain_sides(term))
    )
    sums = np.zeros(1)
    for axis in plant.axes:
        sums = -np.sort(-np.add.outer(sums, axis.rates(wanted + 1)).ravel())[: wanted + 1]
    cut = float(sums[-1]) - 1e-3 * min(axis.gap for axis in plant.axes)

    def job(small: Reduction) -> tuple[Array, float]:
        if small.A._unfolds_cheaply or small.A._size[0] <= 4 * count + 20:
            values = eigenvalues(small.A._unfolded())
        elif (known := small.A._eigvals()) is not None:
            values = known
        else:
            values = leading_eigenvalues(small.A, region, count)
        values = least_stable(values, region, count)
        if not plant.terms:
            return values, 0.0
        start = np.random.default_rng(0).standard_normal((small.A._size[0], 1))
        distinct = values if small.A._is_complex else values[values.imag >= 0]
        vectors = [inverse_iteration(small.A, v if v.imag else v.real, start) for v in distinct]
        return values, float(small.defects(beside(*vectors)).max()) / 1e-8

    return by_axes(plant, job, tol=1e-10, cut=cut)
