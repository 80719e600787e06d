"""Reduction, regulators and estimators."""

import numpy as np

import mltisys as mlti
from tests.invariance.calls.registry import (
    BOTH,
    CONTINUOUS,
    NEITHER,
    SAMPLED,
    call,
    response_of,
    unfolded,
)
from tests.invariance.plants import PERIOD


@call(large=BOTH)
def balred(c):
    return {"response": c.transfer(response_of(c, mlti.balred(c.sys, 4)))}


@call(large=BOTH)
def balred_matchdc(c):
    return {"response": c.transfer(response_of(c, mlti.balred(c.sys, 4, "matchdc")))}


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


def _any_weight(c, sys, weights, r, cross=0.0, method="auto"):
    """The regulator for a weight on each state, or the dual's filter for noise in each."""
    Q, X0 = _per_state(c, weights / c.x**2), c.x * c.pattern(0)
    N = cross * np.outer(
        weights * c.pattern(1) / c.x / c.u, np.ones(c.sys.noutputs if c.dual else c.sys.ninputs)
    )
    if c.dual:
        design = (mlti.dlqe if sys.dt else mlti.lqe)(
            sys.A, 1, sys.C, Q, r / c.u**2, N if cross else None, method=method
        )
        K, S = design.L.T, design.P.T
    else:
        design = mlti.lqr(sys, Q, r / c.u**2, N if cross else None, method=method)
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
def lqr_as_for_an_array(c):
    result = _any_weight(c, c.sys, np.ones(c.sys.nstates), 1.0, method="wide")
    # A sensor that settles within one sample has a gain of zero, which has no scale.
    return {name: v for name, v in result.items() if not (c.sys.dt and name == "K of sensor")}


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
    return result.K.unfold(), unfolded(result.S)


def _filter(sys, q, r):
    """The filter, transposed: the regulator of the dual."""
    result = mlti.lqe(sys, q, r)
    return result.L.unfold().T, unfolded(result.P).T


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
    return {"response": response_of(c, controller) * c.y / c.u}


@call(large=BOTH, dual=False)
def integral_action(c):
    """The first output is held, with the whole state weighted."""
    QI, tracked = (c.y * c.measure) ** -2, np.eye(1, c.sys.noutputs)
    Q = mlti.diag(c.x.reshape(c.sys.state_shape, order="F") ** -2.0)
    controller = mlti.lqg(c.sys, Q, 0.1 * c.u**-2, c.u**2, 0.1 * c.y**2, QI, tracked)
    return {"response": response_of(c, controller) * c.y / c.u}


@call(large=SAMPLED, clocks=SAMPLED, dual=False)
def filter_gain(c):
    M = mlti.dlqe(c.sys, c.u**2, 1e-3 * c.y**2).M.unfold()
    # An actuator that settles within a sample has no gain, so M is compared as a whole.
    parts = c.by_part("M", M / c.x[:, None] * c.y)
    return {"M": np.vstack([parts[name] for name in sorted(parts)])}


@call(large=NEITHER)
def place(c):
    """One input fixes the gain, and with it the loop, whatever the basis of the reduced state."""
    small = mlti.balred(c.sys, 4)
    rates = c.rate * np.array([-1, -2, -2 + 1j, -2 - 1j])
    poles = np.exp(rates * small.dt) if small.dt else rates
    A, B, C = (tensor.unfold() for tensor in (small.A, small.B, small.C))
    A, B = (A.T, C[:1].T) if c.dual else (A, B[:, :1])
    return {"loop": response_of(c, mlti.ss(A, B, mlti.place(A, B, poles), 0, small.dt))}
