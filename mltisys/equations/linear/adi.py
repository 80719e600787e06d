"""Large Lyapunov equations whose constant term has low rank."""

from mltisys._checks import Array
from mltisys.equations.radi import MAX_STEPS, Radi, checked_residual, iterate
from mltisys.errors import NoSolutionError, TooLargeError, listing, warn
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import fro, unit_rows
from mltisys.projection.poles import unstable_subspace
from mltisys.projection.scaling import scaled
from mltisys.spectra.regions import LEFT_HALF_PLANE
from mltisys.spectra.stability import classify
from mltisys.tensors.base import MAX_RANK, PairedTensor


def stable_lyapunov_factor(A: PairedTensor, F: Array, C: PairedTensor | None = None) -> Array:
    """Z with ``A Z Z^H + Z Z^H A^H + F F^H = 0``, for an A that is known to be stable.

    With `C`, it goes on until ``C Z`` is accurate too, however small a part of Z that is.
    """
    system, tol = scaled(A, LEFT_HALF_PLANE, F), 1e-12
    F = system.inward(F)
    radi = Radi(system, F[:, :0].copy(), F)
    few = C is not None and C._size[0] <= MAX_RANK
    rows = (
        unit_rows(adj(system.outward(adj(C._unfolded())))) if C is not None and few else F[:, :0].T
    )

    def share() -> float:
        return (fro(rows @ radi.Z) / fro(radi.Z)) ** 2 if rows.size and radi.Z.size else 1.0

    def is_done() -> bool:
        none = F[:, :0]
        return radi.is_settled(1e-10, none, none) and radi.is_settled(1e-9 * share(), none, none)

    checked_residual(radi, F, tol, iterate(radi, tol, MAX_STEPS, is_done))
    if share() < 1e-23:
        warn("the outputs see so little of the inputs that the result is near rounding noise")
    return system.outward(radi.Z)


def lyapunov_factor(A: PairedTensor, F: Array) -> Array:
    """As `stable_lyapunov_factor`, after checking that A is stable."""
    _, small, error = unstable_subspace(scaled(A, LEFT_HALF_PLANE))
    values, on_axis = classify(small, LEFT_HALF_PLANE, error)
    if on_axis.any():
        message = f"A and -A.H share the eigenvalue {listing(values[on_axis])}"
        raise NoSolutionError(f"the equation has no unique solution: {message}", values[on_axis])
    if (values.real > 0).any():
        raise TooLargeError(
            "the low-rank Lyapunov solver needs a stable A, but it has the eigenvalues "
            f'{listing(values[values.real > 0])}; method="schur" takes any A that fits densely'
        )
    return stable_lyapunov_factor(A, F)
