"""Tensors stored as a Kronecker sum: one matrix per mode, each acting on its mode alone."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import expm

from mltisys._checks import Array
from mltisys.kernels.lu import Solver
from mltisys.kernels.units import Units, similar
from mltisys.tensors.axis_units import axis_scales, axis_units
from mltisys.tensors.base import PairedTensor, Terms
from mltisys.tensors.factorwise import Factorwise
from mltisys.tensors.forms.cpd import CPD, aligned, regular_solver, spans_modes
from mltisys.tensors.forms.sparse import banded


@dataclass(frozen=True, eq=False, repr=False)
class KronSum(PairedTensor):
    """``A1 o I o ... + ... + I o ... o AN`` for the square `_factors`."""

    _factors: tuple[Array, ...]

    @property
    def _form(self) -> str:
        return "Kronecker sum"

    @property
    def _is_complex(self) -> bool:
        return any(map(np.iscomplexobj, self._factors))

    def _apply(self, columns: Array) -> Array:
        return self._direct.apply(columns)

    def _adjoint(self) -> PairedTensor:
        return KronSum(self.col_shape, self.row_shape, tuple(f.conj().T for f in self._factors))

    def _conjugate(self) -> PairedTensor:
        return replace(self, _factors=tuple(f.conj() for f in self._factors))

    def _scaled(self, factor: complex) -> PairedTensor:
        return replace(self, _factors=tuple(factor * f for f in self._factors))

    def _expand(self) -> Array:
        sizes = [len(factor) for factor in self._factors]
        result = np.zeros(self._size, self.dtype)
        for mode, factor in enumerate(self._factors):
            blocks = (math.prod(sizes[mode + 1 :]), sizes[mode], math.prod(sizes[:mode]))
            np.einsum("aibajb->abij", result.reshape(blocks + blocks))[...] += factor
        return result

    def _terms(self) -> Terms | None:
        return self._as_terms() if spans_modes(self, self._factors) else None

    def _banded(self) -> tuple[Any, int] | None:
        return banded(self._as_terms())

    def _as_terms(self) -> Terms:
        identities = tuple(np.eye(len(factor)) for factor in self._factors)
        return tuple(
            (*identities[:mode], factor, *identities[mode + 1 :])
            for mode, factor in enumerate(self._factors)
        )

    def _plus(self, other: PairedTensor) -> PairedTensor | None:
        first, *rest = self._factors
        if (multiple := other._scalar()) is not None:
            return replace(self, _factors=(first + multiple * np.eye(len(first)), *rest))
        addend = other._factorwise()
        sizes = [len(factor) for factor in self._factors]
        if addend is not None and addend.additive and sizes == [len(f) for f in addend.factors]:
            return replace(self, _factors=tuple(map(np.add, self._factors, addend.factors)))
        mine, theirs = self._terms(), other._terms()
        if mine is None or theirs is None:
            return None
        mine, theirs = aligned(mine, theirs)
        return CPD(self.row_shape, self.col_shape, mine + theirs)

    @cached_property
    def _direct(self) -> Factorwise:
        return Factorwise(self._factors, additive=True)

    def _factorwise(self) -> Factorwise:
        return self._direct

    def _units(self) -> Units:
        return axis_units(self._factors)

    def _rescale(self, scale: Array) -> PairedTensor:
        if (scales := axis_scales(scale, [len(factor) for factor in self._factors])) is None:
            return super()._rescale(scale)
        return replace(self, _factors=tuple(map(similar, self._factors, scales)))

    def _expm(self) -> PairedTensor:
        # Centred, no factor overflows or vanishes when only their sum is of moderate size.
        edges = [np.diagonal(T).real.max() if T.size else 0.0 for T, _ in self._direct.schur]
        mean = sum(edges) / len(edges)
        term = tuple(
            expm(factor + (mean - edge) * np.eye(len(factor))) if factor.size else factor
            for factor, edge in zip(self._factors, edges)
        )
        return CPD(self.row_shape, self.col_shape, (term,))

    def _shifted_solver(self, shift: complex) -> Solver:
        return self._direct.solver(shift)

    def _preconditioner(self, shift: complex) -> Solver:
        return regular_solver(self._direct, shift, self._magnitude)
