"""Random data, comparisons and the optional public benchmark collections."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import mltisys as mlti
from mltisys.projection import plan
from mltisys.projection.reductions.train import build
from tests.models import DATA

seeds = st.integers(0, 2**32 - 1)
shapes = st.lists(st.integers(1, 3), min_size=1, max_size=3).map(tuple)
both_fields = pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
both_clocks = pytest.mark.parametrize("dt", [0, 0.1], ids=["continuous", "discrete"])
needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="the benchmark collections are absent; set MLTISYS_DATA"
)

#: State, input and output shapes of unequal sizes and orders.
SIGNATURES = [
    ((5,), (2,), (3,)),
    ((3, 2), (2,), (2, 3)),
    ((2, 3, 4), (3, 2), (2,)),
    ((3, 2, 1, 4), (2,), (2, 1, 2)),
]


@contextmanager
def always_by_axes():
    """Take a tensor train wherever it applies, however little it saves."""
    kinds = [kind._replace(least_states=0) for kind in plan.KINDS]
    with mock.patch.object(plan, "KINDS", kinds), mock.patch.object(build, "ECHO_STATES", 0):
        yield


def size(shape):
    return int(np.prod(shape))


def draw(rng, *shape, is_complex=True):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if is_complex else values


def tensor(rng, rows, cols=None, is_complex=True):
    cols = cols or rows
    return mlti.fold(draw(rng, size(rows), size(cols), is_complex=is_complex), rows, cols)


def unitary(rng, n, is_complex=True):
    return np.linalg.qr(draw(rng, n, n, is_complex=is_complex))[0]


def system(rng, signature=SIGNATURES[1], dt=0, is_complex=False, margin=0.3, **labels):
    """A random system whose least stable pole lies `margin` inside the boundary."""
    x, u, y = signature
    A = draw(rng, size(x), size(x), is_complex=is_complex) / np.sqrt(size(x))
    values = np.linalg.eigvals(A)
    if dt:
        A = A * (1 - margin) / np.abs(values).max()
    else:
        A = A - (values.real.max() + margin) * np.eye(len(A))
    B, C, D = (tensor(rng, *sides, is_complex) for sides in ((x, u), (y, x), (y, u)))
    return mlti.ss(mlti.fold(A, x, x), B, C, D, dt, **labels)


def matrices(sys):
    return [part.unfold() for part in (sys.A, sys.B, sys.C, sys.D)]


def transfer(sys, s):
    A, B, C, D = matrices(sys)
    return C @ np.linalg.solve(s * np.eye(len(A)) - A, B) + D


def plain(value):
    return value.unfold() if isinstance(value, mlti.PairedTensor) else np.asarray(value)


def flat(array, *trailing):
    """Unfold the leading modes of a labelled result."""
    return np.asarray(array).reshape(-1, *trailing, order="F")


def assert_close(actual, expected, tol=1e-11):
    """Relative to the norm of what is expected."""
    actual, expected = plain(actual), plain(expected)
    assert actual.shape == expected.shape
    error, norm = np.linalg.norm((actual - expected).ravel()), np.linalg.norm(expected.ravel())
    assert error <= tol * (norm or 1.0), f"relative error {error / (norm or 1.0):.2e}"


def assert_same_set(actual, expected, tol=1e-9):
    assert len(actual) == len(expected)
    distance = np.abs(np.subtract.outer(actual, expected))
    assert distance[linear_sum_assignment(distance)].max() <= tol * max(np.abs(expected).max(), 1)


def in_other_units(rng, sys, decades=6):
    """The system with its states, signals and time rescaled, and the factor on its poles."""
    A, B, C, D = matrices(sys)
    x, u, y, (rate,) = (10 ** rng.uniform(-decades, decades, n) for n in (*B.shape, len(C), 1))
    rate = 1.0 if sys.dt else rate
    A, B = rate * A * x / x[:, None], rate * B * u / x[:, None]
    return mlti.ss(A, B, y[:, None] * C * x, y[:, None] * D * u, sys.dt), rate
