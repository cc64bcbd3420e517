"""Which periods a series has, and which days are holidays."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dmfm.errors import InputError, require_choice
from dmfm.periods import DAILY, DAY, Period, Times, minute_of_day, period_named, period_of_step, weekday

FRIDAY = 4
HOLIDAY_YEARS = range(1900, 2101)
LONGEST_BREAK = 31 * DAY  # of days off in a row


@cache
def _holidays(region: str, year: int) -> tuple[str, ...]:
    import holidays

    country, _, subdivision = region.partition("-")
    try:
        days = holidays.country_holidays(country.upper(), subdivision or None, years=year)
    except NotImplementedError as error:
        raise InputError(f"unknown holidays {region!r}; expected a code such as 'US' or 'DE-BY'") from error
    return tuple(sorted(map(str, days)))


@dataclass(frozen=True)
class Calendar:
    """A kind of period, and the hours and days on which the series has one."""

    period: Period = DAILY
    hours: tuple[int, int] = (0, 24)
    days: Literal["all", "business"] = "all"
    holidays: str | tuple[str, ...] = ()  # a country code, or the dates themselves

    def __post_init__(self) -> None:
        require_choice("kind of days", self.days, ("all", "business"))

    @property
    def daily(self) -> "Calendar":
        """The same days, as periods."""
        return replace(self, period=DAILY)

    @property
    def open_weekdays(self) -> NDArray[np.bool_]:
        """For Monday to Sunday, whether the series usually has that day."""
        return (np.arange(7) <= FRIDAY) | (self.days == "all")

    @property
    def usual_horizon(self) -> int:
        """The period's usual horizon, less the hours or days that are skipped."""
        if self.period.is_intraday:
            midnight = np.datetime64(0, "D")
            return int(self.in_hours(self.period.between(midnight, midnight + DAY)[:-1]).sum())
        return self.period.horizon if self.period.spans_days else int(self.open_weekdays.sum())

    def holidays_around(self, times: Times) -> Times:
        """The holidays from the year before these times to the year after."""
        if not isinstance(self.holidays, str):
            return np.array(self.holidays, "M8[D]")
        first, last = (time.astype("M8[Y]").item().year for time in (times.min(), times.max()))
        years = [year for year in range(first - 1, last + 2) if year in HOLIDAY_YEARS]
        return np.array([day for year in years for day in _holidays(self.holidays, year)], "M8[D]")

    def is_working_day(self, times: Times) -> NDArray[np.bool_]:
        return np.is_busday(times.astype("M8[D]"), holidays=self.holidays_around(times))

    def is_open(self, times: Times) -> NDArray[np.bool_]:
        """Whether each time falls on a day that is counted."""
        if self.days == "all" or not len(times):
            return np.ones(len(times), bool)
        return self.is_working_day(times)

    def in_hours(self, times: Times) -> NDArray[np.bool_]:
        hour = minute_of_day(times) // 60
        return (self.hours[0] <= hour) & (hour < self.hours[1])

    def between(self, first: np.datetime64, last: np.datetime64) -> Times:
        """The series' periods from the one that holds `first` to the one that holds `last`."""
        times = self.period.between(first, last)
        if self.period.is_intraday:
            times = times[self.in_hours(times)]
        return times if self.period.spans_days else times[self.is_open(times)]

    def after(self, time: np.datetime64, count: int) -> Times:
        """The `count` periods that follow the one at `time`."""
        # Far enough even if only one period a day is open, on every second day.
        reach = 2 * count * max(self.period.length, DAY) + LONGEST_BREAK
        times = self.between(time, time + reach)
        return times[times > time][:count]

    def as_record(self) -> dict[str, object]:
        """The stored form."""
        return {"every": self.period.name, "hours": self.hours, "days": self.days, "holidays": self.holidays}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Calendar":
        holidays = record["holidays"]
        return cls(
            period=period_named(record["every"]),
            hours=tuple(record["hours"]),
            days=record["days"],
            holidays=holidays if isinstance(holidays, str) else tuple(holidays),
        )


def as_times(times: ArrayLike, length: int) -> Times:
    """One increasing wall-clock time for each period."""
    given = np.asarray(times.tz_localize(None) if hasattr(times, "tz_localize") else times)
    try:
        if given.dtype.kind not in "MUSO":
            raise ValueError(f"they are of type {given.dtype}")
        result = given.astype("M8[s]")
    except (ValueError, TypeError) as error:
        raise InputError(f"the times are not dates: {error}") from error
    if result.shape != (length,):
        raise InputError(f"got times of shape {result.shape} for {length} periods; expected one a period")
    if np.isnat(result).any() or (result[1:] <= result[:-1]).any():
        raise InputError("the times are missing or out of order; expected each to follow the last")
    return result


def infer_calendar(times: Times, holidays: str | None = None) -> Calendar:
    """The calendar that these times lie on. Weekdays absent from a business-day series are its holidays."""
    period = period_of_step(np.diff(times).min() if len(times) > 1 else DAY)
    hour = minute_of_day(times) // 60
    hours = (int(hour.min()), int(hour.max()) + 1) if period.is_intraday else (0, 24)
    if period.spans_days or weekday(times).max() > FRIDAY:
        return Calendar(period, hours, "all", holidays or ())
    days = times.astype("M8[D]")
    absent = np.setdiff1d(Calendar(days="business").between(days[0], days[-1]).astype("M8[D]"), days)
    return Calendar(period, hours, "business", holidays or tuple(map(str, absent)))
