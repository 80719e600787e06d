"""Riccati equations: one file per method, and `choice` among them."""
