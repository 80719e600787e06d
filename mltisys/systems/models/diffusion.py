"""Heat conduction in a solid whose properties vary, by cell-centred finite volumes."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mltisys._checks import EPS, Array, Shape, as_array
from mltisys._options import require_fit
from mltisys.errors import ShapeError
from mltisys.systems.models.axes import Boundary, Edge, chain, ends_of, labels_of, spacings_of
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.constructors import kron_sum
from mltisys.tensors.forms.sparse import Sparse
from mltisys.tensors.labels import NamedShape, aligned, is_labelled, like

#: Spacings that agree to this are equal but for the rounding of the coordinates.
_SAME_SPACING = 1e-9
#: Rates that agree to this are equal but for the rounding of their few factors.
_SAME_RATE = 16 * EPS


class _Exchange(NamedTuple):
    """The rates at which each cell takes on the temperatures of its two neighbours along an axis.

    The axis comes first in these arrays. At the ends they lead outside, unless it `is_periodic`.
    """

    lower: Array
    upper: Array
    is_periodic: bool


def diffusion(
    *axes: ArrayLike,
    conductivity: ArrayLike | tuple[ArrayLike, ...] | Mapping[str, ArrayLike] = 1,
    capacity: ArrayLike = 1,
    boundary: Boundary = "dirichlet",
) -> PairedTensor:
    """Make the operator A of ``c dT/dt = div(k grad T)``, so that ``dT/dt = A @ T``.

    Neighbouring cells exchange heat through their two half cells in series, which is exact for
    layers. The error is of second order where the spacing and the properties vary smoothly. The
    result is a Kronecker sum where the properties allow it, and otherwise sparse.

    Parameters
    ----------
    *axes : array_like
        The centres of the cells along each mode, at least two, ascending or descending. If all are
        `DataArray` objects, they label the result. `cell_volumes` says where the faces lie.
    conductivity : number, array_like, or a tuple or mapping of them
        k, which may be 0 but not negative. A field has the shape of the grid, with size 1 along
        any axis on which it is constant; a `DataArray` may leave such axes out. A tuple gives one
        number or field for each axis, and a mapping does so by the axes' names.
    capacity : number or array_like
        c, the heat capacity per volume: positive, and given as one `conductivity` is.
    boundary : str, number or sequence
        As for `laplacian`: one condition for every wall, or per axis a condition or a pair. The
        walls are the outer faces of the cells, and T is counted from the surroundings.

        - ``"dirichlet"``: the wall is held at 0.
        - ``"neumann"``: the wall is insulated.
        - A number: the heat transfer coefficient h, for a flux of h times the wall's temperature.
        - ``"periodic"``: the last cell touches the first.

    See Also
    --------
    cell_volumes : To turn a heater's power into a column of B.
    laplacian : For one material, on nodes or on cells.

    Examples
    --------
    >>> mlti.diffusion([0.5, 1.5], conductivity=[1, 3], boundary=("dirichlet", "neumann")).unfold()
    array([[-3.5,  1.5],
           [ 1.5, -1.5]])
    >>> x = (np.arange(10) + 0.5) / 10
    >>> mlti.diffusion(x, x, conductivity=(2, 0.5), boundary=[25.0, "neumann"])
    <PairedTensor (10, 10) <- (10, 10), float64, Kronecker sum>
    >>> mlti.diffusion(x, x, conductivity=1 + np.outer(x, x))
    <PairedTensor (10, 10) <- (10, 10), float64, sparse, 460 entries>
    """
    halves, shape = _cells(axes, "diffusion")
    c = _property(capacity, "capacity", shape, may_vanish=False)
    conductivities = _conductivities(conductivity, shape)
    exchanges = [
        _exchange(np.moveaxis(k, mode, 0), np.moveaxis(c, mode, 0), halves[mode], ends, mode)
        for mode, (k, ends) in enumerate(zip(conductivities, ends_of(boundary, len(axes))))
    ]
    lines = [_single_line(exchange) for exchange in exchanges]
    if all(line is not None for line in lines):
        return kron_sum(*lines)._reshaped(shape, shape)
    return Sparse(shape, shape, _assembled(exchanges, shape))


def cell_volumes(*axes: ArrayLike) -> Any:
    """The volumes of the cells of `diffusion`, as a field; labelled if all the axes are.

    The faces lie midway between the centres, and half a spacing beyond the ends. But if the
    centres are those of layers that are each divided evenly, the faces are those of the layers.
    That takes one layer of at least three cells to show.

    A heater that spreads 1 W over the cells of a `mask` adds ``mask / (capacity * volume)`` to
    dT/dt, where volume is ``(cell_volumes(...) * mask).sum()``.

    See Also
    --------
    diffusion

    Examples
    --------
    >>> mlti.cell_volumes([1, 3, 5, 6.5, 7.5])
    array([2., 2., 2., 1., 1.])
    """
    halves, shape = _cells(axes, "cell_volumes")
    require_fit(shape, float, "the field of volumes")
    volumes = math.prod(np.ix_(*(before + after for before, after in halves)))
    return like(np.ravel(volumes, order="F"), shape, axes[0])


def _cells(axes: Sequence[Any], function: str) -> tuple[list[tuple[Array, Array]], Shape]:
    """For each axis the distances from the centres to the faces on both sides; and the shape."""
    if not axes:
        raise ShapeError(f"{function} needs the cell centres of at least one axis")
    halves = [_half_cells(spacings_of(axis, f"axis {mode}")) for mode, axis in enumerate(axes)]
    return halves, labels_of(axes) or tuple(len(before) for before, _ in halves)


def _half_cells(gaps: Array) -> tuple[Array, Array]:
    if (widths := _widths_in_layers(gaps)) is not None:
        return widths / 2, widths / 2
    return np.r_[gaps[0], gaps] / 2, np.r_[gaps, gaps[-1]] / 2


def _widths_in_layers(gaps: Array) -> Array | None:
    """The widths of cells that are centred on uneven points, if even stretches give them away."""
    # A cell with the same gap on both sides is inside a layer, and is as wide as that gap.
    inside = 1 + np.flatnonzero(np.abs(np.diff(gaps)) <= _SAME_SPACING * gaps[1:])
    if not inside.size or not np.ptp(gaps):
        return None
    # Two neighbours' widths add up to twice their gap, so one width gives all the others.
    signs = (-1.0) ** np.arange(len(gaps) + 1)
    widths = signs * np.append(0, np.cumsum(2 * signs[1:] * gaps))
    widths += signs * signs[inside[0]] * (gaps[inside[0]] - widths[inside[0]])
    all_agree = np.allclose(widths[inside], gaps[inside], rtol=len(gaps) * _SAME_SPACING, atol=0)
    # On other points the sum leaves widths that are large and small in turn.
    changes = np.diff(widths) * (np.abs(np.diff(widths)) > len(gaps) * _SAME_SPACING * gaps)
    turns = changes[1:] * changes[:-1] < 0
    is_zigzag = np.any(turns[2:] & turns[1:-1] & turns[:-2])
    return widths if all_agree and widths.min() > 0 and not is_zigzag else None


def _conductivities(value: Any, shape: Shape) -> list[Array]:
    """The conductivity along each axis."""
    if isinstance(value, Mapping):
        names = shape.names if isinstance(shape, NamedShape) else ()
        if not names or set(value) != set(names):
            wanted = f"the keys {names}" if names else "axes that are DataArrays"
            raise ShapeError(f"conductivity by name needs {wanted}, got the keys {tuple(value)}")
        value = tuple(value[name] for name in names)
    if not _is_per_axis(value, shape):
        return [_property(value, "conductivity", shape, may_vanish=True)] * len(shape)
    if len(value) != len(shape):
        raise ShapeError(
            f"a tuple must give the conductivity along each of the {len(shape)} axes, got "
            f"{len(value)} entries; give a field as an array"
        )
    return [
        _property(own, f"conductivity[{mode}]", shape, may_vanish=True)
        for mode, own in enumerate(value)
    ]


def _is_per_axis(value: Any, shape: Shape) -> bool:
    if isinstance(value, tuple):
        return len(shape) > 1 or len(value) == 1
    is_listed = isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim > 0)
    if not is_listed or len(value) != len(shape):
        return False
    # The entries of a field are slices of it, with one axis less than the grid.
    return any(is_labelled(own) or np.ndim(own) != len(shape) - 1 for own in value)


def _by_name(value: Any, name: str, shape: Shape) -> Array:
    """A `DataArray` in the order of the axes, with size 1 along those that it leaves out."""
    if not (isinstance(shape, NamedShape) and set(value.dims) <= set(shape.names)):
        axes = f"are {shape.names}" if isinstance(shape, NamedShape) else "have no names"
        raise ShapeError(
            f"{name} has the dimensions {value.dims}, but the axes {axes}; give the axes as "
            "DataArrays with those names, or pass .values to match by position"
        )
    modes = zip(shape, shape.names, shape.coords)
    own = [NamedShape((m,), [dim], [coords]) for m, dim, coords in modes if dim in value.dims]
    sizes = [m if dim in value.dims else 1 for m, dim in zip(shape, shape.names)]
    return aligned(value, name, own).reshape(sizes)


def _property(value: Any, name: str, shape: Shape, may_vanish: bool) -> Array:
    """A property as an array with the grid's axes, of size 1 where it is constant."""
    field = _by_name(value, name, shape) if is_labelled(value) else as_array(value, name)
    field = field.reshape((1,) * len(shape)) if not field.ndim else field
    if field.ndim != len(shape) or any(m not in (1, n) for m, n in zip(field.shape, shape)):
        raise ShapeError(
            f"{name} must be a number or a field of shape {tuple(shape)}, got shape {field.shape}; "
            "a field that is constant along an axis may have size 1 there"
        )
    if np.iscomplexobj(field):
        raise ValueError(f"{name} must be real, got complex numbers")
    if (is_wrong := field < 0 if may_vanish else field <= 0).any():
        index = tuple(map(int, np.argwhere(is_wrong)[0]))
        place = f" at index {index}" if field.size > 1 else ""
        rule = "must not be negative" if may_vanish else "must be positive"
        raise ValueError(f"{name} {rule}, got {field[index]:g}{place}")
    for mode in range(field.ndim):
        first = field.take([0], mode)
        field = first if np.all(field == first) else field
    return field


def _film(edge: Edge, mode: int) -> float:
    """The thermal resistance between a wall and the surroundings."""
    if isinstance(edge, str):
        return 0.0 if edge == "dirichlet" else math.inf
    if edge.imag or edge.real < 0:
        raise ValueError(
            f"the heat transfer coefficient in the boundary of axis {mode} must be real and not "
            f"negative, got {edge}"
        )
    return 1 / edge.real if edge else math.inf


def _exchange(
    k: Array, c: Array, halves: tuple[Array, Array], ends: Sequence[Edge], mode: int
) -> _Exchange:
    """The rates along the first axis of `k` and `c`."""
    before, after = (half.reshape(-1, *[1] * (k.ndim - 1)) for half in halves)
    require_fit(np.broadcast_shapes(k.shape, c.shape, before.shape), float, "a field of rates")
    is_periodic = ends[0] == "periodic"
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        to_lower, to_upper = before / k, after / k
        from_lower, from_upper = np.roll(to_upper, 1, axis=0), np.roll(to_lower, -1, axis=0)
        if not is_periodic:
            from_lower[0], from_upper[-1] = (_film(edge, mode) for edge in ends)
        heat = c * (before + after)
        lower, upper = 1 / (to_lower + from_lower) / heat, 1 / (to_upper + from_upper) / heat
        if not np.isfinite(lower + upper).all():
            raise ValueError(
                f"conductivity / (capacity spacing^2) is out of range along axis {mode}; change "
                "the units"
            )
    return _Exchange(lower, upper, is_periodic)


def _single_line(exchange: _Exchange) -> Any:
    """The matrix of every line of cells along this axis, or None if the lines differ."""
    lower, upper = (rates.reshape(len(rates), -1) for rates in exchange[:2])
    if not all(np.allclose(rates, rates[:, :1], _SAME_RATE, 0) for rates in (lower, upper)):
        return None
    return chain(lower[:, 0], upper[:, 0], None if exchange.is_periodic else (1, 1))


def _assembled(exchanges: Sequence[_Exchange], shape: Shape) -> Any:
    """The sparse unfolding."""
    n, entries = math.prod(shape), 2 * len(shape) + 1
    require_fit((n, entries), float, "the sparse operator")
    cells = np.arange(n, dtype=np.int32 if n * entries < 2**31 else int).reshape(shape, order="F")
    matrix, total = sparse.csr_array((n, n)), np.zeros(n)
    for mode, (lower, upper, is_periodic) in enumerate(exchanges):
        own = np.moveaxis(cells, mode, 0)
        for rates, step, inner in ((lower, 1, slice(1, None)), (upper, -1, slice(-1))):
            rates, inner = np.broadcast_to(rates, own.shape), slice(None) if is_periodic else inner
            where = own[inner].ravel(), np.roll(own, step, axis=0)[inner].ravel()
            matrix += sparse.csr_array((rates[inner].ravel(), where), (n, n))
            total[own] += rates
    return sparse.csr_array(matrix - sparse.diags_array(total))
