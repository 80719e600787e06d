"""`modes` and `modal_reduction`, against closed forms, on every route."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

import mltisys as mlti
from tests.meshes import line_elements


def chain(n, is_free=False):
    """Unit springs between n masses, and their squared frequencies."""
    K = sparse.diags_array([-np.ones(n - 1), np.full(n, 2.0), -np.ones(n - 1)], offsets=[-1, 0, 1])
    K = K.tolil()
    K[0, 0] = K[-1, -1] = 2 - is_free
    angles = np.arange(n) / n if is_free else np.arange(1, n + 1) / (n + 1)
    return sparse.csr_array(K), 4 * np.sin(np.pi * angles / 2) ** 2


def ends(n):
    return np.eye(n, 1), np.eye(1, n, n // 3)


@pytest.mark.parametrize("is_free", [False, True])
def test_all_copies_of_repeated_frequencies_are_found(is_free):
    """A cube has them three and six times, and five alike strings, not joined, five times."""
    K, squares = chain(11, is_free)
    cube = sparse.csr_array(sparse.kronsum(sparse.kronsum(K, K), K))
    sums = np.add.outer(np.add.outer(squares, squares), squares).ravel()
    K, squares = chain(301, is_free)
    for stiffness, expected in ((cube, sums), (sparse.block_diag([K] * 5), np.repeat(squares, 5))):
        n, expected = stiffness.shape[0], np.sqrt(1e17 * np.sort(expected))
        sys = mlti.second_order(1e-6, 1e2 * stiffness, 1e11 * stiffness, *ends(n))
        with mlti.options(max_bytes=8 * n * n):
            for count in (2, 9):
                found = mlti.modes(sys, count)
                np.testing.assert_allclose(found["frequency"], expected[:count], rtol=1e-9)
                assert np.linalg.matrix_rank(found["shape"].values, 1e-6) == count
            band = mlti.modes(sys, band=(0, 1.001 * expected[20]))
        assert band.sizes["mode"] == np.count_nonzero(expected < 1.001 * expected[20])


@pytest.mark.parametrize("n", [12, 1100])
def test_an_overdamped_shape_is_one_mode_at_any_size(n):
    K, M = map(sparse.csr_array, line_elements(n))
    squares = np.sort(1 / linalg.eigvalsh(M.toarray(), K.toarray(), subset_by_index=(n - 4, n - 1)))
    found = mlti.modes(mlti.second_order(M, 0.3 * K, K, *ends(n), states=["node"]), 4)
    np.testing.assert_allclose(found["frequency"], np.sqrt(squares), rtol=1e-8)
    np.testing.assert_allclose(found["damping"], 0.15 * np.sqrt(squares), rtol=1e-8)
    assert found["shape"].dims == ("node", "mode")
    assert found["damping"][-1] > 1


def _plants():
    K, M = map(sparse.csr_array, line_elements(40))
    free, ports = chain(40, is_free=True)[0], ends(40)
    damper = sparse.csr_array(([0.3], ([7], [7])), shape=(40, 40))
    skew = sparse.diags_array([np.ones(39), -np.ones(39)], offsets=[1, -1])
    string = mlti.second_order(M, 0.05 * M + 1e-3 * K, K, *ports)
    return {
        "rayleigh": string,
        "damper": mlti.second_order(M, 1e-3 * K + damper, K, *ports),
        "gyroscopic": mlti.second_order(M, 1e-3 * K + 0.01 * skew, K, *ports),
        "loop": mlti.feedback(string, mlti.tf([30], [1, 5])),
        "free": mlti.second_order(1, 0.01 * free, free, *ports),
        "free with a damper": mlti.second_order(1, 0.01 * free + 0.1 * damper, free, *ports),
        "heat": mlti.ss(-K, *ports, E=M),
        "sampled": mlti.c2d(mlti.ss(-K, *ports, E=M), 1e-3),
    }


@pytest.mark.parametrize("name", _plants())
@pytest.mark.parametrize("is_large", [False, True])
def test_the_lowest_poles_and_the_static_gain_are_kept(name, is_large, request):
    if is_large:
        request.getfixturevalue("structured")
    sys = _plants()[name]
    A, B, C = (tensor.unfold() for tensor in (sys.A, sys.B, sys.C))
    poles = np.linalg.eigvals(A).astype(complex)
    rates = np.log(poles) / sys.dt if sys.dt else poles
    moving = rates[(rates.imag >= 0) & (np.abs(rates) > 1e-6)]
    rigid = int(name.startswith("free"))
    expected = moving[np.argsort(np.abs(moving))][: 4 - rigid]
    found, small = mlti.modes(sys, 4), mlti.modal_reduction(sys, 4)
    np.testing.assert_allclose(found["frequency"], [0] * rigid + [*abs(expected)], rtol=1e-7)
    np.testing.assert_allclose(found["damping"][rigid:], -expected.real / abs(expected), rtol=1e-6)
    assert small.nstates == np.count_nonzero(np.abs(rates) < 1.0001 * abs(expected[-1]))
    assert bool(mlti.is_stable(small)) != rigid
    # The first derivative of the error is left, and beside rigid motions rounding is magnified.
    s = (1e-3 * abs(expected[-1]) * 1j if rigid else 0) + bool(sys.dt)
    full = (C @ np.linalg.solve(s * np.eye(len(A)) - A, B)).item()
    assert abs(small(s).unfold().item() - full) <= (1e-2 if rigid else 1e-7) * abs(small.D.unfold())


@given(st.integers(0, 10**6), st.booleans())
def test_shapes_are_eigenvectors_whatever_the_units(seed, is_complex):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((6, 6)) + (1j * rng.standard_normal((6, 6)) if is_complex else 0)
    units, rate = 10 ** rng.uniform(-4, 4, 6), 10 ** rng.uniform(-6, 6)
    scaled = rate * A * units / units[:, None]
    found = mlti.modes(mlti.ss(scaled, 1, 1), 3)
    shapes = found["shape"].values * units[:, None]
    poles = (shapes.conj() * (A @ shapes)).sum(axis=0) / (abs(shapes) ** 2).sum(axis=0)
    np.testing.assert_allclose(A @ shapes, shapes * poles, atol=1e-8 * abs(shapes).max())
    np.testing.assert_allclose(found["frequency"], rate * abs(poles), rtol=1e-8)
    np.testing.assert_allclose(found["damping"], -poles.real / abs(poles), atol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({}, TypeError, "either k"),
        ({"k": 1, "band": (0, 1)}, TypeError, "either k"),
        ({"k": 0}, ValueError, "k must"),
        ({"k": 3}, ValueError, "2 modes"),
        ({"band": (2, 1)}, ValueError, "rising"),
    ],
)
@pytest.mark.parametrize("function", [mlti.modes, mlti.modal_reduction])
def test_a_bad_choice_of_modes_is_refused(function, arguments, error, words):
    with pytest.raises(error, match=words):
        function(mlti.second_order(1, 0.1, [[2, -1], [-1, 2]], 1, 1), **arguments)
