"""The norms of a large, stable system that has many signals, at both ends or in a loop.

The steps of a `Sweep` expand the transfer tensor in orthonormal rational functions, with one
matrix for each. What the steps leave of B bounds the error at every frequency.
"""

import math
from collections.abc import Iterator

import numpy as np

from mltisys._checks import Array
from mltisys._options import fits
from mltisys._progress import progress
from mltisys.analysis.peak import climbed, require_finite
from mltisys.equations.linear.sweep import Sweep
from mltisys.kernels.blas import adj
from mltisys.kernels.columns import fro
from mltisys.systems.system import MLTISystem
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.product import rows_times
from mltisys.tensors.forms.sum import has_wide_link
from mltisys.tensors.thin import column_batches, is_narrow, is_thin, some_columns

#: What the steps may leave of a state, for a peak gain whose error is of the first order in that.
_LEFT_OVER = 1e-9
#: Some dozens of matrices of the size of D are held, so each must be well within the size limit.
_SPARE = 8
#: Gains that differ by less than this share are equal within the error of the expansion.
_TIE = 1e-10


def is_wide(sys: MLTISystem) -> bool:
    """Whether `sys` has too many signals to be reduced, and not too many for these methods."""
    has_room = is_narrow(sys.nstates, min(sys.D._size)) and fits((_SPARE, *sys.D._size), sys.dtype)
    return has_room and (not is_thin(sys.D) or has_wide_link(sys.A))


class _Motions:
    """The sweep for `sys`, or for its transpose if that has fewer inputs."""

    def __init__(self, sys: MLTISystem) -> None:
        A, B, C, self.D = sys._data[:4]
        if sys.noutputs < sys.ninputs:
            A, B, C, self.D = A.T, C.T, B.T, self.D.T
        self.sweep, self.B = Sweep(A, sys._region, sys.dtype, _LEFT_OVER), B
        self.C: PairedTensor = rows_times(self.sweep.system.scale, C.H).H

    def starts(self) -> Iterator[tuple[slice, Array]]:
        """Each batch of the inputs, and the scaled states from which their motions start."""
        with progress("norm", self.B._size[1]) as bar:
            for batch in column_batches(self.B._size[1]):
                yield batch, self.sweep.entered(some_columns(self.B, batch))
                bar.update(batch.stop - batch.start)


def wide_h2_norm(sys: MLTISystem) -> float:
    """The H2 norm without the feedthrough."""
    motions, sizes = _Motions(sys), []
    for _, start in motions.starts():
        for _, parts, _ in motions.sweep.motion(start):
            sizes += [fro(motions.C._apply(part)) for part in parts]
    return math.hypot(*sizes)


class _Expansion:
    """The transfer tensor, or that of its bilinear transform, to within `error`."""

    def __init__(self, sys: MLTISystem) -> None:
        motions = _Motions(sys)
        sweep, C = motions.sweep, motions.C
        self.steps = sweep.steps
        self.D = np.array(motions.D._unfolded(), sys.dtype)
        self.terms = [np.empty_like(self.D) for step in self.steps for _ in step.parts]
        left = []
        for batch, start in motions.starts():
            if sweep.entry is not None:
                self.D[:, batch] -= C._apply(start) / np.sqrt(2)
                start = sweep.entry._apply(start)
            terms = iter(self.terms)
            for _, parts, rest in sweep.motion(start):  # noqa: B007
                for part in parts:
                    next(terms)[:, batch] = C._apply(part)
            left.append(fro(rest))
        # No motion that the steps have shrunk outlasts the sum of their time constants.
        duration = sum(-len(step.parts) / step.shift.real for step in self.steps)
        self.error = C._magnitude * duration * math.hypot(*left)

    def gain(self, omega: float) -> float:
        """The largest singular value at a finite frequency."""
        weights, passed = [], 1.0 + 0j
        for step in self.steps:
            own, rest = step.response(1j * omega)
            weights += list(passed * own)
            passed *= rest
        value = self.D.astype(complex)
        for weight, term in zip(weights, self.terms):
            value += weight * term
        size = np.abs(require_finite(value)).max() or 1.0
        value /= size
        return size * math.sqrt(max(np.linalg.eigvalsh(adj(value) @ value)[-1], 0))

    def grid(self, is_real: bool) -> Array:
        """Frequencies between which none of the functions turns by more than a right angle."""
        poles = np.array([step.shift.conjugate() for step in self.steps])
        pairs = np.array([len(step.parts) == 2 for step in self.steps])
        poles = np.append(poles, poles[pairs].conj())
        angles = np.linspace(-np.pi / 2, np.pi / 2, 201)[1:-1]
        fine = np.unique(poles.imag[:, None] - poles.real[:, None] * np.tan(angles))
        phase = sum(2 * np.arctan((fine - pole.imag) / -pole.real) for pole in poles)
        first = np.unique(np.floor(phase / (np.pi / 2)), return_index=True)[1]
        omega = np.unique([0.0, *fine[first], fine[-1]])
        return omega[omega >= 0] if is_real else omega


def wide_peak(sys: MLTISystem) -> tuple[float, float, float]:
    """The largest gain, its frequency, and a bound on the error of the gain at any frequency."""
    expansion = _Expansion(sys)
    grid, gains = expansion.grid(sys.dtype.kind == "f"), []
    with progress("peak gain", len(grid)) as bar:
        for omega in grid:
            gains.append(expansion.gain(omega))
            bar.update()
    peak, omega = climbed(expansion.gain, grid, np.array(gains), near=0.9, tie=_TIE)
    if (at_infinity := float(np.linalg.norm(expansion.D, 2))) > peak * (1 + _TIE):
        peak, omega = at_infinity, math.inf
    return peak, 2 * math.atan(omega) / float(sys.dt) if sys.dt else omega, expansion.error
