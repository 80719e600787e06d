import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import mltisys as mlti
from tests.helpers import assert_close, assert_same_set, seeds, system, unitary
from tests.models import line


def jordan(value, size):
    return value * np.eye(size) + np.eye(size, k=1)


def disguised(A, B, rng, is_complex, spread):
    """The same pair in a rotated basis with wild units for time, states and inputs."""
    n, rate = len(A), 10.0 ** rng.uniform(-spread, spread)
    U, units = unitary(rng, n, is_complex), 10.0 ** rng.uniform(-spread, spread, n)
    A = rate * (U @ A @ U.conj().T) * units[:, None] / units
    return A, units[:, None] * (U @ B) * 10.0 ** rng.uniform(-spread, spread, B.shape[1]), rate


#: A, B and the eigenvalues that B does not reach.
PAIRS = {
    "repeated, one input": (np.diag([1.0, 1, -2]), [[1], [2], [1]], [1]),
    "repeated, two inputs": (np.diag([1.0, 1, -2]), [[1, 0], [2, 1], [1, 0]], []),
    "chain from its end": (jordan(0.5, 5), np.eye(5)[:, [4]], []),
    "chain from its middle": (jordan(0.5, 5), np.eye(5)[:, [2]], [0.5, 0.5]),
    "integrators from the start": (
        linalg.block_diag(jordan(0, 3), -1),
        [[1], [0], [0], [1]],
        [0, 0],
    ),
    "two chains": (linalg.block_diag(jordan(1, 3), jordan(1, 2)), np.ones((5, 1)), [1, 1]),
    "chain and point": (linalg.block_diag(jordan(1, 3), 1, -3), np.ones((5, 1)), [1]),
    "stable and hidden": (np.diag([1.0, -1, -2]), [[1], [0], [1]], [-1]),
    "oscillator": (linalg.block_diag([[0, 1], [-1, 0]], -1), [[0], [0], [1]], [1j, -1j]),
    "twenty in a row": (np.diag(np.arange(1.0, 21)), np.ones((20, 1)), []),
    "one of twenty": (np.diag(np.arange(1.0, 21)), 1 - np.eye(20)[:, [7]], [8]),
}


@pytest.mark.parametrize("name", PAIRS)
@given(st.booleans(), st.sampled_from([0, 5]), seeds)
def test_verdicts_survive_rotation_and_rescaling(name, is_complex, spread, seed):
    A, B, hidden = map(np.array, PAIRS[name])
    A, B, rate = disguised(A, B, np.random.default_rng(seed), is_complex, spread)
    stabilizable = not (hidden.real >= 0).any()
    assert mlti.is_stabilizable(A, B) == stabilizable == mlti.is_detectable(A.T, B.T)
    verdict = mlti.is_controllable(A, B)
    assert bool(verdict) == bool(mlti.is_observable(A.T, B.T)) == (not hidden.size)
    if hidden.size:
        assert_same_set(verdict.eigenvalues / rate, hidden, 1e-6)
    if hidden.size and not spread:
        W = verdict.witness
        assert (
            np.linalg.norm(np.r_[W.conj() @ A - verdict.eigenvalues[0] * W.conj(), W.conj() @ B])
            < 1e-7
        )


@pytest.mark.parametrize("A", [np.diag([1.0, 2, 3, 4]), jordan(1, 4), jordan(0, 4)])
@given(seeds)
def test_units_do_not_hide_modes_of_a_triangular_pair(A, seed):
    units = 10.0 ** np.random.default_rng(seed).uniform(-3, 3, 4)
    assert mlti.is_controllable(A * units[:, None] / units, 1e-30 * units[:, None])


def test_a_symmetric_heater_misses_the_antisymmetric_modes():
    A = mlti.kron_sum(line(11), line(8, diffusivity=0.037)) + 3 * mlti.eye((11, 8))
    field = np.outer(np.eye(11)[5], np.eye(8)[0])
    verdict = mlti.is_stabilizable(A, mlti.from_columns([field]))
    assert not verdict
    assert_close(verdict.witness, -verdict.witness[::-1], 1e-9)
    assert mlti.is_stabilizable(A, mlti.from_columns([np.roll(field, 1, 0)]))


@given(st.booleans(), seeds)
def test_marginal_poles_are_never_stable(is_complex, seed):
    for core in ([[0]], jordan(0, 2), [[0, 3], [-3, 0]], [[0, 1e3], [0, -1e-2]]):
        A = linalg.block_diag(core, -1, -2)
        A, _, _ = disguised(A, A, np.random.default_rng(seed), is_complex, 4)
        assert not mlti.is_stable(A)


def test_slow_poles_are_stable_beside_fast_ones():
    assert mlti.is_stable(np.diag([-1e-12, -1e9]))
    assert mlti.is_stable(linalg.companion(np.poly([-1e-3, -1e-3, -1e6])))
    assert mlti.is_stable(1e-30 * jordan(-1, 3))


def test_the_time_base_decides_what_is_stable():
    assert mlti.is_stable(0.5, dt=True) and not mlti.is_stable(mlti.ss(-1, 1, 1, dt=1))
    assert mlti.is_stabilizable(0.5, 0, dt=1) and not mlti.is_detectable(-2, 0, dt=1)


def test_an_unstable_verdict_has_an_eigentensor(rng):
    sys = system(rng, is_complex=True, margin=-0.2)
    verdict = mlti.is_stable(sys)
    assert verdict.eigenvalues[0].real == pytest.approx(0.2)
    assert_close(sys.A @ verdict.witness, verdict.eigenvalues[0] * verdict.witness)


def test_kalman_tensors_unfold_to_python_controls(rng):
    sys = system(rng)
    flat = sys.to_control()
    assert_close(mlti.ctrb(sys), control.ctrb(flat.A, flat.B))
    assert_close(mlti.obsv(sys), control.obsv(flat.A, flat.C))


@pytest.mark.parametrize("A", [[[2, -1], [4, -2]], [[3, -9], [1, -3]]])
def test_an_exactly_defective_pole_has_a_witness(A):
    assert np.linalg.norm(A @ mlti.is_stable(A).witness) < 1e-7
