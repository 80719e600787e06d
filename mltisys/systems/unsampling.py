"""From discrete back to continuous time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mltisys._checks import EPS, Array
from mltisys._options import fits
from mltisys.errors import NoSolutionError, listing, warn
from mltisys.kernels.balancing import balance, components
from mltisys.kernels.columns import unit_columns
from mltisys.kernels.exponential import matrix_exponential, phi_functions
from mltisys.kernels.logarithm import matrix_logarithm
from mltisys.kernels.lu import equilibrated_solver
from mltisys.linalg import solve
from mltisys.projection.plan import Policy, solve_reduced
from mltisys.projection.reduction import Need, Reduction
from mltisys.projection.routes import by_size, dense_work, for_repeated_use
from mltisys.spectra.constraints import independent
from mltisys.spectra.regions import LEFT_HALF_PLANE
from mltisys.systems.matched import unmatched
from mltisys.systems.operands import relabelled, require_system
from mltisys.systems.sampling import Sampling, c2d, read_rule
from mltisys.systems.system import Labels, MLTISystem, SystemLike, derived
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.constructors import kron_sum
from mltisys.tensors.forms.constrained import confined, unconfined
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.low_rank import from_factored
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.quotients import moebius
from mltisys.tensors.forms.sum import add
from mltisys.tensors.thin import has_few_columns

#: Beside the largest pole, one below the first share is lost in rounding, and one below the second
#: has lost most of its digits.
_LOST, _FAINT = 100 * EPS, 1e-9
#: Rounding parts a double pole on the negative axis by about this angle.
_NEGATIVE = 1e-7
#: The relative error that a reduction may leave in B.
_REDUCED = 1e-10
#: What is left of a feedthrough below this share is the rounding of sampling and of its inverse.
_CANCELLED = 1e-11
_BY_RULE = 'method="tustin" gives an approximation'


def _logarithm(matrix: Array) -> Array:
    """The logarithm of sampled dynamics, or the reason why there is none."""
    faintest = 1.0
    for block in components(matrix):
        part = balance(matrix[np.ix_(block, block)], discrete=True)[0]
        sizes, poles = np.linalg.svd(part, compute_uv=False), np.linalg.eigvals(part)
        if sizes[-1] <= _LOST * sizes[0]:
            raise NoSolutionError(
                "A has no logarithm: a pole is at z = 0 within rounding. That is a delay of whole "
                f"samples, or a mode that dies out within one; {_BY_RULE}",
                np.zeros(1),
            )
        is_negative = np.abs(np.angle(-poles)) <= _NEGATIVE
        if is_negative.any() and np.isrealobj(matrix):
            raise NoSolutionError(
                f"A has no real logarithm: its poles at {listing(poles[is_negative].real)} are "
                f"negative, and no real mode changes its sign at each sample; {_BY_RULE}",
                poles[is_negative],
            )
        faintest = min(faintest, sizes[-1] / sizes[0])
    if faintest < _FAINT:
        warn(
            "some modes all but die out within one sample, so the fastest poles may have a "
            f"relative error of {EPS / faintest:.0e}"
        )
    return matrix_logarithm(matrix)


def _exponent(A: PairedTensor) -> PairedTensor:
    """The tensor whose exponential is `A`, in as compact a form."""

    def structured() -> PairedTensor | None:
        if (source := A._generator()) is not None and source.on_values is np.exp:
            return source.A
        if (axes := A._factorwise()) is not None and not axes.additive:
            return kron_sum(*map(_logarithm, axes.factors))
        if (modal := A._modal()) is not None:
            return replace(modal, _blocks=np.array(list(map(_logarithm, modal._blocks))))
        return None

    def unfolded() -> PairedTensor:
        matrix = A._unfolded("the logarithm", f"Reduce the system with balred first; {_BY_RULE}.")
        with dense_work("the logarithm", A, 200):
            return dense(_logarithm(matrix))

    return by_size(A, structured, unfolded)._reshaped(A.row_shape, A.col_shape)


def _unheld(X: PairedTensor, B: PairedTensor) -> PairedTensor:
    """``X (exp(X) - I)^-1 B``, also where X is singular."""

    def on_matrix(matrix: Array, columns: Array) -> Array:
        held = phi_functions(matrix, np.eye(len(matrix)), 1, matrix_exponential)[1][0]
        return equilibrated_solver(held, 0)(columns)

    def solve_small(small: Reduction) -> tuple[PairedTensor, float]:
        # The function is -X plus one that fades for fast modes, and only that is projected.
        image = on_matrix(-small.A._unfolded(), small.columns(B)._unfolded())
        fading = from_factored(small.lift(image), X.row_shape, B.col_shape)
        return add(fading, -multiply(X, B)), small.defect(unit_columns(image)[0]) / _REDUCED

    def structured() -> PairedTensor | None:
        if not has_few_columns(B):
            return None
        need, policy = Need(_REDUCED / 10, [B]), Policy(any_kind=True, is_last_resort=True)
        return solve_reduced(X, LEFT_HALF_PLANE, need, solve_small, policy)

    return by_size(X, structured, lambda: dense(on_matrix(X._unfolded(), B._unfolded())))


def _from_hold(sys: MLTISystem, period: float, method: str) -> dict[str, PairedTensor]:
    exponent, B = _exponent(sys.A), sys.B * (1 / period)
    if method == "impulse":
        B = solve(sys.A, B)
    for _ in range(("impulse", "zoh", "foh").index(method)):
        B = _unheld(exponent, B)
    return {"A": exponent * (1 / period), "B": B}


def _from_substitution(sys: MLTISystem, step: float, alpha: float) -> dict[str, PairedTensor]:
    """Substitute ``z = (1 + (1 - alpha) step s) / (1 - alpha step s)``."""
    sampled = for_repeated_use(sys.A, sys.A)
    try:
        A = for_repeated_use(moebius(sampled, 1.0, -1.0, alpha * step, (1 - alpha) * step), sys.A)
        B, C = multiply(A, sys.B) * (-alpha * step), multiply(sys.C, A) * (-alpha * step)
    except NoSolutionError:
        pole = 1 - 1 / alpha
        message = f"this method sends the pole at z = {pole:.6g} to infinity; choose another"
        raise NoSolutionError(message, pole) from None
    return {"A": A, "B": add(sys.B, B) * (1 / step), "C": add(sys.C, C)}


def _within_constraints(
    undo: Callable[[MLTISystem], dict[str, PairedTensor]], sys: MLTISystem
) -> dict[str, PairedTensor]:
    """`undo` the sampling on the admissible states. The others have poles at 0, which is lost."""
    if not sys.A._unfolds_cheaply or (free := independent(sys.A, "d2c")) is None:
        return undo(derived(sys, A=unconfined(sys.A)))
    V, W, shape = dense(free.V), dense(free.W), sys.A.row_shape
    small = MLTISystem(free.A, free.W @ sys.B._unfolded(), sys.C._unfolded() @ free.V)
    A, B, C = derived(small, 0, **undo(small))._data[:3]
    # As in the plant that was sampled, a fast pole stands in for the other directions.
    stand_in = Identity(shape, shape, -2 * A._magnitude or -1.0)
    within = add(multiply(V, multiply(A, W)), -stand_in)._reshaped(shape, shape)
    return {"A": add(confined(within, sys.A), stand_in), "B": multiply(V, B), "C": multiply(C, W)}


def _difference(first: PairedTensor, second: PairedTensor) -> PairedTensor:
    """``first - second`` without rounding noise, which would give the system false zeros."""
    difference = add(first, -second)
    if not fits(first._size, first.dtype):
        return difference
    entries = difference._unfolded()
    return dense(np.where(np.abs(entries) > _CANCELLED * np.abs(first._unfolded()), entries, 0))


def d2c(
    sys: SystemLike,
    method: Sampling = "zoh",
    alpha: float | None = None,
    prewarp_frequency: float | None = None,
    name: str | None = None,
    *,
    states: Labels = None,
    inputs: Labels = None,
    outputs: Labels = None,
) -> MLTISystem:
    """Find the continuous system that `c2d` samples to this one. The result keeps the labels.

    Samples cannot tell an oscillation from its aliases, so the poles come out below the Nyquist
    frequency.

    Parameters
    ----------
    sys : MLTISystem
        A discrete system. An unspecified period counts as 1.
    method, alpha, prewarp_frequency, name, states, inputs, outputs
        As for `c2d`.

    Raises
    ------
    NoSolutionError
        If a hold is undone and A has no logarithm: for a pole at 0, and in a real system for one
        on the negative axis.

    See Also
    --------
    c2d

    References
    ----------
    Al-Mohy and Higham, "Improved inverse scaling and squaring algorithms for the matrix
    logarithm", SIAM Journal on Scientific Computing 34 (2012).

    Examples
    --------
    >>> sampled = mlti.c2d(mlti.tf(3, [1, 2, 0]), 0.1)
    >>> np.sort(mlti.d2c(sampled).poles().real).round(10)
    array([-2.,  0.])
    """
    sys = require_system(sys)
    if not sys.dt:
        raise ValueError("sys must be discrete to be made continuous, but has dt=0")
    period = float(sys.dt)
    weight, step = read_rule(method, alpha, prewarp_frequency, period)
    if method == "matched":
        return relabelled(unmatched(sys, period), states, inputs, outputs, name)
    undo: Callable[[MLTISystem], dict[str, PairedTensor]]
    undo = partial(_from_hold, period=period, method=method)
    if weight is not None:
        undo = partial(_from_substitution, step=step, alpha=weight)
    result = derived(sys, 0, **_within_constraints(undo, sys))
    if method != "zoh":
        added = c2d(derived(result, D=0 * sys.D), period, method, alpha, prewarp_frequency).D
        result = derived(result, D=_difference(sys.D, added))
    return relabelled(result, states, inputs, outputs, name)
