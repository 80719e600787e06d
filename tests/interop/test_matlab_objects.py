import subprocess
import warnings
from sys import executable

import numpy as np
import pytest
from hypothesis import given
from scipy import signal

import mltisys as mlti
from mltisys.systems.models.roots import _cascade
from tests.helpers import assert_close, assert_same_set, matrices, needs_data, seeds
from tests.interop.writers import cell, lti, quoted_calls, write_objects
from tests.models import DATA

with warnings.catch_warnings():
    # It sets an option of pandas that is deprecated.
    warnings.simplefilter("ignore")
    matio = pytest.importorskip("matio")

A, B, C, D = np.array([[-1.0, 2], [0, -3]]), np.array([[1.0], [2]]), np.eye(3, 2), np.ones((3, 1))
SS = {"a": A, "b": B, "c": C, "d": D}
each_version = pytest.mark.parametrize("version", ["7", "7.3"])


@pytest.fixture
def load(tmp_path):
    def loaded(model, version="7", **options):
        return mlti.load_mat(write_objects(tmp_path / "m.mat", {"G": model}, version), **options)

    return loaded


def rows(*entries, shape=(1, 1)):
    return cell(*(np.array(entry, ndmin=2) * 1.0 for entry in entries), shape=shape)


def zpk(zeros, poles, gains, Ts=0):
    z, p = (
        cell(*(np.c_[r] * 1.0 for r in roots), shape=np.shape(gains)) for roots in (zeros, poles)
    )
    return lti("zpk", {"z": z, "p": p, "k": np.array(gains) * 1.0}, Ts)


@each_version
def test_ss_keeps_its_mass_matrix_sample_time_and_names(load, version):
    E, strings = np.array([[2.0, 1], [0, 4]]), np.dtypes.StringDType()
    model = lti(
        "ss",
        {**SS, "e": E, "StateName": cell("θ", "<ω>", shape=(2, 1))},
        0.25,
        InputName_=np.array([["force"]], strings),
        OutputName_=np.array([["left"], [""], ["right"]], strings),
        Name_="rig",
    )
    sys = load(model, version)
    assert_close(sys(2j), C @ np.linalg.solve(2j * E - A, B) + D)
    assert (sys.dt, sys.name) == (0.25, "rig")
    np.testing.assert_equal(
        sys.state_labels | sys.input_labels | sys.output_labels,
        {"state_0": ["θ", "<ω>"], "input_0": ["force"], "output_0": ["left", "y(2)", "right"]},
    )
    sys = load(model, version, dt=0, states={"x": 2})
    assert (sys.dt, sys.state_labels) == (0, {"x": 2})


def test_static_gains_repeated_names_and_time_units(load):
    empty = {"a": np.zeros((0, 0)), "b": np.zeros((0, 1)), "c": np.zeros((3, 0)), "d": D}
    sys = load(lti("ss", empty, -1, OutputName_=cell("y", "y", "z")))
    assert_close(sys(1), D)
    assert sys.dt is True and sys.output_labels == {"output_0": 3}
    with pytest.warns(mlti.MLTIWarning, match="minutes"):
        load(lti("ss", SS, TimeUnit_="minutes"))


@each_version
def test_tf_and_zpk_of_two_outputs_and_three_inputs(load, version):
    zeros, gains = [[], [-4], [1j, -1j], [], [0], []], np.arange(6).reshape(2, 3)
    poles = [[], [-1, -2], [-1 + 1j, -1 - 1j], [0], [-1, -2], [3]]
    num = [k * np.poly(z) for k, z in zip(gains.flat, zeros)]
    den = [*map(np.atleast_1d, map(np.poly, poles))]
    expected = [np.polyval(np.atleast_1d(n), 2j) / np.polyval(d, 2j) for n, d in zip(num, den)]
    tf = lti("tf", {"num": rows(*num, shape=(2, 3)), "den": rows(*den, shape=(2, 3))})
    for model in (tf, zpk(zeros, poles, gains)):
        assert_close((sys := load(model, version))(2j), np.reshape(expected, (2, 3)))
        assert sys.nstates == 6 and sys.dtype == float


def test_a_filter_in_powers_of_the_delay(load):
    sys = load(lti("tf", {"num": rows([2]), "den": rows([1, -0.5])}, 1, Variable_="z^-1"))
    assert_close(sys(2), [[2 / (1 - 0.5 / 2)]])


@pytest.mark.parametrize(
    ("roots", "Ts"),
    [
        (signal.butter(9, 1e-3, output="zpk"), 1),
        (signal.ellip(6, 1, 60, [1e3, 1.01e3], "bandpass", analog=True, output="zpk"), 0),
        ((np.array([0.5j]), 0.999 * np.exp(1e-3j * np.arange(8)), 1e-20), 1),
        ((np.exp(1e-3 * np.array([-3, -1 + 5j, -1 - 5j])), np.exp([-1e-3, -2e-3, -4e-3]), 1), 1e-3),
    ],
    ids=["slow low pass", "narrow band", "complex", "a pair of zeros over real poles"],
)
def test_roots_that_polynomials_would_move_stay_in_place(load, roots, Ts):
    z, p, k = roots
    sys = load(zpk([z, []], [p, [-0.5]], [[k, 2]], Ts))
    assert_same_set(sys.poles(), [*p, -0.5], 1e-9)
    for s in np.exp(1j * np.array([5e-4, 2e-3])) if Ts else (1002j, 1008j):
        expected = [k * np.prod(s - z) / np.prod(s - p), 2 / (s + 0.5)]
        np.testing.assert_allclose(sys(s).unfold()[0], expected, rtol=1e-7)


def test_what_a_system_cannot_hold_is_refused(load):
    lag, several = {"num": rows([1]), "den": rows([1, 1])}, lti("ss", SS)
    several.properties["Data_"] = cell(*[several.properties["Data_"]] * 2)
    for model, words in (
        (lti("ss", SS, 0, [("Input", 0.3)]), r"G has time delays \(Input\).*pade\(G"),
        (lti("ss", SS, 0, [("Internal", 0.0)]), r"delays \(Internal\)"),
        (lti("tf", lag, 0.1, [("IO", 2.0)]), r"delays \(IO\).*absorbDelay\(G\)"),
        (lti("tf", {**lag, "num": rows([1, 0, 0])}), "in G, the transfer function is improper"),
        (zpk([[1, 2]], [[3]], [[1]]), "improper"),
        (lti("ss", {**SS, "a": np.ones((2, 2)), "e": np.ones((2, 2))}), "G from .*m.mat: E and A"),
        (lti("ss", {"a": A, "b": B, "c": C}), "damaged.*ssdata"),
        (several, "array of models"),
    ):
        with pytest.raises(ValueError, match=words):
            load(model)


@each_version
def test_objects_in_structs_and_cells_are_offered(version, tmp_path):
    G = [lti("ss", SS, Ts) for Ts in range(1, 6)]
    designs = np.array([[(G[3],), (G[4],)]], [("K", object)])
    content = {"G": G[0], "rig": {"plant": G[1]}, "runs": cell(1.0, G[2]), "designs": designs}
    path = write_objects(tmp_path / "m.mat", content, version)
    assert sorted(sys.dt for sys in quoted_calls(path)) == [1, 2, 3, 4, 5]
    assert mlti.load_mat(path, variable="designs(2).K").dt == 5


def test_a_program_with_threads_reads_in_a_new_interpreter(load, monkeypatch):
    monkeypatch.setattr("mltisys.interop.isolation._can_fork", lambda: False)
    np.testing.assert_equal(matrices(load(lti("ss", SS), "7.3")), [A, B, C, D])


@needs_data
def test_published_objects():
    folder = DATA / "matlab"
    models = [mlti.load_mat(folder / "testSys_Fig9p5.mat"), *quoted_calls(folder / "System.mat")]
    radii = [abs(sys.poles()).max() for sys in models]
    np.testing.assert_allclose(radii, [0.9514955431, 0.2232797588, 1.022916836], rtol=1e-9)
    assert [(sys.nstates, repr(sys.dt)) for sys in models] == [(10, "True"), (4, "0"), (4, "1.0")]
    assert list(models[2].input_labels["input_0"]) == ["del_s", "del_b"]
    assert list(models[2].state_labels["state_0"]) == ["z_dot", "theta_dot", "theta", "z"]
    sys = mlti.load_mat(folder / "TFxa0.mat")
    assert sys.nstates == 12
    data = matio.load_from_mat(folder / "TFxa0.mat")["sys"].properties["Data_"].properties
    value = np.vectorize(lambda coefficients, s: np.polyval(coefficients[0], s))
    for s in (0.01j, 1j, 30j):
        expected = value(data["num"], s) / value(data["den"], s)
        np.testing.assert_allclose(sys(s).unfold(), expected, rtol=1e-9)


@given(seeds)
def test_any_real_set_of_roots_has_real_sections(seed):
    rng = np.random.default_rng(seed)

    def roots(count):
        pairs = rng.integers(count // 2 + 1)
        upper = -rng.random(pairs) + 1j * rng.random(pairs)
        return np.exp(1e-3 * np.r_[upper, upper.conj(), -rng.random(count - 2 * pairs)])

    poles = roots(rng.integers(1, 9))
    zeros = roots(rng.integers(len(poles) + 1))
    chain, z = mlti.ss(*_cascade(zeros, poles, 3.0, True), 1), np.exp(7e-4j)
    assert chain.dtype == float and chain.nstates == len(poles)
    assert chain(z).unfold().item() == pytest.approx(3 * np.prod(z - zeros) / np.prod(z - poles))


def test_a_fault_in_realizing_an_object_is_not_blamed_on_the_file(load, monkeypatch):
    monkeypatch.setattr("mltisys.systems.models.roots.realize", lambda *arguments: [][0])
    with pytest.raises(IndexError):
        load(zpk([[]], [[-1]], [[1]]))


@pytest.mark.parametrize("place", [dict, lambda scalars: {"gains": scalars}], ids=["top", "struct"])
def test_three_scalars_do_not_come_before_objects(place, tmp_path):
    lags = {f"G{k}": lti("tf", {"num": rows([1]), "den": rows([1, k])}) for k in (2, 3)}
    content = {**place({"A": -5.0, "B": 1.0, "C": 1.0}), "t": np.arange(9.0), **lags}
    offered = quoted_calls(write_objects(tmp_path / "m.mat", content, "7"))
    assert sorted(sys.poles().item().real for sys in offered) == [-5, -3, -2]


def test_mat_io_and_its_warnings_stay_out_of_the_program(tmp_path):
    path = write_objects(tmp_path / "m.mat", {"G": lti("ss", SS)}, "7")
    code = (
        "import sys, mltisys; print(mltisys.load_mat(sys.argv[1]).nstates, 'matio' in sys.modules)"
    )
    assert subprocess.check_output([executable, "-Werror", "-c", code, path]).split() == [
        b"2",
        b"False",
    ]
