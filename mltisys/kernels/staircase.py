"""Staircase forms: sequences of orthogonal rank decisions."""

import numpy as np

from mltisys._checks import Array
from mltisys.kernels.columns import fro
from mltisys.kernels.krylov import deflate


def unseen_subspace(T: Array, C: Array, noise_T: float, noise_C: float) -> Array:
    """The staircase: what is orthogonal to the rows of C, C T, C T^2 and so on."""
    k = len(T)
    centred = (T - np.trace(T) / k * np.eye(k)).conj().T
    seen, fresh, level, spread = np.zeros((k, 0)), C.conj().T, noise_C, fro(centred)
    while fresh.shape[1] and seen.shape[1] < k:
        directions, sizes, _ = np.linalg.svd(deflate(seen, fresh), full_matrices=False)
        count = min(int(np.count_nonzero(sizes > level)), k - seen.shape[1])
        if not count:
            break
        seen, fresh = np.hstack([seen, directions[:, :count]]), centred @ directions[:, :count]
        level = noise_T + spread * min(level / sizes[count - 1], 1e-9)
    return np.linalg.qr(seen, mode="complete")[0][:, seen.shape[1] :]


def deflated(matrix: Array, level: float, count: int | None = None) -> tuple[Array, Array, int]:
    """``Q^H matrix Q``, Q and k, where the leading k x k block is nilpotent within `level`.

    Null vectors are rotated to the front until none is left, or until there are `count`. Unlike
    its computed eigenvalues, this sees a defective zero eigenvalue sharply.
    """
    N, Q, k = matrix.copy(), np.eye(len(matrix), dtype=matrix.dtype), 0
    while k < (len(N) if count is None else count):
        _, sizes, rows = np.linalg.svd(N[k:, k:])
        found = int(np.count_nonzero(sizes <= level))
        if not (found := found if count is None else min(max(found, 1), count - k)):
            break
        turn = rows[::-1].conj().T
        N[:, k:], Q[:, k:] = N[:, k:] @ turn, Q[:, k:] @ turn
        N[k:] = turn.conj().T @ N[k:]
        N[k:, k : k + found] = 0
        k, level = k + found, max(level, min(30 * level, 1e-10 * fro(matrix)))
    return N, Q, k
