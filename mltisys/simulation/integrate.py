"""Adaptive integration with the solvers behind SciPy's `solve_ivp`."""

import gc
from collections.abc import Callable, Generator, Iterator
from itertools import chain, compress, count
from typing import Any

import numpy as np
from scipy import integrate as solvers
from scipy import sparse

from mltisys._checks import EPS, Array
from mltisys._options import require_fit
from mltisys.errors import ConvergenceError
from mltisys.kernels.columns import fro
from mltisys.projection.routes import for_repeated_use
from mltisys.simulation.legs import STIFF_METHODS, Leg, Settings
from mltisys.simulation.radau import ShiftedRadau
from mltisys.simulation.signals import NOISE_ADVICE, Pieces
from mltisys.simulation.stretches import LOOKS, Law, Stretch, piecewise, under_law
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.low_rank import is_low_rank
from mltisys.tensors.forms.realified import realified

#: The most evaluations, and the most fresh starts, between two time points.
_MAX_EVALUATIONS, _MAX_STARTS = 300_000, 1000
#: The tolerances are reviewed after so many steps, and the pace after so many evaluations.
_REVIEW_STEPS, _REVIEW_EVALUATIONS = 200, 3000
#: A state is followed to `rtol` until it has fallen to this share of its peak at the time points.
#: A swing between them, which the user does not see, counts with this share of its height.
_FAINT = 1e-2
#: The rounding errors of a slope, with room for their sum over many steps.
_ROUNDING = 1e-14


def still_real(values: Array) -> Array:
    """The values of a run that began in real numbers."""
    if np.iscomplexobj(values) and values.imag.any():
        raise ValueError(
            "a function gave a complex input to a real system and state; make initial_state "
            "complex to simulate in complex numbers"
        )
    return values.real


def _stuck(time: float, has_law: bool) -> ConvergenceError:
    chatter = (
        "A controller that switches may chatter there: smooth it, as by np.tanh(error / width), "
        "or sample sys with c2d, so that it acts once per sample. A function that returns "
        f"random values does the same: {NOISE_ADVICE}. "
    )
    stiff = 'A stiff system needs method="Radau"'
    return ConvergenceError(
        f"the integration is stuck at t = {time:.6g}. {chatter * has_law}{stiff}"
    )


def _is_hopeless(evaluations: int, covered: float, remaining: float, marks: int) -> bool:
    """Whether a crawl has lasted, and at its pace would break the limit or take many minutes."""
    allowed = _MAX_EVALUATIONS * min(marks, 30) + 100 * marks
    return evaluations > _REVIEW_EVALUATIONS and evaluations * remaining > allowed * covered


def _jacobian_matrix(A: PairedTensor, method: str, is_complex: bool) -> Any:
    """A as a real matrix: sparse and without its low-rank part, unless it is stored dense.

    Newton's method needs no more. For one that is not banded, such as ``E^-1 A``, there is None.
    """
    if not A._is_dense and method != "LSODA":
        bands = [part._band for part in A._summands() if not is_low_rank(part)]
        matrices = [band[0] for band in bands if band is not None]
        if not matrices or len(matrices) < len(bands):
            return None
        matrix = sum(matrices[1:], matrices[0]).tocsc()
    else:
        matrix = A._unfolded(f"the Jacobian for {method}", 'method="auto" needs none.')
    if not is_complex:
        return matrix
    blocks = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
    return sparse.bmat(blocks, "csc") if sparse.issparse(matrix) else np.block(blocks)


class _Integrator:
    """Follows the state in real variables, which all of SciPy's methods take.

    Each solver's clock runs from 0 to 1, so neither the unit nor the origin of time matters to it.
    A change of method or of tolerances takes a fresh solver.
    """

    def __init__(
        self, A: PairedTensor, B: PairedTensor, state: Array, duration: float, how: Settings
    ) -> None:
        require_fit((16, len(state)), float, "the integrator")
        # LSODA is the quickest, but may crawl behind a fast actuator; Radau then takes over.
        self.spare_jacobians = 300 if how.method == "auto" else np.inf
        self.method = "LSODA" if how.method == "auto" else how.method
        self.A, self.B = for_repeated_use(A, A), B
        self.rtol, self.atol, self.steps = how.rtol, how.atol, 0
        self.rate = A._magnitude + 1 / duration
        self.is_complex = np.iscomplexobj(state)
        self.values, self.peaks, self.shown = self.packed(state), np.abs(state), np.abs(state)
        is_stiff = self.method in STIFF_METHODS
        self.matrix: Any = (
            _jacobian_matrix(self.A, self.method, self.is_complex) if is_stiff else None
        )
        self.law_slopes: Array | None = None
        #: The marks that the stretch has passed, and the work since the last of them.
        self.done = self.evaluations = self.starts = 0

    def packed(self, values: Array) -> Array:
        return np.concatenate([values.real, values.imag]) if self.is_complex else still_real(values)

    def unpacked(self, values: Array) -> Array:
        half = len(values) // 2
        return values[:half] + 1j * values[half:] if self.is_complex else values

    def expect(self, inputs: Array) -> None:
        """Allow, in the absolute tolerance, for the state that these inputs will bring about."""
        push = self.B._apply(inputs[:, None])[:, 0]
        self.peaks = np.maximum(self.peaks, np.abs(push) / self.rate)

    def _floors(self, span: float) -> Array:
        """The absolute tolerances. States may be in very different units, so each has its own."""
        if self.atol:
            return np.full(len(self.values), self.atol)
        # If no state has a size yet, the first input to come stalls the solver, and gives them.
        largest = self.peaks.max() or 1e-60
        # A state cannot be held to less than the rounding errors in what flows into it.
        mixed = self.peaks[:, None] * np.random.default_rng(0).standard_normal((len(self.peaks), 2))
        inflow = span * np.abs(self.A._apply(mixed)).sum(axis=1)
        inflow = np.where(inflow > 0, np.clip(inflow, 1e-12 * largest, largest), largest)
        sizes = np.maximum(self.shown, _FAINT * self.peaks)
        floors = np.maximum(_FAINT * self.rtol * sizes, _ROUNDING * inflow)
        return np.tile(floors, 1 + self.is_complex)

    def _slopes_of(self, drive: Callable[[Array], Array], values: Array) -> Array:
        """The Jacobian of what a law adds to the slope, by differences."""
        steps = 1e-7 * np.maximum(np.abs(values), self.floors / self.rtol)
        base = drive(values)
        # One probe shows if the law still has its old slopes, as between two saturations.
        probe = steps * np.cos(np.arange(len(steps)) ** 2.0)
        seen = drive(values + probe) - base
        if self.law_slopes is None or fro(seen - self.law_slopes @ probe) > 1e-3 * fro(seen):
            changes = [drive(values + step) - base for step in np.diag(steps)]
            self.law_slopes = np.array(changes).T / steps
        return self.law_slopes

    def _solver(self, stretch: Stretch, origin: float) -> Any:
        """A solver for the rest of the stretch, from the time `origin` within it."""
        span = float(stretch.marks[-1] - origin)

        def drive(clock: float, values: Array) -> Array:
            given = stretch.given(origin + clock * span, self.unpacked(values))
            return self.packed(self.B._apply(given[:, None])[:, 0])

        def slope(clock: float, values: Array) -> Array:
            self.evaluations += 1
            time = stretch.start + origin + clock * span
            if self.evaluations > _MAX_EVALUATIONS:
                raise _stuck(time, stretch.has_law)
            if not np.isfinite(values).all():
                raise OverflowError(f"the response overflows float64 at t = {time:.6g}")
            free = self.A._apply(self.unpacked(values)[:, None])[:, 0]
            return span * (self.packed(free) + drive(clock, values))

        def jacobian(clock: float, values: Array) -> Array:
            if not stretch.has_law:
                return span * self.matrix
            return span * (self.matrix + self._slopes_of(lambda x: drive(clock, x), values))

        self.floors = self._floors(span)
        stride = min(float(stretch.stride) / span, 1.0)
        kind = getattr(solvers, self.method)
        options: dict[str, Any] = {"rtol": self.rtol, "atol": self.floors, "max_step": stride}
        if self.method == "LSODA":
            # It starts with a method for mild problems, which diverges on a longer step.
            options.update(jac=jacobian, first_step=min(stride, 1e-3 / max(self.rate * span, 1)))
        elif self.matrix is not None:
            varies = stretch.has_law and not sparse.issparse(self.matrix)
            options["jac"] = jacobian if varies else span * self.matrix
        elif self.method in STIFF_METHODS:
            kind = ShiftedRadau
            options["jac"] = (realified(self.A) if self.is_complex else self.A)._scaled(span)
        return kind(slope, 0, self.values, 1, **options)

    def _accept(self, values: Array) -> bool:
        """Move to `values`, and say if that is a crawl, as at a switch or a stability limit."""
        moved = np.abs(values - self.values) / (self.floors + self.rtol * np.abs(values))
        self.values, self.steps = values, self.steps + 1
        self.peaks = np.maximum(self.peaks, np.abs(self.unpacked(values)))
        # On a smooth path even a method of order 1 moves by 1 / sqrt(rtol) tolerances in a step.
        return bool(moved.max() < 0.1 * self.rtol**-0.5)

    def _report(self, values: Array) -> Leg:
        """Pass the next mark with these `values`. Each step may have added its tolerance."""
        state = self.unpacked(values)
        self.shown = np.maximum(self.shown, np.abs(state))
        self.done, self.evaluations, self.starts = self.done + 1, 0, 0
        floor = self.atol * len(values) ** 0.5 / (fro(self.shown) or np.inf) if self.atol else 0.0
        return Leg(state[None, None], error=self.steps * (self.rtol + floor))

    def _advance(self, stretch: Stretch, origin: float) -> Generator[Leg, None, float]:
        """Yield the state at the marks that one solver reaches, and return where it stopped."""
        span = stretch.marks[-1] - origin
        clocks, solver = (stretch.marks - origin) / span, self._solver(stretch, origin)
        crawl_clock, crawl_evaluations = 0.0, 0
        for steps in count(1):
            before, failure = solver.t, solver.step()
            if failure and self.method == "LSODA":
                self.method = "BDF"
            if not self._accept(solver.y):
                crawl_clock, crawl_evaluations = solver.t, solver.nfev
            # At a jump in a law the steps may have to be finer than the clock.
            if failure or (solver.t < 1 and solver.t - before <= 100 * EPS * before):
                break
            crawled = solver.nfev - crawl_evaluations
            if _is_hopeless(crawled, solver.t - crawl_clock, 1 - solver.t, len(clocks) - self.done):
                raise _stuck(stretch.start + origin + solver.t * span, stretch.has_law)
            between = None
            while self.done < len(clocks) and clocks[self.done] <= solver.t:
                if clocks[self.done] < solver.t:
                    between = between or solver.dense_output()
                yield self._report(between(clocks[self.done]) if between else solver.y)
            if self.done == len(clocks):
                break
            # A state that has swung and come to rest would be followed into rounding noise.
            if steps % _REVIEW_STEPS == 0 and np.any(self._floors(span) > 10 * self.floors):
                break
            if solver.njev > self.spare_jacobians + 2 * self.done:
                self.method, self.spare_jacobians = "Radau", np.inf
                break
        return origin + solver.t * span

    def follow(self, stretch: Stretch) -> Iterator[Leg]:
        """Yield the state at each mark."""
        marks, origin, self.done = stretch.marks, 0.0, 0
        while True:
            span = marks[-1] - origin
            origin = yield from self._advance(stretch, origin)
            # A solver refers to itself, and would keep its arrays until a garbage collection.
            gc.collect(1)
            time, state = stretch.start + origin, self.unpacked(self.values)
            while self.done < len(marks) and marks[self.done] <= origin:
                yield self._report(self.values)
            if self.done == len(marks):
                return
            self.starts += 1
            if self.starts > _MAX_STARTS:
                raise _stuck(time, stretch.has_law)
            just_after = origin + 1e-9 * span + 8 * EPS * abs(time)
            self.expect(stretch.given(just_after, state))


def integrate(
    A: PairedTensor, B: PairedTensor, start: float, how: Settings, state: Array, pieces: Pieces
) -> Iterator[Leg]:
    """One trace from the time `start` on, under an input that is known beforehand."""
    integrator, terms = (
        _Integrator(A, B, state, pieces.steps.sum(), how),
        pieces.coefficients[:, :, 0],
    )
    for inputs in (terms[:, :1].sum(axis=1), terms.sum(axis=1)):
        # The largest input at the start of a piece, and the largest at an end.
        integrator.expect(inputs[np.abs(inputs).max(axis=1, initial=0).argmax()])
    legs = chain.from_iterable(map(integrator.follow, piecewise(start, pieces, how.method)))
    return compress(legs, pieces.reported)


def integrate_law(
    A: PairedTensor, B: PairedTensor, times: Array, how: Settings, state: Array, law: Law
) -> Iterator[Leg]:
    """The state at each of the later `times`, under the input that `law` gives."""
    integrator = _Integrator(A, B, state, times[-1] - times[0], how)
    for time in np.linspace(times[0], times[-1], LOOKS + 1):
        integrator.expect(law(time, state))
    return chain.from_iterable(map(integrator.follow, under_law(times, law)))
