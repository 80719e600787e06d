"""Adaptive integration with the solvers behind SciPy's `solve_ivp`."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate as solvers
from scipy import sparse

from mltisys._checks import EPS, Array
from mltisys._options import require_fit
from mltisys.errors import ConvergenceError
from mltisys.kernels.columns import fro
from mltisys.projection.routes import for_repeated_use, is_large
from mltisys.simulation.signals import Pieces, Signal
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.realified import realified
from mltisys.tensors.solvers import solver_near

Law = Callable[[float, Array], Array]

STIFF_METHODS = ("Radau", "BDF", "LSODA")
METHODS = ("RK45", "RK23", "DOP853", *STIFF_METHODS)
#: The most evaluations between two time points.
_MAX_EVALUATIONS = 300_000
#: A law is looked at this often over the whole run at least, however few the time points.
_LOOKS = 64


def still_real(values: Array) -> Array:
    """The values of a run that began in real numbers."""
    if np.iscomplexobj(values) and values.imag.any():
        raise ValueError(
            "a function gave a complex input to a real system and state; make initial_state "
            "complex to simulate in complex numbers"
        )
    return values.real


def _jacobian_matrix(A: PairedTensor, method: str) -> Any:
    """A as a matrix. A large one is sparse, without its low-rank part: Newton's needs no more.

    For a large A that is not banded, such as ``E^-1 A``, there is None.
    """
    if is_large(A) and method != "LSODA":
        bands = [part._banded() for part in A._summands() if part._low_rank() is None]
        matrices = [band[0] for band in bands if band is not None]
        if matrices and len(matrices) == len(bands):
            return sum(matrices[1:], matrices[0]).tocsc()
        return None
    return A._unfolded(f"the Jacobian for {method}", 'method="auto" needs none.')


def _by_shifted_solves(make: Callable[..., Any], A: PairedTensor) -> Any:
    """A BDF or Radau solver whose Newton steps are shifted solves with its Jacobian `A`.

    It asks for the factors of ``a I - c J``. The J that it is given has one entry, off the
    diagonal, so that a and c can be read from that matrix.
    """

    def factorize(matrix: Any) -> Callable[[Array], Array]:
        a, c = matrix[0, 0].item(), -matrix[0, 1].item()
        solve = solver_near(A, a / c)
        return lambda vector: solve(vector[:, None])[:, 0] / -c

    solver = make(jac=sparse.csc_array(([1.0], ([0], [1])), shape=A._size))
    solver.lu, solver.solve_lu = factorize, lambda solve, vector: solve(vector)
    return solver


class _Stretch(NamedTuple):
    """Consecutive steps that one solver takes. Times within it count from its `start`."""

    start: float
    #: Where the steps end.
    marks: Array
    #: The longest stride that misses no feature of the input.
    stride: float
    #: The input, from the time within the stretch and the state.
    given: Law


def _alike(steps: Array) -> Iterator[slice]:
    """Runs of steps within a factor of four of each other."""
    first, low, high = 0, np.inf, 0.0
    for index, step in enumerate(steps):
        low, high = min(low, step), max(high, step)
        if high > 4 * low:
            yield slice(first, index)
            first, low, high = index, step, step
    yield slice(first, len(steps))


def _under_law(times: Array, law: Law) -> Iterator[_Stretch]:
    def stretch(own: Array) -> _Stretch:
        stride = min(np.diff(own).min(), (times[-1] - times[0]) / _LOOKS)
        return _Stretch(
            own[0], own[1:] - own[0], stride, lambda t, x: law(min(own[0] + t, own[-1]), x)
        )

    return (stretch(times[run.start : run.stop + 1]) for run in _alike(np.diff(times)))


def _piecewise(start: float, pieces: Pieces, method: str) -> Iterator[_Stretch]:
    steps, coefficients = pieces.steps, pieces.coefficients[:, :, 0]
    starts, powers = start + np.cumsum(steps) - steps, np.arange(coefficients.shape[1])
    is_constant = len(powers) < 2

    def stretch(run: slice) -> _Stretch:
        own, marks = steps[run], np.cumsum(steps[run])

        def given(time: float, state: Array) -> Array:
            k = min(int(marks.searchsorted(time)), len(own) - 1)
            return ((time - (marks[k] - own[k])) / own[k]) ** powers @ coefficients[run.start + k]

        stride = np.inf if is_constant or len(own) == 1 else own.min()
        return _Stretch(starts[run.start], marks, stride, given)

    if is_constant:
        return map(stretch, [slice(0, len(steps))])
    # Starting afresh at each kink is quickest, but SciPy never frees the workspace of an LSODA.
    singly = (slice(k, k + 1) for k in range(len(steps)))
    return map(stretch, _alike(steps) if method == "LSODA" else singly)


class _Integrator:
    """Follows the state in real variables, which all of SciPy's methods take.

    Each solver's clock runs from 0 to 1, so neither the unit nor the origin of time matters to it.
    """

    def __init__(
        self,
        A: PairedTensor,
        B: PairedTensor,
        state: Array,
        duration: float,
        method: str,
        tolerances: tuple[float, float | None],
    ) -> None:
        # LSODA is the quickest, but may crawl behind a fast actuator; Radau then takes over.
        self.patience = 300 if method == "auto" else np.inf
        method = "LSODA" if method == "auto" else method
        self.A, self.B, self.method = for_repeated_use(A, A), B, method
        self.rtol, self.atol = tolerances
        self.is_complex, self.rate = np.iscomplexobj(state), A._magnitude + 1 / duration
        self.values, self.sizes, self.evaluations = self.packed(state), np.abs(state), 0
        self.matrix = None
        self.slopes: Array | None = None
        if method in STIFF_METHODS:
            self.matrix = matrix = _jacobian_matrix(A, method)
            if self.is_complex and matrix is not None:
                blocks = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
                is_sparse = sparse.issparse(matrix)
                self.matrix = sparse.bmat(blocks, "csc") if is_sparse else np.block(blocks)

    def packed(self, values: Array) -> Array:
        return np.concatenate([values.real, values.imag]) if self.is_complex else still_real(values)

    def unpacked(self, values: Array) -> Array:
        half = len(values) // 2
        return values[:half] + 1j * values[half:] if self.is_complex else values

    def expect(self, inputs: Array) -> None:
        """Allow, in the absolute tolerance, for the state that these inputs will bring about."""
        push = self.B._apply(inputs[:, None])[:, 0]
        self.sizes = np.maximum(self.sizes, np.abs(push) / self.rate)

    def _floors(self, span: float) -> Array:
        """The absolute tolerances. States may be in very different units, so each has its own."""
        # If no state has a size yet, the first input to come stalls the solver, and gives them.
        largest = self.sizes.max() or 1e-60
        # A state cannot be held to less than the rounding errors in what flows into it.
        mixed = self.sizes[:, None] * np.random.default_rng(0).standard_normal((len(self.sizes), 2))
        inflow = span * np.abs(self.A._apply(mixed)).sum(axis=1)
        noise = np.where(inflow > 0, np.clip(inflow, 1e-12 * largest, largest), largest)
        return np.maximum(1e-2 * self.rtol * self.sizes, 1e-14 * noise)

    def _has_outgrown_floors(self) -> bool:
        return bool(np.any(1e-2 * self.rtol * self.sizes > 100 * self.floors[: len(self.sizes)]))

    def _solver(self, stretch: _Stretch, origin: float, has_law: bool) -> Any:
        """A solver for the rest of the stretch, from the time `origin` within it."""
        span, matrix = stretch.marks[-1] - origin, self.matrix

        def drive(clock: float, state: Array) -> Array:
            return self.B._apply(stretch.given(origin + clock * span, state)[:, None])[:, 0]

        def slope(clock: float, values: Array) -> Array:
            self.evaluations += 1
            time = stretch.start + origin + clock * span
            if self.evaluations > _MAX_EVALUATIONS:
                raise _stuck(time)
            if not np.isfinite(values).all():
                raise OverflowError(f"the response overflows float64 at t = {time:.6g}")
            state = self.unpacked(values)
            return span * self.packed(self.A._apply(state[:, None])[:, 0] + drive(clock, state))

        def jacobian(clock: float, values: Array) -> Array:
            if not has_law:
                return span * matrix
            steps = 1e-7 * np.maximum(np.abs(values), floors / self.rtol)
            base = self.packed(drive(clock, self.unpacked(values)))

            def change(step: Array) -> Array:
                return self.packed(drive(clock, self.unpacked(values + step))) - base

            # One probe shows if the law still has its old slopes, as between two saturations.
            probe = steps * np.cos(np.arange(len(steps)) ** 2.0)
            seen, slopes = change(probe), self.slopes
            if slopes is None or fro(seen - slopes @ probe) > 1e-3 * fro(seen):
                self.slopes = slopes = np.array([change(s) for s in np.diag(steps)]).T / steps
            return span * (matrix + slopes)

        self.floors = floors = np.tile(self._floors(span), 1 + self.is_complex)
        options: dict[str, Any] = {"rtol": self.rtol, "atol": self.atol or floors}
        if matrix is not None:
            varies = self.method == "LSODA" or (has_law and not sparse.issparse(matrix))
            options["jac"] = jacobian if varies else span * matrix
        stride = min(float(stretch.stride) / float(span), 1.0)
        if self.method == "LSODA":
            # It starts with a method for mild problems, which diverges on a longer step.
            options["first_step"] = min(stride, 1e-3 / max(self.rate * span, 1))
        kind = getattr(solvers, self.method)
        make = partial(kind, slope, 0, self.values, 1, max_step=stride, **options)
        if matrix is None and self.method in STIFF_METHODS:
            A = realified(self.A) if self.is_complex else self.A
            return _by_shifted_solves(make, A._scaled(float(span)))
        return make()

    def follow(self, stretch: _Stretch, has_law: bool) -> Iterator[Array]:
        """Yield the state at each mark."""
        marks, origin, done, stalls = stretch.marks, 0.0, 0, 0
        while done < len(marks):
            span = marks[-1] - origin
            solver, steps = self._solver(stretch, origin, has_law), 0
            while done < len(marks):
                before, message = solver.t, solver.step()
                self.values, steps = solver.y, steps + 1
                self.sizes = np.maximum(self.sizes, np.abs(self.unpacked(self.values)) / 30)
                # At a jump in a law the steps may have to be finer than the clock.
                if message or (solver.t < 1 and solver.t - before <= 100 * EPS * before):
                    break
                between = None
                while done < len(marks) and (clock := (marks[done] - origin) / span) <= solver.t:
                    if clock < solver.t:
                        between = between or solver.dense_output()
                    yield self.unpacked(between(clock) if between else solver.y)
                    done, self.evaluations, stalls = done + 1, 0, 0
                # A state that has swung and come to rest would be followed into rounding noise.
                if not (steps % 200 or self.atol) and self._has_outgrown_floors():
                    break
                if solver.njev > self.patience + 2 * done:
                    self.method, self.patience = "Radau", np.inf
                    break
            origin += solver.t * span
            # A solver refers to itself, and would keep its arrays until a garbage collection.
            vars(solver).clear()
            if done < len(marks):
                time, state = stretch.start + origin, self.unpacked(self.values)
                if (stalls := stalls + 1) > 1000:
                    raise _stuck(time)
                if message and self.method == "LSODA":
                    self.method = "BDF"
                self.expect(stretch.given(origin + 1e-9 * span + 8 * EPS * abs(time), state))
                while done < len(marks) and marks[done] <= origin:
                    yield state
                    done += 1


def _stuck(time: float) -> ConvergenceError:
    return ConvergenceError(
        f"the integration is stuck at t = {time:.6g}. A law that switches may chatter there: "
        "smooth it. A stiff system needs a stiff method"
    )


def integrate(
    A: PairedTensor,
    B: PairedTensor,
    state: Array,
    signal: Signal,
    law: Law | None,
    method: str,
    rtol: float,
    atol: float | None,
) -> Iterator[Array]:
    """Yield the state at each later time point; `law`, if given, is the input."""
    times = signal.times
    if len(times) < 2:
        return
    require_fit((16, len(state)), float, "the integrator")
    if law is None:
        pieces = signal.pieces(rtol)
        stretches, reported = _piecewise(times[0], pieces, method), pieces.reported
        tables = signal.samples[:, 0], pieces.coefficients[:, :1, 0].sum(axis=1)
        inputs = (table[np.abs(table).max(axis=1, initial=0).argmax()] for table in tables)
    else:
        stretches, reported = _under_law(times, law), np.ones(len(times) - 1, bool)
        inputs = (law(t, state) for t in np.linspace(times[0], times[-1], _LOOKS + 1))
    ends = signal.samples[0] if law is None else np.array([law(t, state) for t in times[[0, -1]]])
    state = state.astype(np.result_type(A.dtype, B.dtype, state, ends))
    integrator = _Integrator(A, B, state, times[-1] - times[0], method, (rtol, atol))
    for given in inputs:
        integrator.expect(given)
    states = (x for stretch in stretches for x in integrator.follow(stretch, law is not None))
    yield from compress(states, reported)
