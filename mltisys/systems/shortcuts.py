"""The methods that python-control's systems have. Each calls the function of the same job."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import mltisys
from mltisys._checks import Array

if TYPE_CHECKING:
    from mltisys.systems.connections.interconnect import SystemOrGain
    from mltisys.systems.connections.selection import Channels
else:
    # Their modules build on systems, but annotations must evaluate without them.
    SystemOrGain = Channels = Any

_OF_TRANSFER_FUNCTIONS = ("num", "den", "num_array", "den_array", "bandwidth")


def call_public(function: str, *args: Any, **options: Any) -> Any:
    # These functions build on systems, so they are looked up on first use.
    return getattr(mltisys, function)(*args, **options)


class Shortcuts:
    """Methods of `MLTISystem`."""

    def __getitem__(self, key: tuple[Channels, Channels]) -> mltisys.MLTISystem:
        from mltisys.systems.connections.selection import channels

        if not (isinstance(key, tuple) and len(key) == 2):
            raise IndexError(f"a system is indexed as sys[outputs, inputs], got {key!r}")
        return channels(self, *key)  # type: ignore[arg-type]

    if not TYPE_CHECKING:
        # Hidden from type checkers, which would otherwise accept any attribute.
        def __getattr__(self, name: str) -> Any:
            hint = ""
            if name in _OF_TRANSFER_FUNCTIONS:
                hint = f"; python-control has it: control.tf(sys.to_control()).{name}"
            raise AttributeError(f"an MLTISystem has no attribute {name!r}{hint}")

    # Indexing must not make a system look like a list.
    __iter__ = None

    def sample(self, Ts: float, *args: Any, **options: Any) -> mltisys.MLTISystem:
        """Sample the system; see `c2d`."""
        return call_public("c2d", self, Ts, *args, **options)

    def feedback(self, other: SystemOrGain = 1, sign: int = -1) -> mltisys.MLTISystem:
        """Close a loop through `other`; see `feedback`."""
        return call_public("feedback", self, other, sign)

    def lft(self, other: SystemOrGain, nu: int = -1, ny: int = -1) -> mltisys.MLTISystem:
        """Close the last channels through `other`; see `lft`."""
        return call_public("lft", self, other, nu, ny)

    def append(self, other: SystemOrGain) -> mltisys.MLTISystem:
        """Put `other` beside the system; see `append`."""
        return call_public("append", self, other)

    def dcgain(self) -> Any:
        """Compute the gain at zero frequency; see `dcgain`."""
        return call_public("dcgain", self)

    def zeros(self) -> Array:
        """Compute the invariant zeros; see `zeros`."""
        return call_public("zeros", self)

    def damp(self) -> tuple[Array, Array, Array]:
        """Compute the natural frequencies, the damping ratios and the poles; see `damp`."""
        return call_public("damp", self, doprint=False)

    def minreal(self, tol: float | None = None) -> mltisys.MLTISystem:
        """Remove the states that no input reaches or no output sees; see `minreal`."""
        return call_public("minreal", self, tol, verbose=False)

    def frequency_response(self, *args: Any, **options: Any) -> mltisys.FrequencyResponse:
        """Evaluate the system over frequency; see `frequency_response`."""
        return call_public("frequency_response", self, *args, **options)

    def step_response(self, *args: Any, **options: Any) -> mltisys.TimeResponse:
        """Simulate a step at each input; see `step_response`."""
        return call_public("step_response", self, *args, **options)

    def impulse_response(self, *args: Any, **options: Any) -> mltisys.TimeResponse:
        """Simulate an impulse at each input; see `impulse_response`."""
        return call_public("impulse_response", self, *args, **options)

    def initial_response(self, *args: Any, **options: Any) -> mltisys.TimeResponse:
        """Simulate the free motion; see `initial_response`."""
        return call_public("initial_response", self, *args, **options)

    def forced_response(self, *args: Any, **options: Any) -> mltisys.TimeResponse:
        """Simulate the response to an input; see `forced_response`."""
        return call_public("forced_response", self, *args, **options)
