"""From measurements: identification, filtering a log, and placing sensors."""
