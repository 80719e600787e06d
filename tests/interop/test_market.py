"""`load_market`."""

import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import mltisys as mlti
from tests.descriptors import channel, full, transfer, with_pressure
from tests.helpers import assert_close, needs_data
from tests.models import DATA

A = np.array([[-2.0, 0.5, 0], [0, -3, 1500], [0.25, 0, -4]])
MODEL = {"A": A, "B": np.array([[1.0, 0], [2, 1], [0, 3]]), "C": np.array([[1.0, 0, 2]])}
HEAD = "%%MatrixMarket matrix coordinate real general\n"
TEXT = HEAD + "3 3 6\n1 1 -2\n1 2 0.5\n2 2 -3\n2 3 1.5e3\n3 1 0.25\n3 3 -4\n"


def text(matrix):
    """Square matrices by coordinates, and others as arrays."""
    rows, cols = (matrix := full(matrix)).shape
    if rows != cols:
        lines = [f"{rows} {cols}", *map(repr, matrix.T.ravel().tolist())]
        return HEAD.replace("coordinate", "array") + "\n".join(lines) + "\n"
    entries = [f"{i + 1} {j + 1} {matrix[i, j].item()!r}\n" for i, j in zip(*matrix.nonzero())]
    return f"{HEAD}{rows} {cols} {len(entries)}\n{''.join(entries)}"


def write(folder, pattern, matrices):
    for role, matrix in matrices.items():
        path, content = folder / pattern.format(role, lower=role.lower()), text(matrix).encode()
        path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)


def read(folder, content):
    (folder / "A.mtx").write_bytes(content.encode() if isinstance(content, str) else content)
    return mlti.load_market(folder / "A.mtx").A


def response(E=None):
    return transfer(np.eye(3) if E is None else E, *MODEL.values(), 1j)


@pytest.mark.parametrize(
    "pattern",
    [
        *("x.{}", "x_{}.mtx", "{}.mtx", "{}_301.mtx", "x.{}.mtx.gz", "x.{}.gz", "rail{}.mtx"),
        *("plant_B_{}.mtx", "{}_case_A.mtx", "data-{lower}.MTX", "a (1) [x]_{}.mm"),
    ],
)
def test_any_file_finds_its_siblings(pattern, tmp_path):
    E = np.diag([1.0, 2, 0])
    write(tmp_path, "other_{}.mtx", {**MODEL, "D": np.ones((1, 2))})
    write(tmp_path, pattern, {**MODEL, "E": E})
    for role in "ABCE":
        sys = mlti.load_market(tmp_path / pattern.format(role, lower=role.lower()))
        assert_close(sys(1j), response(E))


def test_names_and_labels(tmp_path):
    write(tmp_path, "{}.mtx", dict(zip(["drift", "load", "probe"], MODEL.values())))
    names = {"A": "drift.mtx", "B": "load", "C": "probe.mtx"}
    sys = mlti.load_market(tmp_path / "load.mtx", names=names, dt=0.1, inputs={"jet": ["a", "b"]})
    assert_close(sys(1j), response())
    assert (sys.dt, list(sys.input_labels["jet"])) == (0.1, ["a", "b"])
    write(tmp_path, "x_{}.mtx", {"A": A, "B": MODEL["B"], "mass": 2 * np.eye(3), "D": A})
    sys = mlti.load_market(tmp_path / "x_A.mtx", names={"E": "mass", "D": None, "C": "B'"})
    assert_close(sys(1j), transfer(2 * np.eye(3), A, MODEL["B"], MODEL["B"].T, 1j))
    with pytest.raises(ValueError, match="load.mtx: no model.*names="):
        mlti.load_market(tmp_path / "load.mtx")
    with pytest.raises(ValueError, match="no file 'lost' for B"):
        mlti.load_market(tmp_path / "x_A.mtx", names={"B": "lost"})
    with pytest.raises(ValueError, match="keys of names"):
        mlti.load_market(tmp_path / "x_A.mtx", names={"Q": "mass"})
    with pytest.raises(mlti.ShapeError, match="x_A.mtx: D must"):
        mlti.load_market(tmp_path / "x_A.mtx")
    with pytest.raises(FileNotFoundError):
        mlti.load_market(tmp_path / "y_A.mtx")


@pytest.mark.parametrize("damping", "DE")
def test_a_mechanical_model(damping, tmp_path):
    M, D, B, C = np.diag([1.0, 2, 3]), 0.1 * np.eye(3), MODEL["B"], MODEL["C"]
    write(tmp_path, "x.{}", {"M": M, damping: D, "K": -A})
    compliance = np.linalg.inv(-M + 1j * D - A)
    assert_close(mlti.load_market(tmp_path / "x.K")(1j), compliance)
    write(tmp_path, "x.{}", {"B": B, "Cv": C})
    assert_close(mlti.load_market(tmp_path / "x.Cv")(1j), 1j * C @ compliance @ B)
    with pytest.raises(ValueError, match="continuous"):
        mlti.load_market(tmp_path / "x.M", dt=1)
    write(tmp_path, "x.{}", {"A": A})
    with pytest.raises(ValueError, match="both x.A and x.K"):
        mlti.load_market(tmp_path / "x.B")


def test_a_flow(tmp_path):
    model = channel(4, 3)
    write(tmp_path, "x_{}.mtx.gz", dict(zip("MAGBC", model)))
    sys = mlti.load_market(tmp_path / "x_A.mtx.gz", states={"face": 20})
    assert sys.state_labels == {"face": 20}
    assert_close(sys(1j), transfer(*with_pressure(*model), 1j))
    write(tmp_path, "x_{}.mtx.gz", {"G": np.ones((19, 2))})
    with pytest.raises(mlti.ShapeError, match="G is 19 x 2"):
        mlti.load_market(tmp_path / "x_A.mtx.gz")


def test_a_file_that_has_no_part_is_pointed_out(tmp_path):
    write(tmp_path, "{}.mtx", {**MODEL, "G": np.ones((3, 1))})
    with pytest.warns(mlti.MLTIWarning, match="G.mtx was not read"):
        assert_close(mlti.load_market(tmp_path / "A.mtx")(1j), response())
    assert mlti.load_market(tmp_path / "A.mtx", names={"G": None}).poles().size == 3
    assert mlti.load_market(tmp_path / "A.mtx", names={"G": "G"}).poles().size == 2


STORAGE = {
    "coordinate real symmetric\n2 2 2\n1 1 1\n2 1 2": [[1, 2], [2, 0]],
    "coordinate real symmetric\n2 2 2\n1 1 1\n1 2 2": [[1, 2], [2, 0]],
    "coordinate integer skew-symmetric\n2 2 1\n2 1 2": [[0, -2], [2, 0]],
    "coordinate complex hermitian\n2 2 2\n1 1 1 0\n2 1 2 3": [[1, 2 - 3j], [2 + 3j, 0]],
    "coordinate pattern general\n2 2 1\n1 2": [[0, 1], [0, 0]],
    "coordinate real general\n2 2 2\n1 2 1\n1 2 2": [[0, 3], [0, 0]],
    "coordinate real general\n2 2 0": [[0, 0], [0, 0]],
    "array real general\n2 2\n1\n2\n3\n4": [[1, 3], [2, 4]],
    "array real symmetric\n2 2\n1\n2\n3": [[1, 2], [2, 3]],
    "array real skew-symmetric\n2 2\n5": [[0, -5], [5, 0]],
    "array complex general\n1 1\n1 -2": [[1 - 2j]],
    "array real general\n0 0": np.zeros((0, 0)),
}


@pytest.mark.parametrize("body", STORAGE)
def test_each_kind_of_storage(body, tmp_path):
    assert_close(read(tmp_path, f"%%MatrixMarket matrix {body}"), np.array(STORAGE[body]), 0)


SPELLINGS = {
    "windows": TEXT.replace("\n", "\r\n"),
    "old mac": TEXT.replace("\n", "\r"),
    "comments": TEXT.replace("\n", "\n% 5 µm, 1,5\n"),
    "trailing comment": TEXT.replace("-3\n", "-3 % damped\n"),
    "blank lines": "\n" + TEXT.replace("\n", "\n\n \t\n"),
    "tabs and padding": TEXT.replace(" ", "\t ").replace("\n", " \n  "),
    "no last line end": TEXT.rstrip() + " ",
    "fortran": TEXT.replace("1.5e3", "+.15D+04"),
    "capitals": TEXT.upper(),
    "byte order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "latin-1": TEXT.replace("\n", "\n% µm\n", 1).encode("latin-1"),
    "gzip under a plain name": gzip.compress(TEXT.encode()),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spelling_changes_nothing(name, tmp_path):
    assert_close(read(tmp_path, SPELLINGS[name]), A, 0)


DAMAGE = {
    "empty": ("", "not a Matrix Market"),
    "no banner": (TEXT.removeprefix(HEAD), "not a Matrix Market"),
    "no sizes": (HEAD, "numbers of rows"),
    "negative size": (TEXT.replace("3 3 6", "-3 3 6"), "line 2 must give"),
    "lines missing": (TEXT.removesuffix("3 3 -4\n"), "5 of 6 entries"),
    "lines to spare": (TEXT + "1 3 1\n", "more than the 6"),
    "cut in an exponent": (TEXT.rstrip() + "e", "line 8"),
    "decimal comma": (TEXT.replace("0.5", "0,5"), "line 4 .*'1 2 0,5'"),
    "second value": (TEXT.replace("0.5", "0.5 1"), "line 4"),
    "nul": (TEXT.replace("0.5", "0.5\0"), "line 4"),
    "nan": (TEXT.replace("0.5", "nan"), "line 4"),
    "overflow": (TEXT.replace("0.5", "1e999"), "damaged"),
    "index 0": (TEXT.replace("1 2 0.5", "0 2 0.5"), "entry 2.*index"),
    "index too large": (TEXT.replace("1 2 0.5", "1 4 0.5"), "entry 2.*index"),
    "index beyond 32 bits": (TEXT.replace("1 2 0.5", f"{2**32 + 1} 2 0.5"), "entry 2"),
    "both triangles": (TEXT.replace("general", "symmetric").replace("3 1 ", "2 1 "), "both sides"),
    "short triangle": ("%%MatrixMarket matrix array real symmetric\n3 3\n1\n2\n", "2 of 6"),
    "oblong triangle": ("%%MatrixMarket matrix array real symmetric\n1 9\n1\n", "no 1 x 9"),
    "cut gzip": (gzip.compress(TEXT.encode())[:-6], "gzip"),
    "gzip checksum": (gzip.compress(TEXT.encode())[:-8] + bytes(8), "gzip"),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_damage_is_named_with_its_file(name, tmp_path):
    content, words = DAMAGE[name]
    write(tmp_path, "{}.mtx", MODEL)
    (tmp_path / "B.mtx").write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(ValueError, match=f"cannot load .*B.mtx: .*{words}"):
        mlti.load_market(tmp_path / "A.mtx")


@pytest.mark.parametrize(
    "sizes",
    [
        "coordinate real general\n3 3 {}",
        "coordinate real general\n{0} {0} 1",
        "array real general\n{} 9",
    ],
)
def test_a_header_that_claims_too_much(sizes, tmp_path):
    for count, limit in ((10**17, 2**31), (10**6, 2**20)):
        with (
            mlti.options(max_bytes=limit),
            pytest.raises(mlti.TooLargeError, match="A.mtx.*header"),
        ):
            read(tmp_path, f"%%MatrixMarket matrix {sizes.format(count)}\n1 1 1\n")


@pytest.mark.parametrize("start", ["", HEAD, HEAD + "3 3 99999999\n"])
@pytest.mark.parametrize("filler", ["\n", " ", "%", "1"])
def test_a_gzip_stream_is_not_followed_without_end(start, filler, tmp_path):
    """Unpacked, this would be 2 GiB."""
    endless = gzip.compress(start.encode()) + gzip.compress(filler.encode() * 2**23) * 256
    with pytest.raises(ValueError, match="A.mtx: it is"):
        read(tmp_path, endless)


@given(st.integers(0, len(TEXT) - 1), st.binary(max_size=3), st.integers(0, 30))
def test_any_change_ends_in_a_matrix_or_in_our_own_error(tmp_path_factory, at, new, cut):
    content = TEXT.encode()
    try:
        shape = read(tmp_path_factory.mktemp("m"), content[:at] + new + content[at + cut :]).shape
    except ValueError as error:
        assert "A.mtx" in str(error) and "reader failed" not in str(error)
    else:
        assert shape[0] == shape[1] >= 3


def test_a_file_of_many_chunks(tmp_path, rng):
    n = 60_000
    rates = -rng.uniform(1, 2, n)
    body = "".join(f"{k} {k} {rate!r}\r\n" for k, rate in enumerate(rates.tolist(), 1))
    tensor = read(tmp_path, f"{HEAD}{n} {n} {n}\r\n{body}")
    assert_close(tensor @ np.ones(n), sparse.diags_array(rates) @ np.ones(n), 0)
    with pytest.raises(ValueError, match=f"line {n + 2} must"):
        read(tmp_path, f"{HEAD}{n} {n} {n}\r\n{body.rstrip()}x")


@needs_data
def test_the_published_models():
    optical = mlti.load_market(DATA / "market" / "filter2D.A")
    assert np.linalg.norm(optical(0).unfold()) == pytest.approx(530.4473513, rel=1e-9)
    assert np.linalg.norm(optical(1000j).unfold()) == pytest.approx(18.91661574, rel=1e-9)
    path = DATA / "market" / "M_301.mtx"
    assert abs(mlti.load_market(path)(1j).unfold().sum()) == pytest.approx(76.66594453, rel=1e-9)
    undamped = mlti.load_market(path, names={"D": None})
    assert np.abs(undamped.poles()).min() == pytest.approx(0.01795415, abs=1e-8)
