"""Array helpers that need only NumPy, so that reading files does not wait for SciPy to load."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def known_means(x: Array) -> Array:
    """Return each cell's mean over time, ignoring NaN. A cell with no values gets zero."""
    return np.nansum(x, axis=0) / np.maximum(np.sum(~np.isnan(x), axis=0), 1)


def cells_in_use(x: Array) -> NDArray[np.bool_]:
    """Flag the cells that are ever known and not zero."""
    return np.asarray((np.abs(x) > 0).any(axis=0))
