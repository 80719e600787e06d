"""The modes that the outputs do not see, from the unfolding or from the unstable subspace."""

from mltisys._options import require_fit
from mltisys.kernels.columns import fro
from mltisys.projection.decoupling import hidden_in_blocks
from mltisys.projection.least_stable import unstable_subspace
from mltisys.projection.reduced_modes import reduced_hidden_modes
from mltisys.projection.routes import by_size, dense_work
from mltisys.projection.scaling import scaled_for
from mltisys.spectra.hidden_modes import HiddenMode, unobserved_modes
from mltisys.spectra.regions import Region
from mltisys.spectra.stability import not_stable
from mltisys.spectra.subspaces import unobserved_in
from mltisys.tensors.base import PairedTensor


def hidden_modes(A: PairedTensor, C: PairedTensor, region: Region | None) -> list[HiddenMode]:
    """The unobservable modes: those that are not stable in `region`, or all."""
    if C._scalar():
        return []

    def unfolded() -> list[HiddenMode]:
        remedy = "Stabilizability and detectability need the unstable modes only, and would work."
        advice = "" if region else "is_stabilizable and is_detectable need the unstable ones only."
        require_fit(A._size, complex, "testing every mode", "" if region else remedy)
        with dense_work("testing every mode", A, 60, advice):
            if region is not None and not not_stable(A._unfolded(), region).size:
                return []
            return unobserved_modes(A._unfolded(), C._unfolded(), region)

    def structured() -> list[HiddenMode] | None:
        if (in_blocks := hidden_in_blocks(A, C, region)) is not None or region is None:
            return in_blocks
        if (reduced := reduced_hidden_modes(A, C, region)) is not None:
            return reduced
        system = scaled_for(A.H, C.H, region).H
        modes = unobserved_in(unstable_subspace(system), system.ports(C.H, C)[1], region)
        vectors = (system.outward(mode.vector[:, None])[:, 0] for mode in modes)
        return [mode._replace(vector=v / fro(v)) for mode, v in zip(modes, vectors)]

    return by_size(A, structured, unfolded)
