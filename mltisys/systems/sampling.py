"""From continuous to discrete time."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal, TypeAlias, get_args

import numpy as np

from mltisys._checks import Array, as_choice, as_positive, as_scalar
from mltisys._options import holds_states, require_fit
from mltisys.errors import NoSolutionError
from mltisys.kernels.batches import phi_stacks
from mltisys.kernels.columns import fro, unit_columns
from mltisys.kernels.exponential import matrix_exponential, phi_functions
from mltisys.kernels.lu import equilibrated_solver
from mltisys.linalg import norm
from mltisys.projection.exponential import Exponential
from mltisys.projection.growth import entrywise_step, growth_rate, is_mild
from mltisys.projection.plan import solve_reduced
from mltisys.projection.reduction import Need, Reduction
from mltisys.projection.reductions.structure import has_structure
from mltisys.projection.routes import by_size, dense_work, for_repeated_use
from mltisys.spectra.regions import LEFT_HALF_PLANE
from mltisys.systems.connections.interconnect import parallel, series
from mltisys.systems.improper import Polynomial, apart
from mltisys.systems.matched import matched
from mltisys.systems.modes import ROLES, Modes
from mltisys.systems.operands import as_factor, relabelled, require_system, tf
from mltisys.systems.realization import Realization
from mltisys.systems.system import Labels, MLTISystem, SystemLike, assembled, derived
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.constrained import confined
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import from_factored, in_bases
from mltisys.tensors.forms.modal import SMALL_BLOCK, Modal, decouple
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.quotients import moebius
from mltisys.tensors.forms.sum import add
from mltisys.tensors.thin import has_few_columns, in_batches, is_narrow

Sampling: TypeAlias = Literal[
    "zoh",
    "foh",
    "impulse",
    "tustin",
    "bilinear",
    "euler",
    "forward_diff",
    "backward_diff",
    "gbt",
    "matched",
]
#: The weight that each rule of integration gives to the end of a step.
_WEIGHTS = {"euler": 0.0, "forward_diff": 0.0, "tustin": 0.5, "bilinear": 0.5, "backward_diff": 1.0}
#: The relative error that a reduction may leave in a sampled operator.
_REDUCED = 1e-10
#: The same for a lightly damped structure, whose estimate is ten or more times the error.
_RINGING = 1e-7


def hold_matrices(
    A: Array,
    B: Array,
    step: float,
    terms: int,
    exponential: Callable[[Array], Array] = matrix_exponential,
) -> tuple[Array, list[Array]]:
    """``exp(A step)``, and the state that the input ``(t / step)^j`` leaves, for j < `terms`."""
    size = len(A) + terms * B.shape[1]
    require_fit((size, size), np.result_type(A, B), "the exponential")
    # At unit size B neither causes needless squarings nor is lost beside A.
    unit = fro(B) * step or 1.0
    transition, integrals = phi_functions(A * step, B * (step / unit), terms, exponential)
    responses = [unit * math.factorial(j) * integral for j, integral in enumerate(integrals)]
    return np.ascontiguousarray(transition), responses


def _times(
    A: PairedTensor,
    function: PairedTensor,
    on_matrix: Callable[[Array, Array], Array],
    B: PairedTensor,
) -> PairedTensor:
    """``function @ B``, where `on_matrix` does the same with a reduction of `A` and of `B`."""

    def solve(small: Reduction) -> tuple[PairedTensor, float]:
        image = on_matrix(small.A._unfolded(), small.columns(B)._unfolded())
        error = small.defect(unit_columns(image)[0]) / (_RINGING if small.tails else _REDUCED)
        return from_factored(small.lift(image), A.row_shape, B.col_shape), error

    found = None
    if B._size[1] and has_few_columns(B):
        found = solve_reduced(A, LEFT_HALF_PLANE, Need(_REDUCED / 10, [B]), solve)
    return found or multiply(function, B)


def modal_dynamics(A: PairedTensor, B: PairedTensor) -> Modal | None:
    """`A` as small blocks, in bases that suit `B` too if there are such."""
    found = decouple(A, B, largest=SMALL_BLOCK)
    return found[0] if found else A._modal()


def _needs_every_entry(sys: MLTISystem, period: float) -> bool:
    """Far from the inputs the entries of the sampled B are tiny, and may be what grows."""
    is_thin = has_few_columns(sys.B) and (sys.B._is_dense or sys.B._sides() is not None)
    is_affordable = is_thin and is_mild(sys.A, period, columns=sys.ninputs)
    return is_affordable and growth_rate(sys.A, sys._region) > 0


def _integrals(
    sys: MLTISystem, period: float, terms: int
) -> tuple[PairedTensor, list[PairedTensor]]:
    """`hold_matrices` as tensors, for up to two terms."""
    exponent, shape = sys.A * period, sys.A.row_shape
    is_array = not has_few_columns(sys.B) and is_narrow(*sys.B._size)

    def by_series(power: int) -> PairedTensor:
        B = sys.B._unfolded()
        pushes = np.array([*[0 * B] * power, B])
        return dense(entrywise_step(sys.A, 0 * B, period, pushes))

    def by_projection(power: int) -> PairedTensor:
        integral = Exponential(shape, shape, exponent, power + 1.0, period)
        if is_array:
            # Each use of the unexpanded product would take a Krylov space for every input.
            return dense(in_batches(integral._apply, sys.B._unfolded(), description="sampling"))
        return _times(
            sys.A, integral, lambda A, B: hold_matrices(A, B, period, power + 1)[1][power], sys.B
        )

    def structured() -> tuple[PairedTensor, list[PairedTensor]]:
        is_entrywise = _needs_every_entry(sys, period)
        modal = None if is_entrywise else modal_dynamics(sys.A, sys.B)
        if modal is None and is_array and (alone := decouple(sys.A, largest=SMALL_BLOCK)):
            modal = alone[0]
        if modal is not None:
            first, *rest = map(modal._with, phi_stacks(modal._blocks * period, terms))
            own = exponent._expm() if exponent._factorwise() else None
            return own or first, [multiply(integral * period, sys.B) for integral in rest]
        transition = exponent._expm() or Exponential(shape, shape, exponent)
        return transition, list(map(by_series if is_entrywise else by_projection, range(terms)))

    def unfolded() -> tuple[PairedTensor, list[PairedTensor]]:
        A, B = sys.A._unfolded("sampling"), sys.B._unfolded("sampling")
        with dense_work("sampling", sys.A, 15, data=sys.B):
            transition, responses = hold_matrices(A, B, period, terms)
        return dense(transition), [dense(response) for response in responses]

    return by_size(sys.A, structured, unfolded)


def _by_hold(sys: MLTISystem, period: float, method: str) -> dict[str, PairedTensor]:
    A, held = _integrals(sys, period, ("impulse", "zoh", "foh").index(method))

    def a_period_later(B: PairedTensor) -> PairedTensor:
        return _times(sys.A, A, lambda small, own: matrix_exponential(small * period) @ own, B)

    if method == "impulse":
        if norm(sys.D):
            raise ValueError('method="impulse" needs a system without feedthrough, but D is not 0')
        return {"A": A, "B": a_period_later(sys.B * period), "D": multiply(sys.C, sys.B * period)}
    if method == "zoh":
        return {"A": A, "B": held[0]}
    constant, ramp = held
    B = add(add(constant, -ramp), a_period_later(ramp))
    return {"A": A, "B": B, "D": add(sys.D, multiply(sys.C, ramp))}


def _by_substitution(sys: MLTISystem, step: float, alpha: float) -> dict[str, PairedTensor]:
    """Substitute ``s = (z - 1) / (step (alpha z + 1 - alpha))``."""
    A = for_repeated_use(sys.A, sys.A)
    transition = moebius(A, (1 - alpha) * step, 1.0, -alpha * step, 1.0)
    if not alpha:
        return {"A": transition, "B": sys.B * step}

    pole = 1 / (alpha * step)

    def solved(small: Array, columns: Array) -> Array:
        return equilibrated_solver(np.eye(len(small)) - alpha * step * small, pole)(columns)

    def stored(resolvent: PairedTensor) -> tuple[PairedTensor, PairedTensor]:
        return resolvent, multiply(resolvent, moebius(A, (1 - alpha) * step, 1.0, 0.0, 1.0))

    def structured() -> tuple[PairedTensor, PairedTensor]:
        modal = modal_dynamics(A, sys.B)
        return (implicit, transition) if modal is None else stored(modal._resolvent(pole) * -pole)

    implicit = moebius(A, 0.0, 1.0, -alpha * step, 1.0)
    try:
        resolvent, transition = by_size(A, structured, lambda: stored(dense(implicit._unfolded())))
        B = _times(sys.A, resolvent, solved, sys.B * step)
        C = _times(sys.A.H, resolvent.H, solved, sys.C.H).H
    except NoSolutionError:
        name = "Tustin's" if alpha == 0.5 else "this"
        message = f"{name} method sends the pole at {pole:.6g} to infinity; change Ts"
        raise NoSolutionError(message, pole) from None
    return {"A": transition, "B": B, "C": C, "D": add(sys.D, multiply(sys.C, B) * alpha)}


def _is_finite(tensor: PairedTensor) -> bool:
    tensor = in_bases(tensor)
    # What is too large to apply here is checked whenever it is applied.
    if not holds_states(max(tensor._size)):
        return True
    # A structure does not grow, and a rough probe rings too much for its exponential.
    if tensor._generator() is not None and has_structure(tensor):
        return True
    return bool(np.isfinite(tensor._apply(np.ones((tensor._size[1], 1)))).all())


def read_rule(
    method: str, alpha: float | None, prewarp_frequency: float | None, period: float
) -> tuple[float | None, float]:
    """The weight of a rule of integration, or None for another method; and the rule's step."""
    as_choice(method, "method", get_args(Sampling))
    if (alpha is None) == (method == "gbt"):
        raise ValueError(f'alpha belongs to method="gbt", which needs it; got method={method!r}')
    weight = _WEIGHTS.get(method) if alpha is None else as_scalar(alpha, "alpha")
    if alpha is not None and not (isinstance(weight, float) and 0 <= weight <= 1):
        raise ValueError(f"alpha must lie between 0 and 1, got {alpha!r}")
    step = period
    if prewarp_frequency is not None:
        frequency = as_positive(prewarp_frequency, "prewarp_frequency")
        if weight != 0.5:
            raise ValueError(f'prewarp_frequency belongs to method="tustin", got {method!r}')
        if frequency * period >= np.pi:
            raise ValueError(f"prewarp_frequency must be below pi / Ts = {np.pi / period:.6g}")
        step = 2 * math.tan(frequency * period / 2) / frequency
    return weight, step


def _by_differences(
    proper: MLTISystem, polynomial: Polynomial, step: float, alpha: float
) -> MLTISystem:
    """A sampled `proper` part plus the `polynomial`, with the rule's difference for each s."""
    difference = tf([1, -1], [alpha * step, (1 - alpha) * step], proper.dt)
    rest = series(difference, polynomial[-1])
    for coefficient in polynomial[-2::-1]:
        rest = series(difference, parallel(rest, coefficient))
    return parallel(proper, rest)


def c2d(
    sys: SystemLike,
    Ts: float,
    method: Sampling = "zoh",
    alpha: float | None = None,
    prewarp_frequency: float | None = None,
    name: str | None = None,
    copy_names: bool = True,
    *,
    states: Labels = None,
    inputs: Labels = None,
    outputs: Labels = None,
) -> MLTISystem:
    """Sample a continuous system. The result keeps the labels.

    A large A is not expanded: a Kronecker sum becomes a tensor of rank one, and any other form an
    exponential or a bilinear transform that is applied through shifted solves.

    Parameters
    ----------
    sys : MLTISystem
        An improper one, such as an ideal `pid`, needs a rule with an `alpha` above 0.
    Ts : float
        The sampling period. True samples at 1 and leaves the period unspecified.
    method : {"zoh", "foh", "impulse", "tustin", "euler", "backward_diff", "gbt", "matched"}
        Hold the input constant or linear between samples, keep the impulse response, or integrate
        by a rule. ``"bilinear"`` is ``"tustin"``, and ``"forward_diff"`` is ``"euler"``.
        ``"matched"`` maps each pole and zero of a small system with one input and one output, keeps
        its slow response, and gives it a new state.
    alpha : float, optional
        For ``"gbt"``: the weight of the end of a step, from 0 (Euler) over 0.5 (Tustin) to 1.
    prewarp_frequency : float, optional
        For ``"tustin"``: the frequency, in rad per unit time, at which the responses agree.
    name, states, inputs, outputs : optional
        A name and labels for the result, as in `ss`.
    copy_names : bool
        False drops the labels and the name of `sys`.

    See Also
    --------
    d2c : The inverse.

    Examples
    --------
    >>> mlti.c2d(mlti.ss(-1, 1, 1), np.log(2)).A.unfold()
    array([[0.5]])
    """
    period = 1.0 if Ts is True else as_positive(Ts, "Ts")
    weight, step = read_rule(method, alpha, prewarp_frequency, period)
    proper, polynomial = apart(as_factor(sys))
    if polynomial and not weight:
        raise ValueError(
            f'sys is improper, so {method=} cannot sample it; "backward_diff" and "tustin" can'
        )
    sys = require_system(proper)
    if sys.dt:
        raise ValueError(f"sys must be continuous to be sampled, but has dt={sys.dt}")
    with np.errstate(over="ignore", invalid="ignore"):
        if method == "matched":
            sys, changes = matched(sys, period), {}
        elif weight is None:
            changes = _by_hold(sys, period, method)
        else:
            changes = _by_substitution(sys, step, weight)
        finite = all(_is_finite(t) for t in changes.values())
    if not finite:
        raise OverflowError(f"the sampled system overflows float64; Ts={period} is too long")
    if changes:
        changes["A"] = confined(changes["A"], sys.A)
    sampled = derived(sys, Ts is True or period, **changes)
    if polynomial and weight:
        sampled = _by_differences(sampled, polynomial, step, weight)
    if not as_choice(copy_names, "copy_names", (True, False)):
        x, u, y = (Modes.default(role, m.shape) for role, m in zip(ROLES, sampled._data[4:]))
        sampled = assembled(Realization(*sampled._data[:4], x, u, y), sampled.dt, None, None)
    return relabelled(sampled, states, inputs, outputs, name)
