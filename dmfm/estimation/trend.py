"""The paper's trend, B_t = alpha Y_t + (1 - alpha) B_{t-1}, and the way back from X = Y - B to trips."""

import numpy as np

from dmfm.arrays import Array

ALPHA = 0.1


def detrend(y: Array, alpha: float = ALPHA) -> tuple[Array, Array]:
    """Return X and B. The trend starts at a cell's first value, and is carried forward through gaps (NaN)."""
    x, trend = np.empty_like(y), np.empty_like(y)
    level, seen = np.zeros(y.shape[1:]), np.zeros(y.shape[1:], bool)
    for t, row in enumerate(y):
        known = row == row
        np.copyto(level, row, where=known & ~seen)
        seen |= known
        innovation = np.where(known, row - level, 0)
        level += alpha * innovation
        x[t], trend[t] = (1 - alpha) * innovation, level
    return x, trend


def retrend(path: Array, level: Array, alpha: float = ALPHA) -> Array:
    """Convert forecasts of X to trips, given the trend at their cutoff.

    B_{t+1} holds Y_{t+1}, so adding it back would leak; instead X_{t+1} = (1 - alpha)(Y_{t+1} - B_t).
    """
    innovations = path / (1 - alpha)
    return level + innovations + alpha * (innovations.cumsum(axis=0) - innovations)
