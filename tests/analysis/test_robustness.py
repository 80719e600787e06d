import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mltisys as mlti
from mltisys import linalg as la
from tests.helpers import SIGNATURES, assert_close, matrices, seeds, system, transfer

systems = st.builds(
    lambda seed, signature, dt, is_complex: system(
        np.random.default_rng(seed), signature, dt, is_complex
    ),
    seeds,
    st.sampled_from([((3, 2), (1,), (1,)), *SIGNATURES[:3]]),
    st.sampled_from([0, 0.1]),
    st.booleans(),
)


def has_imaginary_eigenvalue(M):
    values = la.eigvals(M)
    return np.abs(values.real).min() < 1e-9 * np.abs(values).max()


@given(systems)
def test_the_three_conditions_of_the_lemma_agree_next_to_the_norm(sys):
    peak = mlti.norm(sys, "inf")
    above, below = mlti.bounded_real(sys, 1.001 * peak), mlti.bounded_real(sys, 0.999 * peak)
    assert above and la.is_hamiltonian(above.hamiltonian)
    assert not has_imaginary_eigenvalue(above.hamiltonian)
    A, B, C, D = matrices(sys)
    E, R = above.certificate.unfold(), (1.001 * peak) ** 2 * np.eye(sys.ninputs) - D.conj().T @ D
    if sys.dt:
        linear, cross, R = A.conj().T @ E @ A - E, B.conj().T @ E @ A, R - B.conj().T @ E @ B
    else:
        linear, cross = A.conj().T @ E + E @ A, B.conj().T @ E
    cross = cross + D.conj().T @ C
    assert_close(linear + cross.conj().T @ np.linalg.solve(R, cross), -C.conj().T @ C, 1e-9)
    assert la.is_positive_semidefinite(above.certificate, tol=1e-12)
    assert mlti.is_stable(A + B @ np.linalg.solve(R, cross), dt=sys.dt)

    assert not below and below.certificate is None
    at_infinity = transfer(sys, -1) if sys.dt else D
    assert (
        has_imaginary_eigenvalue(below.hamiltonian) or np.linalg.norm(at_infinity, 2) > 0.999 * peak
    )
    if np.isfinite(below.frequency):
        assert mlti.frequency_response(sys, [below.frequency]).singular_values.max() > 0.999 * peak


def test_the_hamiltonian_uses_the_inverse_of_r():
    sys = mlti.ss(-1, 1, 1, 0.5)
    assert not has_imaginary_eigenvalue(mlti.bounded_real(sys, 1.6).hamiltonian)
    assert has_imaginary_eigenvalue(mlti.bounded_real(sys, 1.4).hamiltonian)
    assert not mlti.bounded_real(sys, 1.5) and mlti.bounded_real(sys, 0.5).hamiltonian is None
    assert not mlti.bounded_real(mlti.ss(1, 1, 1), 100)


@given(systems)
def test_the_destabilizer_puts_a_pole_on_the_boundary(sys):
    peak = mlti.norm(sys, "inf")
    sys = sys * (2 / peak)
    verdict = mlti.small_gain(sys)
    delta = verdict.destabilizer
    assert not verdict and verdict.margin == pytest.approx(0.5)
    assert delta.dtype == sys.dtype and delta.dt == sys.dt
    assert mlti.norm(delta, "inf") == pytest.approx(0.5, rel=2e-6)
    poles = mlti.feedback(sys, delta, sign=1).poles()
    assert (
        np.min(np.abs(np.abs(poles) - 1 if sys.dt else poles.real / np.maximum(np.abs(poles), 1)))
        < 1e-6
    )
    assert mlti.small_gain(sys, 0.99 * delta) and not mlti.small_gain(sys, 1.01 * delta)
    assert mlti.is_stable(mlti.feedback(sys, 0.99 * delta, sign=1))
    safe = mlti.small_gain(sys / 4)
    assert safe and safe.destabilizer is None
    assert mlti.norm(safe.worst_case, "inf") == pytest.approx(2, rel=2e-6)


def test_a_peak_at_infinity_is_approached_at_a_finite_frequency():
    sys = mlti.ss(-1, 1, -1, 2)
    poles = mlti.feedback(sys, mlti.small_gain(sys).destabilizer, sign=1).poles()
    assert np.min(np.abs(poles.real) / np.abs(poles)) < 1e-6


def test_an_unstable_delta_fails():
    assert not mlti.small_gain(mlti.ss(-10, 1, 1), mlti.ss(1, 1, 0.01))


def test_an_all_pass_plant_and_a_huge_bound():
    sys = mlti.ss(-1, 1, -2, 1)
    assert mlti.feedback(sys, mlti.small_gain(sys).destabilizer, sign=1).poles() == pytest.approx(
        [0]
    )
    assert mlti.bounded_real(sys, 1e155).certificate.unfold() == pytest.approx(2)
