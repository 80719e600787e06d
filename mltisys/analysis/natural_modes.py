"""`modes`: natural frequencies, damping ratios and shapes."""

from __future__ import annotations

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mltisys._checks import Array, as_choice, as_count, as_real_vector
from mltisys.projection.lowest_modes import Lowest, Wanted, lowest_modes
from mltisys.systems.modes import Modes, axis, dataset, labelled
from mltisys.systems.operands import require_system
from mltisys.systems.system import MLTISystem, SystemLike, named_parts
from mltisys.tensors.labels import unused

#: A shape whose imaginary part is below this, beside its peak of 1, is real.
_REAL = 1e-9


def chosen_modes(sys: MLTISystem, k: int | None, band: ArrayLike | None) -> tuple[Lowest, Array]:
    """The lowest modes of `sys`, and the indices of those that the two arguments ask for."""
    if (k is None) == (band is None):
        raise TypeError("give either k, the number of modes, or band=(low, high) in rad/s")
    if not sys.nstates:
        raise ValueError("sys has no states, and so no modes")
    if k is not None:
        if (count := as_count(k, "k", 1)) > sys.nstates:
            raise ValueError(f"k must be at most the system's {sys.nstates} states, got {count}")
        found = lowest_modes(sys.A, sys._region, Wanted(count))
        if count > len(found.frequencies):
            raise ValueError(
                f"k must be at most the system's {len(found.frequencies)} modes, got {count}"
            )
        return found, np.arange(count)
    ends = as_real_vector(band, "band") * (float(sys.dt) or 1.0)
    if len(ends) != 2 or not 0 <= ends[0] < ends[1]:
        raise ValueError(f"band must be two rising frequencies from 0 up, got {band!r}")
    found = lowest_modes(sys.A, sys._region, Wanted(1, float(ends[1])))
    return found, np.flatnonzero((found.frequencies >= ends[0]) & (found.frequencies <= ends[1]))


def _field(sys: MLTISystem, part: str | None) -> tuple[slice, Modes]:
    """The states that show a shape, and their labels: the positions of a mechanical part."""
    parts = dict(named_parts(sys._parts))
    name = max(parts, key=lambda name: parts[name].size) if part is None else part
    names = list(parts)
    start = sum(parts[other].size for other in names[: names.index(as_choice(name, "part", names))])
    field = parts[name]
    last = field.coords[-1]
    if len(field.shape) > 1 and last is not None and list(last) == ["position", "velocity"]:
        field = Modes(field.names[:-1], field.shape[:-1], field.coords[:-1])
    return slice(start, start + field.size), field


def modes(
    sys: SystemLike, k: int | None = None, *, band: ArrayLike | None = None, part: str | None = None
) -> xr.Dataset:
    """Compute the modes of lowest frequency, with their damping and their shapes.

    A mode is a pair of conjugate poles, or a real pole, and its frequency and damping ratio are
    those of `damp`. Where damping leaves the undamped shapes of a `second_order` plant uncoupled,
    as Rayleigh's does, each shape is one mode, and its damping ratio may exceed 1. On a large
    sparse structure a Sturm count shows that none is missing, repeated ones included.

    Parameters
    ----------
    sys : MLTISystem
    k : int, optional
        How many modes, from the lowest frequency up. Rigid motions count, with frequency 0.
    band : (float, float), optional
        Instead of `k`: all modes between these frequencies, in rad per unit time.
    part : str, optional
        The part of a joint state whose shapes are returned; by default the largest.

    Returns
    -------
    xarray.Dataset
        ``frequency`` in rad per unit time, ``damping`` (NaN at frequency 0) and ``shape``, along
        ``mode``, which counts from 1 at the lowest mode of all. A shape has the labels of the
        state, or of a `second_order` plant's positions, and its largest entry is 1. It is complex
        if its points do not move in step.

    See Also
    --------
    plot_modes, modal_reduction, damp

    References
    ----------
    R. G. Grimes, J. G. Lewis and H. D. Simon, "A shifted block Lanczos algorithm for solving sparse
    symmetric generalized eigenproblems", SIAM J. Matrix Anal. Appl. 15 (1994).

    Examples
    --------
    >>> springs = [[5, -4], [-4, 5]]
    >>> pair = mlti.second_order(1, 0.6, springs, [[1], [0]], [[0, 1]], states=["mass"])
    >>> found = mlti.modes(pair, 2)
    >>> found["frequency"].values, found["damping"].values
    (array([1., 3.]), array([0.3, 0.1]))
    >>> found["shape"].sel(mode=1).values
    array([1., 1.])
    """
    sys = require_system(sys)
    span, field = _field(sys, part) if sys.nstates else (slice(0), sys._data.states)
    found, which = chosen_modes(sys, k, band)
    shapes = found.shapes(which)[span]
    peaks = shapes[np.abs(shapes).argmax(axis=0), np.arange(len(which))]
    shapes = shapes / np.where(peaks == 0, 1, peaks)
    shapes = shapes.real if np.abs(shapes.imag).max(initial=0) < _REAL else shapes
    numbers = axis(unused("mode", set(field.names)), which + 1)
    arrays = {
        "frequency": labelled(
            found.frequencies[which] / (float(sys.dt) or 1.0), [numbers], "frequency"
        ),
        "damping": labelled(found.ratios[which], [numbers], "damping"),
        "shape": labelled(shapes, [field, numbers], "shape"),
    }
    return dataset(arrays, {})
