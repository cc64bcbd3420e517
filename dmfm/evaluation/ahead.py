"""Forecast the periods after the data, with intervals calibrated on a window of the latest periods."""

from dataclasses import dataclass

import numpy as np

from dmfm.errors import InputError, ModelFailure
from dmfm.estimation.arrays import Array
from dmfm.estimation.bands import PastForecasts
from dmfm.estimation.moments import Sample
from dmfm.estimation.totals import past_totals, total_bounds, totals
from dmfm.evaluation.forecaster import FAILURES, Decomposition, Forecaster, describe
from dmfm.evaluation.resolve import resolve_models
from dmfm.evaluation.settings import LEAST_HISTORY, Settings
from dmfm.models.history import History
from dmfm.models.places import PlaceForecast, forecast_places
from dmfm.models.protocol import LEVELS, RollingModel
from dmfm.models.registry import method
from dmfm.runtime.parallel import one_blas_thread
from dmfm.time.periods import Times

CALIBRATION_PERIODS = 40  # recent cutoffs whose out-of-sample errors set the width of the intervals
CALIBRATION_DIVISOR = 5  # the window is at most the number of periods divided by this


@dataclass(frozen=True, eq=False)
class ForecastResult:
    method: str
    times: Times | np.ndarray  # or the periods' numbers, if the series has no times
    mean: Array  # (horizon, origins, destinations)
    lower: Array  # (levels, horizon, origins, destinations)
    upper: Array
    totals_lower: Array  # (levels, horizon, 1 + origins + destinations)
    totals_upper: Array
    places: PlaceForecast
    extreme: float  # the largest size of any cell, before negative counts were raised to zero
    rehearsal_rmse: float  # one step ahead, in the calibration window


def forecast_ahead(history: History, settings: Settings) -> ForecastResult:
    """Forecast with the settings' one method, fitted once before the calibration window and once to all."""
    length, (name,) = len(history.values), settings.methods
    cutoffs = _calibration_cutoffs(length, settings)
    needs_trend = method(name).detrended or settings.ranks == "auto"
    first_cutoff = settings.warm_up_before(cutoffs.start).start
    series = Decomposition.of(history, first_cutoff, settings.alpha if needs_trend else None)
    model = resolve_models(settings, series, cutoffs.start).models[name]
    try:
        with one_blas_thread():
            past = _past_forecasts(model, series, settings, cutoffs)
            (mean,) = _fitted_at(length, model, series, settings).forecast(range(length, length + 1))
    except FAILURES as failure:
        raise ModelFailure(f"{name} cannot be estimated: {describe(failure)}") from failure
    times = history.times_until(length + settings.horizon)
    lower, upper = past.calibration(LEVELS).bounds(mean)
    floor = _floor(history.values)
    shown = np.maximum(mean, floor)
    past_sums = past_totals(past, floor)
    totals_lower, totals_upper = total_bounds(past_sums, totals(shown), LEVELS)
    return ForecastResult(
        method=name,
        times=length + np.arange(settings.horizon) if times is None else times[length:],
        mean=shown,
        lower=lower,
        upper=upper,
        totals_lower=totals_lower,
        totals_upper=totals_upper,
        places=forecast_places(history, past_sums, totals(shown), LEVELS),
        extreme=float(np.abs(mean).max()),
        rehearsal_rmse=_rmse(past.forecasts[past.warm_up :, 0], past.actual[past.warm_up :]),
    )


def _floor(values: Array) -> float:
    """Return the lowest allowed forecast: zero for counts, and no limit for data with negative values."""
    return -np.inf if (values < 0).any() else 0


def _calibration_cutoffs(length: int, settings: Settings) -> range:
    cutoffs = range(length - max(1, min(CALIBRATION_PERIODS, length // CALIBRATION_DIVISOR)), length)
    if cutoffs.start < LEAST_HISTORY:
        raise InputError(f"got {length} periods; a forecast needs more than {LEAST_HISTORY}")
    if len(settings.warm_up_before(cutoffs.start)) < settings.horizon:
        raise InputError(
            f"a horizon of {settings.horizon} is too long for this history; keep it to a third of the periods"
        )
    return cutoffs


def _fitted_at(cutoff: int, model: RollingModel, series: Decomposition, settings: Settings) -> Forecaster:
    forecaster = Forecaster(model, series, settings.horizon)
    forecaster.refit(Sample(series.detrended.values).move(settings.window_start(cutoff), cutoff))
    return forecaster


def _past_forecasts(
    model: RollingModel, series: Decomposition, settings: Settings, cutoffs: range
) -> PastForecasts:
    """Forecast at the cutoffs with a fit that has not seen them, and at those of the warm-up before them."""
    earlier = settings.warm_up_before(cutoffs.start)
    forecaster = _fitted_at(cutoffs.start, model, series, settings)
    forecasts = forecaster.forecast(range(earlier.start, cutoffs.stop))
    return PastForecasts(series.counts.values[earlier.start :], forecasts, len(earlier))


def _rmse(forecasts: Array, actual: Array) -> float:
    squares = (forecasts - actual) ** 2
    return float(np.sqrt(np.nansum(squares) / (np.count_nonzero(~np.isnan(squares)) or 1)))
