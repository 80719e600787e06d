"""The bounded real lemma."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mltisys._checks import EPS, as_positive
from mltisys._options import fits
from mltisys.analysis.large_peak import bounded_peak, compact
from mltisys.analysis.modal_norms import bilinear
from mltisys.analysis.peak import level_problem, require_dense
from mltisys.analysis.structural import is_stable
from mltisys.analysis.verdict import Verdict
from mltisys.equations.riccati.choice import DiscreteMethod, care, dare
from mltisys.errors import NoSolutionError, warn
from mltisys.kernels.blas import adj
from mltisys.linalg import hamiltonian
from mltisys.projection.plan import Policy, solve_reduced
from mltisys.projection.poles import excess_of_false_poles
from mltisys.projection.reduction import Need, Reduction
from mltisys.projection.routes import by_size
from mltisys.spectra.regions import LEFT_HALF_PLANE
from mltisys.systems.operands import require_system
from mltisys.systems.reduced import reduced_system
from mltisys.systems.system import MLTISystem, SystemLike, derived
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.constructors import eye
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import LowRank
from mltisys.tensors.forms.product import Product, multiply
from mltisys.tensors.forms.quotients import moebius
from mltisys.tensors.forms.sparse import Sparse
from mltisys.tensors.forms.sum import Sum, add
from mltisys.tensors.thin import is_thin

#: The relative error that a reduction may leave in a certificate.
_ALLOWED = 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class BoundedRealVerdict(Verdict):
    """The `Verdict` of `bounded_real`. With ``R = gamma^2 I - D^H D``:

    Attributes
    ----------
    hamiltonian : PairedTensor or None
        ``[[F, B R^-1 B^H], [-C^H (I + D R^-1 D^H) C, -F^H]]`` with ``F = A + B R^-1 D^H C``, in
        blocks along mode 0; None if R is singular, or if no state would fit in
        memory. For a discrete system it is that of the
        bilinear transform ``z = (1 + s) / (1 - s)``, which has the same norm.
    certificate : PairedTensor or None
        If the bound holds, the stabilizing, positive semidefinite E that solves
        ``care(A, B, C^H C, -R, C^H D)``, or `dare` with the same arguments. That of a large
        system is factored, or with many outputs is solved for on demand.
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
    require_dense(sys)
    A, B, C, D = (tensor._unfolded() for tensor in sys._data[:4])
    if sys.dt:
        A, B, C, D = bilinear(A, B, C, D)
        if not np.isfinite(A).all():
            return None
    problem = level_problem(A, B / gamma, C, D / gamma, LEFT_HALF_PLANE)
    if not problem.is_regular:
        return None
    F, G, Q = (
        dense(matrix.copy(), sys.state_shape, sys.state_shape) for matrix in problem.standard
    )
    return hamiltonian(F, -G, -Q)


def _large_hamiltonian(sys: MLTISystem, gamma: float) -> PairedTensor | None:
    """The same for few inputs or few outputs, unexpanded: A is all that is not of low rank."""
    A, B, C, D = sys.A, sys.B / gamma, sys.C, sys.D / gamma
    if not fits((sys.nstates, 16)):
        return None
    try:
        if sys.dt:
            inverse = moebius(A, 0.0, 1.0, 1.0, 1.0)
            A, D = moebius(A, 1.0, -1.0, 1.0, 1.0), add(D, -multiply(multiply(C, inverse), B))
            B, C = math.sqrt(2) * multiply(inverse, B), math.sqrt(2) * multiply(C, inverse)
    except NoSolutionError:
        return None
    # With D = U s Vh, R^-1 is I + V w Vh, and I + D R^-1 D^H is I + U w U^H.
    U, s, Vh = np.linalg.svd(D._unfolded(), full_matrices=False)
    if np.any(np.abs(1 - s**2) <= 4 * EPS):
        return None
    shape, n = sys.state_shape, sys.nstates
    U, s, Vh = U[:, s > 0], s[s > 0], Vh[s > 0]
    BV, CU, weights = B._apply(adj(Vh)), C.H._apply(U), np.diag(s / (1 - s**2))
    F = add(A, LowRank(shape, shape, BV, weights, CU))
    G = add(multiply(B, B.H), LowRank(shape, shape, BV, s * weights, BV))
    Q = add(multiply(C.H, C), LowRank(shape, shape, CU, s * weights, CU))
    # Along mode 0 each fibre of the state is followed by that of the costate.
    places = np.arange(2 * n).reshape(-1, 2, shape[0])
    both, identity = (2 * shape[0], *shape[1:]), sparse.eye_array(2 * n, format="csr")
    first, second = (Sparse(shape, both, identity[places[:, k].ravel()]) for k in (0, 1))
    blocks = (first, F, first), (first, G, second), (second, -Q, first), (second, -F.H, second)
    terms = (Product(both, both, i.H, Product(shape, both, M, j)) for i, M, j in blocks)
    return Sum(both, both, tuple(terms))


def _riccati(sys: MLTISystem, method: DiscreteMethod) -> PairedTensor:
    """The certificate for the bound 1."""
    A, B, C, D = sys._data[:4]
    R = D.H @ D - eye(D.col_shape)
    return (dare if sys.dt else care)(A, B, C.H @ C, R, C.H @ D, method=method).X


def _certificate(sys: MLTISystem, gamma: float) -> PairedTensor | None:
    scaled, region = derived(sys, B=sys.B / gamma, D=sys.D / gamma), sys._region

    def solve(small: Reduction) -> tuple[PairedTensor, float]:
        E = _riccati(compact(reduced_system(scaled, small)), "doubling")
        excess = small.square_defect(E._unfolded(), True) / _ALLOWED
        excess = max(excess, excess_of_false_poles(small, sys.A, sys._region))
        return small.lift_square(E, dual=True), excess

    def structured() -> PairedTensor:
        # The solution lies within what few outputs see, where the equation is small.
        need = Need(_ALLOWED / 1000, backward=[sys.C.H])
        policy = Policy(any_kind=True, is_last_resort=True, lenient=True)
        reduced = solve_reduced(sys.A, region, need, solve, policy)
        return _riccati(scaled, "auto") if reduced is None else reduced

    try:
        return by_size(sys.A, structured, lambda: _riccati(scaled, "doubling"))
    except NoSolutionError:
        warn("gamma is too close to the norm for float64 to give a certificate")
        return None


def bounded_real(sys: SystemLike, gamma: float) -> BoundedRealVerdict:
    """Test whether the system is stable with an H-infinity norm below `gamma`.

    Returns
    -------
    BoundedRealVerdict
        With the `hamiltonian`, and the Riccati `certificate` or a violating `frequency`.

    See Also
    --------
    hinfnorm, small_gain

    References
    ----------
    Wang, Wei, Zhang and Chang, "Algebraic Riccati tensor equations with applications in multilinear
    control systems", arXiv:2402.13491.

    Examples
    --------
    >>> verdict = mlti.bounded_real(mlti.ss(-5, 1, 3), 1.0)
    >>> print(verdict)
    bounded real: the H-infinity norm 0.6 is below gamma = 1
    >>> verdict.certificate.unfold()
    array([[1.]])
    """
    sys, gamma = require_system(sys), as_positive(gamma, "gamma")
    unexpanded = _large_hamiltonian if is_thin(sys.D) else None
    M = by_size(sys.A, lambda: unexpanded, lambda: _hamiltonian)(sys, gamma)
    stable = is_stable(sys)
    if not stable:
        reason = f"not bounded real, because {stable}"
        return BoundedRealVerdict(False, reason, stable.eigenvalues, stable.witness, M)
    peak, frequency = found = bounded_peak(sys)
    if peak + found.error >= gamma:
        reason = (
            f"not bounded real: the gain {peak:.6g} at frequency {frequency:.6g} is not below "
            f"gamma = {gamma:.6g}"
        )
        if peak < gamma * (1 - 1e-13):
            reason = (
                f"not shown to be bounded real, as it is too close to call: the H-infinity norm "
                f"{peak:.12g} may be higher by {found.error:.1e}, and gamma is {gamma:.12g}"
            )
        return BoundedRealVerdict(False, reason, hamiltonian=M, frequency=frequency, norm=peak)
    reason = f"bounded real: the H-infinity norm {peak:.6g} is below gamma = {gamma:.6g}"
    E = _certificate(sys, gamma)
    return BoundedRealVerdict(True, reason, hamiltonian=M, certificate=E, norm=peak)
