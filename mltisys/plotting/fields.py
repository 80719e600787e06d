"""Fields: snapshots of the state, and animations of it or of outputs that are images."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal

from numpy.typing import ArrayLike

from mltisys._checks import Array, as_choice, as_count, as_positive
from mltisys.plotting.common import LITERAL, AxesLike, ColormapLike, panels, selected, words
from mltisys.plotting.frames import Frames, snapshots, spread
from mltisys.plotting.output_frames import are_images
from mltisys.simulation.result import TimeResponse


def _state_frames(
    response: TimeResponse,
    frames: Array,
    part: str | None,
    select: Mapping[str, Any] | None,
    cmap: Any,
    limits: Any,
    mesh: tuple[Any, Any],
) -> Frames:
    if part is None and len(response._parts) > 1:
        part = max(response._parts, key=lambda named: named[1].size)[0]
    response = response(transpose=False)
    states = response.states if part is None else response.states_of(part)
    if states is None:
        raise ValueError(
            "the states were not kept; simulate with keep_states=True, at fewer times if need be"
        )
    motion = list(states.coords["motion"].values) if "motion" in states.coords else []
    # Positions and velocities have different units, and so cannot share a scale.
    if motion == ["position", "velocity"] and isinstance(select, Mapping | None):
        select = {"motion": "position", **(select or {})}
    per_input = response._modes[1].as_columns().names
    return Frames(
        selected(states.isel(time=frames), select), part or "state", cmap, limits, per_input, mesh
    )


def _shows_outputs(response: TimeResponse, part: str | None, select: Any, points: Any) -> bool:
    """Whether the outputs are images, and the state is neither a field nor asked for."""
    states = [modes for _, modes in response._parts] or [response._modes[0]]
    is_field = any(sum(size > 1 for size in modes.shape) > 1 for modes in states)
    if part is not None or points is not None or not are_images(response, select):
        return False
    if not set(select or ()) <= set(response._plain.outputs.dims):
        return False
    return response._record.states is None or not is_field


def _times_of(response: Any) -> Array:
    if not isinstance(response, TimeResponse):
        raise TypeError(f"response must be a time response, got {type(response).__name__}")
    return response.time


def plot_states(
    response: TimeResponse,
    times: ArrayLike | None = None,
    *,
    part: str | None = None,
    select: Mapping[str, Any] | None = None,
    cmap: ColormapLike | None = None,
    limits: tuple[float, float] | None = None,
    points: ArrayLike | None = None,
    triangles: ArrayLike | None = None,
    ax: AxesLike | None = None,
) -> list[Any]:
    """Draw snapshots of the state on one colour scale, with axes from its labels.

    One mode gives curves and two give images. Further modes, and the inputs of a step or impulse
    response, are cut through the extreme value of all the snapshots, unless `select` says where.
    That is the largest magnitude, or on an offset the spot that stands out from it. The titles
    name the slice. A complex state is drawn as its magnitude. Of a `second_order` plant the
    positions are drawn, and the velocities with ``select={"motion": "velocity"}``.

    Parameters
    ----------
    response : TimeResponse
    times : array_like, optional
        The nearest time points are shown; by default four, from the first to the last.
    part : str, optional
        The part of a joint state; by default the largest.
    select : mapping, optional
        Labels to cut at, such as ``{"z": 0.5}``.
    cmap : str or Colormap, optional
    limits : (float, float), optional
        The ends of the scale, to give several plots the same one.
    points : array_like, optional
        One or two coordinates for each node of a mesh, to draw the field on it. If the state's
        coordinates are the numbers of some of the nodes, the others are fixed at zero.
    triangles : array_like, optional
        Three node numbers each. By default the Delaunay triangles, which fill any hole.
    ax : sequence of Axes, optional
        One per image, or one for all curves.

    Returns
    -------
    list of Artist

    See Also
    --------
    animate, plot_responses

    Examples
    --------
    >>> plate = mlti.ss(mlti.kron_sum(-np.eye(3), -np.eye(4)), 1, 1)
    >>> images = mlti.initial_response(plate, [0, 1], 5).plot_states()
    >>> [image.axes.get_title() for image in images]
    ['t = 0', 't = 1']
    """
    grid = _times_of(response)
    frames = snapshots(grid, times)
    titles = [f"t = {words(time)}" for time in grid[frames]]
    fields = _state_frames(response, frames, part, select, cmap, limits, (points, triangles))
    return fields.draw_all(titles, ax)


def animate(
    response: TimeResponse,
    *,
    frames: int = 100,
    fps: float = 20,
    part: str | None = None,
    select: Mapping[str, Any] | None = None,
    cmap: ColormapLike | None = None,
    limits: tuple[float, float] | None = None,
    points: ArrayLike | None = None,
    triangles: ArrayLike | None = None,
    ax: AxesLike | None = None,
    signal: Literal["states", "outputs"] | None = None,
) -> Any:
    """Animate the state, as `plot_states` draws it, or outputs that are images.

    Parameters
    ----------
    frames : int
        The most time points to show, evenly picked.
    fps : float
        Frames per second.
    signal : {"states", "outputs"}, optional
        By default the state, unless the outputs are images and it has only one mode, as in an
        identified model, or was not kept.

    Returns
    -------
    matplotlib.animation.FuncAnimation
        Its ``save("run.gif", writer="pillow")`` writes a GIF, and ``to_jshtml()`` plays in a
        notebook.

    See Also
    --------
    plot_states

    Examples
    --------
    >>> plate = mlti.ss(mlti.kron_sum(-np.eye(3), -np.eye(4)), 1, 1)
    >>> movie = mlti.initial_response(plate, [0, 1], 5).animate()
    >>> movie.to_jshtml().count("image/png")
    2
    """
    from matplotlib.animation import FuncAnimation

    grid, interval = _times_of(response), 1000 / as_positive(fps, "fps")
    picked = spread(len(grid), min(len(grid), as_count(frames, "frames", 1)))
    if as_choice(signal, "signal", (None, "states", "outputs")) is None:
        signal = "outputs" if _shows_outputs(response, part, select, points) else "states"
    if signal == "states":
        fields = _state_frames(response, picked, part, select, cmap, limits, (points, triangles))
    elif part is None:
        outputs = selected(response._plain.outputs.isel(time=picked), select)
        per_input = response._modes[1].as_columns().names
        fields = Frames(outputs, "outputs", cmap, limits, per_input, (points, triangles))
    else:
        raise ValueError("part names a part of the state, so it needs signal='states'")
    axis = panels(ax, 1, 1, (4, 3.4))[0]
    artist = fields.draw(axis, 0)
    fields.add_colourbar(artist, [axis])

    def show(frame: int) -> list[Any]:
        (artist.set_array if fields.is_image else artist.set_ydata)(fields.values(frame))
        title = fields.title(f"t = {words(grid[picked[frame]])}")
        return [artist, axis.set_title(title, **LITERAL)]

    show(0)
    return FuncAnimation(axis.figure, show, frames=len(picked), interval=interval)
