"""Operators drawn as fields."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mltisys._options import fits, require_fit
from mltisys.errors import ShapeError
from mltisys.kernels.columns import selection
from mltisys.plotting.common import AxesLike, ColormapLike, entry_name, selected
from mltisys.plotting.frames import MAX_PANELS, Frames, spread
from mltisys.systems.modes import Modes, axis, labelled, labelled_fields
from mltisys.systems.operands import require_system
from mltisys.systems.system import SystemLike
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.arguments import fits_shape
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.constructors import read_tensor
from mltisys.tensors.factored import Factored, plain
from mltisys.tensors.forms.product import applied


def _sides(operator: PairedTensor, sys: SystemLike | None) -> tuple[bool, Modes, Modes]:
    """Whether the rows are the fields, then the modes of a field and of the list of them."""
    rows, cols = operator.row_shape, operator.col_shape
    if sys is None:
        by_row = operator._size[1] > operator._size[0]
        field, other = (cols, rows) if by_row else (rows, cols)
        role = "row" if by_row else "column"
        return by_row, Modes.default("mode", field), Modes.default(role, other)
    sys = require_system(sys)
    x, u, y = sys._data[4:]
    # A gain maps the state to inputs, and an estimator gain maps outputs to it.
    row_side = (y,) if operator is sys.C else (u, y)
    col_side = (u,) if operator is sys.B else (y, u)
    for by_row, field, other, options in (
        (True, cols, rows, row_side),
        (False, rows, cols, (*col_side, x)),
    ):
        for modes in options:
            if fits_shape(field, x.shape) and fits_shape(other, modes.shape):
                return by_row, x, modes if by_row else modes.as_columns()
    raise ShapeError(
        f"operator must map the state {x.shape} to or from the inputs, outputs or state of sys, "
        f"got rows {rows} and columns {cols}"
    )


def _drawable(columns: Factored, field: Modes, sys: SystemLike | None) -> tuple[Factored, Modes]:
    """The fields and their modes; of a joint state that is too large to draw, the largest part."""
    if sys is None or fits((columns.length, columns.count)):
        return columns, field
    parts = [modes for _, modes in require_system(sys)._parts]
    sizes = [modes.size for modes in parts]
    largest = sizes.index(max(sizes))
    start = sum(sizes[:largest])
    return columns.between(start, start + sizes[largest]), parts[largest] if parts[1:] else field


def plot_operator(
    operator: TensorLike,
    sys: SystemLike | None = None,
    *,
    select: Mapping[str, Any] | None = None,
    cmap: ColormapLike | None = None,
    limits: tuple[float, float] | None = None,
    points: ArrayLike | None = None,
    triangles: ArrayLike | None = None,
    ax: AxesLike | None = None,
) -> list[Any]:
    """Draw an operator as fields: a gain or C by rows, and B, A or an estimator gain by columns.

    Parameters
    ----------
    operator : PairedTensor
    sys : MLTISystem, optional
        Supplies the labels. Of a joint state above the size limit, the largest part is drawn.
    select : mapping, optional
        Labels that pick the fields or cut them; column modes end in ``_in``. Of more than 20
        fields, 20 evenly spread ones are drawn. A label for each input mode picks the gain of
        one actuator of an array.
    cmap, limits, points, triangles, ax
        As for `plot_states`.

    See Also
    --------
    plot_states

    Examples
    --------
    >>> B = mlti.from_columns([np.eye(3, 4), np.ones((3, 4))])
    >>> plant = mlti.ss(mlti.kron_sum(-np.eye(3), -np.eye(4)), B, 1, inputs={"heater": ["a", "b"]})
    >>> images = mlti.plot_operator(mlti.lqr(plant, 1, 1).K, plant)
    >>> [image.axes.get_title() for image in images]
    ['heater=a', 'heater=b']
    """
    tensor = read_tensor(operator, "operator")
    by_row, field, other = _sides(tensor, sys)
    if not min(tensor._size):
        raise ValueError("there is no operator to draw: it is empty")
    require_fit((other.size,), int, "listing the fields", "Plot operator @ field instead.")
    numbers = labelled(np.arange(other.size), [other], "number")
    numbers = numbers.assign_coords({dim: numbers[dim].values for dim in numbers.dims})
    # Where a mode belongs to both sides, its label picks fields rather than cutting them.
    cuts = select and {dim: label for dim, label in dict(select).items() if dim not in numbers.dims}
    chosen = selected(numbers, select, partial=True).values.ravel(order="F")
    label = f"entry ({MAX_PANELS} of {len(chosen)} fields)" if len(chosen) > MAX_PANELS else "entry"
    chosen = chosen[spread(len(chosen), min(len(chosen), MAX_PANELS))]
    oriented, units = tensor.T if by_row else tensor, selection(other.size, chosen)
    columns = oriented._on_factored(plain(units)) if oriented._sides() else None
    columns, field = _drawable(columns or plain(applied(oriented, units)), field, sys)
    array = labelled_fields(columns, [field, axis("time", chosen)], "entry")
    places = (np.unravel_index(k, other.shape, order="F") for k in chosen)
    titles = [entry_name(numbers, dict(zip(other.names, place))) for place in places]
    frames = Frames(selected(array, cuts), label, cmap, limits, mesh=(points, triangles))
    return frames.draw_all(titles, ax)
