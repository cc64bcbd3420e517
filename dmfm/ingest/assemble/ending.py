"""Where the rows really begin and end: without stray dates, and without an unfinished last period."""

from typing import NamedTuple

import numpy as np

from dmfm.ingest.assemble.tallies import Buckets
from dmfm.time.calendar import Calendar
from dmfm.time.frequency import infer_period
from dmfm.time.periods import DAY, MINUTE, PERIODS, SECOND, Period, Times, weekday

USUAL = 0.9  # the quantile of past silences that still counts as usual
FAR = 10  # usual gaps, and at least a month
VERY_FAR = 550 * DAY  # more than any off season
THIN = 0.25  # of a usual day's rows
MINORITY = 0.1  # of all the rows

RECENT = 28  # buckets that a last bucket is compared with
LEAST_COMPARED = 3
GAPS_OF_SILENCE = 10  # rows that come at random leave so long a silence once in 20,000 times
LEAST_SILENCE = 1 / 48  # of a bucket
FURTHEST_ZONE = np.timedelta64(14, "h")  # ahead of UTC


class Now(NamedTuple):
    """When the files were last written or fetched."""

    time: np.datetime64  # in the study's zone, or else in UTC
    is_local: bool

    @property
    def at_the_latest(self) -> np.datetime64:
        return self.time if self.is_local else self.time + FURTHEST_ZONE


def main_span(buckets: Buckets, now: Now) -> tuple[np.datetime64, np.datetime64]:
    """The first and last day, once the few rows that lie far from the rest are left out."""
    days = buckets.grouped(buckets.starts.astype("M8[D]"))
    if len(days) == 1:
        return days.starts[0], days.starts[0]
    gaps, by_size = np.diff(days.starts), np.sort(days.rows)
    # Weighing by rows keeps the strays from setting the bar.
    usual_rows = by_size[np.searchsorted(by_size.cumsum(), MINORITY * by_size.sum())]
    usual_gap = min(_usual_gap(gaps, np.minimum(days.rows[:-1], days.rows[1:])), 366 * DAY)

    def is_stray(run: Buckets, gap: np.timedelta64) -> bool:
        rows = run.rows.sum()
        is_far = gap > max(FAR * usual_gap, 31 * DAY)
        is_unreal = gap > VERY_FAR and is_far and rows < MINORITY * days.rows.sum()
        return bool(rows <= THIN * usual_rows or (is_far and rows <= max(1, usual_rows / 2)) or is_unreal)

    runs = [
        days.where(index) for index in np.split(np.arange(len(days)), np.flatnonzero(gaps > usual_gap) + 1)
    ]
    while len(runs) > 1:
        is_future = (
            runs[-1].starts[0] > now.at_the_latest > runs[-2].starts[-1]
            and runs[-1].rows.sum() <= days.rows.sum() / 2
        )
        if not (is_future or is_stray(runs[-1], runs[-1].starts[0] - runs[-2].starts[-1])):
            break
        runs.pop()
    while len(runs) > 1 and is_stray(runs[0], runs[1].starts[0] - runs[0].starts[-1]):
        runs.pop(0)
    return runs[0].starts[0], runs[-1].starts[-1]


def _usual_gap(gaps: np.ndarray, weights: np.ndarray) -> np.timedelta64:
    return np.quantile(gaps / DAY, USUAL, weights=weights, method="inverted_cdf").astype(int) * DAY


def why_unfinished(buckets: Buckets, calendar: Calendar, now: Now) -> str | None:
    """Why the period of the last bucket is not whole. Its volume has no say."""
    period, last = calendar.period, buckets.starts[-1]
    last_row = last if np.isnat(buckets.lasts[-1]) else buckets.lasts[-1]
    if _is_running(calendar, last_row, now):
        return "it was not over when the files were written"
    if period.spans_days and _lacks_days(np.unique(buckets.starts.astype("M8[D]")), calendar):
        return f"its rows stop on {last.astype('M8[D]')}"
    if stops_early(buckets, period):
        return f"its rows stop at {str(last_row.astype('M8[m]')).replace('T', ' ')}"
    return None


def _is_running(calendar: Calendar, last_row: np.datetime64, now: Now) -> bool:
    start, end = (edge(np.array([last_row]))[0] for edge in (calendar.period.floor, calendar.period.end))
    if not calendar.period.is_intraday:
        last_day = calendar.daily.between(start, end - SECOND)[-1]
        end = last_day + np.timedelta64(calendar.hours[1], "h")
    # Rows later than UTC's clock show that theirs is ahead of it, by an unknown amount.
    clock = now.time if last_row <= now.time else now.at_the_latest
    return bool(start <= clock < end) if now.is_local else bool(start <= now.time and clock < end)


def _lacks_days(days: Times, calendar: Calendar) -> bool:
    """Whether more of the period is left after its last row than the rows usually leave between them."""
    if len(days) < LEAST_COMPARED:
        return False
    end = calendar.period.end(days[-1:])[0]
    if infer_period(days).unit == "M":
        expected = PERIODS["month"].between(days[0], end - SECOND)
        if np.median(np.diff(calendar.period.number(days))) >= 1:  # a row a period, wherever it is dated
            return False
    else:
        expected = calendar.daily.between(days[0], end - SECOND)
        expected = expected[np.isin(weekday(expected), weekday(days)) | (days[-1] - days[0] < 7 * DAY)]
    places = np.searchsorted(expected, days, "right")
    numbers = calendar.period.number(days)
    lasts = np.flatnonzero(np.diff(numbers, append=numbers[-1] + 1))
    left = np.searchsorted(expected, calendar.period.end(days[lasts])) - places[lasts]
    is_habit = len(left) > LEAST_COMPARED and left[:-1].min() > 0 and left[-1] <= left[:-1].max()
    return bool(left[-1] >= np.quantile(np.diff(places), USUAL, method="lower") and not is_habit)


def stops_early(buckets: Buckets, period: Period) -> bool:
    """Say whether the last bucket's rows stop earlier than in recent buckets, by more than chance."""
    earlier = buckets.where(np.flatnonzero(~np.isnat(buckets.lasts[:-1])))
    alike = earlier.where(period.slot_of_day(earlier.starts) == period.slot_of_day(buckets.starts[-1:]))
    compared = (alike if len(alike) >= LEAST_COMPARED else earlier).where(slice(-RECENT, None))
    if len(compared) < LEAST_COMPARED or np.isnat(buckets.lasts[-1]):
        return False
    early, usual = np.quantile((compared.lasts - compared.starts) / SECOND, [1 - USUAL, 0.5])
    own_gap = (buckets.lasts[-1] - buckets.firsts[-1]) / SECOND / max(buckets.rows[-1] - 1, 1)
    margin = max(
        2 * (usual - early), GAPS_OF_SILENCE * own_gap, LEAST_SILENCE * period.minutes * MINUTE / SECOND
    )
    return bool((buckets.lasts[-1] - buckets.starts[-1]) / SECOND < early - margin)
