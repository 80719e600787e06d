"""U-eigenvalues, and the Schur and singular value decompositions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import ArpackError, eigs

from mltisys._checks import Array, Shape, as_count, as_positive, as_scalar
from mltisys._options import require_fit
from mltisys.errors import ConvergenceError
from mltisys.kernels.arpack import at_unit_gain
from mltisys.kernels.columns import fro
from mltisys.kernels.schur import is_hermitian_matrix, triangular_schur
from mltisys.linalg._products import permutation
from mltisys.projection.routes import dense_work
from mltisys.tensors.aliases import TensorLike
from mltisys.tensors.arguments import as_square, as_state
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.constructors import read_tensor
from mltisys.tensors.forms.dense import dense
from mltisys.tensors.forms.kron_sum import KronSum
from mltisys.tensors.forms.product import Product
from mltisys.tensors.product_operands import Operands, join_outer, operands
from mltisys.tensors.solvers import inverse_iteration, on_vectors, solver_near

_WHOLE = "It takes the unfolding, unless A is a Kronecker product or (but for svd) sum."
_REMEDY = "Kronecker sums, Kronecker products and rank-one tensors of any size would work."


def _joined_columns(product: Operands, columns: Sequence[tuple[Array, Shape]]) -> Array:
    """The products of one entry from each of `columns`, in the order of the unfolding."""
    return product.join([dense(v[:, None], shape, (1,)) for v, shape in columns]).unfold()[:, 0]


def eigvals(A: TensorLike) -> Array:
    """Compute the U-eigenvalues: the numbers for which ``A @ X = value * X`` with X nonzero.

    Kronecker sums, Kronecker products and rank-one tensors are not unfolded.

    Returns
    -------
    ndarray
        One value per state, in no particular order; real if they all are.

    See Also
    --------
    eig

    Examples
    --------
    >>> mlti.linalg.eigvals(mlti.kron_sum(np.diag([1, 2]), np.diag([10, 20])))
    array([11., 12., 21., 22.])
    """
    tensor = as_square(A, "A")
    if (values := tensor._eigvals()) is not None:
        return values
    matrix = tensor._unfolded("computing all eigenvalues", _REMEDY)
    hermitian = is_hermitian_matrix(matrix)
    with dense_work("eigvals", tensor, 2 if hermitian else 30, _WHOLE):
        return np.linalg.eigvalsh(matrix) if hermitian else np.linalg.eigvals(matrix)


def eig(A: TensorLike) -> tuple[Array, PairedTensor]:
    """Compute the U-eigenvalues and U-eigentensors.

    Returns
    -------
    values : ndarray
    V : PairedTensor
        Column k of its unfolding is the unfolded eigentensor of ``values[k]``, of norm 1. It is
        of rank one if `A` is a Kronecker sum or of rank one.

    See Also
    --------
    eigvals, schur, rayleigh_quotient_iteration

    Examples
    --------
    >>> A = mlti.outer([[2, 1], [0, 3]], np.diag([1, 5, 7]))
    >>> values, V = mlti.linalg.eig(A)
    >>> X = V @ np.eye(6)[3]
    >>> np.allclose(A @ X, values[3] * X)
    True
    """
    tensor = as_square(A, "A")
    shape = tensor.row_shape
    if (structure := tensor._factorwise()) is not None:
        spectra, bases = zip(*(eig(factor) for factor in structure.factors))
        return structure.combine(spectra), join_outer(bases)._reshaped(shape, shape)
    if (product := operands(tensor, square=True)) is not None:
        spectra, bases = zip(*map(eig, product.parts))
        columns = [(values, part.row_shape) for values, part in zip(spectra, product.parts)]
        return _joined_columns(product, columns), product.join(bases)
    matrix = tensor._unfolded("computing all eigentensors", _REMEDY)
    hermitian = is_hermitian_matrix(matrix)
    with dense_work("eig", tensor, 5 if hermitian else 30, _WHOLE):
        values, vectors = (np.linalg.eigh if hermitian else np.linalg.eig)(matrix)
    return values, dense(vectors, shape, shape)


def schur(A: TensorLike) -> tuple[PairedTensor, PairedTensor]:
    """Compute ``A = U @ T @ U.H`` with U unitary and T upper triangular.

    Returns
    -------
    T, U : PairedTensor
        Complex if any U-eigenvalue is. They keep the structure of a Kronecker sum, a Kronecker
        product or a rank-one tensor.

    See Also
    --------
    eig, hamiltonian_schur

    Examples
    --------
    >>> A = mlti.kron_sum([[0, 1], [-2, -3]], np.ones((3, 3)))
    >>> T, U = mlti.linalg.schur(A)
    >>> np.allclose((U @ T @ U.H).unfold(), A.unfold())
    True
    """
    tensor = as_square(A, "A")
    shape = tensor.row_shape
    if (structure := tensor._factorwise()) is not None and structure.additive:
        triangles, bases = zip(*structure.schur)
        U = join_outer([dense(basis) for basis in bases])
        return KronSum(shape, shape, triangles), U._reshaped(shape, shape)
    if (product := operands(tensor, square=True)) is not None:
        triangles, bases = zip(*map(schur, product.parts))
        return product.join(triangles), product.join(bases)
    matrix = tensor._unfolded("the Schur decomposition", _REMEDY)
    with dense_work("schur", tensor, 30, _WHOLE):
        T, basis = triangular_schur(matrix)
    return dense(T, shape, shape), dense(basis, shape, shape)


def svd(A: TensorLike) -> tuple[PairedTensor, Array, PairedTensor]:
    """Compute ``A = U @ D @ Vh`` with U and Vh unitary.

    The singular values lie on the diagonal of the unfolding of D. Kronecker products and
    rank-one tensors are decomposed from their factors.

    Returns
    -------
    U : PairedTensor
    values : ndarray
        The singular values in descending order.
    Vh : PairedTensor

    See Also
    --------
    rank, norm, symplectic_svd

    Examples
    --------
    >>> U, values, Vh = mlti.linalg.svd(mlti.outer(np.diag([1, 3]), np.diag([1, 2])))
    >>> values
    array([6., 3., 2., 1.])
    """
    tensor = read_tensor(A, "A")
    rows, cols = tensor.row_shape, tensor.col_shape
    if (product := operands(tensor)) is None:
        remedy = "Kronecker products and rank-one tensors of any size would work."
        require_fit((max(tensor._size),) * 2, tensor.dtype, "the SVD", remedy)
        with dense_work("svd", tensor, 12, _WHOLE):
            U, values, Vh = np.linalg.svd(tensor._unfolded())
        return dense(U, rows, rows), values, dense(Vh, cols, cols)
    lefts, spectra, rights = zip(*map(svd, product.parts))
    (row_order, ranked), (col_order, _) = (_ranked(product, spectra, side) for side in (0, 1))
    left = Product(rows, rows, product.join(lefts), permutation(row_order).T)
    right = Product(cols, cols, permutation(col_order), product.join(rights))
    return left, ranked[: min(tensor._size)], right


def _ranked(product: Operands, spectra: Sequence[Array], side: int) -> tuple[Array, Array]:
    """The order of the rows (0) or columns (1) by their singular values, and those values."""

    def joined(vectors: Sequence[Array]) -> Array:
        columns = [
            (np.pad(own, (0, part._size[side] - len(own))), (part.row_shape, part.col_shape)[side])
            for own, part in zip(vectors, product.parts)
        ]
        return _joined_columns(product, columns)

    # Both sides must be ranked alike where values tie, so each has a tag that no other has.
    strides = np.cumprod([1, *(max(len(own), 1) for own in spectra)], dtype=float)
    tags = [np.exp(step * np.arange(len(own)) / strides[-1]) for own, step in zip(spectra, strides)]
    values = joined(spectra)
    order = np.lexsort((-joined(tags), -values))
    return order, values[order]


def rayleigh_quotient_iteration(
    A: TensorLike,
    initial: ArrayLike | None = None,
    *,
    shift: complex | None = None,
    tol: float = 1e-13,
    maxiter: int = 100,
) -> tuple[Any, Array]:
    """Find one U-eigenvalue and its eigentensor by shifted solves, without unfolding.

    Parameters
    ----------
    A : PairedTensor
    initial : array_like, optional
        A guess at the eigentensor; by default a fixed pseudo-random one.
    shift : complex, optional
        Aim at the eigenvalue nearest to this number.
    tol : float
        Bound on ``|A @ X - value * X|`` relative to the norm of `A`.
    maxiter : int

    Returns
    -------
    value : float or complex
    X : ndarray
        The eigentensor, of norm 1.

    See Also
    --------
    eig

    Examples
    --------
    >>> A = mlti.kron_sum(np.diag([1, 2]), np.diag([10, 20, 30]))
    >>> value, X = mlti.linalg.rayleigh_quotient_iteration(A, shift=20.8)
    >>> round(value, 10), X.shape
    (21.0, (2, 3))
    """
    tensor = as_square(A, "A")
    tol, maxiter = as_positive(tol, "tol"), as_count(maxiter, "maxiter", 1)
    require_fit(tensor.row_shape, complex, "an eigentensor")
    if initial is None:
        vector = np.random.default_rng(0).standard_normal((tensor._size[0], 1))
    else:
        vector = as_state(initial, "initial", tensor.row_shape)[:, None]
    if not vector.any():
        raise ValueError("initial must be nonzero, and A must not be empty")
    if shift is not None:
        vector = _nearest_eigenvector(tensor, as_scalar(shift, "shift"), vector)
    history: list[float] = []
    for step in range(maxiter + 1):
        vector = vector / fro(vector)
        image = tensor._apply(vector)
        value = np.vdot(vector, image).item()
        history.append(fro(image - value * vector))
        if history[-1] <= tol * tensor._magnitude:
            return value, vector.reshape(tensor.row_shape, order="F")
        # Real arithmetic cannot reach a complex eigenvalue, and symmetric starts can cycle.
        stuck = step > 2 and history[-1] > 0.7 * history[-2]
        target = value + (0.3 + 0.5j) * history[-1] if stuck else value
        vector = inverse_iteration(tensor, target, vector)
    raise ConvergenceError(
        f"the Rayleigh quotient iteration left a residual of {history[-1]:.1e} after {maxiter} "
        "steps; try another initial or shift, or a larger tol",
        vector.reshape(tensor.row_shape, order="F"),
        history[1:],
    )


def _nearest_eigenvector(A: PairedTensor, shift: complex, start: Array) -> Array:
    """A start that Rayleigh quotient iteration, which may go anywhere, will not leave."""
    n, solve = len(start), solver_near(A, shift)
    if n <= 20:
        values, vectors = np.linalg.eig(A._unfolded())
        vector = vectors[:, [np.abs(values - shift).argmin()]]
    else:
        dtype = np.result_type(A.dtype, shift, start)
        inverse = at_unit_gain(on_vectors(solve), start[:, 0], dtype)[0]
        try:
            vector = eigs(inverse, 1, v0=start[:, 0].astype(dtype), tol=1e-8, maxiter=300)[1]
        except ArpackError as error:
            raise ConvergenceError("no eigenvalue is clearly the nearest to shift") from error
    return vector if vector.imag.any() else vector.real
