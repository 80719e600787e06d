"""Print the tables of docs/benchmarks.md. Run it while the machine is otherwise idle."""

import argparse
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

from threadpoolctl import threadpool_info

from tests.benchmarks import (
    accuracy,
    any_weight,
    arrays,
    constraints,
    decoupled,
    dense,
    finite_elements,
    identification,
    loops,
    modewise,
    recipes,
    solids,
    structured,
    structures,
    synthesis,
)

SUITES = {
    "accuracy": accuracy.riccati,
    "equations": dense.equations,
    "frequency": dense.frequency,
    "condition": dense.condition,
    "lqr": structured.regulator,
    "simulation": structured.simulation,
    "elements": finite_elements.regulator,
    "wake": constraints.wake,
    "solid": solids.against_lu,
    "large-solid": solids.million,
    "bracket": structures.against_scipy,
    "bracket-design": structures.design,
    "million": modewise.million,
    "pymor": modewise.against_pymor,
    "grids": modewise.any_grid,
    "modes": modewise.many_modes,
    "connected": modewise.connected,
    "times": modewise.many_times,
    "weights": any_weight.million,
    "array": arrays.against_pymor,
    "large-array": arrays.thousand,
    "decoupled": decoupled.full_size,
    "blocks": decoupled.against_dense,
    "loops": loops.million,
    "recipes": recipes.predictive,
    "camera": identification.camera,
    "identification": identification.small_plants,
    "levels": synthesis.seeded_plants,
    "synthesis": synthesis.against_slycot,
    "beam": synthesis.stiff_beam,
    "identity": any_weight.against_dense,
}


def describe_machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    kernels = {
        str(pool.get("architecture")) for pool in threadpool_info() if pool["user_api"] == "blas"
    }
    packages = ("mltisys", "numpy", "scipy", "control", "slycot", "pymor", "pyamg", "daqp", "osqp")
    print(
        f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores, {platform.system()};"
    )
    print(f"BLAS kernels {', '.join(sorted(kernels))}; Python {platform.python_version()};")
    print(", ".join(f"{name} {version(name)}" for name in packages) + ".")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
    names = parser.parse_args().suites or SUITES
    if unknown := set(names) - set(SUITES):
        parser.error(f"unknown suites: {', '.join(unknown)}")
    describe_machine()
    for name in names:
        SUITES[name]()
