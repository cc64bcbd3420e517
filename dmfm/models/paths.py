"""Joint paths of the coming periods, drawn from a method's past errors.

A path's errors are a random sum of past paths of errors, with Gaussian weights. So they have the covariance
that those had, between all cells and steps. A small count is instead Poisson, around its forecast times
random effects: the network's, from the same sum, and one for the place at each of its ends.
"""

import numpy as np

from dmfm.estimation.arrays import Array
from dmfm.estimation.bands import PastForecasts, is_whole
from dmfm.estimation.linalg import NEGLIGIBLE
from dmfm.estimation.small_counts import SMALL, dispersion
from dmfm.models.places import PlaceIndex
from dmfm.series.totals import NETWORK, PLACES

ERROR_POWER = 0.75  # errors in counts grow as this power of the forecast, as `bands` assumes too


class PathSampler:
    """Draws paths around a (horizon, origins, destinations) forecast, given past forecasts of its totals."""

    def __init__(
        self, mean: Array, totals: PastForecasts, places: PlaceIndex, count: int, rng: np.random.Generator
    ) -> None:
        self._mean, self._totals, self._places, self._rng = mean, totals, places, rng
        past_paths = len(totals.whole_paths()[0])
        self._weights = rng.normal(size=(count, past_paths)) / np.sqrt(past_paths)

    def from_errors(self, routes: PastForecasts) -> Array:
        """Draw from the routes' past errors. Counts are never negative, and whole if the past ones were."""
        if (routes.actual < 0).any():
            actual, forecasts = routes.whole_paths()
            return self._mean + np.tensordot(self._weights, np.nan_to_num(actual - forecasts), 1)
        mean = np.maximum(self._mean, 0)
        paths = np.maximum(mean + np.tensordot(self._weights, _rescaled_errors(routes, mean), 1), 0)
        return np.where(mean < SMALL, self.poisson(), np.rint(paths)) if is_whole(routes.actual) else paths

    def poisson(self) -> Array:
        mean, places = np.maximum(self._mean, 0), self._places
        shape, paths = 1 / (self._place_variance() + NEGLIGIBLE), np.empty((len(self._weights), *mean.shape))
        for path, network in zip(paths, self._network_effects(mean.sum(axis=(1, 2))[:, None])):
            effects = self._rng.gamma(shape, 1 / shape, len(places.labels))
            by_route = np.outer(effects[places.origins], effects[places.destinations])
            path[:] = self._rng.poisson(mean * network[..., None] * by_route)
        return paths

    def _network_effects(self, total: Array) -> Array:
        """Return (count, horizon, 1) multiples of the network's total, without its Poisson noise."""
        errors = _rescaled_errors(self._totals.of_cells(NETWORK), total)
        beyond_poisson = np.maximum(1 - total / (np.mean(errors**2, axis=0) + NEGLIGIBLE), 0)
        drawn = np.tensordot(self._weights, errors, 1) * np.sqrt(beyond_poisson)
        return np.maximum(1 + drawn / (total + NEGLIGIBLE), 0)

    def _place_variance(self) -> float:
        """Return the variance of a place's effect over a whole path, once the network's is taken out."""
        actual, forecasts = (each.sum(axis=1) for each in self._totals.whole_paths())
        network = actual[:, NETWORK] / (forecasts[:, NETWORK] + NEGLIGIBLE)
        return dispersion(actual[:, PLACES], network * forecasts[:, PLACES])


def _rescaled_errors(past: PastForecasts, mean: Array) -> Array:
    """Return the past paths of errors, each at the size that it would have around the coming forecast."""
    actual, forecasts = past.whole_paths()
    return np.nan_to_num(actual - forecasts) * ((mean + 1) / (np.maximum(forecasts, 0) + 1)) ** ERROR_POWER
