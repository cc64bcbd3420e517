"""A day or longer period that is being judged, beside the trusted ones before it."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dmfm.arrays import Array, Integers
from dmfm.checks.finding import Kind
from dmfm.checks.usual import HOLIDAY, MOST_ALIKE, classes_of
from dmfm.ingest.assemble.activity import Activity
from dmfm.series.panel import Panel
from dmfm.time.periods import DAILY, Period

BASELINE, LEAST_BASELINE = 28, 5  # the trusted days, or longer periods, that show what is usual
LEAST_ALIKE = 2  # of them on the same weekday
ONGOING = 0.5
ENOUGH = 30  # rows or trips, too many to be absent by chance
JUMP, JUMP_FACTOR = 0.05, 3  # a share has jumped if it is this much above the usual, and this many times it
LEAST_AFFECTED = 10  # rows or trips; a share that is made of fewer may jump by chance


def judged_by(panel: Panel) -> Period:
    """Return the period that the checks work in: the day for intraday data, else the panel's own period."""
    return DAILY if panel.calendar.period.is_intraday else panel.calendar.period


@dataclass(frozen=True, eq=False)
class RecentSeries:
    """The latest periods of a panel and their row statistics, with cached sums that the checks share."""

    panel: Panel
    activity: Activity
    record: float = 0  # the most trips in any day, or longer period, before those that are judged

    @cached_property
    def ends(self) -> Array:
        """Each place's departures, then arrivals, as (periods, origins + destinations); NaN if missing."""
        return np.hstack([self.panel.counts.departures, self.panel.counts.arrivals])

    @cached_property
    def departures(self) -> Array:
        """The trips that leave each origin, shaped (periods, origins), with zero where data is missing."""
        return np.nan_to_num(self.ends[:, : len(self.panel.origins)])

    @cached_property
    def _sums(self) -> dict[tuple[bool, bytes], Array]:
        return {}

    def ends_in(self, periods: Integers, fills_gaps: bool = False) -> Array:
        """Sum each place's departures and arrivals over these periods. With `fills_gaps`, NaN counts as 0."""
        if (key := (fills_gaps, periods.tobytes())) not in self._sums:
            self._sums[key] = (np.nansum if fills_gaps else np.sum)(self.ends[periods], axis=0)
        return self._sums[key]

    @cached_property
    def places(self) -> np.ndarray:
        """The origins' labels followed by the destinations', one for each column of `ends`."""
        return np.array(self.panel.origins + self.panel.destinations)

    @cached_property
    def other_end(self) -> Integers:
        """For each origin, then each destination, the index of the same place on the other side, or -1."""
        origins, destinations = self.panel.origins, self.panel.destinations
        leaving, arriving = ({place: at for at, place in enumerate(side)} for side in (origins, destinations))
        of_origins = [len(origins) + arriving[place] if place in arriving else -1 for place in origins]
        return np.array(of_origins + [leaving.get(place, -1) for place in destinations])

    @cached_property
    def largest(self) -> Array:
        """The count of each period's busiest route."""
        periods = (self.panel.counts[at : at + 1] for at in range(len(self.panel.counts)))
        return np.array([np.fmax.reduce(period.stored, axis=None, initial=0) for period in periods])

    @cached_property
    def clock(self) -> Integers:
        """Each period's index within its day, such as 0 to 23 for hourly data; 0 for daily or longer data."""
        times = self.panel.times
        return (
            np.zeros(len(self.ends), int) if times is None else self.panel.calendar.period.slot_of_day(times)
        )

    @cached_property
    def classes(self) -> Integers:
        return classes_of(self.panel)


@dataclass(frozen=True, eq=False)
class JudgedPeriod:
    series: RecentSeries
    periods: Integers  # its own, without gaps: several if the series' periods are shorter than a day
    trusted: list[Integers]  # those of each trusted day or longer period before it, the oldest first
    follows: Collection[Kind]  # the kinds of finding that the day before it has

    @cached_property
    def earlier(self) -> list[Integers]:
        """The period indices of each earlier fault-free day, cut to the hours that the checked day has."""
        clock = self.series.clock
        is_own_hour = np.isin(clock, clock[self.periods])
        same_hours = (periods[is_own_hour[periods]] for periods in self.trusted)
        return [periods for periods in same_hours if len(periods) == len(self.periods)]

    @cached_property
    def ends_before(self) -> Array:
        """Each place's departures and arrivals on the earlier days, shaped (days, origins + destinations)."""
        return np.array([self.series.ends_in(periods) for periods in self.earlier])

    @cached_property
    def alike(self) -> list[Integers]:
        """The period indices of the latest earlier days on the same weekday, or on any if those are few."""
        kind = self.series.classes
        same_day = [periods for periods in self.earlier if kind[periods[0]] == kind[self.periods[0]]]
        return (same_day if len(same_day) >= LEAST_ALIKE else self.earlier)[-MOST_ALIKE:]

    @property
    def margin(self) -> float:
        """A factor that lowers the thresholds while a fault is open, so one milder day does not end it."""
        return ONGOING if "fault" in self.follows else 1

    @property
    def is_holiday(self) -> bool:
        return bool(self.series.classes[self.periods[0]] == HOLIDAY)

    def now(self, by_period: np.ndarray) -> np.ndarray:
        return by_period[self.periods].sum(axis=0)

    def before(self, by_period: np.ndarray) -> np.ndarray:
        """Sum an array of shape (periods, ...) within each earlier fault-free day, to give (days, ...)."""
        return np.array([by_period[periods].sum(axis=0) for periods in self.earlier])

    def on_like_days(self, by_period: np.ndarray) -> np.ndarray:
        return np.array([by_period[periods].sum(axis=0) for periods in self.alike])

    def usual(self, by_period: np.ndarray) -> np.ndarray:
        return np.median(self.on_like_days(by_period), axis=0)


def has_jumped(part: float, whole: float, earlier_parts: np.ndarray, earlier_wholes: np.ndarray) -> bool:
    """Say whether the share part / whole is far above the usual share, earlier_parts / earlier_wholes."""
    shares = earlier_parts[earlier_wholes > 0] / earlier_wholes[earlier_wholes > 0]
    if len(shares) < LEAST_BASELINE or part < LEAST_AFFECTED:
        return False
    usual = float(np.quantile(shares, 0.75))
    halfway_to_all = (1 + usual) / 2  # a large share has no room to triple
    return bool(part / whole > max(usual + JUMP, min(JUMP_FACTOR * usual, halfway_to_all)))
