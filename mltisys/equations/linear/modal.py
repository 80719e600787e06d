"""The closed form for a normal A and a scalar Q: one scalar equation per eigenvalue."""

from dataclasses import replace

import numpy as np

from mltisys._checks import EPS
from mltisys.errors import NoSolutionError, listing
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.low_rank import multiple_of
from mltisys.tensors.forms.modal import as_modal


def modal_lyapunov(A: PairedTensor, Q: PairedTensor) -> PairedTensor | None:
    """Solve ``A X + X A^H + Q = 0`` in closed form, or return None if that does not apply."""
    if (q := multiple_of(Q)) is None or (modal := as_modal(A)) is None:
        return None
    values = modal._values
    shared = values[np.abs(values.real) <= 10 * EPS * np.abs(values).max(initial=0)]
    if shared.size:
        message = f"the equation has no solution: A and -A.H share the eigenvalue {listing(shared)}"
        raise NoSolutionError(message, shared)
    return replace(modal, _values=-0.5 / values.real)._scaled(q)
