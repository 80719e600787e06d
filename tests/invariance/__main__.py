"""Run the grid: ``python -m tests.invariance --plant 'loop.*sampled' --call 'lq[re]' --jobs 2``."""

import argparse
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import groupby

from tests.invariance.grid import TOLERANCE, Case, Timeout, cases, disagreements, sample, within


def _outcome(case, timeout, tolerance):
    """The case, what is wrong with it if anything, and its processor time."""
    start = time.process_time()
    try:
        with within(timeout):
            fault = ", ".join(disagreements(case, tolerance))
    except Timeout:
        fault = f"not done after {timeout:g} s"
    except Exception as error:
        fault = f"{type(error).__name__}: {' '.join(str(error).split())[:140]}"
    return case, fault, time.process_time() - start


def _outcomes(group, timeout, tolerance):
    return [_outcome(case, timeout, tolerance) for case in group]


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.invariance", description=__doc__)
    for field in Case._fields:
        parser.add_argument(f"--{field}", default="", metavar="REGEX", help=f"filter by {field}")
    parser.add_argument("--full", action="store_true", help="all changes, not one in rotation")
    parser.add_argument("--sample", type=int, metavar="N", help="run a seeded sample of N cases")
    parser.add_argument("--tolerance", type=float, default=TOLERANCE)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--timeout", type=float, default=10, help="processor seconds per case")
    parser.add_argument("--verbose", action="store_true", help="print every case, with its time")
    args = parser.parse_args()
    patterns = [getattr(args, field) for field in Case._fields]
    chosen = [c for c in cases(args.full or bool(args.change)) if all(map(re.search, patterns, c))]
    if args.sample is not None:
        chosen = sample(chosen, args.sample, args.seed)
    if not chosen:
        parser.error("no case matches")
    # Cases that share a reference go to the same process.
    groups = [list(group) for _, group in groupby(chosen, lambda case: (case.plant, case.call))]
    failures = seconds = 0
    with ProcessPoolExecutor(args.jobs) as pool:
        spread = pool.map if args.jobs > 1 else map
        for group in spread(
            partial(_outcomes, timeout=args.timeout, tolerance=args.tolerance), groups
        ):
            for case, fault, spent in group:
                failures, seconds = failures + bool(fault), seconds + spent
                if fault or args.verbose:
                    print(f"{case} ({spent:.2f} s): {fault or 'agrees'}", flush=True)
    print(f"{failures} of {len(chosen)} cases fail; {seconds:.0f} s of processor time")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
