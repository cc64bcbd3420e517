"""The record of a model's past forecasts, from which every interval, quantile and path comes.

The latest cutoffs are cut into a few stretches. Each is forecast by a fit to the periods before it, so every
error is out of sample.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, prod
from typing import Self

import numpy as np

from dmfm.arrays import Array, Integers, flatten
from dmfm.errors import InputError
from dmfm.forecast.rolling import FAILURES, Decomposition, Forecaster, Forecasts, RollingModel
from dmfm.runtime.parallel import one_blas_thread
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
    memory : the periods over which a calibration forgets
    """

    forecasts: Array
    actual: Array
    lags: Integers
    lengths: Integers
    memory: int

    @classmethod
    def of_periods(cls, forecasts: Array, actual: Array, history: History) -> Self:
        """Pair (cutoffs, horizon, *cells) forecasts with the (cutoffs, *cells) period after each cutoff."""
        cutoffs, horizon = forecasts.shape[:2]
        padded = np.pad(flatten(actual), [(0, horizon - 1), (0, 0)], constant_values=np.nan)
        by_step = np.lib.stride_tricks.sliding_window_view(padded, horizon, axis=0).swapaxes(1, 2)
        steps, memory = np.arange(horizon), _usual_paths(history) // 2
        return cls(forecasts.reshape(cutoffs, horizon, -1), by_step, steps, np.ones_like(steps), memory)


@dataclass(frozen=True, eq=False)
class Record:
    """A model's forecasts from the latest cutoffs of a series. They are made when they are first needed.

    Attributes
    ----------
    horizon, window : as for a `Forecaster`
    is_floored : whether forecasts below zero are raised to zero, as those that are published are
    """

    model: RollingModel
    series: Decomposition
    horizon: int
    window: int | None = None
    is_floored: bool = False

    @cached_property
    def cutoffs(self) -> range:
        return recorded_cutoffs(self.series.history, self.horizon, self.window)

    @property
    def is_empty(self) -> bool:
        """Whether the model could be fitted at none of the cutoffs."""
        return not self._stretches

    def laid_out(self, layout: CellLayout) -> tuple[Array, Array]:
        """Return the (cutoffs, horizon, *cells) forecasts and the (cutoffs, *cells) counts of the layout."""
        counts, first = self.series.history.counts, self.cutoffs.start
        actual = layout.apply(counts[first:]).copy()
        parts = {span: forecasts.laid_out(layout) for span, forecasts in self._stretches.items()}
        for span, forecasts in self._stretches.items():
            actual[span.start - first : span.stop - first] = forecasts.outcomes(
                layout, counts[span.start : span.stop]
            )
        if self.cutoffs in parts:  # a large network's, which is not worth a copy
            return parts[self.cutoffs], actual
        joined = np.full((len(actual), self.horizon, *actual.shape[1:]), np.nan)
        for span, part in parts.items():
            joined[span.start - first : span.stop - first] = part
        return joined, actual

    def of(self, layout: CellLayout) -> PastForecasts:
        """Return the past forecasts of the layout's cells, beside what happened."""
        return PastForecasts.of_periods(*self.laid_out(layout), self.series.history)

    @cached_property
    def _stretches(self) -> dict[range, Forecasts]:
        """The forecasts from each stretch. Where a fit fails, as on too few periods, a later one is tried."""
        if len(self.cutoffs) < self.horizon:
            raise InputError(
                f"intervals {self.horizon} periods ahead need at least {2 * self.horizon} periods of history"
            )
        series = replace(self.series)  # with running moments of its own
        forecaster, waiting = Forecaster(self.model, series, self.horizon, self.window), self.cutoffs
        fits = np.clip(FITTED_CELLS // self.series.history.counts.size, 1, MOST_FITS)
        stretches = {}
        while span := waiting[: ceil(len(self.cutoffs) / fits)]:
            try:
                with one_blas_thread():
                    forecaster.refit(span.start)
                    stretches[span] = forecaster.forecast(span, self.is_floored)
            except FAILURES:
                span = span[: ceil(len(span) / 2)]
            waiting = waiting[len(span) :]
        return stretches


def recorded_cutoffs(history: History, horizon: int, window: int | None) -> range:
    """Return the cutoffs before the history's end that a record has. They are at most half of those seen."""
    length, *cells = history.counts.shape
    paths = np.clip(MOST_FORECASTS // (horizon * prod(cells)), LEAST_PATHS, _usual_paths(history))
    return range(length - min(int(paths) + horizon - 1, min(length, window or length) // 2), length)


def _usual_paths(history: History) -> int:
    return max(RECORD_PERIODS, RECORD_DAYS * periods_a_day(history))
