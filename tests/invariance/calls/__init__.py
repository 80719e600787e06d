"""Every analysis, design and simulation call, with its results in the plant's original units.

A call takes a `Changed` plant and returns named arrays, each of which is compared on its own scale.
"""

from tests.invariance.calls import analysis, design, horizons, margins, simulation, synthesis
from tests.invariance.calls.registry import CALLS

__all__ = ["CALLS", "analysis", "design", "horizons", "margins", "simulation", "synthesis"]
