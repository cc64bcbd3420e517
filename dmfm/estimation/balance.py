"""Intervals for each place's running balance: its arrivals less its departures since the cutoff.

A place's errors are correlated over time, and between its arrivals and departures, since a station cannot
lend a bike that it has not got. So the bounds come from whole paths of past errors, summed in the same way:

    bounds    balance -/+ multiple * scale * root(expected arrivals and departures so far + 1)
    scale     for each place, the mean size of its errors over that root, shrunk toward that of all places
    multiple  for all places, the quantile of the scaled errors
"""

from collections.abc import Sequence

import numpy as np

from dmfm.estimation.arrays import Array, known_means
from dmfm.estimation.bands import LEAST_SCALE, Bounds, PastForecasts, is_whole

PRIOR_PATHS = 4  # prior weight of the pooled scale, in paths that do not overlap
FEW_TRIPS = 3  # a place that expects fewer says little about the others


def balance(places: Array) -> Array:
    """Map (..., steps, places, 2) departures and arrivals to the (..., steps, places) running balance."""
    return np.cumsum(places[..., 1] - places[..., 0], axis=-2)


def balance_bounds(past: PastForecasts, coming: Array, levels: Sequence[float]) -> Bounds:
    """Return the (levels, steps, places) bounds. The cells are (places, 2): departures and arrivals."""
    actual, forecasts = past.whole_paths()
    volumes, expected = _volumes(forecasts), _volumes(coming)
    errors = np.abs(balance(actual - forecasts)) / np.sqrt(volumes + 1)
    by_step = [_widths(errors[:, step], volumes[:, step], step + 1, levels) for step in range(len(coming))]
    widths = np.stack(by_step, axis=1) * np.sqrt(expected + 1) * (expected > 0)
    bounds = np.array([balance(coming) - widths, balance(coming) + widths])
    return Bounds(*(np.rint(bounds) + 0.0 if is_whole(past.actual) else bounds))  # adding 0 turns -0 into 0


def _volumes(places: Array) -> Array:
    return np.cumsum(np.abs(places).sum(axis=-1), axis=-2)


def _widths(errors: Array, volumes: Array, step: int, levels: Sequence[float]) -> Array:
    """Return (levels, places) multiples of the root, from (paths, places) errors that are divided by it."""
    is_known, shares = ~np.isnan(errors), np.array(levels) / 100
    is_pooled = is_known & (volumes >= FEW_TRIPS)
    is_pooled = is_pooled if is_pooled.any() else is_known
    if not is_pooled.any():  # the quantiles of an exponential distribution
        return np.outer(-np.log(1 - shares), np.ones(errors.shape[1]))
    paths, pooled = is_known.sum(axis=0) / step, errors[is_pooled].mean()
    scales = pooled + (known_means(errors) - pooled) * paths / (paths + PRIOR_PATHS) + LEAST_SCALE
    return np.outer(np.quantile((errors / scales)[is_pooled], shares), scales)
