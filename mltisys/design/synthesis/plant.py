"""A generalized plant as matrices, and the changes of variables that simplify it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from mltisys._checks import Array
from mltisys.kernels.balancing import balance
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import triangle
from mltisys.systems.system import MLTISystem

#: Dividing by a return difference this small leaves fewer than four digits.
_ILL_POSED = 1e-12


def net(first: Array | float, left: Array, right: Array) -> Array:
    """``first + left @ right``, with exact zeros where all that remains is rounding."""
    total, terms = first + left @ right, np.abs(first) + np.abs(left) @ np.abs(right)
    return np.where(np.abs(total) > 1e-14 * terms, total, 0)


def divided(matrix: Array, columns: Array) -> Array:
    """``matrix^-1 columns``, whatever the units of the states."""
    even, scale = balance(matrix)
    return scale[:, None] * np.linalg.solve(even, columns / scale[:, None])


class Matrices(NamedTuple):
    """A small system."""

    A: Array
    B: Array
    C: Array
    D: Array

    def bilinear(self, sign: int) -> Matrices:
        """Substitute ``z = (1 + s) / (1 - s)``, or for a `sign` of -1 undo that."""
        A, B, C, D = self
        unit = np.eye(len(A))
        shifted = unit + sign * A
        moved, inverse = np.split(divided(shifted, np.hstack([A - sign * unit, unit])), 2, axis=1)
        B = inverse @ B
        return Matrices(moved, np.sqrt(2) * B, np.sqrt(2) * C @ inverse, net(D, C, -sign * B))

    def is_ill_posed_with(self, gain: Array) -> bool:
        """Whether `fed_back` would divide by a matrix that is singular within rounding."""
        return bool((np.abs(np.linalg.eigvals(gain @ self.D) - 1) < _ILL_POSED).any())

    def fed_back(self, gain: Array) -> Matrices:
        """With `gain` times the output added to the input."""
        A, B, C, D = self
        loop = np.linalg.inv(np.eye(len(gain)) - gain @ D)
        drive = loop @ gain @ C
        return Matrices(A + B @ drive, B @ loop, C + D @ drive, D @ loop)


class Plant(NamedTuple):
    """Inputs (w, u) and outputs (z, y), each in that order."""

    A: Array
    B1: Array
    B2: Array
    C1: Array
    C2: Array
    D11: Array
    D12: Array
    D21: Array
    D22: Array

    @staticmethod
    def split(whole: Matrices, nmeas: int, ncon: int) -> Plant:
        A, B, C, D = whole
        p, m = len(C) - nmeas, B.shape[1] - ncon
        corners = D[:p, :m], D[:p, m:], D[p:, :m], D[p:, m:]
        return Plant(A, B[:, :m], B[:, m:], C[:p], C[p:], *corners)

    @staticmethod
    def of(sys: MLTISystem, nmeas: int, ncon: int) -> Plant:
        whole = Matrices(*(t._unfolded("the synthesis").astype(sys.dtype) for t in sys._data[:4]))
        return Plant.split(whole, nmeas, ncon)._compact().H._compact().H

    @property
    def whole(self) -> Matrices:
        A, B1, B2, C1, C2, D11, D12, D21, D22 = self
        D = np.block([[D11, D12], [D21, D22]])
        return Matrices(A, np.hstack([B1, B2]), np.vstack([C1, C2]), D)

    @property
    def H(self) -> Plant:
        """The adjoint, in which estimating is controlling."""
        A, B1, B2, C1, C2, D11, D12, D21, D22 = map(adj, self)
        return Plant(A, C1, C2, B1, B2, D11, D21, D12, D22)

    def _compact(self) -> Plant:
        """With no more entries of z than are independent, as where z is a whole field."""
        rows = np.hstack([self.C1, self.D11, self.D12])
        if len(rows) <= 2 * rows.shape[1]:
            return self
        C1, D11, D12 = np.split(triangle(rows), np.cumsum(self.B1.shape), axis=1)
        return self._replace(C1=C1, D11=D11, D12=D12)

    def normalized(self) -> tuple[Plant, Array, float]:
        """Turn z and mix u so that ``D12 = [0; I]``. Also the map to the old u, and its rcond."""
        units = np.linalg.norm(self.D12, axis=0)
        U, sizes, Vh = np.linalg.svd(self.D12 / units)
        p, m = self.D12.shape
        turn, mix = adj(np.roll(U, -m, axis=1)), adj(Vh) / sizes / units[:, None]
        changed = self._replace(
            B2=self.B2 @ mix,
            C1=net(0, turn, self.C1),
            D11=net(0, turn, self.D11),
            D12=np.eye(p, m, m - p),
            D22=self.D22 @ mix,
        )
        return changed, mix, float(sizes[-1] / sizes[0])

    def cancelled(self) -> tuple[Array, Array, Array]:
        """For ``D12 = [0; I]``: A and C1 once u cancels the end of z, and the gain that does."""
        m = self.B2.shape[1]
        gain = -self.C1[-m:]
        return net(self.A, self.B2, gain), np.vstack([self.C1[:-m], 0 * gain]), gain

    def continuous(self) -> tuple[Plant, Array]:
        """The continuous problem that equals this discrete one, after the feedback ``u = K y``.

        That feedback is zero unless a pole must be moved away from -1.
        """
        (p, m), whole = self.D22.shape, self._replace(D22=0 * self.D22).whole
        gain = np.zeros((m, p))
        if np.abs(np.linalg.eigvals(self.A) + 1).min(initial=1) < 1e-4:
            near = self.C2 @ divided(-1.2345 * np.eye(len(self.A)) - self.A, self.B2)
            gain = 0.3 * np.linalg.pinv(near)
            whole = whole.fed_back(block_diag(np.zeros(self.D11.shape[::-1]), gain))
        return Plant.split(whole.bilinear(1), p, m), gain

    def loop(self, K: Matrices) -> Array:
        """The A of the closed loop, if D22 is zero."""
        direct = self.A + self.B2 @ K.D @ self.C2
        return np.block([[direct, self.B2 @ K.C], [K.B @ self.C2, K.A]])
