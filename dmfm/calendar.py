"""Which periods a series has, and which days are holidays. Times are wall-clock, as datetime64[s]."""

from dataclasses import dataclass
from functools import cache
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dmfm.errors import InputError, require_choice

Times = NDArray[np.datetime64]
Every = Literal["hour", "day", "week", "month"]

DAY = np.timedelta64(1, "D")
UNITS = {"hour": "M8[h]", "day": "M8[D]", "week": "M8[D]", "month": "M8[M]"}


def weekday(times: Times) -> NDArray[np.int64]:
    """Monday is 0."""
    return (times.astype("M8[D]").astype(np.int64) + 3) % 7


def hour(times: Times) -> NDArray[np.int64]:
    return times.astype("M8[h]").astype(np.int64) % 24


def month(times: Times) -> NDArray[np.int64]:
    """January is 0."""
    return times.astype("M8[M]").astype(np.int64) % 12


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
    every: Every = "day"
    hours: tuple[int, int] = (0, 24)
    days: Literal["all", "business"] = "all"
    holidays: str | tuple[str, ...] = ()  # a country code, or the dates themselves

    def __post_init__(self) -> None:
        require_choice("period", self.every, get_args(Every))
        require_choice("kind of days", self.days, ("all", "business"))

    def holidays_around(self, times: Times) -> Times:
        """The holidays from the year before these times to the year after."""
        if not isinstance(self.holidays, str):
            return np.array(self.holidays, "M8[D]")
        first, last = (int(t.astype("M8[Y]").astype(int)) + 1970 for t in (times.min(), times.max()))
        years = range(max(first - 1, 1900), min(last + 1, 2100) + 1)
        return np.array([day for year in years for day in _holidays(self.holidays, year)], "M8[D]")

    def is_open(self, times: Times) -> NDArray[np.bool_]:
        """Whether each time falls on a day that is counted."""
        if self.days == "all" or not len(times):
            return np.ones(len(times), bool)
        return np.is_busday(times.astype("M8[D]"), holidays=self.holidays_around(times))

    def floor(self, times: Times) -> Times:
        """The start of the period that holds each time. Weeks start on Monday."""
        starts = times.astype(UNITS[self.every])
        return (starts - weekday(starts) * DAY if self.every == "week" else starts).astype("M8[s]")

    def between(self, first: np.datetime64, last: np.datetime64) -> Times:
        """The periods from the one that holds `first` to the one that holds `last`."""
        start, end = self.floor(np.array([first, last])).astype(UNITS[self.every])
        times = np.arange(start, end + 1, 7 if self.every == "week" else 1).astype("M8[s]")
        if self.every == "hour":
            times = times[(hour(times) >= self.hours[0]) & (hour(times) < self.hours[1])]
        return times[self.is_open(times)] if self.every in ("hour", "day") else times

    def after(self, time: np.datetime64, count: int) -> Times:
        """The `count` periods that follow the one at `time`."""
        per_period = {"week": 7, "month": 31}.get(self.every, 2)
        times = self.between(time, time + (count * per_period + 31) * DAY)
        return times[times > time][:count]

    def slots(self, times: Times) -> NDArray[np.int64]:
        """Each period's place in its season: hour of the week, weekday, week of the year or month."""
        if self.every == "week":
            return np.minimum((times.astype("M8[D]") - times.astype("M8[Y]")).astype(np.int64) // 7, 51)
        if self.every == "hour":
            return 24 * weekday(times) + hour(times)
        return weekday(times) if self.every == "day" else month(times)

    def format(self, times: Times) -> list[str]:
        unit = "M8[m]" if self.every == "hour" else UNITS[self.every]
        return [str(time).replace("T", " ") for time in times.astype(unit)]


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


def period_of_step(step: np.timedelta64) -> Every:
    """The kind of period that times this far apart belong to."""
    return "hour" if step < DAY else "day" if step < 7 * DAY else "week" if step < 28 * DAY else "month"


def infer_calendar(times: Times, holidays: str | None = None) -> Calendar:
    """The calendar that these times lie on. Weekdays absent from a business-day series are its holidays."""
    every = period_of_step(np.diff(times).min() if len(times) > 1 else DAY)
    hours = (int(hour(times).min()), int(hour(times).max()) + 1) if every == "hour" else (0, 24)
    if every in ("week", "month") or weekday(times).max() > 4:
        return Calendar(every, hours, "all", holidays or ())
    days = times.astype("M8[D]")
    absent = np.setdiff1d(Calendar(days="business").between(days[0], days[-1]).astype("M8[D]"), days)
    return Calendar(every, hours, "business", holidays or tuple(map(str, absent)))
