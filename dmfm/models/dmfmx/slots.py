"""The seasonal classes into which the tracker sorts periods. A series without times has one slot."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from dmfm.arrays import Integers, Mask
from dmfm.series.history import History, cycle_of, periods_a_day
from dmfm.time.periods import DAY, WEEKS_A_YEAR, Times

DAYS_A_WEEK = 7
UNKNOWN = -1


class Slots(NamedTuple):
    """Each period's seasonal indices, such as its time of day and of week, by which profiles are kept."""

    hour: Integers  # the time of day
    kind: Integers  # the time of day, on a working day or a day off
    slot: Integers  # the place in the week or the year; holidays count as an eighth weekday
    is_holiday: Mask
    year_before: Integers  # the position of the period 52 weeks earlier, or UNKNOWN
    cycle: int  # periods in a week or, if they are longer than a day, in a year
    per_day: int  # periods in a day, or 1
    spans_days: bool = False

    @classmethod
    def of(cls, history: History, periods: int, without: Sequence[str]) -> Self:
        times, calendar = history.times_until(periods), history.calendar
        same, never, unknown = np.zeros(periods, int), np.zeros(periods, bool), np.full(periods, UNKNOWN)
        if times is None or "seasons" in without:
            return cls(same, same, same, never, unknown, cycle=1, per_day=1)
        period = calendar.period
        if period.spans_days:
            slot = period.slots(times)
            return cls(same, same, slot, never, unknown, cycle_of(history), per_day=1, spans_days=True)
        is_holiday, is_off = never, calendar.is_weekend(times)
        if "holidays" not in without and period.is_intraday:  # daily counts are already adjusted for holidays
            is_holiday, is_off = calendar.is_holiday(times), ~calendar.is_working_day(times)
        hour = period.slot_of_day(times)
        return cls(
            hour=hour,
            kind=hour + period.per_day * is_off,
            slot=np.where(is_holiday, DAYS_A_WEEK * period.per_day + hour, period.slots(times)),
            is_holiday=is_holiday,
            year_before=_year_before(times),
            cycle=cycle_of(history),
            per_day=periods_a_day(history),
        )

    @property
    def burn_in(self) -> int:
        """The number of periods before a profile exists: a day if intraday, and otherwise one cycle."""
        return self.per_day if self.per_day > 1 else self.cycle


def _year_before(times: Times) -> Integers:
    wanted = times - WEEKS_A_YEAR * DAYS_A_WEEK * DAY
    found = np.searchsorted(times, wanted)
    return np.where(times[found] == wanted, found, UNKNOWN)


class Recurrence:
    """An index of periods by a label, such as the hour of the week, to find the latest one with a label."""

    def __init__(self, classes: Integers) -> None:
        self._classes, self._span = classes, len(classes) + 1
        self._order = np.argsort(classes, kind="stable")
        self._keys = classes[self._order] * self._span + self._order

    def latest(self, classes: Integers, cutoffs: Integers) -> Integers:
        """For each label in `classes`, return the last period with it before its cutoff, or UNKNOWN."""
        periods = self._order[np.searchsorted(self._keys, classes * self._span + cutoffs) - 1]
        return np.where((self._classes[periods] == classes) & (periods < cutoffs), periods, UNKNOWN)
