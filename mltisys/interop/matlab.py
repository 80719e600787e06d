"""`load_mat` and `save_mat`."""

from __future__ import annotations

import io
import json
import math
import os
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeGuard

import numpy as np
from scipy import sparse

from mltisys._checks import EPS, Array
from mltisys._options import settings
from mltisys.errors import warn
from mltisys.interop.files import FileProblem, PathLike, building, reading, replacing, seal
from mltisys.interop.manifest import describe_modes, restore_modes
from mltisys.interop.mat_classic import Variable, Variables
from mltisys.interop.mat_objects import object_system, sample_time
from mltisys.interop.mat_search import (
    PARTS,
    PERIODS,
    Model,
    Names,
    Search,
    letters,
    read_names,
    renamed,
)
from mltisys.interop.mat_variables import TEXT_BYTES, TITLE, MatFile, mat_file
from mltisys.projection.routes import is_large
from mltisys.systems.models.second_order import second_order
from mltisys.systems.modes import ROLES
from mltisys.systems.operands import require_system
from mltisys.systems.system import Labels, MLTISystem, SystemLike, on_independent_states
from mltisys.tensors.base import PairedTensor
from mltisys.tensors.forms.block_diagonal import BlockDiagonal
from mltisys.tensors.forms.constrained import Eliminated, chain, flat
from mltisys.tensors.forms.low_rank import is_zero, stored_factors
from mltisys.tensors.forms.product import multiply
from mltisys.tensors.forms.quotients import Pencil
from mltisys.tensors.shapes import unfold_paired

_LABELS = "mltisys_labels"


def _operator(variable: Variable) -> Any:
    """An array in paired layout; MATLAB drops a last axis of size 1."""
    value = variable.read()
    return value if sparse.issparse(value) or value.ndim % 2 == 0 else value[..., None]


def _mass_matrix(model: Variables, shape: tuple[int, ...]) -> Any:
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


def _sample_time(model: Variables, variables: Variables) -> float | bool:
    for name in PERIODS:
        variable = model.get(name)
        if variable and variable.kind == "numeric" and variable.shape == (1, 1):
            return sample_time(variable.read()[0, 0].item(), name)
        if variable and name == "Ts" and 0 not in variable.shape:
            raise FileProblem("its Ts must be one number; give dt= to override it")
    for name, variable in {**variables, **model}.items():
        number = variable.kind == "numeric" and variable.shape == (1, 1)
        if name in ("Ts", "dt") and number and variable.read()[0, 0]:
            warn(f"the model is read as continuous: {name} is not its own Ts; dt= overrides that")
    return 0


def _matrices(model: Variables) -> list[Any]:
    numeric = {name: variable for name, variable in model.items() if variable.kind == "numeric"}
    names = letters(model) or []
    A, B, C = (_operator(numeric[name]) for name in names)
    own, other = ("d", "D") if names == list("abc") else ("D", "d")
    if own in model and own not in numeric:
        raise FileProblem(f"its {own} must be a numeric array")
    if own not in numeric and other in numeric and numeric[other].shape == (C.shape[0], B.shape[1]):
        if "".join(names) in ("ABC", "abc"):
            warn(
                f"{other!r} was not read as the feedthrough, since the model is {', '.join(names)}"
            )
        else:
            own = other
    # Beside M and K, a D of their size that cannot be the feedthrough is their damping.
    shapes = {numeric[name].shape if name in numeric else None for name in ("M", own, "K")}
    is_damping = len(shapes) == 1 and shapes.isdisjoint([(C.shape[0], B.shape[1]), (1, 1)])
    D = _operator(numeric[own]) if own in numeric and not is_damping else np.zeros((0, 0))
    absent = not sparse.issparse(D) and D.size <= 1 and not D.any()
    return [A, B, C, 0 if absent else D]


def _with_labelled_state(states: Labels, **arguments: Any) -> MLTISystem:
    """A system with constraints, of which `save_mat` has labelled the state, not all unknowns."""
    return MLTISystem(MLTISystem(**arguments), states=states)


def _first_order(scope: Variables, names: Names, file: MatFile, dt: Any) -> dict[str, Any]:
    A, B, C, D = _matrices(scope)
    E = _operator(scope["E"]) if names.get("E") else _mass_matrix(scope, A.shape)
    if dt is None:
        dt = 0 if names.get("Ts", "") is None else _sample_time(scope, file.variables)
    own: dict[str, Any] = {}
    if _LABELS in scope and not names:
        stored = json.loads(scope[_LABELS].read())
        own = {f"{role}s": restore_modes(stored[f"{role}s"], role, list) for role in ROLES}
        if E is not None and own["states"].size < A.shape[0]:
            own |= {"name": stored["name"], "build": _with_labelled_state}
            return {"A": A, "B": B, "C": C, "D": D, "E": E, "dt": dt, **own}
        labelled = MLTISystem(A, B, C, D, name=stored["name"], **own)
        (A, B, C, D), own["name"] = labelled._data[:4], labelled.name
    return {"A": A, "B": B, "C": C, "D": D, "E": E, "dt": dt, **own}


def _recipe(
    model: Model, names: Names, file: MatFile, dt: Any
) -> tuple[Callable[..., MLTISystem], dict[str, Any]]:
    """The function that builds the model, and its arguments."""
    variable, steps, address = model.place
    if not model.arrays:
        return partial(object_system, variable.class_name, file.properties(steps), address, dt), {}
    if "A" in model.arrays:
        arguments = _first_order(renamed(variable.read(), names), names, file, dt)
        return arguments.pop("build", MLTISystem), arguments
    if dt or any(names.get(role) for role in ("A", "E", "Ts")):
        raise FileProblem(
            "a model with M, D and K is continuous, and takes no A, E, Ts or dt; c2d samples it"
        )
    return second_order, {"D": 0, "C": 0} | {r: _operator(v) for r, v in model.arrays.items()}


def load_mat(
    path: PathLike,
    *,
    states: Labels = None,
    inputs: Labels = None,
    outputs: Labels = None,
    dt: float | bool | None = None,
    variable: str | None = None,
    names: Mapping[str, str | None] | None = None,
) -> MLTISystem:
    """Read a system from a MAT-file of MATLAB or Octave, of any version up to 7.3.

    The model is one of these, at the top of the file or within structs and cell arrays:

    - An ``ss``, ``tf`` or ``zpk`` object without delays. This needs the package mat-io.
    - A, B, C and optionally D, Ts and a mass matrix E, in upper or lower case.
    - M, D, K, B, C and optionally Cv, as for `second_order`.

    Arrays are matrices, which may be sparse, or N-way arrays in paired layout.

    Parameters
    ----------
    path : str or Path
    states, inputs, outputs : mapping, optional
        The modes to fold matrices to, as for `MLTISystem`. They replace the file's signal names.
    dt : float or bool, optional
        Overrides the file's Ts.
    variable : str, optional
        The object or struct to read, as MATLAB writes it: ``"sys"``, ``"runs{2}.plant"``.
    names : mapping, optional
        Arrays under other names, such as ``{"A": "Ad", "B": "Bd"}``. The keys are A, B, C, D, E,
        Ts, M, K and Cv. One that is left out is read under its own name, unless it maps to None.
        ``{"C": "B'"}`` takes the transpose of B, as the collections of circuits mean it.

    Raises
    ------
    ValueError
        If the file is damaged, the model has delays, or `MLTISystem` refuses its singular E. If
        there are several models or none, the message lists what there is and the call to make.
    ImportError
        For an object, if mat-io is not installed.

    See Also
    --------
    save_mat, load

    Examples
    --------
    >>> import pathlib, tempfile, scipy.io
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "model.mat")
    ...     scipy.io.savemat(path, {"F": -np.eye(6), "b": np.ones((6, 1)), "c": np.ones((1, 6))})
    ...     mlti.load_mat(path, names={"A": "F"}, states={"x": 2, "y": 3}).state_shape
    (2, 3)
    """
    if not isinstance(variable, str | None):
        raise TypeError(f"variable must be the name of an object or struct, got {variable!r}")
    roles = read_names(names, PARTS)
    with reading(path, "a MAT-file") as source, mat_file(source) as file:
        model = Search(os.fspath(path), file.variables).choose(variable, roles)
        build, arguments = _recipe(model, roles, file, dt)
    labels = {"states": states, "inputs": inputs, "outputs": outputs}
    with building(f"{model.place.address} from {path}" if model.place.steps else str(path)):
        return build(**arguments | {key: spec for key, spec in labels.items() if spec is not None})


def _assembled(tensor: PairedTensor, most: int) -> Any:
    """The sparse unfolding, or None if a coupling or a block may fill more than `most` entries."""
    if (band := tensor._band) is not None:
        return band[0]
    if is_zero(tensor):
        return sparse.csc_array(tensor._size)
    is_joint = isinstance(tensor, BlockDiagonal)
    parts = tensor._blocks if isinstance(tensor, BlockDiagonal) else tensor._summands()
    if is_joint or len(parts) > 1:
        matrices = []
        for part in parts:
            if (matrix := _assembled(part, most)) is None:
                return None
            matrices.append(matrix)
            most -= matrix.nnz
        return sparse.block_diag(matrices, "csc") if is_joint else sum(matrices[1:], matrices[0])
    if (factors := stored_factors(tensor)) is not None:
        left, right = factors[0] @ factors[1], factors[2].conj()
        by_terms = np.count_nonzero(left, axis=0) @ np.count_nonzero(right, axis=0)
        if min(by_terms, left.any(axis=1).sum() * right.any(axis=1).sum()) > most:
            return None
        return sparse.csc_array(left) @ sparse.csc_array(right.T)
    return sparse.csc_array(tensor._unfolded()) if math.prod(tensor._size) <= most else None


def _as_matrix(tensor: PairedTensor, name: str, large: bool) -> Any:
    if large or (tensor._scalar() is None and tensor._sparse() is not None):
        # A stored entry takes its value and its index.
        most = min(math.prod(tensor._size) // 3, settings.max_bytes // (tensor.dtype.itemsize + 4))
        if (matrix := _assembled(tensor, most)) is not None:
            return sparse.csc_matrix(matrix)
    return tensor._unfolded(
        f"{name} in a MAT-file", "mlti.save keeps its structure and would work."
    )


def _is_descriptor(A: PairedTensor) -> TypeGuard[Eliminated]:
    return isinstance(A, Eliminated) and not A._mass_first


def _operators(sys: MLTISystem, large: bool) -> dict[str, PairedTensor]:
    """A, B, C and D by name, and the mass matrix of a large system, whose ``E^-1 A`` is full."""
    A, B, C, D = sys._data[:4]
    if _is_descriptor(A):
        stiffness, mass, forces = A._equations()
        place = flat(sparse.eye_array(mass._size[0], sys.nstates))
        return {"A": stiffness, "B": chain(forces, B), "C": chain(C, place.H), "D": D, "E": mass}
    if not (large and isinstance(A, Pencil) and not A._mass_first):
        return {"A": A, "B": B, "C": C, "D": D}
    E = A._mass
    forces = multiply(E, B)
    if isinstance(B, Pencil) and not B._mass_first and B._mass is E:
        forces = B._stiffness
    return {"A": A._stiffness, "B": forces, "C": C, "D": D, "E": E}


def save_mat(sys: SystemLike, path: PathLike) -> None:
    """Write the unfolded A, B, C, D and Ts to a MAT-file, for MATLAB's ``ss(A, B, C, D, Ts)``.

    Sparse tensors, and those of a large system that are banded or connect banded parts, are
    written as sparse matrices. A large system with a mass matrix, and any that keeps a sparse
    pencil with constraints, is written with its E, for ``dss`` or ``sparss``. `load_mat` restores
    shapes, labels and name, but only `save` keeps structure and the parts of a joint state. The
    write is atomic, and a digest covers the content.

    See Also
    --------
    load_mat, save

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
    if not _is_descriptor(sys.A):
        sys = on_independent_states(sys, "A in a MAT-file", "mlti.save would work.")
    large = is_large(sys.A)
    content = {name: _as_matrix(T, name, large) for name, T in _operators(sys, large).items()}
    content["Ts"] = -1.0 if sys.dt is True else float(sys.dt)
    labels: dict[str, Any] = {"name": sys.name}

    def inline(name: str, coords: Array) -> Any:
        return coords.tolist()

    for role, modes in zip(ROLES, sys._data[4:]):
        content[f"{role}_shape"] = np.array([modes.shape], dtype=float)
        labels[f"{role}s"] = describe_modes(modes, inline)
    with replacing(path) as file:
        # With A, B and C last, a file that is cut short cannot pass for a smaller one.
        variables = dict(reversed({**content, _LABELS: json.dumps(labels)}.items()))
        savemat(file, variables, do_compression=True)
        title = TITLE + seal(file, TEXT_BYTES, file.seek(0, io.SEEK_END))
        file.seek(0)
        file.write(title.ljust(TEXT_BYTES))
