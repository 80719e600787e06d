import numpy as np
import pytest
from scipy import linalg

import mltisys as mlti
from tests.helpers import SIGNATURES, assert_close, both_clocks, flat, system, transfer, unitary


@both_clocks
@pytest.mark.parametrize("signature", SIGNATURES, ids=str)
def test_frequency_responses_agree_with_python_control(signature, dt, rng):
    sys, omega = system(rng, signature, dt), np.geomspace(0.01, 30, 25)
    reference = sys.to_control()
    mag, phase, _ = mlti.frequency_response(sys, omega)
    expected = reference(np.exp(1j * omega * dt) if dt else 1j * omega)
    assert mag.shape == (*sys.output_shape, *sys.input_shape, 25)
    assert_close(flat(mag * np.exp(1j * phase), sys.ninputs, 25), expected)
    assert_close(sys(0.2 + 1j), reference(0.2 + 1j))
    assert_close(mlti.dcgain(sys), reference.dcgain())


@both_clocks
def test_a_complex_system_gets_negative_frequencies(dt, rng):
    sys = system(rng, dt=dt, is_complex=True)
    response = mlti.frequency_response(sys)
    assert response.omega.min() == -response.omega.max()
    for omega in response.omega[::40]:
        expected = transfer(sys, np.exp(1j * omega * dt) if dt else 1j * omega)
        assert_close(flat(response.complex.sel(omega=omega), 2), expected)
        assert_close(response.singular_values.sel(omega=omega), linalg.svdvals(expected))


def test_the_default_grid_finds_a_sharp_resonance():
    sys = mlti.ss([[0, 1], [-49, -14e-6]], [[0], [49]], [[1, 0]])
    assert mlti.frequency_response(sys).magnitude.max() == pytest.approx(5e5, rel=1e-6)


@pytest.mark.parametrize("dt", [0, 1])
def test_only_the_channels_that_integrate_have_infinite_gain(dt, rng):
    A, U = linalg.block_diag([[0, 1], [0, 0]], -0.5) + dt * np.eye(3), unitary(rng, 3, False)
    sys = mlti.ss(U @ A @ U.T, U[:, 1:], U.T[[0, 2]], dt=dt)
    gain = mlti.dcgain(sys).unfold()
    assert gain[0, 0] == np.inf
    assert gain.ravel()[1:] == pytest.approx([0, 0, 2], abs=1e-5)
    assert mlti.dcgain(mlti.ss(np.diag([-1e-9, -1e8]), [[1], [1]], [[1, 1]])) == pytest.approx(1e9)


def test_integrators_are_found_beside_stiff_modes_and_in_long_chains():
    gain = mlti.dcgain(mlti.ss(np.diag([0, -1, -1e5]), 1, 1)).unfold()
    assert gain == pytest.approx(np.diag([np.inf, 1, 1e-5]))
    assert mlti.dcgain(mlti.ss(np.diag([0, -1]), [[1e-12], [1]], [[1, 1]])) == np.inf
    chain = mlti.ss(linalg.companion(np.poly([1] * 4)), np.eye(4)[0], np.eye(4)[3], dt=1)
    assert mlti.dcgain(chain) == np.inf
    with pytest.raises(mlti.NoSolutionError, match="pole"):
        mlti.ss([[0.3, -0.9], [0.1, -0.3]], 1, 1)(0)
