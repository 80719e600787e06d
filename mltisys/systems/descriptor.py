"""A system with a singular E: its algebraic unknowns are eliminated, and the rest is its state."""

import math
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from scipy import sparse

from mltisys._checks import Array, read_only
from mltisys._options import DENSE_STATES, is_small
from mltisys.kernels.columns import fro
from mltisys.kernels.dense_descriptor import improper, ordinary, singular_pencil
from mltisys.kernels.sparse_descriptor import (
    CANCELLED,
    SemiExplicit,
    is_singular_pencil,
    semi_explicit,
)
from mltisys.projection.routes import dense_work
from mltisys.projection.scaling import directions, evened, spectral_radius
from mltisys.spectra.regions import LEFT_HALF_PLANE
from mltisys.systems.modes import Modes
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.constrained import Eliminated, chain, flat, total
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.low_rank import is_zero
from mltisys.tensors.forms.product import applied, multiply
from mltisys.tensors.forms.sparse import Sparse
from mltisys.tensors.thin import few_columns, has_few_rows, is_thin

#: A, B, C and D.
Tensors: TypeAlias = tuple[PairedTensor, ...]

#: The stand-in pole is so many times as fast as the estimate of the fastest true one.
_BEYOND = 2.0
#: An input that has been projected once misses the constraints by less than this share.
_ADMISSIBLE = 1e-9


def chosen_modes(modes: Modes, indices: Array) -> Modes:
    """The modes of some entries: the same ones with fewer coordinates, if those form a grid."""
    if len(indices) == modes.size or not len(indices):
        return modes if len(indices) else Modes.default("state", (0,))
    axes = [np.unique(own) for own in np.unravel_index(indices, modes.shape, order="F")]
    shape = tuple(map(len, axes))
    if math.prod(shape) > len(indices) or (len(axes) == 1 and modes.is_default("state")):
        return Modes(("unknown",), (len(indices),), (read_only(indices.astype(int)),))
    coords = (read_only(own if c is None else c[own]) for own, c in zip(axes, modes.coords))
    return Modes(modes.names, shape, tuple(coords))


def admissible_inputs(A: PairedTensor, B: PairedTensor) -> PairedTensor:
    """`B` without what the constraints take up, for a system that is made of another one's `A`."""
    if (constraint := A._constraint()) is None or not min(B._size):
        return B
    system = evened(A, LEFT_HALF_PLANE)
    pushes = directions(system, B)
    across = pushes - constraint.projector._apply(pushes)
    if fro(system.inward(across)) <= _ADMISSIBLE * fro(system.inward(pushes)):
        return B
    return multiply(constraint.projector, B)._reshaped(B.row_shape, B.col_shape)


def _require_proper(pressures: PairedTensor, sensors: PairedTensor) -> None:
    """Refuse `sensors` that see the `pressures` which the derivative of the input causes."""
    if is_zero(pressures) or is_zero(sensors):
        return
    columns = few_columns(pressures)
    if columns is None:
        columns = applied(
            pressures, np.random.default_rng(0).standard_normal((pressures._size[1], 1))
        )
    terms = np.abs(sensors._unfolded()) @ np.abs(columns) if has_few_rows(sensors) else 0.0
    if np.any(np.abs(applied(sensors, columns)) > CANCELLED * terms):
        raise improper()


def _dynamics(form: SemiExplicit, is_discrete: bool) -> Eliminated:
    n = len(form.unknowns)
    stiffness, mass = (Sparse(M.shape[:1], M.shape[1:], M) for M in (form.A, form.E11))
    A = Eliminated((n,), (n,), stiffness, mass, float(form.multipliers), 0.0, np.ones(n))
    if is_discrete or not form.multipliers:
        return A
    return replace(A, _stand_in=-_BEYOND * (spectral_radius(A._apply, n, 24) or 1.0))


def _by_solves(form: SemiExplicit, ports: Tensors, is_discrete: bool) -> Tensors:
    """Eliminate z and p without forming anything but the responses of few inputs and outputs."""
    (B, C, D), A = ports, _dynamics(form, is_discrete)
    blocks, n = A._blocks, A._size[0]
    first = form.A.shape[0] - form.multipliers
    spans = slice(n), slice(n, first), slice(first, None)
    B1, B2, B3 = (chain(flat(form.left[span]), B) for span in spans)
    C1, C2, C3 = (chain(C, flat(form.right[:, span])) for span in spans)
    B1 = total(B1, chain(-blocks.A12, blocks.A22_inverse, B2))
    C1 = total(C1, chain(-C2, blocks.A22_inverse, blocks.A21))
    D = total(D, chain(-C2, blocks.A22_inverse, B2))
    if (constraint := A._constraint()) is not None:
        # An input in the constraint moves x at once. The state is the rest of x.
        pushed = chain(blocks.saddle_inverse, -blocks.p.H, B3)
        _require_proper(chain(blocks.p, pushed), C3)
        by_pressure = chain(C3, blocks.p, blocks.saddle_inverse, blocks.x.H)
        B1 = total(B1, chain(blocks.schur, blocks.x, pushed))
        D = total(D, chain(C1, blocks.x, pushed), chain(by_pressure, B1))
        C1 = chain(total(C1, chain(by_pressure, blocks.schur)), constraint.projector)
    is_ordinary = constraint is None and is_small(n)
    tensors = A, chain(blocks.mobility, B1), C1, D
    is_formed = is_ordinary, *map(is_thin, tensors[1:])
    return tuple(
        dense(T._unfolded()) if formed and not is_zero(T) else T
        for T, formed in zip(tensors, is_formed)
    )


def _as_sparse(tensor: PairedTensor, name: str) -> sparse.csr_array:
    if tensor._band is not None:
        return sparse.csr_array(tensor._band[0])
    remedy = "With a singular E, give both E and A as sparse matrices."
    return sparse.csr_array(tensor._unfolded(name, remedy))


def eliminated(E: PairedTensor, tensors: Tensors, is_discrete: bool) -> tuple[Tensors, Array]:
    """The flat A, B, C and D of an ordinary system, and the unknowns that its states stand for."""
    A, size = tensors[0], E._size[0]
    is_little = is_small(size)
    if not (is_little and A._is_dense):
        stiffness, mass = _as_sparse(A, "A"), _as_sparse(E, "E")
        if (form := semi_explicit(stiffness, mass, only_plain=is_little)) is not None:
            return _by_solves(form, tensors[1:], is_discrete), form.unknowns
        if not is_little and is_singular_pencil(stiffness, mass):
            raise singular_pencil()
    if not A._unfolds_cheaply:
        raise ValueError(
            f"E and A form a pencil of higher index, with {size:,} unknowns. At that size only "
            "index 1 and index 2 of Stokes' kind are taken, and only if no singular block of E, or "
            f"of the algebraic part of A, links over {DENSE_STATES:,} unknowns. Differentiate the "
            "constraints to lower the index, or give A as a dense array, which is reduced at any "
            "index"
        )
    advice = "Sparse matrices of index 1, or of Stokes' kind, need no dense work."
    with dense_work("eliminating the constraints", A, 100, advice):
        *matrices, unknowns = ordinary(*(T._unfolded() for T in (E, *tensors)))
    return tuple(map(dense, matrices)), unknowns
