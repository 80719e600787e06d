"""What a rational Krylov space asks of a stable plant: products, shifted solves and a norm."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np

from mltisys._checks import Array
from mltisys.kernels.columns import Solver
from mltisys.projection.scaling import Rates, Scaled
from mltisys.spectra.regions import Region
from mltisys.tensors.forms.sum import split_low_rank
from mltisys.tensors.solvers import solver_near


class Dynamics(Protocol):
    """``M dx/dt = K x`` in the inner product of the `mass` M, or given `dual` that with ``K^H``."""

    region: Region
    rates: Rates
    dtype: np.dtype
    #: A sparse Hermitian matrix; None stands for the identity.
    mass: Any
    #: Whether K is Hermitian, so that the two sides are one.
    is_hermitian: bool
    #: Whether a solve costs less than a pass over the basis, so that each step is worth two.
    has_cheap_solves: bool
    #: As for a `Scaled` system.
    partition: tuple[Array, list[Array | None]]

    def apply(self, states: Array, dual: bool) -> Array:
        """``K states``."""

    def solver(self, shift: complex, dual: bool, tol: float) -> Solver:
        """Solve with ``K - shift M``, to a relative residual of `tol` or better."""

    def cheapest_shift(self, shift: complex) -> complex:
        """`shift`, or a close one at which solves cost less."""


class InScale:
    """The `Dynamics` of any tensor, in the plain norm of its scaled states."""

    mass, is_hermitian = None, False

    def __init__(self, system: Scaled) -> None:
        self.system, self.region, self.rates = system, system.region, system.rates
        self.dtype, self.partition = system.A.dtype, system.partition
        # A solve axis by axis takes no longer than a few products.
        plant = split_low_rank(system.A)[0]
        self.has_cheap_solves = plant is not None and plant._factorwise() is not None

    def apply(self, states: Array, dual: bool) -> Array:
        return (self.system.H if dual else self.system).A._apply(states)

    def solver(self, shift: complex, dual: bool, tol: float) -> Solver:
        return solver_near((self.system.H if dual else self.system).A, shift)

    def cheapest_shift(self, shift: complex) -> complex:
        return shift
