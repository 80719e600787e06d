"""`load_market`: finding the files of one model, and building it."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from scipy import sparse

from mltisys.errors import ShapeError, warn
from mltisys.interop.files import FileProblem, PathLike, building, reading
from mltisys.interop.market_file import read_matrix
from mltisys.interop.mat_search import Names, read_names
from mltisys.systems.models.second_order import second_order
from mltisys.systems.system import Labels, MLTISystem

_ROLES = ("A", "B", "C", "D", "E", "G", "M", "K", "Cv")
_ENDING = re.compile(r"(\.mtx|\.mm)?(\.gz)?$", re.IGNORECASE)


def _stem(name: str) -> str:
    return _ENDING.sub("", name, count=1)


def _patterns(stem: str, words: list[str]) -> Iterator[tuple[str, str, bool]]:
    """What stands before and after one of the `words`, and whether that is set off from them.

    The likeliest comes first: a word that is set off, in its own case, and late in the name.
    """
    found = []
    for word in words:
        for match in re.finditer(re.escape(word), stem, re.IGNORECASE):
            before, after = stem[: match.start()], stem[match.end() :]
            is_set_off = not (before[-1:].isalnum() or after[:1].isalnum())
            found.append((is_set_off, match[0] == word, match.start(), before, after))
    for is_set_off, _, _, before, after in sorted(found, reverse=True):
        yield before, after, is_set_off


def _family(source: Path, names: Names) -> dict[str, Path]:
    """The file for each role."""
    stem = _stem(source.name)
    ending = source.name[len(stem) :]
    # Where a file is there both packed and unpacked, the one that ends like `source` wins.
    others = sorted(source.parent.iterdir(), key=lambda path: (path.name.endswith(ending), path))
    files = {_stem(path.name): path for path in others if path.is_file()} | {stem: source}
    given = {role: _stem(name.removesuffix("'")) for role, name in names.items() if name}
    missing, families = "", []
    for before, after, is_set_off in _patterns(stem, [*given.values(), *_ROLES]):

        def find(*words: str, before: str = before, after: str = after) -> Path | None:
            return next(filter(None, (files.get(before + word + after) for word in words)), None)

        named = {role: find(name) or files.get(name) for role, name in given.items()}
        if absent := [role for role, path in named.items() if path is None]:
            missing = missing or f"there is no file {names[absent[0]]!r} for {absent[0]} beside it"
            continue
        taken = [path for role, path in named.items() if not str(names[role]).endswith("'")]
        usual = {role: find(role, role.lower()) for role in _ROLES if role not in names}
        usual = {role: path for role, path in usual.items() if path not in taken}
        family = {role: path for role, path in (usual | named).items() if path}
        is_model = "A" in family or family.keys() >= {"M", "K"}
        if is_model and (is_set_off or len(family) > 1):
            families.append(((len(family) > 1, is_set_off, len(family)), family))
    if families:
        return max(families, key=lambda ranked: ranked[0])[1]
    raise FileProblem(
        f"{missing or 'no model goes with it'}. A model is A, or M and K, in files that are named "
        "alike, as x.A and x.B, x_A.mtx and x_B.mtx, or A.mtx and B.mtx. For other names, pass "
        "names={'A': 'first.mtx', 'B': ..., 'C': ...}"
    )


def _roles_in_use(family: dict[str, Path], source: Path, names: Names) -> list[str]:
    """Those of the first or of the second order, whichever the files make up."""
    is_second = family.keys() >= {"M", "K"}
    if is_second and "A" in family:
        hints = {role for role in "AK" if family[role] == source or role in names}
        if len(hints) != 1:
            raise FileProblem(
                f"both {family['A'].name} and {family['K'].name} go with it; give the path of the "
                "one that belongs to the model"
            )
        is_second = hints == {"K"}
    if is_second:
        return ["M", "K", "B", "C", "Cv", "D" if "D" in family else "E"]
    mass = "E" if "E" in family else "M"
    # Beside anything but a flow's M, a G is more likely where noise enters.
    has_constraint = "G" in names or (mass == "M" and "M" in family)
    return ["A", "B", "C", "D", mass, *["G"] * has_constraint]


def _with_multipliers(A: Any, B: Any, C: Any, E: Any, G: Any) -> tuple[Any, ...]:
    """A, B, C and E for the unknowns ``[v; p]``."""
    (n, m), sides = G.shape, (*A.shape, *E.shape, B.shape[0], C.shape[1])
    if set(sides) != {n}:
        shapes = (
            f"{role} is {M.shape[0]} x {M.shape[1]}" for role, M in zip("ABCMG", (A, B, C, E, G))
        )
        raise ShapeError(f"the matrices do not fit: {', '.join(shapes)}")
    place, G = sparse.eye_array(n + m, n, format="csr"), sparse.csr_array(G)
    whole = sparse.bmat([[sparse.csr_array(A), G], [G.conj().T, None]], format="csr")
    return whole, place @ B, C @ place.T, place @ sparse.csr_array(E) @ place.T


def _model(matrices: dict[str, Any], dt: float | bool, labels: dict[str, Any]) -> MLTISystem:
    unit = sparse.eye_array(matrices["A" if "A" in matrices else "K"].shape[0], format="csr")
    B, C = matrices.get("B", unit), matrices.get("C", 0 if "Cv" in matrices else unit)
    if "A" not in matrices:
        if dt:
            raise ValueError("a model with M and K is continuous, and takes no dt; c2d samples it")
        damping, Cv = matrices.get("D", matrices.get("E", 0)), matrices.get("Cv", 0)
        return second_order(matrices["M"], damping, matrices["K"], B, C, Cv, **labels)
    A, D, E = matrices["A"], matrices.get("D", 0), matrices.get("E", matrices.get("M"))
    if "G" not in matrices:
        return MLTISystem(A, B, C, D, dt, E=E, **labels)
    A, B, C, E = _with_multipliers(A, B, C, unit if E is None else E, matrices["G"])
    return MLTISystem(MLTISystem(A, B, C, D, dt, E=E), **labels)


def load_market(
    path: PathLike,
    *,
    states: Labels = None,
    inputs: Labels = None,
    outputs: Labels = None,
    dt: float | bool = 0,
    names: Mapping[str, str | None] | None = None,
) -> MLTISystem:
    """Read a system from Matrix Market files, one for each matrix. They may be compressed by gzip.

    The files lie in one folder and differ in a letter, as ``x.A`` and ``x.B``, ``x_A.mtx``,
    ``A_x.mtx`` or ``A.mtx``. The model is one of these:

    - A, B, C, and optionally D and a mass matrix E or M, which may be singular.
    - A flow: ``M v' = A v + G p + B u``, ``G^T v = 0``, ``y = C v``.
    - M, K, B, C, and optionally Cv and a damping D or E, as for `second_order`.

    Without B every equation has an input of its own, and without C every unknown is an output.

    Parameters
    ----------
    path : str or Path
        Any one of the files.
    states, inputs, outputs : mapping, optional
        The modes to fold the matrices to, as for `MLTISystem`.
    dt : float or bool
        The sampling period of a discrete model.
    names : mapping, optional
        Files under other names, such as ``{"D": "damping"}``: what stands in place of the letter,
        or a file's whole name. A letter that maps to None is not read, and ``{"C": "B'"}`` takes
        the transpose of B.

    Raises
    ------
    ValueError
        If a file is damaged, the files make no model, or `MLTISystem` refuses it.
    TooLargeError
        If a header claims more than the size limit.

    See Also
    --------
    load_mat : Reads MATLAB's files.

    References
    ----------
    Boisvert, Pozo and Remington, "The Matrix Market exchange formats: initial design", 1996.

    Examples
    --------
    >>> import pathlib, tempfile, scipy.io
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for letter, matrix in zip("ABC", [-np.eye(3), np.ones((3, 1)), np.eye(1, 3)]):
    ...         scipy.io.mmwrite(pathlib.Path(folder, f"rig_{letter}.mtx"), matrix)
    ...     mlti.load_market(pathlib.Path(folder, "rig_A.mtx"))(0).unfold()
    array([[1.]])
    """
    roles = read_names(names, _ROLES)
    with reading(path, "a Matrix Market file") as source:
        family = _family(source, roles)
        used = _roles_in_use(family, source, roles)
    matrices = {role: read_matrix(family[role]) for role in used if role in family}
    for role in matrices:
        if str(roles.get(role)).endswith("'"):
            matrices[role] = matrices[role].conj().T
    if unused := [role for role in family if role not in used]:
        warn(
            f"{', '.join(family[role].name for role in unused)} was not read, since the model is "
            f"{', '.join(matrices)}. Give it a part in names=, or add {dict.fromkeys(unused)}"
        )
    with building(str(path)):
        return _model(matrices, dt, {"states": states, "inputs": inputs, "outputs": outputs})
