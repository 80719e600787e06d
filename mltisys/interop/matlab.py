"""`load_mat` and `save_mat`."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np
from scipy import sparse

from mltisys._checks import EPS, Array
from mltisys.errors import warn
from mltisys.interop.files import FileProblem, PathLike, reading, replacing
from mltisys.interop.manifest import describe_modes, restore_modes
from mltisys.interop.mat_variables import OBJECT, Variable, mat_variables
from mltisys.projection.routes import is_large
from mltisys.systems.modes import ROLES
from mltisys.systems.operands import require_system
from mltisys.systems.system import Labels, MLTISystem, SystemLike
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.low_rank import is_zero
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.quotients import Pencil
from mltisys.tensors.shapes import unfold_paired

_LABELS = "mltisys_labels"


def _has_model(variables: dict[str, Variable]) -> bool:
    numeric = {name.upper() for name, variable in variables.items() if variable.kind == "numeric"}
    return numeric >= set("ABC")


def _find_model(variables: dict[str, Variable], wanted: str | None) -> dict[str, Variable]:
    """The variables, or the fields of the one struct, among which A, B and C are."""
    if wanted is None and _has_model(variables):
        return variables
    if wanted is not None and wanted not in variables and OBJECT not in variables:
        raise FileProblem(f"it has no variable {wanted!r}, only {list(variables)}")
    looked = variables if wanted is None else {wanted: variables.get(wanted, Variable("object"))}
    structs = {name: v.read() for name, v in looked.items() if v.kind == "struct"}
    models = [name for name, content in structs.items() if _has_model(content)]
    if len(models) == 1:
        return structs[models[0]]
    if models:
        raise FileProblem(f"it holds the models {models}; choose one with variable=")
    if any(v.kind == "object" for group in (looked, *structs.values()) for v in group.values()):
        raise FileProblem(
            "it holds a MATLAB object, such as an ss model, which only MATLAB can read. There, run "
            "[A,B,C,D,Ts] = ssdata(sys); save('model.mat','A','B','C','D','Ts')"
        )
    raise FileProblem(
        f"it must hold numeric arrays A, B and C, but has the variables {list(looked)}"
    )


def _operator(variable: Variable) -> Any:
    """An array in paired layout; MATLAB drops a last axis of size 1."""
    value = variable.read()
    return value if sparse.issparse(value) or value.ndim % 2 == 0 else value[..., None]


def _mass_matrix(model: dict[str, Variable], shape: tuple[int, ...]) -> Any:
    """The E of ``E dx/dt = A x + B u``, or None if it is absent or the identity."""
    n = math.prod(shape[0::2])
    for name in ("E", "e"):
        variable = model.get(name)
        # Any other E, such as an elastic modulus, has nothing to do with the model.
        if variable and variable.kind == "numeric" and math.prod(variable.shape) == n * n > 0:
            E = _operator(variable)
            flat = sparse.csr_array(E if sparse.issparse(E) else unfold_paired(E).astype(complex))
            if flat.shape == (n, n) and not abs(flat - sparse.eye_array(n)).max() <= 4 * EPS:
                return E
    return None


def _sample_time(model: dict[str, Variable], variables: dict[str, Variable]) -> float | bool:
    for name in ("Ts", "ts", "TS", "tsam"):
        variable = model.get(name)
        if variable and variable.kind == "numeric" and variable.shape == (1, 1):
            value = variable.read()[0, 0].item()
            if isinstance(value, complex) or not (0 <= value < np.inf or value == -1):
                raise FileProblem(f"its {name} must be 0, a sampling period or -1, got {value}")
            return True if value == -1 else float(value)
        if variable and name == "Ts" and 0 not in variable.shape:
            raise FileProblem("its Ts must be one number; give dt= to override it")
    for name, variable in {**variables, **model}.items():
        if name in ("Ts", "dt") and variable.shape == (1, 1) and variable.read()[0, 0]:
            warn(f"the model is read as continuous: {name} is not its own Ts; dt= overrides that")
    return 0


def _matrices(model: dict[str, Variable]) -> list[Any]:
    numeric = {name: variable for name, variable in model.items() if variable.kind == "numeric"}
    lower = not numeric.keys() >= set("ABC") and numeric.keys() >= set("abc")
    names = [n.lower() if lower or n not in numeric else n for n in "ABC"]
    A, B, C = (_operator(numeric[name]) for name in names)
    own, other = ("d", "D") if lower else ("D", "d")
    if own in model and own not in numeric:
        raise FileProblem(f"its {own} must be a numeric array")
    if own not in numeric and other in numeric and numeric[other].shape == (C.shape[0], B.shape[1]):
        if "".join(names) in ("ABC", "abc"):
            warn(
                f"{other!r} was not read as the feedthrough, since the model is {', '.join(names)}"
            )
        else:
            own = other
    D = _operator(numeric[own]) if own in numeric else np.zeros((0, 0))
    absent = not sparse.issparse(D) and D.size <= 1 and not D.any()
    return [A, B, C, 0 if absent else D]


def load_mat(
    path: PathLike,
    *,
    states: Labels = None,
    inputs: Labels = None,
    outputs: Labels = None,
    dt: float | bool | None = None,
    variable: str | None = None,
) -> MLTISystem:
    """Read a system from a MAT-file of MATLAB or Octave, of any version up to 7.3.

    The file holds A, B, C and optionally D, Ts and a mass matrix E, in upper or lower case, as
    variables or as the fields of a struct. They are matrices, which may be sparse, or N-way arrays
    in paired layout. Other variables are ignored.

    Parameters
    ----------
    path : str or Path
    states, inputs, outputs : mapping, optional
        The modes to fold matrices to, as for `MLTISystem`.
    dt : float or bool, optional
        Overrides the file's Ts.
    variable : str, optional
        The struct to read, if there are several models.

    Raises
    ------
    ValueError
        For an ``ss`` object, or a singular E. The message says what to do.

    Examples
    --------
    >>> import pathlib, tempfile, scipy.io
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.mat")
    ...     scipy.io.savemat(path, {"a": -np.eye(6), "b": np.ones((6, 1)), "c": np.ones((1, 6))})
    ...     mlti.load_mat(path, states={"x": 2, "y": 3}).state_shape
    (2, 3)
    """
    labels: dict[str, Any] = {"states": states, "inputs": inputs, "outputs": outputs}
    with (
        reading(path, "a MAT-file that SciPy can read") as source,
        mat_variables(source) as variables,
    ):
        model, name = _find_model(variables, variable), None
        A, B, C, D = _matrices(model)
        E = _mass_matrix(model, A.shape)
        dt = _sample_time(model, variables) if dt is None else dt
        if _LABELS in model:
            stored = json.loads(model[_LABELS].read())
            own: dict[str, Any] = {f"{r}s": restore_modes(stored[f"{r}s"], r, list) for r in ROLES}
            (A, B, C, D), name = MLTISystem(A, B, C, D, **own)._data[:4], stored["name"]
            labels = {key: own[key] if spec is None else spec for key, spec in labels.items()}
    return MLTISystem(A, B, C, D, dt, E=E, name=name, **labels)


def _as_matrix(tensor: PairedTensor, name: str, large: bool) -> Any:
    stored = tensor._scalar() is None and tensor._sparse() is not None
    if (large or stored) and (band := tensor._banded()) is not None:
        return sparse.csc_matrix(band[0])
    if large and is_zero(tensor):
        return sparse.csc_matrix(tensor._size)
    return tensor._unfolded(
        f"{name} in a MAT-file", "mlti.save keeps its structure and would work."
    )


def _operators(sys: MLTISystem) -> dict[str, PairedTensor]:
    """A, B, C and D by name, and the mass matrix of a large system, whose ``E^-1 A`` is full."""
    A, B, C, D = sys._data[:4]
    if not (is_large(A) and isinstance(A, Pencil) and not A._mass_first):
        return {"A": A, "B": B, "C": C, "D": D}
    E = A._mass
    forces = multiply(E, B)
    if isinstance(B, Pencil) and not B._mass_first and B._mass is E:
        forces = B._stiffness
    return {"A": A._stiffness, "B": forces, "C": C, "D": D, "E": E}


def save_mat(sys: SystemLike, path: PathLike) -> None:
    """Write the unfolded A, B, C, D and Ts to a MAT-file, for MATLAB's ``ss(A, B, C, D, Ts)``.

    Sparse tensors, and the banded ones of a large system, are written as sparse
    matrices. A large system with a mass matrix is written with its E, for ``dss`` or ``sparss``.
    `load_mat` restores shapes, labels and name, but only `save` keeps structure and
    the parts of a joint state. The write is atomic.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.mat")
    ...     mlti.save_mat(mlti.ss(-mlti.eye((2, 3)), 1, 1), path)
    ...     mlti.load_mat(path).state_shape
    (2, 3)
    """
    from scipy.io import savemat

    sys = require_system(sys)
    content = {name: _as_matrix(T, name, is_large(sys.A)) for name, T in _operators(sys).items()}
    content["Ts"] = -1.0 if sys.dt is True else float(sys.dt)
    labels: dict[str, Any] = {"name": sys.name}

    def inline(name: str, coords: Array) -> Any:
        return coords.tolist()

    for role, modes in zip(ROLES, sys._data[4:]):
        content[f"{role}_shape"] = np.array([modes.shape], dtype=float)
        labels[f"{role}s"] = describe_modes(modes, inline)
    with replacing(path) as scratch, scratch.open("wb") as file:
        # With A, B and C last, a file that is cut short cannot pass for a smaller one.
        savemat(
            file,
            dict(reversed({**content, _LABELS: json.dumps(labels)}.items())),
            do_compression=True,
        )
