"""Sensors in units of their noise, and what a frame with gaps still says."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from mltisys._checks import EPS, Array
from mltisys.design.weights import require_definite
from mltisys.kernels.blas import adj, hermitian_part
from mltisys.kernels.columns import selection
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.protocols.diagonal import stored_diagonal

#: A cosine, or a squared sine, below this is the rounding of a singular value decomposition.
_ROUNDING = 50 * EPS


class Whitening:
    """The map that makes the sensors' noise independent and of variance 1."""

    def __init__(self, RN: PairedTensor) -> None:
        variances = stored_diagonal(RN)
        if variances is None:
            matrix = RN._unfolded("RN", "For independent sensors give a number, or mlti.diag.")
            if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
                variances = matrix.diagonal()
        if variances is None:
            require_definite(RN, "RN", semi=False)
            root = np.linalg.cholesky(hermitian_part(matrix))
            self._factor = solve_triangular(root, np.eye(len(root)), lower=True)
        elif (variances.real > 0).all():
            self._factor = 1 / np.sqrt(variances.real)
        else:
            raise ValueError("RN must be positive definite, but has a variance of zero or less")

    def __call__(self, columns: Array) -> Array:
        factor = self._factor
        return factor[:, None] * columns if factor.ndim == 1 else factor @ columns

    def spoilt(self, missing: Array) -> Array:
        """An orthonormal basis of the directions that the `missing` sensors leave unknown."""
        if self._factor.ndim == 1:
            return selection(len(missing), np.flatnonzero(missing))
        return np.linalg.qr(self._factor[:, missing])[0]

    def without(self, missing: Array, columns: Array) -> Array:
        """Whitened `columns` with those directions taken out."""
        if self._factor.ndim == 1:
            return np.where(missing[:, None], 0, columns)
        spoilt = self.spoilt(missing)
        return columns - spoilt @ (adj(spoilt) @ columns)


class View(NamedTuple):
    """A frame with gaps, as a full one with unknown errors b.

    The readings are those of all sensors plus ``unknown @ b``, and ``trust * b`` has the variance
    1 about ``hints @ frame``. The trust in a sensor that is missing is 0.
    """

    #: Takes a whitened frame to the readings; None if it is them.
    reader: Array | None
    unknown: Array
    trust: Array
    hints: Array


class Sensors:
    """The `rows` that give readings with unit noise. There are never more of them than states."""

    def __init__(self, C: Array, whitening: Whitening) -> None:
        self.whitening, self.rows = whitening, whitening(C)
        self._basis: Array | None = None
        if len(C) > C.shape[1]:
            self._basis, self.rows = np.linalg.qr(self.rows)

    def view(self, missing: Array) -> View:
        """How to read the frames that lack the `missing` sensors."""
        if self._basis is None:
            unknown = self.whitening.spoilt(missing)
            count = unknown.shape[1]
            return View(None, unknown, np.zeros(count), np.zeros((count, len(missing))))
        if missing.all():
            seen = np.zeros_like(self._basis)
        else:
            seen = self.whitening.without(missing, self._basis)
        left, cosines, right = np.linalg.svd(seen, full_matrices=False)
        weakened = 1 - cosines**2 > _ROUNDING
        sines = np.sqrt(1 - cosines[weakened] ** 2)
        trust = np.where(cosines > _ROUNDING, cosines, 0)[weakened]
        hints = -(sines * (trust > 0))[:, None] * adj(left[:, weakened])
        return View(adj(seen), adj(right[weakened]) * sines, trust, hints)
