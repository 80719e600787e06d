"""Numerical kernels on plain matrices."""
