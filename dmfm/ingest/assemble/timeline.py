"""The series' periods, and what becomes of each step that has rows."""

from dataclasses import replace
from datetime import date

import numpy as np

from dmfm.errors import InputError, counted, some
from dmfm.ingest.assemble.ending import Now, main_span, why_unfinished
from dmfm.ingest.assemble.tallies import Steps
from dmfm.ingest.tally import Tally
from dmfm.study.keys import Gap, SeriesSettings, through
from dmfm.time.calendar import Calendar
from dmfm.time.frequency import grid_of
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
    """`fates` has, for each step, the index of its period or the code of the reason why it has none."""

    def __init__(self, settings: SeriesSettings, steps: Steps, now: Now) -> None:
        self.steps, self._settings, self._now = steps, settings, now
        self.calendar = _fitted_calendar(settings, steps.starts)
        self.fates = np.zeros(len(steps), int)
        self.warnings: list[str] = []
        self.unfinished: str | None = None  # the period's label
        self._start = np.datetime64(settings.start, "s") if settings.start else None
        self._end = through(settings.end) if isinstance(settings.end, date) else None
        self._leave_out_what_the_study_does()
        if self._kept.any():
            self._set_aside_strays()
            self._judge_last_period()
        self.times = self._periods() if self._kept.any() else steps.starts[:0]
        self.fates[self._kept] = np.searchsorted(self.times, self.calendar.period.floor(self.counted))

    @property
    def counted(self) -> Times:
        """The steps that the series holds."""
        return self.steps.starts[self._kept]

    @property
    def counted_steps(self) -> Steps:
        """By day, or by period if that is shorter; a tally that stands in for a lost file may be finer."""
        period = self.calendar.period if self.calendar.period.is_intraday else DAILY
        return self.steps.where(self._kept).grouped(period.floor(self.counted))

    def fates_of(self, tally: Tally) -> np.ndarray:
        """For each of its steps."""
        index = np.minimum(np.searchsorted(self.steps.starts, tally.starts), len(self.steps) - 1)
        return self.fates[index]

    def covered_by(self, gap: Gap) -> slice:
        """A period is missing if any part of it is."""
        start = self.calendar.period.floor(np.array([gap.start], "M8[s]"))[0] if gap.start else None
        return slice(
            None if start is None else int(np.searchsorted(self.times, start)),
            int(np.searchsorted(self.times, through(gap.end), "right")) if gap.end else None,
        )

    @property
    def _kept(self) -> np.ndarray:
        return self.fates >= 0

    def _leave_out_what_the_study_does(self) -> None:
        starts, is_closed = self.steps.starts, ~self.calendar.is_open(self.steps.starts)
        if self.calendar.period.spans_days and is_closed.any() and (np.diff(starts) >= 7 * DAY).all():
            raise InputError(
                'the rows are weekly or monthly already, so days = "business" would drop each period that '
                "starts on a day off; remove it from [series]"
            )
        self.fates[is_closed] = CLOSED
        if self._start is not None:
            self.fates[starts < self._start] = OUTSIDE_SPAN
        if self._end is not None:
            self.fates[starts > self._end] = OUTSIDE_SPAN

    def _set_aside_strays(self) -> None:
        """Days off count here, since leaving them out would open gaps."""
        inside = self.fates != OUTSIDE_SPAN
        first, last = main_span(self.steps.where(inside), self._now)
        days = DAILY.floor(self.steps.starts)
        is_stray = self._kept & ((days < first) & (self._start is None) | (days > last) & (self._end is None))
        if is_stray.any() and (self._kept & ~is_stray).any():
            self.fates[is_stray] = STRAY
            self.warnings.append(
                f"set aside {counted(self.steps.rows[is_stray].sum(), 'row')} with stray dates, far from "
                f"the rest: {some(DAILY.labels(np.unique(days[is_stray])))}; to keep them, set start and "
                "end in [series]"
            )

    def _judge_last_period(self) -> None:
        period = self.calendar.period
        for _ in range(MOST_UNFINISHED):
            numbers = period.number(self.steps.starts)
            is_last = self._kept & (numbers == numbers[self._kept][-1])
            why = why_unfinished(self.counted_steps, self.calendar, self._now)
            if not why or self._is_declared_missing(self.counted[-1]):
                return
            (self.unfinished,) = period.labels(period.floor(self.counted[-1:]))
            if self._end is not None or not (self._kept & ~is_last).any():
                self.warnings.append(f"{self.unfinished} looks incomplete, as {why}; set end to leave it out")
                return
            self.fates[is_last] = UNFINISHED
            self.warnings.append(
                f"set aside the unfinished last period, {self.unfinished}, with "
                f"{counted(self.steps.rows[is_last].sum(), 'row')}: {why}; to keep it, set end in [series]"
            )

    def _is_declared_missing(self, step: np.datetime64) -> bool:
        return any(not gap.places and gap.covers(step, step) for gap in self._settings.missing)

    def _periods(self) -> Times:
        first = self.counted[0] if self._start is None else self._start
        times = self.calendar.between(first, self.counted[-1] if self._end is None else self._end)
        # Rows that are whole periods already have nothing for one that begins before the start.
        are_whole = (
            self.calendar.period.spans_days
            and (self.calendar.period.floor(self.counted) == self.counted).all()
        )
        return times[times >= first] if are_whole else times


def _fitted_calendar(settings: SeriesSettings, starts: Times) -> Calendar:
    """Rows that are weeks, quarters or years already say where each begins."""
    calendar, own = settings.calendar, grid_of(starts)
    if own and own.spans_days and own.name == calendar.period.name and not settings.week_start:
        return replace(calendar, period=own)
    return calendar
