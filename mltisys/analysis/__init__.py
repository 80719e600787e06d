"""Structural tests, frequency response, norms and robustness."""
