"""python-control, files and executors."""
