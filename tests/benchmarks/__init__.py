"""Speed, memory and accuracy beside SciPy, Slycot and pyMOR: ``python -m tests.benchmarks``."""
