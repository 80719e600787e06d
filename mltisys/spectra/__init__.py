"""Stability regions, eigenvalues within rounding, hidden modes and unstable subspaces."""
