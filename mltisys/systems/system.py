"""`MLTISystem`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
import xarray as xr

from mltisys._checks import Array, Shape, as_array, as_count, as_scalar, is_scalar
from mltisys._options import holds_states, require_fit
from mltisys.projection.poles import poles_of
from mltisys.spectra.constraints import independent
from mltisys.spectra.regions import Region
from mltisys.systems.descriptor import chosen_modes
from mltisys.systems.display import as_html, as_summary, as_text
from mltisys.systems.evaluation import transfer_at
from mltisys.systems.modes import Modes, dataset, disambiguated, labelled
from mltisys.systems.realization import Realization, read_realization, read_timebase, shaped
from mltisys.systems.right_sides import RightSides
from mltisys.systems.shortcuts import Shortcuts, call_public
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.realified import realified
from mltisys.tensors.labels import unused

Labels: TypeAlias = Mapping[str, Any] | Sequence[str] | Sequence[int] | str | int | None


class ForeignSystem(Protocol):
    """A system of python-control."""

    dt: Any

    def isctime(self) -> bool: ...


#: The name and the modes of each part of a joint state, in the order of the unfolding.
Parts: TypeAlias = tuple[tuple[str | None, Modes], ...]


class MLTISystem(RightSides, Shortcuts):
    """The system ``dX/dt = A @ X + B @ U``, ``Y = C @ X + D @ U``; also called `ss`.

    In discrete time the left side is the next state. A system is immutable. ``G2 * G1`` connects
    systems in series, and ``G1 + G2`` and ``G1 - G2`` in parallel; ``1 / G`` is the inverse.
    ``sys[outputs, inputs]`` picks channels: by position in the unfolding, by text label, or by a
    mapping from modes to coordinates. ``ss(sys)`` converts a system, or gives it other labels.

    Parameters
    ----------
    A, B, C, D : PairedTensor, array_like, sparse matrix, DataArray or scalar
        A matrix is read as the unfolding, and a scalar as that multiple of the identity.
        ``[]`` stands for an operator without entries, as in a system without states.
    dt : float or bool
        0 for continuous time, else the sampling period, or True to leave it unspecified.
    E : PairedTensor, array_like, sparse matrix or scalar, optional
        A mass matrix, for ``E @ dX/dt = A @ X + B @ U``. The system's `A` and `B` are then
        ``E^-1 A`` and ``E^-1 B``; a sparse or structured E is never inverted for that. If E is
        singular, the algebraic unknowns are eliminated, and `state_labels` tells which unknowns
        are left as the state. A large model may have index 1, or index 2 of Stokes' kind, and a
        small one any index. An improper system or a singular pencil raises ValueError.
    states, inputs, outputs : mapping or sequence, optional
        A mapping from each mode's name to its coordinates or its size, or the modes' names, or
        their sizes, or the names of a vector's entries. By default, any labels of the operators.
    name : str, optional
        Identifies this system's part of the state when it is connected to others.

    Examples
    --------
    >>> A = mlti.kron_sum(-np.eye(2), -2 * np.eye(3))
    >>> B = mlti.from_columns([np.ones((2, 3))])
    >>> plant = mlti.ss(A, B, B.H, states={"x": [0.0, 1.0], "y": 3}, name="plate")
    >>> plant
    <MLTISystem 'plate', continuous time, real
      states   x: 2 x y: 3
      inputs   input_0: 1
      outputs  output_0: 1
      A        Kronecker sum>
    >>> plant(0).unfold()
    array([[2.]])
    >>> mlti.ss([[-1, 1], [1, -4]], [[0], [1]], [[1, 0]], E=np.diag([1, 0])).poles()
    array([-0.75+0.j])
    """

    _data: Realization
    _dt: float | bool
    _name: str | None
    _parts: Parts

    __array_ufunc__ = None

    def __init__(
        self,
        A: TensorLike | SystemLike,
        B: TensorLike | None = None,
        C: TensorLike | None = None,
        D: TensorLike = 0,
        dt: float | bool = 0,
        *,
        E: TensorLike | None = None,
        states: Labels = None,
        inputs: Labels = None,
        outputs: Labels = None,
        name: str | None = None,
    ) -> None:
        if not (name is None or isinstance(name, str)):
            raise TypeError(f"name must be a string, got {name!r}")
        if B is None or C is None:
            from mltisys.systems.operands import is_system, relabelled, require_system

            alone = B is None and C is None and E is None and is_scalar(D) and not (D or dt)
            if not (alone and is_system(A)):
                raise TypeError("ss takes A, B and C, or else one system with labels and a name")
            vars(self).update(vars(relabelled(require_system(A), states, inputs, outputs, name)))
            return
        dt = read_timebase(dt)
        data = read_realization(A, B, C, D, states, inputs, outputs, E, bool(dt))
        parts = ((name, data.states),) if data.states.size else ()
        vars(self).update(_data=data, _dt=dt, _name=name, _parts=parts)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"an MLTISystem is immutable; build a new one to change {name}")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    @property
    def A(self) -> PairedTensor:
        """The dynamics."""
        return self._data.A

    @property
    def B(self) -> PairedTensor:
        """The input operator."""
        return self._data.B

    @property
    def C(self) -> PairedTensor:
        """The output operator."""
        return self._data.C

    @property
    def D(self) -> PairedTensor:
        """The direct feedthrough."""
        return self._data.D

    @property
    def dt(self) -> float | bool:
        """0 in continuous time, else the sampling period or True."""
        return self._dt

    @property
    def name(self) -> str | None:
        """The name, if one was given."""
        return self._name

    @property
    def dtype(self) -> np.dtype[Any]:
        """complex128 if any of the four tensors is, else float64."""
        return np.result_type(*(tensor.dtype for tensor in self._data[:4]))

    @property
    def state_shape(self) -> Shape:
        """The shape of the state."""
        return self._data.states.shape

    @property
    def input_shape(self) -> Shape:
        """The shape of the input."""
        return self._data.inputs.shape

    @property
    def output_shape(self) -> Shape:
        """The shape of the output."""
        return self._data.outputs.shape

    @property
    def nstates(self) -> int:
        """The number of entries of the state."""
        return self._data.states.size

    @property
    def ninputs(self) -> int:
        """The number of entries of the input."""
        return self._data.inputs.size

    @property
    def noutputs(self) -> int:
        """The number of entries of the output."""
        return self._data.outputs.size

    @property
    def state_labels(self) -> dict[str, Any]:
        """Each state mode's name with its coordinates or size, as ``states=`` takes them."""
        return self._data.states.labels()

    @property
    def input_labels(self) -> dict[str, Any]:
        """Each input mode's name with its coordinates or size."""
        return self._data.inputs.labels()

    @property
    def output_labels(self) -> dict[str, Any]:
        """Each output mode's name with its coordinates or size."""
        return self._data.outputs.labels()

    @property
    def parts(self) -> dict[str, Shape]:
        """The name and the shape of each part of the state."""
        return {name: modes.shape for name, modes in named_parts(self._parts)}

    @property
    def _region(self) -> Region:
        return Region(bool(self._dt))

    def isctime(self, strict: bool = False) -> bool:
        """Whether time is continuous. It is always one or the other, whatever `strict` is."""
        return not self.dt

    def isdtime(self, strict: bool = False) -> bool:
        """Whether time is discrete."""
        return bool(self.dt)

    def issiso(self) -> bool:
        """Whether there is one input and one output."""
        return self.ninputs == self.noutputs == 1

    def poles(self, count: int | None = None) -> Array:
        """Compute the U-eigenvalues of A.

        Parameters
        ----------
        count : int, optional
            Return only this many, the least stable first. By default all are returned, except
            that above 1,000 states an A that is neither dense nor known from its factors (a
            closed loop, say) gives its least stable 6. There, a few more come where the cut
            would split a tie.
        """
        return poles_of(
            self.A, self._region, None if count is None else as_count(count, "count", 1)
        )

    def __call__(self, s: complex) -> PairedTensor:
        """Evaluate the transfer tensor ``C @ inv(s I - A) @ B + D`` at one point."""
        if not is_scalar(s):
            raise TypeError("s must be one number; frequency_response evaluates many")
        point = as_scalar(s, "s")
        dtype = np.result_type(self.dtype, point)
        require_fit(
            self.D._size, dtype, "the transfer tensor", "Fewer inputs or outputs would fit."
        )
        if not holds_states(self.nstates) and (found := _reduced_value(self, point)) is not None:
            return found
        value = transfer_at(self._data, self._region, point)
        return dense(value.astype(dtype), self.D.row_shape, self.D.col_shape)

    def to_xarray(self) -> xr.Dataset:
        """Return A, B, C and D as dense labelled arrays; column modes end in ``_in``."""
        A, B, C, D, x, u, y = self._data
        remedy = "mlti.save stores a system with its structure."
        sides = {"A": (A, x, x), "B": (B, x, u), "C": (C, y, x), "D": (D, y, u)}
        arrays = {
            name: labelled(
                tensor._unfolded("to_xarray", remedy).copy(), [rows, cols.as_columns()], name
            )
            for name, (tensor, rows, cols) in sides.items()
        }
        # netCDF has no booleans.
        clock = {"dt": 1, "period": "unspecified"} if self.dt is True else {"dt": self.dt}
        return dataset(arrays, {**clock, **({"name": self.name} if self.name else {})})

    def to_real(self) -> MLTISystem:
        """Return the real system of twice the size; a new last mode holds the two parts.

        Large structured or sparse tensors are not unfolded.
        """
        A, B, C, D, x, u, y = self._data
        label = unused("part", {*x.names, *u.names, *y.names})
        states, inputs, outputs = ({**m.labels(), label: ["real", "imag"]} for m in (x, u, y))
        a, b, c, d = (t.unfold() if t._is_dense else t for t in map(realified, (A, B, C, D)))
        return MLTISystem(
            a, b, c, d, self.dt, states=states, inputs=inputs, outputs=outputs, name=self.name
        )

    def to_control(self) -> Any:
        """Return the unfolded ``control.StateSpace``, with `dt` and signal names.

        python-control holds real data only; convert a complex system with `to_real` first.
        """
        from mltisys.interop.python_control import to_control

        return to_control(self)

    def __repr__(self) -> str:
        return as_summary(self)

    def __str__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)

    def __mul__(self, other: Any) -> MLTISystem:
        return call_public("series", other, self)

    def __rmul__(self, other: Any) -> MLTISystem:
        return call_public("series", self, other)

    def __truediv__(self, other: Any) -> MLTISystem:
        if is_scalar(other):
            return self * (1 / as_scalar(other, "the divisor of a system"))
        return self * _inversion().inverse(other)

    def __rtruediv__(self, other: Any) -> MLTISystem:
        return call_public("series", _inversion().inverse(self), other)

    def __pow__(self, exponent: int) -> MLTISystem:
        return _inversion().power(self, exponent)

    def __add__(self, other: Any) -> MLTISystem:
        return call_public("parallel", self, other)

    def __radd__(self, other: Any) -> MLTISystem:
        return call_public("parallel", other, self)

    def __sub__(self, other: Any) -> MLTISystem:
        # Unsigned integers must become floats before they are negated.
        plain = isinstance(other, list | tuple | np.ndarray | np.generic)
        return self + -(as_array(other, "the gain") if plain else other)

    def __rsub__(self, other: Any) -> MLTISystem:
        return call_public("parallel", other, -self)

    def __neg__(self) -> MLTISystem:
        return derived(self, C=-self.C, D=-self.D)


#: A system of mltisys or python-control.
SystemLike: TypeAlias = MLTISystem | ForeignSystem


def _reduced_value(sys: MLTISystem, point: complex) -> PairedTensor | None:
    # The reduction builds systems, so it cannot be imported before the class exists.
    from mltisys.systems.reduced import through_reduction

    found = through_reduction(sys)
    return None if found is None else found.small(point)


def _inversion() -> Any:
    # Inversion builds systems, so it cannot be imported before the class exists.
    from mltisys.systems.connections import inversion

    return inversion


def named_parts(parts: Parts) -> list[tuple[str, Modes]]:
    """Give each part a distinct name: ``sys1``, ``sys2`` by position where it has none."""
    named: dict[str, Modes] = {}
    for position, (given, modes) in enumerate(parts, 1):
        name = stem = given or f"sys{position}"
        copy = 1
        while name in named:
            copy += 1
            name = f"{stem}_{copy}"
        named[name] = modes
    return list(named.items())


def assembled(
    data: Realization, dt: float | bool, name: str | None, parts: Parts | None
) -> MLTISystem:
    """Build a system from checked pieces, renaming modes whose names would be ambiguous."""
    u = data.inputs
    y = disambiguated(data.outputs, "output", [u])
    x = disambiguated(data.states, "state", [u, y])
    system = MLTISystem(0, 0, 0, 0, dt, name=name)
    own = ((name, x),) if x.size else ()
    vars(system).update(_data=shaped(data[:4], x, u, y), _parts=own if parts is None else parts)
    return system


def derived(sys: MLTISystem, dt: float | bool | None = None, **changes: Any) -> MLTISystem:
    """A system with the state, the name and all else of `sys`, but for `changes`."""
    return assembled(
        sys._data._replace(**changes), sys.dt if dt is None else dt, sys.name, sys._parts
    )


def on_independent_states(sys: MLTISystem, what: str, remedy: str) -> MLTISystem:
    """`sys`, or if its state has constraints, the dense system of the entries left free."""
    if (free := independent(sys.A, what, remedy)) is None:
        return sys
    A, B, C = free.A, sys.B.H._apply(free.W.conj().T).conj().T, sys.C._apply(free.V)
    states = chosen_modes(sys._data.states, free.indices)
    data = sys._data._replace(A=dense(A), B=dense(B), C=dense(C), states=states)
    return assembled(data, sys.dt, sys.name, None)


ss = MLTISystem
"""Another name for `MLTISystem`."""
StateSpace = MLTISystem
"""python-control's name for `MLTISystem`."""
