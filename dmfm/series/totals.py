"""The sums that planners use: the whole network, then each origin, then each destination."""

import numpy as np

from dmfm.estimation.arrays import Array
from dmfm.series.sparse import Counts, nansum, place_gaps

NETWORK, PLACES = slice(1), slice(1, None)


def totals(routes: Array) -> Array:
    """Sum (..., origins, destinations) routes into (..., 1 + origins + destinations) totals."""
    departures = routes.sum(axis=-1)
    return np.concatenate([departures.sum(axis=-1, keepdims=True), departures, routes.sum(axis=-2)], axis=-1)


def actual_totals(actual: Array, forecast: Array) -> Array:
    """Sum the counts, using the forecast for a missing route. A total with no counts at all is NaN."""
    is_known = ~np.isnan(actual)
    return np.where(totals(is_known) > 0, totals(np.where(is_known, actual, forecast)), np.nan)


def known_totals(values: Counts) -> Array:
    """Sum (T, origins, destinations) counts, with zeros for missing routes. A total with no counts is NaN."""
    origin_gaps, destination_gaps = place_gaps(values)
    departures = nansum(values, 2)
    sums = np.column_stack([departures.sum(axis=1), departures, nansum(values, 1)])
    return np.where(np.column_stack([origin_gaps.all(axis=1), origin_gaps, destination_gaps]), np.nan, sums)
