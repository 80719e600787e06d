"""Every analysis, design and simulation call, with its results in the plant's original units.

A call takes a `Changed` plant and returns named arrays, each of which is compared on its own scale.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import mltisys as mlti
from tests.invariance.plants import PERIOD

BOTH, CONTINUOUS, SAMPLED, NEITHER = ("continuous", "sampled"), ("continuous",), ("sampled",), ()
OMEGA = np.array([0.03, 0.7, 2.0, 11.0])
TIMES = PERIOD * np.arange(0, 101, 10)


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


def _rates(c, poles):
    """Poles as rates; the two of a conjugate pair may come in either order."""
    rates = (np.log(poles + 0j) / c.sys.dt if c.sys.dt else poles) / c.rate
    return rates if c.sys.dtype.kind == "c" else rates.real + 1j * np.abs(rates.imag)


def _response(c, sys, omega=OMEGA):
    return mlti.frequency_response(sys, omega * c.rate, squeeze=False).complex.values


@call(large=BOTH)
def poles(c):
    return {"poles": _rates(c, mlti.poles(c.sys, 3)[:3])}


@call(large=BOTH)
def is_stable(c):
    verdict = mlti.is_stable(c.sys)
    named = [] if verdict else _rates(c, verdict.eigenvalues)
    return {"verdict": bool(verdict), "poles": named}


@call(large=BOTH)
def is_stabilizable(c):
    return {"verdict": bool((mlti.is_detectable if c.dual else mlti.is_stabilizable)(c.sys))}


@call(large=BOTH)
def is_detectable(c):
    return {"verdict": bool((mlti.is_stabilizable if c.dual else mlti.is_detectable)(c.sys))}


@call(large=NEITHER)
def is_controllable(c):
    return {"verdict": bool((mlti.is_observable if c.dual else mlti.is_controllable)(c.sys))}


@call(large=NEITHER)
def is_observable(c):
    return {"verdict": bool((mlti.is_controllable if c.dual else mlti.is_observable)(c.sys))}


@call(large=BOTH)
def evaluate(c):
    s = (0.2 + 1.5j) * c.rate
    return {"value": c.transfer(c.sys(np.exp(s * c.sys.dt) if c.sys.dt else s).unfold())}


@call(large=BOTH)
def dcgain(c):
    return {"gain": c.transfer(np.reshape(mlti.dcgain(c.sys), (c.sys.noutputs, c.sys.ninputs)))}


@call(large=BOTH)
def frequency_response(c):
    values = c.transfer(_response(c, c.sys))
    return {f"value at {omega}": values[..., k] for k, omega in enumerate(OMEGA)}


@call(large=CONTINUOUS, stable=True)
def gram_c(c):
    W = mlti.gram(c.sys, "o").T if c.dual else mlti.gram(c.sys, "c")
    return c.blocks("W", W.unfold() / np.outer(c.x, c.x) * c.u**2 * c.measure)


@call(large=CONTINUOUS, stable=True)
def gram_o(c):
    W = mlti.gram(c.sys, "c").T if c.dual else mlti.gram(c.sys, "o")
    return c.blocks("W", W.unfold() * np.outer(c.x, c.x) / c.y**2 / c.measure)


@call(large=CONTINUOUS)
def hsvd(c):
    return {"values": mlti.hsvd(c.sys)[:4] * c.u / c.y}


@call(large=CONTINUOUS, stable=True)
def h2_norm(c):
    return {"norm": mlti.norm(c.sys, 2) * c.u / c.y * c.measure**0.5}


@call(large=NEITHER, stable=True)
def hinfnorm(c):
    return {"peak": mlti.hinfnorm(c.sys).peak * c.u / c.y}


@call(large=NEITHER)
def linfnorm(c):
    return {"peak": mlti.linfnorm(c.sys).peak * c.u / c.y}


@call(large=NEITHER, stable=True)
def bounded_real(c):
    verdict = mlti.bounded_real(c.sys, 10 * c.y / c.u)
    return {"verdict": bool(verdict), "norm": verdict.norm * c.u / c.y}


@call(large=NEITHER, stable=True)
def small_gain(c):
    return {"margin": mlti.small_gain(c.sys).margin * c.y / c.u}


@call(large=NEITHER, clocks=CONTINUOUS)
def c2d(c):
    return {"response": c.transfer(_response(c, mlti.c2d(c.sys, PERIOD / c.rate)))}


@call(large=CONTINUOUS)
def balred(c):
    return {"response": c.transfer(_response(c, mlti.balred(c.sys, 4)))}


def _regulator(sys, q, r):
    result = mlti.lqr(sys, q * (sys.C.H @ sys.C), r)
    return result.K.unfold(), result.S.unfold()


def _filter(sys, q, r):
    """The filter, transposed: the regulator of the dual."""
    result = mlti.lqe(sys, q, r)
    return result.L.unfold().T, result.P.unfold().T


@call(large=CONTINUOUS)
def lqr(c):
    K, S = (_filter if c.dual else _regulator)(c.sys, c.y**-2, 1e-3 * c.u**-2)
    S = S * np.outer(c.x, c.x) / c.measure
    return c.by_part("K", (K * c.x).T / c.u) | c.blocks("S", S)


@call(large=CONTINUOUS)
def lqe(c):
    L, P = (_regulator if c.dual else _filter)(c.sys, c.u**2, 1e-3 * c.y**2)
    P = P / np.outer(c.x, c.x) * c.measure
    return c.by_part("L", (L / c.x).T * c.y * c.measure) | c.blocks("P", P)


@call(large=CONTINUOUS, dual=False)
def lqg(c):
    Q = c.y**-2 * (c.sys.C.H @ c.sys.C)
    controller = mlti.lqg(c.sys, Q, 0.1 * c.u**-2, c.u**2, 0.1 * c.y**2)
    return {"response": _response(c, controller) * c.y / c.u}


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

    # Short in continuous time, where an explicit method must follow the fastest part.
    times = (TIMES if c.sys.dt else TIMES / 100) / c.rate
    response = mlti.simulate(c.sys, times, c.x * c.pattern(0), controller=law)
    return _history(c, response) | {"inputs": response.inputs.values / c.u}
