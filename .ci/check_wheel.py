"""Install the wheel at one end of the supported versions, and use it with warnings as errors.

``python3 .ci/check_wheel.py newest`` takes the newest Python on this machine, with the newest
libraries. ``lowest`` takes the oldest supported Python, with the lowest versions that
pyproject.toml declares. Each runs the quick start and `QUICK_TESTS`, outside the checkout.
"""

import argparse
import os
import re
import shutil
import subprocess
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]

#: About a minute of tests, which reach every layer and every required library.
QUICK_TESTS = [
    "tests/test_docstrings.py",
    "tests/test_public_api.py",
    "tests/tensors/test_array_habits.py",
    "tests/systems/test_system.py",
    "tests/analysis/test_frequency.py",
    "tests/design/test_design.py",
    "tests/simulation/test_responses.py",
    "tests/horizons/test_mpc.py::test_a_hot_wafer_is_left_to_cool_and_then_held_at_its_bound",
    "tests/large/test_modewise.py::test_a_lazy_state_is_read_only_and_its_copy_can_be_edited",
    "tests/large/test_convection.py",
    "tests/large/test_solids.py::test_multigrid_solves_to_rounding_without_any_factors",
    "tests/plotting/test_poles.py",
    "tests/interop/test_matlab.py",
    "tests/interop/test_matlab_objects.py",
    "tests/interop/test_netcdf.py",
    "tests/interop/test_python_control.py",
]
#: Warnings that libraries cause among themselves, by the modules that they point to.
#: Matplotlib 3.8 calls pyparsing by names that pyparsing has since deprecated.
FOREIGN_WARNINGS = {
    "newest": [],
    "lowest": ["matplotlib._fontconfig_pattern", "matplotlib._mathtext", "pyparsing.util"],
}


def run(*command, **options):
    if status := subprocess.run(command, **options).returncode:
        raise SystemExit(status)


def interpreters():
    """The released versions of CPython 3 on the PATH or in pyenv, by version."""
    folders = [Path(folder) for folder in os.get_exec_path()]
    if shutil.which("pyenv"):
        root = subprocess.check_output(["pyenv", "root"], text=True).strip()
        folders += Path(root).glob("versions/*/bin")
    question = "import sys, ensurepip; print(sys.implementation.name, *sys.version_info[:4])"
    found = {}
    for path in (path for folder in folders for path in folder.glob("python3*")):
        if re.fullmatch(r"python3(\.\d+)?", path.name) and os.access(path, os.X_OK):
            # A shim for a version that is not selected gives no answer.
            answer = subprocess.run([path, "-c", question], capture_output=True, text=True).stdout
            if release := re.fullmatch(r"cpython (\d+) (\d+) (\d+) final\n", answer):
                found.setdefault(tuple(map(int, release.groups())), path)
    return found


def python_for(end):
    oldest = tuple(map(int, PROJECT["requires-python"].removeprefix(">=").split(".")))
    supported = {version: path for version, path in interpreters().items() if version >= oldest}
    if end == "newest":
        return supported[max(supported)]
    if min(supported)[:2] != oldest:
        raise SystemExit(f"the lowest versions need Python {oldest[0]}.{oldest[1]}; install it")
    return supported[min(supported)]


def requirements_for(end):
    """What a user installs, and then what the tests add to that."""
    tools = ["pytest", "hypothesis"]
    if end == "newest":
        return [], [*tools, *PROJECT["optional-dependencies"]["matlab"]]
    # mat-io needs later libraries than the package does.
    lowest = [requirement.replace(">=", "==") for requirement in PROJECT["dependencies"]]
    return lowest, [*lowest, *tools]


def check(end, scratch):
    run(python_for(end), "-m", "venv", scratch / "venv")
    python = scratch / "venv" / "bin" / "python"
    pip = python, "-m", "pip", "--quiet"
    for_users, for_tests = requirements_for(end)
    run(*pip, "wheel", "--no-deps", "--wheel-dir", scratch, ROOT)
    run(*pip, "install", *scratch.glob("mltisys-*.whl"), *for_users)

    for folder in ("examples", "tests"):
        shutil.copytree(ROOT / folder, scratch / folder)
    shutil.copy(ROOT / "pyproject.toml", scratch)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    outside = {"cwd": scratch, "env": environment | {"OPENBLAS_NUM_THREADS": "1"}}
    strict = ["-Werror"]
    strict += [f"-Wignore::DeprecationWarning:{module}" for module in FOREIGN_WARNINGS[end]]

    run(python, "--version")
    run(python, *strict, "examples/quickstart.py", **outside)
    run(*pip, "install", *for_tests)
    run(python, "-m", "pytest", "--quiet", *strict, *QUICK_TESTS, **outside)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("end", choices=["newest", "lowest"])
    with tempfile.TemporaryDirectory() as folder:
        check(parser.parse_args().end, Path(folder))
