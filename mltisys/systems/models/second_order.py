"""Mechanical models: mass, damping and stiffness."""

from __future__ import annotations

from functools import partial, reduce

import numpy as np
from scipy import sparse

from mltisys._checks import Array, is_scalar
from mltisys._options import is_small
from mltisys.equations.mass import Mass
from mltisys.systems.alignment import read_operator
from mltisys.systems.realization import read_realization
from mltisys.systems.system import Labels, MLTISystem
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.arguments import as_square
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.cpd import CPD
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.kron import Kron
from mltisys.tensors.forms.low_rank import is_zero, zeros
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.sparse import Sparse
from mltisys.tensors.forms.sum import add
from mltisys.tensors.labels import is_labelled
from mltisys.tensors.shapes import pad
from mltisys.tensors.thin import is_thin

#: A longer chain is better left sparse.
_LONGEST_FACTOR = 4096


def _placed(T: PairedTensor, place: Array, order: int, as_terms: bool) -> PairedTensor:
    """`T` with one more mode, along which it acts as the small matrix `place`."""
    rows, cols = (
        (*pad(shape, order), size) if size > 1 else shape
        for shape, size in zip((T.row_shape, T.col_shape), place.shape)
    )
    if is_zero(T):
        return zeros(rows, cols)
    if as_terms and (terms := T._terms()) is not None:
        ones = (np.ones((1, 1)),) * order
        if len(terms[0]) <= order:
            return CPD(rows, cols, tuple((*(term + ones)[:order], place) for term in terms))
    if T._is_dense or is_thin(T):
        return dense(np.kron(place, T._unfolded()), rows, cols)
    if (band := T._band) is not None:
        return Sparse(rows, cols, sparse.csr_array(sparse.kron(place, band[0], format="csr")))
    whole = (place.shape[0] * T._size[0],), (place.shape[1] * T._size[1],)
    return Kron(*whole, dense(place), T._reshaped(T._size[:1], T._size[1:]))._reshaped(rows, cols)


def _joined(order: int, *parts: tuple[PairedTensor, list[list[int]]]) -> PairedTensor:
    """The sum of placed tensors: a CPD if all of them are."""
    as_terms = all(is_zero(T) or T._terms() is not None for T, _ in parts)
    return reduce(add, (_placed(T, np.array(at, float), order, as_terms) for T, at in parts))


def _position_mass(M: PairedTensor) -> PairedTensor:
    """Any weight will do for ``q' = v``. The mass's diagonal scales q as it does v."""
    if (matrix := M._sparse()) is None or not matrix.diagonal().all():
        return Identity(M.row_shape, M.row_shape)
    return Sparse(M.row_shape, M.row_shape, sparse.diags_array(matrix.diagonal(), format="csr"))


def _companion(order: int, *operators: PairedTensor) -> tuple[PairedTensor, ...]:
    """A, B and C from the weight on ``q' = v`` and from K, D, B, C and Cv."""
    unit, K, D, B, C, Cv = operators
    A = _joined(order, (unit, [[0, 1], [0, 0]]), (K, [[0, 0], [-1, 0]]), (D, [[0, 0], [0, -1]]))
    return A, _joined(order, (B, [[0], [1]])), _joined(order, (C, [[1, 0]]), (Cv, [[0, 1]]))


def _as_factor(T: PairedTensor) -> PairedTensor:
    """A square matrix as a tensor of rank one, so that it can be decoupled."""
    if is_zero(T) or T._terms() is not None or T._size[0] != T._size[1]:
        return T
    return CPD(T.row_shape, T.col_shape, ((T._unfolded(),),))


def second_order(
    M: TensorLike,
    D: TensorLike,
    K: TensorLike,
    B: TensorLike,
    C: TensorLike,
    Cv: TensorLike = 0,
    *,
    states: Labels = None,
    inputs: Labels = None,
    outputs: Labels = None,
    name: str | None = None,
) -> MLTISystem:
    """Build the system ``M q'' + D q' + K q = B u``, ``y = C q + Cv q'``.

    The state has the modes of q and a last one, ``motion``, with the coordinates ``position`` and
    ``velocity``. If `M` is a scalar or of rank one, the factors of `D` and `K` are kept, so that a
    large plant can be decoupled. A sparse one with Rayleigh damping is reduced to its modes.

    Parameters
    ----------
    M : PairedTensor, array_like, sparse matrix or scalar
        The mass, invertible. One that is large and sparse is never inverted.
    D, K : PairedTensor, array_like, sparse matrix or scalar
        The damping and the stiffness.
    B, C, Cv : PairedTensor, array_like, sparse matrix or scalar
        Where the forces act, and what is measured of the positions and of the velocities.
    states, inputs, outputs, name
        As for `MLTISystem`; `states` labels the modes of q.

    See Also
    --------
    ss

    Examples
    --------
    >>> spring = mlti.second_order(2, 4, 10, 1, 1)
    >>> np.sort(spring.poles())
    array([-1.-2.j, -1.+2.j])
    >>> chain = 2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1)
    >>> mlti.second_order(1, 0.1, chain, 1, 1, states=["mass"]).state_labels
    {'mass': 3, 'motion': array(['position', 'velocity'], dtype='<U8')}
    """
    given = {"K": K, "D": D, "M": M}
    squares = [
        value if is_labelled(value) else as_square(value, key)
        for key, value in given.items()
        if not is_scalar(value)
    ]
    # The operator with the most modes says how q is folded.
    model = max(squares, key=lambda value: len(value.shape), default=0)
    sensor = Cv if is_scalar(C) and not is_scalar(Cv) else C
    driver, sensor = (1 if is_scalar(value) else value for value in (B, sensor))
    q, u, y = read_realization(model, driver, sensor, 0, states, inputs, outputs)[4:]
    if "motion" in q.names:
        raise ValueError("states labels the modes of q; the mode 'motion' is added to them")
    stiffness, damping, mass = (read_operator(value, key, q, q) for key, value in given.items())
    order, inertia = len(q.shape), Mass(mass, q.tensor_shape, "M")
    is_inverted = inertia.is_diagonal or inertia.factors
    terms = stiffness, damping, read_operator(B, "B", q, u)

    def with_mass() -> tuple[PairedTensor | None, list[PairedTensor]]:
        unit = _position_mass(mass)
        return _joined(order, (unit, [[1, 0], [0, 0]]), (mass, [[0, 0], [0, 1]])), [unit, *terms]

    def divided() -> tuple[PairedTensor | None, list[PairedTensor]]:
        shapes = mass.row_shape, mass.row_shape
        inverse = inertia.inverse if is_inverted else dense(inertia.inverse._unfolded(), *shapes)
        quotients = (inertia.in_range(partial(multiply, inverse), T) for T in terms)
        return None, [Identity(*shapes), *quotients]

    keeps_mass = not (is_inverted or mass._is_dense or is_small(2 * q.size))
    E, operators = with_mass() if keeps_mass else divided()
    operators += [read_operator(C, "C", y, q), read_operator(Cv, "Cv", y, q)]
    dynamics, forces, readings = _companion(order, *operators)
    if E is None and order == 1 and not is_small(2 * q.size) and q.size <= _LONGEST_FACTOR:
        factored = _companion(order, *map(_as_factor, operators))
        if factored[0]._modal() or factored[0]._factorwise():
            dynamics, forces, readings = factored
    labels = {**q.labels(), "motion": ["position", "velocity"]}
    signals = {"inputs": u.labels(), "outputs": y.labels()}
    return MLTISystem(dynamics, forces, readings, 0, 0, E=E, states=labels, name=name, **signals)
