"""Closed forms for a normal A and scalar weights: one scalar equation per eigenvalue."""

from dataclasses import replace

import numpy as np

from mltisys._checks import EPS
from mltisys.equations.riccati.diagnosis import unreached, unweighted
from mltisys.equations.riccati.problem import Problem
from mltisys.equations.riccati.results import Solution
from mltisys.errors import NoSolutionError, listing
from mltisys.kernels.columns import fro
from mltisys.spectra.hidden_modes import HiddenMode
from mltisys.spectra.regions import worst_first
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.low_rank import multiple_of
from mltisys.tensors.forms.modal import as_modal


def modal_riccati(problem: Problem) -> Solution | None:
    """Solve a continuous equation in closed form, or return None if that does not apply."""
    B = problem.actuator
    q, b, r, s = map(multiple_of, (problem.Q, B, problem.R, problem.S))
    if problem.region.discrete or q is None or b is None or r is None or s is None:
        return None
    if B._size[0] != B._size[1] or (modal := as_modal(problem.A)) is None:
        return None
    values, q = modal._values, q.real
    level = 10 * EPS * np.abs(values).max(initial=0)
    if problem.R is None:
        g = b.real
    else:
        g, q = abs(b) ** 2 / r.real, q - abs(s) ** 2 / r.real
        values = values - b * s.conjugate() / r.real
    a = np.where(np.abs(values.real) <= level, 0.0, values.real)
    discriminant = a**2 + g * q

    def offenders(mask: np.ndarray) -> list[HiddenMode]:
        return [
            HiddenMode(value, level, np.zeros(0))
            for value in worst_first(values[mask], problem.region)[:100]
        ]

    if not g and (a >= 0).any():
        raise unreached(offenders(a >= 0))
    if not q and (a == 0).any():
        raise unweighted(offenders(a == 0), problem.region)
    if (discriminant <= 0).any():
        raise NoSolutionError(
            "the Riccati equation has no stabilizing solution: the negative weight outweighs the "
            f"modes at {listing(values[discriminant <= 0])}",
            values[discriminant <= 0],
        )
    root = np.sqrt(discriminant)
    # Each branch adds numbers of one sign.
    x = np.where(a > 0, (root + np.abs(a)) / (g or 1.0), q / (root + np.abs(a)))
    residual = fro(2 * a * x - g * x**2 + q)
    size = fro(2 * a * x) + fro(g * x**2) + abs(q) * np.sqrt(x.size)
    X = replace(modal, _values=x, _real=problem.dtype.kind == "f")
    gain: PairedTensor = X
    if problem.R is not None:
        offset = Identity(X.row_shape, X.col_shape, s.conjugate() / r.real)
        gain = (X * (b.conjugate() / r.real) + offset)._reshaped(B.col_shape, X.col_shape)
    poles = -root + 1j * values.imag
    return Solution(X, gain, poles, residual / (size or 1.0), (residual,), "modal")
