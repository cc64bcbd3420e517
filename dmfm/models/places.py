"""The forecast of each place: its departures, its arrivals, and the running balance of the two."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from dmfm.estimation.arrays import Array
from dmfm.estimation.balance import balance, balance_bounds
from dmfm.estimation.bands import Bounds, PastForecasts
from dmfm.models.labelled import interval_columns
from dmfm.series.arrivals import counted_arrivals, expected_arrivals, lag_shares
from dmfm.series.history import History
from dmfm.series.sparse import nansum
from dmfm.series.totals import NETWORK, PLACES, actual_totals, totals
from dmfm.time.periods import Integers

QUANTITIES = ("departures", "arrivals", "balance")
TRAVEL_PERIODS = 1500  # the latest periods, from which travel times are estimated


class PlaceIndex(NamedTuple):
    """The places of both axes, each once, and where the origins and the destinations are among them."""

    labels: list[str]
    origins: Integers
    destinations: Integers

    @classmethod
    def of(cls, origins: Sequence[str], destinations: Sequence[str]) -> Self:
        index = {label: position for position, label in enumerate(dict.fromkeys([*origins, *destinations]))}
        sides = (np.array([index[label] for label in side]) for side in (origins, destinations))
        return cls(list(index), *sides)

    def by_place(self, totals: Array) -> Array:
        """Map (..., 1 + origins + destinations) totals to (..., places, 2) departures and arrivals."""
        places = np.zeros((*totals.shape[:-1], len(self.labels), 2))
        places[np.isnan(totals[..., 0])] = np.nan
        _, departures, arrivals = np.split(totals, [1, 1 + len(self.origins)], axis=-1)
        places[..., self.origins, 0], places[..., self.destinations, 1] = departures, arrivals
        return places


class PlaceForecast(NamedTuple):
    mean: Array  # (horizon, places, quantities)
    lower: Array  # (levels, horizon, places, quantities)
    upper: Array

    def columns(self, times: np.ndarray, places: list[str], levels: Sequence[float]) -> dict[str, np.ndarray]:
        """Return the columns of places.csv, which has a row for each period and place."""
        columns = {"ds": times.repeat(len(places)), "place": np.tile(places, len(times))}
        for index, name in enumerate(QUANTITIES):
            intervals = dict(zip(levels, zip(self.lower[..., index], self.upper[..., index])))
            columns |= {name: self.mean[..., index], **interval_columns(name, intervals)}
        return {name: column.ravel() for name, column in columns.items()}


def forecast_places(
    history: History,
    past: PastForecasts,
    coming: Array,
    levels: Sequence[float],
    is_open: np.ndarray | bool = True,
) -> PlaceForecast:
    """Forecast the places from the `coming` totals. `past` has their forecasts up to the history's end."""
    index = PlaceIndex.of(*history.labels)
    past, coming = _by_arrival_time(history, past, coming)
    places = index.by_place(coming * is_open)
    mean = np.dstack([places, balance(places)])
    if not levels:
        return PlaceForecast(mean, *np.zeros((2, 0, *mean.shape)))
    past_places = PastForecasts(index.by_place(past.actual), index.by_place(past.forecasts), past.warm_up)
    bounds = zip(total_bounds(past, coming, levels), balance_bounds(past_places, places, levels))
    lower, upper = (
        np.concatenate([index.by_place(ends * is_open), net[..., None]], axis=-1) for ends, net in bounds
    )
    return PlaceForecast(mean, lower, upper)


def _by_arrival_time(history: History, past: PastForecasts, coming: Array) -> tuple[PastForecasts, Array]:
    """Count the destinations' totals when their trips arrive, if the history has travel times."""
    length = len(history.values)
    recent = history.window(max(0, length - len(past.actual) - TRAVEL_PERIODS), length)
    cutoffs = range(len(recent.values) - len(past.actual), len(recent.values) + 1)
    if recent.travel_times is None or (times := recent.times_until(cutoffs[-1] + len(coming))) is None:
        return past, coming
    numbers, by_departure = recent.calendar.period.number(times), nansum(recent.values, 1)
    actual, forecasts = past.actual.copy(), np.concatenate([past.forecasts, [coming]])
    arrived = counted_arrivals(by_departure, recent.travel_times, numbers)[cutoffs.start :]
    shares, ends = lag_shares(by_departure, recent.travel_times, numbers), slice(-arrived.shape[1], None)
    actual[:, ends] = np.where(np.isnan(actual[:, ends]), np.nan, arrived)
    forecasts[..., ends] = expected_arrivals(by_departure, shares, numbers, cutoffs, forecasts[..., ends])
    return PastForecasts(actual, forecasts[:-1], past.warm_up), forecasts[-1]


def past_totals(past: PastForecasts, floor: float = -np.inf) -> PastForecasts:
    """Sum past forecasts of the routes, each raised to `floor`, and the counts that followed them."""
    forecasts = np.array([totals(np.maximum(forecast, floor)) for forecast in past.forecasts])
    actual = actual_totals(past.actual, np.maximum(past.forecasts[:, 0], floor))
    return PastForecasts(actual, forecasts, past.warm_up)


def total_bounds(past: PastForecasts, coming: Array, levels: Sequence[float]) -> Bounds:
    """Calibrate bounds for the `coming` totals on past totals' errors, as routes' errors are correlated."""
    parts = [past.of_cells(part).calibration(levels).bounds(coming[:, part]) for part in (NETWORK, PLACES)]
    return Bounds(*(np.concatenate(side, axis=-1) for side in zip(*parts)))
