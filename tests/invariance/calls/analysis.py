"""Poles, zeros, verdicts, responses in frequency and norms."""

import numpy as np

import mltisys as mlti
from tests.invariance.calls.registry import (
    BOTH,
    CONTINUOUS,
    NEITHER,
    OMEGA,
    call,
    response_of,
    unfolded,
)
from tests.invariance.plants import PERIOD


def _rates(c, poles):
    """Poles as rates; the two of a conjugate pair may come in either order."""
    rates = (np.log(poles + 0j) / c.sys.dt if c.sys.dt else poles) / c.rate
    return rates if c.sys.dtype.kind == "c" else rates.real + 1j * np.abs(rates.imag)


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
    values = c.transfer(response_of(c, c.sys))
    return {f"value at {omega}": values[..., k] for k, omega in enumerate(OMEGA)}


@call(large=BOTH)
def to_real(c):
    s, real = (0.2 + 1.5j) * c.rate, c.sys.to_real()
    value = real(np.exp(s * real.dt) if real.dt else s).unfold()[:, : c.sys.ninputs]
    return {"value": c.transfer(value[: c.sys.noutputs] + 1j * value[c.sys.noutputs :])}


@call(large=BOTH, stable=True)
def gram_c(c):
    W = mlti.gram(c.sys, "o").T if c.dual else mlti.gram(c.sys, "c")
    return c.blocks("W", unfolded(W) / np.outer(c.x, c.x) * c.u**2 * c.measure)


@call(large=BOTH, stable=True)
def gram_o(c):
    W = mlti.gram(c.sys, "c").T if c.dual else mlti.gram(c.sys, "o")
    return c.blocks("W", unfolded(W) * np.outer(c.x, c.x) / c.y**2 / c.measure)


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
        method: c.transfer(response_of(c, mlti.c2d(c.sys, PERIOD / c.rate, method), OMEGA[1::2]))
        for method in ("zoh", "foh", "tustin", "backward_diff")
    }


@call(large=BOTH)
def damp(c):
    wn, zeta, _ = mlti.damp(c.sys, False, count=3)
    return {"wn": wn[:3] / c.rate, "zeta": zeta[:3]}


@call(large=BOTH)
def modes(c):
    return {"frequency": mlti.modes(c.sys, 3)["frequency"].values / c.rate}


def _first_channel(c):
    """The first input to the first output, with a feedthrough: without, zeros are ill defined."""
    m, p = c.sys.ninputs, c.sys.noutputs
    return mlti.series(np.eye(m, 1), c.sys, np.eye(1, p)) + 0.3 * c.y / c.u


@call(large=NEITHER)
def zeros(c):
    found = mlti.zeros(_first_channel(c))
    slowest = found[np.argsort(np.abs(found - bool(c.sys.dt)))[:3]]
    return {"count": len(found), "zeros": np.abs(_rates(c, slowest))}


@call(large=NEITHER)
def minreal(c):
    return {"response": c.transfer(response_of(c, mlti.minreal(c.sys + c.sys, verbose=False)))}
