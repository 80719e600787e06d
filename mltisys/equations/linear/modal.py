"""The closed form for a normal A and a scalar Q: one scalar equation per eigenvalue."""

from dataclasses import replace

import numpy as np

from mltisys._checks import EPS, Array
from mltisys.errors import NoSolutionError, listing
from mltisys.spectra.regions import Region
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.low_rank import multiple_of
from mltisys.tensors.forms.modal import as_modal


def on_the_boundary(values: Array, region: Region) -> NoSolutionError:
    """The error for marginal eigenvalues, which make a Lyapunov equation singular."""
    reason = f"A and -A.H share the eigenvalue {listing(values)}"
    if region.discrete:
        reason = f"A has the eigenvalue {listing(values)} on the unit circle"
    return NoSolutionError(f"the equation has no unique solution: {reason}", values)


def modal_lyapunov(A: PairedTensor, Q: PairedTensor, region: Region) -> PairedTensor | None:
    """Solve the Lyapunov equation in closed form, or return None if that does not apply."""
    if (q := multiple_of(Q)) is None or (modal := as_modal(A)) is None:
        return None
    values = modal._values
    shared = values[np.abs(region.excess(values)) <= 10 * EPS * np.abs(values).max(initial=0)]
    if shared.size:
        raise on_the_boundary(shared, region)
    gaps = 1 - np.abs(values) ** 2 if region.discrete else -2 * values.real
    return replace(modal, _values=1 / gaps)._scaled(q)
