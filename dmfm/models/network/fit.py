"""The fit of a sparse network, and its forecast, whose routes are computed when they are asked for."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from dmfm.errors import require_count
from dmfm.estimation.arrays import Array
from dmfm.estimation.bands import PastForecasts, latest_cutoffs, require_cutoffs
from dmfm.estimation.checks import require_memory
from dmfm.estimation.small_counts import dispersion, negative_binomial_bounds
from dmfm.models.calibrated import CountFit
from dmfm.models.labelled import dimensions
from dmfm.models.network.model import NetworkModel
from dmfm.models.paths import PathSampler
from dmfm.models.protocol import Forecast
from dmfm.models.storage import Parts
from dmfm.series.history import History
from dmfm.series.route_matrix import RouteMatrix
from dmfm.series.totals import PLACES, known_totals


@dataclass(frozen=True, eq=False, repr=False)
class NetworkFit(CountFit):
    _network: NetworkModel = field(kw_only=True)

    def forecast(self, horizon: int = 1, regressors: ArrayLike | None = None) -> Forecast:
        require_count("horizon", horizon)
        return NetworkForecast(self, self._history.followed_by(regressors, horizon), horizon)

    def forecast_from(self, history: History, origins: range, horizon: int) -> Array:
        return _dense(self, history, origins, self.totals_from(history, origins, horizon))

    def totals_from(self, history: History, cutoffs: range, horizon: int) -> Array:
        """Return the (cutoffs, horizon, 1 + origins + destinations) forecasts of the places' own model."""
        return self._network.totals(self._parameters, history, cutoffs, horizon)

    def latest_totals(self, history: History, horizon: int) -> tuple[PastForecasts, Array]:
        """Return the totals' forecasts at the cutoffs that start the intervals, and at the history's end."""
        cutoffs = latest_cutoffs(len(history.values), horizon)
        require_cutoffs(len(cutoffs), horizon)
        forecasts = self.totals_from(history, range(cutoffs.start, cutoffs.stop + 1), horizon)
        actual = known_totals(history.values[cutoffs.start :])
        return PastForecasts(actual, forecasts[:-1], len(cutoffs)), forecasts[-1:]

    def matrices_from(self, history: History, cutoffs: range, totals: Array) -> Iterator[RouteMatrix]:
        """Spread these totals over the routes, for each step of each cutoff in turn."""
        return self._network.matrices(self._parameters, history, cutoffs, totals)

    def _named_parameters(self) -> Parts:
        return {"shares": tuple(self._parameters.shares)}


def _dense(fit: NetworkFit, history: History, cutoffs: range, totals: Array) -> Array:
    shape = (*totals.shape[:2], *history.values.shape[1:])
    require_memory(prod(shape), f"{dimensions(shape)} forecasts")
    forecasts = np.empty(shape)
    for cells, matrix in zip(forecasts.reshape(-1, *shape[2:]), fit.matrices_from(history, cutoffs, totals)):
        cells[:] = matrix.dense()
    return forecasts


def route_bounds(mean: Array, totals: PastForecasts, level: float) -> tuple[Array, Array]:
    """Return negative binomial bounds for routes, with the dispersion that the places' totals have had."""
    return negative_binomial_bounds(mean, dispersion(*totals.of_cells(PLACES).whole_paths()), level)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class NetworkForecast(Forecast):
    _fit: NetworkFit
    _of_places: Array  # (1, horizon, totals), by the places' own model

    _SAMPLE_COPIES: ClassVar[int] = 1

    def __init__(self, fit: NetworkFit, history: History, horizon: int) -> None:
        vars(self).update(_fit=fit, _past=history, method=type(fit.model).__name__)  # as it is frozen
        vars(self).update(_of_places=fit.totals_from(history, self._now, horizon), _bounds=self._route_bounds)

    @cached_property  # type: ignore[misc]
    def mean(self) -> Array:
        (mean,) = _dense(self._fit, self._past, self._now, self._of_places)
        mean.flags.writeable = False
        return mean

    @property
    def _now(self) -> range:
        return range(len(self._past.values), len(self._past.values) + 1)

    @property
    def _horizon(self) -> int:
        return self._of_places.shape[1]

    @cached_property
    def _totals(self) -> Array:
        return np.array(
            [each.totals for each in self._fit.matrices_from(self._past, self._now, self._of_places)]
        )

    @cached_property
    def _past_totals(self) -> PastForecasts:
        return self._fit.latest_totals(self._past, self._horizon)[0]

    def _route_bounds(self, level: float) -> tuple[Array, Array]:
        return route_bounds(self.mean, self._past_totals, level)

    def _draw(self, sampler: PathSampler) -> Array:
        return sampler.poisson()
