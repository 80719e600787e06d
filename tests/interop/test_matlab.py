import _thread
import errno
import inspect
import struct
import zlib
from pathlib import Path
from sys import modules

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io, sparse

import mltisys as mlti
from mltisys.interop.isolation import _can_fork
from tests.helpers import assert_close, draw, matrices, needs_data, seeds
from tests.interop.writers import bare_object, cell, quoted_calls, write_mat
from tests.models import DATA, block

A, B, C = -np.arange(1.0, 37).reshape(6, 6), np.arange(12.0).reshape(6, 2), np.ones((3, 6))
MODEL = {"A": A, "B": B, "C": C}


def loadmat(path):
    """SciPy's reading. From 1.15 it takes a choice of sparse type, and later it asks for one."""
    choice = {"spmatrix": False} if "spmatrix" in inspect.signature(io.loadmat).parameters else {}
    return io.loadmat(path, **choice)


@pytest.fixture(params=["5", "7", "7.3"])
def write(request, tmp_path):
    return lambda content: write_mat(tmp_path / "model.mat", content, request.param)


@pytest.mark.parametrize(
    "content",
    [
        MODEL,
        {name.lower(): value for name, value in MODEL.items()},
        {"plant": {**MODEL, "note": "rig 2"}, "options": {"a": 1.0}},
        {"A": sparse.csc_matrix(A), "B": B.astype(np.uint8), "C": C.astype(np.int16)},
        {**MODEL, "D": np.zeros((0, 0)), "E": sparse.eye(6, format="csc"), "Ts": 0},
        {**MODEL, "D": 0, "E": 2.1e11, "t": np.arange(5.0), "a": 3.0, "title": "rig 2"},
    ],
    ids=["plain", "lower case", "struct", "sparse and integer", "empty D", "extras"],
)
def test_files_as_users_have_them(content, write):
    sys = mlti.load_mat(write(content), states={"x": 3, "y": 2})
    assert (sys.state_shape, sys.dt) == ((3, 2), 0)
    for actual, expected in zip(matrices(sys), (A, B, C, np.zeros((3, 2)))):
        assert_close(actual, expected, 0)


def test_complex_n_way_arrays_and_sample_times(write, rng):
    a, b, c = draw(rng, 3, 3, 2, 2), draw(rng, 3, 4, 2), sparse.csc_matrix(draw(rng, 1, 6))
    sys = mlti.load_mat(write({"A": a, "B": b, "C": c, "D": np.ones((1, 4)), "Ts": 0.25}))
    assert_close(np.asarray(sys.A), a, 0)
    assert_close(np.asarray(sys.B), b[..., None], 0)
    assert_close(sys.C, c.toarray(), 0)
    assert sys.dt == 0.25 and "sparse" in repr(sys.C) and sys.D.unfold().all()
    assert mlti.load_mat(write({**MODEL, "Ts": -1})).dt is True


def test_what_could_be_misread_is_refused(write):
    for content, words in (
        ({**MODEL, "A": np.ones((6, 6)), "E": np.ones((6, 6))}, "singular pencil"),
        ({"sys": {"a": -np.eye(6), "b": B, "c": C, "e": np.eye(6, k=1)}}, "improper"),
        ({"one": MODEL, "two": MODEL}, "variable="),
        ({"A": A, "B": B}, "A, B and C"),
        ({**MODEL, "Ts": -3}, "Ts"),
        ({**MODEL, "D": 1.0}, "D must have"),
    ):
        with pytest.raises(ValueError, match=words):
            mlti.load_mat(write(content))
    assert mlti.load_mat(write({"one": MODEL, "two": {**MODEL, "Ts": 2}}), variable="two").dt == 2
    with pytest.warns(mlti.MLTIWarning, match="feedthrough"):
        mlti.load_mat(write({**MODEL, "d": np.ones((3, 2))}))


def test_truncated_and_oversized_files_are_refused(write, rng):
    path = write({**MODEL, "D": rng.random((3, 2)), "Ts": 0.1})
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match="truncated"):
        mlti.load_mat(path)
    with mlti.options(max_bytes=10_000):
        assert mlti.load_mat(write({**MODEL, "log": np.zeros((99, 99))})).nstates == 6
        with pytest.raises(mlti.TooLargeError, match="'A'"):
            mlti.load_mat(write({**MODEL, "A": np.zeros((99, 99))}))


def test_another_object_gets_instructions_and_none_hides_matrices(tmp_path):
    path = write_mat(tmp_path / "model.mat", {"t": 1.0}, "5")
    path.write_bytes(path.read_bytes() + bare_object(b"pid"))
    with pytest.raises(ValueError, match=r"sys \(pid\).*ssdata\(sys\)"):
        mlti.load_mat(path)
    path.write_bytes(write_mat(path, MODEL, "5").read_bytes() + bare_object(b"ss"))
    assert mlti.load_mat(path).nstates == 6
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("sys", (1, 6), "u4").attrs.update(
            MATLAB_class=b"pid", MATLAB_object_decode=3
        )
    with pytest.raises(ValueError, match="ssdata"):
        mlti.load_mat(path)


def test_objects_without_mat_io_name_the_package(tmp_path, monkeypatch):
    monkeypatch.setitem(modules, "matio", None)
    path = write_mat(tmp_path / "model.mat", {"t": 1.0}, "5")
    path.write_bytes(path.read_bytes() + bare_object(b"ss"))
    with pytest.raises(ImportError, match="model.mat.*pip install mat-io.*ssdata"):
        mlti.load_mat(path)


def test_octaves_own_format_gets_instructions(tmp_path):
    (path := tmp_path / "model.mat").write_text("# Created by Octave 8.4.0\n# name: A\n")
    with pytest.raises(ValueError, match="save -v7"):
        mlti.load_mat(path)


def test_a_large_kronecker_sum_is_exported_sparse(tmp_path, rng):
    sys, X = block(30), rng.random((30, 30, 30))
    mlti.save_mat(sys, tmp_path / "model.mat")
    stored = loadmat(tmp_path / "model.mat")
    assert_close(stored["A"] @ X.ravel("F"), (sys.A @ X).ravel("F"))
    assert stored["state_shape"].tolist() == [[30, 30, 30]]


def test_a_saved_file_cannot_be_cut_or_refolded_unnoticed(tmp_path):
    path = tmp_path / "model.mat"
    mlti.save_mat(mlti.ss(A, B, C, np.ones((3, 2)), 0.1, states={"x": 2, "y": 3}), path)
    with pytest.raises(mlti.ShapeError):
        mlti.load_mat(path, states={"y": 3, "x": 2})
    whole = path.read_bytes()
    for length in range(len(whole)):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cannot load"):
            mlti.load_mat(path)


def test_a_sample_time_that_is_not_the_models_own_is_pointed_out(write):
    for content in ({"sys": MODEL, "Ts": 0.1}, {**MODEL, "dt": 0.1}):
        with pytest.warns(mlti.MLTIWarning, match="continuous"):
            assert mlti.load_mat(write(content)).dt == 0


def test_a_file_of_the_first_release_still_opens(tmp_path):
    """It has no digest, and must never be written again."""
    sys = mlti.load_mat(Path(__file__).with_name("version_1.mat"))
    a, b = np.diag(-np.arange(1.0, 7)) + np.eye(6, k=1), 1j * np.arange(12.0).reshape(6, 2)
    for actual, expected in zip(matrices(sys), (a, b, np.ones((1, 6)), [[3, 4]])):
        assert_close(actual, expected, 0)
    assert (sys.name, sys.dt) == ("fixture", 0.125) and "sparse" in repr(sys.A)
    np.testing.assert_equal(sys.state_labels, {"x": [0.5, 1.5], "y": 3})
    np.testing.assert_equal(sys.input_labels, {"heater": ["<left>", "right"]})


@given(st.sampled_from("457"), st.sampled_from("dDfhB"), st.booleans(), st.integers(1, 5), seeds)
def test_whatever_scipy_writes_is_read_exactly(tmp_path, version, dtype, is_sparse, n, seed):
    rng = np.random.default_rng(seed)
    shapes = {"A": (n, n), "B": (n, 2), "C": (3, n), "D": (3, 2)}
    arrays = {k: 9 * draw(rng, *shape) * (rng.random(shape) < 0.6) for k, shape in shapes.items()}
    arrays = {k: (x if dtype == "D" else abs(x)).astype(dtype) for k, x in arrays.items()}
    content = {k: sparse.csc_matrix(x) if is_sparse else x for k, x in arrays.items()}
    sys = mlti.load_mat(write_mat(tmp_path / "m.mat", {**content, "note": "x", "Ts": 0.5}, version))
    np.testing.assert_equal([sys.dt, *matrices(sys)], [0.5, *arrays.values()])


def test_a_version_4_file_may_look_like_version_5(tmp_path):
    values = np.zeros((20, 20), np.uint8)
    values.T.flat[104:106] = list(b"IM")
    path = write_mat(tmp_path / "m.mat", {"A": values, "B": np.eye(20), "C": np.eye(20)}, "4")
    assert path.read_bytes()[126:128] == b"IM"
    assert_close(mlti.load_mat(path).A, values, 0)


def test_arrays_under_other_names(write):
    E = np.eye(6) + np.eye(6, k=1)
    path = write({**MODEL, "D": np.ones((3, 2)), "Ts": 2, "F": A.T, "mass": E, "h": 0.5})
    sys = mlti.load_mat(path, names={"A": "F", "E": "mass", "Ts": "h"})
    assert_close(sys(3j), C @ np.linalg.solve(3j * E - A.T, B) + 1)
    assert sys.dt == 0.5 and mlti.load_mat(path, names={"A": "F"}).dt == 2
    sys = mlti.load_mat(path, names={"D": None, "Ts": None})
    assert sys.dt == 0 and not sys.D.unfold().any()
    for names, words in (
        ({"A": "G"}, r"no numeric array 'G'.*F \(6 x 6\)"),
        ({"Q": "F"}, "keys of names"),
        ({"E": "h"}, "E must have"),
        ({"B": "h"}, "B is 1 x 1"),
    ):
        with pytest.raises(ValueError, match=words):
            mlti.load_mat(path, names=names)
    with pytest.raises(TypeError, match="names must be a mapping"):
        mlti.load_mat(path, names=["F"])


def test_second_order_models(write, rng):
    M, D, K = (rng.random((6, 6)) + 3 * np.eye(6) for _ in range(3))
    content = {"M": sparse.csc_matrix(M), "K": K, "B": B, "C": C}

    def expected(damping, readings=C):
        return readings @ np.linalg.solve(-4 * M + 2j * damping + K, B)

    assert_close(mlti.load_mat(path := write({**content, "D": D}))(2j), expected(D))
    assert_close(mlti.load_mat(path, names={"Cv": "C"})(2j), expected(D, 2j * C))
    assert mlti.load_mat(path, states={"x": 2, "y": 3}).state_shape == (2, 3, 2)
    with pytest.raises(ValueError, match="continuous"):
        mlti.load_mat(path, dt=0.1)
    for more, damping in (({"E": D}, D), ({}, 0)):
        (sys,) = quoted_calls(write(content | more))
        assert_close(sys(2j), expected(damping))


def test_every_call_that_an_error_quotes_gives_its_model(write):
    def scaled(k, form="{}"):
        return {form.format(name): k * value for name, value in MODEL.items()}

    content = {
        **scaled(1, "{}_lat"),
        "D_lat": np.ones((3, 2)),
        **scaled(2, "sys{}"),
        "D": np.full((3, 2), 7.0),
        "one": scaled(3),
        "two": {"inner": scaled(4), **scaled(5, "{}d")},
        "runs": cell(0.0, {"plant": scaled(6)}),
        "side": {"A": 1.0, "B": B, "C": C},
    }
    found = {round(-sys.A.unfold()[0, 0]): sys for sys in quoted_calls(write(content))}
    assert sorted(found) == [1, 2, 3, 4, 5, 6]
    for k, sys in found.items():
        np.testing.assert_equal(matrices(sys), [k * A, k * B, k * C, np.full((3, 2), k == 1)])
    (guess,) = quoted_calls(write({"F": A, "G": B, "H": C}))
    np.testing.assert_equal(matrices(guess)[:3], [A, B, C])
    with pytest.raises(ValueError, match=r"(?s)holds t \(1 x 5\).*names="):
        mlti.load_mat(write({"t": np.arange(5.0)}))


def test_a_side_struct_that_does_not_fit_is_named_with_the_candidates(write):
    path = write({"dsys": {"A": 1.0, "B": B, "C": C}, "plant": MODEL})
    for variable, kind in ((None, ValueError), ("dsys", mlti.ShapeError)):
        with pytest.raises(kind, match=r"(?s)model.mat.*dsys.*A is 1 x 1.*variable='plant'"):
            mlti.load_mat(path, variable=variable)
    with pytest.raises(ValueError, match=r"(?s)no variable 'plant.x'.*variable='plant'"):
        mlti.load_mat(path, variable="plant.x")


def test_the_only_struct_of_a_b_and_c_is_read_and_other_models_are_pointed_out(write):
    with pytest.warns(mlti.MLTIWarning, match=r"(?s)plant was read.*variable='old\{1\}'"):
        sys = mlti.load_mat(write({"plant": MODEL, "old": cell({**MODEL, "A": 2 * A})}))
    assert_close(sys.A, A, 0)


def test_a_workspace_with_much_else_in_it(write):
    assert mlti.load_mat(write({"plant": MODEL, "F": A, "G": B, "H": C})).nstates == 6
    with mlti.options(max_bytes=10_000):
        path = write({"plant": MODEL, "log": cell(*[1.0] * 20)})
        with pytest.warns(mlti.MLTIWarning, match="not searched.*'log'"):
            assert mlti.load_mat(path).nstates == 6
        assert mlti.load_mat(path, variable="plant").nstates == 6


@needs_data
def test_published_arrays():
    path = DATA / "matlab" / "ABCD_ac_Matrices.mat"
    for sys, axis in zip(quoted_calls(path), ("lat", "long"), strict=True):
        np.testing.assert_equal(matrices(sys), [io.loadmat(path)[f"{m}_ac_{axis}"] for m in "ABCD"])
    gain = mlti.dcgain(mlti.load_mat(DATA / "matlab" / "LF10.mat"))
    np.testing.assert_allclose(gain, 0.00206988, atol=5e-9, rtol=0)


@pytest.mark.parametrize("gain", [2, 2 + 1j])
def test_a_large_connection_is_written_sparse(gain, tmp_path):
    A, path = mlti.laplacian(np.arange(40.0), np.arange(30.0)), tmp_path / "loop.mat"
    plant = mlti.ss(A, np.eye(1200, 1), gain * np.ones((1, 1200)))
    loop = mlti.feedback(plant * mlti.tf([1, 3], [1, 2, 5]))
    with mlti.options(max_bytes=2**21):
        mlti.save_mat(loop, path)
    assert_close(loadmat(path)["A"].toarray(), loop.A.unfold())
    assert_close(mlti.load_mat(path)(1j).unfold(), loop(1j).unfold())
    full = mlti.feedback(mlti.ss(A, np.ones((1200, 1)), plant.C))
    with mlti.options(max_bytes=2**21), pytest.raises(mlti.TooLargeError, match=r"mlti\.save"):
        mlti.save_mat(full, path)


def unended(path, content, missing):
    """A compressed variable without its last bytes, or else without its last block."""
    plain = write_mat(path, content, "5").read_bytes()[128:]
    packer = zlib.compressobj()
    packed = packer.compress(plain)
    packed += packer.flush()[:-missing] if missing else packer.flush(zlib.Z_SYNC_FLUSH)
    return struct.pack("<II", 15, len(packed)) + packed


@pytest.mark.parametrize("missing", [0, 1, 4])
@pytest.mark.parametrize("last", [{"log": np.arange(50.0)}, {"C": C}], ids=["unrelated", "needed"])
def test_a_compressed_variable_may_lack_its_end_mark(last, missing, tmp_path):
    tail = unended(path := tmp_path / "m.mat", last, missing)
    others = {name: value for name, value in MODEL.items() if name not in last}
    path.write_bytes(write_mat(path, others, "7").read_bytes() + tail)
    np.testing.assert_equal(matrices(mlti.load_mat(path))[:3], [io.loadmat(path)[m] for m in "ABC"])


def test_a_stream_that_stops_within_a_block_is_refused_where_it_is_needed(tmp_path):
    path = tmp_path / "m.mat"
    packer = zlib.compressobj()
    packed = packer.compress(write_mat(path, {"F": 2 * A}, "5").read_bytes()[128:])
    packed += packer.flush(zlib.Z_SYNC_FLUSH)[:-2]
    start = write_mat(path, MODEL, "7").read_bytes()
    path.write_bytes(start + struct.pack("<II", 15, len(packed)) + packed)
    assert_close(mlti.load_mat(path).A, A, 0)
    with pytest.raises(ValueError, match="incomplete"):
        mlti.load_mat(path, names={"A": "F"})
    path.write_bytes(start + struct.pack("<II", 15, len(packed) - 30) + packed[:-30])
    with pytest.raises(ValueError, match="incomplete"):
        mlti.load_mat(path)


def test_a_process_with_a_native_thread_is_not_forked(tmp_path, monkeypatch):
    monkeypatch.setattr("mltisys.interop.isolation._can_fork", _can_fork)
    monkeypatch.setattr("os.fork", lambda: pytest.fail("forked"), raising=False)
    with (busy := _thread.allocate_lock()):
        # The module threading does not know of this one.
        _thread.start_new_thread(busy.acquire, ())
        assert mlti.load_mat(write_mat(tmp_path / "m.mat", MODEL, "7.3")).nstates == 6


@pytest.mark.parametrize(
    ("fault", "kind", "words"),
    [
        (DeprecationWarning("old"), DeprecationWarning, "^old$"),
        (OSError(errno.EIO, "Input/output error"), OSError, "output error.*m.mat"),
        (IndexError("slip"), ValueError, "IndexError: slip.*fault of mltisys or of a library"),
    ],
)
def test_a_fault_of_the_reader_is_not_blamed_on_the_file(fault, kind, words, tmp_path, monkeypatch):
    def fail(*arguments):
        raise fault

    monkeypatch.setattr("mltisys.interop.mat_variables.version_5", fail)
    with pytest.raises(kind, match=words):
        mlti.load_mat(write_mat(tmp_path / "m.mat", MODEL, "7"))
