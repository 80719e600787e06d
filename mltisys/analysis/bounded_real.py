"""The bounded real lemma."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mltisys._checks import as_positive
from mltisys.analysis.peak import TOLERANCE, level_problem, peak_gain, require_dense
from mltisys.analysis.structural import is_stable
from mltisys.analysis.verdict import Verdict
from mltisys.equations.riccati.choice import care, dare
from mltisys.errors import NoSolutionError, warn
from mltisys.kernels.lu import lu_solver
from mltisys.linalg import hamiltonian
from mltisys.spectra.regions import LEFT_HALF_PLANE
from mltisys.systems.operands import require_system
from mltisys.systems.system import MLTISystem, SystemLike
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.constructors import eye
from mltisys.tensors.forms.dense import dense


@dataclass(frozen=True, eq=False, repr=False)
class BoundedRealVerdict(Verdict):
    """The `Verdict` of `bounded_real`. With ``R = gamma^2 I - D^H D``:

    Attributes
    ----------
    hamiltonian : PairedTensor or None
        ``[[F, B R^-1 B^H], [-C^H (I + D R^-1 D^H) C, -F^H]]`` with ``F = A + B R^-1 D^H C``, in
        blocks along mode 0; None if R is singular. For a discrete system it is that of the
        bilinear transform ``z = (1 + s) / (1 - s)``, which has the same norm.
    certificate : PairedTensor or None
        If the bound holds, the stabilizing, positive semidefinite E that solves
        ``care(A, B, C^H C, -R, C^H D)``, or `dare` with the same arguments.
    frequency : float or None
        If the system is stable and the bound fails, the frequency of the largest gain.
    norm : float
        The H-infinity norm.

    Examples
    --------
    >>> mlti.bounded_real(mlti.ss(-1, 1, 1), 0.5).frequency
    0.0
    """

    hamiltonian: PairedTensor | None = None
    certificate: PairedTensor | None = None
    frequency: float | None = None
    norm: float = np.inf


def _hamiltonian(sys: MLTISystem, gamma: float) -> PairedTensor | None:
    A, B, C, D = (tensor._unfolded() for tensor in sys._data[:4])
    if sys.dt:
        identity = np.eye(len(A))
        try:
            inverse = lu_solver(A, -1.0)(identity)
        except NoSolutionError:
            return None
        A, D = inverse @ (A - identity), D - C @ inverse @ B
        B, C = np.sqrt(2) * inverse @ B, np.sqrt(2) * C @ inverse
    problem = level_problem(A, B / gamma, C, D / gamma, LEFT_HALF_PLANE)
    if not problem.is_regular:
        return None
    F, G, Q = (
        dense(matrix.copy(), sys.state_shape, sys.state_shape) for matrix in problem.standard
    )
    return hamiltonian(F, -G, -Q)


def _certificate(sys: MLTISystem, gamma: float) -> PairedTensor | None:
    A, B, C, D = sys.A, sys.B / gamma, sys.C, sys.D / gamma
    R = D.H @ D - eye(sys.input_shape)
    try:
        return (dare if sys.dt else care)(A, B, C.H @ C, R, C.H @ D, method="doubling").X
    except NoSolutionError:
        warn("gamma is too close to the norm for float64 to give a certificate")
        return None


def bounded_real(sys: SystemLike, gamma: float) -> BoundedRealVerdict:
    """Test whether the system is stable with an H-infinity norm below `gamma`.

    Returns
    -------
    BoundedRealVerdict
        With the `hamiltonian`, and the Riccati `certificate` or a violating `frequency`.

    Examples
    --------
    >>> verdict = mlti.bounded_real(mlti.ss(-5, 1, 3), 1.0)
    >>> print(verdict)
    bounded real: the H-infinity norm 0.6 is below gamma = 1
    >>> verdict.certificate.unfold()
    array([[1.]])
    """
    sys, gamma = require_system(sys), as_positive(gamma, "gamma")
    require_dense(sys)
    M, stable = _hamiltonian(sys, gamma), is_stable(sys)
    if not stable:
        reason = f"not bounded real, because {stable}"
        return BoundedRealVerdict(False, reason, stable.eigenvalues, stable.witness, M)
    peak, frequency = peak_gain(sys)
    if peak * (1 + TOLERANCE) >= gamma:
        reason = (
            f"not bounded real: the gain {peak:.6g} at frequency {frequency:.6g} is not below "
            f"gamma = {gamma:.6g}"
        )
        return BoundedRealVerdict(False, reason, hamiltonian=M, frequency=frequency, norm=peak)
    reason = f"bounded real: the H-infinity norm {peak:.6g} is below gamma = {gamma:.6g}"
    E = _certificate(sys, gamma)
    return BoundedRealVerdict(True, reason, hamiltonian=M, certificate=E, norm=peak)
