"""The scores of a sparse network: Poisson deviance over all its routes, and the RMSE of the departures.

Squared errors say little about routes that are nearly always empty, and absolute errors favour zero.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dmfm.estimation.arrays import Array
from dmfm.series.route_matrix import RouteMatrix
from dmfm.series.sparse import SparseCounts, nansum

LEAST_FORECAST = 1e-9  # so that a trip which was ruled out has a large deviance, and not an infinite one


class NetworkLoss(NamedTuple):
    """The sums of one period, or arrays of them."""

    deviance: float
    trips: float
    squares: float  # of the errors of the origins' departures
    origins: float  # that are not missing

    @classmethod
    def of(cls, actual: SparseCounts, forecast: RouteMatrix) -> "NetworkLoss":
        """Score the forecast of one period, without the routes that are missing in it."""
        (is_origin_known,), (is_destination_known,) = ~actual.origin_gaps, ~actual.destination_gaps
        scales = forecast.row_scales * is_origin_known, forecast.column_scales * is_destination_known
        known = replace(forecast, row_scales=scales[0], column_scales=scales[1])
        (_, origin, destination), is_known = actual.coordinates, ~np.isnan(actual.counts)
        means, counts = known.at(origin, destination), actual.counts[is_known]
        departures = known.departures - np.bincount(origin, means * ~is_known, len(is_origin_known))
        logs = np.log(counts / np.maximum(means[is_known], LEAST_FORECAST))
        return cls(
            deviance=2 * (counts @ logs - counts.sum() + departures.sum()),
            trips=counts.sum(),
            squares=np.sum((departures - nansum(actual, (0, 2))) ** 2),
            origins=is_origin_known.sum(),
        )


def losses_of_arrays(actual: Array, forecasts: Array) -> Array:
    """Return the (periods, 4) losses of dense forecasts. One below zero counts as zero."""
    counts = SparseCounts.of(actual)
    matrices = (RouteMatrix.of_array(np.maximum(forecast, 0)) for forecast in forecasts)
    return np.array([NetworkLoss.of(counts[at : at + 1], matrix) for at, matrix in enumerate(matrices)])


def network_scores(losses: Array) -> dict[str, float]:
    total = NetworkLoss(*losses.sum(axis=0))
    return {
        "deviance": total.deviance / (total.trips or np.nan),
        "rmse_places": np.sqrt(total.squares / (total.origins or np.nan)),
    }


def period_deviances(losses: Array) -> Array:
    """Return each period's deviance, or NaN where all of it is missing."""
    each = NetworkLoss(*losses.T)
    return np.where(each.origins, each.deviance, np.nan)
