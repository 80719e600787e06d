"""Systems made from systems: series, loops, inverses and chosen channels."""
