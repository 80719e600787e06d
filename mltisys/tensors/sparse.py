"""Tensors stored as a sparse unfolding."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mltisys._checks import Array
from mltisys._options import require_fit
from mltisys.tensors.base import MAX_RANK, Factors, PairedTensor
from mltisys.tensors.solvers import Solver, by_parts, singular


@dataclass(frozen=True, eq=False, repr=False)
class Sparse(PairedTensor):
    """The unfolding is a SciPy CSR array; shifted solves use sparse LU."""

    _matrix: Any

    @property
    def _form(self) -> str:
        return f"sparse, {self._matrix.nnz} entries"

    @property
    def _is_complex(self) -> bool:
        return self._matrix.dtype.kind == "c"

    def _apply(self, columns: Array) -> Array:
        return self._matrix @ columns

    def _adjoint(self) -> PairedTensor:
        return Sparse(self.col_shape, self.row_shape, self._matrix.conj().T.tocsr())

    def _conjugate(self) -> PairedTensor:
        return replace(self, _matrix=self._matrix.conj())

    def _scaled(self, factor: complex) -> PairedTensor:
        return replace(self, _matrix=factor * self._matrix)

    def _expand(self) -> Array:
        return self._matrix.toarray()

    def _sparse(self) -> Any:
        return self._matrix

    def _plus(self, other: PairedTensor) -> PairedTensor | None:
        addend = other._sparse()
        return None if addend is None else replace(self, _matrix=(self._matrix + addend).tocsr())

    def _factored(self) -> Factors | None:
        rows, cols = (np.unique(indices) for indices in self._matrix.nonzero())
        if max(len(rows), len(cols)) > MAX_RANK:
            return super()._factored()
        core = self._matrix[rows][:, cols].toarray()
        return _selection(self._size[0], rows), core, _selection(self._size[1], cols)

    def _shifted_solver(self, shift: complex) -> Solver:
        if not self._size[0]:
            return np.array
        matrix = (self._matrix - shift * sparse.eye_array(self._size[0])).tocsc()
        pattern = matrix != 0
        # Grids give symmetric patterns, for which this ordering roughly halves the fill.
        ordering = "COLAMD" if (pattern != pattern.T).nnz else "MMD_AT_PLUS_A"
        try:
            factors = splu(matrix, permc_spec=ordering, diag_pivot_thresh=0.1)
        except RuntimeError as error:
            raise singular(shift) from error

        def solve(columns: Array) -> Array:
            return factors.solve(np.asfortranarray(columns, dtype=matrix.dtype))

        return solve if matrix.dtype.kind == "c" else by_parts(solve)


def _selection(size: int, indices: Array) -> Array:
    require_fit((size, len(indices)), float, "a low-rank factor")
    columns = np.zeros((size, len(indices)), order="F")
    columns[indices, np.arange(len(indices))] = 1
    return columns
