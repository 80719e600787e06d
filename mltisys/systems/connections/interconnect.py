"""Series, parallel and feedback connections. Every operand keeps its structure."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import zip_longest
from typing import Any, TypeAlias

import numpy as np

from mltisys._checks import EPS, as_choice, is_scalar
from mltisys._options import is_small
from mltisys.errors import NoSolutionError, ShapeError, abridged
from mltisys.kernels.balancing import balance, components
from mltisys.systems.alignment import modes_of, read_operator
from mltisys.systems.connections.channels import on_each_channel
from mltisys.systems.connections.derivatives import with_derivatives
from mltisys.systems.improper import Improper, apart, with_polynomial
from mltisys.systems.modes import Modes, joined
from mltisys.systems.operands import (
    as_factor,
    is_foreign,
    is_system,
    relabelled,
    require_system,
    require_transfer,
)
from mltisys.systems.realization import Realization
from mltisys.systems.system import Labels, MLTISystem, SystemLike, assembled, derived
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.arguments import as_operator, fits_shape
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.block_diagonal import block_diagonal, side_by_side, stacked
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.low_rank import is_zero, zeros
from mltisys.tensors.forms.modal import SMALL_BLOCK, decouple
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.sum import add
from mltisys.tensors.labels import is_labelled, is_shuffle, require_same_labels, sides_of

#: An operand of a connection: a system, or a static gain.
SystemOrGain: TypeAlias = SystemLike | TensorLike


def as_system(
    value: Any, name: str = "the gain", u: Modes | None = None, y: Modes | None = None
) -> MLTISystem:
    """Read an operand; `u` and `y` are the inputs and outputs that its neighbours imply."""
    if is_system(value):
        return require_system(value, name)
    # An empty array has a shape, and is the gain between no signals.
    if isinstance(value, list | tuple) and not value:
        raise ShapeError(f"{name} must be a system or a gain, but is empty")
    if is_scalar(value):
        u, y = u or y, y or u
    elif is_labelled(value):
        rows, cols = sides_of(value, name, *(None if m is None else m.named for m in (y, u)))
        u, y = u or modes_of(cols, "input"), y or modes_of(rows, "output")
    else:
        value = as_operator(value, name)
        for own, known in ((value.col_shape, u), (value.row_shape, y)):
            require_same_labels(own, None if known is None else known.tensor_shape, name)
        u = y = None
    if u is None or y is None:
        return MLTISystem([], [], [], as_operator(value, name))
    empty = zeros((0,), (0,)), zeros((0,), u.shape), zeros(y.shape, (0,))
    gain, none = read_operator(value, name, y, u), Modes.default("state", (0,))
    return assembled(Realization(*empty, gain, none, u, y), 0, None, ())


def _follows(operand: Any, other: Any) -> bool:
    """Whether `operand` takes its labels from the `other` one."""
    return not is_system(operand) and (
        is_system(other) or (is_scalar(operand) and not is_scalar(other))
    )


def common_timebase(operands: Sequence[Any]) -> float | bool:
    """The one time base of the operands; gains and unspecified time bases fit any."""
    clocks = []
    for operand in filter(is_system, operands):
        unspecified = is_foreign(operand) and operand.dt is None
        if unspecified:
            continue
        sys = require_transfer(operand)
        if operand.dt or isinstance(sys, Improper) or sys.nstates:
            clocks.append(operand.dt)
    periods = [dt for dt in clocks if dt is not True]
    if (0 in periods and any(clocks)) or not all(math.isclose(dt, periods[0]) for dt in periods):
        raise ValueError(
            f"the systems must share a time base, got dt = {', '.join(map(str, clocks))}; "
            "sample a continuous system with c2d first"
        )
    return periods[0] if periods else bool(clocks) or 0


def require_match(first: Modes, second: Modes, what: str) -> None:
    """Connected signals pair up by position, so a name that they share must sit alike in both."""
    if not (fits_shape(first.shape, second.shape) or fits_shape(second.shape, first.shape)):
        is_single = min(first.size, second.size) == 1
        remedy = "; for a copy in each channel, multiply by mlti.eye(shape)" * is_single
        shapes = f"{first.shape} and {second.shape}"
        raise ShapeError(f"{what} must have one shape, got {shapes}{remedy}")
    for mode, (name, coords) in enumerate(zip(first.names, first.coords)):
        shuffled = any(is_shuffle(coords, other) for other in second.coords[mode : mode + 1])
        clash = name in second.names and not re.fullmatch(r"(in|out)put_\d+", name)
        if shuffled or (
            clash and (second.names.index(name) != mode or not first.agrees(mode, second, mode))
        ):
            raise ShapeError(
                f"{what} are connected by position, but the position or the coordinates of "
                f"{name!r} differ: {abridged(first.labels())} and {abridged(second.labels())}"
            )


def _joint(
    systems: Sequence[MLTISystem], tensors: Sequence[PairedTensor], u: Modes, y: Modes, dt: Any
) -> MLTISystem:
    states = joined([sys._data.states for sys in systems], "state")
    dynamic = [sys for sys in systems if sys.nstates]
    A, B, C, D = tensors
    name = dynamic[0].name if len(dynamic) == 1 else None
    parts = tuple(part for sys in systems for part in sys._parts)
    return assembled(Realization(A, B, C, D, states, u, y), dt, name, parts)


def _zero(rows: int, cols: int) -> PairedTensor:
    return zeros((rows,), (cols,))


def _in_blocks(G1: MLTISystem, G2: MLTISystem) -> tuple[MLTISystem, MLTISystem]:
    """Both systems in shared bases, if they decouple together; so then does their connection."""
    if not (G1.nstates and G2.nstates) or is_small(G1.nstates + G2.nstates):
        return G1, G2
    found = decouple(G1.A, G2.A, G1.B, G2.B, G1.C, G2.C, largest=SMALL_BLOCK)
    if found is None:
        return G1, G2
    A1, A2, B1, B2, C1, C2 = found
    return derived(G1, A=A1, B=B1, C=C1), derived(G2, A=A2, B=B2, C=C2)


def _series(first: Any, second: Any) -> MLTISystem:
    dt = common_timebase(operands := [as_factor(first), as_factor(second)])
    (first, P1), (second, P2) = map(apart, operands)
    if _follows(first, second):
        G2 = as_system(second, "sys2")
        G1 = as_system(first, "sys1", y=G2._data.inputs)
    else:
        G1 = as_system(first, "sys1")
        G2 = as_system(second, "sys2", u=G1._data.outputs)
    if is_system(first) and G1.issiso() and G2.ninputs > 1:
        G1 = on_each_channel(G1, G2._data.inputs)
    elif is_system(second) and G2.issiso() and G1.noutputs > 1:
        G2 = on_each_channel(G2, G1._data.outputs)
    if not (is_scalar(first) or is_scalar(second) or is_labelled(first) or is_labelled(second)):
        what = "the outputs of one system and the inputs of the next"
        require_match(G1._data.outputs, G2._data.inputs, what)
    G1, G2 = _in_blocks(G1, G2)
    into_second = stacked([_zero(G1.nstates, G2.ninputs), G2.B])
    from_first = side_by_side([G1.C, _zero(G1.noutputs, G2.nstates)])
    tensors = (
        add(block_diagonal([G1.A, G2.A]), multiply(into_second, from_first)),
        stacked([G1.B, multiply(G2.B, G1.D)]),
        side_by_side([multiply(G2.D, G1.C), G2.C]),
        multiply(G2.D, G1.D),
    )
    u, y = G1._data.inputs, G2._data.outputs
    joint = _joint([G1, G2], tensors, u, y, dt)
    return with_derivatives(joint, G1, P1, G2, P2) if P1 or P2 else joint


def series(
    sys1: SystemOrGain,
    sys2: SystemOrGain,
    *others: SystemOrGain,
    states: Labels = None,
    inputs: Labels = None,
    outputs: Labels = None,
    name: str | None = None,
) -> MLTISystem:
    """Feed the output of each system to the next: ``series(G1, G2)`` is ``G2 * G1``.

    Here and in the other connections an operand may be a system of mltisys or python-control, a
    tensor, or a scalar, which stands for that multiple of the identity. `states`, `inputs`,
    `outputs` and `name` label the result, as in `ss`.

    A system with one input and one output acts on every channel of its neighbour, whose labels
    the result keeps. It has a copy of its states for each channel.

    A factor may be improper, as an ideal `pid` is. The product is a system once it is proper, and
    the derivatives add no states. A plant behind ``kd s`` then has the state ``X - B kd U``, which
    does not jump when U does; a plant in front of it keeps its own.

    See Also
    --------
    parallel, feedback, append

    Examples
    --------
    >>> G = mlti.series(mlti.ss(-1, 1, 1, name="lag"), mlti.ss(-2, 1, 6, name="plant"))
    >>> G.parts, G(0).unfold()
    ({'lag': (1,), 'plant': (1,)}, array([[3.]]))
    """
    return relabelled(reduce(_series, others, _series(sys1, sys2)), states, inputs, outputs, name)


def _richer(first: Modes, second: Modes, role: str) -> Modes:
    """The modes that say more: labelled rather than not, folded rather than flat."""
    unnamed = first.is_default(role) and len(second.shape) >= len(first.shape)
    return second if unnamed else first


def _parallel(first: Any, second: Any) -> MLTISystem:
    dt = common_timebase(operands := [as_factor(first), as_factor(second)])
    (first, P1), (second, P2) = map(apart, operands)
    lead = as_system(second if _follows(first, second) else first, "sys1")
    ends = lead._data.inputs, lead._data.outputs
    G1 = as_system(first, "sys1", *ends) if _follows(first, second) else lead
    G2 = as_system(second, "sys2", *ends)
    require_match(G1._data.inputs, G2._data.inputs, "the inputs of parallel systems")
    require_match(G1._data.outputs, G2._data.outputs, "the outputs of parallel systems")
    G1, G2 = _in_blocks(G1, G2)
    tensors = (
        block_diagonal([G1.A, G2.A]),
        stacked([G1.B, G2.B]),
        side_by_side([G1.C, G2.C]),
        add(G1.D, G2.D),
    )
    u = _richer(G1._data.inputs, G2._data.inputs, "input")
    y = _richer(G1._data.outputs, G2._data.outputs, "output")
    pairs = zip_longest(P1, P2, fillvalue=_zero(y.size, u.size))
    return with_polynomial(_joint([G1, G2], tensors, u, y, dt), [add(*pair) for pair in pairs])


def parallel(
    sys1: SystemOrGain,
    sys2: SystemOrGain,
    *others: SystemOrGain,
    states: Labels = None,
    inputs: Labels = None,
    outputs: Labels = None,
    name: str | None = None,
) -> MLTISystem:
    """Give the systems the same input and add their outputs: ``G1 + G2``.

    See Also
    --------
    series, append, feedback

    Examples
    --------
    >>> mlti.parallel(mlti.ss(-1, 1, 1), 2)(0).unfold()
    array([[3.]])
    """
    joint = reduce(_parallel, others, _parallel(sys1, sys2))
    return relabelled(joint, states, inputs, outputs, name)


def append(
    sys1: SystemOrGain,
    *others: SystemOrGain,
    states: Labels = None,
    inputs: Labels = None,
    outputs: Labels = None,
    name: str | None = None,
) -> MLTISystem:
    """Put systems side by side, unconnected. Inputs and outputs are joined as states are.

    See Also
    --------
    series, parallel, feedback

    Examples
    --------
    >>> mlti.append(mlti.ss(-1, 1, 1), mlti.ss(-2, 1, 1))(0).unfold()
    array([[1. , 0. ],
           [0. , 0.5]])
    """
    operands = [as_factor(operand) for operand in (sys1, *others)]
    propers, polynomials = zip(*map(apart, operands))
    systems = [as_system(operand, f"sys{n}") for n, operand in enumerate(propers, 1)]
    polynomial = [
        block_diagonal([own or _zero(*sys.D._size) for own, sys in zip(coefficients, systems)])
        for coefficients in zip_longest(*polynomials)
    ]
    tensors = [block_diagonal([getattr(sys, which) for sys in systems]) for which in "ABCD"]
    u = joined([sys._data.inputs for sys in systems], "input")
    y = joined([sys._data.outputs for sys in systems], "output")
    joint = _joint(systems, tensors, u, y, common_timebase(operands))
    return relabelled(with_polynomial(joint, polynomial), states, inputs, outputs, name)


def algebraic_loop(gain: PairedTensor) -> PairedTensor:
    """``(I - gain)^-1``, for the feedthrough once around a loop."""
    unit = Identity(gain.row_shape, gain.col_shape)
    if is_zero(gain) or not gain._size[0]:
        return unit
    multiple = gain._scalar()
    matrix = (
        gain._unfolded("the feedthrough of the loop", "A scalar or zero D would work.")
        if multiple is None
        else np.array([[multiple]])
    )
    # Only signals that drive each other count: the gain of a one-way link is a matter of units.
    for block in components(matrix):
        balanced = balance(matrix[np.ix_(block, block)])[0]
        least = np.linalg.svd(np.eye(len(block)) - balanced, compute_uv=False)[-1]
        if least <= 20 * EPS * (1 + np.linalg.norm(balanced)):
            raise NoSolutionError(
                "the loop is ill-posed: I - sign * D2 @ D1 is singular, so the feedthrough terms "
                "leave the signals undetermined"
            )
    # In this order the matrix is block triangular, so its zeros stay exact.
    order, inverse = np.ix_(*[np.concatenate(components(matrix))] * 2), np.empty_like(matrix)
    balanced, scale = balance(matrix[order])
    inverse[order] = np.linalg.inv(np.eye(len(matrix)) - balanced) * scale[:, None] / scale
    return dense(inverse) if multiple is None else replace(unit, _multiple=inverse.item())


def check_loop(
    forward: Any, backward: Any, names: tuple[str, str]
) -> tuple[MLTISystem, MLTISystem, float | bool]:
    """Read the two operands of a loop, which must fit each other, and their time base."""
    first, second = names
    if _follows(forward, backward):
        G2 = as_system(backward, second)
        G1 = as_system(forward, first, G2._data.outputs, G2._data.inputs)
    else:
        G1 = as_system(forward, first)
        G2 = as_system(backward, second, G1._data.outputs, G1._data.inputs)
    require_match(
        G1._data.outputs, G2._data.inputs, f"the outputs of {first} and the inputs of {second}"
    )
    require_match(
        G1._data.inputs, G2._data.outputs, f"the inputs of {first} and the outputs of {second}"
    )
    return G1, G2, common_timebase([forward, backward])


def _through_derivatives(forward: Any, backward: Improper, sign: int) -> MLTISystem:
    """`feedback` with an improper system in the return path."""
    G = check_loop(forward, backward._proper, ("sys1", "sys2"))[0]
    loop = require_system(_series(G, backward), "sys2 * sys1")
    closed = feedback(loop, 1, sign)
    # The input of G is the reference plus `sign` times the output of that loop.
    own = side_by_side([G.C, _zero(G.noutputs, loop.nstates - G.nstates)])
    C = add(own, multiply(G.D, closed.C * sign))
    D = add(G.D, multiply(G.D, closed.D * sign))
    return derived(closed, C=C, D=D, outputs=G._data.outputs)


def feedback(
    sys1: SystemOrGain,
    sys2: SystemOrGain = 1,
    sign: int = -1,
    *,
    states: Labels = None,
    inputs: Labels = None,
    outputs: Labels = None,
    name: str | None = None,
) -> MLTISystem:
    """Close a loop: the input of `sys1` is the reference plus `sign` times the output of `sys2`.

    The result has the inputs and outputs of `sys1`.
    `sys2` may be improper if ``sys2 * sys1`` is not.

    Raises
    ------
    NoSolutionError
        If the feedthrough terms make the loop ill-posed.

    See Also
    --------
    series, state_feedback, lft

    Examples
    --------
    >>> mlti.feedback(mlti.ss(0, 1, 1), 3).poles()
    array([-3.+0.j])
    """
    factor = float(as_choice(sign, "sign", (-1, 1)))
    if isinstance(backward := as_factor(sys2), Improper):
        closed = _through_derivatives(sys1, backward, sign)
        return relabelled(closed, states, inputs, outputs, name)
    G1, G2, dt = check_loop(sys1, sys2, ("sys1", "sys2"))
    G1, G2 = _in_blocks(G1, G2)
    u, y = G1._data.inputs, G1._data.outputs
    loop = algebraic_loop(multiply(G2.D, G1.D) * factor)
    # The input of sys1 is ``drive @ state + loop @ reference``, and its output is C and D.
    drive = multiply(loop * factor, side_by_side([multiply(G2.D, G1.C), G2.C]))
    C = add(side_by_side([G1.C, _zero(y.size, G2.nstates)]), multiply(G1.D, drive))
    D = multiply(G1.D, loop)
    B1 = stacked([G1.B, _zero(G2.nstates, u.size)])
    B2 = stacked([_zero(G1.nstates, y.size), G2.B])
    A = add(block_diagonal([G1.A, G2.A]), add(multiply(B1, drive), multiply(B2, C)))
    B = add(multiply(B1, loop), multiply(B2, D))
    return relabelled(_joint([G1, G2], (A, B, C, D), u, y, dt), states, inputs, outputs, name)


def state_feedback(sys: SystemLike, K: TensorLike) -> MLTISystem:
    """Close the loop ``U = -K @ X + V``, with V as the new input.

    ``A - B @ K`` keeps the structure of `A`, and the system its labels and its name.

    See Also
    --------
    lqr, feedback

    Examples
    --------
    >>> mlti.state_feedback(mlti.ss(1, 1, 1), 3).poles()
    array([-2.+0.j])
    """
    sys = require_system(sys)
    gain = -read_operator(K, "K", sys._data.inputs, sys._data.states)
    return derived(sys, A=add(sys.A, multiply(sys.B, gain)), C=add(sys.C, multiply(sys.D, gain)))
