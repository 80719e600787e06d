"""Responses in time, of open and closed loops."""

import numpy as np

import mltisys as mlti
from tests.invariance.calls.registry import (
    BOTH,
    CONTINUOUS,
    call,
)
from tests.invariance.plants import PERIOD

TIMES = PERIOD * np.arange(0, 101, 10)


def _history(c, response, unit=1.0):
    """The outputs and states of a run; `unit` is the factor on a response per input."""
    states = response.states.values.reshape(c.sys.nstates, -1, order="F")
    return {"outputs": response.outputs.values * unit / c.y} | c.by_part(
        "states", states * unit / c.x[:, None]
    )


def _per_input(c, function, unit):
    response = function(c.sys, TIMES / c.rate, squeeze=False)
    if c.dual:
        return {"outputs": c.transfer(response.outputs) * unit / c.u}
    return _history(c, response, unit)


@call(large=BOTH)
def step_response(c):
    return _per_input(c, mlti.step_response, c.u)


@call(large=BOTH, stable=True, dual=False)
def step_info(c):
    info = mlti.step_info(c.sys.to_real() if c.sys.dtype.kind == "c" else c.sys)
    return {
        "rise": info.RiseTime.fillna(0).values * c.rate,
        "settling": info.SettlingTime.values * c.rate,
        "peak": info.Peak.values * c.u / c.y,
    }


@call(large=BOTH)
def impulse_response(c):
    return _per_input(c, mlti.impulse_response, c.u / c.rate)


@call(large=BOTH, dual=False)
def initial_response(c):
    return _history(c, mlti.initial_response(c.sys, TIMES / c.rate, c.x * c.pattern(0)))


@call(large=BOTH, dual=False)
def forced_response(c):
    inputs = c.u * np.cos(np.outer(2 + np.arange(c.sys.ninputs), TIMES))
    return _history(c, mlti.forced_response(c.sys, TIMES / c.rate, inputs, c.x * c.pattern(1)))


def _gain(c):
    """A mild feedback from the field."""
    row, field = np.zeros(c.sys.nstates), c.parts["field"]
    row[field] = (c.pattern(2) / c.x)[field] / 200
    return c.u * np.outer(1 / (1 + np.arange(c.sys.ninputs)), row)


@call(large=BOTH, dual=False)
def simulate_gain(c):
    response = mlti.simulate(c.sys, TIMES / c.rate, c.x * c.pattern(0), controller=_gain(c))
    return _history(c, response) | {"inputs": response.inputs.values / c.u}


@call(large=BOTH, dual=False)
def simulate_law(c):
    K = _gain(c)

    def law(t, X):
        return -c.u * np.tanh(K @ X.ravel("F") / c.u)

    response = mlti.simulate(c.sys, TIMES / c.rate, c.x * c.pattern(0), controller=law)
    return _history(c, response) | {"inputs": response.inputs.values / c.u}


def _loop(c, period):
    """A lag from all outputs to all inputs, with a set point, a load and limits that bite."""
    m, p = c.sys.ninputs, c.sys.noutputs
    lag = mlti.ss(-c.rate * np.eye(m), c.rate / c.y * np.ones((m, p)) / 50, c.u * np.eye(m))
    response = mlti.simulate(
        c.sys,
        TIMES / c.rate,
        controller=mlti.c2d(lag, period) if period else lag,
        reference=c.y,
        disturbance=c.x * c.pattern(1) * (PERIOD if c.sys.dt else c.rate) / 100,
        limits=None if c.sys.dtype.kind == "c" else (-0.01 * c.u, 0.01 * c.u),
    )
    return _history(c, response) | {"controller": response.controller_states.values}


@call(large=BOTH, dual=False)
def simulate_controller(c):
    return _loop(c, c.sys.dt)


@call(large=CONTINUOUS, clocks=CONTINUOUS, dual=False)
def simulate_sampled(c):
    return _loop(c, 0.13 / c.rate)
