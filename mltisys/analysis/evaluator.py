"""The transfer tensor of a system of any size: by one Schur form, or by shifted solves."""

from contextlib import suppress

import numpy as np

from mltisys._caching import cached_property
from mltisys._checks import Array
from mltisys._options import fits, require_fit
from mltisys._progress import progress
from mltisys.analysis.transfer import (
    Transfer,
    boundary_points,
    continuous_poles,
    frequency_grid,
    without_integrators,
)
from mltisys.errors import NoSolutionError, warn
from mltisys.projection.reductions.structure import has_structure
from mltisys.projection.routes import by_size
from mltisys.projection.scaling import evened
from mltisys.spectra.stability import DOUBT
from mltisys.systems.improper import Improper
from mltisys.systems.operands import made_proper
from mltisys.systems.reduced import FAINT, Reduced, channel_peaks, through_reduction
from mltisys.systems.system import MLTISystem

_AT_A_POLE = "Shifted solves fell short, as at a pole; other frequencies may be faster."
#: A value below this multiple of its error has too few digits to be used.
_FEW_DIGITS = 1e3
#: The omitted modes of a structure may add this share of the peak, and the next of the value.
_OF_PEAK, _OF_VALUE = 1e-7, 1e-6
#: A wider reduction costs about as much as one solve for so many of the present one's states.
_STATES_PER_SOLVE = 100


class Evaluator:
    """Evaluates a small system by its Schur form, which is computed when it is first needed."""

    #: How many frequencies can be had without a wait.
    budget = 1000

    def __init__(self, sys: MLTISystem) -> None:
        self.sys = sys

    @cached_property
    def schur(self) -> Transfer:
        return Transfer(self.sys)

    def default_grid(self) -> Array:
        """The frequencies that are worth looking at."""
        return frequency_grid(self.sys, self.schur.poles, 300, resonances=150, transfer=self.schur)

    def is_plainly_stable(self) -> bool:
        """Whether what the values take anyway leaves no doubt of stability."""
        return bool((self.sys._region.excess(self.schur.poles) < -DOUBT * self.schur.size).all())

    def __call__(self, points: Array) -> Array:
        """The unfolded transfer tensor, as (outputs, inputs, points)."""
        shape = self.sys.noutputs, self.sys.ninputs, len(points)
        remedy = "Fewer channels or frequencies would fit."
        require_fit(shape, complex, "the frequency response", remedy)
        return self._values(points)

    def _values(self, points: Array) -> Array:
        return self.schur(points)


def _infinities(sys: MLTISystem, pole: complex) -> Array | None:
    """The limits if every channel has this pole; a defective one must be probed from afar."""
    system = evened(sys.A, sys._region)
    B, C = system.ports(sys.B, sys.C)
    for offset in np.array([1e-6, 1e-4, 1e-2]) * max(system.rates.slow, abs(pole - bool(sys.dt))):
        with suppress(NoSolutionError):
            solvers = (system.A._shifted_solver(pole + k * offset) for k in (1, 10))
            near, far = (-C._apply(solve(B._unfolded())) for solve in solvers)
            if np.isfinite(near).all() and far.all() and np.all(np.abs(near) > 5 * np.abs(far)):
                signs = np.sign(near) if np.isrealobj(near) else np.ones(near.shape)
                return signs * np.inf
    return None


def _out_of_band(found: Reduced, points: Array) -> Array:
    """At which of the `points` the omitted modes of a structure may matter."""
    with np.errstate(all="ignore"):
        values, errors, _ = found.bounds(points)
    sizes, peaks = np.abs(values + found.small.D._unfolded()), channel_peaks(values)
    allowed = np.clip(_OF_VALUE * sizes, 1e-6 * _OF_PEAK * peaks, _OF_PEAK * np.fmax(peaks, sizes))
    return (errors > allowed).any(axis=(1, 2))


class _BySolves(Evaluator):
    """Evaluates a large system on a reduction, or else by a solve at each point."""

    budget = 100

    _reduced: Reduced | None = None
    _is_final = False

    @cached_property
    def _solves_fail(self) -> bool:
        """Whether solves may fail, as they do once many modes oscillate within a sample."""
        return bool(self.sys.dt) and has_structure(self.sys.A)

    def _reduce_for(self, points: Array) -> Reduced | None:
        """One reduction serves all frequencies, but a structure's is only as wide as they need."""

        def judge(found: Reduced) -> tuple[float, float]:
            size, pending = found.reduction.size, np.count_nonzero(_out_of_band(found, points))
            affordable = 0 if self._solves_fail else size // _STATES_PER_SOLVE
            is_enough = pending <= affordable or not found.reduction.can_widen
            return 0.0, 0.0 if is_enough else 2.0

        if not self._is_final:
            self._reduced = through_reduction(
                self.sys, judge=judge, band=np.abs(points).max(initial=0)
            )
            self._is_final = self._reduced is None or not self._reduced.reduction.tails
            if self._reduced is not None:
                self._small = evaluator(self._reduced.small)
        return self._reduced

    def _has_died_out(self, values: Array) -> Array:
        """Which `values` of the reduced system have few digits, in channels that are not zero."""
        assert self._reduced is not None
        floor, points = _FEW_DIGITS * self._reduced.error, self._reduced.reduction.points
        is_linked = np.abs(self._small(points(self.sys._region))).max(axis=2) >= floor
        return (np.abs(values) < floor) & is_linked[:, :, None]

    def _first_resonances(self, reduced: Reduced) -> Array:
        """A grid that ends a little beyond the lowest dozen modes, for there are thousands."""
        small, period = reduced.small, float(self.sys.dt) or 1.0
        band = max(tail.band for tail in reduced.reduction.tails) / period
        poles = without_integrators(small.A._unfolded(), small.poles(), bool(small.dt))[0]
        poles = poles[poles != 0]
        poles = poles[np.abs(continuous_poles(poles, small.dt)) < 2 * band]
        # With all poles among them, no grid is stretched to the fastest rate.
        grid = frequency_grid(small, np.resize(poles, small.nstates), 400, small.nstates)
        return grid[np.abs(grid) < 2 * band]

    def default_grid(self) -> Array:
        sys, reduced = self.sys, self._reduce_for(np.zeros(0, complex))
        if reduced is not None and reduced.reduction.tails:
            return self._first_resonances(reduced)
        if reduced is None or not reduced.reduction.has_costly_solves:
            return frequency_grid(sys, sys.poles(), 60, resonances=6)
        # Through a solid the gain falls faster than any power, and the grid ends where it is gone.
        grid = frequency_grid(reduced.small, reduced.small.poles(), 200, resonances=6)
        is_clear = ~self._has_died_out(self._small(boundary_points(grid, sys.dt))).any(axis=(0, 1))
        return grid[is_clear] if np.count_nonzero(is_clear) > 1 else grid

    def is_plainly_stable(self) -> bool:
        return False

    def _value(self, point: complex) -> Array:
        try:
            return self.sys(point)._unfolded()
        except NoSolutionError:
            if (limits := _infinities(self.sys, point)) is not None:
                return limits
            # Some channel may not have the pole, and its limit takes the Schur form.
            if not fits((2 * self.sys.nstates,) * 2, complex):
                raise
        return Transfer(self.sys, _AT_A_POLE)(np.array([point], complex))[:, :, 0]

    def _values(self, points: Array) -> Array:
        sys, can_solve = self.sys, fits((self.sys.nstates, 16))
        # A reduction costs more than a solve or two.
        is_brief = can_solve and len(points) <= 2 and not self._solves_fail
        reduced = None if is_brief else self._reduce_for(points)
        if reduced is None:
            values, pending = np.empty((*sys.D._size, len(points)), complex), np.arange(len(points))
        elif reduced.reduction.tails:
            values, pending = self._small(points), np.flatnonzero(_out_of_band(reduced, points))
        else:
            values = self._small(points)
            is_faint = np.abs(values) < FAINT * reduced.levels(points)
            if reduced.reduction.has_costly_solves:
                is_faint, can_solve = self._has_died_out(values), False
            pending = np.flatnonzero(is_faint.any(axis=(0, 1)))
            if pending.size and not can_solve:
                warn(f"at {pending.size} frequencies the response is too faint to have many digits")
                return values
        with progress("frequency response", len(pending)) as bar:
            for index, point in zip(pending, points[pending]):
                values[:, :, index] = self._value(point if point.imag else point.real)
                bar.update()
        return values


class _WithPolynomial(Evaluator):
    """Evaluates an improper system, as its proper part plus its polynomial."""

    def __init__(self, sys: Improper) -> None:
        super().__init__(sys)
        self._proper, self._polynomial = evaluator(sys._proper), sys._polynomial
        self.budget = self._proper.budget

    def default_grid(self) -> Array:
        return evaluator(made_proper(self.sys)).default_grid()

    def _values(self, points: Array) -> Array:
        terms = enumerate(self._polynomial, 1)
        return self._proper(points) + sum(c._unfolded()[..., None] * points**k for k, c in terms)


def evaluator(sys: MLTISystem) -> Evaluator:
    """The evaluator that suits `sys`. Choosing it costs nothing."""
    if isinstance(sys, Improper):
        return _WithPolynomial(sys)
    return by_size(sys.A, lambda: _BySolves(sys), lambda: Evaluator(sys))


def transfer_values(sys: MLTISystem, points: Array) -> Array:
    """The values from an evaluator that is used once."""
    return evaluator(sys)(points)
