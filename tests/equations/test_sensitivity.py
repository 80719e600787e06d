import numpy as np
import pytest

import mltisys as mlti
from mltisys import linalg as la
from tests.helpers import both_fields, tensor
from tests.models import worked_example


@pytest.mark.parametrize(("real", "kappa2"), [(None, 75.453780), (False, 75.801822)])
def test_the_worked_example_has_the_reference_condition_numbers(real, kappa2):
    result = mlti.arte_condition(*worked_example()[:3], real=real)
    found = result.kappa1, result.kappa2, result.kappa3
    assert found == pytest.approx((55.029945, kappa2, 123.739715), abs=1e-6)


@both_fields
@pytest.mark.parametrize("real", [True, False])
def test_the_bounds_equal_the_explicit_formulas(is_complex, real, rng):
    shape = (4, 2)
    A, B, C = (tensor(rng, shape, cols, is_complex) for cols in (shape, (2,), (3,)))
    G, K, I = B @ B.H, C @ C.H, mlti.eye(shape)
    E = mlti.arte(A, G, K).E
    inverse = la.inv(la.kron(I, (A - G @ E).H) + la.kron((A - G @ E).T, I)).unfold()
    right, left, both = (la.kron(*pair).unfold() for pair in ((I, E), (E.T, I), (E.T, E)))
    by_A = (
        [right + left @ la.commutation(shape).unfold()] if real else [2**0.5 * left, 2**0.5 * right]
    )
    a, g, k, e = map(la.norm, (A, G, K, E))

    def gain(*blocks):
        return np.linalg.norm(inverse @ np.hstack(blocks), 2)

    kappa1 = gain(*(a * block for block in by_A), g * both, k * np.eye(64)) / e
    gain_A = gain(*by_A) if real else gain(left) + gain(right)
    eta = a * gain_A + g * gain(both) + k * gain(np.eye(64))
    result = mlti.arte_condition(A, G, K, real=real)
    assert result.kappa1 == pytest.approx(kappa1, rel=1e-7)
    assert result.kappa2 == pytest.approx(min(3**0.5 * kappa1, eta / e), rel=1e-7)
    assert result.kappa3 == pytest.approx(
        gain(*by_A, both, np.eye(64)) * np.linalg.norm([a, g, k]) / e
    )
    dA = 1e-8 * tensor(rng, shape, None, not real)
    change = la.norm(mlti.arte(A + dA, G, K * (1 + 1e-8)).E - E)
    assert 1e-3 < change / result.bound(dA, 0, 1e-8 * K) <= 1


def test_real_bounds_refuse_a_complex_perturbation():
    with pytest.raises(ValueError, match="real=False"):
        mlti.arte_condition(-1, 1, 1).bound([[1j]])


@pytest.mark.parametrize("unit", [1e-14, 1e14])
def test_condition_numbers_do_not_depend_on_the_unit_of_time(unit):
    # The operators' largest singular values are crowded, so an iteration must not stop early.
    n = 12
    data = -np.diag(np.linspace(1, 1.05, n)) + 0.01 * np.eye(n, k=1), np.eye(n), np.eye(n)
    plain, scaled = (mlti.arte_condition(*(k * M for M in data)) for k in (1, unit))
    assert unit * scaled.bound(dK=1) == pytest.approx(plain.bound(dK=1), 1e-8)
    assert scaled.kappa3 == pytest.approx(plain.kappa3, 1e-8)
