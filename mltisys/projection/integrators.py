"""The poles at rest, which is s = 0 or z = 1, at any size."""

import numpy as np

from mltisys.errors import ConvergenceError, TooLargeError
from mltisys.projection.poles import stability
from mltisys.projection.routes import by_size
from mltisys.spectra.regions import Region
from mltisys.spectra.stability import multiplicity
from mltisys.tensors.base import PairedTensor


def integrator_count(A: PairedTensor, region: Region) -> int:
    """How many poles are at rest within rounding; 0 if a large tensor does not tell."""
    rest = float(region.discrete)

    def structured() -> int:
        try:
            # The stability test puts them on the boundary, and so exactly there if they are real.
            return int(np.count_nonzero(stability(A, region)[0] == rest))
        except (ConvergenceError, TooLargeError):
            return 0

    return by_size(A, structured, lambda: multiplicity(A._unfolded(), rest))
