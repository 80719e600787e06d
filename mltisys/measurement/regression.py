"""The last step of identification: C, D and the offset, by regression on the states."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys.measurement.components import Survey, squares
from mltisys.measurement.runs import Log

#: Regressors of norm 1 that are dependent to this level count as one.
_DEPENDENT = 1e-12
#: An output whose values hold less of some regressor's energy than this cannot be fitted.
_UNSEEN = 1e-8
#: Residuals are compared with those this many frames later. Two lags see any frequency.
_LAGS = (1, 2)


def column_space(matrix: Array) -> tuple[Array, Array]:
    """An orthonormal basis of the columns, and the map from its coefficients to theirs."""
    norms = np.sqrt(squares(matrix))
    norms[norms == 0] = 1
    left, sizes, right = np.linalg.svd(matrix / norms, full_matrices=False)
    rank = int((sizes > _DEPENDENT * sizes[0]).sum())
    return left[:, :rank], right[:rank].conj().T / sizes[:rank] / norms[:, None]


@dataclass(frozen=True, eq=False)
class Readout:
    """The regression of each output, in its own units, and what it leaves."""

    #: A row for each output and a column for each regressor; the last is the offset.
    coefficients: Array
    noise: Array
    dead: Array
    fit: float
    #: The share of an output's variance that is left and is not white, on average.
    missed: float


def _coefficients(log: Log, seen: Survey, basis: Array) -> tuple[Array, Array]:
    """Each output's least squares over the samples that it has, and those with too few."""
    p = basis.shape[1]
    dead = seen.per_output <= p
    patchy = np.flatnonzero(~dead & (seen.per_output < np.count_nonzero(seen.per_sample)))
    require_fit((len(dead), p), log.dtype, "the output operator")
    require_fit((len(patchy), p, p), log.dtype, "the fit of outputs with gaps")
    products, lost = np.zeros((p, len(dead)), log.dtype), np.zeros((len(patchy), p, p), log.dtype)
    for samples, frames in seen.scaled(log):
        missing, rows = np.isnan(frames), basis[samples]
        frames[missing] = 0
        products += rows.conj().T @ frames
        gaps = missing[:, patchy].T.astype(float)
        for k in range(p):
            lost[:, k] += gaps @ (rows[:, k, None].conj() * rows)
    grams = np.eye(p) - lost
    is_seen = np.linalg.eigvalsh(grams)[:, 0] > _UNSEEN
    dead[patchy[~is_seen]], patchy = True, patchy[is_seen]
    products[:, patchy] = np.linalg.solve(grams[is_seen], products.T[patchy, :, None])[..., 0].T
    products[:, dead | (seen.span == 0)] = 0
    return products, dead


def fit_readout(log: Log, seen: Survey, regressors: Array) -> Readout:
    """Regress the whole outputs on signals whose last is constant, in two passes."""
    basis, back = column_space(regressors * (seen.per_sample > 0)[:, None])
    products, dead = _coefficients(log, seen, basis)
    energy, left = np.zeros((2, len(dead)))
    echoes = np.zeros((len(_LAGS), len(dead)), log.dtype)
    earlier = np.zeros((max(_LAGS), len(dead)))
    for samples, frames in seen.scaled(log):
        missing = np.isnan(frames)
        frames[missing] = 0
        energy += squares(frames)
        frames -= basis[samples] @ products
        frames[missing] = 0
        left += squares(frames)
        joined = np.concatenate([earlier, frames])
        for echo, lag in zip(echoes, _LAGS):
            echo += np.einsum("ij,ij->j", joined[len(earlier) - lag : -lag].conj(), frames)
        earlier = joined[-len(earlier) :]
    coefficients = (back @ products * seen.span).T
    coefficients[:, -1] = np.where(dead, np.nan, coefficients[:, -1] + seen.mean)
    noise = seen.span * np.sqrt(left / np.maximum(seen.per_output - len(products), 1))
    varying = ~dead & (seen.span > 0)
    if not varying.any():
        raise ValueError("the log is too short: no output has enough values to be fitted")
    weights = varying * (seen.span / seen.span[varying].max()) ** 2
    return Readout(
        coefficients,
        np.where(dead, np.nan, noise),
        dead,
        float(1 - np.sqrt(weights @ left / (weights @ energy))),
        float(np.mean(np.abs(echoes).max(axis=0)[varying] / energy[varying])),
    )
