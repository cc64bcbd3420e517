"""What the rows were like in each period, beyond their counts. The checks on new periods read this."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dmfm.ingest.assemble.network import Entries, Network
from dmfm.ingest.assemble.tallies import Buckets
from dmfm.series.panel import Panel, period_totals
from dmfm.time.periods import DAILY, Times

NEVER = np.datetime64("NaT", "s")


@dataclass(frozen=True, eq=False)
class Activity:
    """Statistics of the input rows in each period, over all places, as arrays of shape (periods,)."""

    trips: np.ndarray
    rows: np.ndarray
    lost_rows: np.ndarray  # that were dropped for a blank or unreadable place or count
    entries: np.ndarray  # of the tallies
    even_entries: np.ndarray  # those that sum an even number of rows, as all do if the rows stand twice
    firsts: Times  # the time of the first row, if the periods are days
    lasts: Times

    @classmethod
    def empty(cls, periods: int) -> Self:
        trips, rows, lost_rows, entries, even_entries = np.zeros((5, periods))
        return cls(
            trips, rows, lost_rows, entries, even_entries, np.full(periods, NEVER), np.full(periods, NEVER)
        )

    @classmethod
    def of_array(cls, panel: Panel) -> Self:
        """Return the row statistics of a panel that came as an array, counting each period as one row."""
        activity = cls.empty(len(panel.counts))
        activity.trips[:], activity.rows[:] = np.nan_to_num(period_totals(panel)), 1
        return activity

    @classmethod
    def of_buckets(cls, network: Network) -> Self:
        """Return each period's dropped rows and first and last row times; `add` fills in the other sums."""
        timeline, activity = network.timeline, cls.empty(len(network.timeline.times))
        for *_, tally in network.tallies:
            if tally.lost_starts is not None and tally.lost_rows is not None:
                floors = timeline.calendar.period.floor(tally.lost_starts)
                inside = np.isin(floors, timeline.times) & timeline.calendar.is_open(tally.lost_starts)
                np.add.at(
                    activity.lost_rows,
                    np.searchsorted(timeline.times, floors[inside]),
                    tally.lost_rows[inside],
                )
        if timeline.calendar.period == DAILY and len(timeline.times):
            days = timeline.kept_buckets
            index = np.searchsorted(timeline.times, days.starts)
            activity.firsts[index], activity.lasts[index] = days.firsts, days.lasts
        return activity

    def add(self, entries: Entries) -> None:
        is_even = entries.rows.astype(int) & 1 == 0
        sums = (self.trips, self.rows, self.entries, self.even_entries)
        for array, amounts in zip(sums, (np.nan_to_num(entries.total), entries.rows, None, is_even)):
            array += np.bincount(entries.period, amounts, len(array))

    def since(self, first: int) -> "Activity":
        return Activity(*(array[first:] for array in vars(self).values()))

    def as_buckets(self, periods: np.ndarray) -> Buckets:
        """Return the start, first and last row time, and row count of the daily periods at these indices."""
        return Buckets(
            DAILY.floor(self.firsts[periods]), self.firsts[periods], self.lasts[periods], self.rows[periods]
        )
