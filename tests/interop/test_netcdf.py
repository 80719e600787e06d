import json
import os
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import mltisys as mlti
from mltisys.interop import manifest as stored_forms
from mltisys.tensors.forms.sparse import BySparseMatrix
from tests.catalogue import FORMS, SHAPE, build
from tests.helpers import assert_close, both_fields, draw, matrices, seeds, system, tensor
from tests.interop.writers import reseal
from tests.models import block

FIXTURE = Path(__file__).with_name("version_1.nc")


def assert_identical(sys, expected):
    assert repr(sys) == repr(expected)
    assert (sys.dt, type(sys.dt), sys.name, sys.parts) == (
        expected.dt,
        type(expected.dt),
        expected.name,
        expected.parts,
    )
    for name in "ABCD":
        assert repr(getattr(sys, name)) == repr(getattr(expected, name))
    for actual, reference in zip(matrices(sys), matrices(expected)):
        # The stored numbers are the same; BLAS may sum them in another order.
        assert_close(actual, reference, 1e-15)
    for role in ("state", "input", "output"):
        np.testing.assert_equal(getattr(sys, f"{role}_labels"), getattr(expected, f"{role}_labels"))


def stored_numbers(path):
    with h5py.File(path) as file:
        return file.attrs["manifest"], {name: file[name][...] for name in file}


@pytest.mark.parametrize("form", FORMS)
@both_fields
def test_every_storage_form_survives_exactly(form, is_complex, rng, tmp_path):
    A = build(form, rng, is_complex)[0]
    sys = mlti.ss(A, tensor(rng, SHAPE, (2,), is_complex), A.H)
    mlti.save(sys, tmp_path / "a.nc")
    mlti.save(loaded := mlti.load(tmp_path / "a.nc"), tmp_path / "b.nc")
    assert_identical(loaded, sys)
    np.testing.assert_equal(stored_numbers(tmp_path / "a.nc"), stored_numbers(tmp_path / "b.nc"))


text = st.text(st.characters(codec="utf-8", exclude_characters="\0"), min_size=1, max_size=8)
coordinates = st.one_of(
    st.just(2),
    st.just([True, False]),
    *(
        st.lists(s, min_size=2, max_size=2, unique=True)
        for s in (text, st.integers(-99, 99), st.floats(-1e9, 1e9))
    ),
)


@given(
    st.lists(
        text | st.sampled_from(["A", "A_row", "re_im", "a/b"]), min_size=3, max_size=3, unique=True
    ),
    st.tuples(coordinates, coordinates, coordinates),
    st.sampled_from([0, 0.1, True]),
    st.none() | text,
    seeds,
)
def test_labels_survive_both_formats(tmp_path, names, coords, dt, name, seed):
    labels = {role: {n: c} for role, n, c in zip(("states", "inputs", "outputs"), names, coords)}
    sys = system(np.random.default_rng(seed), ((2,),) * 3, dt, seed % 2, name=name, **labels)
    for save, load in ((mlti.save, mlti.load), (mlti.save_mat, mlti.load_mat)):
        save(sys, tmp_path / "model")
        assert_identical(load(tmp_path / "model"), sys)


def test_a_joint_state_and_empty_dimensions_survive(tmp_path):
    loop = mlti.feedback(block((6, 5, 4)), mlti.ss(-np.eye(2), 1, 1, states={"k": ["p", "q"]}))
    for sys in (loop, mlti.ss([], [], [], np.eye(2)), mlti.ss(-1, np.zeros((1, 0)), 1)):
        mlti.save(sys, tmp_path / "a.nc")
        assert_identical(mlti.load(tmp_path / "a.nc"), sys)


def test_plain_xarray_reads_the_file(rng, tmp_path):
    sys = system(rng, states={"x": [0.5, 1, 2], "y": ["a", "b"]})
    mlti.save(sys, tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as data:
        assert data.attrs["format_version"] == 3
        assert (list(data.x), list(data.y)) == ([0.5, 1, 2], ["a", "b"])
        assert_close(data.A, sys.A, 0)


def test_a_file_of_version_1_still_opens():
    """The file holds a loop with every storage form in it; it must never be written again."""
    sys = mlti.load(FIXTURE)
    with h5py.File(FIXTURE) as file:
        manifest = str(np.asarray(file.attrs["manifest"]).astype(str))
    forms = "dense sparse identity low_rank cpd kron_sum modal sum product kron block_diagonal"
    assert all(f'"form": "{form}"' in manifest for form in forms.split())
    assert (sys.name, sys.dt, sys.parts["plate"]) == ("fixture", 0.5, (2, 3))
    assert list(sys.input_labels["heater"]) == ["<left>", "right"]
    # Every tensor in it is a multiple of the identity, and the multiples add up to this.
    assert_close(sys.A, np.diag(np.repeat([9 + 1j, 0.5], [6, 1])))


def test_a_file_of_version_2_still_opens():
    """It has every form that version 2 adds; once released, it must never be written again."""
    sys = mlti.load(FIXTURE.with_name("version_2.nc"))
    assert_close(sys.A, 3 * (1 - np.exp(-1)) * np.eye(2))
    assert_close(sys.B, (3 - 1) / (5 - 1) * np.eye(2))
    assert_close(sys.C, 6 / 2 * np.eye(2))
    # A rotation, then E^-1 A, a long Kronecker sum and a Tucker tensor.
    assert_close(sys.D, np.array([[1, -2], [2, 1]]) + np.diag([3 / 2, 3 / 4]) + np.diag([7, 8]) + 9)


def outer(*vectors):
    return np.einsum("i,j,k->ijk", *vectors).ravel(order="F")


def test_tucker_tensors_of_version_2_open_as_trains():
    """The release that had one basis per axis wrote this file."""
    sys = mlti.load(FIXTURE.with_name("version_2_tucker.nc"))
    first = outer([1, 2, 3], [1, 1j], [2, 0, 1, 5]) + outer([0, 1, 0], [3, 1], [1, 1, 1, 1])
    B = np.column_stack([first, outer([1, 0, 2], [1, 4], [0, 1, 2, 3])])
    C = outer([3, 1, 1], [1, 2], [1, 0, 0, 7]) + outer([1, 1, 2], [0, 1], [1, 2, 3, 4])
    for tensor_read, expected in ((sys.A, np.outer(B @ [1, 2], C)), (sys.B, B), (sys.C, C[None])):
        assert "train" in repr(tensor_read)
        assert_close(tensor_read, expected)


def test_a_file_of_version_3_still_opens():
    """It has every kind of frame; once released, it must never be written again."""
    sys = mlti.load(FIXTURE.with_name("version_3.nc"))
    field = np.kron([1, 10j, 100], [1, 2])
    assert_close(sys.B, np.concatenate([[3], field, [0, 0]])[:, None])
    assert_close(sys.A, -np.eye(9))


def test_a_file_of_version_3_with_constraints_still_opens():
    """Two carts at one speed v, with ``4 v' = u - 3 v``, after Euler's rule with a step of 0.5."""
    sys = mlti.load(FIXTURE.with_name("version_3_constraints.nc"))
    assert_close(sys.poles(), [0.625])
    assert_close(sys(1), [[1 / 3], [1 / 3], [-2 / 3]])
    with pytest.raises(ValueError, match="violates"):
        mlti.initial_response(sys, [0, 1], [1, 0])


@pytest.mark.parametrize("key", ["multipliers", "count"])
def test_a_damaged_count_of_constraints_gets_a_clear_error(key, tmp_path):
    path = tmp_path / "a.nc"
    path.write_bytes(FIXTURE.with_name("version_3_constraints.nc").read_bytes())
    with h5py.File(path, "r+") as file:
        manifest = str(file.attrs["manifest"])
        file.attrs["manifest"] = manifest.replace(f'"{key}": 1', f'"{key}": 7')
    with pytest.raises(ValueError, match="cannot load .* do not fit"):
        mlti.load(reseal(path))


DAMAGED_FRAMES = {
    "unknown kind": lambda joint, train: train.update(frame="ring"),
    "missing link": lambda joint, train: train["links"].pop(),
    "no axes": lambda joint, train: train.update(bases=[], links=[]),
    "basis as link": lambda joint, train: train.update(links=train["bases"]),
    "links swapped": lambda joint, train: train["links"].reverse(),
    "negative length": lambda joint, train: joint["parts"][2].update(length=-2),
    "fractional length": lambda joint, train: joint["parts"][2].update(length=2.0),
    "wrong length": lambda joint, train: joint["parts"][2].update(length=10**30),
    "wrong rank": lambda joint, train: joint["parts"][2].update(frame="plain"),
    "number as part": lambda joint, train: joint["parts"].append(1),
    "nested joint": lambda joint, train: joint.update(parts=[dict(joint), joint["parts"][2]]),
}


@pytest.mark.parametrize("damage", DAMAGED_FRAMES)
def test_a_damaged_frame_gets_a_clear_error(damage, tmp_path):
    path = tmp_path / "a.nc"
    path.write_bytes(FIXTURE.with_name("version_3.nc").read_bytes())
    with h5py.File(path, "r+") as file:
        manifest = json.loads(file.attrs["manifest"])
        joint = manifest["B"]["row_frame"]
        DAMAGED_FRAMES[damage](joint, joint["parts"][1])
        file.attrs["manifest"] = json.dumps(manifest)
    with pytest.raises(ValueError, match="cannot load .* do not fit"):
        mlti.load(reseal(path))


def forms_in(path):
    with h5py.File(path) as file:
        return set(re.findall(r'"form": "(\w+)"', str(file.attrs["manifest"])))


def test_every_form_of_the_package_is_in_a_fixture_and_survives(tmp_path):
    def family(kind):
        return {kind}.union(*map(family, kind.__subclasses__()))

    forms = {k for k in family(mlti.PairedTensor) if k.__module__.startswith("mltisys")}
    abstract = {mlti.PairedTensor, BySparseMatrix}
    assert forms - abstract == {kind for kind, _ in stored_forms._FORMS.values()}
    seen = set()
    for path in FIXTURE.parent.glob("version_*.nc"):
        mlti.save(sys := mlti.load(path), tmp_path / "a.nc")
        assert_identical(mlti.load(tmp_path / "a.nc"), sys)
        migrated = {"factored" if form == "tucker" else form for form in forms_in(path)}
        assert forms_in(tmp_path / "a.nc") == migrated
        seen |= forms_in(path)
    assert seen == stored_forms._FORMS.keys()


@pytest.mark.parametrize("layout", [np.array, sparse.csr_array])
@both_fields
def test_a_mass_matrix_survives_both_formats(layout, is_complex, rng, tmp_path, structured):
    E, A = (np.triu(np.tril(draw(rng, 12, 12, is_complex=is_complex), 1), -1) for _ in range(2))
    E, B, C = E + 5 * np.eye(12), rng.random((12, 2)), rng.random((3, 12))
    sys = mlti.ss(layout(A), B, C, E=layout(E), states={"x": 3, "y": 4})
    for save, load in ((mlti.save, mlti.load), (mlti.save_mat, mlti.load_mat)):
        save(sys, tmp_path / "model")
        loaded = load(tmp_path / "model")
        assert repr(loaded) == repr(sys)
        assert_close(loaded(2j), C @ np.linalg.solve(2j * E - A, B))


@pytest.mark.parametrize(
    ("save", "target"), [(mlti.save, "json.dumps"), (mlti.save_mat, "os.fsync")]
)
def test_a_failed_write_leaves_the_old_file(save, target, monkeypatch, tmp_path):
    save(mlti.ss(-1, 1, 1), path := tmp_path / "model")
    before = path.read_bytes()

    def full(*args):
        raise OSError("no space left")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="no space"):
        patch.setattr(target, full)
        save(mlti.ss(-2, 1, 1), path)
    assert path.read_bytes() == before and os.listdir(tmp_path) == ["model"]


def test_bad_files_get_a_clear_error(rng, tmp_path):
    path, sys = tmp_path / "a.nc", system(rng)

    def edited(change):
        mlti.save(sys, path)
        with h5py.File(path, "r+") as file:
            change(file)
        return reseal(path)

    def swap_variable(value):
        def change(file):
            del file["A"]
            value(file)

        return change

    def resize(file):
        manifest = json.loads(file.attrs["manifest"])
        manifest["B"]["row_shape"] = [5]
        file.attrs["manifest"] = json.dumps(manifest)

    with pytest.raises(ValueError, match="version 4.*newer"):
        mlti.load(edited(lambda file: file.attrs.modify("format_version", 4)))
    with pytest.raises(ValueError, match="do not fit"):
        mlti.load(edited(resize))
    with pytest.raises(mlti.TooLargeError, match="'A'"):
        mlti.load(
            edited(
                swap_variable(lambda f: f.create_dataset("A", (10**6, 10**6), float, chunks=True))
            )
        )
    with pytest.raises(ValueError, match="outside"):
        mlti.load(edited(swap_variable(lambda f: f.update(A=h5py.ExternalLink("other.nc", "A")))))
    whole = edited(lambda file: None).read_bytes()
    number = sys.A.unfold()[0, 0].tobytes()
    for content in (
        b"",
        b"A,B\n1,2\n",
        whole[: len(whole) // 2],
        whole.replace(number, number[::-1]),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated, damaged or not"):
            mlti.load(path)
    xr.Dataset({"A": ("x", [1.0])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not written by mlti.save"):
        mlti.load(path)
    with pytest.raises(FileNotFoundError):
        mlti.load(tmp_path / "absent.nc")


def test_a_large_loop_keeps_its_structure(tmp_path):
    loop = mlti.feedback(block(12), mlti.ss(-np.eye(2), 1, 1j))
    mlti.save(loop, tmp_path / "a.nc")
    assert (tmp_path / "a.nc").stat().st_size < 1e6
    assert_identical(mlti.load(tmp_path / "a.nc"), loop)


@pytest.mark.parametrize("label", ["a\0b", "\ud800"], ids=["NUL", "surrogate"])
def test_a_label_that_cannot_be_stored_is_named(label, tmp_path):
    with pytest.raises(ValueError, match="sys has the label .* along 'heater'"):
        mlti.save(mlti.ss(-1, 1, 1, inputs={"heater": [label]}), tmp_path / "m.nc")
    assert not list(tmp_path.iterdir())


def test_a_stored_cost_to_go_is_solved_for_again():
    # After 30 s a double integrator's cost is that of the infinite horizon.
    cost = mlti.load(FIXTURE.with_name("version_3_horizon.nc")).C
    assert "on demand" in repr(cost)
    np.testing.assert_allclose(cost @ np.array([1.0, 0.0]), [np.sqrt(3), 1])
