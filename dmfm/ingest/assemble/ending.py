"""Finding stray dates at either end of the rows, and telling whether the last period is unfinished."""

from itertools import pairwise, takewhile
from typing import NamedTuple

import numpy as np

from dmfm.ingest.assemble.tallies import Buckets
from dmfm.time.calendar import Calendar
from dmfm.time.frequency import infer_period
from dmfm.time.periods import DAY, MINUTE, PERIODS, SECOND, Period, Times, weekday

USUAL = 0.9  # the quantile of earlier pauses between rows that still counts as usual
FAR = 10  # times the usual pause, and at least a month
VERY_FAR = 550 * DAY  # more than any off season
THIN = 0.25  # a run of days is stray if it has at most this share of a usual day's rows
QUIET_START = 3 * DAY  # a few rows no longer than this before the rest are a slow start, and no strays
MINORITY = 0.1  # a share of all the rows

RECENT = 28  # buckets that a last bucket is compared with
LEAST_EARLIER = 3
SILENT_PAUSES = 10  # a silence of this many mean pauses between rows has a chance of 1 in 20,000
LEAST_SILENCE = 1 / 48  # as a share of a bucket
FURTHEST_ZONE = np.timedelta64(14, "h")  # ahead of UTC


class WriteTime(NamedTuple):
    """When the files were last written or fetched."""

    time: np.datetime64  # in the study's zone, or else in UTC
    is_local: bool

    @property
    def at_the_latest(self) -> np.datetime64:
        """The latest possible local time of writing, which is UTC + 14 hours if the time zone is unknown."""
        return self.time if self.is_local else self.time + FURTHEST_ZONE


def main_span(buckets: Buckets, written: WriteTime) -> tuple[np.datetime64, np.datetime64]:
    """Return the data's first and last day, ignoring small groups of stray dates far from the rest."""
    days = buckets.grouped(buckets.starts.astype("M8[D]"))
    if len(days) == 1:
        return days.starts[0], days.starts[0]
    pauses, by_size = np.diff(days.starts), np.sort(days.rows)
    # Days are weighted by their rows, so that the strays do not define what is usual.
    usual_rows = by_size[np.searchsorted(by_size.cumsum(), MINORITY * by_size.sum())]
    usual_pause = min(_usual_pause(pauses, np.minimum(days.rows[:-1], days.rows[1:])), 366 * DAY)

    def is_stray(run: Buckets, pause: np.timedelta64) -> bool:
        rows = run.rows.sum()
        is_far = pause > max(FAR * usual_pause, 31 * DAY)
        is_misdated = pause > VERY_FAR and is_far and rows < MINORITY * days.rows.sum()
        return bool(rows <= THIN * usual_rows or (is_far and rows <= max(1, usual_rows / 2)) or is_misdated)

    run_starts = np.flatnonzero(pauses > usual_pause) + 1
    runs = [days.where(index) for index in np.split(np.arange(len(days)), run_starts)]
    while len(runs) > 1:
        before, last = runs[-2:]
        is_small = last.rows.sum() <= days.rows.sum() / 2
        is_future = last.starts[0] > written.at_the_latest > before.starts[-1] and is_small
        if not (is_future or is_stray(last, last.starts[0] - before.starts[-1])):
            break
        runs.pop()
    pauses_after = [later.starts[0] - run.starts[-1] for run, later in pairwise(runs)]
    strays = len(list(takewhile(lambda pair: is_stray(*pair), zip(runs, pauses_after))))
    while strays and pauses_after[strays - 1] <= QUIET_START:
        strays -= 1
    return runs[strays].starts[0], runs[-1].starts[-1]


def _usual_pause(pauses: np.ndarray, weights: np.ndarray) -> np.timedelta64:
    return np.quantile(pauses / DAY, USUAL, weights=weights, method="inverted_cdf").astype(int) * DAY


def why_unfinished(buckets: Buckets, calendar: Calendar, written: WriteTime) -> str | None:
    """Say why the last period is unfinished, or return None. Low volume alone is never a reason."""
    period, last = calendar.period, buckets.starts[-1]
    last_row = last if np.isnat(buckets.lasts[-1]) else buckets.lasts[-1]
    if _is_running(calendar, last_row, written):
        return "it was not over when the files were written"
    if period.spans_days and _lacks_days(np.unique(buckets.starts.astype("M8[D]")), calendar):
        return f"its rows stop on {last.astype('M8[D]')}"
    if stops_early(buckets, period):
        return f"its rows stop at {str(last_row.astype('M8[m]')).replace('T', ' ')}"
    return None


def _is_running(calendar: Calendar, last_row: np.datetime64, written: WriteTime) -> bool:
    """Say whether the period that holds the time `last_row` had not ended when the files were written."""
    start, end = (edge(np.array([last_row]))[0] for edge in (calendar.period.floor, calendar.period.end))
    if not calendar.period.is_intraday:
        last_day = calendar.daily.between(start, end - SECOND)[-1]
        end = last_day + np.timedelta64(calendar.hours[1], "h")
    # A row later than the time in UTC shows that local time is ahead of UTC, by an unknown amount.
    clock = written.time if last_row <= written.time else written.at_the_latest
    return bool(start <= clock < end) if written.is_local else bool(start <= written.time and clock < end)


def _lacks_days(days: Times, calendar: Calendar) -> bool:
    """Say whether the last week or longer period lacks its final days, given the `days` that have rows."""
    if len(days) < LEAST_EARLIER:
        return False
    end = calendar.period.end(days[-1:])[0]
    if infer_period(days).unit == "M":
        expected = PERIODS["month"].between(days[0], end - SECOND)
        if np.median(np.diff(calendar.period.number(days))) >= 1:  # a row a period, wherever it is dated
            return False
    else:
        expected = calendar.daily.between(days[0], end - SECOND)
        expected = expected[np.isin(weekday(expected), weekday(days)) | (days[-1] - days[0] < 7 * DAY)]
    positions = np.searchsorted(expected, days, "right")
    numbers = calendar.period.number(days)
    lasts = np.flatnonzero(np.diff(numbers, append=numbers[-1] + 1))
    days_left = np.searchsorted(expected, calendar.period.end(days[lasts])) - positions[lasts]
    always_ends_early = (
        len(days_left) > LEAST_EARLIER and days_left[:-1].min() > 0 and days_left[-1] <= days_left[:-1].max()
    )
    return bool(
        days_left[-1] >= np.quantile(np.diff(positions), USUAL, method="lower") and not always_ends_early
    )


def stops_early(buckets: Buckets, period: Period) -> bool:
    """Say whether the last time bucket's rows end unusually early in it, as if the file were cut off."""
    earlier = buckets.where(np.flatnonzero(~np.isnat(buckets.lasts[:-1])))
    alike = earlier.where(period.slot_of_day(earlier.starts) == period.slot_of_day(buckets.starts[-1:]))
    compared = (alike if len(alike) >= LEAST_EARLIER else earlier).where(slice(-RECENT, None))
    if len(compared) < LEAST_EARLIER or np.isnat(buckets.lasts[-1]):
        return False
    early, usual = np.quantile((compared.lasts - compared.starts) / SECOND, [1 - USUAL, 0.5])
    mean_pause = (buckets.lasts[-1] - buckets.firsts[-1]) / SECOND / max(buckets.rows[-1] - 1, 1)
    least_margin = LEAST_SILENCE * period.minutes * MINUTE / SECOND
    margin = max(2 * (usual - early), SILENT_PAUSES * mean_pause, least_margin)
    return bool((buckets.lasts[-1] - buckets.starts[-1]) / SECOND < early - margin)
