"""Kronecker sums and products in a tensor train, at a cost that is linear in the axes."""
