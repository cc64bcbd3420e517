"""The measures of accuracy. The backtest and the live scores both use these."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from dmfm.arrays import Array
from dmfm.series.closures import OpenShares
from dmfm.series.counts import Counts
from dmfm.series.route_values import RouteForecast
from dmfm.series.sparse import SparseCounts

LEAST_FORECAST = 1e-9  # so that a trip which was ruled out has a large deviance, and not an infinite one


class Metric(NamedTuple):
    """An accuracy measure such as MAE or RMSE: the mean loss over the cells that are not NaN, or its root.

    Its sums can be added up over periods, routes or forecasts before they become a score.
    """

    loss: Callable[..., np.ndarray]  # of each cell, from the counts and what was said of them
    root: int = 1

    def sums(self, actual: Array, *forecast: Array, axis: int | None = None) -> Array:
        """Return [total loss, number of known cells]. `forecast` is one array, or two bounds for COVERAGE."""
        is_known = ~np.isnan(actual)
        return np.array(
            [np.sum(self.loss(actual, *forecast), axis, where=is_known), is_known.sum(axis)], float
        )

    def score(self, losses: ArrayLike, cells: ArrayLike) -> Any:
        """Return the metric from the total loss and number of cells that `sums` gives; NaN for 0 cells."""
        return (losses / np.where(cells, cells, np.nan)) ** (1 / self.root)

    def of(self, actual: Array, *forecast: Array, axis: int | None = None) -> Any:
        """Score forecasts that are shaped like `actual`, along an axis or over all."""
        return self.score(*self.sums(actual, *forecast, axis=axis))


def _deviance(actual: Array, forecast: Array) -> Array:
    logs = np.log(np.where(actual > 0, actual / np.maximum(forecast, LEAST_FORECAST), 1))
    return 2 * (actual * logs - actual + forecast)


MSE = Metric(lambda actual, forecast: np.square(actual - forecast))
RMSE = MSE._replace(root=2)
MAE = Metric(lambda actual, forecast: np.abs(actual - forecast))
BIAS = Metric(lambda actual, forecast: forecast - actual)
COVERAGE = Metric(lambda actual, lower, upper: (lower <= actual) & (actual <= upper))
DEVIANCE = Metric(_deviance)  # Poisson's. Its score is taken a trip, not a cell.


def pinball(share: float) -> Metric:
    """Return the loss of the quantile at this share, which is least for bounds that are right and narrow."""
    return Metric(lambda actual, bound: (actual - bound) * (share - (actual < bound)))


class NetworkLoss(NamedTuple):
    """The sums that score all the routes of a sparse network in one period, or arrays of such sums.

    Squared errors say little about routes that are nearly always empty, and absolute errors favour zero.
    """

    deviance: float
    trips: float
    squares: float  # of the errors of the origins' departures
    origins: float  # that are not missing

    @classmethod
    def of(cls, actual: Counts, forecast: RouteForecast) -> Self:
        """Return the sums for one period. Missing routes are left out, and negative forecasts count as 0."""
        entries, whole = SparseCounts.of(actual), np.ones((1, 1))
        known = forecast.floored().within(
            OpenShares(whole, *((~gaps).astype(float) for gaps in actual.gaps()))
        )
        (_, origin, destination), is_known = entries.coordinates, ~np.isnan(entries.counts)
        (means,), (departures,) = known.on_routes(origin, destination), known.departures
        departures = departures - np.bincount(origin, means * ~is_known, len(departures))
        # The empty routes enter as one cell, since the deviance of each is twice its forecast.
        empty = departures.sum() - means[is_known].sum()
        deviance, _ = DEVIANCE.sums(np.append(entries.counts, 0), np.append(means, empty))
        return cls(deviance, float(actual.total()), *RMSE.sums(actual.departures[0], departures))

    def scores(self) -> dict[str, float]:
        """Return the Poisson `deviance` per trip, and `rmse_places`, the RMSE of the origins' departures."""
        return {
            "deviance": DEVIANCE.score(self.deviance, self.trips),
            "rmse_places": RMSE.score(self.squares, self.origins),
        }
