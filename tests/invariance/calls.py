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


def _matrix(tensor):
    """The unfolding of a result, which the size limit of the call itself does not forbid."""
    with mlti.options(max_bytes=2**30):
        return tensor.unfold()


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


@call(large=BOTH)
def to_real(c):
    s, real = (0.2 + 1.5j) * c.rate, c.sys.to_real()
    value = real(np.exp(s * real.dt) if real.dt else s).unfold()[:, : c.sys.ninputs]
    return {"value": c.transfer(value[: c.sys.noutputs] + 1j * value[c.sys.noutputs :])}


@call(large=BOTH, stable=True)
def gram_c(c):
    W = mlti.gram(c.sys, "o").T if c.dual else mlti.gram(c.sys, "c")
    return c.blocks("W", _matrix(W) / np.outer(c.x, c.x) * c.u**2 * c.measure)


@call(large=BOTH, stable=True)
def gram_o(c):
    W = mlti.gram(c.sys, "c").T if c.dual else mlti.gram(c.sys, "o")
    return c.blocks("W", _matrix(W) * np.outer(c.x, c.x) / c.y**2 / c.measure)


@call(large=BOTH)
def hsvd(c):
    return {"values": mlti.hsvd(c.sys)[:4] * c.u / c.y}


@call(large=BOTH, stable=True)
def h2_norm(c):
    return {"norm": mlti.norm(c.sys, 2) * c.u / c.y * c.measure**0.5}


@call(large=BOTH, stable=True)
def hinfnorm(c):
    return {"peak": mlti.hinfnorm(c.sys).peak * c.u / c.y}


@call(large=BOTH)
def linfnorm(c):
    return {"peak": mlti.linfnorm(c.sys).peak * c.u / c.y}


@call(large=BOTH, stable=True)
def bounded_real(c):
    verdict = mlti.bounded_real(c.sys, 10 * c.y / c.u)
    return {"verdict": bool(verdict), "norm": verdict.norm * c.u / c.y}


@call(large=BOTH, stable=True)
def small_gain(c):
    return {"margin": mlti.small_gain(c.sys).margin * c.y / c.u}


@call(large=BOTH, clocks=CONTINUOUS)
def c2d(c):
    return {
        method: c.transfer(_response(c, mlti.c2d(c.sys, PERIOD / c.rate, method), OMEGA[1::2]))
        for method in ("zoh", "foh", "tustin", "backward_diff")
    }


@call(large=BOTH)
def balred(c):
    return {"response": c.transfer(_response(c, mlti.balred(c.sys, 4)))}


@call(large=BOTH)
def balred_matchdc(c):
    return {"response": c.transfer(_response(c, mlti.balred(c.sys, 4, "matchdc")))}


def _per_state(c, values):
    return mlti.diag(np.reshape(values, c.sys.state_shape, order="F"))


def _times(tensor, vector):
    return np.ravel(tensor @ vector, "F")


@call(large=BOTH)
def balred_field(c):
    """The whole field as the output, or for the dual as the input."""
    weights = _on_field(c, 1.0) / c.x
    ports = (_per_state(c, weights), c.sys.C) if c.dual else (c.sys.B, _per_state(c, weights))
    sys = mlti.ss(c.sys.A, *ports, 0, c.sys.dt)
    s = (0.2 + 1.5j) * c.rate
    value = mlti.balred(sys, 5)(np.exp(s * sys.dt) if sys.dt else s).unfold()
    return {"value": (value.T if c.dual else value)[c.parts["field"]] * c.u}


@call(large=BOTH, stable=True, dual=False)
def certificate(c):
    gamma = 1.5 * mlti.hinfnorm(c.sys).peak
    E = mlti.bounded_real(c.sys, gamma).certificate
    return c.by_part("E", _times(E, c.x * c.pattern(0)) * c.x / c.y**2 / c.measure)


def _any_weight(c, sys, weights, r, cross=0.0):
    """The regulator for a weight on each state, or the dual's filter for noise in each."""
    Q, X0 = _per_state(c, weights / c.x**2), c.x * c.pattern(0)
    N = cross * np.outer(
        weights * c.pattern(1) / c.x / c.u, np.ones(c.sys.noutputs if c.dual else c.sys.ninputs)
    )
    if c.dual:
        design = (mlti.dlqe if sys.dt else mlti.lqe)(
            sys.A, 1, sys.C, Q, r / c.u**2, N if cross else None
        )
        K, S = design.L.T, design.P.T
    else:
        design = mlti.lqr(sys, Q, r / c.u**2, N if cross else None)
        K, S = design.K, design.S
    result = c.by_part("K", (K.unfold() * c.x).T / c.u)
    result |= c.by_part("S", _times(S, X0) * c.x / (1 if sys.dt else c.measure))
    # A sensor without weight drives nothing, so its entries are zero and have no scale.
    idle = "sensor" in c.parts and not weights[c.parts["sensor"]].any()
    return {name: value for name, value in result.items() if not (idle and "sensor" in name)}


def _on_field(c, values):
    weights = np.zeros(c.sys.nstates)
    weights[c.parts["field"]] = values
    return weights


@call(large=BOTH)
def lqr_identity(c):
    return _any_weight(c, c.sys, np.ones(c.sys.nstates), 1.0)


@call(large=BOTH)
def lqr_expensive(c):
    return _any_weight(c, c.sys, _on_field(c, 1.0), 1e10)


@call(large=BOTH)
def lqr_mask_and_cross_term(c):
    field = c.parts["field"]
    return _any_weight(
        c, c.sys, _on_field(c, np.arange(field.stop - field.start) % 7 != 3), 1.0, 0.01
    )


@call(large=BOTH, clocks=CONTINUOUS)
def c2d_and_dlqr(c):
    # The dual of a hold is no hold, but the dual of the sampled system is what the filter needs.
    sys = mlti.c2d(_dual(c.sys) if c.dual else c.sys, PERIOD / c.rate)
    result = _any_weight(c, _dual(sys) if c.dual else sys, _on_field(c, 1.0), 1.0)
    return {name: values for name, values in result.items() if name.endswith("field")}


def _dual(sys):
    return mlti.ss(sys.A.T, sys.C.T, sys.B.T, sys.D.T, sys.dt)


@call(large=BOTH, clocks=CONTINUOUS, dual=False)
def sylvester(c):
    small = c.rate * np.array([[-3.1, 2, 0], [-5, -2.3, 1], [0, 0, -7.7]])
    K = c.rate * c.x[:, None] * np.stack([c.pattern(k) for k in range(3)], axis=1)
    return c.by_part("X", mlti.sylvester(c.sys.A, small, K).unfold() / c.x[:, None])


def _regulator(sys, q, r):
    result = mlti.lqr(sys, q * (sys.C.H @ sys.C), r)
    return result.K.unfold(), _matrix(result.S)


def _filter(sys, q, r):
    """The filter, transposed: the regulator of the dual."""
    result = mlti.lqe(sys, q, r)
    return result.L.unfold().T, _matrix(result.P).T


@call(large=BOTH)
def lqr(c):
    K, S = (_filter if c.dual else _regulator)(c.sys, c.y**-2, 1e-3 * c.u**-2)
    S = S * np.outer(c.x, c.x) / c.measure
    return c.by_part("K", (K * c.x).T / c.u) | c.blocks("S", S)


@call(large=BOTH)
def lqe(c):
    L, P = (_regulator if c.dual else _filter)(c.sys, c.u**2, 1e-3 * c.y**2)
    P = P / np.outer(c.x, c.x) * c.measure
    return c.by_part("L", (L / c.x).T * c.y * c.measure) | c.blocks("P", P)


@call(large=BOTH, dual=False)
def lqg(c):
    Q = c.y**-2 * (c.sys.C.H @ c.sys.C)
    controller = mlti.lqg(c.sys, Q, 0.1 * c.u**-2, c.u**2, 0.1 * c.y**2)
    return {"response": _response(c, controller) * c.y / c.u}


@call(large=BOTH, dual=False)
def integral_action(c):
    """The first output is held, with the whole state weighted."""
    QI, tracked = (c.y * c.measure) ** -2, np.eye(1, c.sys.noutputs)
    Q = mlti.diag(c.x.reshape(c.sys.state_shape, order="F") ** -2.0)
    controller = mlti.lqg(c.sys, Q, 0.1 * c.u**-2, c.u**2, 0.1 * c.y**2, QI, tracked)
    return {"response": _response(c, controller) * c.y / c.u}


@call(large=SAMPLED, clocks=SAMPLED, dual=False)
def filter_gain(c):
    M = mlti.dlqe(c.sys, c.u**2, 1e-3 * c.y**2).M.unfold()
    return {"M": M / c.x[:, None] * c.y}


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
