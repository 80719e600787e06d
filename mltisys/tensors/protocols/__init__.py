"""What Python's operators and NumPy's functions do with a tensor."""
