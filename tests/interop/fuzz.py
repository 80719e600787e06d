"""Load changed and cut copies of files, each in a child process with limited memory and time.

``python -m tests.interop.fuzz 300`` tries so many copies of each kind of file. It needs Linux.
"""

import importlib.util
import os
import pickle
import signal
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
from scipy import sparse

import mltisys as mlti
from tests.helpers import matrices
from tests.interop.writers import cell, lti, write_mat, write_objects

SECONDS, SPARE_BYTES, MAX_BYTES = 30, 2**29, 2**24
#: The kinds whose every number is under a digest or a checksum.
PROTECTED = ("save", "save_mat", "save_mat, first release", "MAT 7", "objects, MAT 7")
HARMLESS = {"refused", "same model"}


def in_child(work):
    """What `work` returns in a fork of this process, or else how that ended."""
    import resource

    hears, tells = os.pipe()
    if not (child := os.fork()):
        try:
            used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_AS, (used + SPARE_BYTES,) * 2)
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(SECONDS)
            try:
                result = work()
            except Exception as error:
                result = f"escaped: {error!r}"
            os.write(tells, pickle.dumps(result))
        finally:
            os._exit(0)
    os.close(tells)
    with open(hears, "rb") as pipe:
        answer = pipe.read()
    if code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]):
        return "hang" if code == -signal.SIGALRM else f"crash: {code}"
    return pickle.loads(answer)


def as_version_1(path):
    """The released format is today's without the digest."""
    path.write_bytes(path.read_bytes().rpartition(b"mltisys sha256:")[0])
    with h5py.File(path, "r+") as file:
        file.attrs.modify("format_version", 1)
    return path


def originals(folder):
    """For each kind of file, its reader and its bytes."""
    rng, path = np.random.default_rng(0), folder / "original"
    A = sparse.csc_matrix(np.diag(-rng.random(6)) + np.eye(6, k=1))
    B, C, D = rng.random((6, 2)), 1j * rng.random((1, 6)), rng.random((1, 2))
    labels = {"states": {"x": [0.5, 1.5], "y": 3}, "inputs": {"heater": ["left", "right"]}}
    plant = mlti.ss(A, B, C, D, 0.125, name="plate", **labels)
    # With A last, no cut leaves a valid file with a smaller model.
    arrays = {"Ts": 0.125, "D": D, "C": C, "B": B, "A": A}
    nested = {"rig": {"notes": cell("text", cell(1.0)), **arrays}}
    mlti.save(plant, path)
    files = {"save": (mlti.load, path.read_bytes())}
    files["save, first release"] = mlti.load, as_version_1(path).read_bytes()
    mlti.save_mat(plant, path)
    written = {
        "save_mat": path.read_bytes(),
        "save_mat, first release": Path(__file__).with_name("version_1.mat").read_bytes(),
    }
    for version, content in (("4", arrays), ("5", nested), ("7", arrays), ("7.3", nested)):
        written[f"MAT {version}"] = write_mat(path, content, version).read_bytes()
    if importlib.util.find_spec("matio"):
        data = {"a": A.toarray(), "b": B, "c": C, "d": D}
        model = {"G": lti("ss", data, 0.125, InputName_=cell("left", "right"))}
        for version in ("5", "7", "7.3"):
            written[f"objects, MAT {version}"] = write_objects(path, model, version).read_bytes()
    return files | {kind: (mlti.load_mat, content) for kind, content in written.items()}


def damaged(content, rng):
    """A copy that is cut, or has a bit, a byte, a word or a run changed, or a run left out."""
    data, way = bytearray(content), rng.integers(6)
    # Most of an HDF5 file is padding, so every other change goes to a byte that is in use.
    at = int(rng.choice(np.flatnonzero(data)) if rng.random() < 0.5 else rng.integers(len(data)))
    if way == 0:
        del data[at:]
    elif way == 1:
        data[at] ^= 1 << rng.integers(8)
    elif way == 2:
        data[at] ^= rng.integers(1, 256)
    elif way == 3:
        word = int(rng.choice([0, 1, 2 * 10**8, 2**31 - 1, 2**32 - 1]))
        data[at - at % 4 : at - at % 4 + 4] = word.to_bytes(4, "little")
    elif way == 4:
        data[at : at + 32] = bytes(32) if rng.random() < 0.5 else rng.bytes(32)
    else:
        del data[at : at + rng.integers(1, 65)]
    return bytes(data) if data != content else damaged(content, rng)


def everything(system):
    labels = [system.state_labels, system.input_labels, system.output_labels]
    entries = [matrix.tolist() for matrix in matrices(system)]
    return repr((entries, system.dt, system.name, system.parts, labels))


def outcome(load, path, expected):
    warnings.simplefilter("ignore")
    with mlti.options(max_bytes=MAX_BYTES):
        try:
            system = load(path)
        except (ValueError, mlti.TooLargeError) as error:
            if isinstance(error.__cause__, MemoryError):
                return "out of memory"
            return "refused" if str(path) in str(error) else f"unclear: {error!r}"
    return "same model" if everything(system) == expected else "another model"


def run(load, content, copies, folder):
    """How often each outcome occurs among the `copies` of `content`."""
    (path := folder / "copy").write_bytes(content)
    expected, counts = everything(load(path)), Counter()
    for copy in copies:
        path.write_bytes(copy)
        counts[in_child(lambda: outcome(load, path, expected))] += 1
    return counts


def is_acceptable(kind, counts):
    return counts.keys() <= HARMLESS | (set() if kind in PROTECTED else {"another model"})


if __name__ == "__main__":
    verdicts = []
    with tempfile.TemporaryDirectory() as name:
        for kind, (load, content) in originals(Path(name)).items():
            rng = np.random.default_rng(1)
            copies = (damaged(content, rng) for _ in range(int(sys.argv[1])))
            counts = run(load, content, copies, Path(name))
            verdicts.append(is_acceptable(kind, counts))
            print(f"{kind:<24}", dict(sorted(counts.items())), flush=True)
    sys.exit(not all(verdicts))
