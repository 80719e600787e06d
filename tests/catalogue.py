"""One square tensor of each storage form, with its matrix built independently of the package."""

from functools import reduce

import numpy as np
from scipy import linalg, sparse

import mltisys as mlti
from tests.helpers import draw, size, unitary

SHAPE = (4, 3, 2)


def outer_matrix(factors):
    return reduce(np.kron, reversed(factors))


def sum_matrix(factors):
    units = [np.eye(len(factor)) for factor in factors]
    return sum(outer_matrix([*units[:n], f, *units[n + 1 :]]) for n, f in enumerate(factors))


def build(form, rng, is_complex, shape=SHAPE):
    """Return the tensor and its unfolding."""
    n = size(shape)

    def random(*sizes):
        return draw(rng, *sizes, is_complex=is_complex) / np.sqrt(sizes[0])

    def folded(matrix):
        return mlti.fold(matrix, shape, shape)

    factors, others = ([random(m, m) for m in shape] for _ in range(2))
    U, V = random(n, 2), random(n, 2)
    thin = mlti.fold(U, shape, 2) @ mlti.fold(V.T, 2, shape)
    scattered = np.where(rng.random((n, n)) < 0.2, random(n, n), 0) + np.diag(random(n))
    match form:
        case "dense":
            return folded(matrix := random(n, n)), matrix
        case "sparse":
            return folded(sparse.csr_array(scattered)), scattered
        case "identity":
            return (c := random(1)[0]) * mlti.eye(shape), c * np.eye(n)
        case "rank one":
            return mlti.outer(*factors), outer_matrix(factors)
        case "cpd":
            return mlti.cp([factors, others]), outer_matrix(factors) + outer_matrix(others)
        case "kron sum":
            return mlti.kron_sum(*factors), sum_matrix(factors)
        case "hermitian kron sum":
            factors = [(f + f.conj().T) / 2 for f in factors]
            return mlti.kron_sum(*factors), sum_matrix(factors)
        case "defective kron sum":
            factors = [f[0, 0] * np.eye(len(f)) + 0.3 * np.eye(len(f), k=1) for f in factors]
            return mlti.kron_sum(*factors), sum_matrix(factors)
        case "low rank":
            return thin, U @ V.T
        case "kron sum + low rank":
            return mlti.kron_sum(*factors) + thin, sum_matrix(factors) + U @ V.T
        case "rank one + low rank":
            return mlti.outer(*factors) + thin, outer_matrix(factors) + U @ V.T
        case "sparse + low rank":
            return folded(sparse.csr_array(scattered)) + thin, scattered + U @ V.T
        case "kron sum + cpd":
            tensor = mlti.kron_sum(*factors) + 0.3 * mlti.outer(*others)
            return tensor, sum_matrix(factors) + 0.3 * outer_matrix(others)
        case "kron sum + sparse":
            tensor = mlti.kron_sum(*factors) + folded(sparse.csr_array(scattered))
            return tensor, sum_matrix(factors) + scattered
        case "product":
            tensor = mlti.outer(*factors) @ folded(sparse.csr_array(scattered))
            return tensor, outer_matrix(factors) @ scattered
        case "pencil":
            mass = 3 * np.eye(n) + np.where(rng.random((n, n)) < 0.2, random(n, n), 0)
            system = mlti.ss(folded(sparse.csr_array(scattered)), 0, 0, E=sparse.csr_array(mass))
            return system.A, np.linalg.solve(mass, scattered)
        case "structured pencil":
            mass = mlti.kron_sum(*others) + 6 * mlti.eye(shape)
            matrix = np.linalg.solve(sum_matrix(others) + 6 * np.eye(n), sum_matrix(factors))
            return mlti.ss(mlti.kron_sum(*factors), 0, 0, E=mass).A, matrix
        case "eliminated":
            right, below, rest = random(n, 3), random(n, 3).T, np.eye(3) + random(3, 3) / 4
            whole = sparse.csr_array(np.block([[scattered, right], [below, rest]]))
            mass = 2 * np.eye(n) + np.eye(n, k=1) / 2
            with mlti.options(max_bytes=30 * n**2):  # No room for the dense route.
                system = mlti.ss(whole, 0, 0, E=sparse.csr_array(np.pad(mass, (0, 3))))
            matrix = np.linalg.solve(mass, scattered - right @ np.linalg.solve(rest, below))
            return system.A._reshaped(shape, shape), matrix
        case "modal":
            factors = [unitary(rng, m, is_complex) - 2 * np.eye(m) for m in shape]
            matrix = linalg.solve_continuous_lyapunov(sum_matrix(factors), -np.eye(n))
            return mlti.lyap(mlti.kron_sum(*factors), 1, method="modal"), matrix
        case "kron":
            first = random(2, 2, *[1] * (2 * len(shape) - 2))
            second = random(*np.repeat((shape[0] // 2, *shape[1:]), 2))
            tensor = mlti.linalg.kron(mlti.paired(first), mlti.paired(second))
            return tensor, mlti.paired(np.kron(first, second)).unfold()
    raise AssertionError(form)


FORMS = [
    "dense",
    "sparse",
    "identity",
    "rank one",
    "cpd",
    "kron sum",
    "hermitian kron sum",
    "defective kron sum",
    "low rank",
    "kron sum + low rank",
    "rank one + low rank",
    "sparse + low rank",
    "kron sum + cpd",
    "kron sum + sparse",
    "product",
    "pencil",
    "structured pencil",
    "eliminated",
    "modal",
    "kron",
]
