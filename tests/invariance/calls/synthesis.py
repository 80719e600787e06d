"""H2 and H-infinity designs. The least level is defined to 1% only, so a given one is compared."""

import numpy as np
import pytest

import mltisys as mlti
from tests.invariance.calls.registry import (
    NEITHER,
    call,
    response_of,
)

#: Well above the least level of every plant.
LEVEL = 50.0


def _generalized(c):
    """A load at the inputs, noise at the outputs and a cost on both; w and z have no unit."""
    m, p = c.sys.ninputs, c.sys.noutputs
    into = np.hstack([c.u * np.eye(m), np.zeros((m, p)), np.eye(m)])
    out = np.vstack([np.eye(p) / c.y, np.zeros((m, p)), np.eye(p)])
    direct = np.zeros((len(out), into.shape[1]))
    direct[p:-p, -m:], direct[-p:, m:-m] = np.eye(m) / c.u, c.y * np.eye(p)
    return mlti.series(into, c.sys, out) + direct, p, m


@call(large=NEITHER, dual=False)
def h2syn(c):
    P, *sizes = _generalized(c)
    return {"cost": mlti.norm(mlti.lft(P, mlti.h2syn(P, *sizes))) * c.measure**0.5}


@call(large=NEITHER, dual=False)
def hinfsyn(c):
    K, _, gamma, _ = mlti.hinfsyn(*_generalized(c), gamma=LEVEL)
    return {"response": response_of(c, K) * c.y / c.u, "gamma": gamma}


@call(large=NEITHER, dual=False)
def mixsyn(c):
    weight = mlti.ss(-0.1 * c.rate, c.rate, 0.5, 0.2)
    weight = mlti.c2d(weight, c.sys.dt) if c.sys.dt else weight
    if np.isinf(np.asarray(mlti.dcgain(c.sys))).any():
        # The set point alone cannot excite the plant's integrator, so no controller is optimal.
        with pytest.raises(mlti.NoSolutionError, match="on the stability boundary"):
            mlti.mixsyn(c.sys, weight, c.y / c.u, gamma=LEVEL)
        return {}
    found = mlti.mixsyn(c.sys, weight, c.y / c.u, gamma=LEVEL)
    return {"response": response_of(c, found.K) * c.y / c.u, "gamma": found.gamma}
