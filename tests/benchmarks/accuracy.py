"""Errors on the CAREX and DAREX collections."""

import warnings

import control
import numpy as np
from scipy import linalg

import mltisys as mlti
from tests.benchmarks.harness import error, table
from tests.models import DATA


def errors(path):
    data, discrete = np.load(path), "darex" in path.stem
    A, B, Q, R = (data[name] for name in "ABQR")
    S = data["S"] if discrete and data["S"].any() else None
    by_scipy = linalg.solve_discrete_are if discrete else linalg.solve_continuous_are
    solvers = (
        lambda: (mlti.dare if discrete else mlti.care)(A, B, Q, R, S).X.unfold(),
        lambda: by_scipy(A, B, Q, R, s=S),
        lambda: (control.dare if discrete else control.care)(A, B, Q, R, S, method="slycot")[0],
    )
    for solve in solvers:
        try:
            with warnings.catch_warnings(action="ignore"):
                yield error(solve(), data["X"])
        except (ValueError, ArithmeticError):
            yield np.nan


def summary(found, solver):
    solved = {case: row[solver] for case, row in found.items() if np.isfinite(row[solver])}
    worst = max(solved, key=solved.get)
    failed = ", ".join(case for case in found if case not in solved)
    within = sum(value <= 1e-13 for value in solved.values())
    return f"{within} of {len(found)}", f"{solved[worst]:.0e} ({worst})", failed or "none"


def estimates(paths):
    """The largest estimate, and the largest ratio of the true error to it."""
    found = []
    for path in paths:
        data, solve = np.load(path), mlti.dare if "darex" in path.stem else mlti.care
        result = solve(*(data[name] for name in "ABQR"), data.get("S"))
        found.append((result.error, error(result.X.unfold(), data["X"]) / result.error))
    return [f"{value:.0e}" for value in np.max(found, axis=0)]


def riccati():
    if not DATA.is_dir():
        print("\nAccuracy: skipped, since the collections are absent; set MLTISYS_DATA.")
        return
    rows = []
    for family in ("carex", "darex"):
        paths = (p for p in sorted(DATA.glob(f"riccati/{family}*.npz")) if p.stem != "carex_2_5")
        found = {path.stem[6:].replace("_", "."): list(errors(path)) for path in paths}
        for solver, name in enumerate(("mltisys", "SciPy", "Slycot")):
            rows.append((family.upper(), name, *summary(found, solver)))
    header = ("Collection", "Solver", "Error within 1e-13", "Worst error (case)", "Raised on")
    table("Accuracy of Riccati solutions", header, rows)
    paths = (path for path in DATA.glob("riccati/*.npz") if path.stem != "carex_2_5")
    header = ("Largest `error`", "True error over `error`, at most")
    table("Error estimates on both collections", header, [estimates(paths)])
