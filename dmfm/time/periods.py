"""The supported frequencies, each with its boundaries, seasonal cycle, labels and default horizon.

Times are wall-clock, as datetime64[s]. A period is identified by its start.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dmfm.arrays import Integers
from dmfm.errors import require_choice

Times = NDArray[np.datetime64]
Span = tuple[np.datetime64, np.datetime64]  # from, and up to but not including

SECOND, MINUTE, DAY = np.timedelta64(1, "s"), np.timedelta64(1, "m"), np.timedelta64(1, "D")
MINUTES_A_DAY = 1440
WEEKS_A_YEAR, MONTHS_A_YEAR = 52, 12
EPOCH_WEEKDAY = 3  # numpy counts from 1 January 1970, a Thursday


def weekday(times: Times) -> Integers:
    """Return the day of the week, with Monday as 0."""
    return (times.astype("M8[D]").astype(np.int64) + EPOCH_WEEKDAY) % 7


def minute_of_day(times: Times) -> Integers:
    """Return the minutes since midnight of each time."""
    return times.astype("M8[m]").astype(np.int64) % MINUTES_A_DAY


def month(times: Times) -> Integers:
    """Return the month of the year, with January as 0."""
    return times.astype("M8[M]").astype(np.int64) % 12


def through(end: Any) -> np.datetime64:
    """Return the last second that an inclusive `end` covers: a time itself, or all of a date or a month."""
    moment = np.datetime64(end)
    is_date = np.datetime_data(moment.dtype)[0] in "YMD"
    return (moment + 1).astype("M8[s]") - SECOND if is_date else moment.astype("M8[s]")


@dataclass(frozen=True)
class Period:
    """A frequency, such as hourly or monthly, which maps times to the periods that contain them."""

    name: str  # as `every` spells it
    noun: str
    unit: Literal["m", "D", "M"]  # minutes, days or months
    size: int  # in units
    cycle: Literal["day", "week", "year"]  # the shortest season that a series of such periods shows
    horizon: int  # the periods in a usual forecast, if none is skipped
    phase: int = 0  # units from numpy's epoch to the start of a period

    @property
    def is_intraday(self) -> bool:
        return self.cycle == "day"

    @property
    def spans_days(self) -> bool:
        """Whether the period is longer than a day: a week, a month, a quarter or a year."""
        return self.cycle == "year"

    @property
    def minutes(self) -> int:
        """The period's length in minutes, capped at one day."""
        return self.size if self.is_intraday else MINUTES_A_DAY

    @property
    def per_day(self) -> int:
        """The number of periods in a day; 1 for a day or anything longer."""
        return MINUTES_A_DAY // self.minutes

    @property
    def length(self) -> np.timedelta64:
        """The average length of a period."""
        return np.timedelta64(self.size, self.unit).astype("m8[s]")

    def starting_at(self, time: np.datetime64) -> "Period":
        """Return the same frequency, shifted so that a period starts at this minute, day or month."""
        return replace(self, phase=int(time.astype(f"M8[{self.unit}]").astype(np.int64) % self.size))

    def is_made_of(self, shorter: "Period") -> bool:
        """Say whether each of these periods starts where one of the shorter kind does."""
        starts = self.start(np.arange(MONTHS_A_YEAR))
        return bool((shorter.floor(starts) == starts).all())

    def number(self, times: Times) -> Integers:
        """Return the index of the period that contains each time. Consecutive periods differ by one."""
        return (times.astype(f"M8[{self.unit}]").astype(np.int64) - self.phase) // self.size

    def start(self, numbers: Integers) -> Times:
        """Return the start time of each period, given its index as `number` gives it."""
        return (numbers * self.size + self.phase).astype(f"M8[{self.unit}]").astype("M8[s]")

    def floor(self, times: Times) -> Times:
        """Return the start of the period that contains each time."""
        return self.start(self.number(times))

    def end(self, times: Times) -> Times:
        """Return the start of the period after the one that contains each time."""
        return self.start(self.number(times) + 1)

    def between(self, first: np.datetime64, last: np.datetime64) -> Times:
        """Return the start of every period, from the one that contains `first` to the one with `last`."""
        low, high = self.number(np.array([first, last]))
        return self.start(np.arange(low, high + 1))

    def slot_of_day(self, times: Times) -> Integers:
        return minute_of_day(times) // self.minutes

    def slots(self, times: Times) -> Integers:
        """Return each period's position in the week or, if it is longer than a day, in the year."""
        if not self.spans_days:
            return self.per_day * weekday(times) + self.slot_of_day(times)
        if self.unit == "M":
            return month(self.floor(times)) // self.size
        day_of_year = (times.astype("M8[D]") - times.astype("M8[Y]")).astype(np.int64)
        return np.minimum(day_of_year // self.size, WEEKS_A_YEAR - 1)

    def labels(self, times: Times) -> list[str]:
        """Return the periods as people write them. Those that have numbers in place of times keep those."""
        if times.dtype.kind != "M":
            return list(map(str, times))
        if self.unit == "M" and self.size > 1 and not self.phase:
            years, quarters = times.astype("M8[Y]"), self.slots(times) + 1
            return [str(year) if self.size == 12 else f"{year}-Q{q}" for year, q in zip(years, quarters)]
        return [str(time).replace("T", " ") for time in times.astype(f"M8[{self.unit}]")]


def _intraday(name: str, minutes: int, noun: str) -> Period:
    return Period(name, noun, "m", minutes, cycle="day", horizon=MINUTES_A_DAY // minutes)


PERIODS = {
    period.name: period
    for period in (  # the shortest first
        *(_intraday(f"{size}min", size, f"{size}-minute period") for size in (5, 6, 10, 12, 15, 20)),
        _intraday("30min", 30, "half-hour"),
        _intraday("hour", 60, "hour"),
        *(_intraday(f"{size}h", 60 * size, f"{size}-hour period") for size in (2, 3, 4, 6, 8, 12)),
        Period("day", "day", "D", 1, cycle="week", horizon=7),
        Period("week", "week", "D", 7, cycle="year", horizon=4, phase=-EPOCH_WEEKDAY % 7),
        Period("month", "month", "M", 1, cycle="year", horizon=3),
        Period("quarter", "quarter", "M", 3, cycle="year", horizon=4),
        Period("year", "year", "M", 12, cycle="year", horizon=3),
    )
}
DAILY = PERIODS["day"]
OTHER_NAMES = {"60min": "hour", "1h": "hour"}


def period_named(name: str) -> Period:
    """Return the kind of period that `every` names, or say which names there are."""
    name = OTHER_NAMES.get(name, name)
    require_choice("period", name, PERIODS)
    return PERIODS[name]
