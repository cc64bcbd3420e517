"""Design matrix columns for the user's regressors. Each effect is piecewise linear, with a few knots."""

from itertools import pairwise

import numpy as np

from dmfm.arrays import Array
from dmfm.models.dmfmx.effects import Effect
from dmfm.series.history import History

KNOT_QUANTILES = (0.2, 0.5, 0.8)  # of the values above the minimum, so that dry days do not set the knots
LEAST_VALUES = 8  # a regressor with fewer different values, such as a flag, stays linear


def knots_of(history: History) -> Array:
    """Return (knots, k) knots from the values so far. They are infinite for a regressor that stays linear."""
    if history.regressors is None:
        return np.zeros((0, 0))
    return np.column_stack([_knots(column) for column in history.regressors[: len(history.values)].T])


def _knots(column: Array) -> Array:
    known = column[~np.isnan(column)]
    if len(np.unique(known)) < LEAST_VALUES:
        return np.full(len(KNOT_QUANTILES), np.inf)
    return np.quantile(known[known > known.min()], KNOT_QUANTILES)


def moments_of(history: History, knots: Array) -> Array:
    """Return (2, columns): each column's mean and standard deviation so far."""
    if history.regressors is None:
        return np.zeros((2, 0))
    table = np.ma.masked_invalid(_segments(history.regressors[: len(history.values)], knots))
    return np.array([table.mean(axis=0).filled(0), table.std(axis=0).filled(0)])


def regressor_effects(
    history: History, periods: int, knots: Array, moments: Array, penalty: float
) -> list[Effect]:
    """Build standardised columns, in which an unknown value is replaced by the mean."""
    columns, (mean, spread) = np.zeros((periods, moments.shape[1])), moments
    if history.regressors is None:
        return [Effect(columns, penalty, "regressor")]
    known, count = _segments(history.regressors[:periods], knots), history.regressors.shape[1]
    columns[: len(known)] = np.nan_to_num((known - mean) / np.where(spread > 0, spread, np.inf))
    names = (f"regressor {index % count + 1}" for index in range(columns.shape[1]))
    return [Effect(column[:, None], penalty, name) for column, name in zip(columns.T, names)]


def _segments(table: Array, knots: Array) -> Array:
    """Clip the regressors between each knot and the next, so that every segment gets its own slope."""
    segments = np.hstack([np.clip(table, low, high) for low, high in pairwise([-np.inf, *knots, np.inf])])
    return np.where(np.isinf(segments), 0, segments)
