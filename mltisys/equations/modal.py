"""Closed forms for a normal A and scalar weights: one scalar equation per eigenvalue."""

from dataclasses import replace

import numpy as np

from mltisys._checks import EPS
from mltisys.equations.diagnosis import unreached, unweighted
from mltisys.equations.problem import Problem
from mltisys.equations.results import Solution
from mltisys.errors import NoSolutionError, listing
from mltisys.linalg._hidden import HiddenMode
from mltisys.linalg._matrices import fro
from mltisys.linalg._stability import worst_first
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.identity import Identity
from mltisys.tensors.low_rank import is_zero
from mltisys.tensors.modal import Modal


def _multiple(tensor: PairedTensor | None) -> complex | None:
    return 0.0 if tensor is None or is_zero(tensor) else tensor._scalar()


def _as_modal(A: PairedTensor) -> Modal | None:
    if isinstance(A, Modal):
        return A
    structure = A._factorwise()
    if structure is None or (bases := structure.unitary_bases()) is None:
        return None
    return Modal(A.row_shape, A.col_shape, bases, structure.eigenvalues(), not A._is_complex)


def modal_lyapunov(A: PairedTensor, Q: PairedTensor) -> PairedTensor | None:
    """Solve ``A X + X A^H + Q = 0`` in closed form, or return None if that does not apply."""
    if (q := _multiple(Q)) is None or (modal := _as_modal(A)) is None:
        return None
    values = modal._values
    shared = values[np.abs(values.real) <= 10 * EPS * np.abs(values).max(initial=0)]
    if shared.size:
        message = f"the equation has no solution: A and -A.H share the eigenvalue {listing(shared)}"
        raise NoSolutionError(message, shared)
    return replace(modal, _values=-0.5 / values.real)._scaled(q)


def modal_riccati(problem: Problem) -> Solution | None:
    """Solve a continuous equation in closed form, or return None if that does not apply."""
    B = problem.actuator
    q, b, r, s = map(_multiple, (problem.Q, B, problem.R, problem.S))
    if problem.region.discrete or q is None or b is None or r is None or s is None:
        return None
    if B._size[0] != B._size[1] or (modal := _as_modal(problem.A)) is None:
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
