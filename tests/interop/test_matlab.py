import struct

import h5py
import numpy as np
import pytest
from scipy import io, sparse

import mltisys as mlti
from tests.helpers import assert_close, draw, matrices
from tests.models import block

A, B, C = -np.arange(1.0, 37).reshape(6, 6), np.arange(12.0).reshape(6, 2), np.ones((3, 6))
MODEL = {"A": A, "B": B, "C": C}


def write_hdf5(group, content):
    """Lay variables out as MATLAB's -v7.3 does."""

    def numbers(values):
        if not np.iscomplexobj(values):
            return values
        return np.rec.fromarrays([values.real, values.imag], names="real,imag")

    for name, value in content.items():
        kind = "double"
        if isinstance(value, dict):
            write_hdf5(item := group.create_group(name), value)
            kind = "struct"
        elif sparse.issparse(value):
            item, value = group.create_group(name), sparse.csc_array(value)
            item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            item.update(
                data=numbers(value.data),
                ir=value.indices.astype("u8"),
                jc=value.indptr.astype("u8"),
            )
        elif isinstance(value, str):
            item, kind = (
                group.create_dataset(name, data=[[ord(c)] for c in value], dtype="u2"),
                "char",
            )
        elif not np.size(value):
            item = group.create_dataset(name, data=np.shape(value), dtype="u8")
            item.attrs["MATLAB_empty"] = np.uint8(1)
        else:
            item = group.create_dataset(name, data=numbers(np.atleast_2d(value).T))
        item.attrs["MATLAB_class"] = np.bytes_(kind)


@pytest.fixture(params=["5", "7", "7.3"])
def write(request, tmp_path):
    def written(content):
        path = tmp_path / "model.mat"
        if request.param == "7.3":
            with h5py.File(path, "w", userblock_size=512) as file:
                write_hdf5(file, content)
            with path.open("r+b") as file:
                file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
        else:
            io.savemat(path, content, do_compression=request.param == "7")
        return path

    return written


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
        ({**MODEL, "E": np.ones((6, 6))}, "E must be invertible"),
        ({"sys": {"a": A, "b": B, "c": C, "e": sparse.csc_matrix(np.eye(6, k=1))}}, "singular"),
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


def opaque_object():
    """The bytes of an object of class ss, as MATLAB writes one to a version 5 file."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def array(matlab_class, *parts):
        return element(14, element(6, struct.pack("<II", matlab_class, 0)) + b"".join(parts))

    handle = array(13, element(5, struct.pack("<ii", 1, 1)), element(1, b""), element(6, bytes(4)))
    return array(17, element(1, b"sys"), element(1, b"MCOS"), element(1, b"ss"), handle)


def test_an_ss_object_gets_instructions_and_does_not_hide_matrices(tmp_path):
    path = tmp_path / "model.mat"
    io.savemat(path, {"t": 1.0})
    path.write_bytes(path.read_bytes() + opaque_object())
    with pytest.raises(ValueError, match="ssdata"):
        mlti.load_mat(path)
    io.savemat(path, MODEL)
    path.write_bytes(path.read_bytes() + opaque_object())
    assert mlti.load_mat(path).nstates == 6
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("sys", (1, 6), "u4").attrs.update(
            MATLAB_class=b"ss", MATLAB_object_decode=3
        )
    with pytest.raises(ValueError, match="ssdata"):
        mlti.load_mat(path)


def test_octaves_own_format_gets_instructions(tmp_path):
    (path := tmp_path / "model.mat").write_text("# Created by Octave 8.4.0\n# name: A\n")
    with pytest.raises(ValueError, match="save -v7"):
        mlti.load_mat(path)


def test_a_large_kronecker_sum_is_exported_sparse(tmp_path, rng):
    sys, X = block(30), rng.random((30, 30, 30))
    mlti.save_mat(sys, tmp_path / "model.mat")
    stored = io.loadmat(tmp_path / "model.mat")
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
