"""The standing assumptions of synthesis. A failure says what to change."""

import numpy as np

from mltisys._checks import Array
from mltisys.analysis.structural import is_detectable, is_stabilizable
from mltisys.design.synthesis.plant import Plant
from mltisys.errors import NoSolutionError, listing
from mltisys.spectra.hidden_modes import unobserved_modes
from mltisys.spectra.regions import LEFT_HALF_PLANE
from mltisys.spectra.stability import on_boundary
from mltisys.systems.system import MLTISystem

_RANK = (
    "D12 must have full column rank: some control costs nothing {where}, so the best controller "
    "would have infinite gain. Add a weight on the inputs (w2 in mixsyn)",
    "D21 must have full row rank: some measurement is free of noise {where}, so the best "
    "controller would have infinite gain. Add a noise input to each measurement",
)
_ZERO = (
    "the path from the controls to the weighted outputs has a zero on the stability boundary, at "
    "{at}: a mode there, or an input of that frequency, costs nothing. Weight that mode, or let "
    "the weight on the inputs be nonzero at every frequency",
    "the path from the disturbances to the measurements has a zero on the stability boundary, at "
    "{at}: no disturbance excites a mode there, as for an integrating plant in mixsyn. Add a "
    "disturbance at the plant's input, or move that pole slightly into the stable region",
)


def require_reachable(inner: MLTISystem) -> None:
    """Refuse a system from the controls to the measurements that no controller stabilizes."""
    for test, failure in (
        (is_stabilizable, "stabilizable: the controls do not reach"),
        (is_detectable, "detectable: the measurements do not show"),
    ):
        if not (verdict := test(inner)):
            values = verdict.eigenvalues
            marginal = inner._region.excess(values).max() <= 1e-8 * max(np.abs(values).max(), 1)
            remedy = (
                "An integrator in a weight does this: replace 1 / s by 1 / (s + e) with a small e"
                if marginal
                else "Weights must be stable; if the modes are the plant's, add an actuator or a "
                "sensor for them"
            )
            raise NoSolutionError(
                f"the plant is not {failure} its modes at {listing(values)}. {remedy}", values
            )


def has_full_rank(D12: Array) -> bool:
    """Whether every combination of the controls has a cost, whatever their units."""
    lengths = np.linalg.norm(D12, axis=0)
    if len(D12) < D12.shape[1] or not lengths.all():
        return False
    return bool(np.linalg.cond(D12 / lengths) <= 1e12)


def boundary_zeros(plant: Plant) -> Array:
    """The zeros on the imaginary axis of the path from u to z, whose D12 has full rank."""
    A, C, _ = plant.normalized()[0].cancelled()
    if not (suspects := on_boundary(A, LEFT_HALF_PLANE)).size:
        return suspects
    hidden = [
        mode.value
        for mode in unobserved_modes(A, C, LEFT_HALF_PLANE)
        if np.abs(suspects - mode.value).min() <= 2 * mode.uncertainty
    ]
    return 1j * np.imag(hidden)


def require_full_rank(D12: Array, D21: Array, discrete: bool) -> None:
    """Refuse a singular problem; of a discrete one these are the values at z = -1."""
    for D, message in zip((D12, D21.T), _RANK):
        if not has_full_rank(D):
            where = "at the Nyquist frequency" if discrete else "at high frequency"
            raise NoSolutionError(message.format(where=where))


def require_regular(plant: Plant, discrete: bool) -> None:
    """Test a continuous plant, which may stand for a `discrete` one."""
    require_full_rank(plant.D12, plant.D21, discrete)
    for side, message in zip((plant, plant.H), _ZERO):
        if (values := boundary_zeros(side)).size:
            values = values if side is plant else -values
            values = (1 + values) / (1 - values) if discrete else values
            raise NoSolutionError(message.format(at=listing(values)), values)
