"""Finding the models among the variables of a MAT-file, from names and shapes alone."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from mltisys._checks import Shape
from mltisys.errors import ShapeError, TooLargeError, warn
from mltisys.interop.decoders import Steps
from mltisys.interop.files import FileProblem
from mltisys.interop.mat_classic import Variable, Variables
from mltisys.interop.mat_objects import CLASSES

#: For each role in a model, the variable that plays it, or None for none.
Names = Mapping[str, str | None]

PARTS = ("A", "B", "C", "D", "E", "Ts", "M", "K", "Cv")
PERIODS = ("Ts", "ts", "TS", "tsam")
_CONTAINERS = ("struct", "structs", "cell")
#: How far the search goes within one variable. Beyond that, ``variable=`` must show the way.
_DEEPEST, _MOST = 32, 5000
_SHOWN = 20
_GUESS = "a guess from the shapes alone"


class Place(NamedTuple):
    """A variable, the way to it, and MATLAB's expression for it, which is empty for the file."""

    variable: Variable
    steps: Steps = ()
    address: str = ""

    def inside(self, key: str | int, variable: Variable) -> "Place":
        form = {"cell": "{}{{{}}}", "structs": "{}({})"}.get(self.variable.kind, "{}.{}")
        address = form.format(self.address, key) if self.steps else str(key)
        return Place(variable, (*self.steps, key), address)


class Model(NamedTuple):
    """An object, or arrays by role. One with `names` is a guess, which is only ever suggested."""

    place: Place
    arrays: Variables
    names: Names | None = None
    remark: str = ""


def read_names(names: Any, roles: tuple[str, ...]) -> Names:
    """Check the argument `names`."""
    if names is None:
        return {}
    if not (isinstance(names, Mapping) and all(isinstance(n, str | None) for n in names.values())):
        raise TypeError(f"names must be a mapping such as {{'A': 'A_lat'}}, got {names!r}")
    if unknown := [role for role in names if role not in roles]:
        raise ValueError(f"the keys of names must be among {', '.join(roles)}; got {unknown}")
    return names


def _transposed(variable: Variable) -> Variable:
    return Variable("numeric", variable.shape[::-1], lambda: variable.read().conj().T)


def _shape(variable: Variable) -> str:
    return " x ".join(map(str, variable.shape))


def _sides(shape: Shape) -> tuple[int, int]:
    return math.prod(shape[0::2]), math.prod(shape[1::2])


def _numeric(scope: Variables) -> Variables:
    return {name: variable for name, variable in scope.items() if variable.kind == "numeric"}


def _misfit(arrays: Variables) -> str:
    """The shapes of the arrays, if those cannot be one model's."""
    squares = [role for role in (("M", "D", "K") if "M" in arrays else ("A",)) if role in arrays]
    sides = {r: _sides(arrays[r].shape) for r in (*squares, "B", "C", "Cv") if r in arrays}
    n = sides[squares[0]][0]
    fit = all(sides[role] == (n, n) for role in squares) and all(
        sides[role][side] == n or arrays[role].shape == (0, 0)
        for role, side in (("B", 0), ("C", 1), ("Cv", 1))
        if role in sides
    )
    return "" if fit else ", ".join(f"{role} is {_shape(arrays[role])}" for role in sides)


def letters(scope: Variables) -> list[str] | None:
    """The names of A, B and C, in one case if possible."""
    numeric = _numeric(scope).keys()
    lower = not numeric >= set("ABC") and numeric >= set("abc")
    names = [n.lower() if lower or n not in numeric else n for n in "ABC"]
    return names if numeric >= set(names) else None


def _first_order(scope: Variables) -> Variables | None:
    return {role: scope[n] for role, n in zip("ABC", found)} if (found := letters(scope)) else None


def _second_order(scope: Variables, damped: bool = True) -> Variables | None:
    arrays = {r: v for r, v in _numeric(scope).items() if r in ("M", "D", "K", "B", "C", "Cv")}
    complete = arrays.keys() >= set("MDKB" if damped else "MKB") and arrays.keys() & {"C", "Cv"}
    return arrays if complete else None


def renamed(scope: Variables, names: Names) -> Variables:
    """The variables as they would be called if `names` were not needed."""
    spellings = {role: PERIODS if role == "Ts" else (role, role.lower()) for role in names}
    hidden = {*names.values(), *itertools.chain(*spellings.values())}
    result = {name: variable for name, variable in scope.items() if name not in hidden}
    for role, name in names.items():
        if name is not None:
            own = scope.get(name.removesuffix("'"))
            if own is None or own.kind != "numeric":
                raise FileProblem(f"it has no numeric array {name!r} for {role}")
            result |= dict.fromkeys(spellings[role], _transposed(own) if name[-1] == "'" else own)
    return result


def _named(scope: Variables, names: Names) -> Variables | None:
    """The arrays of the one model that `names` means."""
    scope = renamed(scope, names)
    second = _second_order(scope, damped="D" not in names)
    if names.keys() & {"M", "K", "Cv"}:
        return second
    first = _first_order(scope)
    return second if second and "A" not in names and (not first or _misfit(first)) else first


def _families(scope: Variables) -> Iterator[tuple[Names, str]]:
    """Names that differ in one letter, such as ``A_lat``, ``B_lat`` and ``C_lat``."""
    numeric = _numeric(scope)
    for name in numeric:
        for found in re.finditer("[Aa]", name if len(name) > 1 else ""):
            before, after = name[: found.start()], name[found.end() :]
            case = str.upper if found[0] == "A" else str.lower
            own = {r: before + case(r) + after for r in "ABCDE"} | {"Ts": f"{before}Ts{after}"}
            names: dict[str, str | None] = {r: n for r, n in own.items() if n in numeric}
            if "B" in names:
                # A family with its own C has nothing to do with the file's plain D.
                names |= {r: None for r in "DE" if r in numeric and r not in names and "C" in names}
                shared = "Ts" not in names and numeric.keys() & PERIODS
                yield names, "with the file's Ts; add dt=0 if it is continuous" if shared else ""
    if numeric.keys() >= set("EAB") and numeric.keys().isdisjoint("Cc"):
        yield {"C": "B'"}, "if C is the transpose of B, as in a circuit"
    if numeric.keys() >= set("MK") and "D" not in numeric:
        if "E" in numeric:
            yield {"M": "M", "D": "E", "K": "K"}, "if E is the damping"
        else:
            yield {"M": "M", "D": None, "K": "K"}, "without damping"


def _by_shape(scope: Variables) -> Iterator[tuple[Names, str]]:
    sides = {n: _sides(v.shape) for n, v in _numeric(scope).items() if 0 not in v.shape}
    for A, (n, _) in itertools.islice((p for p in sides.items() if p[1][0] == p[1][1] > 1), _SHOWN):
        B = next((name for name, (rows, cols) in sides.items() if cols < rows == n), None)
        C = next((name for name, (rows, cols) in sides.items() if rows < cols == n), None)
        if B and C:
            yield {"A": A, "B": B, "C": C}, _GUESS


def _models_in(place: Place, scope: Variables) -> list[Model]:
    """The models that the arrays of one struct make up."""
    found = [Model(place, arrays) for arrays in [_named(scope, {})] if arrays]
    for guesses in (_families, _by_shape):
        for names, remark in itertools.islice(guesses(scope), 10 * _SHOWN):
            if (arrays := _named(scope, names)) and not _misfit(arrays):
                found.append(Model(place, arrays, names, remark))
        if found:
            break
    return found


class Search:
    """The contents of one file, and the words for them."""

    def __init__(self, path: str, variables: Variables) -> None:
        self.path, self.root = path, Place(Variable("struct", (1, 1), variables.copy))
        self._unread: list[Place] = []
        self._too_large: TooLargeError | None = None
        self._budget = 0

    def _walk(self, place: Place, start: int) -> Iterator[Model]:
        variable, depth = place.variable, len(place.steps) - start
        if variable.kind == "object" and variable.class_name in CLASSES:
            yield Model(place, {})
        elif variable.class_name:
            self._unread.append(place)
        if variable.kind not in _CONTAINERS:
            return
        if depth > _DEEPEST:
            raise FileProblem(
                f"its variable {place.steps[0]!r} is nested more than {_DEEPEST} deep. Unless the "
                "file is damaged, name the model with variable="
            )
        if depth <= 1:
            self._budget = _MOST
        if math.prod(variable.shape) > self._budget:
            return
        try:
            scope = variable.read()
        except TooLargeError as error:
            self._too_large = error
            return
        self._budget -= len(scope)
        if variable.kind == "struct":
            yield from _models_in(place, scope)
        for key, inner in scope.items():
            yield from self._walk(place.inside(key, inner), start)

    def _models(self, place: Place) -> list[Model]:
        models = list(self._walk(place, len(place.steps)))
        return [model for model in models if model.remark != _GUESS] or models

    def _line(self, model: Model) -> str:
        place, arrays = model.place, model.arrays
        where = f"the struct {place.address}" if place.steps else "the file's own arrays"
        if arrays and (shapes := _misfit(arrays)):
            return f"{where}: no model, since {shapes}"
        what = f"the {place.variable.class_name} object {place.address}"
        if arrays:
            n, m = _sides(arrays["B"].shape)
            p = _sides(arrays["C" if "C" in arrays else "Cv"].shape)[0]
            counts = {"position" if "M" in arrays else "state": n, "input": m, "output": p}
            sizes = [f"{count} {noun}{'s' * (count != 1)}" for noun, count in counts.items()]
            what = ", ".join(filter(None, ["second order" * ("M" in arrays), *sizes, model.remark]))
        arguments = [repr(self.path)] + [f"variable={place.address!r}"] * bool(place.steps)
        if arrays and (model.names or not place.steps):
            scope = self.root.variable.read()
            own = {"M": "M"} if "M" in arrays else dict(zip("ABC", letters(scope) or ()))
            arguments.append(f"names={model.names or own}")
        return f"mlti.load_mat({', '.join(arguments)})  # {what}"

    def _listing(self, models: list[Model]) -> str:
        more = [f"and {len(models) - _SHOWN} more"] * (len(models) > _SHOWN)
        return "".join(f"\n  {line}" for line in [*map(self._line, models[:_SHOWN]), *more])

    def _inventory(self, place: Place) -> str:
        """What is at `place`, and every way to a model in the file."""
        variable = place.variable
        scope = variable.read() if variable.kind == "struct" else {place.address: variable}
        items = [
            f"{name} ({v.class_name or (_shape(v) if v.kind == 'numeric' else v.kind)})"
            for name, v in itertools.islice(scope.items(), 3 * _SHOWN)
        ] + [f"and {len(scope) - 3 * _SHOWN} more"] * (len(scope) > 3 * _SHOWN)
        owner = place.address if place.steps and variable.kind == "struct" else "It"
        words = f"{owner} holds {', '.join(items) or 'nothing'}."
        self._unread = []
        models = self._models(self.root)
        if any(not model.arrays or not _misfit(model.arrays) for model in models):
            return f"{words} The candidates are:{self._listing(models)}"
        if self._unread:
            name = (place if variable.class_name else self._unread[0]).address
            words += (
                " Of MATLAB's objects only ss, tf and zpk in today's layout can be read. For "
                f"another model, run this there: [A,B,C,D,Ts] = ssdata({name}); "
                "save('model.mat','A','B','C','D','Ts')."
            )
        call = f"mlti.load_mat({self.path!r}, names={{'A': ..., 'B': ..., 'C': ...}})"
        return f"{words} For arrays under other names, call {call}"

    def _locate(self, address: str) -> Place:
        place = self.root
        for position, field in re.findall(r"[({](\d+)[)}]|([^.({]+|[({])", address):
            key = field or int(position)
            scope = place.variable.read() if place.variable.kind in _CONTAINERS else {}
            if key not in scope:
                raise FileProblem(f"it has no variable {address!r}. {self._inventory(place)}")
            place = place.inside(key, scope[key])
        return place

    def _checked(self, model: Model) -> Model:
        if model.arrays and (shapes := _misfit(model.arrays)):
            # A shape that is damaged or above the size limit has its own error.
            for variable in model.arrays.values():
                variable.read()
            whose = f"the fields of {model.place.address}" if model.place.steps else "its arrays"
            raise ShapeError(f"{whose} do not fit: {shapes}. {self._inventory(model.place)}")
        return model

    def choose(self, address: str | None, names: Names) -> Model:
        """The one model that the arguments of `load_mat` mean."""
        place = self._locate(address or "")
        scope = place.variable.read() if place.variable.kind == "struct" else {}
        try:
            arrays = _named(scope, names)
        except FileProblem as error:
            raise FileProblem(f"{error}. {self._inventory(place)}") from None
        # Plain A, B and C come before all else, unless they might be three parameters.
        if arrays and (names or place.steps or _is_plain(arrays)):
            return self._checked(Model(place, arrays))
        models = [] if names else self._models(place)
        if self._too_large:
            if not models:
                raise self._too_large
            warn(f"a part of {self.path} was not searched for models: {self._too_large}")
        certain = [model for model in models if model.names is None]
        if len(models) == len(certain) == 1:
            return self._checked(models[0])
        # So does the only A, B and C of the file or its structs, but the others are pointed out.
        near = [m for m in certain if "A" in m.arrays and len(m.place.steps) <= 1]
        near = [m for m in near if not m.place.steps] or near
        if len(near) == 1 and _is_plain(near[0].arrays):
            where = near[0].place.address or "A, B and C"
            warn(f"{self.path} holds several models; {where} was read:{self._listing(models)}")
            return near[0]
        if certain:
            raise FileProblem(f"it holds several candidates; choose one:{self._listing(models)}")
        raise FileProblem(
            "a model is an ss, tf or zpk object, numeric arrays A, B and C, or M, D, K, B and C, "
            f"and there is none{f' in {address}' if address else ''}. {self._inventory(place)}"
        )


def _is_plain(arrays: Variables) -> bool:
    return "A" in arrays and not _misfit(arrays) and any(v.shape != (1, 1) for v in arrays.values())
