"""Products with an improper factor, whose derivatives its neighbour takes up.

``C (sI - A)^-1 B s`` is ``C (sI - A)^-1 A B + C B``, so a derivative costs no state.
"""

from __future__ import annotations

from collections import defaultdict
from functools import reduce

import numpy as np

from mltisys._checks import EPS
from mltisys._options import is_small
from mltisys.systems.improper import Polynomial, with_polynomial
from mltisys.systems.system import MLTISystem, derived
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.block_diagonal import side_by_side, stacked
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.forms.low_rank import zeros
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.sum import add

#: A sum below this share of its terms' moduli is zero but for rounding, in the sum or in its data.
_CANCELLED = 1000 * EPS

#: The terms of a polynomial, by their power.
_Terms = dict[int, list[PairedTensor]]


def _direct_gain(C: PairedTensor, B: PairedTensor) -> PairedTensor:
    """``C B`` without rounding noise, which would hide that the system rolls off faster."""
    product = multiply(C, B)
    # The zeros of a large plant come from its structure, and are exact.
    if not is_small(max(*B._size, *C._size)):
        return product
    gain, sizes = product._unfolded(), np.abs(C._unfolded()) @ np.abs(B._unfolded())
    return dense(np.where(np.abs(gain) > _CANCELLED * sizes, gain, 0))


def _taken_up(
    A: PairedTensor, B: PairedTensor, C: PairedTensor, D: PairedTensor, polynomial: Polynomial
) -> tuple[PairedTensor, _Terms]:
    """The system behind `polynomial`, as its new B and the terms that bypass its state."""
    drive: PairedTensor = zeros(B.row_shape, polynomial[0].col_shape)
    terms: _Terms = {len(polynomial): []}
    # By Horner's rule.
    for power, coefficient in reversed(list(enumerate(polynomial, 1))):
        terms[power].append(multiply(D, coefficient))
        drive = add(drive, multiply(B, coefficient))
        terms[power - 1] = [_direct_gain(C, drive)]
        drive = multiply(A, drive)
    return drive, terms


def on_channels(polynomial: Polynomial, sys: MLTISystem) -> Polynomial:
    """The polynomial of a factor that has been copied, as `sys`, for each channel."""
    if all(own._size == sys.D._size for own in polynomial):
        return polynomial
    shape = sys.D.row_shape
    return tuple(Identity(shape, shape, own._unfolded().item()) for own in polynomial)


def with_derivatives(
    joint: MLTISystem, G1: MLTISystem, P1: Polynomial, G2: MLTISystem, P2: Polynomial
) -> MLTISystem:
    """``(G2 + P2) (G1 + P1)``, given ``G2 G1`` as `joint`, whose state starts with that of G1."""
    P1, P2 = on_channels(P1, G1), on_channels(P2, G2)
    B, C = joint.B, joint.C
    terms: _Terms = defaultdict(list, {0: [joint.D]})
    if P1:
        drive, bypass = _taken_up(G2.A, G2.B, G2.C, G2.D, P1)
        B = add(B, stacked([zeros((G1.nstates,), (joint.ninputs,)), drive]))
        for power, own in bypass.items():
            terms[power] += own
    if P2:
        seen, bypass = _taken_up(G1.A.H, G1.C.H, G1.B.H, G1.D.H, tuple(own.H for own in P2))
        C = add(C, side_by_side([seen.H, zeros((joint.noutputs,), (G2.nstates,))]))
        for power, own in bypass.items():
            terms[power] += [term.H for term in own]
    for first_power, first in enumerate(P1, 1):
        for second_power, second in enumerate(P2, 1):
            terms[first_power + second_power].append(multiply(second, first))
    D, *polynomial = (reduce(add, terms[power]) for power in range(len(terms)))
    return with_polynomial(derived(joint, B=B, C=C, D=D), polynomial)
