"""Natural frequencies and damping ratios."""

from __future__ import annotations

import numpy as np

from mltisys._checks import Array, as_choice
from mltisys.errors import listing
from mltisys.projection.integrators import integrator_count
from mltisys.spectra.stability import DOUBT
from mltisys.systems.operands import require_system
from mltisys.systems.system import MLTISystem, SystemLike


def _integrators(sys: MLTISystem, poles: Array) -> Array:
    """The indices of the poles that only rounding has moved, to either side, from s = 0."""
    distances = np.abs(poles - bool(sys.dt))
    near = np.count_nonzero(distances <= DOUBT * sys.A._magnitude)
    count = min(near, integrator_count(sys.A, sys._region)) if near else 0
    return np.argsort(distances)[:count]


def damp(
    sys: SystemLike, doprint: bool = True, *, count: int | None = None
) -> tuple[Array, Array, Array]:
    """Compute the natural frequency and the damping ratio of each pole.

    A discrete pole z counts as ``s = log(z) / dt``, with a period of 1 for ``dt=True``.

    Parameters
    ----------
    sys : MLTISystem
    doprint : bool
        Whether to print a table.
    count : int, optional
        Take only this many poles, the least stable first. The default is that of
        `MLTISystem.poles`: all, or a few of a large system whose factors do not give them.

    Returns
    -------
    wn : ndarray
        ``abs(s)``; infinite for z = 0.
    zeta : ndarray
        ``-s.real / abs(s)``; 1 for z = 0, and NaN for s = 0 within rounding.
    poles : ndarray

    See Also
    --------
    poles

    Examples
    --------
    >>> wn, zeta, poles = mlti.damp(mlti.ss([[0, 1], [-25, -6]], [[0], [1]], [[1, 0]]))
     Pole  Damping  Frequency
    -3+4j      0.6          5
    -3-4j      0.6          5
    """
    sys = require_system(sys)
    as_choice(doprint, "doprint", (True, False))
    poles = sys.poles(count)
    with np.errstate(divide="ignore", invalid="ignore"):
        s = np.log(poles) if sys.dt else poles.copy()
        s[_integrators(sys, poles)] = 0
        wn = np.abs(s) / (sys.dt or 1)
        zeta = np.where(np.isinf(wn), 1.0, -s.real / np.abs(s)) + 0.0
    if doprint:
        shown = slice(None if count else 1000)
        rows = [("Pole", "Damping", "Frequency")]
        rows += [(listing(p), f"{z:.4g}", f"{w:.4g}") for p, z, w in zip(poles[shown], zeta, wn)]
        widths = [max(map(len, column)) for column in zip(*rows)]
        for row in rows:
            print("  ".join(map(str.rjust, row, widths)))
        if len(rows) <= sys.nstates:
            print(f"({len(rows) - 1:,} of {sys.nstates:,} poles)")
    return wn, zeta, poles
