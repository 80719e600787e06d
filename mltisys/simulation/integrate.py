"""Adaptive integration with SciPy's `solve_ivp`."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys.errors import ConvergenceError
from mltisys.projection.routes import for_repeated_use, is_large
from mltisys.simulation.signals import Signal
from mltisys.tensors.base import PairedTensor

Law = Callable[[float, Array], Array]

STIFF_METHODS = ("Radau", "BDF", "LSODA")
METHODS = ("RK45", "RK23", "DOP853", *STIFF_METHODS)
_MAX_EVALUATIONS = 300_000


def still_real(values: Array) -> Array:
    """The values of a run that began in real numbers."""
    if np.iscomplexobj(values) and values.imag.any():
        raise ValueError(
            "a function gave a complex input to a real system and state; make initial_state "
            "complex to simulate in complex numbers"
        )
    return values.real


def _jacobian_matrix(A: PairedTensor, method: str) -> Any:
    """A as a matrix. A large one is sparse, without its low-rank part: Newton's needs no more."""
    if is_large(A) and method != "LSODA":
        bands = [part._banded() for part in A._summands() if part._low_rank() is None]
        matrices = [band[0] for band in bands if band is not None]
        if matrices and len(matrices) == len(bands):
            return sum(matrices[1:], matrices[0]).tocsc()
    return A._unfolded(f"the Jacobian for {method}", 'method="auto" needs none.')


class _Equation:
    """The right-hand side and its Jacobian in real variables, which all of SciPy's methods take."""

    def __init__(
        self, A: PairedTensor, B: PairedTensor, signal: Signal, law: Law | None, is_complex: bool
    ) -> None:
        self.A, self.B = for_repeated_use(A, A), B
        self.signal, self.law, self.is_complex = signal, law, is_complex
        self.interval = self.evaluations = 0

    def packed(self, values: Array) -> Array:
        return np.concatenate([values.real, values.imag]) if self.is_complex else still_real(values)

    def unpacked(self, values: Array) -> Array:
        half = len(values) // 2
        return values[:half] + 1j * values[half:] if self.is_complex else values

    def drive(self, time: float, state: Array) -> Array:
        given = (
            self.signal.at(time, self.interval)[0] if self.law is None else self.law(time, state)
        )
        return self.B._apply(given[:, None])[:, 0]

    def __call__(self, time: float, values: Array) -> Array:
        self.evaluations += 1
        if self.evaluations > _MAX_EVALUATIONS:
            raise ConvergenceError(
                f"the integration is stuck at t = {time:.6g}. A law that switches may chatter "
                "there: smooth it. A stiff system needs a stiff method"
            )
        if not np.isfinite(values).all():
            raise OverflowError(f"the response overflows float64 at t = {time:.6g}")
        state = self.unpacked(values)
        return self.packed(self.A._apply(state[:, None])[:, 0] + self.drive(time, state))

    def jacobian(self, method: str, scale: float) -> Any:
        matrix = _jacobian_matrix(self.A, method)
        if self.is_complex:
            blocks = [[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]
            matrix = sparse.bmat(blocks, "csc") if sparse.issparse(matrix) else np.block(blocks)
        if self.law is None or sparse.issparse(matrix):
            return (lambda time, values: matrix) if method == "LSODA" else matrix

        def with_law(time: float, values: Array) -> Array:
            step = 1e-7 * (np.abs(values).max() or scale)
            points = [values, *(values + step * np.eye(len(values)))]
            pushes = np.array([self.packed(self.drive(time, self.unpacked(x))) for x in points])
            return matrix + (pushes[1:] - pushes[0]).T / step

        return with_law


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
    inputs = (
        signal.samples[:, 0] if law is None else np.array([law(t, state) for t in times[[0, -1]]])
    )
    is_complex = np.result_type(A.dtype, B.dtype, state, inputs).kind == "c"
    equation = _Equation(A, B, signal, law, is_complex)
    push = np.abs(B._apply(inputs[np.linalg.norm(inputs, axis=1).argmax(), :, None])[:, 0])
    sizes = np.abs(state) + push / (A._magnitude + 1 / (times[-1] - times[0]))
    scale = sizes.max() or 1e-6
    # States may be in very different units, so each is held to its own size.
    floors = np.tile(np.maximum(1e-2 * rtol * sizes, 1e-14 * scale), 1 + is_complex)
    options = {"method": method, "rtol": rtol, "atol": atol or floors}
    if method in STIFF_METHODS:
        options["jac"] = equation.jacobian(method, scale)
    # An input that varies is integrated from one time point to the next, so no kink is missed.
    stride = max(1, 2**22 // len(state)) if signal.is_constant and law is None else 1
    require_fit((16, len(state)), float, "the integrator")
    values = equation.packed(state)
    for start in range(0, len(times) - 1, stride):
        span = times[start : start + stride + 1]
        equation.interval, equation.evaluations = start, -1000 * len(span)
        result = solve_ivp(equation, span[[0, -1]], values, t_eval=span[1:], **options)
        if not result.success:
            raise ConvergenceError(
                f"{method} failed after t = {span[0]:.6g}: {result.message}", values
            )
        values = result.y[:, -1]
        yield from equation.unpacked(result.y).T
