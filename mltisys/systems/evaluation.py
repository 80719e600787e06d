"""The transfer tensor at one point, by a shifted solve that is refined until it is trusted."""

import numpy as np

from mltisys._checks import EPS, Array
from mltisys.errors import NoSolutionError, listing, warn
from mltisys.kernels.columns import fro
from mltisys.projection.integrators import integrator_count
from mltisys.projection.routes import by_size
from mltisys.projection.scaling import evened
from mltisys.spectra.regions import Region
from mltisys.spectra.stability import multiplicity
from mltisys.systems.realization import Realization
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.product import applied
from mltisys.tensors.solvers import lasting_adjoint
from mltisys.tensors.thin import MAX_RANK

#: A solve with a relative error above the first is warned of, and above the second is refused.
_DOUBTFUL, _WORTHLESS = 1e-6, 1e-3


def _refined(
    A: PairedTensor, columns: Array, C: PairedTensor, point: complex, parted: bool
) -> tuple[Array, float]:
    """``C (A - point I)^-1 columns``, and the relative error of the solve."""
    solve = A._shifted_solver(point)
    solved = solve(columns)
    value, size = applied(C, solved), fro(solved)
    doubt = EPS * A._magnitude * size / (fro(columns) or 1.0)
    lengths = np.linalg.norm(solved, axis=0) * C._magnitude
    if not (parted or doubt > 1e-9 or np.any(np.abs(value) < 1e-5 * lengths)):
        return value, doubt
    # A residual is accurate entry by entry, so each step recovers the digits of small entries.
    # Among very many channels some are always faint, and each step takes as long as the solve.
    for step in range(4 if columns.shape[1] <= MAX_RANK else 1):
        correction = solve(columns - A._apply(solved) + point * solved)
        solved = solved + correction
        previous, value = value, applied(C, solved)
        if not step:
            # Random signs make the residual's rounding errors cancel; a solver's need not.
            doubt = min(doubt, np.sqrt(len(solved)) * fro(correction) / (size or 1.0) or doubt)
        if not np.any(np.abs(value - previous) > 1e-9 * np.abs(value)):
            break
    # Corrections that stay large betray a pole, however faintly the columns drive it.
    return value, max(doubt, fro(correction) / (fro(solved) or 1.0))


def transfer_at(data: Realization, region: Region, point: complex) -> Array:
    """The unfolding of ``C (point I - A)^-1 B + D``."""
    A, B, C, D = data[:4]
    system = evened(A, region)
    B, C = system.ports(B, C)
    dual = C._size[0] < B._size[1]
    dynamics, B, C = (lasting_adjoint(system.A), C.H, B.H) if dual else (system.A, B, C)
    columns, at = B._unfolded("the transfer tensor"), point.conjugate() if dual else point
    try:
        with np.errstate(all="ignore"):
            value, doubt = _refined(dynamics, columns, C, at, system.groups is not None)
    except NoSolutionError:
        doubt = np.inf

    def by_integrators() -> float:
        is_at_rest = point == region.discrete and doubt < _WORTHLESS
        return np.inf if is_at_rest and integrator_count(A, region) else doubt

    # A solution this doubtful may be nothing but rounding errors.
    if _DOUBTFUL < doubt < np.inf:
        doubt = by_size(
            A, by_integrators, lambda: np.inf if multiplicity(A._unfolded(), point) else 0.0
        )
    if not doubt < _WORTHLESS:
        message = f"s = {listing(point)} is a pole, where the transfer tensor is not defined"
        raise NoSolutionError(message, point)
    if doubt > _DOUBTFUL:
        warn(f"s = {listing(point)} is nearly a pole: expect a relative error of {doubt:.0e}")
    return D._unfolded() - (value.conj().T if dual else value)
