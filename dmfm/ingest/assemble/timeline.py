"""The series' periods, and the period that each time bucket falls in or the reason that it is left out."""

from dataclasses import replace
from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dmfm.errors import InputError
from dmfm.ingest.assemble.ending import WriteTime, main_span, why_unfinished
from dmfm.ingest.assemble.tallies import Buckets
from dmfm.ingest.tally import Tally
from dmfm.study.keys import SeriesSettings
from dmfm.time.calendar import Calendar
from dmfm.time.frequency import infer_period
from dmfm.time.periods import DAILY, DAY, Period, Times, through

OUTSIDE_SPAN, CLOSED, STRAY, UNFINISHED = -1, -2, -3, -4
LEFT_OUT = {
    OUTSIDE_SPAN: "outside start and end",
    CLOSED: "not a business day",
    STRAY: "dated far from the rest",
    UNFINISHED: "unfinished last period",
}
SHUT = 2 / 3  # service is taken to be shut at a time of day or of the week that is empty this often
MOST_UNFINISHED = 2  # periods at the end: a day that is cut short, and a few rows from after its midnight


class UnfinishedPeriod(NamedTuple):
    label: str
    rows: int
    cause: str
    is_kept: bool


class Timeline:
    """The series' periods. `period_index` has each bucket's period, or a negative key of LEFT_OUT.

    A given `calendar` overrides the settings, and then stray dates and an unfinished period are kept.
    """

    def __init__(
        self, settings: SeriesSettings, buckets: Buckets, written: WriteTime, calendar: Calendar | None = None
    ) -> None:
        self.buckets, self._settings, self._written, self._keeps_all = (
            buckets,
            settings,
            written,
            bool(calendar),
        )
        self.calendar = calendar or _fitted_calendar(settings, buckets.starts)
        self.period_index = np.zeros(len(buckets), int)
        self.is_stray = np.zeros(len(buckets), bool)
        self.unfinished: list[UnfinishedPeriod] = []
        self._start = np.datetime64(settings.start, "s") if settings.start else None
        self._end = through(settings.end) if isinstance(settings.end, date) else None
        self._apply_dates_and_days()
        if self._kept.any():
            self._find_strays()
            self._find_unfinished_periods()
        self.times = self._periods() if self._kept.any() else buckets.starts[:0]
        kept_periods = self.calendar.period.floor(self.kept_starts)
        self.period_index[self._kept] = np.searchsorted(self.times, kept_periods)

    @property
    def kept_starts(self) -> Times:
        """The start of each bucket that falls in one of the series' periods."""
        return self.buckets.starts[self._kept]

    @property
    def kept_buckets(self) -> Buckets:
        """The buckets in the series, one for each period or, if the periods are longer, for each day."""
        period = self.calendar.period if self.calendar.period.is_intraday else DAILY
        return self.buckets.where(self._kept).grouped(period.floor(self.kept_starts))

    @cached_property
    def coarser_period(self) -> Period | None:
        """The period that the rows are usually apart, if it is longer than the series' own."""
        usual = infer_period(self.kept_starts) if len(self.kept_starts) > 2 else self.calendar.period
        return usual if usual.length > self.calendar.period.length else None

    def empty_periods(self, is_gap: np.ndarray) -> Times:
        """Return the periods with no rows, other than gaps and the times when service is usually shut."""
        period = self.calendar.period
        is_empty = ~np.isin(np.arange(len(self.times)), self.period_index) & ~is_gap
        if period.is_intraday and not self.coarser_period:
            for slots in (period.slot_of_day(self.times), period.slots(self.times)):
                occurrences, empties = np.bincount(slots), np.bincount(slots, is_empty)
                is_empty &= ~((occurrences > 1) & (empties >= np.maximum(SHUT * occurrences, 2)))[slots]
        return self.times[is_empty]

    def period_index_of(self, tally: Tally) -> np.ndarray:
        """Return the index of the period that each of the tally's buckets falls in."""
        index = np.minimum(np.searchsorted(self.buckets.starts, tally.starts), len(self.buckets) - 1)
        return self.period_index[index]

    @property
    def _kept(self) -> np.ndarray:
        return self.period_index >= 0

    def _apply_dates_and_days(self) -> None:
        starts, is_closed = self.buckets.starts, ~self.calendar.is_open(self.buckets.starts)
        if self.calendar.period.spans_days and is_closed.any() and (np.diff(starts) >= 7 * DAY).all():
            raise InputError(
                'the rows are weekly or monthly already, so days = "business" would drop each period that '
                "starts on a day off; remove it from [series]"
            )
        self.period_index[is_closed] = CLOSED
        if self._start is not None:
            self.period_index[starts < self._start] = OUTSIDE_SPAN
        if self._end is not None:
            self.period_index[starts > self._end] = OUTSIDE_SPAN

    def _find_strays(self) -> None:
        """Mark the buckets that lie far from the rest. Days off count, or they would look like pauses."""
        inside = self.period_index != OUTSIDE_SPAN
        first, last = main_span(self.buckets.where(inside), self._written)
        days = DAILY.floor(self.buckets.starts)
        is_stray = self._kept & ((days < first) & (self._start is None) | (days > last) & (self._end is None))
        if (self._kept & ~is_stray).any():
            self.is_stray = is_stray
            self.period_index[is_stray & (not self._keeps_all)] = STRAY

    def _find_unfinished_periods(self) -> None:
        period = self.calendar.period
        for _ in range(MOST_UNFINISHED):
            numbers = period.number(self.buckets.starts)
            is_last = self._kept & (numbers == numbers[self._kept][-1])
            why = why_unfinished(self.kept_buckets, self.calendar, self._written)
            if not why or self._is_declared_missing(self.kept_starts[-1]):
                return
            (label,) = period.labels(period.floor(self.kept_starts[-1:]))
            is_kept = self._keeps_all or self._end is not None or not (self._kept & ~is_last).any()
            self.unfinished.append(UnfinishedPeriod(label, self.buckets.rows[is_last].sum(), why, is_kept))
            if is_kept:
                return
            self.period_index[is_last] = UNFINISHED

    def _is_declared_missing(self, bucket: np.datetime64) -> bool:
        return any(not gap.places and gap.covers(bucket, bucket) for gap in self._settings.gaps)

    def _periods(self) -> Times:
        first = self.kept_starts[0] if self._start is None else self._start
        times = self.calendar.between(first, self.kept_starts[-1] if self._end is None else self._end)
        # If each row is a whole week or month, the period that straddles `start` has no row.
        period, starts = self.calendar.period, self.kept_starts
        are_whole = period.spans_days and (period.floor(starts) == starts).all()
        return times[times >= first] if are_whole else times


def _fitted_calendar(settings: SeriesSettings, starts: Times) -> Calendar:
    """Return the study's calendar, shifted to start where the rows do if they are weeks or longer."""
    calendar, own = settings.calendar, infer_period(starts)
    if own.spans_days and own.name == calendar.period.name and not settings.week_start:
        return replace(calendar, period=own)
    return calendar
