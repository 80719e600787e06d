"""`TimeResponse`: the labelled result of a simulation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mltisys._checks import Array, as_choice, read_only
from mltisys.simulation.loops.state_limits import Breach, StateLimits
from mltisys.simulation.run import Record
from mltisys.systems.modes import Modes, axis, dataset, labelled, labelled_fields, squeezed
from mltisys.systems.system import MLTISystem, named_parts
from mltisys.tensors.base import PairedTensor


@dataclass(frozen=True)
class Layout:
    """python-control's options for how a response presents its arrays."""

    squeeze: bool | None = None
    transpose: bool = False
    return_x: bool = False

    def __post_init__(self) -> None:
        as_choice(self.squeeze, "squeeze", (None, True, False))
        as_choice(self.transpose, "transpose", (True, False))
        as_choice(self.return_x, "return_x", (True, False))


class Goals(NamedTuple):
    """What a run was asked to follow and to keep within. Each is None if there was none."""

    #: The wanted outputs, as (times, entries).
    reference: Array | None = None
    #: The least and the greatest inputs, which may be infinite.
    limits: tuple[Array, Array] | None = None
    #: At each time, how far the state is beyond its limits; negative within them.
    excess: Array | None = None
    #: If those are one number on one side: 1 for a high and -1 for a low, and that number.
    bound: tuple[int, float] | None = None

    @staticmethod
    def of(
        reference: Array | None,
        limits: tuple[Array, Array],
        states: StateLimits | None,
        breaches: list[Breach] | None,
    ) -> Goals:
        goals = Goals(
            reference if reference is not None and reference.any() else None,
            limits if np.isfinite(limits).any() else None,
        )
        if states is None or not breaches:
            return goals
        sides = ((1, states.high), (-1, states.low))
        bounds = [
            (sign, own) for sign, side in sides for own in np.unique(side[np.isfinite(side)])[:2]
        ]
        excess = np.array([breach.most for breach in breaches])
        return goals._replace(excess=excess, bound=bounds[0] if len(bounds) == 1 else None)


@dataclass(frozen=True, eq=False, repr=False)
class TimeResponse:
    """A simulated trajectory. It unpacks as the arrays ``t, y``, or ``t, y, x`` after `return_x`.

    The labelled arrays have the signal's modes first and time last. Step and impulse responses
    have the input modes, ending in ``_in``, in between: one run per input.

    Attributes
    ----------
    time : ndarray
    name : str or None
        The system's name.

    Examples
    --------
    >>> plant = mlti.ss(-np.eye(2), 1, 1, states={"room": ["hall", "attic"]})
    >>> response = mlti.initial_response(plant, [0, np.log(2)], [4, 8])
    >>> response.states.sel(room="attic").values
    array([8., 4.])
    """

    time: Array
    name: str | None
    _record: Record
    #: The modes of the states, the inputs and the outputs.
    _modes: tuple[Modes, Modes, Modes]
    _parts: tuple[tuple[str, Modes], ...]
    _per_input: bool
    _discrete: bool
    _layout: Layout
    #: The same run as its dynamic controller saw it, and whether the inputs were held.
    _controller: TimeResponse | None = None
    _held: bool = False
    _windup: PairedTensor | None = None
    _goals: Goals = Goals()  # noqa: RUF009
    _cost: float | None = None

    def _labelled(
        self, values: Array, modes: Modes, name: str, offset: int | None = None
    ) -> xr.DataArray:
        """Label signals, or the part of the state that starts at `offset`."""
        squeeze, (_, inputs, outputs) = self._layout.squeeze, self._modes
        siso = inputs.size == outputs.size == 1
        axes = squeezed([modes], squeeze, siso) if offset is None else [modes]
        axes += squeezed([inputs.as_columns()] * self._per_input, squeeze, siso)
        if values.ndim == 3:
            axes.append(axis("time", self.time))
        if offset is None:
            array = labelled(read_only(values.T), axes, name)
        else:
            fields = self._record.fields(values).between(offset, offset + modes.size)
            array = labelled_fields(fields, axes, name)
        is_time_first = self._layout.transpose and values.ndim == 3
        return array.transpose("time", ...) if is_time_first else array

    def __call__(
        self,
        *,
        squeeze: bool | None = None,
        transpose: bool | None = None,
        return_x: bool | None = None,
    ) -> TimeResponse:
        """Return the same run with those of the options of `forced_response` changed."""
        given = {"squeeze": squeeze, "transpose": transpose, "return_x": return_x}
        changes: dict[str, Any] = {name: v for name, v in given.items() if v is not None}
        return replace(self, _layout=replace(self._layout, **changes))

    @property
    def _plain(self) -> TimeResponse:
        return replace(self, _layout=Layout(squeeze=False))

    @property
    def error(self) -> float:
        """An estimate, on the high side, of the error in the states beside their largest norm.

        It is what the method has measured or enforced, and for exact stepping what rounding leaves.
        """
        return min(float(self._record.error), 1.0)

    @property
    def t(self) -> Array:
        """The times."""
        return self.time

    @property
    def y(self) -> Array:
        """The outputs as an array, never squeezed or transposed."""
        return self._plain.outputs.values

    @property
    def x(self) -> Array | None:
        """The states as an array, never squeezed or transposed."""
        return None if (states := self._plain.states) is None else states.values

    @property
    def u(self) -> Array:
        """The inputs as an array, never squeezed or transposed."""
        return self._plain.inputs.values

    @property
    def outputs(self) -> xr.DataArray:
        """The output at each time."""
        return self._labelled(self._record.outputs, self._modes[2], "outputs")

    @property
    def inputs(self) -> xr.DataArray:
        """The input at each time; in `simulate`, what the controller applied."""
        return self._labelled(self._record.inputs, self._modes[1], "inputs")

    @property
    def states(self) -> xr.DataArray | None:
        """The state at each time, or None after ``keep_states=False``.

        On a large grid it may be lazy: only what is selected and read is computed.
        """
        states = self._record.states
        return None if states is None else self._labelled(states, self._modes[0], "states", 0)

    @property
    def final_state(self) -> xr.DataArray:
        """The state at the last time, which can start another run."""
        return self._labelled(self._record.final, self._modes[0], "final_state", 0)

    @property
    def controller_states(self) -> xr.DataArray | None:
        """The state of a dynamic controller in `simulate`; of a sampled one, at its last sample."""
        return None if self._controller is None else self._controller.states

    @property
    def final_controller_state(self) -> xr.DataArray | None:
        """The controller's state at the last time."""
        return None if self._controller is None else self._controller.final_state

    @property
    def antiwindup_gain(self) -> PairedTensor | None:
        """The anti-windup gain that `simulate` used, if any."""
        return self._windup

    @property
    def cost(self) -> float | None:
        """The cost that `optimal_response` has minimized; None for any other response."""
        return self._cost

    @property
    def violation(self) -> xr.DataArray | None:
        """At each time, the most by which the state passes its `state_limits`, if it had any."""
        if (excess := self._goals.excess) is None:
            return None
        return labelled(np.maximum(excess, 0), [axis("time", self.time)], "violation")

    def _part(self, name: str, is_final: bool) -> xr.DataArray:
        """One part of the system's state, or else of the controller's."""
        run, inner = self, self._controller
        if inner is not None and name not in dict(self._parts):
            run = inner if name == "controller" or name in dict(inner._parts) else self
        values = run._record.final if is_final else run._record.states
        if values is None:
            raise ValueError("the states were not kept; use keep_states=True, or final_state_of")
        if run is inner and name == "controller":
            return run._labelled(values, run._modes[0], "final_state" if is_final else "states", 0)
        start = 0
        for part, modes in run._parts:
            if part == name:
                return run._labelled(values, modes, name, start)
            start += modes.size
        raise ValueError(f"the state has no part {name!r}; its parts are {[*dict(self._parts)]}")

    def states_of(self, name: str) -> xr.DataArray:
        """Return the history of one part of a joint state, in its own shape and labels.

        The state of a dynamic controller is the part ``"controller"``, and its own parts count too.
        """
        return self._part(name, is_final=False)

    def final_state_of(self, name: str) -> xr.DataArray:
        """Return one part of the final state, in its own shape and labels."""
        return self._part(name, is_final=True)

    def to_xarray(self) -> xr.Dataset:
        """Return the outputs, the inputs, the final state and any states as one Dataset."""
        arrays = (self.outputs, self.states, self.inputs, self.final_state)
        attrs = {"name": self.name} if self.name else {}
        return dataset({str(array.name): array for array in arrays if array is not None}, attrs)

    def __iter__(self) -> Iterator[Array]:
        yield from (self.time.copy(), self.outputs.values.copy())
        if self._layout.return_x:
            # python-control gives these states an axis of traces unless the system is SISO.
            states = replace(self, _layout=replace(self._layout, squeeze=None)).states
            if states is None:
                raise ValueError("return_x needs the states, which were not kept")
            yield states.values.copy()

    def __len__(self) -> int:
        return 2 + self._layout.return_x

    def __getitem__(self, index: int) -> Array:
        return tuple(self)[index]

    def __repr__(self) -> str:
        states, _, outputs = self._modes
        span = f"{len(self.time)} times from {self.time[0]:g} to {self.time[-1]:g}"
        return f"<TimeResponse: {span}, outputs ({outputs}), states ({states})>"

    def plot(self, **options: Any) -> Any:
        """Draw the outputs over time; see `plot_responses` for the options."""
        from mltisys.plotting.responses import plot_responses

        return plot_responses(self, **options)

    def plot_states(self, times: ArrayLike | None = None, **options: Any) -> Any:
        """Draw snapshots of the state on one colour scale; see `plot_states` for the options."""
        from mltisys.plotting.fields import plot_states

        return plot_states(self, times, **options)

    def animate(self, **options: Any) -> Any:
        """Animate the state, or outputs that are images; see `animate` for the options."""
        from mltisys.plotting.fields import animate

        return animate(self, **options)


def as_response(
    sys: MLTISystem, record: Record, layout: Layout, per_input: bool = False
) -> TimeResponse:
    """Label a record."""
    times, modes, parts = read_only(record.times), sys._data[4:], tuple(named_parts(sys._parts))
    return TimeResponse(times, sys.name, record, modes, parts, per_input, bool(sys.dt), layout)
