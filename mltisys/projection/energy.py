"""Sparse plants that only lose energy, as pencils in the inner product of that energy."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mltisys._checks import EPS, Array
from mltisys.errors import ConvergenceError, NoSolutionError, TooLargeError
from mltisys.kernels.balancing import symmetrizing_exponents
from mltisys.kernels.chains import growth_bounds
from mltisys.kernels.columns import Solver
from mltisys.kernels.lu import Orderings
from mltisys.kernels.sparse_pencil import (
    Kept,
    SparsePencil,
    energy_falls,
    is_hermitian_sparse,
)
from mltisys.projection.scaling import Rates, spectral_radius
from mltisys.spectra.regions import LEFT_HALF_PLANE, Region
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.fields import diag
from mltisys.tensors.forms.quotients import mass_solver

#: The most by which the weights of two cells may differ. Beyond that they come from a flow, and an
#: error in the lightest cells would not show in the energy.
_WIDEST_WEIGHTS = 1e9
#: Beside the fastest rate, one below this may be a conserved quantity's.
_AT_REST = 1e-11


def _cell_weights(A: Any) -> Array:
    """A diagonal mass in whose norm the flat matrix `A` may only lose energy."""
    ones = np.ones(A.shape[0])
    if max(growth_bounds(A)) <= 100 * EPS * abs(A).max():
        return ones
    exponents = symmetrizing_exponents(A)
    if exponents is not None and 2 * np.ptp(exponents) < math.log2(_WIDEST_WEIGHTS):
        return np.exp2(-2 * exponents)
    # If cells only pass on what they have, the ratio of how long that takes to leave the plant,
    # forward and backward, is such a mass.
    right, left = (SparsePencil(-M).solver(0.0, tol=1e-6)(ones[:, None]) for M in (A, A.T.tocsr()))
    weights = np.abs(left / right)[:, 0]
    return weights if weights.max() < _WIDEST_WEIGHTS * weights.min() else ones


class Mesh:
    """The `Dynamics` of sparse matrices, with the factors that are `kept` from its solves."""

    region: Region = LEFT_HALF_PLANE
    partition: tuple[Array, list[Array | None]] = np.zeros(0, int), [None]

    def __init__(self, K: Any, E: PairedTensor, orderings: Orderings) -> None:
        #: Takes loads, such as the rows of C, to the states that have them.
        self.unweighed, mass = mass_solver(E), E._sparse()
        self.mass, self.dtype = mass, np.result_type(K.dtype, mass.dtype)
        self.is_hermitian = is_hermitian_sparse(K)
        pencil = SparsePencil(K, mass, orderings)
        adjoint = pencil if self.is_hermitian else SparsePencil(K.conj().T.tocsr(), mass, orderings)
        self._pencils, self.kept = (pencil, adjoint), Kept()
        fast = float(np.max(abs(K).sum(axis=1) / mass.diagonal().real))
        solve = self.solver(0.0, False, 1e-3)
        self.rates = Rates(1 / spectral_radius(lambda x: solve(mass @ x), K.shape[0], 6), fast)
        self.has_cheap_solves = not pencil.prefers_multigrid
        # Without symmetry the energy may fall far more slowly than any mode.
        self.margin = self.rates.slow / (2 if self.is_hermitian else 100)

    def apply(self, states: Array, dual: bool) -> Array:
        return self._pencils[dual].matrix @ states

    def solver(self, shift: complex, dual: bool, tol: float) -> Solver:
        return self._pencils[dual].solver(shift, self.kept, tol)

    def cheapest_shift(self, shift: complex) -> complex:
        return self.kept.cheapest_shift(shift)

    def loses_energy(self) -> bool:
        """Whether the energy falls at twice the rate `margin` or faster, which proves stability."""
        pencil = self._pencils[0]
        if not self.rates.slow > _AT_REST * self.rates.fast:
            return False
        return energy_falls(pencil.matrix, self.mass, self.margin, pencil.orderings)


def dissipative(stiffness: PairedTensor, mass: PairedTensor | None) -> Mesh | None:
    """The pencil of sparse tensors, or of a flat one with weights for its cells, if it is such."""
    K, M = stiffness._sparse(), None if mass is None else mass._sparse()
    if not np.all(K.diagonal().real < 0):
        return None
    if M is not None and not (np.all(M.diagonal().real > 0) and is_hermitian_sparse(M)):
        return None
    try:
        with np.errstate(all="ignore"):
            orderings = (mass or stiffness)._memo(Orderings)
            if mass is None:
                mass = diag(_cell_weights(K))
                K = mass._sparse() @ K
            mesh = Mesh(K, mass, orderings)
            return mesh if mesh.loses_energy() else None
    except (ConvergenceError, NoSolutionError, TooLargeError):
        return None
