"""The Riccati methods that work on the unfolding."""
