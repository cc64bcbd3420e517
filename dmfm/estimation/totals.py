"""The sums that planners use: the whole network, then each origin, then each destination."""

from collections.abc import Sequence

import numpy as np

from dmfm.estimation.arrays import Array
from dmfm.estimation.bands import Bounds, Calibration

NETWORK, PLACES = slice(1), slice(1, None)


def totals(routes: Array) -> Array:
    """Sum (..., origins, destinations) routes into (..., 1 + origins + destinations) totals."""
    departures = routes.sum(axis=-1)
    return np.concatenate([departures.sum(axis=-1, keepdims=True), departures, routes.sum(axis=-2)], axis=-1)


def actual_totals(actual: Array, forecast: Array) -> Array:
    """Sum the counts, using the forecast for a missing route. A total with no counts at all is NaN."""
    is_known = ~np.isnan(actual)
    return np.where(totals(is_known) > 0, totals(np.where(is_known, actual, forecast)), np.nan)


def total_bounds(
    actual: Array, forecasts: Array, warm_up: int, coming: Array, levels: Sequence[float]
) -> Bounds:
    """Calibrate bounds for the `coming` totals on past totals' errors, as routes' errors are correlated.

    `actual` is (n, totals) and `forecasts` (n, horizon, totals); the first `warm_up` start the calibration.
    """
    parts = []
    for part in (NETWORK, PLACES):
        calibration = Calibration(actual[:warm_up, part], forecasts[:warm_up, :, part], levels)
        for forecast, period in zip(forecasts[warm_up:, :, part], actual[warm_up:, part]):
            calibration.advance(forecast, period)
        parts.append(calibration.bounds(coming[:, part]))
    return Bounds(*(np.concatenate(side, axis=-1) for side in zip(*parts)))
