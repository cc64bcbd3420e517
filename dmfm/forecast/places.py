"""The forecast of each place: its departures, its arrivals, and the running balance of the two.

A place's errors run on from period to period, and its arrivals and departures move together, since a station
cannot lend a bike that it has not got. So the balance is calibrated on its own past errors, each divided by
the root of the arrivals and departures that were expected so far.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dmfm.arrays import Array
from dmfm.forecast.calibration import Calibration, Estimates, is_whole
from dmfm.forecast.labelled import estimate_columns
from dmfm.forecast.record import PastForecasts, Record, recorded_cutoffs
from dmfm.series.arrivals import counted_arrivals, expected_arrivals, lag_shares
from dmfm.series.history import History
from dmfm.series.route_values import RouteForecast
from dmfm.series.routes import PlaceIndex, totals_of

QUANTITIES = ("departures", "arrivals", "balance")
TRAVEL_PERIODS = 1500  # the latest periods, from which travel times are estimated
FEW_TRIPS = 3  # the errors of a balance that is made of fewer say little about their scale


def forecast_places(
    coming: RouteForecast, history: History, record: Record | None, levels: Sequence[float]
) -> Estimates:
    """Return the (horizon, places, QUANTITIES) forecast, in the order of a `PlaceIndex`.

    With no `record` there are no intervals.
    """
    index, travel = PlaceIndex.of(*history.labels), _Travel(history, len(coming))
    arrivals = travel.expected(range(length := len(history.counts), length + 1), coming.arrivals[None])[0]
    leaving, arriving = index.by_place(coming.departures, arrivals)
    mean = np.dstack([leaving, arriving, np.cumsum(arriving - leaving, axis=0)])
    if record is None:
        return Estimates(mean, *np.zeros((2, 0, *mean.shape)))
    sums = totals_of(len(index.origins), len(index.destinations))
    forecasts, actual = record.laid_out(sums["destination"])
    past_departures = record.of(sums["origin"])
    past_arrivals = PastForecasts.of_periods(
        travel.expected(record.cutoffs, forecasts), travel.counted(record.cutoffs, actual), history
    )
    _, *of_departures = Calibration(past_departures).estimates(coming.departures, levels)
    _, *of_arrivals = Calibration(past_arrivals).estimates(arrivals, levels)
    of_balance = _balance_bounds(index, past_departures, past_arrivals, mean, levels)
    sides = zip(of_departures, of_arrivals, of_balance)
    return Estimates(
        mean, *(np.stack([*index.by_place(*ends), balance], axis=-1) for *ends, balance in sides)
    )


def place_columns(
    places: Estimates, times: np.ndarray, labels: list[str], levels: Sequence[float]
) -> dict[str, np.ndarray]:
    """Return the columns of places.csv, which has a row for each period and place."""
    columns = {"ds": times.repeat(len(labels)), "place": np.tile(labels, len(times))}
    for index, name in enumerate(QUANTITIES):
        columns |= estimate_columns(name, Estimates(*(part[..., index] for part in places)), levels)
    return columns


def _balance_bounds(
    index: PlaceIndex,
    departures: PastForecasts,
    arrivals: PastForecasts,
    mean: Array,
    levels: Sequence[float],
) -> Array:
    """Return the (2, levels, horizon, places) bounds of the balance in the (horizon, places, 3) `mean`."""
    leaving, arriving = index.by_place(*(past.actual - past.forecasts for past in (departures, arrivals)))
    volumes = np.cumsum(np.abs(index.by_place(departures.forecasts, arrivals.forecasts)).sum(axis=0), axis=1)
    errors = np.where(
        volumes >= FEW_TRIPS, np.cumsum(arriving - leaving, axis=1) / np.sqrt(volumes + 1), np.nan
    )
    past = replace(departures, forecasts=np.zeros_like(errors), actual=errors, lengths=departures.lags + 1)
    expected = np.cumsum(np.abs(mean[..., :2]).sum(axis=2), axis=0)
    _, *multiples = Calibration(past, is_counts=False).estimates(np.zeros_like(expected), levels)
    bounds = mean[..., 2] + np.array(multiples) * np.sqrt(expected + 1) * (expected > 0)
    return np.rint(bounds) + 0.0 if is_whole(departures.actual[:, 0]) else bounds  # adding 0 turns -0 into 0


class _Travel:
    """Moves the destinations' totals to the period in which their trips arrive, if the history says when."""

    def __init__(self, history: History, horizon: int) -> None:
        in_use = history.window(0, history.counts.length_in_use())
        self._first = max(0, recorded_cutoffs(in_use, horizon, None).start - TRAVEL_PERIODS)
        recent = history.window(self._first, len(history.counts))
        times = recent.times_until(len(recent.counts) + horizon)
        self._late = None if times is None else recent.travel_times
        if times is not None and self._late is not None:
            self._numbers, self._by_departure = recent.calendar.period.number(times), recent.counts.total(1)

    def expected(self, cutoffs: range, forecasts: Array) -> Array:
        """Move (cutoffs, horizon, destinations) forecasts, and add the trips that are under way."""
        if self._late is None:
            return forecasts
        shares = lag_shares(self._by_departure, self._late, self._numbers)
        within = range(cutoffs.start - self._first, cutoffs.stop - self._first)
        return expected_arrivals(self._by_departure, shares, self._numbers, within, forecasts)

    def counted(self, cutoffs: range, actual: Array) -> Array:
        """Move the (periods, destinations) counts of the periods after these cutoffs."""
        if self._late is None:
            return actual
        arrived = counted_arrivals(self._by_departure, self._late, self._numbers)[
            cutoffs.start - self._first :
        ][: len(actual)]
        return np.where(np.isnan(actual), np.nan, arrived)
