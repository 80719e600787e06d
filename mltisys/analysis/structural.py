"""Stability, stabilizability, detectability, controllability and observability."""

from __future__ import annotations

from typing import Any

import numpy as np

from mltisys._checks import EPS, Array, Shape, as_count
from mltisys._options import holds_states, require_fit
from mltisys.analysis.stand_in import unstable_poles_by_any_means
from mltisys.analysis.verdict import Verdict
from mltisys.errors import listing
from mltisys.kernels.columns import unit_columns
from mltisys.projection.cascade import small_parts
from mltisys.projection.known import known
from mltisys.projection.observability import hidden_modes
from mltisys.projection.poles import worst_mode
from mltisys.spectra.constraints import independent
from mltisys.spectra.hidden_modes import conjugated, values_of
from mltisys.spectra.regions import Region
from mltisys.spectra.stability import eigenvalues
from mltisys.systems.connections.interconnect import SystemOrGain
from mltisys.systems.operands import is_system, require_system, require_transfer
from mltisys.systems.realization import read_timebase
from mltisys.systems.system import SystemLike
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.arguments import as_operator, as_square
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.factored import Factored
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.product import applied, multiply
from mltisys.tensors.separable import SeparableField


def _read(
    sys: Any, other: Any, name: str, dt: Any = None
) -> tuple[PairedTensor, PairedTensor, Region]:
    """A, the operator `name` and the stability region, from a system or from the two tensors."""
    if is_system(sys):
        if other is not None or dt is not None:
            raise TypeError(f"a system brings its own {name} and dt; give either it or the tensors")
        system = require_system(sys)
        return system.A, getattr(system, name), system._region
    A, region = as_square(sys, "A"), Region(dt is not None and bool(read_timebase(dt)))
    if other is None and name != "A":
        raise TypeError(f"{name} is missing: give a system, or both A and {name}")
    sides = (A.row_shape, None) if name == "B" else (None, A.row_shape)
    return A, A if name == "A" else as_operator(other, name, *sides), region


def _eigentensor(vector: Array | Factored, shape: Shape) -> Array | SeparableField | None:
    """Turn the largest entry to the positive axis, so that a real eigentensor comes out real."""
    if isinstance(vector, Factored):
        if not (vector.is_plain or holds_states(vector.length)):
            unit = vector.times(1 / vector.lengths()[:, None])
            return SeparableField(vector.grid, unit) if vector.grid else None
        vector = unit_columns(vector.expanded())[0]
    peak = vector.flat[np.argmax(np.abs(vector))]
    vector = vector * (abs(peak) / peak)
    return (vector.real if np.abs(vector.imag).max() < 1e-13 else vector).reshape(shape, order="F")


def _instability(A: PairedTensor, values: Array, region: Region) -> str:
    """Name the poles that are not stable; doubtful `values` have been moved onto the boundary."""
    certain = region.excess(values) > (2 * EPS if region.discrete else 0)
    for part in () if certain.all() else small_parts(A):
        certain |= np.isin(values, eigenvalues(part._unfolded()))
    if certain.any():
        return f"the poles at {listing(values[certain])} lie on or beyond {region.boundary}"
    return (
        f"the poles near {listing(values)} cannot be told from {region.boundary}, and rounding "
        "leaves it open on which side they lie"
    )


def is_stable(sys: SystemOrGain, *, dt: float | bool | None = None) -> Verdict:
    """Test whether every pole lies in the open left half-plane, or the open unit disc.

    A pole that rounding errors could put on the boundary counts as not stable; if there is no
    other, the reason says that rounding leaves it open.

    Parameters
    ----------
    sys : MLTISystem or PairedTensor
        A system, or its A.
    dt : float or bool, optional
        The time base that goes with a bare A; continuous by default.

    See Also
    --------
    poles, is_stabilizable

    Examples
    --------
    >>> print(mlti.is_stable(mlti.ss(0.5, 1, 1)))
    not stable: the poles at 0.5 lie on or beyond the imaginary axis
    """
    A, _, region = _read(sys, None, "A", dt)
    values = unstable_poles_by_any_means(A, region)
    if not values.size:
        side = "inside" if region.discrete else "left of"
        return Verdict(True, f"stable: all poles lie {side} {region.boundary}")
    worst = values[0] if values[0].imag else values[0].real
    witness = _eigentensor(worst_mode(A, region, worst), A.row_shape)
    reason = f"not stable: {_instability(A, values, region)}"
    if (found := known(A).stability.get(region)) is not None and found.origin:
        reason += f"; the first belongs to {found.origin}"
    return Verdict(False, reason, values, witness)


def _verdict(word: str, A: PairedTensor, other: PairedTensor, region: Region) -> Verdict:
    by_inputs = word in ("stabilizable", "controllable")
    unstable_only = word in ("stabilizable", "detectable")
    within = region if unstable_only else None
    shape, free = A.row_shape, None if unstable_only else independent(A, "this test")
    if free is not None:
        A = dense(free.A)
        other = multiply(dense(free.W), other) if by_inputs else multiply(other, dense(free.V))
    if by_inputs:
        modes = conjugated(hidden_modes(A.H, other.H, within))
    else:
        modes = hidden_modes(A, other, within)
    who, verb = ("inputs", "reach") if by_inputs else ("outputs", "see")
    if not modes:
        which = "every mode that is not stable" if unstable_only else "every mode"
        return Verdict(True, f"{word}: the {who} {verb} {which}")
    modes.sort(key=lambda mode: -float(region.excess(np.array(mode.value))))
    values = values_of(modes)
    reason = f"not {word}: the {who} do not {verb} the modes at {listing(values)}"
    reason += ", which are not stable" if unstable_only else ""
    witness = modes[0].vector
    if free is not None:
        witness = (free.W.conj().T if by_inputs else free.V) @ witness
        witness = witness / np.linalg.norm(witness)
    return Verdict(False, reason, values, _eigentensor(witness, shape))


def is_stabilizable(
    sys: SystemOrGain, B: TensorLike | None = None, *, dt: float | bool | None = None
) -> Verdict:
    """Test whether the inputs reach every mode that is not stable.

    Takes a system, or A and `B` with an optional time base `dt`.

    See Also
    --------
    is_controllable, is_detectable

    Examples
    --------
    >>> print(mlti.is_stabilizable(np.diag([2.0, -1.0]), [[0], [1]]))
    not stabilizable: the inputs do not reach the modes at 2, which are not stable
    """
    return _verdict("stabilizable", *_read(sys, B, "B", dt))


def is_controllable(sys: SystemOrGain, B: TensorLike | None = None) -> Verdict:
    """Test whether the inputs reach every mode, by more than rounding errors could undo.

    Takes a system, or A and `B`. The test is dense.

    See Also
    --------
    is_stabilizable, is_observable, ctrb

    Examples
    --------
    >>> print(mlti.is_controllable(np.diag(np.arange(1, 21)), np.ones((20, 1))))
    controllable: the inputs reach every mode
    """
    return _verdict("controllable", *_read(sys, B, "B"))


def is_detectable(
    sys: SystemOrGain, C: TensorLike | None = None, *, dt: float | bool | None = None
) -> Verdict:
    """Test whether the outputs see every mode that is not stable.

    Takes a system, or A and `C` with an optional time base `dt`.

    See Also
    --------
    is_observable, is_stabilizable

    Examples
    --------
    >>> print(mlti.is_detectable(np.diag([2.0, -1.0]), [[1, 0]]))
    detectable: the outputs see every mode that is not stable
    """
    return _verdict("detectable", *_read(sys, C, "C", dt))


def is_observable(sys: SystemOrGain, C: TensorLike | None = None) -> Verdict:
    """Test whether the outputs see every mode, by more than rounding errors could undo.

    Takes a system, or A and `C`. The test is dense.

    See Also
    --------
    is_detectable, is_controllable, obsv

    Examples
    --------
    >>> mlti.is_observable(np.diag([2.0, -1.0]), [[1, 0]]).witness
    array([0., 1.])
    """
    return _verdict("observable", *_read(sys, C, "C"))


def poles(sys: SystemLike, count: int | None = None) -> Array:
    """Compute the poles, as `MLTISystem.poles` does.

    See Also
    --------
    damp, zeros, is_stable

    Examples
    --------
    >>> mlti.poles(mlti.ss(np.diag([-3, -1, -2]), 1, 1), count=2).real
    array([-1., -2.])
    """
    return require_transfer(sys).poles(count)


def _krylov_tensor(A: PairedTensor, B: PairedTensor, t: int | None) -> PairedTensor:
    n, m = B._size
    count = n if t is None else min(n, as_count(t, "t", 1))
    remedy = "is_stabilizable, is_detectable and gram work at this size."
    require_fit((n, count, m), np.result_type(A.dtype, B.dtype), "the Kalman tensor", remedy)
    blocks = [B._unfolded()]
    with np.errstate(over="ignore", invalid="ignore"):
        while len(blocks) < count:
            blocks.append(applied(A, blocks[-1]))
            if not np.isfinite(blocks[-1]).all():
                raise OverflowError(
                    "the powers of A overflow; use is_controllable or is_observable"
                )
    columns = (count * m,) if B.ndim == 2 else (*B.col_shape, count)
    return dense(np.hstack(blocks)[:, : count * m], A.row_shape, columns)


def ctrb(sys: SystemOrGain, B: TensorLike | None = None, t: int | None = None) -> PairedTensor:
    """Form ``[B, A @ B, A @ A @ B, ...]``, with the power of A as a last column mode.

    Takes a system, or A and `B`, and stops after `t` blocks. For matrices the result is a matrix.
    Its rank is a poor test; use `is_controllable`.

    See Also
    --------
    is_controllable, obsv, gram

    Examples
    --------
    >>> mlti.ctrb([[0, 1], [0, 0]], [[0], [1]]).unfold()
    array([[0., 1.],
           [1., 0.]])
    """
    return _krylov_tensor(*_read(sys, B, "B")[:2], t)


def obsv(sys: SystemOrGain, C: TensorLike | None = None, t: int | None = None) -> PairedTensor:
    """Form ``[C; C @ A; C @ A @ A; ...]``, with the power of A as a last row mode.

    Takes a system, or A and `C`, and stops after `t` blocks. For matrices the result is a matrix.
    Its rank is a poor test; use `is_observable`.

    See Also
    --------
    is_observable, ctrb, gram

    Examples
    --------
    >>> mlti.obsv([[0, 1], [0, 0]], [[2, 0]]).unfold()
    array([[2., 0.],
           [0., 2.]])
    """
    A, rows, _ = _read(sys, C, "C")
    return _krylov_tensor(A.H, rows.H, t).H
