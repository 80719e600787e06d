"""H2 and H-infinity synthesis."""
