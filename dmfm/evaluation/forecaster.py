"""One model moving through a series: fitted on the scale that it asks for, forecasting in counts."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dmfm.errors import InputError
from dmfm.estimation.arrays import Array
from dmfm.estimation.checks import require_memory
from dmfm.estimation.moments import Sample
from dmfm.estimation.trend import detrend, retrend
from dmfm.models.history import History
from dmfm.models.protocol import RollingFit, RollingModel

DRIFT = 0.02  # the share of new periods after which a fit starts afresh
FAILURES = (InputError, np.linalg.LinAlgError, MemoryError)  # of a model, as opposed to bugs


@dataclass(frozen=True, eq=False)
class Scales:
    """A series as it is and less its trend. An origin is the number of periods seen."""

    counts: History
    detrended: History
    trend: Array  # just before each origin, from `first_origin` on
    first_origin: int
    alpha: float | None  # None for no trend

    @classmethod
    def of(cls, history: History, first_origin: int, alpha: float | None) -> Self:
        if alpha is None:
            return cls(history, history, history.values[:0], first_origin, alpha)
        require_memory(2 * history.values.size, "detrending the series")
        x, trend = detrend(history.values, alpha)
        return cls(history, replace(history, values=x), trend[first_origin - 1 :].copy(), first_origin, alpha)

    def until(self, origin: int) -> Self:
        """With no value that lies after the origin."""
        return replace(
            self,
            counts=self.counts.window(0, origin),
            detrended=self.detrended.window(0, origin),
            trend=self.trend[: origin - self.first_origin + 1],
        )

    def retrended(self, path: Array, origin: int) -> Array:
        if self.alpha is None:
            return path
        return retrend(path, self.trend[origin - self.first_origin], self.alpha)


class Forecaster:
    def __init__(self, model: RollingModel, scales: Scales, horizon: int) -> None:
        self._model, self._scales, self._horizon = model, scales, horizon
        self._series = scales.detrended if model.detrended else scales.counts
        self._fit: RollingFit | None = None
        self._start = self._fresh_at = 0

    def refit(self, sample: Sample) -> RollingFit:
        """Fit to the periods that this sample of the detrended series spans."""
        history = self._series.window(sample.start, sample.stop)
        if self._model.detrended:
            history = replace(history, sample=sample)
        # A warm start can stay in a local minimum that a fresh fit has left.
        if self._fit is None or sample.stop - self._fresh_at >= DRIFT * len(sample):
            self._fit, self._fresh_at = None, sample.stop
        self._fit, self._start = self._model.estimate(history, self._fit), sample.start
        return self._fit

    def is_fresh_at(self, origin: int) -> bool:
        """Whether the fit at this origin started from nothing."""
        return self._fresh_at == origin

    def forecast(self, origins: range) -> Array:
        """(origins, horizon, *cells) in counts, by the latest fit."""
        assert self._fit is not None
        history = self._series.window(self._start, origins[-1])
        within = range(origins.start - self._start, origins.stop - self._start)
        paths = self._fit.forecast_from(history, within, self._horizon)
        if paths.shape[1:] != (expected := (self._horizon, *history.values.shape[1:])):
            raise InputError(f"its forecast has shape {paths.shape[1:]}; expected {expected}")
        if self._model.detrended:
            paths = np.array([self._scales.retrended(path, origin) for path, origin in zip(paths, origins)])
        if not np.isfinite(paths).all():
            raise InputError("its forecast is not finite")
        return paths


def describe(failure: BaseException) -> str:
    return str(failure) if isinstance(failure, InputError) else f"{type(failure).__name__}: {failure}"
