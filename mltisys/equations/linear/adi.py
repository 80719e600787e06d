"""Large Lyapunov equations whose constant term has low rank."""

from mltisys._checks import Array
from mltisys.equations.radi import MAX_STEPS, Radi, checked_residual, iterate
from mltisys.errors import NoSolutionError, TooLargeError, listing, warn
from mltisys.kernels.columns import fro
from mltisys.projection.poles import unstable_subspace
from mltisys.spectra.regions import LEFT_HALF_PLANE
from mltisys.spectra.stability import classify
from mltisys.tensors.base import MAX_RANK, PairedTensor


def stable_lyapunov_factor(A: PairedTensor, F: Array, C: PairedTensor | None = None) -> Array:
    """Z with ``A Z Z^H + Z Z^H A^H + F F^H = 0``, for an A that is known to be stable.

    With `C`, it goes on until ``C Z`` is accurate too, however small a part of Z that is.
    """
    radi, tol = Radi(A, F[:, :0].copy(), F), 1e-12
    start, history = iterate(radi, tol, MAX_STEPS, F[:, :0])
    while C is not None and start and C._magnitude and C._size[0] <= MAX_RANK:
        share = (fro(C._apply(radi.Z)) / (C._magnitude * fro(radi.Z))) ** 2
        wanted = max(1e-9 * share, 1e-30) * start
        if radi.residual <= wanted:
            if share < 1e-23:
                warn(
                    "the outputs see so little of the inputs that the result is near rounding noise"
                )
            break
        history += iterate(radi, max(0.5 * wanted / radi.residual, 1e-6), MAX_STEPS, F[:, :0])[1]
    checked_residual(radi, F, start, tol, history)
    return radi.Z


def lyapunov_factor(A: PairedTensor, F: Array) -> Array:
    """As `stable_lyapunov_factor`, after checking that A is stable."""
    _, small, error = unstable_subspace(A, LEFT_HALF_PLANE)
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
