"""Refit one model along a series, detrended if the model asks for it, and forecast in counts."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dmfm.errors import InputError
from dmfm.estimation.arrays import Array
from dmfm.estimation.checks import require_memory
from dmfm.estimation.moments import Sample
from dmfm.estimation.trend import detrend, retrend
from dmfm.models.calibrated import CountModel
from dmfm.models.linear.specs import LinearModel
from dmfm.models.protocol import RollingFit, RollingModel
from dmfm.series.history import History

RESTART_SHARE = 0.02  # the share of new periods after which a fit starts afresh
TOL_MULTIPLE = 30  # the default tolerance then ends a large fit while its sweeps are in single precision
FAILURES = (InputError, np.linalg.LinAlgError, MemoryError)  # of a model, as opposed to bugs


@dataclass(frozen=True, eq=False)
class Decomposition:
    """A series, its trend and the detrended series. A cutoff is given as the number of periods seen."""

    counts: History
    detrended: History
    trend: Array  # just before each cutoff, from `first_cutoff` on
    first_cutoff: int
    alpha: float | None  # None for no trend

    @classmethod
    def of(cls, history: History, first_cutoff: int, alpha: float | None) -> Self:
        if alpha is None:
            return cls(history, history, history.values[:0], first_cutoff, alpha)
        require_memory(2 * history.values.size, "detrending the series")
        x, trend = detrend(history.values, alpha)
        return cls(history, replace(history, values=x), trend[first_cutoff - 1 :].copy(), first_cutoff, alpha)

    def until(self, cutoff: int) -> Self:
        """Drop every value after the cutoff."""
        return replace(
            self,
            counts=self.counts.window(0, cutoff),
            detrended=self.detrended.window(0, cutoff),
            trend=self.trend[: cutoff - self.first_cutoff + 1],
        )

    def retrended(self, path: Array, cutoff: int) -> Array:
        if self.alpha is None:
            return path
        return retrend(path, self.trend[cutoff - self.first_cutoff], self.alpha)


class Forecaster:
    def __init__(self, model: RollingModel, series: Decomposition, horizon: int) -> None:
        self._model, self._series, self._horizon = model, series, horizon
        self._loose_model = _loosened(model)
        self._input = series.detrended if model.detrended else series.counts
        self._fit: RollingFit | None = None
        self._start = self._stop = self._fresh_at = 0

    def refit(self, sample: Sample) -> RollingFit:
        """Fit to the periods that this sample of the detrended series spans."""
        history = self._input.window(sample.start, sample.stop)
        if self._model.detrended:
            history = replace(history, sample=sample)
        # A warm start can stay in a local minimum that a fresh fit has left.
        if self._fit is None or sample.stop - self._fresh_at >= RESTART_SHARE * len(sample):
            self._fit, self._fresh_at = None, sample.stop
        is_costly = self._fit is not None or not sample.dense  # one of the many refits, or of a large series
        self._fit = (self._loose_model if is_costly else self._model).estimate(history, self._fit)
        self._start, self._stop = sample.start, sample.stop
        return self._fit

    def is_current(self, start: int, stop: int) -> bool:
        """Whether a refit to these periods would give the parameters of the latest fit."""
        if self._fit is None or start != self._start or not isinstance(self._model, CountModel):
            return False
        fitted, wanted = (self._input.window(start, end) for end in (self._stop, stop))
        return self._model.training_length(fitted) == self._model.training_length(wanted)

    def is_fresh_at(self, cutoff: int) -> bool:
        """Whether the fit at this cutoff was made without a warm start."""
        return self._fresh_at == cutoff

    def forecast(self, cutoffs: range) -> Array:
        """Return the latest fit's (cutoffs, horizon, *cells) forecasts, in counts."""
        assert self._fit is not None
        history = self._input.window(self._start, cutoffs[-1])
        within = range(cutoffs.start - self._start, cutoffs.stop - self._start)
        paths = self._fit.forecast_from(history, within, self._horizon)
        if paths.shape[1:] != (expected := (self._horizon, *history.values.shape[1:])):
            raise InputError(f"its forecast has shape {paths.shape[1:]}; expected {expected}")
        if self._model.detrended:
            paths = np.array([self._series.retrended(path, cutoff) for path, cutoff in zip(paths, cutoffs)])
        if not np.isfinite(paths).all():
            raise InputError("its forecast is not finite")
        return paths


def _loosened(model: RollingModel) -> RollingModel:
    """Let least squares stop sooner, since its forecasts settle long before its coefficients do.

    The lag-2 estimator has plateaus, on which a looser tolerance would leave it.
    """
    if isinstance(model, LinearModel) and model.estimator == "lse":
        return replace(model, tol=TOL_MULTIPLE * model.tol)
    return model


def describe(failure: BaseException) -> str:
    return str(failure) if isinstance(failure, InputError) else f"{type(failure).__name__}: {failure}"
