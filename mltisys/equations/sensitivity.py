"""Condition numbers of the Riccati tensor equation, from Lyapunov solves alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import ArpackError, eigsh

from mltisys._checks import Array, Shape, as_choice, as_scalar, is_scalar
from mltisys._options import require_fit
from mltisys._progress import progress
from mltisys.equations.riccati.dense.solve import solve_dense
from mltisys.equations.riccati.problem import Problem
from mltisys.errors import ConvergenceError
from mltisys.kernels.arpack import at_unit_gain
from mltisys.kernels.blas import adj, mm
from mltisys.kernels.columns import fro
from mltisys.kernels.triangular import SchurForm
from mltisys.linalg import norm
from mltisys.projection.routes import REDUCE_FIRST, dense_work
from mltisys.spectra.regions import LEFT_HALF_PLANE
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.arguments import as_square
from mltisys.tensors.hermitian import read_triple


@dataclass(frozen=True, repr=False)
class ARTECondition:
    """First-order bounds on how the solution E responds to changes in A, G and K.

    Each `kappa` bounds ``|dE| / |E|`` per unit of one measure of the change, in Frobenius norms.

    Attributes
    ----------
    kappa1 : float
        For the Euclidean norm of ``(|dA| / |A|, |dG| / |G|, |dK| / |K|)``.
    kappa2 : float
        For the largest of those three ratios.
    kappa3 : float
        For ``|[dA, dG, dK]| / |[A, G, K]|``.
    real : bool
        Whether the bounds assume that dA is real.

    Examples
    --------
    >>> mlti.arte_condition(-1, 1, 3).real
    True
    """

    kappa1: float
    kappa2: float
    kappa3: float
    real: bool
    _gains: tuple[float, float, float]
    _shape: Shape

    def bound(self, dA: TensorLike = 0, dG: TensorLike = 0, dK: TensorLike = 0) -> float:
        """Bound the Frobenius norm of dE, to first order.

        Parameters
        ----------
        dA, dG, dK : PairedTensor or float
            The perturbations. A number is the Frobenius norm of an unknown perturbation.
        """
        total = 0.0
        for gain, change, name in zip(self._gains, (dA, dG, dK), ("dA", "dG", "dK")):
            if is_scalar(change):
                size = as_scalar(change, name)
                if isinstance(size, complex) or size < 0:
                    raise ValueError(f"{name} must be a tensor or a norm, got {change!r}")
            else:
                tensor = as_square(change, name, self._shape)
                if name == "dA" and self.real and tensor.unfold().imag.any():
                    raise ValueError("dA is complex; compute the bounds with real=False")
                size = norm(tensor)
            total += gain * size
        return total

    def __repr__(self) -> str:
        return (
            f"ARTECondition(kappa1={self.kappa1:.6g}, kappa2={self.kappa2:.6g}, "
            f"kappa3={self.kappa3:.6g}, real={self.real})"
        )


class _Derivative:
    """Norms of ``Z^-1 S``, where Z is the Lyapunov operator of the closed loop."""

    def __init__(self, loop: Array) -> None:
        self.forward, self.backward = SchurForm(adj(loop)), SchurForm(loop)
        self.n, self.dtype = len(loop), loop.dtype

    def norm(self, gram: Callable[[Array], Array]) -> float:
        """The spectral norm for the S with ``S S^H = gram``, by Lanczos iteration."""
        n = self.n

        def apply(vector: Array) -> Array:
            Y = self.backward.lyapunov(vector.reshape(n, n), hermitian=False)
            return self.forward.lyapunov(gram(Y), hermitian=False).ravel()

        if n <= 6:
            matrix = np.array([apply(unit) for unit in np.eye(n * n, dtype=self.dtype)])
            return float(np.sqrt(np.linalg.norm(matrix, 2)))
        start = (np.eye(n) + np.random.default_rng(0).standard_normal((n, n)) / n).ravel()
        operator, gain = at_unit_gain(apply, start, self.dtype)
        if not gain:
            return 0.0
        try:
            top = eigsh(operator, 1, v0=start, ncv=12, tol=1e-9, return_eigenvectors=False)
        except ArpackError as error:
            raise ConvergenceError(
                "the Lanczos iteration for a condition number stalled"
            ) from error
        return float(np.sqrt(gain * abs(top[0])))


def arte_condition(
    A: TensorLike, G: TensorLike, K: TensorLike, *, real: bool | None = None
) -> ARTECondition:
    """Compute the paper's three condition bounds for `arte`.

    The operators of order n^2 in their definition are never formed: memory grows as n^2 and time
    as n^3 for n states.

    Parameters
    ----------
    A, G, K
        As for `arte`.
    real : bool, optional
        Whether perturbations of A are real, which tightens the bounds. By default they are if
        all the data is.

    Returns
    -------
    ARTECondition
        With `kappa1`, `kappa2`, `kappa3` and ``bound(dA, dG, dK)``.

    See Also
    --------
    arte

    References
    ----------
    Wang, Wei, Zhang and Chang, "Algebraic Riccati tensor equations with applications in multilinear
    control systems", arXiv:2402.13491.

    Examples
    --------
    >>> condition = mlti.arte_condition(-1, 1, 3)
    >>> round(condition.kappa2, 10), round(condition.bound(dK=0.01), 10)
    (1.5, 0.0025)
    """
    as_choice(real, "real", (None, True, False))
    A, G, K = read_triple(A, G, K)
    n = A._size[0]
    problem = Problem(A, G, K, LEFT_HALF_PLANE)
    require_fit((12, n, n), problem.dtype, "the condition estimate", REDUCE_FIRST)
    real = problem.dtype.kind == "f" if real is None else bool(real)
    with dense_work("arte_condition", A, 10_000, f"It perturbs every entry. {REDUCE_FIRST}", G):
        return _condition(problem, real)


def _condition(problem: Problem, real: bool) -> ARTECondition:
    shape = problem.A.row_shape
    matrices, E = problem.unfolded(), solve_dense(problem, "auto", None, None).X.unfold()
    if not E.any():
        raise ValueError("the solution E is zero, so its relative condition is undefined")
    derivative, square = _Derivative(matrices.closed_loop(E)), mm(E, E)
    a, g, k, e = fro(matrices.A), fro(matrices.actuator), fro(matrices.Q), fro(E)

    def through_A(Y: Array) -> Array:
        if not real:
            return 2 * (mm(square, Y) + mm(Y, square))
        change = mm(E, Y) + mm(Y, E).T
        return mm(E, change) + mm(change.T, E)

    def through_G(Y: Array) -> Array:
        return mm(square, Y, square)

    grams = (
        # E dA and dA^H E have the same gain, so complex dA costs twice that of one of them.
        through_A if real else lambda Y: 4 * mm(square, Y),
        through_G,
        np.asarray,
        lambda Y: a**2 * through_A(Y) + g**2 * through_G(Y) + k**2 * Y,
        lambda Y: through_A(Y) + through_G(Y) + Y,
    )
    norms = []
    with progress("condition numbers", len(grams)) as bar:
        for gram in grams:
            norms.append(derivative.norm(gram))
            bar.update()
    by_A, by_G, by_K, weighted, plain = norms
    kappa1, kappa3 = weighted / e, plain * np.sqrt(a**2 + g**2 + k**2) / e
    kappa2 = min(np.sqrt(3) * kappa1, (by_A * a + by_G * g + by_K * k) / e)
    return ARTECondition(kappa1, float(kappa2), float(kappa3), real, (by_A, by_G, by_K), shape)
