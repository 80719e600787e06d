"""Closed loops as they are built: controllers, references, disturbances and limits."""
