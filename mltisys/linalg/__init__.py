"""Linear algebra of paired tensors under the Einstein product. Modes count from 0."""

from mltisys.linalg._blocks import block, mode_block, unblock
from mltisys.linalg._decompositions import eig, eigvals, rayleigh_quotient_iteration, schur, svd
from mltisys.linalg._functions import det, expm, inv, solve
from mltisys.linalg._hamiltonian import (
    hamiltonian,
    hamiltonian_schur,
    is_hamiltonian,
    is_symplectic,
    symplectic_form,
    symplectic_svd,
)
from mltisys.linalg._norms import norm, rank
from mltisys.linalg._predicates import (
    is_hermitian,
    is_positive_definite,
    is_positive_semidefinite,
    is_unitary,
)
from mltisys.linalg._products import commutation, inner, kron, mode_product, unvec, vec

__all__ = [
    "block",
    "commutation",
    "det",
    "eig",
    "eigvals",
    "expm",
    "hamiltonian",
    "hamiltonian_schur",
    "inner",
    "inv",
    "is_hamiltonian",
    "is_hermitian",
    "is_positive_definite",
    "is_positive_semidefinite",
    "is_symplectic",
    "is_unitary",
    "kron",
    "mode_block",
    "mode_product",
    "norm",
    "rank",
    "rayleigh_quotient_iteration",
    "schur",
    "solve",
    "svd",
    "symplectic_form",
    "symplectic_svd",
    "unblock",
    "unvec",
    "vec",
]
