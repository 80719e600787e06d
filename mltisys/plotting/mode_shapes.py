"""Mode shapes, as fields or as a deformed mesh."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mltisys.plotting.common import LITERAL, AxesLike, ColormapLike, panels, require_axes, selected
from mltisys.plotting.frames import MAX_PANELS, Frames
from mltisys.plotting.meshes import Mesh, read_mesh, with_fixed_nodes

#: The largest displacement is drawn as this share of the mesh's extent.
_EXAGGERATION = 0.08
_COLUMNS = 3


def _title(number: int, frequency: float, ratio: float) -> str:
    digits = f"{frequency:,.0f}" if frequency >= 1e3 else f"{frequency:.4g}"
    damping = f", {100 * ratio:.2g}%" if abs(ratio) < 0.995 else ""
    return f"mode {number}: {digits} rad/s{damping}"


def _deformed(shapes: xr.DataArray, mesh: Mesh, titles: list[str], cmap: Any, ax: Any) -> list[Any]:
    """Draw each shape as the displaced mesh, over the one at rest."""
    rows = -(-len(titles) // _COLUMNS)
    axes = panels(ax, rows, -(-len(titles) // rows), (3.2, 2.6), sharex=True, sharey=True)
    require_axes(axes, len(titles))
    triangles, extent = mesh.triangulation.triangles, np.ptp(mesh.points, axis=0).max()
    images = []
    for axis, title, moves in zip(
        axes, titles, shapes.transpose(shapes.dims[-1], mesh.mode, ...).values
    ):
        sizes = np.hypot(*moves.T)
        moves, sizes = (values / (sizes.max() or 1.0) for values in (moves, sizes))
        axis.tripcolor(
            mesh.triangulation, 0 * sizes, cmap="Greys", vmin=-1, vmax=4, shading="gouraud"
        )
        x, y = (mesh.points + _EXAGGERATION * extent * moves).T
        scale = {"vmin": 0, "vmax": 1, "cmap": cmap or "viridis"}
        images.append(axis.tripcolor(x, y, triangles, sizes, shading="gouraud", **scale))
        axis.set(xlabel="x", ylabel="y", aspect="equal")
        axis.set_title(title, **LITERAL)
        if ax is None:
            axis.label_outer()
    for spare in axes[len(titles) :] if ax is None else ():
        spare.set_visible(False)
    axes[0].figure.colorbar(images[0], ax=axes[: len(titles)], label="displacement")
    return images


def plot_modes(
    modes: xr.Dataset,
    *,
    select: Mapping[str, Any] | None = None,
    cmap: ColormapLike | None = None,
    points: ArrayLike | None = None,
    triangles: ArrayLike | None = None,
    ax: AxesLike | None = None,
) -> list[Any]:
    """Draw the shapes that `modes` has found, each with its frequency and damping ratio.

    On a plane mesh, a shape with two entries for each node is drawn as the deformed mesh, with
    these as the displacements along x and y. Any other is drawn as `plot_states` draws a state.
    Of a complex shape the real part is shown: the instant at which its largest entry peaks.

    Parameters
    ----------
    modes : xarray.Dataset
        The result of `modes`, or a selection from it of up to 20 modes.
    select, cmap, points, triangles, ax
        As for `plot_states`.

    Returns
    -------
    list of Artist

    See Also
    --------
    modes, plot_states

    Examples
    --------
    >>> x = np.linspace(0, 1, 22)[1:-1]
    >>> string = mlti.second_order(1, 0.1, -mlti.laplacian(x), 1, 1, states={"x": x})
    >>> [line.get_label() for line in mlti.plot_modes(mlti.modes(string, 2))]
    ['mode 1: 3.139 rad/s, 1.6%', 'mode 2: 6.26 rad/s, 0.8%']
    """
    if not (isinstance(modes, xr.Dataset) and {"frequency", "damping", "shape"} <= set(modes)):
        raise TypeError(f"modes must be the result of mlti.modes, got {type(modes).__name__}")
    if not modes["frequency"].ndim:
        modes = modes.expand_dims(next(iter(modes["frequency"].coords), "mode"))
    along = modes["frequency"].dims[0]
    if not 0 < modes.sizes[along] <= MAX_PANELS:
        raise ValueError(f"modes must hold 1 to {MAX_PANELS} modes; pick some with modes.sel")
    shapes = modes["shape"].transpose(..., along)
    shapes = with_fixed_nodes(selected(shapes.copy(data=shapes.values.real), select), points)
    facts = (modes[name].values for name in (along, "frequency", "damping"))
    titles = [_title(*own) for own in zip(*facts)]
    mesh = read_mesh(points, triangles, shapes)
    if (
        mesh
        and mesh.triangulation
        and shapes.ndim == 3
        and shapes[..., 0].size == 2 * len(mesh.points)
    ):
        return _deformed(shapes, mesh, titles, cmap, ax)
    frames = Frames(shapes, "shape", cmap, None, mesh=(points, triangles))
    return frames.draw_all([t.replace(": ", "\n") if frames.is_image else t for t in titles], ax)
