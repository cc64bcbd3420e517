"""The forecast of each place: its departures, its arrivals, and the running balance of the two.

A place's errors run on from period to period, and its arrivals and departures move together, since a station
cannot lend a bike that it has not got. So the balance is calibrated on its own past errors, each divided by
the root of the arrivals and departures that were expected so far.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dmfm.arrays import Array
from dmfm.forecast.calibration import Calibration, Estimates, is_whole, tails_of
from dmfm.forecast.labelled import estimate_columns
from dmfm.forecast.output import ModelOutput
from dmfm.forecast.paths import joint_shares
from dmfm.forecast.record import PastForecasts, recorded_cutoffs
from dmfm.series.arrivals import counted_arrivals, expected_arrivals, lag_shares
from dmfm.series.history import History
from dmfm.series.routes import PlaceIndex, totals_of

QUANTITIES = ("departures", "arrivals", "balance")
TRAVEL_PERIODS = 1500  # the latest periods, from which travel times are estimated
FEW_TRIPS = 3  # the errors of a balance that is made of fewer say little about their scale


@dataclass(frozen=True, eq=False)
class PlaceForecast:
    """The places of a model's output, in the order of a `PlaceIndex`."""

    output: ModelOutput

    @cached_property
    def mean(self) -> Array:
        """The (horizon, places, QUANTITIES) forecast."""
        leaving, arriving = self._index.by_place(self.output.coming.departures, self._arrivals)
        return np.dstack([leaving, arriving, np.cumsum(arriving - leaving, axis=0)])

    def estimates(self, levels: Sequence[float]) -> Estimates:
        """Return that with its bounds at these levels."""
        if not levels:
            return Estimates(self.mean, *np.zeros((2, 0, *self.mean.shape)))
        coming = self.output.coming.departures, self._arrivals
        ends = (Calibration(past).quantiles(mean, tails_of(levels)) for past, mean in zip(self._past, coming))
        balances = self._balances(tails_of(levels))
        if is_whole(self._past[0].actual[:, 0]):
            balances = np.rint(balances) + 0.0  # adding 0 turns -0 into 0
        return Estimates(self.mean, *np.split(np.stack([*self._index.by_place(*ends), balances], axis=-1), 2))

    def balance_paths(self, count: int, rng: np.random.Generator) -> Array:
        """Draw (count, horizon, places) joint paths of the balances."""
        past = self._past_balances
        shared = rng.normal(size=(count, len(past.actual)))
        return self._balances(joint_shares(past, self._balance_calibration, shared, rng))

    @cached_property
    def _index(self) -> PlaceIndex:
        return PlaceIndex.of(*self.output.past.labels)

    @cached_property
    def _travel(self) -> "_Travel":
        return _Travel(self.output.past, len(self.output.coming))

    @cached_property
    def _arrivals(self) -> Array:
        length = len(self.output.past.counts)
        return self._travel.expected(range(length, length + 1), self.output.coming.arrivals[None])[0]

    @cached_property
    def _past(self) -> tuple[PastForecasts, PastForecasts]:
        """The past forecasts of the departures, and those of the arrivals."""
        record, travel, sums = self.output.record, self._travel, totals_of(*self.output.past.counts.shape[1:])
        forecasts, actual = record.laid_out(sums["destination"])
        moved = travel.expected(record.cutoffs, forecasts), travel.counted(record.cutoffs, actual)
        return record.of(sums["origin"]), PastForecasts.of_periods(*moved, record.history)

    @cached_property
    def _past_balances(self) -> PastForecasts:
        """The errors of the balances, each over the root of its volume, as outcomes of a forecast of zero."""
        departures, by_place = self._past[0], self._index.by_place
        leaving, arriving = by_place(*(past.actual - past.forecasts for past in self._past))
        volumes = np.cumsum(np.abs(by_place(*(past.forecasts for past in self._past))).sum(axis=0), axis=1)
        errors = np.where(
            volumes >= FEW_TRIPS, np.cumsum(arriving - leaving, axis=1) / np.sqrt(volumes + 1), np.nan
        )
        return replace(departures, forecasts=np.zeros_like(errors), actual=errors)

    @cached_property
    def _balance_calibration(self) -> Calibration:
        return Calibration(self._past_balances, is_counts=False, widens=False)

    def _balances(self, shares: Array) -> Array:
        expected = np.cumsum(np.abs(self.mean[..., :2]).sum(axis=2), axis=0)
        multiples = self._balance_calibration.quantiles(np.zeros_like(expected), shares)
        return self.mean[..., 2] + multiples * np.sqrt(expected + 1) * (expected > 0)


def place_columns(
    places: Estimates, times: np.ndarray, labels: list[str], levels: Sequence[float]
) -> dict[str, np.ndarray]:
    """Return the columns of places.csv, which has a row for each period and place."""
    columns = {"ds": times.repeat(len(labels)), "place": np.tile(labels, len(times))}
    for index, name in enumerate(QUANTITIES):
        columns |= estimate_columns(name, Estimates(*(part[..., index] for part in places)), levels)
    return columns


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
