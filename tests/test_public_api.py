"""The public names and signatures are a promise."""

import dataclasses
import inspect
import subprocess
import sys
import typing
from pathlib import Path

import pytest

import mltisys as mlti


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def describe(name, item):
    if not inspect.isclass(item):
        yield name + (signature(item) if callable(item) else "")
        return
    built_by_users = item in (mlti.MLTISystem, mlti.options)
    bases = [base.__name__ for base in item.__bases__] if issubclass(item, Exception) else ""
    yield f"{name}{signature(item) if built_by_users else ''} {bases}".strip()
    if name not in ("ss", "StateSpace") and not issubclass(item, Exception):
        fields = (
            [f.name for f in dataclasses.fields(item)] if dataclasses.is_dataclass(item) else []
        )
        for member in sorted({*dir(item), *fields}):
            if not member.startswith("_"):
                yield from describe(f"{name}.{member}", getattr(item, member, None))


def public_interface():
    modules = (("", mlti), ("linalg.", mlti.linalg))
    return [line for p, m in modules for n in m.__all__ for line in describe(p + n, getattr(m, n))]


def test_names_and_signatures_are_as_pinned():
    assert public_interface() == Path(__file__).with_name("public_api.txt").read_text().splitlines()


def public_functions():
    for module in (mlti, mlti.linalg):
        for item in (getattr(module, name) for name in module.__all__):
            yield item
            members = inspect.getmembers(item) if inspect.isclass(item) else []
            for name, member in members:
                if name == "__init__" or not name.startswith("_"):
                    yield getattr(member, "fget", member)


def test_annotations_can_be_evaluated():
    annotated = [f for f in public_functions() if inspect.isfunction(f) or inspect.isclass(f)]
    assert {mlti.compress, mlti.MLTISystem.feedback, mlti.plot_bode} <= set(annotated)
    for function in annotated:
        typing.get_type_hints(function)


def test_nothing_else_looks_public():
    for module in (mlti, mlti.linalg):
        assert {name for name in dir(module) if not name.startswith("_")} == set(module.__all__)


def test_importing_loads_no_heavy_optional_package():
    code = (
        "import sys, mltisys\n"
        "print({'matplotlib', 'control', 'slycot', 'h5py', 'pyamg', 'daqp'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_options_are_checked_and_restored_after_an_error():
    with (
        pytest.raises(mlti.TooLargeError, match=r"1\.0 KiB.*11 x 11"),
        mlti.options(max_bytes=1024),
    ):
        mlti.eye(12).unfold()
    assert mlti.options().max_bytes == 2 * 2**30
    for bad in ({"max_bytes": -1}, {"max_bytes": "2G"}, {"progress": "yes"}):
        with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
            mlti.options(**bad)
