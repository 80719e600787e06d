import errno
import json
import os
import signal
import struct
import sys
import tempfile
import tracemalloc
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import sparse

import mltisys as mlti
from mltisys.interop import decoders, isolation
from tests.interop import fuzz
from tests.interop.writers import array, element, heading, reseal, write_mat

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the children are forks on Linux")

PLANT = mlti.ss(
    -np.eye(3), np.ones((3, 2)), 1, np.ones((3, 2)), 0.125, inputs={"u": ["left", "up"]}
)
MODEL = {"A": -np.eye(3), "B": np.ones((3, 2)), "C": np.eye(3)}
HEADER = b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM"
both_formats = pytest.mark.parametrize("save", [mlti.save, mlti.save_mat])


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(isolation, "SECONDS", 0.5)
    return tmp_path / "model"


def refusal(load, path):
    """The message of the ValueError, which must come with little memory."""

    def attempt():
        tracemalloc.start()
        try:
            load(path)
        except ValueError as error:
            return str(error), tracemalloc.get_traced_memory()[1]
        return "loaded"

    result = fuzz.in_child(attempt)
    assert isinstance(result, tuple) and str(path) in result[0] and result[1] < 2**24, result
    return result[0]


def flipped(content, position, bit=0):
    return content[:position] + bytes([content[position] ^ 1 << bit]) + content[position + 1 :]


def test_a_seeded_sample_of_damaged_copies(path):
    rng = np.random.default_rng(0)
    for kind, (load, content) in fuzz.originals(path.parent).items():
        copies = [fuzz.damaged(content, rng) for _ in range(6)]
        counts = fuzz.run(load, content, copies, path.parent)
        assert fuzz.is_acceptable(kind, counts), (kind, counts)


@both_formats
def test_a_full_disk_gives_an_os_error_and_nothing_else(save, path):
    save(PLANT, path)
    before = path.read_bytes()

    def attempt():
        import gc
        import resource

        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before),) * 2)
        gc.freeze()
        with pytest.raises(OSError) as caught:
            save(mlti.ss(np.random.default_rng(0).random((99, 99)), 1, 1), path)
        found = caught.value.errno, caught.value.filename
        del caught
        gc.collect()
        return found

    assert fuzz.in_child(attempt) == (errno.EFBIG, str(path))
    assert path.read_bytes() == before and os.listdir(path.parent) == ["model"]


@both_formats
def test_a_read_only_file_is_not_replaced(save):
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        save(PLANT, path := Path(folder, "model"))
        path.chmod(0o444)
        before = path.read_bytes()

        def attempt():
            if not os.getuid():
                # Permissions do not bind root.
                os.setuid(65534)
            save(PLANT, path.with_name("other"))
            save(-PLANT, path)

        assert fuzz.in_child(attempt).startswith("escaped: PermissionError")
        assert path.read_bytes() == before and sorted(os.listdir(folder)) == ["model", "other"]


def test_the_digest_covers_the_manifest_labels_index_and_heap(path):
    mlti.save(PLANT, path)
    whole = path.read_bytes()
    for mark, offset, bit in ((b"0.125", 2, 1), (b"left", 0, 0), (b"TREE", 6, 0), (b"GCOL", 24, 3)):
        path.write_bytes(flipped(whole, whole.index(mark) + offset, bit))
        assert "digest" in refusal(mlti.load, path)
    for length in (1, 64, 79):
        path.write_bytes(whole[:-length])
        assert "digest" in refusal(mlti.load, path)


def test_no_changed_bit_of_a_saved_mat_file_gives_another_model(path):
    mlti.save_mat(PLANT, path)
    for whole in (path.read_bytes(), Path(__file__).with_name("version_1.mat").read_bytes()):
        path.write_bytes(whole)
        expected = fuzz.everything(mlti.load_mat(path))
        for position in range(128, len(whole), 3):
            path.write_bytes(flipped(whole, position, position % 8))
            allowed = {"refused"} if b"sha256" in whole else fuzz.HARMLESS
            assert fuzz.outcome(mlti.load_mat, path, expected) in allowed


def test_a_version_4_file_that_is_cut_within_any_variable(path):
    content = {**MODEL, "D": np.ones((3, 2)), "Ts": 0.1}
    # A cut between two variables leaves a valid file.
    valid = [len(write_mat(path, dict([*content.items()][:k]), "4").read_bytes()) for k in (3, 4)]
    whole = write_mat(path, content, "4").read_bytes()
    for length in set(range(len(whole))) - set(valid):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cannot load"):
            mlti.load_mat(path)


@pytest.mark.parametrize(
    ("rows", "starts"),
    [
        ([0, 1, 3], [0, 1, 2, 3]),
        ([0, -1, 2], [0, 1, 2, 3]),
        ([0, 1, 2**31 - 1], [0, 1, 2, 3]),
        ([0, 1, 2], [0, 10**9, 0, 0]),
        ([0, 1, 2], [0, 1, 2, 4]),
    ],
)
def test_sparse_indices_out_of_range(rows, starts, path):
    whole = write_mat(path, {**MODEL, "A": sparse.eye(3, format="csc")}, "5").read_bytes()
    old, new = (
        b"".join(element(5, np.array(part, "<i4").tobytes()) for part in pair)
        for pair in (([0, 1, 2], [0, 1, 2, 3]), (rows, starts))
    )
    path.write_bytes(whole.replace(old, new))
    assert "indices of a sparse matrix" in refusal(mlti.load_mat, path)


def in_a_struct(field):
    names = element(5, struct.pack("<i", 8)) + element(1, b"x".ljust(8, b"\0"))
    packed = zlib.compress(array(2, heading(1, 1, b"s"), names, field))
    return HEADER + struct.pack("<II", 15, len(packed)) + packed


def test_deep_nesting_and_sizes_that_are_only_declared(path):
    start = array(1, heading(1, 1))[8:]
    levels = (struct.pack("<II", 14, k * (len(start) + 8)) + start for k in range(20_000, 0, -1))
    path.write_bytes(in_a_struct(b"".join(levels) + element(14, b"")))
    assert "nested" in refusal(mlti.load_mat, path)
    path.write_bytes(in_a_struct(array(1, heading(2 * 10**8, 1))))
    assert "lacks cells" in refusal(mlti.load_mat, path)
    path.write_bytes(write_mat(path, {"s": {"x": 1.0}}, "7.3").read_bytes())
    with h5py.File(path, "r+") as file:
        file["s/itself"] = file["s"]
    assert "nested" in refusal(mlti.load_mat, path)
    mlti.save(PLANT, path)
    with h5py.File(path, "r+") as file:
        manifest = json.loads(file.attrs["manifest"])
        manifest["inputs"][0]["coords"]["dtype"] = "U100000000"
        file.attrs["manifest"] = json.dumps(manifest)
    assert "unknown type" in refusal(mlti.load, reseal(path))


def test_a_file_without_a_digest_cannot_hang_or_lose_its_chunks(path):
    mlti.save(PLANT, path)
    whole = fuzz.as_version_1(path).read_bytes()
    # HDF5 steps through its heap by the sizes of the entries, and stays at an empty free one.
    entry = whole.index(b"GCOL") + 16
    path.write_bytes(whole[:entry] + bytes(16) + whole[entry + 16 :])
    assert "damaged" in refusal(mlti.load, path)
    # The number of chunks, a chunk's mask of skipped filters, and its place in the array.
    for offset in (6, 28, 33):
        path.write_bytes(flipped(whole, whole.index(b"TREE") + offset))
        assert "damaged" in refusal(mlti.load, path)


@pytest.mark.parametrize(
    ("fault", "kind", "words"),
    [
        (os.abort, ValueError, "crashed or hung"),
        (lambda: sum(range(10**12)), ValueError, "crashed or hung"),
        (lambda: bytearray(2**30), mlti.TooLargeError, "more memory"),
    ],
    ids=["crash", "hang", "memory"],
)
def test_a_library_that_fails_takes_only_its_own_process(fault, kind, words, path, monkeypatch):
    monkeypatch.setattr(decoders.Decoder, "root", lambda self: fault())
    descriptors = len(os.listdir("/proc/self/fd"))
    with pytest.raises(kind, match=words):
        mlti.load_mat(write_mat(path, MODEL, "7.3"))
    assert len(os.listdir("/proc/self/fd")) <= descriptors


def test_a_reader_that_cannot_start_does_not_blame_the_file(path, monkeypatch):
    monkeypatch.setattr(isolation, "_can_fork", lambda: False)
    monkeypatch.setattr(sys, "executable", str(path.with_name("absent")))
    with pytest.raises(ChildProcessError, match="could not start"):
        mlti.load_mat(write_mat(path, MODEL, "7.3"))


def test_a_pipe_is_refused_without_waiting(path):
    os.mkfifo(path)
    assert "pipe" in refusal(mlti.load, path) and "pipe" in refusal(mlti.load_mat, path)
