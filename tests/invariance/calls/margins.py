"""Gain, phase and disk margins."""

import warnings

import numpy as np

import mltisys as mlti
from tests.invariance.calls.registry import (
    BOTH,
    call,
)
from tests.invariance.plants import PERIOD


def _open_loop(c):
    """The first inputs and as many outputs, each under a mild PI controller."""
    count = min(c.sys.ninputs, c.sys.noutputs)
    unit, gain = np.eye(count), 0.1 * c.u / c.y
    pole, step = (1.0, PERIOD) if c.sys.dt else (0.0, c.rate)
    controller = mlti.ss(pole * unit, step * unit, 0.5 * gain * unit, gain * unit, c.sys.dt)
    into, out = np.eye(c.sys.ninputs, count), np.eye(count, c.sys.noutputs)
    return mlti.series(controller, into, c.sys, out)


def _whether_stable_or_not(function, *args, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the closed loop is not stable")
        return function(*args, **options)


@call(large=BOTH)
def margin(c):
    gm, pm, wcg, wcp = map(np.array, _whether_stable_or_not(mlti.margin, _open_loop(c)))
    # The reduction of a large loop resolves gains down to about 1e-10, and no further.
    resolved = gm < 1e9
    return {
        "gm": np.where(resolved, gm, np.inf),
        "pm": pm,
        "wcg": np.where(resolved, wcg / c.rate, 0),
        "wcp": np.nan_to_num(wcp / c.rate),
    }


@call(large=BOTH)
def stability_margins(c):
    found = _whether_stable_or_not(mlti.stability_margins, _open_loop(c))
    return {"sm": np.array(found.sm), "delay": np.array(found.delay_margin) * c.rate}


@call(large=BOTH)
def disk_margins(c):
    return {
        loops: _whether_stable_or_not(mlti.disk_margins, _open_loop(c), loops=loops).DM
        for loops in ("all", "each")
    }
