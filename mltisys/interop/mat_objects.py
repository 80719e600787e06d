"""MATLAB's ``ss``, ``tf`` and ``zpk`` objects, from their stored properties to systems."""

from typing import Any

import numpy as np
from scipy import sparse

from mltisys._checks import Array
from mltisys.errors import warn
from mltisys.interop.files import FileProblem
from mltisys.systems.models.roots import Matrices, from_roots
from mltisys.systems.models.transfer_functions import realize
from mltisys.systems.system import MLTISystem

#: The classes that can be read, and the properties that hold their numbers.
CLASSES = {"ss": "abcde", "tf": ("num", "den"), "zpk": "zpk"}


def sample_time(value: Any, name: str) -> float | bool:
    """MATLAB's Ts as a `dt`."""
    if isinstance(value, complex) or not (0 <= value < np.inf or value == -1):
        raise FileProblem(f"its {name} must be 0, a sampling period or -1, got {value}")
    return True if value == -1 else float(value)


def _from_polynomials(num: Array, den: Array, inverse: bool, discrete: bool) -> Matrices:
    tops, bottoms = np.empty(num.shape, object), np.empty(num.shape, object)
    for at in np.ndindex(num.shape):
        pair = np.ravel(num[at]), np.ravel(den[at])
        # In powers of 1/z, it is the last coefficients that are left out.
        length = max(map(len, pair))
        tops[at], bottoms[at] = (np.pad(c, (0, inverse * (length - len(c)))) for c in pair)
    return realize(tops.tolist(), bottoms.tolist(), discrete)


def _words(properties: dict[str, Any], name: str) -> list[str]:
    """Text, which MATLAB has stored in several ways over the years."""
    value = properties.get(f"{name}_", properties.get(name))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return ["".join(cell) if isinstance(cell, list) else "" for cell in value.ravel("F")]
    return value if isinstance(value, list) else []


def _labels(names: list[str], role: str, letter: str, count: int) -> dict[str, Any] | None:
    filled = [name or f"{letter}({k})" for k, name in enumerate(names, 1)]
    return {f"{role}_0": filled} if any(names) and len(set(filled)) == len(names) == count else None


def _is_numeric(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biufc"


def _is_complete(kind: str, properties: Any) -> bool:
    data = properties.get("Data_") if isinstance(properties, dict) else None
    if not (isinstance(data, dict) and isinstance(data.get("Delay"), dict)):
        return False
    arrays: list[Any] = [data.get(key) for key in CLASSES[kind]]
    if kind == "ss":
        arrays = [array for array in arrays if not sparse.issparse(array)]
    else:
        if len({getattr(array, "shape", None) for array in arrays}) > 1:
            return False
        if not all(
            isinstance(a, np.ndarray) and a.dtype == object and a.ndim == 2 for a in arrays[:2]
        ):
            return False
        arrays = [*arrays[0].flat, *arrays[1].flat, *arrays[2:]]
    numbers = [*arrays, data.get("Ts"), *data["Delay"].values()]
    return all(map(_is_numeric, numbers)) and data["Ts"].shape == (1, 1)


def _refuse_delays(delays: dict[str, Array], name: str, discrete: bool) -> None:
    # An internal delay adds channels to the stored matrices, even if it is zero.
    if found := [k for k, v in delays.items() if (v.size if k == "Internal" else v.any())]:
        remedy = f"absorbDelay({name})" if discrete else f"pade({name}, 3)"
        raise FileProblem(
            f"{name} has time delays ({', '.join(found)}), which a system of mltisys cannot hold. "
            f"Turn them into states in MATLAB with {remedy}, and save that"
        )


def object_system(
    kind: str, properties: Any, name: str, dt: float | bool | None, **labels: Any
) -> MLTISystem:
    """The system of an object; `dt` and `labels` override its own sample time and signal names."""
    if isinstance(properties, dict) and isinstance(properties.get("Data_"), np.ndarray):
        raise FileProblem(f"{name} is an array of models; save one, such as {name}(:,:,1), alone")
    if not _is_complete(kind, properties):
        raise FileProblem(
            f"its {kind} object {name} is damaged, or stored in an unknown way. In MATLAB, run "
            f"[A,B,C,D,Ts] = ssdata({name}); save('model.mat','A','B','C','D','Ts')"
        )
    data = properties["Data_"]
    own = sample_time(data["Ts"].item(), f"{name}.Ts")
    _refuse_delays(data["Delay"], name, bool(own))
    E, numbers = None, [data[key] for key in CLASSES[kind]]
    try:
        if kind == "ss":
            A, B, C, D, E = numbers
        elif kind == "tf":
            inverse = "".join(_words(properties, "Variable")).endswith("^-1")
            A, B, C, D = _from_polynomials(data["num"], data["den"], inverse, bool(own))
        else:
            A, B, C, D = from_roots(data["z"], data["p"], data["k"], bool(own))
    except (ValueError, OverflowError) as error:
        raise FileProblem(f"in {name}, {error}") from None
    if (unit := "".join(_words(properties, "TimeUnit"))) not in ("", "seconds"):
        warn(f"{name} counts time in {unit}, and so will everything that is computed from it")
    options: dict[str, Any] = {
        "E": None if E is None or 0 in E.shape else E,
        "dt": own if dt is None else dt,
        "name": "".join(_words(properties, "Name")) or None,
        "states": _labels(_words(data, "StateName"), "state", "x", A.shape[0]),
        "inputs": _labels(_words(properties, "InputName"), "input", "u", D.shape[1]),
        "outputs": _labels(_words(properties, "OutputName"), "output", "y", D.shape[0]),
    }
    return MLTISystem(A, B, C, D, **options | labels)
