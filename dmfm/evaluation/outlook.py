"""The forecast of the periods after the data, with intervals from a rehearsal on the latest ones."""

from dataclasses import dataclass

import numpy as np

from dmfm.errors import InputError, ModelFailure
from dmfm.estimation.bands import Calibration
from dmfm.estimation.linalg import Array
from dmfm.estimation.moments import Sample
from dmfm.evaluation.forecaster import FAILURES, Forecaster, Scales, describe
from dmfm.evaluation.result import LEVELS
from dmfm.evaluation.settings import LEAST_HISTORY, Settings
from dmfm.models.history import History
from dmfm.models.protocol import RollingModel
from dmfm.parallel import one_blas_thread
from dmfm.periods import Times

REHEARSAL = 40  # recent origins whose out-of-sample errors set the width of the intervals
REHEARSAL_SHARE = 5  # but at most one in this many periods


@dataclass(frozen=True, eq=False)
class Outlook:
    method: str
    times: Times | np.ndarray  # or the periods' numbers, if the series has no times
    mean: Array  # (horizon, origins, destinations)
    lower: Array  # (levels, horizon, origins, destinations)
    upper: Array
    extreme: float  # the largest size of any cell, before negative counts were raised to zero
    rehearsal_rmse: float  # one step ahead


def forecast_ahead(history: History, settings: Settings) -> Outlook:
    """By the settings' one method. It is fitted twice: before the rehearsal, and to all the data."""
    length, (name,) = len(history.values), settings.methods
    rehearsal = _rehearsal_origins(length, settings)
    scales = Scales.of(history, settings.warm_up_before(rehearsal.start).start, settings.alpha)
    model = settings.named_models(settings.choose_ranks(scales.detrended.values[: rehearsal.start]))[name]
    try:
        with one_blas_thread():
            calibration, rehearsal_rmse = _rehearse(model, scales, settings, rehearsal)
            (mean,) = _fitted_at(length, model, scales, settings).forecast(range(length, length + 1))
    except FAILURES as failure:
        raise ModelFailure(f"{name} cannot be estimated: {describe(failure)}") from failure
    times = history.times_until(length + settings.horizon)
    lower, upper = calibration.bounds(mean)
    return Outlook(
        method=name,
        times=length + np.arange(settings.horizon) if times is None else times[length:],
        mean=mean if (history.values < 0).any() else np.maximum(mean, 0),
        lower=lower,
        upper=upper,
        extreme=float(np.abs(mean).max()),
        rehearsal_rmse=rehearsal_rmse,
    )


def _rehearsal_origins(length: int, settings: Settings) -> range:
    origins = range(length - max(1, min(REHEARSAL, length // REHEARSAL_SHARE)), length)
    if origins.start < LEAST_HISTORY:
        raise InputError(f"got {length} periods; a forecast needs more than {LEAST_HISTORY}")
    if len(settings.warm_up_before(origins.start)) < settings.horizon:
        raise InputError(
            f"a horizon of {settings.horizon} is too long for this history; keep it to a third of the periods"
        )
    return origins


def _fitted_at(origin: int, model: RollingModel, scales: Scales, settings: Settings) -> Forecaster:
    forecaster = Forecaster(model, scales, settings.horizon)
    forecaster.refit(Sample(scales.detrended.values).move(settings.window_start(origin), origin))
    return forecaster


def _rehearse(
    model: RollingModel, scales: Scales, settings: Settings, origins: range
) -> tuple[Calibration, float]:
    """Forecast the latest periods with a fit that has not seen them, and learn from the errors."""
    y, warm_up = scales.counts.values, settings.warm_up_before(origins.start)
    forecaster = _fitted_at(origins.start, model, scales, settings)
    calibration = Calibration(y[warm_up.start : warm_up.stop], forecaster.forecast(warm_up), LEVELS)
    forecasts, actual = forecaster.forecast(origins), y[origins.start :]
    for forecast, period in zip(forecasts, actual):
        calibration.advance(forecast, period)
    squares = (forecasts[:, 0] - actual)[~np.isnan(actual)] ** 2
    return calibration, float(np.sqrt(squares.mean())) if squares.size else 0.0
