"""Seasons off: the dates of the year on which a network, or a place, has had no trips in any recent year.

The series is summed to days, unless its periods are longer; those are called days here too. Arrays have a
column for the network, then for each origin, then for each destination.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from typing import Self

import numpy as np

from dmfm.arrays import Array, Integers, Mask
from dmfm.errors import some
from dmfm.series.closures import Closure, closed_places
from dmfm.series.counts import changed
from dmfm.series.history import History
from dmfm.series.panel import Panel
from dmfm.series.routes import Labels
from dmfm.time.periods import DAILY, DAY, Period, Times, month

YEAR = 365 * DAY
YEARS = 3  # the latest, which must agree
LEAST_DAYS = 7  # of a season, so that a weekly day off makes none
LOST_TRIPS = 30  # that a place would usually have had on those dates, too many to be absent by chance
STRAY = 0.01  # a day with no more than this share of a day in service, such as a trial run, is quiet
MATERIAL = 0.01  # the share of the trips from which a place with one such year is worth a warning
DATES = 12 * 31
BLOCK = 2**22  # periods times places that are summed at a time


@dataclass(frozen=True, eq=False)
class OffSeasons:
    """What the periods before a cutoff say of the seasons off.

    Attributes
    ----------
    dates : (DATES, columns), which were quiet in two years or more, and never busy
    once : the same for those that have been seen in only one year
    days, was_off : the days so far, and (days, columns) whether each lay in a season off
    """

    period: Period
    dates: Mask
    once: Mask
    days: Times
    was_off: Mask

    @classmethod
    def of(cls, history: History) -> Self:
        """Find the seasons off in a history. A closure counts as a time without trips."""
        period = history.calendar.period if history.calendar.period.spans_days else DAILY
        times = history.times_until(len(history.counts))
        if times is None or len(history.labels) != 2 or period.length >= YEAR or times[-1] - times[0] < YEAR:
            return cls.none()
        days, firsts = np.unique(period.floor(times), return_index=True)
        trips, date = np.abs(_daily_trips(history, times, firsts)), _date_of_year(period, days)
        is_busy = trips > STRAY * np.nansum(trips, axis=0) / np.maximum(np.sum(trips > 0, axis=0), 1)
        is_quiet = ~np.isnan(trips) & ~is_busy & np.logical_or.accumulate(is_busy)
        dates, once = np.zeros((2, DATES, trips.shape[1]), bool)
        was_off, recent = np.zeros(trips.shape, bool), days > days[-1] - YEARS * YEAR
        least = 1 if period.spans_days else LEAST_DAYS
        for column in np.flatnonzero(is_quiet[recent].sum(axis=0) >= least):
            own = trips[recent, column], is_busy[recent, column], is_quiet[recent, column]
            dates[:, column], once[:, column] = _quiet_dates(date[recent], *own, least)
            was_off[:, column] = _runs_through(dates[date, column], ~is_busy[:, column])
        is_material = np.nansum(trips[recent], axis=0) >= MATERIAL * np.nansum(trips[recent, 0])
        return cls(period, dates, once & is_material, days, was_off)

    @classmethod
    def none(cls) -> Self:
        never = np.zeros((DATES, 1), bool)
        return cls(DAILY, never, never, np.zeros(0, "M8[s]"), never[:0])

    def __bool__(self) -> bool:
        return bool(self.dates.any())

    def has_network_off(self, times: Times) -> Mask:
        """Flag the times, past or coming, that lie in a season off of the whole network."""
        return self._at(times)[:, 0]

    def places_off(self, times: Times, origins: int) -> list[Mask]:
        """Flag the (times, origins) and the (times, destinations) that lie in a season off."""
        is_off = self._at(times)
        return np.split(is_off[:, 1:] | is_off[:, :1], [origins], axis=1)

    def seasonal_places(self, origins: int) -> list[Mask]:
        """Flag the origins and the destinations that have a season off while the network runs."""
        return np.split((self.dates[:, 1:] & ~self.dates[:, :1]).any(axis=0), [origins])

    def masked(self, history: History) -> History:
        """Return the history with gaps in its seasons off, which say nothing about demand in service."""
        if not self:
            return history
        counts = history.counts
        gaps = self.places_off(history.stamps_until(len(counts)), counts.shape[1])
        return changed(history, values=counts.with_gaps(*gaps))

    def doubt(self, coming: Times, labels: Labels) -> str | None:
        """Return a warning if some of the coming times were quiet in the one year that has been seen."""
        if not self.once.any():
            return None
        columns = np.flatnonzero((is_doubtful := self.once[_date_of_year(self.period, coming)]).any(axis=0))
        if not len(columns):
            return None
        names = np.array(["", *labels[0], *labels[1]])[columns]
        where = "" if columns[0] == 0 else f" at {some(list(dict.fromkeys(names.tolist())))}"
        (first,) = self.period.labels(coming[is_doubtful.any(axis=1)][:1])
        return (
            f"a year before {first} there were no trips{where}. One such year is taken for an outage, so "
            "service is assumed to go on. If it is a season off, list its coming dates under closed"
        )

    def _at(self, times: Times) -> Mask:
        is_off, days = self.dates[_date_of_year(self.period, times)], self.period.floor(times)
        is_past = np.isin(days, self.days)
        is_off[is_past] = self.was_off[np.searchsorted(self.days, days[is_past])]
        return is_off


def _date_of_year(period: Period, times: Times) -> Integers:
    if period.spans_days:
        return period.slots(period.floor(times))
    return 31 * month(times) + (times.astype("M8[D]") - times.astype("M8[M]")) // DAY


def _daily_trips(history: History, times: Times, firsts: Integers) -> Array:
    """Return the (days, columns) trips, or NaN where none of a day is known. Days start at the `firsts`."""
    counts, edges, sums = history.counts, np.append(firsts, len(times)), []
    days_at_once = ceil(BLOCK * len(firsts) / (len(times) * sum(counts.shape[1:])))
    for first in range(0, len(firsts), days_at_once):
        own = edges[first : first + days_at_once + 1]
        block = counts[own[0] : own[-1]]
        closed = closed_places(history.closures, history.calendar, times[own[0] : own[-1]], history.labels)
        is_known, trips = (
            ~np.hstack(block.gaps()) | np.hstack(closed),
            np.hstack([block.total(2), block.total(1)]),
        )
        is_known, trips = (np.add.reduceat(each, own[:-1] - own[0]) for each in (is_known, trips))
        sums.append(np.where(is_known, trips, np.nan))
    ends = np.concatenate(sums)
    return np.column_stack([np.where(np.isnan(ends).all(axis=1), np.nan, np.nansum(ends, axis=1) / 2), ends])


def _quiet_dates(
    date: Integers, trips: Array, is_busy: Mask, is_quiet: Mask, least: int
) -> tuple[Mask, Mask]:
    """Return one column's dates off, and those that one year alone suggests. The arguments are by day."""
    busy, quiet = (np.bincount(date, each, DATES) for each in (is_busy, is_quiet))
    if not is_busy.any():
        return busy > 0, busy > 0
    run = np.cumsum(busy > 0) % np.count_nonzero(busy)  # a run goes on over the turn of the year
    quiet_years = np.where(busy, 0, quiet)
    has_reopened = np.bincount(date, is_quiet & (np.cumsum(is_busy) < is_busy.sum()), DATES) * (busy == 0)
    length, days, twice, reopened = (
        np.bincount(run, each)[run] for each in (quiet_years > 0, quiet_years, quiet_years > 1, has_reopened)
    )
    is_run = (busy == 0) & (length >= least) & (days * np.nanmean(trips) >= LOST_TRIPS) & (reopened > 0)
    last = np.flatnonzero(is_busy | is_quiet)[-1]
    is_running_on = is_busy[last] and busy[date[last]] == 1 and quiet[date[last]] > 0
    is_run &= not (is_running_on and quiet[date[last]] > 1)  # it has trips on a date that was always quiet
    return is_run & (twice > 0), is_run & (twice == 0) & (not is_running_on)


def _runs_through(is_off_date: Mask, is_idle: Mask) -> Mask:
    """Flag the runs of idle days that meet a date off. One that has not ended counts only up to the last."""
    run = np.cumsum(~is_idle)
    is_off = is_idle & (np.bincount(run, is_off_date & is_idle)[run] > 0)
    is_overdue = (run == run[-1]) & (np.cumsum(is_off_date) == is_off_date.sum()) & ~is_off_date
    return is_off & ~is_overdue


def seasons_off_in(panel: Panel, closures: Sequence[Closure] = ()) -> OffSeasons:
    """Find the seasons off in a panel, whose `closures` are gaps in it."""
    places = panel.origins, panel.destinations
    return OffSeasons.of(History(panel.counts, panel.times, panel.calendar, places=places, closures=closures))
