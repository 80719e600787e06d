"""RADI for many inputs, which keeps the gain and the residual's factor and nothing else.

Both forms add a term ``V Y^-1 V^H`` to X at each step. `WideRadi` rises from zero, and needs a
weight of low rank. `FallingRadi` takes any weight: it starts from the cost of a stabilizing gain,
whose residual ``-F F^H`` has only the rank of B.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg

from mltisys._checks import Array
from mltisys.equations.radi import Radi, step_weight, surviving
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import beside, fro, rough_basis, times
from mltisys.kernels.units import group_norms
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.thin import BATCH, column_batches

#: Shifts are chosen from so many random combinations of the columns, over so many steps.
_SAMPLES, _MEMORY = 2, 16
#: The norm of the residual is estimated from its images of so many random states.
_PROBES = 8
#: Beside the largest group of states, the gain on one below this is rounding noise.
_NOISE = 1e-8


def _add_product(total: Array, V: Array, mixing: Array) -> None:
    """Add ``V @ mixing`` to `total` in place."""
    for batch in column_batches(total.shape[1], 4 * BATCH):
        total[:, batch] += times(V, mixing[:, batch])


@dataclass
class WideRadi(Radi):
    """The iteration of `Radi` without its factor Z. It overwrites F."""

    #: Combinations of the columns of the latest V.
    _recent: list[Array] = field(default_factory=list)
    _norm: float | None = None
    #: What the steps have added to X, times the `_probes`.
    _images: Array = field(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._images = np.zeros((len(self.F), 4), self.F.dtype)

    @property
    def gain(self) -> Array:
        """``X B``."""
        return self.feedback

    @property
    def solution(self) -> PairedTensor:
        """All that is known of X: the gain in the caller's coordinates."""
        return dense(self.system.outward(self.gain), self.adjoint.row_shape).H

    @property
    def residual(self) -> float:
        """An estimate of the Frobenius norm of the residual."""
        if self._norm is None:
            probes = np.random.default_rng(0).standard_normal((_PROBES, len(self.F)))
            self._norm = fro(times(self.F, adj(probes @ self.F))) / np.sqrt(_PROBES)
        return self._norm

    def gain_error(self) -> float:
        """How far the residual can move the gain over the longest time constant, at worst."""
        groups = self.system.groups
        left, sizes = group_norms(self.F, groups), group_norms(self.gain, groups)
        missing = self.B._magnitude * fro(left) * left / (2 * self.slowest)
        return float(np.max(missing / np.maximum(sizes, _NOISE * sizes.max() or 1.0)))

    def _probed(self) -> Array:
        return self._images

    def add(self, columns: Array) -> None:
        _add_product(self.feedback, columns, self.reach(columns))
        self._images += times(columns, adj(columns) @ self._probes())

    def _sample(self, columns: Array) -> Array:
        mixing = np.random.default_rng(1).standard_normal((columns.shape[1], _SAMPLES))
        return times(columns, mixing)

    def _speedup(self, rates: Array, B: Array, F: Array) -> Array:
        """What the rest of the gain will add to the squares of some modes' `rates` of decay."""
        return (np.linalg.norm(B, axis=1) * np.linalg.norm(F, axis=1)) ** 2

    def _shift(self) -> complex:
        """The shift that leaves least of a sample of the residual, by the poles that it shows."""
        sample = self._sample(self.F)
        basis = rough_basis(beside(sample, self.adjoint._apply(sample), *self._recent))
        B, F = self.reach(basis), adj(basis) @ self.F
        loop = adj(basis) @ self.adjoint._apply(basis) - adj(basis) @ self.feedback @ adj(B)
        T, U = linalg.schur(loop, output="complex")
        rates = np.abs(np.diagonal(T).real)
        rates = np.sqrt(rates**2 + self._speedup(rates, adj(U) @ B, adj(U) @ F))
        rates = np.maximum(rates, 1e-7 * np.abs(np.diagonal(T)) + 1e-14 * self.system.rates.slow)
        poles = -rates + 1j * np.diagonal(T).imag
        shares = np.linalg.norm(adj(U) @ (adj(basis) @ sample), axis=1) ** 2 / rates
        is_real = np.isrealobj(self.F)

        def left_per_solve(shift: complex) -> float:
            shifts = [shift, shift.conjugate()] if is_real and shift.imag else [shift]
            # The loop acts on F, so a step removes the mode at the shift's conjugate.
            left = shares @ surviving(poles.conj(), shifts) ** 2 / shares.sum()
            return float(left ** (1 / len(shifts)))

        oscillating = poles[np.abs(poles.imag) > 0.1 * rates].conj()
        return min([*(-np.abs(poles)).tolist(), *oscillating.tolist()], key=left_per_solve)

    def _mixings(self, E: Array, VB: Array) -> tuple[Array, Array, Array]:
        """The constant term of the equation for Y, and how ``V Y^-1`` joins F and the feedback."""
        return adj(E) @ E + VB @ adj(VB), adj(E), VB

    def _advance(self, V: Array, E: Array, L: Array) -> None:
        constant, to_residual, to_feedback = self._mixings(E, self.reach(V))
        root = step_weight(L, constant)
        inverse = adj(root) @ root
        _add_product(self.F, V, inverse @ to_residual)
        _add_product(self.feedback, V, inverse @ to_feedback)
        self._images += times(V, inverse @ adj(adj(self._probes()) @ V))
        samples = [self._sample(part) for part in np.hsplit(V, len(L))]
        self._recent, self._norm = [*self._recent, *samples][-_MEMORY:], None


@dataclass
class FallingRadi(WideRadi):
    """X is the cost of the stabilizing `feedback`, and F is Newton's correction to that gain.

    Each step lowers X and keeps both facts true. Written for ``X B`` instead of the feedback, it
    would lose digits wherever the start costs far more than the optimum.
    """

    @property
    def gain(self) -> Array:
        return self.feedback + self.F

    def _speedup(self, rates: Array, B: Array, F: Array) -> Array:
        return 2 * rates * np.maximum(np.sum(B.conj() * F, axis=1).real, 0)

    def _mixings(self, E: Array, VB: Array) -> tuple[Array, Array, Array]:
        cross = VB @ E
        return adj(E) @ E - cross - adj(cross), adj(E) - VB, -adj(E)
