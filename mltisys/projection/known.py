"""What has been found out about a tensor at some cost, and is kept as long as the tensor lives."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from mltisys._checks import Array
from mltisys.spectra.regions import Region
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.factored import Factored


class Stability(NamedTuple):
    """The poles that are not stable, and the distance of the others from the boundary."""

    values: Array
    margin: float
    #: The mode of the first value, if it has come along.
    mode: Factored | None = None
    #: The mode of a structure from which the first value comes, in words.
    origin: str = ""


@dataclass
class Known:
    """Threads may fill a field twice, with the same value."""

    stability: dict[Region, Stability] = field(default_factory=dict)
    #: All poles of a resonant loop with their errors, or None if it is no such loop.
    resonances: dict[Region, tuple[Array, Array] | None] = field(default_factory=dict)


def known(A: PairedTensor) -> Known:
    return A._memo(Known)
