"""The calendar of a series: which hours, days and periods it includes.

Each country's holidays, weekends, and weekend days that are worked.

A region is "US" or "DE-BY". "SE+de_facto" adds a further category of holidays to the public ones.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cache
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from dmfm.arrays import Mask
from dmfm.errors import InputError, require_choice
from dmfm.time.periods import DAILY, DAY, Period, Times, minute_of_day, period_named, weekday

YEARS = range(1900, 2101)
SATURDAY_AND_SUNDAY = (5, 6)
DAYS_OFF = ("bank", "de_facto", "government")  # the categories of holidays on which most offices close
PART_OF_A_DAY = re.compile(r"\((from|afternoon)", re.IGNORECASE)  # in the English name of a holiday
Holidays = str | Sequence[Any] | None  # a region, or a list of at most one and of further days off
Days = Literal["all", "weekdays", "business"]  # weekdays include holidays, business days do not

LONGEST_BREAK = 31 * DAY  # the longest run of days off that is expected


class Year(NamedTuple):
    holidays: Times
    weekends: Times
    worked_weekends: Times  # such as those that China trades for a longer holiday


def around(region: str, times: Times) -> Year:
    """Return the region's holidays and weekends from the year before these times to the year after."""
    first, last = (time.astype("M8[Y]").item().year for time in (times.min(), times.max()))
    years = [_year(region, year) for year in range(first - 1, last + 2)]
    return Year(*(np.concatenate(days) for days in zip(*years)))


@cache
def usual_weekend(region: str) -> tuple[int, ...]:
    """Return the region's weekend days in the current year, with Monday as 0."""
    return tuple(sorted(_country(region, date.today().year).weekend))


@cache
def _year(region: str, year: int) -> Year:
    country = _country(region, min(max(year, YEARS[0]), YEARS[-1]))
    days = np.arange(f"{year:04d}", f"{year + 1:04d}", dtype="M8[D]")
    return Year(
        holidays=days[np.isin(days, np.array(list(country), "M8[D]"))],
        weekends=days[[country.is_weekend(day) for day in days.tolist()]],
        worked_weekends=days[np.isin(days, np.array(list(country.weekend_workdays), "M8[D]"))],
    )


def fuller_regions(region: str) -> list[str]:
    """Return variants of a country code that add holidays, such as "DE-BY" for "DE"; [] for a variant."""
    if not region.isalpha():
        return []
    code, year = region.upper(), date.today().year
    country = _country(code, year)
    options = [f"{code}+{name}" for name in DAYS_OFF if name in country.supported_categories]
    options += [f"{code}-{part}" for part in country.subdivisions]
    added = {
        option: [name for day, name in _country(option, year).items() if day not in country]
        for option in options
    }
    return [option for option, names in added.items() if names and not any(map(PART_OF_A_DAY.search, names))]


def region_and_days(holidays: Holidays) -> tuple[str | tuple[()], tuple[str, ...]]:
    """Tell the region, if there is one, from the further days off."""
    entries = [holidays] if isinstance(holidays, str | date) else list(holidays or ())
    regions = [entry for entry in entries if isinstance(entry, str) and not entry[:1].isdigit()]
    if len(regions) > 1:
        raise InputError(f"holidays has the regions {' and '.join(regions)}; expected one, and any dates")
    try:
        days = sorted(
            {date.fromisoformat(str(entry)[:10]).isoformat() for entry in entries if entry not in regions}
        )
    except ValueError:
        raise InputError(
            f"holidays is {holidays!r}; expected a region, and dates such as 2025-08-08"
        ) from None
    return regions[0] if regions and regions[0] else (), tuple(days)


def _country(region: str, year: int) -> Any:
    import holidays  # slow to load

    place, *extra = region.split("+")
    code, _, part = place.partition("-")
    try:
        country = holidays.country_holidays(code.upper())
        for category in extra:
            require_choice(f"category of holidays in {region!r}", category, country.supported_categories)
        parts = {name.casefold(): name for name in country.subdivisions}
        subdivision, categories = parts.get(part.casefold(), part) or None, (country.default_category, *extra)
        return holidays.country_holidays(
            code.upper(), subdivision, year, expand=False, categories=categories, language="en_US"
        )
    except NotImplementedError as error:
        raise InputError(f"unknown holidays {region!r}; expected a code such as 'US' or 'DE-BY'") from error


@dataclass(frozen=True)
class Calendar:
    """A series' frequency, the hours and days that it covers, and its holidays and weekends."""

    period: Period = DAILY
    hours: tuple[int, int] = (0, 24)
    days: Days = "all"
    holidays: str | tuple[str, ...] = ()  # a region's code, or the dates themselves
    weekend: tuple[int, ...] | None = None  # Monday is 0; by default the region's, or Saturday and Sunday
    shut: tuple[int, ...] = ()  # the periods of the day, counted from midnight, that the series skips
    days_off: tuple[str, ...] = ()  # further holidays
    ordinary_from: str | None = None  # a day from which none counts as a holiday, to show what they change

    def __post_init__(self) -> None:
        require_choice("kind of days", self.days, get_args(Days))

    @property
    def daily(self) -> "Calendar":
        """The same calendar with daily periods."""
        return replace(self, period=DAILY, shut=())

    @property
    def working_weekdays(self) -> Mask:
        """For Monday to Sunday, whether it is usually a working day."""
        if self.weekend is None and isinstance(self.holidays, str):
            return ~np.isin(np.arange(7), usual_weekend(self.holidays))
        return ~np.isin(np.arange(7), self.weekend or SATURDAY_AND_SUNDAY)

    @property
    def open_weekdays(self) -> Mask:
        """Seven flags, Monday to Sunday, for whether the series usually includes that day."""
        return self.working_weekdays | (self.days == "all")

    @property
    def usual_horizon(self) -> int:
        """The default forecast horizon in periods, leaving out the hours or days that are skipped."""
        if self.period.is_intraday:
            return int(self._has_slot(self.period.start(np.arange(self.period.per_day))).sum())
        return self.period.horizon if self.period.spans_days else int(self.open_weekdays.sum())

    def holidays_around(self, times: Times) -> Times:
        """Return the holidays from the year before these times to the year after."""
        own = around(self.holidays, times).holidays if isinstance(self.holidays, str) else self.holidays
        days = np.union1d(np.array(own, "M8[D]"), np.array(self.days_off, "M8[D]"))
        return days[days < np.datetime64(self.ordinary_from)] if self.ordinary_from else days

    def is_weekend(self, times: Times) -> Mask:
        if self.weekend is None and isinstance(self.holidays, str):
            return np.isin(times.astype("M8[D]"), around(self.holidays, times).weekends)
        return ~self.working_weekdays[weekday(times)]

    def is_worked_weekend(self, times: Times) -> Mask:
        if self.weekend is None and isinstance(self.holidays, str):
            return np.isin(times.astype("M8[D]"), around(self.holidays, times).worked_weekends)
        return np.zeros(len(times), bool)

    def is_holiday(self, times: Times) -> Mask:
        return np.isin(times.astype("M8[D]"), self.holidays_around(times))

    def is_working_day(self, times: Times) -> Mask:
        is_worked = self.is_worked_weekend(times) & ~np.isin(
            times.astype("M8[D]"), np.array(self.days_off, "M8[D]")
        )
        return ~(self.is_weekend(times) | self.is_holiday(times)) | is_worked

    def is_open(self, times: Times) -> Mask:
        """Return whether each time falls on a day that the series includes."""
        if self.days == "all" or not len(times):
            return np.ones(len(times), bool)
        return self.is_working_day(times) if self.days == "business" else ~self.is_weekend(times)

    def in_hours(self, times: Times) -> Mask:
        hour = minute_of_day(times) // 60
        return (self.hours[0] <= hour) & (hour < self.hours[1])

    def between(self, first: np.datetime64, last: np.datetime64) -> Times:
        """Return the starts of the series' periods, from the one containing `first` to that with `last`."""
        times = self.period.between(first, last)
        if self.period.is_intraday:
            times = times[self._has_slot(times)]
        return times if self.period.spans_days else times[self.is_open(times)]

    def after(self, time: np.datetime64, count: int) -> Times:
        """Return the start times of the series' next `count` periods after the one that starts at `time`."""
        reach = count * self.period.length + LONGEST_BREAK
        while np.count_nonzero((times := self.between(time, time + reach)) > time) < count:
            reach *= 2
        return times[times > time][:count]

    def _has_slot(self, times: Times) -> Mask:
        return self.in_hours(times) & ~np.isin(self.period.slot_of_day(times), self.shut)

    def as_record(self) -> dict[str, object]:
        """Return the calendar as a dictionary for storing."""
        return {
            "every": self.period.name,
            "phase": self.period.phase,
            "hours": self.hours,
            "days": self.days,
            "holidays": self.holidays,
            "weekend": self.weekend,
            "shut": self.shut,
            "days_off": self.days_off,
        }

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Calendar":
        """Read a stored calendar. Format 1 had no phase, no shut periods, and one weekend for all regions."""
        period, holidays = period_named(record["every"]), record["holidays"]
        weekend = record.get("weekend", SATURDAY_AND_SUNDAY)
        return cls(
            period=replace(period, phase=record.get("phase", period.phase)),
            hours=tuple(record["hours"]),
            days=record["days"],
            holidays=holidays if isinstance(holidays, str) else tuple(holidays),
            weekend=None if weekend is None else tuple(weekend),
            shut=tuple(record.get("shut", ())),
            days_off=tuple(record.get("days_off", ())),
        )


def check_hours(hours: Any, period: Period) -> tuple[int, int]:
    """Return a span of whole hours as a tuple, or refuse it if it is none or would cut a period in two."""
    is_pair = np.shape(hours) == (2,) and np.asarray(hours).dtype.kind == "i"
    if not (is_pair and 0 <= hours[0] < hours[1] <= 24):
        raise InputError(
            f"hours is {np.ravel(hours).tolist()}; expected [from, to] with 0 <= from < to <= 24"
        )
    if period.is_intraday and any((60 * hour - period.phase) % period.minutes for hour in hours):
        raise InputError(f"hours is {list(hours)}, which would cut a {period.noun} in two")
    return int(hours[0]), int(hours[1])
