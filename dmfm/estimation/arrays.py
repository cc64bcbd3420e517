"""What needs numpy alone, so that reading files does not wait for SciPy to load."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def known_means(x: Array) -> Array:
    """Over time, leaving out NaN; zero for a cell that has nothing else."""
    return np.nansum(x, axis=0) / np.maximum(np.sum(~np.isnan(x), axis=0), 1)
