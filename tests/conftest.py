import os

import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from matplotlib import pyplot

from mltisys import _options

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    # Workers that each start a BLAS thread per core slow each other down tenfold.
    if getattr(config.option, "numprocesses", None):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def rng():
    return np.random.default_rng(2402)


@pytest.fixture
def structured(monkeypatch):
    """Send small problems down the paths of large ones, so dense answers can check them."""
    monkeypatch.setattr(_options, "DENSE_STATES", 10)
    # No room for a Hamiltonian: a structured method that fails must not be rescued.
    monkeypatch.setattr("mltisys.projection.routes.fits", lambda *args: False)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")
