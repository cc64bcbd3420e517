"""Forecast the periods after the data, with intervals calibrated on a window of the latest periods."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import starmap
from typing import NamedTuple

import numpy as np

from dmfm.errors import InputError, ModelFailure
from dmfm.estimation.arrays import Array
from dmfm.estimation.bands import Bounds, PastForecasts
from dmfm.estimation.moments import Sample
from dmfm.evaluation.forecaster import FAILURES, Decomposition, Forecaster, describe
from dmfm.evaluation.network import fit_network
from dmfm.evaluation.resolve import resolve_models, resolve_sparse_models
from dmfm.evaluation.settings import LEAST_HISTORY, Settings
from dmfm.models.network.fit import route_bounds
from dmfm.models.places import PlaceForecast, forecast_places, past_totals, total_bounds
from dmfm.models.protocol import LEVELS, RollingModel
from dmfm.models.registry import method
from dmfm.runtime.parallel import one_blas_thread
from dmfm.series.history import History
from dmfm.series.route_matrix import RouteMatrix
from dmfm.series.routes import RouteList
from dmfm.series.sparse import SparseCounts
from dmfm.series.totals import totals
from dmfm.time.periods import Times

CALIBRATION_PERIODS = 40  # recent cutoffs whose out-of-sample errors set the width of the intervals
CALIBRATION_DIVISOR = 5  # the window is at most the number of periods divided by this


@dataclass(frozen=True, eq=False)
class ForecastResult:
    method: str
    times: Times | np.ndarray  # or the periods' numbers, if the series has no times
    routes: RouteList
    mean: Array  # (horizon, origins, destinations), or (horizon, routes) for a sparse series
    lower: Array  # (levels, *mean.shape)
    upper: Array
    totals: Array  # (horizon, 1 + origins + destinations)
    totals_lower: Array  # (levels, *totals.shape)
    totals_upper: Array
    places: PlaceForecast
    extreme: float  # the largest size of any cell, before negative counts were raised to zero
    rehearsal_rmse: float | None  # one step ahead, in the calibration window; a sparse series has none


class OpenShares(NamedTuple):
    """The share of each coming period for which each place is open."""

    origins: Array  # (horizon, origins)
    destinations: Array

    @property
    def is_open(self) -> np.ndarray:
        """Whether each of the (horizon, 1 + origins + destinations) totals can have trips."""
        return np.column_stack([self.origins.max(axis=1), self.origins, self.destinations]).astype(bool)

    def of_routes(self) -> Array:
        return np.minimum(self.origins[:, :, None], self.destinations[:, None])

    def applied(self, step: int, matrix: RouteMatrix) -> RouteMatrix:
        whole = (
            self.origins[step].max() or 1
        )  # a closure of the whole network is at both ends, and counts once
        scales = (
            matrix.row_scales * self.origins[step],
            matrix.column_scales * self.destinations[step] / whole,
        )
        return replace(matrix, row_scales=scales[0], column_scales=scales[1])


class RouteForecast(NamedTuple):
    """The part of the result that depends on how the series is stored."""

    listed: RouteList
    mean: Array
    bounds: Bounds
    totals: Array
    past_totals: PastForecasts
    extreme: float
    rmse: float | None


def forecast_ahead(history: History, settings: Settings, shares: OpenShares | None = None) -> ForecastResult:
    """Forecast with the settings' one method. Without `shares`, every place is open."""
    shares = shares or OpenShares(*(np.ones((settings.horizon, side)) for side in history.values.shape[1:]))
    length, (name,) = len(history.values), settings.methods
    forecast_routes = _sparse_routes if isinstance(history.values, SparseCounts) else _dense_routes
    routes = forecast_routes(history, settings, _calibration_cutoffs(length, settings), shares)
    totals_lower, totals_upper = (
        each * shares.is_open for each in total_bounds(routes.past_totals, routes.totals, LEVELS)
    )
    return ForecastResult(
        method=name,
        times=history.stamps_until(length + settings.horizon)[length:],
        routes=routes.listed,
        mean=routes.mean,
        lower=routes.bounds.lower,
        upper=routes.bounds.upper,
        totals=routes.totals,
        totals_lower=totals_lower,
        totals_upper=totals_upper,
        places=forecast_places(history, routes.past_totals, routes.totals, LEVELS, shares.is_open),
        extreme=routes.extreme,
        rehearsal_rmse=routes.rmse,
    )


def _dense_routes(history: History, settings: Settings, cutoffs: range, shares: OpenShares) -> RouteForecast:
    """Fit once before the calibration window, and once to all the periods."""
    length, (name,), floor = len(history.values), settings.methods, _floor(history.values)
    needs_trend = method(name).detrended or settings.ranks == "auto"
    first_cutoff = settings.warm_up_before(cutoffs.start).start
    series = Decomposition.of(history, first_cutoff, settings.alpha if needs_trend else None)
    model = resolve_models(settings, series, cutoffs.start).models[name]
    with _failing_as(name), one_blas_thread():
        past = _past_forecasts(model, series, settings, cutoffs)
        (mean,) = _fitted_at(length, model, series, settings).forecast(range(length, length + 1))
    open_share = shares.of_routes()
    shown = np.maximum(mean, floor) * open_share
    bounds = Bounds(*(each * open_share for each in past.calibration(LEVELS).bounds(mean)))
    rmse = _rmse(past.forecasts[past.warm_up :, 0], past.actual[past.warm_up :])
    return RouteForecast(
        RouteList.of(history.values),
        shown,
        bounds,
        totals(shown),
        past_totals(past, floor),
        float(np.abs(mean).max()),
        rmse,
    )


def _sparse_routes(history: History, settings: Settings, cutoffs: range, shares: OpenShares) -> RouteForecast:
    """Fit once, since parameters that so many places share hardly depend on the last few periods."""
    length, (name,), routes = len(history.values), settings.methods, RouteList.of(history.values)
    model = resolve_sparse_models(settings, history).models[name]
    history = history.window(settings.window_start(length), length)
    now = range(len(history.values), len(history.values) + 1)
    with _failing_as(name):
        fit = fit_network(model, history)
        past, coming = fit.latest_totals(history, settings.horizon)
        matrices = starmap(shares.applied, enumerate(fit.matrices_from(history, now, coming)))
        steps = [(routes.forecasts(matrix), matrix.totals) for matrix in matrices]
    mean, sums = map(np.array, zip(*steps))
    bounds = Bounds(*map(np.array, zip(*(route_bounds(mean, past, level) for level in LEVELS))))
    return RouteForecast(
        routes, mean, bounds, sums, past, float(mean[:, routes.is_listed].max(initial=0)), None
    )


@contextmanager
def _failing_as(name: str) -> Iterator[None]:
    try:
        yield
    except FAILURES as failure:
        raise ModelFailure(f"{name} cannot be estimated: {describe(failure)}") from failure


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
