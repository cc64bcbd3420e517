"""Array types and helpers that need only NumPy, so that reading files does not wait for SciPy."""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Integers = NDArray[np.integer]
Mask = NDArray[np.bool_]
NEGLIGIBLE = 1e-12  # relative size below which a divisor, an eigenvalue or a pivot counts as zero


def known_means(x: Array) -> Array:
    """Return each cell's mean over time, ignoring NaN. A cell with no values gets zero."""
    return np.nansum(x, axis=0) / np.maximum(np.sum(~np.isnan(x), axis=0), 1)


def cells_in_use(x: Array) -> Mask:
    """Flag the cells that are ever known and not zero."""
    return np.asarray((np.abs(x) > 0).any(axis=0))


def flatten(x: Array) -> Array:
    """Reshape (time, d1, ..., dK) to (time, cells)."""
    return x.reshape(len(x), prod(x.shape[1:]))


def column_names(table: Any) -> list[str]:
    """Return those of a DataFrame of any kind or of a dictionary, and none for anything else."""
    names = (
        table if isinstance(table, dict) else getattr(table, "column_names", getattr(table, "columns", ()))
    )
    return list(map(str, names))
