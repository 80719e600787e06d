"""What every way of stepping is given, and what it yields."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import methodcaller
from typing import NamedTuple

import numpy as np

from mltisys._checks import Array, as_choice, as_positive
from mltisys.kernels.columns import fro, triangle
from mltisys.simulation.signals import Pieces
from mltisys.tensors.base import PairedTensor

STIFF_METHODS = ("Radau", "BDF", "LSODA")


@dataclass(frozen=True)
class Settings:
    """The options that all time responses share."""

    method: str = "auto"
    rtol: float = 1e-8
    atol: float | None = None
    keep_states: bool = True
    #: Whether a large system is stepped by products with A alone.
    entrywise: bool = False
    #: The growth rate of the plant that the system is a reduction of, if it is one.
    growth: float | None = None

    def __post_init__(self) -> None:
        as_choice(self.method, "method", ("auto", "RK45", "RK23", "DOP853", *STIFF_METHODS))
        as_choice(self.keep_states, "keep_states", (True, False))
        if not 1e-13 <= as_positive(self.rtol, "rtol") < 1:
            raise ValueError(f"rtol must lie between 1e-13 and 1, got {self.rtol}")
        if self.atol is not None:
            as_positive(self.atol, "atol")


class Leg(NamedTuple):
    """The states at the next time points."""

    #: As (times, traces, entries). With a `basis` they weigh its rows, and there is one trace.
    coordinates: Array
    basis: Array | None = None
    #: The relative error that tolerances have allowed so far, apart from rounding.
    error: float = 0.0
    first_trace: int = 0

    def states(self, index: int) -> Array:
        """Those at one of the times, as (traces, entries)."""
        own = self.coordinates[index]
        return own if self.basis is None else own @ self.basis

    def store(self, history: Array, operator: PairedTensor | None = None) -> None:
        """Fill `history` with the states, or with their images, for which they are not formed."""
        times, traces, entries = self.coordinates.shape
        rows = (
            self.coordinates.reshape(times * traces, entries) if self.basis is None else self.basis
        )
        images = rows if operator is None else operator._apply(rows.T).T
        if self.basis is None:
            history[:] = images.reshape(history.shape)
        else:
            np.matmul(self.coordinates[:, 0], images, out=history[:, 0])

    def norms(self, entries: Array) -> list[list[float]]:
        """Those of some `entries` of each state, by time and trace."""
        if self.basis is None:
            states = self.coordinates[:, :, entries]
        else:
            states = self.coordinates @ triangle(self.basis[:, entries].T).T
        return [[fro(state) for state in traces] for traces in states]


def trace_by_trace(
    follow: Callable[[Array, Pieces], Iterator[Leg]], initial: Array, pieces: Pieces
) -> Iterator[Leg]:
    """The legs of all traces, by a method that can `follow` only one state under its input."""
    for trace, state in enumerate(initial):
        own = pieces._replace(coefficients=pieces.coefficients[:, :, trace : trace + 1])
        # A loop variable would keep one basis alive while the next is built.
        yield from map(methodcaller("_replace", first_trace=trace), follow(state, own))
