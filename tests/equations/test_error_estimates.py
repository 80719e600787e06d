"""Doubling loses no digit, and every method knows about how accurate it is."""

import numpy as np
import pytest

import mltisys as mlti
from tests import models
from tests.helpers import assert_same_set, both_fields, draw


def distance(found, exact):
    return np.linalg.norm(found.unfold() - exact.unfold()) / np.linalg.norm(exact.unfold())


@both_fields
@pytest.mark.parametrize("solve", [mlti.care, mlti.dare])
@pytest.mark.parametrize("kind", ["plain", "other units", "stiff", "one input"])
def test_doubling_gives_the_digits_of_the_schur_method(solve, kind, is_complex, rng):
    n, m = 70, 1 if kind == "one input" else 20
    A, B, C = (
        draw(rng, *shape, is_complex=is_complex) / 12 for shape in [(n, n), (n, m), (n + m, n)]
    )
    D, A = (
        draw(rng, n + m, m, is_complex=is_complex) / 12,
        A - 0.5 * (solve is mlti.care) * np.eye(n),
    )
    if kind == "stiff":
        A = np.diag(
            -np.geomspace(1, 1e9, n) if solve is mlti.care else 1 - np.geomspace(1e-9, 1, n)
        )
    if kind == "other units":
        units = np.geomspace(1e-25, 1e25, n)
        A, B, C = A * units / units[:, None], B / units[:, None], C * units
    data = A, B, C.conj().T @ C, D.conj().T @ D, C.conj().T @ D
    found, exact = solve(*data), solve(*data, method="schur")
    sizes = np.sqrt(np.diagonal(exact.X).real)
    assert (
        np.abs((found.X - exact.X).unfold() / sizes / sizes[:, None]).max()
        <= 10 * max(found.error, exact.error)
        <= 1e-13
    )
    if kind in ("plain", "other units"):
        assert_same_set(found.poles, exact.poles, 1e-10)


@pytest.mark.parametrize(
    ("method", "tol"),
    [
        ("newton", 1e-2),
        ("lowrank", 1e-3),
        ("lowrank", None),
        ("projection", 1e-3),
        ("modewise", 1e-6),
    ],
)
@pytest.mark.parametrize("growth", [0, 3.2])
def test_the_estimate_follows_the_true_error(method, tol, growth):
    plant = models.block((5, 4, 6), models.CONVECTIVE, growth, ports=4)
    weight = plant.C.H @ plant.C
    found, exact = mlti.lqr(plant, weight, 1, method=method, tol=tol), mlti.lqr(plant, weight, 1)
    true = distance(found.K, exact.K) if method == "projection" else distance(found.S, exact.S)
    assert true / 3 <= found.error + 1e-14 <= 1e4 * true + 1e-9


def test_the_estimate_of_decoupled_blocks():
    A = mlti.laplacian(np.arange(8), np.arange(9))
    found = mlti.care(A, 1, 1, method="modal")
    assert distance(found.X, mlti.care(A, 1, 1).X) / 30 <= found.error <= 1e-13


def test_the_slow_poles_of_a_stiff_loop_keep_their_digits():
    A, B = 0.25 - np.diag([1, 2, 3, 1e6, 1e13]), np.arange(1.0, 6)[:, None]
    # From the Hamiltonian's eigenvalues, computed with 50 digits.
    assert mlti.care(A, B, 1).poles.real.max() == pytest.approx(-1.119161116618287, rel=1e-12)
