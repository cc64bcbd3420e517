"""The rolling engine: refit one model along a series, detrended if it asks for that, and forecast in counts.

A backtest, the record behind a forecast's intervals, and the forecast that is published all run on it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, Protocol, Self, cast, runtime_checkable

import numpy as np

from dmfm.arrays import Array
from dmfm.errors import InputError
from dmfm.estimation.checks import require_memory
from dmfm.estimation.moments import MOST_DENSE_CELLS, Sample
from dmfm.estimation.smoothing import detrend, retrend
from dmfm.series.counts import Counts
from dmfm.series.history import History
from dmfm.series.route_values import RouteArray, RouteForecast
from dmfm.series.routes import CellLayout

RESTART_SHARE = 0.02  # the share of new periods after which a fit starts afresh
FAILURES = (InputError, np.linalg.LinAlgError, MemoryError)  # of a model, as opposed to bugs


class RollingFit(Protocol):
    """The part of a fit that a backtest uses."""

    @property
    def converged(self) -> bool: ...

    @property
    def is_explosive(self) -> bool:
        """Whether its forecasts grow without bound."""

    def forecast_from(self, history: History, origins: range, horizon: int) -> Array:
        """Return (cutoffs, horizon, *cells) forecasts, each from the values before a cutoff in `origins`.

        The history starts where the fitted one did, and may be longer or shorter.
        """


@runtime_checkable
class RollingModel(Protocol):
    """The part of a model that a backtest uses.

    It may also have `training_length(history)`, which spares refits that would change nothing.
    """

    @property
    def detrended(self) -> bool:
        """Whether a backtest fits it to the detrended series, and adds the trend back to its forecasts."""

    @property
    def has_intervals(self) -> bool:
        """Whether a backtest calibrates intervals for it."""

    def estimate(self, history: History, start: Any = None) -> RollingFit:
        """Fit, without checks or warnings. `start` is its own fit to nearly the same periods, if any."""


class Forecasts(Protocol):
    """One fit's forecasts from consecutive cutoffs. They need not be held as an array."""

    def paths(self) -> Iterator[RouteForecast]:
        """Yield each cutoff's forecast of the periods after it."""

    def laid_out(self, layout: CellLayout) -> Array:
        """Return the (cutoffs, horizon, *cells) forecasts of the layout's cells, for a record."""

    def outcomes(self, layout: CellLayout, actual: Counts) -> Array:
        """Return the (cutoffs, *cells) counts to compare those with, given the period after each cutoff."""


@runtime_checkable
class SpreadingFit(Protocol):
    """A fit that spreads its forecasts over the routes only when it is asked to."""

    def spread_from(self, history: History, cutoffs: range, horizon: int) -> Forecasts:
        """Do what `RollingFit.forecast_from` does, without building the array."""


@dataclass(frozen=True, eq=False)
class ArrayForecasts:
    """`Forecasts` in a (cutoffs, horizon, *cells) array."""

    array: Array

    def paths(self) -> Iterator[RouteArray]:
        return map(RouteArray, self.array)

    @cached_property
    def _periods(self) -> RouteArray:
        return RouteArray(self.array.reshape(-1, *self.array.shape[2:]))

    def laid_out(self, layout: CellLayout) -> Array:
        cells = layout.apply(self._periods)
        return cells.reshape(*self.array.shape[:2], *cells.shape[1:])

    def outcomes(self, layout: CellLayout, actual: Counts) -> Array:
        """In a sum, a missing route counts as its own forecast, so that it adds no error."""
        is_missing = np.isnan(counts := actual.dense())
        if not is_missing.any():
            return layout.apply(RouteArray(counts))
        filled, known = (
            layout.apply(RouteArray(each))
            for each in (np.where(is_missing, self.array[:, 0], counts), 1.0 - is_missing)
        )
        return np.where(np.isnan(layout.apply(actual)) & (known == 0), np.nan, filled)


def forecasts_by(fit: RollingFit, history: History, cutoffs: range, horizon: int) -> Forecasts:
    """Return the fit's forecasts of `horizon` periods, each from the history's values before a cutoff."""
    if isinstance(fit, SpreadingFit):
        return fit.spread_from(history, cutoffs, horizon)
    return ArrayForecasts(fit.forecast_from(history, cutoffs, horizon))


def checked_forecasts(forecasts: Array, horizon: int, history: History) -> Array:
    """Refuse a model's (cutoffs, horizon, *cells) forecasts if they have another shape or are not finite."""
    if forecasts.shape[1:] != (expected := (horizon, *history.counts.shape[1:])):
        raise InputError(f"its forecast has shape {forecasts.shape[1:]}; expected {expected}")
    if not np.isfinite(forecasts).all():
        raise InputError("its forecast is not finite")
    return forecasts


@dataclass(frozen=True, eq=False)
class Decomposition:
    """A series, its trend and the detrended series. A cutoff is given as the number of periods seen."""

    history: History
    detrended: History
    trend: Array  # just before each cutoff, from `first_cutoff` on
    first_cutoff: int
    alpha: float | None  # None for no trend

    @classmethod
    def of(cls, history: History, first_cutoff: int = 1, alpha: float | None = None) -> Self:
        """Remove the trend that has the smoothing weight `alpha`, and keep it from `first_cutoff` on."""
        if alpha is None:
            return cls(history, history, np.zeros(0), first_cutoff, alpha)
        require_memory(2 * history.counts.size, "detrending the series")
        x, trend = detrend(history.counts.dense(), alpha)
        return cls(history, replace(history, values=x), trend[first_cutoff - 1 :].copy(), first_cutoff, alpha)

    def until(self, cutoff: int) -> Self:
        """Drop every value after the cutoff."""
        return replace(
            self,
            history=self.history.window(0, cutoff),
            detrended=self.detrended.window(0, cutoff),
            trend=self.trend[: cutoff - self.first_cutoff + 1],
        )

    def retrended(self, paths: Array, cutoffs: range) -> Array:
        """Turn (cutoffs, horizon, *cells) forecasts of the detrended series into counts."""
        if self.alpha is None:
            return paths
        levels = self.trend[cutoffs.start - self.first_cutoff :]
        return np.array([retrend(path, level, self.alpha) for path, level in zip(paths, levels)])

    @cached_property
    def sample(self) -> Sample:
        """The running moments of the detrended series, which all the models that are fitted to it share."""
        return Sample(self.detrended.counts.dense())


class Forecaster:
    """One model, refitted at later and later cutoffs.

    Parameters
    ----------
    horizon : the periods that are forecast from each cutoff
    window : the most periods that a fit sees; None for all
    """

    def __init__(self, model: RollingModel, series: Decomposition, horizon: int, window: int | None) -> None:
        self._model, self._series, self._horizon, self._window = model, series, horizon, window
        self._input = series.detrended if model.detrended else series.history
        self._fit: RollingFit | None = None
        self._start = self._fresh_at = 0

    def refit(self, cutoff: int) -> RollingFit:
        """Fit to the periods before the cutoff, starting from the last fit if that is recent."""
        start, model = window_start(cutoff, self._window), self._model
        history = self._input.window(start, cutoff)
        if model.detrended:
            history = replace(history, sample=self._series.sample.move(start, cutoff))
        # A warm start can stay in a local minimum that a fresh fit has left.
        if self._fit is None or cutoff - self._fresh_at >= RESTART_SHARE * (cutoff - start):
            self._fit, self._fresh_at = None, cutoff
        is_costly = self._fit is not None or prod(history.counts.shape[1:]) > MOST_DENSE_CELLS
        if is_costly and hasattr(model, "_loosened"):
            model = model._loosened()
        with _reported(model):
            self._fit, self._start = model.estimate(history, self._fit), start
        return self._fit

    def next_refit(self, cutoffs: range, every: int) -> int:
        """Return the first of every so many cutoffs at which a fit would differ from the one at the start."""
        if not hasattr(self._model, "training_length"):
            return min(cutoffs.start + every, cutoffs.stop)
        first = self._training(cutoffs.start)
        return next(
            (cutoff for cutoff in cutoffs[every::every] if self._training(cutoff) != first), cutoffs.stop
        )

    def _training(self, cutoff: int) -> tuple[int, int]:
        start = window_start(cutoff, self._window)
        return start, cast(Any, self._model).training_length(self._input.window(start, cutoff))

    def is_fresh_at(self, cutoff: int) -> bool:
        """Say whether the fit at this cutoff was made without a warm start."""
        return self._fresh_at == cutoff

    def forecast(self, cutoffs: range, is_floored: bool = False, known: History | None = None) -> Forecasts:
        """Return the latest fit's forecasts from these cutoffs, in counts. If floored, none is below zero.

        `known` may be the same series, with other things known ahead.
        """
        assert self._fit is not None
        history = (known or self._input).window(self._start, cutoffs[-1])
        within = range(cutoffs.start - self._start, cutoffs.stop - self._start)
        with _reported(self._model):
            forecasts = forecasts_by(self._fit, history, within, self._horizon)
        if not isinstance(forecasts, ArrayForecasts):
            return forecasts
        paths = checked_forecasts(forecasts.array, self._horizon, history)
        paths = self._series.retrended(paths, cutoffs) if self._model.detrended else paths
        return ArrayForecasts(np.maximum(paths, 0, out=paths) if is_floored else paths)


def window_start(cutoff: int, window: int | None) -> int:
    """Return the first period that a fit at this cutoff sees."""
    return max(0, cutoff - window) if window else 0


def is_users(model: object) -> bool:
    """Say whether a model runs code that is not dmfm's."""
    return getattr(model, "wraps_users_code", False) or not type(model).__module__.startswith("dmfm.")


@contextmanager
def _reported(model: object) -> Iterator[None]:
    """Turn any error in a user's model into a failure of that model, so that the other methods still run."""
    try:
        yield
    except Exception as error:
        if isinstance(error, FAILURES) or not is_users(model):
            raise
        raise InputError(describe_failure(error)) from error


def describe_failure(failure: BaseException) -> str:
    """Return the reason why a model failed, for the user."""
    return str(failure) if isinstance(failure, InputError) else f"{type(failure).__name__}: {failure}"
