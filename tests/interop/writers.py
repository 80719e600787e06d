"""Files as other programs write them."""

import hashlib
import re
import struct
import uuid

import h5py
import numpy as np
import pytest
from scipy import io, sparse

import mltisys as mlti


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
        elif isinstance(value, np.ndarray) and value.dtype == object:
            store = group.file.require_group("#refs#").create_group(uuid.uuid4().hex)
            write_hdf5(store, {str(k): entry for k, entry in enumerate(value.flat)})
            links = [[store[str(k)].ref] for k in range(value.size)]
            item, kind = group.create_dataset(name, data=links, dtype=h5py.ref_dtype), "cell"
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


def write_mat(path, content, version):
    if version == "7.3":
        with h5py.File(path, "w", userblock_size=512) as file:
            write_hdf5(file, content)
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    else:
        io.savemat(path, content, format=min(version, "5"), do_compression=version == "7")
    return path


def cell(*entries, shape=(1, -1)):
    array = np.empty(len(entries), object)
    for k, entry in enumerate(entries):
        array[k] = entry
    return array.reshape(shape)


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def array(matlab_class, *parts):
    """The bytes of an array in a file of version 5."""
    return element(14, element(6, struct.pack("<II", matlab_class, 0)) + b"".join(parts))


def heading(rows, cols, name=b""):
    return element(5, struct.pack("<ii", rows, cols)) + element(1, name)


def bare_object(class_name):
    """A variable ``sys`` that refers to an object, without the object's data."""
    handle = array(13, heading(1, 1), element(6, bytes(4)))
    return array(17, element(1, b"sys"), element(1, b"MCOS"), element(1, class_name), handle)


def lti(kind, data, Ts=0.0, delays=(), **properties):
    """An object with the properties that MATLAB stores for `kind`."""
    opaque = pytest.importorskip("matio.utils").MatlabOpaque
    inner = ("Internal", np.zeros((0, 1))) if kind == "ss" else ("IO", 0.0)
    delays = dict([("Input", 0.0), ("Output", 0.0), inner, *delays])
    data = {**data, "Delay": {k: np.atleast_2d(v) for k, v in delays.items()}, "Ts": float(Ts)}
    if kind == "ss":
        data.setdefault("e", np.zeros((0, 0)))
    return opaque({"Data_": opaque(data, f"ltipack.{kind}data"), **properties}, kind)


def write_objects(path, content, version):
    pytest.importorskip("matio").save_to_mat(
        path, content, "v7.3" if version == "7.3" else "v7", do_compression=version != "5"
    )
    return path


def reseal(path):
    """Give an edited netCDF file a valid digest, so that the checks behind that are reached."""
    content = re.sub(rb"mltisys sha256:[0-9a-f]{64}$", b"", path.read_bytes())
    path.write_bytes(content + b"mltisys sha256:" + hashlib.sha256(content).hexdigest().encode())
    return path


def quoted_calls(path):
    """Run the calls that the error for `path` suggests."""
    with pytest.raises(ValueError, match="cannot load") as caught:
        mlti.load_mat(path)
    calls = re.findall(r"^  (mlti\.load_mat.*)$", str(caught.value), re.MULTILINE)
    return [eval(call, {"mlti": mlti}) for call in calls]
