"""Factored fields against the arrays that they stand for."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mltisys.tensors.factored import (
    Factored,
    compressed,
    gathered,
    on_diagonal,
    plain,
    stacked_fields,
    under_factors,
    void,
)
from mltisys.tensors.frames import Train
from mltisys.tensors.shapes import kron_all
from tests.helpers import assert_close, draw, seeds

grids = st.lists(st.integers(1, 5), min_size=1, max_size=4).map(tuple)


def train(rng, sizes, count=2):
    """Random fields in a frame that is not orthonormal, and their columns by plain contraction."""
    ranks, widths = [1, *rng.integers(1, 4, len(sizes))], rng.integers(1, 4, len(sizes))
    bases = tuple(draw(rng, m, q) for m, q in zip(sizes, widths))
    links = tuple(draw(rng, q, *ranks[k : k + 2]) for k, q in enumerate(widths))
    frame, core = np.ones((1, 1)), draw(rng, ranks[-1], count)
    for basis, link in zip(bases, links):
        frame = np.kron(basis, frame) @ link.reshape(-1, link.shape[2])
    return Factored(Train(bases, links), core), frame @ core


@given(grids, seeds)
def test_a_train_acts_as_its_columns(sizes, seed):
    rng = np.random.default_rng(seed)
    (field, columns), (other, others) = train(rng, sizes), train(rng, sizes, 3)
    key = [rng.integers(m) if rng.random() < 0.5 else slice(None) for m in sizes]
    for ours, expected in (
        (field.expanded(), columns),
        (field.gram(other), columns.conj().T @ others),
        (plain(columns).gram(other), columns.conj().T @ others),
        (field.lengths(), np.linalg.norm(columns, axis=0)),
        (field.rounded(1e-13).expanded(), columns),
        (compressed(plain(columns), sizes).expanded(), columns),
        (gathered([field, void(len(columns), 1), other]).expanded()[:, 3:], others),
        (field.entries(key), columns.reshape(*sizes, -1, order="F")[tuple(key)]),
    ):
        assert_close(ours, expected, 1e-10)


@given(grids, seeds)
def test_factors_act_on_a_train_without_expanding_it(sizes, seed):
    rng = np.random.default_rng(seed)
    (field, columns), factors = train(rng, sizes), [draw(rng, m, m) for m in sizes]
    units = list(map(np.eye, sizes))
    terms = (kron_all([*units[:k], factor, *units[k + 1 :]]) for k, factor in enumerate(factors))
    assert_close(under_factors(factors, True, field).expanded(), sum(terms) @ columns, 1e-10)
    assert_close(
        under_factors(factors, False, field).expanded(), kron_all(factors) @ columns, 1e-10
    )


@given(grids, seeds)
def test_joint_frames_line_up_wherever_they_are_cut(sizes, seed):
    rng = np.random.default_rng(seed)
    (field, columns), top = train(rng, sizes), draw(rng, 3, 2)
    first = stacked_fields([plain(top), field])
    second = on_diagonal([plain(top[:1]), void(2 + len(columns), 0)])
    expected = np.vstack([top, columns]), np.pad(top[:1], ((0, 2 + len(columns)), (0, 0)))
    assert_close(first.gram(second), expected[0].conj().T @ expected[1])
    assert_close(gathered([first, second]).expanded(), np.hstack(expected))
    assert first.between(3, first.length).grid == sizes
