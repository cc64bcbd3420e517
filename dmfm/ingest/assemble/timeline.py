"""The series' periods, and what becomes of each bucket that has rows."""

from dataclasses import replace
from datetime import date

import numpy as np

from dmfm.errors import InputError, counted, some
from dmfm.ingest.assemble.ending import Now, main_span, why_unfinished
from dmfm.ingest.assemble.tallies import Buckets
from dmfm.ingest.tally import Tally
from dmfm.study.keys import Gap, SeriesSettings, through
from dmfm.time.calendar import Calendar
from dmfm.time.frequency import infer_period
from dmfm.time.periods import DAILY, DAY, Times

OUTSIDE_SPAN, CLOSED, STRAY, UNFINISHED = -1, -2, -3, -4
LEFT_OUT = {
    OUTSIDE_SPAN: "outside start and end",
    CLOSED: "not a business day",
    STRAY: "dated far from the rest",
    UNFINISHED: "unfinished last period",
}
MOST_UNFINISHED = 2  # a day that is cut short may be followed by a few rows from just after midnight


class Timeline:
    """`period_index` has each bucket's period, or a negative key of LEFT_OUT if it is left out."""

    def __init__(self, settings: SeriesSettings, buckets: Buckets, now: Now) -> None:
        self.buckets, self._settings, self._now = buckets, settings, now
        self.calendar = _fitted_calendar(settings, buckets.starts)
        self.period_index = np.zeros(len(buckets), int)
        self.warnings: list[str] = []
        self.unfinished: str | None = None  # the period's label
        self._start = np.datetime64(settings.start, "s") if settings.start else None
        self._end = through(settings.end) if isinstance(settings.end, date) else None
        self._leave_out_what_the_study_does()
        if self._kept.any():
            self._set_aside_strays()
            self._judge_last_period()
        self.times = self._periods() if self._kept.any() else buckets.starts[:0]
        self.period_index[self._kept] = np.searchsorted(
            self.times, self.calendar.period.floor(self.kept_starts)
        )

    @property
    def kept_starts(self) -> Times:
        """The buckets that the series holds."""
        return self.buckets.starts[self._kept]

    @property
    def kept_buckets(self) -> Buckets:
        """By day, or by period if that is shorter; a tally that stands in for a lost file may be finer."""
        period = self.calendar.period if self.calendar.period.is_intraday else DAILY
        return self.buckets.where(self._kept).grouped(period.floor(self.kept_starts))

    def period_index_of(self, tally: Tally) -> np.ndarray:
        """For each of its buckets."""
        index = np.minimum(np.searchsorted(self.buckets.starts, tally.starts), len(self.buckets) - 1)
        return self.period_index[index]

    def covered_by(self, gap: Gap) -> slice:
        """A period is missing if any part of it is."""
        start = self.calendar.period.floor(np.array([gap.start], "M8[s]"))[0] if gap.start else None
        return slice(
            None if start is None else int(np.searchsorted(self.times, start)),
            int(np.searchsorted(self.times, through(gap.end), "right")) if gap.end else None,
        )

    @property
    def _kept(self) -> np.ndarray:
        return self.period_index >= 0

    def _leave_out_what_the_study_does(self) -> None:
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

    def _set_aside_strays(self) -> None:
        """Days off count here, since leaving them out would open gaps."""
        inside = self.period_index != OUTSIDE_SPAN
        first, last = main_span(self.buckets.where(inside), self._now)
        days = DAILY.floor(self.buckets.starts)
        is_stray = self._kept & ((days < first) & (self._start is None) | (days > last) & (self._end is None))
        if is_stray.any() and (self._kept & ~is_stray).any():
            self.period_index[is_stray] = STRAY
            self.warnings.append(
                f"set aside {counted(self.buckets.rows[is_stray].sum(), 'row')} with stray dates, far from "
                f"the rest: {some(DAILY.labels(np.unique(days[is_stray])))}; to keep them, set start and "
                "end in [series]"
            )

    def _judge_last_period(self) -> None:
        period = self.calendar.period
        for _ in range(MOST_UNFINISHED):
            numbers = period.number(self.buckets.starts)
            is_last = self._kept & (numbers == numbers[self._kept][-1])
            why = why_unfinished(self.kept_buckets, self.calendar, self._now)
            if not why or self._is_declared_missing(self.kept_starts[-1]):
                return
            (self.unfinished,) = period.labels(period.floor(self.kept_starts[-1:]))
            if self._end is not None or not (self._kept & ~is_last).any():
                self.warnings.append(f"{self.unfinished} looks incomplete, as {why}; set end to leave it out")
                return
            self.period_index[is_last] = UNFINISHED
            self.warnings.append(
                f"set aside the unfinished last period, {self.unfinished}, with "
                f"{counted(self.buckets.rows[is_last].sum(), 'row')}: {why}; to keep it, set end in [series]"
            )

    def _is_declared_missing(self, bucket: np.datetime64) -> bool:
        return any(not gap.places and gap.covers(bucket, bucket) for gap in self._settings.missing)

    def _periods(self) -> Times:
        first = self.kept_starts[0] if self._start is None else self._start
        times = self.calendar.between(first, self.kept_starts[-1] if self._end is None else self._end)
        # Rows that are whole periods already have nothing for one that begins before the start.
        are_whole = (
            self.calendar.period.spans_days
            and (self.calendar.period.floor(self.kept_starts) == self.kept_starts).all()
        )
        return times[times >= first] if are_whole else times


def _fitted_calendar(settings: SeriesSettings, starts: Times) -> Calendar:
    """Rows that are weeks, quarters or years already say where each begins."""
    calendar, own = settings.calendar, infer_period(starts)
    if own.spans_days and own.name == calendar.period.name and not settings.week_start:
        return replace(calendar, period=own)
    return calendar
