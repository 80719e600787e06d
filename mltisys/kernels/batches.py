"""Stacks of small matrices, as (count, rows, columns), each with units of its own."""

import numpy as np

from mltisys._checks import Array
from mltisys.kernels.exponential import halvings, pade_increment
from mltisys.kernels.units import similar


def peaks(stack: Array) -> Array:
    """The largest entry of each matrix, in absolute value."""
    return np.abs(stack).max(axis=(-2, -1), initial=0)


def solved(stack: Array, targets: Array) -> Array:
    """The solutions; a singular matrix gives NaN, and does not stop the others."""
    with np.errstate(all="ignore"):
        if stack.shape[-1] == 1:
            return targets / np.where(stack == 0, np.nan, stack)
        try:
            return np.linalg.solve(stack, targets)
        except np.linalg.LinAlgError:
            bad = ~np.isfinite(np.linalg.slogdet(stack)[1])[..., None, None]
            regular = np.where(bad, np.eye(stack.shape[-1]), stack)
            return np.where(bad, np.nan, np.linalg.solve(regular, targets))


def inverses(stack: Array) -> Array:
    """The inverses, or NaN."""
    return solved(stack, np.broadcast_to(np.eye(stack.shape[-1]), stack.shape))


def balancing(stack: Array) -> Array:
    """Powers of two that even out rows and columns (Osborne's iteration).

    A state that is linked one way only is scaled until that link is no faster than the rest.
    """
    count, n = stack.shape[:2]
    scale, sizes = np.ones((count, n)), np.abs(stack)
    if n == 1:
        return scale
    diagonal = np.einsum("kii->ki", stack)
    own = np.minimum(np.abs(diagonal), np.abs(diagonal - 1)).max(axis=1)
    np.einsum("kii->ki", sizes)[:] = 0
    rate = np.maximum(own, peaks(np.sqrt(sizes) * np.sqrt(sizes.swapaxes(1, 2))))
    for _ in range(30):
        before = scale.copy()
        for i in range(n):
            row, column = sizes[:, i].sum(axis=1), sizes[:, :, i].sum(axis=1)
            with np.errstate(all="ignore"):
                step = np.sqrt(row / column)
                step = np.where(column == 0, np.maximum(row / rate, 1), step)
                step = np.where(row == 0, np.minimum(rate / column, 1), step)
                step = np.exp2(np.trunc(np.nan_to_num(np.log2(step), posinf=0, neginf=0)))
            sizes[:, i] /= step[:, None]
            sizes[:, :, i] *= step[:, None]
            scale[:, i] *= step
        if np.array_equal(scale, before):
            break
    return scale


def spectra(stack: Array) -> Array:
    """The eigenvalues, as (count, n)."""
    return stack[:, 0].copy() if stack.shape[1] == 1 else np.linalg.eigvals(stack)


def _exponentials(stack: Array) -> Array:
    """Scaling and squaring of the degree 13 Pade approximant, each as often as it needs."""
    squarings = halvings(stack)
    halved = np.ldexp(1.0, -squarings)[:, None, None] * stack
    result = np.eye(stack.shape[1]) + pade_increment(halved)
    for done in range(squarings.max(initial=0)):
        part = result[squarings > done]
        result[squarings > done] = part @ part
    return result


def phi_stacks(stack: Array, terms: int = 0) -> list[Array]:
    """``exp(z)`` of each matrix, then `terms` more of ``(exp(z) - 1) / z`` and so on."""
    count, n = stack.shape[:2]
    if n == 1 and not terms:
        return [np.exp(stack)]
    scale, size = balancing(stack), n * (terms + 1)
    top = np.empty((count, n, size), stack.dtype)
    for start in range(0, count, chunk := max(1, 2**18 // size**2)):
        own = slice(start, start + chunk)
        augmented = np.tile(np.eye(size, k=n, dtype=stack.dtype), (len(stack[own]), 1, 1))
        augmented[:, :n, :n] = similar(stack[own], scale[own])
        top[own] = _exponentials(augmented)[:, :n]
    return [similar(part, 1 / scale) for part in np.split(top, terms + 1, axis=2)]
