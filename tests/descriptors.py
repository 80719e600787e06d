"""Models with a singular E, as (E, A, B, C), and references that do not use the package."""

import numpy as np
from scipy import io, linalg, sparse

import mltisys as mlti
from tests.helpers import draw
from tests.models import DATA


def system(E, A, B, C, **options):
    return mlti.ss(A, B, C, E=E, **options)


def full(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def transfer(E, A, B, C, s):
    """By a solve with the whole pencil."""
    pencil = sparse.csc_array(s * E - A, dtype=complex)
    return C @ sparse.linalg.splu(pencil).solve(full(B).astype(complex))


def scrambled(E, A, B, C, rng, decades=12):
    """The equations and the unknowns, each in another order and in other units."""
    n = A.shape[0]
    left, right = (
        sparse.diags_array(10 ** rng.uniform(-decades, decades, n), format="csr")[
            rng.permutation(n)
        ]
        for _ in range(2)
    )
    return left @ E @ right.T, left @ A @ right.T, left @ B, C @ right.T


def weierstrass(rng, finite, chains, is_complex=False, is_proper=True):
    """A dense pencil with nilpotent `chains`, and its poles."""
    J = draw(rng, finite, finite, is_complex=is_complex) - 3 * np.eye(finite)
    E = linalg.block_diag(np.eye(finite), *(np.eye(length, k=1) for length in chains))
    A, n = linalg.block_diag(J, np.eye(sum(chains))), len(E)
    B, C = draw(rng, n, 2, is_complex=is_complex), draw(rng, 3, n, is_complex=is_complex)
    for start, length in zip(finite + np.cumsum([0, *chains]), chains if is_proper else ()):
        # Inputs may enter, and outputs read, on either side of one link of a chain.
        link = start + rng.integers(length)
        B[link + 1 : start + length] = C[:, start:link] = 0
    left, right = (
        np.linalg.qr(draw(rng, n, n, is_complex=is_complex))[0] * rng.uniform(0.2, 1, n)
        for _ in range(2)
    )
    return (left @ E @ right, left @ A @ right, left @ B, C @ right), np.linalg.eigvals(J)


def channel(nx, ny, growth=0.0, speed=3.0):
    """M, A, G, B and C of a flow on a graded, staggered grid, which leaves at the right."""

    def difference(m):
        return sparse.eye_array(m, m - 1) - sparse.eye_array(m, m - 1, k=-1)

    def transport(mx, my):
        x, y = (difference(m + 1).T @ difference(m + 1) for m in (mx, my))
        upwind = sparse.eye_array(mx) - sparse.eye_array(mx, k=-1)
        return -sparse.kronsum(0.02 * nx**2 * x + 0.1 * speed * nx * upwind, 0.02 * ny**2 * y)

    along = sparse.kron(sparse.eye_array(ny), sparse.eye_array(nx) - sparse.eye_array(nx, k=1))
    across = sparse.kron(difference(ny).T, sparse.eye_array(nx))
    G, n = sparse.csr_array(sparse.vstack([nx * along, ny * across])), nx * (2 * ny - 1)
    grading = sparse.diags_array(np.linspace(1, 2, n) ** 0.5)
    M = grading @ sparse.diags_array([0.1, 0.8, 0.1], offsets=[-1, 0, 1], shape=(n, n)) @ grading
    A = sparse.block_diag([transport(nx, ny), transport(nx, ny - 1)]) + growth * M
    rng = np.random.default_rng(0)
    ports = rng.standard_normal((n, 2)), rng.standard_normal((3, n)) / n
    return sparse.csr_array(M), sparse.csr_array(A), G, *ports


def with_pressure(M, A, G, B, C):
    m = G.shape[1]
    E = sparse.block_diag([M, sparse.csr_array((m, m))], format="csr")
    whole = sparse.bmat([[A, G], [G.conj().T, None]], format="csr")
    return E, whole, np.pad(B, ((0, m), (0, 0))), np.pad(C, ((0, 0), (0, m)))


def on_null_space(M, A, G, B, C):
    """A, B and C in an orthonormal basis of the admissible velocities, and that basis."""
    basis = linalg.qr(full(G))[0][:, G.shape[1] :]
    rows = basis.conj().T
    mass = linalg.lu_factor(rows @ (M @ basis))
    a, b = (linalg.lu_solve(mass, rows @ own) for own in (A @ basis, B))
    return a, b, C @ basis, basis


def network(n, rng, floating=False):
    """A ladder of resistors, in which every other node has a capacitor, maybe to the next node."""
    links = sparse.eye_array(n + 1, n) - sparse.eye_array(n + 1, n, k=-1)
    A = -links.T @ sparse.diags_array(rng.uniform(1, 3, n + 1)) @ links - 0.05 * sparse.eye_array(n)
    A += 0.3 * (sparse.eye_array(n, k=-1) - sparse.eye_array(n))
    plates = sparse.eye_array(n, format="csr")[0 : n - 1 : 2]
    plates = plates - floating * sparse.eye_array(n, format="csr")[1::2]
    E = plates.T @ sparse.diags_array(rng.uniform(1, 3, n // 2)) @ plates
    ports = rng.standard_normal((n, 2)), rng.standard_normal((3, n))
    return sparse.csr_array(E), sparse.csr_array(A), *ports


def by_elimination(E, A, B, C):
    """A, B, C and D of a model of index 1 with a diagonal E."""
    x, z = np.flatnonzero(E.diagonal()), np.flatnonzero(E.diagonal() == 0)
    rest = sparse.linalg.splu(sparse.csc_array(A[z][:, z]))
    by_state, by_input = rest.solve(full(A[z][:, x])), rest.solve(B[z])
    a, b = full(A[x][:, x]) - A[x][:, z] @ by_state, B[x] - A[x][:, z] @ by_input
    masses = E.diagonal()[x, None]
    return a / masses, b / masses, C[:, x] - C[:, z] @ by_state, -C[:, z] @ by_input


def cylinder():
    """M, A, G, B and C of Weichelt's wake of a cylinder."""
    files = (DATA / "constrained" / f"NSE_RE_300_lvl1_{name}.mtx.gz" for name in "MAGBC")
    M, A, G, B, C = map(io.mmread, files)
    return *map(sparse.csr_array, (M, A, G)), B, C
