"""The two call forms that python-control gives its design functions: a system, or its tensors."""

from typing import Any

from mltisys.systems.operands import is_system


def bind(
    function: str, forms: tuple[str, str], args: tuple[Any, ...], named: dict[str, Any]
) -> dict[str, Any]:
    """Name the arguments by the first of `forms` if a system is given, else by the second.

    The last name of each form is optional. In `named`, None means that it was left out.
    """
    given = {name: value for name, value in named.items() if value is not None}
    with_system = "sys" in given or (bool(args) and is_system(args[0]))
    names = forms[0 if with_system else 1].split()
    usage = " or ".join(f"{function}({', '.join(form.split())}=None)" for form in forms)
    if len(args) > len(names):
        raise TypeError(f"{function} got {len(args)} positional arguments; call {usage}")
    bound = dict(zip(names, args))
    for name in given:
        if name in bound or name not in names:
            raise TypeError(f"{function} got {name} twice, or beside a system; call {usage}")
    bound |= given
    if missing := [name for name in names[:-1] if bound.get(name) is None]:
        raise TypeError(f"{function} is missing {' and '.join(missing)}; call {usage}")
    return {name: bound.get(name) for name in names}
