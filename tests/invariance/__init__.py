"""Results must not depend on units, the order of parts, duality, storage or the route taken."""
