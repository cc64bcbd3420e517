"""The record of a model's past forecasts, from which every interval, quantile and path comes.

The latest cutoffs are cut into a few stretches. Each is forecast by a fit to the periods before it, so every
error is out of sample.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil, prod
from typing import Self

import numpy as np

from dmfm.arrays import Array, Integers, flatten
from dmfm.errors import InputError
from dmfm.forecast.rolling import FAILURES, Decomposition, Forecaster, Forecasts, RollingModel
from dmfm.runtime.parallel import one_blas_thread
from dmfm.series.groups import Groups
from dmfm.series.history import History, periods_a_day
from dmfm.series.routes import CellLayout

RECORD_PERIODS, RECORD_DAYS = 120, 21  # the whole paths in a record: the periods of so many days, if more
LEAST_PATHS, MOST_FORECASTS = 60, 10**7  # a large network has fewer, to hold no more numbers than this
MOST_FITS, FITTED_CELLS = 4, 4 * 10**6  # it also has fewer fits, to learn from no more cells than this


@dataclass(frozen=True, eq=False)
class PastForecasts:
    """Forecasts from consecutive cutoffs, beside what happened. Both are NaN where they are not known.

    Attributes
    ----------
    forecasts, actual : (cutoffs, steps, cells)
    lags : (steps,) the periods that pass, after the first, until each step's outcome is known
    lengths : (steps,) the periods that each step sums, and so the cutoffs over which its errors overlap
    per_day : the periods in a day, or 1 if they are no shorter
    single : the past forecasts of the single periods, if the steps are sums of those
    """

    forecasts: Array
    actual: Array
    lags: Integers
    lengths: Integers
    per_day: int
    single: "PastForecasts | None" = None

    @classmethod
    def of_periods(cls, forecasts: Array, actual: Array, history: History) -> Self:
        """Pair (cutoffs, horizon, *cells) forecasts with the (cutoffs, *cells) period after each cutoff."""
        cutoffs, horizon = forecasts.shape[:2]
        padded = np.pad(flatten(actual), [(0, horizon - 1), (0, 0)], constant_values=np.nan)
        by_step = np.lib.stride_tricks.sliding_window_view(padded, horizon, axis=0).swapaxes(1, 2)
        steps = np.arange(horizon)
        return cls(
            forecasts.reshape(cutoffs, horizon, -1),
            by_step,
            steps,
            np.ones_like(steps),
            periods_a_day(history),
        )

    def over(self, steps: Groups) -> Self:
        """Return the past forecasts of the sums over these groups of steps."""
        firsts, lasts = np.array([members[[0, -1]] for members in steps.members]).T
        if (firsts == lasts).all() and steps.count == len(steps.of):
            return self
        forecasts, actual = (
            np.stack([each[:, members].sum(axis=1) for members in steps.members], axis=1)
            for each in (self.forecasts, self.actual)
        )
        return replace(
            self, forecasts=forecasts, actual=actual, lags=lasts, lengths=lasts - firsts + 1, single=self
        )

    def total(self) -> Self:
        """Return the past forecasts of the sum of all the cells. One that is missing adds no error."""
        is_missing = np.isnan(self.actual)
        actual = np.where(is_missing, self.forecasts, self.actual).sum(axis=2, keepdims=True)
        actual[is_missing.all(axis=2)] = np.nan
        return replace(
            self,
            forecasts=self.forecasts.sum(axis=2, keepdims=True),
            actual=actual,
            single=self.single and self.single.total(),
        )


@dataclass(frozen=True, eq=False)
class Record:
    """A model's forecasts from the latest cutoffs of a history. They are made when they are first needed.

    Attributes
    ----------
    make : returns the forecasts from each stretch of the cutoffs at which the model could be fitted
    is_floored : whether forecasts below zero are raised to zero, as those that are published are
    """

    history: History
    cutoffs: range
    horizon: int
    make: Callable[[], dict[range, Forecasts]]
    is_floored: bool = False

    @classmethod
    def of_model(
        cls,
        model: RollingModel,
        series: Decomposition,
        horizon: int,
        window: int | None = None,
        is_floored: bool = False,
    ) -> Self:
        """Record what a `Forecaster` with these arguments says at the series' latest cutoffs."""
        cutoffs = recorded_cutoffs(series.history, horizon, window)
        make = partial(_forecast_stretches, model, series, cutoffs, horizon, window, is_floored)
        return cls(series.history, cutoffs, horizon, make, is_floored)

    @cached_property
    def stretches(self) -> dict[range, Forecasts]:
        return self.make()

    def laid_out(self, layout: CellLayout) -> tuple[Array, Array]:
        """Return the (cutoffs, horizon, *cells) forecasts and the (cutoffs, *cells) counts of the layout."""
        counts, first = self.history.counts, self.cutoffs.start
        if whole := self.stretches.get(self.cutoffs):  # a large network's, which is not worth a copy
            return whole.laid_out(layout), whole.outcomes(layout, counts[first:])
        actual = layout.apply(counts[first:]).copy()
        joined = np.full((len(actual), self.horizon, *actual.shape[1:]), np.nan)
        for span, forecasts in self.stretches.items():
            rows = slice(span.start - first, span.stop - first)
            joined[rows], actual[rows] = (
                forecasts.laid_out(layout),
                forecasts.outcomes(layout, counts[span.start : span.stop]),
            )
        return joined, actual

    def of(self, layout: CellLayout) -> PastForecasts:
        """Return the past forecasts of the layout's cells, beside what happened."""
        return PastForecasts.of_periods(*self.laid_out(layout), self.history)


def _forecast_stretches(
    model: RollingModel,
    series: Decomposition,
    cutoffs: range,
    horizon: int,
    window: int | None,
    is_floored: bool,
) -> dict[range, Forecasts]:
    """Forecast from each stretch of cutoffs. Where a fit fails, as on too few periods, try a later one."""
    if len(cutoffs) < horizon:
        raise InputError(f"intervals {horizon} periods ahead need at least {2 * horizon} periods of history")
    series = replace(series)  # with running moments of its own
    forecaster, waiting = Forecaster(model, series, horizon, window), cutoffs
    fits = np.clip(FITTED_CELLS // series.history.counts.size, 1, MOST_FITS)
    stretches = {}
    while span := waiting[: ceil(len(cutoffs) / fits)]:
        try:
            with one_blas_thread():
                forecaster.refit(span.start)
                stretches[span] = forecaster.forecast(span, is_floored)
        except FAILURES:
            span = span[: ceil(len(span) / 2)]
        waiting = waiting[len(span) :]
    return stretches


def recorded_cutoffs(history: History, horizon: int, window: int | None) -> range:
    """Return the cutoffs before the history's end that a record has. They are at most half of those seen."""
    length, *cells = history.counts.shape
    paths = np.clip(
        MOST_FORECASTS // (horizon * prod(cells)), LEAST_PATHS, usual_paths(periods_a_day(history))
    )
    return range(length - min(int(paths) + horizon - 1, min(length, window or length) // 2), length)


def usual_paths(per_day: int) -> int:
    """Return the number of whole paths in the record of a long series with so many periods a day."""
    return max(RECORD_PERIODS, RECORD_DAYS * per_day)
