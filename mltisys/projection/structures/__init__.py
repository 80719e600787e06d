"""Sparse mechanical structures: their matrices, their modes, and what the other modes can do."""
