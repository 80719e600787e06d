"""Inverse, solution, determinant and exponential of a square tensor."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from mltisys._checks import EPS, Array, as_array
from mltisys._options import require_fit
from mltisys.errors import NoSolutionError, warn
from mltisys.kernels.columns import fro
from mltisys.kernels.exponential import matrix_exponential
from mltisys.projection.routes import by_size, dense_work
from mltisys.projection.scaling import evened
from mltisys.spectra.regions import LEFT_HALF_PLANE
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.arguments import as_operator, as_square, as_state, fits_shape
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.identity import Identity
from mltisys.tensors.labels import is_labelled, is_operator, like
from mltisys.tensors.product_operands import operands

_UNEXPANDED = "That of a Kronecker sum takes no room, and c2d keeps any other unexpanded."


def _check_condition(reciprocal: float) -> None:
    if not reciprocal > EPS:
        raise NoSolutionError("A is singular to working precision: 0 is an eigenvalue", 0)
    if reciprocal < 1e-12:
        warn(f"A has a condition number of {1 / reciprocal:.1e}; the result may be inaccurate")


def _solve_structured(A: PairedTensor, columns: Array) -> Array:
    system = evened(A, LEFT_HALF_PLANE)
    solver = system.A._shifted_solver(0.0)
    probe = np.random.default_rng(0).standard_normal((len(columns), 1))
    _check_condition(fro(probe) / fro(solver(probe)) / system.A._magnitude)
    return system.outward(solver(system.inward(columns)))


def _solve_unfolded(A: PairedTensor, columns: Array) -> Array:
    # The expert driver equilibrates, so bad scaling alone does not look like singularity.
    matrix = A._unfolded()
    gesvx = linalg.get_lapack_funcs("gesvx", (matrix, columns))
    *_, solution, reciprocal, _, _, _ = gesvx(matrix, columns)
    _check_condition(reciprocal)
    return solution


def _solve_columns(A: PairedTensor, columns: Array) -> Array:
    if not columns.size:
        return columns.astype(np.result_type(A.dtype, columns))
    if A._is_dense:
        return _solve_unfolded(A, columns)

    def unfolded() -> Array:
        with dense_work("solve", A, 1 / 3):
            return _solve_unfolded(A, columns)

    return by_size(A, lambda: _solve_structured(A, columns), unfolded)


def solve(A: TensorLike, B: TensorLike) -> Any:
    """Solve ``A @ X = B``, using the structure of `A`.

    Parameters
    ----------
    A : PairedTensor
    B : PairedTensor or array_like
        An operator gives an operator, and a state gives a state.

    See Also
    --------
    inv

    Examples
    --------
    >>> mlti.linalg.solve(mlti.kron_sum(np.eye(2), np.diag([1, 3])), np.ones((2, 2)))
    array([[0.5 , 0.25],
           [0.5 , 0.25]])
    """
    tensor = as_square(A, "A")
    shape = tensor.row_shape
    if not (isinstance(B, PairedTensor) or is_operator(B)):
        array = as_array(B, "B")
        if array.ndim % 2 or is_labelled(B) or fits_shape(array.shape, shape):
            return like(_solve_columns(tensor, as_state(B, "B", shape)[:, None]), shape, B)
    target, remedy = as_operator(B, "B", rows=shape), "Solve for a few states at a time."
    solution = _solve_columns(tensor, target._unfolded("the solution", remedy))
    return dense(solution, shape, target.col_shape)


def inv(A: TensorLike) -> PairedTensor:
    """Compute the inverse; that of a Kronecker product or rank-one tensor keeps its structure.

    See Also
    --------
    solve

    Examples
    --------
    >>> mlti.linalg.inv(mlti.outer([[2.0]], np.diag([1, 4]))).unfold()
    array([[0.5  , 0.   ],
           [0.   , 0.125]])
    """
    tensor = as_square(A, "A")
    if (multiple := tensor._scalar()) is not None:
        _check_condition(float(multiple != 0))
        return Identity(tensor.row_shape, tensor.col_shape, 1 / multiple)
    if (product := operands(tensor, square=True)) is not None:
        return product.join([inv(part) for part in product.parts])
    matrix = tensor._unfolded("the inverse", "mlti.linalg.solve applies it without forming it.")
    shape = tensor.row_shape
    with dense_work("inv", tensor, 100, "It forms every entry; linalg.solve does not."):
        return dense(_solve_columns(dense(matrix), np.eye(len(matrix))), shape, shape)


def _log_det(A: PairedTensor) -> tuple[Any, float]:
    """The phase and the logarithm of the magnitude of the determinant."""
    n = A._size[0]
    if n and (product := operands(A, square=True)) is not None:
        pieces = [(*_log_det(part), n // part._size[0]) for part in product.parts]
        return np.prod([s**k for s, _, k in pieces]), sum(k * size for _, size, k in pieces)
    if (values := A._eigvals()) is None:
        remedy = "Kronecker sums, Kronecker products and rank-one tensors would work."
        return tuple(np.linalg.slogdet(A._unfolded("the determinant", remedy)))
    if not values.all():
        return 0.0, -np.inf
    phase = np.prod(values / np.abs(values))
    return (phase if A._is_complex else np.sign(phase.real)), np.log(np.abs(values)).sum()


def det(A: TensorLike) -> Any:
    """Compute the determinant of the unfolding.

    See Also
    --------
    eigvals, rank

    Examples
    --------
    >>> round(mlti.linalg.det(mlti.outer(np.diag([1, 2]), np.eye(3))), 10)
    8.0
    """
    phase, size = _log_det(as_square(A, "A"))
    if 708 < abs(size) < np.inf:
        warn(f"the determinant, of magnitude 1e{size / np.log(10):.0f}, is out of float64's range")
    with np.errstate(over="ignore", invalid="ignore"):
        parts = [part * np.exp(size) if part else 0.0 for part in (np.real(phase), np.imag(phase))]
    return complex(*parts) if np.iscomplexobj(phase) else float(parts[0])


def expm(A: TensorLike) -> PairedTensor:
    """Compute the exponential; that of a Kronecker sum is of rank one.

    See Also
    --------
    eig

    Examples
    --------
    >>> mlti.linalg.expm(mlti.kron_sum(-np.eye(100), -np.eye(200)))
    <PairedTensor (100, 200) <- (100, 200), float64, rank one>
    """
    tensor = as_square(A, "A")
    require_fit(tensor.row_shape, tensor.dtype, "a state of A")
    with np.errstate(over="ignore", invalid="ignore"):
        result = tensor._expm()
        if result is None:
            matrix = tensor._unfolded("the exponential", _UNEXPANDED)
            with dense_work("expm", tensor, 15, f"It forms every entry. {_UNEXPANDED}"):
                result = dense(matrix_exponential(matrix), tensor.row_shape, tensor.row_shape)
        finite = np.isfinite(result._apply(np.ones((tensor._size[0], 1)))).all()
    if not finite:
        raise OverflowError("the exponential of A overflows float64; use a smaller multiple of A")
    return result
