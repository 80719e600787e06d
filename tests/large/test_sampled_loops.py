"""Margins of loops round a large sampled plant, against those of its dense twin."""

from functools import reduce

import numpy as np
import pytest
from scipy import signal, sparse

import mltisys as mlti
from mltisys import _options
from mltisys.analysis.stand_in import stand_in
from tests.helpers import matrices
from tests.large.test_convection import river


def plate(*sizes, boundary="dirichlet", shift=0, spots=((0.3, 0.6),)):
    axes = [np.arange(1, n + 1) / (n + 1) for n in sizes]

    def spot(at):
        return reduce(np.multiply.outer, [np.exp(-((x - at) ** 2) / 0.02) for x in axes])

    A = mlti.laplacian(*axes, boundary=boundary) + shift * mlti.eye(sizes)
    heaters = mlti.from_columns([1e3 * spot(at) for at, _ in spots])
    return mlti.ss(A, heaters, mlti.from_rows([spot(at) / spot(at).sum() for _, at in spots]))


def flat(plant):
    A, B, C, _ = matrices(plant)
    return mlti.ss(sparse.csr_array(A), B, C)


PLANTS = {
    "plate": (lambda: plate(10, 12), 0.01, [0.5, 5]),
    "block": (lambda: plate(4, 5, 6), 0.01, [0.5, 5]),
    "sparse": (lambda: flat(plate(10, 12)), 0.01, [0.5, 5]),
    "insulated": (lambda: flat(plate(10, 12, boundary="neumann")), 0.01, [0.5, 0.5]),
    "unstable": (lambda: flat(plate(10, 12, shift=22)), 0.01, [0.5, 1]),
    "two loops": (
        lambda: 0.2 * flat(plate(10, 12, spots=[(0.2, 0.4), (0.8, 0.7)])),
        0.01,
        [0.5, 5],
    ),
    "river": (lambda: river(160), 100, [8, 4e-3]),
    "sparse river": (lambda: flat(river(160)), 100, [8, 4e-3]),
}


def loops(name, method, controlled):
    """The loop, and its twin as SciPy samples the unfolding."""
    build, period, gains = PLANTS[name]
    plant = build()
    twin = signal.cont2discrete(matrices(plant), period, method.replace("tustin", "bilinear"))
    pi = mlti.c2d(mlti.append(*[mlti.tf(gains, [1, 0])] * plant.ninputs), period, method)
    both = mlti.c2d(plant, period, method), mlti.ss(*twin)
    return [sys * pi if controlled else sys for sys in both]


@pytest.mark.parametrize("method", ["zoh", "tustin"])
@pytest.mark.parametrize(
    ("name", "controlled"),
    [*((name, True) for name in PLANTS), ("plate", False), ("sparse", False)],
)
def test_margins_are_those_of_the_dense_twin(name, method, controlled, structured, monkeypatch):
    loop, twin = loops(name, method, controlled)
    margins, disk = mlti.margin(loop), mlti.disk_margins(loop)
    monkeypatch.undo()
    expected = np.array(mlti.margin(twin))
    # A gain margin this large is beyond what a reduction resolves.
    resolved = np.ones(4, bool) if np.min(expected[0]) < 1e9 else np.array([0, 1, 0, 1], bool)
    assert np.array(margins)[resolved] == pytest.approx(expected[resolved], 1e-6, nan_ok=True)
    assert np.all(np.array(margins.gm) > np.minimum(0.99 * expected[0], 1e9))
    assert disk[0] == pytest.approx(mlti.disk_margins(twin).DM, 1e-6)


def test_the_nyquist_curve_crosses_the_axis_at_the_gain_margin(structured, monkeypatch):
    loop, twin = loops("sparse", "zoh", True)
    curve = mlti.plot_nyquist(loop, max_curve_magnitude=None)[0].get_xydata()
    monkeypatch.undo()
    first = np.flatnonzero((curve[:-1, 1] < 0) & (curve[1:, 1] >= 0))[0]
    crossing = np.interp(0, curve[first : first + 2, 1], curve[first : first + 2, 0])
    assert crossing == pytest.approx(-1 / mlti.margin(twin).gm, 1e-2)


def test_an_unstable_loop_is_told_from_a_stable_one(structured, monkeypatch):
    loop, twin = loops("sparse", "zoh", True)
    with monkeypatch.context() as patch:
        patch.setattr(_options, "DENSE_STATES", 1000)
        limit = mlti.margin(twin).gm
    assert mlti.margin(limit * loop)[:2] == pytest.approx((1, 0), abs=1e-6)
    assert mlti.disk_margins(0.99 * limit * loop).DM > 0
    with pytest.warns(UserWarning, match="not stable"):
        assert mlti.disk_margins(1.01 * limit * loop).DM == 0


@pytest.mark.parametrize("method", ["zoh", "tustin"])
def test_the_error_of_a_stand_in_is_within_its_bound(method, structured, monkeypatch):
    monkeypatch.setattr("mltisys.analysis.truncation._ACCURACY", 1e-4)
    loop, twin = loops("two loops", method, True)
    found = stand_in(loop).closed()
    bound, small = found.error(), found.small
    monkeypatch.undo()
    assert 1e-3 * bound < mlti.hinfnorm(mlti.feedback(twin) - small).peak < bound
