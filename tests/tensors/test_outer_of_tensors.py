import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import sparse

import mltisys as mlti

rng = np.random.default_rng(0)
FACTORS = {
    "matrix": rng.standard_normal((2, 3)),
    "array": rng.standard_normal((2, 3, 4, 2)) + 1j,
    "sum": mlti.kron_sum(rng.standard_normal((2, 2)), rng.standard_normal((3, 3))),
    "identity": 2 * mlti.eye((3, 2)),
    "columns": mlti.from_columns(rng.standard_normal((2, 3, 4))),
    "sparse": mlti.fold(sparse.csr_array(np.triu(rng.random((6, 6)))), (2, 3), (3, 2)),
}


@pytest.mark.parametrize("first", FACTORS.values(), ids=FACTORS)
@pytest.mark.parametrize("second", FACTORS.values(), ids=FACTORS)
def test_the_paired_array_is_the_outer_product_of_the_factors(first, second):
    product = mlti.outer(first, second)
    expected = np.multiply.outer(np.asarray(first), np.asarray(second))
    assert_allclose(np.asarray(product), expected, atol=1e-14)


def test_a_large_sum_stays_a_sum():
    x = np.linspace(0, 1, 300)
    assert "Kronecker sum" in repr(mlti.outer(mlti.laplacian(x, x), np.eye(40)))


def test_labelled_factors_keep_their_labels():
    field = xr.DataArray(rng.standard_normal((2, 3, 2, 3)), dims=["x", "y", "x_in", "y_in"])
    layers = xr.DataArray(np.diag([1.0, 2.0]), dims=["z", "z_in"])
    state = xr.DataArray(rng.standard_normal((2, 3, 2)), dims=["z", "y", "x"])
    expected = np.einsum("abcd,e,edc->abe", field, [1, 2], state)
    assert_allclose((mlti.outer(field, layers) @ state).transpose("x", "y", "z"), expected)
