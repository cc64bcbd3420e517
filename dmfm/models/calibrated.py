"""What models that work in trips share: a series with its calendar, and a fit with calibrated intervals."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmfm.errors import require_count
from dmfm.estimation.bands import bands, warm_up_length
from dmfm.estimation.checks import as_series
from dmfm.estimation.linalg import Array
from dmfm.models.forecast import Forecast
from dmfm.models.history import History
from dmfm.models.storage import Saveable


class CountModel(ABC):
    """A model of the counts themselves, so a backtest does not detrend for it."""

    def fit(
        self,
        y: ArrayLike,
        *,
        times: ArrayLike | None = None,
        holidays: str | None = None,
        regressors: ArrayLike | None = None,
    ) -> "CountFit":
        """Fit to (T, d1, ..., dK) counts, with NaN where they are missing.

        Parameters
        ----------
        times : the start of each period, from which the seasons follow
        holidays : a country code such as "US"; by default, the weekdays that business-day times skip
        regressors : (T, k) values that are known ahead of each period
        """
        history = History.of(np.array(y), times, holidays, regressors)
        return CountFit(self, history, self._estimate(history))

    @abstractmethod
    def _estimate(self, history: History) -> Any:
        """The parameters."""

    @abstractmethod
    def _predict(self, parameters: Any, history: History, origins: range, horizon: int) -> Array:
        """(origins, horizon, *cells) forecasts, each from the values before its origin."""


@dataclass(frozen=True, eq=False)
class CountFit(Saveable):
    model: CountModel
    _history: History = field(repr=False)
    _parameters: Any = field(repr=False)
    converged: bool = True

    def forecast(self, horizon: int = 1, regressors: ArrayLike | None = None) -> Forecast:
        """The next `horizon` periods, given their regressors. Intervals come from recent errors."""
        require_count("horizon", horizon)
        history, end = self._history.followed_by(regressors, horizon), len(self._history.values)
        mean = self.model._predict(self._parameters, history, range(end, end + 1), horizon)[0]
        return Forecast(mean, partial(self._bounds, history, mean))

    def update(self, newer: ArrayLike, regressors: ArrayLike | None = None) -> "CountFit":
        """Append the periods that follow on the calendar, keeping the parameters."""
        old = self._history.values
        new = as_series(newer, gaps=True, shape=old.shape[1:])
        history = self._history.followed_by(regressors, len(new))
        return replace(self, _history=replace(history, values=np.concatenate([old, new])))

    @cached_property
    def residuals(self) -> Array:
        """One-step errors in trips, from the second period on."""
        values = self._history.values
        return (
            values[1:] - self.model._predict(self._parameters, self._history, range(1, len(values)), 1)[:, 0]
        )

    def _bounds(self, history: History, mean: Array, level: float) -> tuple[Array, Array]:
        end = len(history.values)
        origins = range(end - warm_up_length(end, len(mean)), end)
        warm_up = self.model._predict(self._parameters, history, origins, len(mean))
        lower, upper = next(bands(history.values[origins.start :], warm_up, mean[None], [level]))
        return lower[0], upper[0]
