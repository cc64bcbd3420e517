"""What models that work in trips share: a series with its calendar, and a fit with calibrated intervals."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmfm.calendar import Calendar, Times, as_times, infer_calendar
from dmfm.errors import InputError, require_count
from dmfm.estimation.bands import bands, warm_up_length
from dmfm.estimation.checks import as_series
from dmfm.estimation.linalg import Array
from dmfm.models.forecast import Forecast
from dmfm.models.storage import Saveable


@dataclass(frozen=True, eq=False)
class History:
    """A series and what is known in advance about its periods. Times and regressors may run past its end."""

    values: Array  # (T, d1, ..., dK); NaN where missing
    times: Times | None = None
    calendar: Calendar = field(default_factory=Calendar)
    regressors: Array | None = None  # (periods, k); NaN where unknown

    @classmethod
    def of(
        cls, y: ArrayLike, times: ArrayLike | None, holidays: str | None, regressors: ArrayLike | None
    ) -> "History":
        values = as_series(y, gaps=True)
        history = cls(values, regressors=_as_regressors(regressors, len(values)))
        if times is None:
            if holidays:
                raise InputError("got holidays without times; expected both")
            return history
        checked = as_times(times, len(values))
        return replace(history, times=checked, calendar=infer_calendar(checked, holidays))

    def window(self, start: int, stop: int) -> "History":
        times = None if self.times is None else self.times[start:]
        regressors = None if self.regressors is None else self.regressors[start:]
        return History(self.values[start:stop], times, self.calendar, regressors)

    def times_until(self, stop: int) -> Times | None:
        if self.times is None:
            return None
        if stop <= len(self.times):
            return self.times[:stop]
        return np.concatenate([self.times, self.calendar.after(self.times[-1], stop - len(self.times))])

    def followed_by(self, regressors: ArrayLike | None, periods: int) -> "History":
        """With the regressors of the periods that come next."""
        more = _as_regressors(regressors, periods)
        expected, got = (0 if table is None else table.shape[1] for table in (self.regressors, more))
        if got != expected:
            raise InputError(f"got {got} regressors for the next {periods} periods; the fit has {expected}")
        if more is None or self.regressors is None:
            return self
        return replace(self, regressors=np.concatenate([self.regressors[: len(self.values)], more]))


def _as_regressors(regressors: ArrayLike | None, periods: int) -> Array | None:
    if regressors is None:
        return None
    table = np.array(regressors, dtype=float)
    if table.ndim not in (1, 2) or len(table) != periods or np.isinf(table).any():
        raise InputError(f"got regressors of shape {table.shape}; expected ({periods}, k) with no infinities")
    return table.reshape(periods, -1)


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


@dataclass(frozen=True)
class SeasonalNaive(CountModel):
    """The latest value at the same hour of the week, weekday, week of the year or month.

    Until a season has come round, and for a series without times, it is the latest value.
    """

    def _estimate(self, history: History) -> None:
        return None

    def _predict(self, parameters: None, history: History, origins: range, horizon: int) -> Array:
        values, times = history.values, history.times_until(origins[-1] + horizon)
        slots = np.zeros(origins[-1] + horizon) if times is None else history.calendar.slots(times)
        result = np.full((len(origins), horizon, *values.shape[1:]), np.nan)
        for path, origin in zip(result, origins):
            for step, forecast in enumerate(path):
                same = np.flatnonzero(slots[:origin] == slots[origin + step])
                for earlier in chain(same[::-1], range(origin - 1, -1, -1)):
                    if not (unknown := np.isnan(forecast)).any():
                        break
                    forecast[unknown] = values[earlier][unknown]
        return np.nan_to_num(result, copy=False)
