"""Designs over a finite horizon."""

import mltisys as mlti
from tests.invariance.calls.registry import BOTH, call, unfolded
from tests.invariance.calls.simulation import TIMES, _history


@call(large=BOTH, dual=False)
def finite_lqr(c):
    weight = c.sys.C.H @ c.sys.C / c.y**2
    unit = 1.0 if c.sys.dt else c.rate
    design = mlti.finite_lqr(c.sys, TIMES[:4] / c.rate, unit * weight, unit / c.u**2, weight)
    return c.by_part("K", unfolded(design.K(TIMES[1] / c.rate)).T * c.x[:, None] / c.u)


@call(large=BOTH, dual=False)
def optimal_response(c):
    if c.sys.dtype.kind == "c":
        return {}
    weights = 1 / c.y**2, 0.1 / c.u**2, 0.1 / c.u**2
    limits = {"limits": (-0.3 * c.u, 0.3 * c.u), "rate_limits": (-0.2 * c.u, 0.2 * c.u)}
    best = mlti.optimal_response(c.sys, TIMES / c.rate, c.y, *weights, **limits)
    return _history(c, best) | {"inputs": best.inputs.values / c.u}
