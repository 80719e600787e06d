"""A basis per axis: Kronecker sums and their sampled forms, at a cost that follows the axes."""
