"""Truncation to the lowest modes, with a static correction for the others."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from mltisys._checks import Array
from mltisys.analysis.natural_modes import chosen_modes
from mltisys.errors import ConvergenceError
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import times
from mltisys.projection.scaling import evened
from mltisys.systems.modes import Modes
from mltisys.systems.operands import require_system
from mltisys.systems.system import MLTISystem, SystemLike, assembled
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.product import applied
from mltisys.tensors.forms.sum import add

#: Frequencies that differ by less than this share are one, whose shapes have no order.
_REPEATED = 1e-7
#: Beside rigid motions, the static response is found from this share of the slowest other rate.
_NEARLY_STATIC, _SETTLED, _MOST_STEPS = 0.03, 1e-10, 40


def _rest_of_gain(sys: MLTISystem, V: Array, W: Array) -> Array:
    """The static gain of the modes outside V, where those inside have none that is finite."""
    system, rest = evened(sys.A, sys._region), float(bool(sys.dt))
    V, W, C = system.inward(V), system.outward(W), system.ports(sys.B, sys.C)[1]
    loads = system.inward(sys.B._unfolded("the static correction"))
    solve = system.A._shifted_solver(rest + _NEARLY_STATIC * system.rates.slow)

    def outside(columns: Array) -> Array:
        return columns - times(V, adj(W) @ columns)

    # The series of the resolvent about that point, summed at rest.
    term = total = outside(solve(outside(loads)))
    for _ in range(_MOST_STEPS):
        term = -_NEARLY_STATIC * system.rates.slow * outside(solve(term))
        total = total + term
        if np.all(np.abs(term).max(axis=0) <= _SETTLED * np.abs(total).max(axis=0)):
            return -applied(C, total)
    raise ConvergenceError("the static response of the omitted modes did not settle; keep more")


def modal_reduction(
    sys: SystemLike, k: int | None = None, *, band: ArrayLike | None = None
) -> MLTISystem:
    """Keep the modes of lowest frequency, and add the static gain of all others to D.

    The poles that are kept are exact, and so is the static gain; with rigid motions, so is what
    remains of it beside their poles. Unlike `balred` it has no bound on the error, and it drops
    higher modes even if they are not stable. So test a design on the full plant with `is_stable`.

    Parameters
    ----------
    sys : MLTISystem
    k, band
        Which modes to keep, as for `modes`. All copies of a repeated frequency are kept.

    Returns
    -------
    MLTISystem
        With a flat state, and the inputs, outputs and name of `sys`. If damping leaves the shapes
        of a `second_order` plant uncoupled, the state holds each mode's amplitude times its
        frequency, and then the rates of the amplitudes.

    See Also
    --------
    modes, balred

    Examples
    --------
    >>> pair = mlti.second_order(1, 0.6, [[5, -4], [-4, 5]], [[1], [0]], [[1, 0]])
    >>> slow = mlti.modal_reduction(pair, 1)
    >>> slow.nstates, round(9 * mlti.dcgain(slow), 10), round(9 * mlti.dcgain(pair), 10)
    (2, 5.0, 5.0)
    """
    sys = require_system(sys)
    found, which = chosen_modes(sys, k, band)
    if not which.size:
        raise ValueError(f"band must hold a mode, but {band!r} holds none; see mlti.modes")
    frequencies = found.frequencies
    low, high = frequencies[which[[0, -1]]] * (1 + _REPEATED * np.array([-1, 1]))
    if low > 0 and not frequencies[0]:
        raise ValueError("band must start at 0: without its poles at rest, sys has another gain")
    A, V, W = found.restricted(np.flatnonzero((frequencies >= low) & (frequencies <= high)))
    B, C, rest = adj(applied(sys.B.H, W)), applied(sys.C, V), float(bool(sys.dt))
    if len(A) == sys.nstates or not min(sys.D._size):
        D = sys.D
    elif frequencies[0]:
        D = dense(sys(rest)._unfolded() + C @ np.linalg.solve(A - rest * np.eye(len(A)), B))
    else:
        D = add(sys.D, dense(_rest_of_gain(sys, V, W), sys.D.row_shape, sys.D.col_shape))
    states = Modes.default("state", (len(A),))
    data = sys._data._replace(A=dense(A), B=dense(B), C=dense(C), D=D, states=states)
    return assembled(data, sys.dt, sys.name, None)
