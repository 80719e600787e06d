"""Norms of systems that decouple: block by block, or along the axis if the channels are few."""

import math
from collections.abc import Callable

import numpy as np

from mltisys._checks import EPS, Array
from mltisys.analysis.peak import TOLERANCE, climbed, gain_at, peak_gain
from mltisys.analysis.transfer import boundary_points
from mltisys.equations.linear.modal import lyapunov_blocks
from mltisys.kernels.batches import inverses, solved, spectra
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import fro
from mltisys.projection.resonant import (
    MAX_CHANNELS,
    fractions,
    outers,
    resonant_loop,
    resonant_poles,
)
from mltisys.projection.spillover import resolving_frequencies
from mltisys.systems.system import MLTISystem
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.modal import decouple


def system_blocks(sys: MLTISystem) -> list[Array] | None:
    """Stacks of A, B, C and D in balanced units, if the system decouples as a whole."""
    if (found := decouple(sys.A, sys.D, sys.B, sys.C)) is None:
        return None
    (A, scale), (D, B, C) = found[0]._balanced, (tensor._blocks for tensor in found[1:])
    return [A, B / scale[:, :, None], C * scale[:, None, :], D]


def _gains(values: Array) -> Array:
    if min(values.shape[-2:]) == 1:
        return np.linalg.norm(values, axis=(-2, -1))
    return np.linalg.svd(values, compute_uv=False)[..., 0]


def bilinear(A: Array, B: Array, C: Array, D: Array) -> list[Array]:
    """The continuous system, or stack of them, with the gains of a discrete one; NaN if none."""
    identity, root = np.eye(A.shape[-1]), math.sqrt(2)
    inverse = inverses(A + identity)
    return [inverse @ (A - identity), root * inverse @ B, root * C @ inverse, D - C @ inverse @ B]


def _trials(A: Array, B: Array, C: Array, D: Array, level: Array) -> Array:
    """For each block, a frequency in every interval where its gain may be above its `level`."""
    C, D = C / level[:, None, None], D / level[:, None, None]
    inverse = inverses(np.eye(B.shape[2]) - adj(D) @ D)
    F, Q = A + B @ inverse @ adj(D) @ C, np.eye(C.shape[1]) + D @ inverse @ adj(D)
    H = np.block([[F, B @ inverse @ adj(B)], [-adj(C) @ Q @ C, -adj(F)]])
    edges = np.sort(spectra(H).imag, axis=1)
    return (edges[:, 1:] + edges[:, :-1]) / 2


def _block_peak(blocks: list[Array], dt: float | bool) -> tuple[float, float, float]:
    """The dense search in the best block so far, until no block's Hamiltonian shows a better."""
    A, B, C, D = bilinear(*blocks) if dt else blocks
    poles, identity, direct = spectra(A), np.eye(A.shape[1]), _gains(D)

    def highest(omega: Array) -> Array:
        solves = (solved(1j * w[:, None, None] * identity - A, B) for w in omega.T)
        return np.max([direct, *(_gains(C @ X + D) for X in solves)], axis=0)

    gains = highest(np.hstack([np.zeros((len(A), 1)), poles.imag, np.abs(poles)]))
    peak, omega, level = 0.0, 0.0, np.zeros(1)
    done = np.zeros(len(A), bool)
    while (gains := np.where(done, 0, gains)).max() > peak * (1 + TOLERANCE):
        done[best := gains.argmax()] = True
        a, b, c, d = (dense(stack[best].copy()) for stack in blocks)
        peak, omega = max((peak, omega), peak_gain(MLTISystem(a, b, c, d, dt)))
        # The Hamiltonian has no digits left at the level of D.
        level = np.maximum(peak * (1 + TOLERANCE), np.where(done, peak, direct) * (1 + 1e-7))
        gains = highest(_trials(A, B, C, D, level))
    ceiling = np.max(level[~done[: len(level)]], initial=peak * (1 + TOLERANCE))
    return peak, omega, float(ceiling - peak)


def along_the_axis(sys: MLTISystem) -> tuple[Callable[[Array], Array], Array] | None:
    """The transfer matrix of a lightly damped loop as a function of frequency, and its poles."""
    if max(sys.ninputs, sys.noutputs) > 2 * MAX_CHANNELS:
        return None
    if (loop := resonant_loop(sys.A, sys._region)) is None:
        return None
    plant, rank, D = loop.plant, loop.drives.shape[1], sys.D._unfolded()
    if (found := resonant_poles(sys.A, sys._region) if rank else (plant.values,)) is None:
        return None
    residues = outers(
        np.hstack([loop.senses, plant.outputs(sys.C.H._unfolded())]),
        np.hstack([loop.drives, plant.inputs(sys.B._unfolded())]),
    )
    # A repeated pole needs one fraction only.
    poles, owner = np.unique(plant.values, return_inverse=True)
    merged = np.zeros((len(poles), *residues.shape[1:]), complex)
    np.add.at(merged, owner, residues)
    # The loop is regular at a pole of the plant, but this formula is not.
    floor = 1e-9 * np.abs(found[0] - bool(sys.dt)).min()
    poles = np.where(poles == bool(sys.dt), poles - max(floor, 4 * EPS * bool(sys.dt)), poles)

    def values(omega: Array) -> Array:
        M = fractions(boundary_points(omega, sys.dt), poles, merged)
        fed = solved(np.eye(rank) - M[:, :rank, :rank], M[:, :rank, rank:])
        return D + M[:, rank:, rank:] + M[:, rank:, :rank] @ fed

    return values, found[0]


def resolving_grid(sys: MLTISystem, poles: Array, fraction: float) -> Array:
    """Intervals of frequency, each within this `fraction` of its distance from the poles."""
    return resolving_frequencies(poles, float(sys.dt), sys.dtype.kind == "f", fraction)


def _sampled_peak(sys: MLTISystem) -> tuple[float, float, float] | None:
    """Between samples this close a gain is smooth, so every peak shows among them."""
    if (found := along_the_axis(sys)) is None:
        return None
    values, omega = found[0], resolving_grid(sys, found[1], 0.7)

    def gain(frequency: float) -> float:
        return _gains(values(np.array([frequency])))[0]

    estimate, where = climbed(gain, omega, _gains(values(omega)), near=0.7)
    direct = 0.0 if sys.dt else float(np.linalg.norm(sys.D._unfolded(), 2))
    if direct >= estimate * (1 - TOLERANCE) > 0:
        return direct, math.inf, TOLERANCE * direct
    peak = gain_at(sys, where)
    return peak, where, float(2 * abs(peak - estimate) + TOLERANCE * peak)


def modal_peak(sys: MLTISystem) -> tuple[float, float, float] | None:
    """The peak gain, its frequency and its error, or None if the system has no such structure."""
    if (blocks := system_blocks(sys)) is None:
        return _sampled_peak(sys)
    peak, omega, error = _block_peak(blocks, sys.dt)
    return peak, abs(omega) if sys.dtype.kind == "f" else omega, error


def modal_h2_norm(sys: MLTISystem) -> float | None:
    """The H2 norm of a stable system, without feedthrough in continuous time."""
    if (blocks := system_blocks(sys)) is not None:
        A, B, C, D = blocks
        gramians = lyapunov_blocks(A, B @ adj(B), bool(sys.dt))
        return math.hypot(math.sqrt(max(np.vdot(C, C @ gramians).real, 0)), fro(D))
    if (found := along_the_axis(sys)) is None:
        return None
    # On intervals this short, Gauss's rule has nine digits or more.
    edges, (nodes, weights) = resolving_grid(sys, found[1], 1.0), np.polynomial.legendre.leggauss(8)
    halves = np.diff(edges)[:, None] / 2
    omega = (edges[:-1, None] + halves * (1 + nodes)).ravel()
    parts = np.array_split(omega, 1 + len(omega) // 2000)
    powers = np.concatenate([np.linalg.norm(found[0](part), axis=(1, 2)) ** 2 for part in parts])
    sides = 2 if sys.dtype.kind == "f" else 1
    integral = sides * powers @ (halves * weights).ravel()
    return math.sqrt(integral * (float(sys.dt) or 1.0) / (2 * np.pi))
