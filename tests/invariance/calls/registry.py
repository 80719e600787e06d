"""The table of calls, and what calls of all kinds share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import mltisys as mlti

BOTH, CONTINUOUS, SAMPLED, NEITHER = ("continuous", "sampled"), ("continuous",), ("sampled",), ()
OMEGA = np.array([0.03, 0.7, 2.0, 11.0])


class Call(NamedTuple):
    run: Callable
    #: The time bases in which it has a route for large plants.
    large: tuple
    #: The time bases in which it applies.
    clocks: tuple
    #: Whether it needs a stable plant.
    stable: bool
    #: Whether it can get its answer from the dual system.
    dual: bool


CALLS = {}


def call(*, large, clocks=BOTH, stable=False, dual=True):
    def register(run):
        CALLS[run.__name__] = Call(run, large, clocks, stable, dual)
        return run

    return register


def unfolded(tensor):
    """The unfolding of a result, which the size limit of the call itself does not forbid."""
    with mlti.options(max_bytes=2**30):
        return tensor.unfold()


def response_of(c, sys, omega=OMEGA):
    return mlti.frequency_response(sys, omega * c.rate, squeeze=False).complex.values
