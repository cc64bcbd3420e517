"""Inferring the frequency and the calendar of a series from its times."""

from dataclasses import replace
from typing import Any

import numpy as np

from dmfm.errors import InputError, counted
from dmfm.time.calendar import SATURDAY_AND_SUNDAY, Calendar, Holidays, region_and_days
from dmfm.time.periods import DAILY, DAY, PERIODS, SECOND, Period, Times, minute_of_day, weekday

CLOCK_CHANGE = 60  # minutes by which the times of daily values may differ
MONTH_SLACK = 4 * DAY  # by which monthly values may differ in their date, as the first working day does
TWO_WEEKS = 13 * DAY  # over less than this, an absent weekday may be chance
SHORTEST_SPACING = 0.9  # as a share of a period's average length; February is shorter than a month
HALF_MONTH = 15  # days
UNITS = {"day": 86_400, "hour": 3600, "minute": 60, "second": 1}


def as_times(times: Any, length: int) -> Times:
    """Return local datetime64[s] times. Raise InputError unless there are `length`, strictly increasing."""
    result = _wall_clock_times(np.asarray(times))
    if result.shape != (length,):
        raise InputError(f"got times of shape {result.shape} for {length} periods; expected one a period")
    if np.isnat(result).any() or (result[1:] <= result[:-1]).any():
        raise InputError("the times are missing or out of order; expected each to follow the last")
    return result


def merge_repeated_times(times: Any, rows: np.ndarray) -> tuple[Times, np.ndarray]:
    """Return local times and their `rows` of values, summing the rows that repeat as the clocks go back."""
    given = np.asarray(times)
    is_zoned = given.shape == (len(rows),) and all(getattr(time, "tzinfo", None) for time in given)
    if not is_zoned or (np.diff([time.timestamp() for time in given]) <= 0).any():
        return as_times(given, len(rows)), rows
    distinct, index = np.unique(_wall_clock_times(given), return_inverse=True)
    sums = np.zeros((len(distinct), *rows.shape[1:]))
    np.add.at(sums, index, rows)
    return distinct, sums


def _wall_clock_times(given: np.ndarray) -> Times:
    try:
        if given.dtype.kind not in "MUSO":
            raise ValueError(f"they are of type {given.dtype}")
        if given.dtype.kind == "O":
            given = np.array([_wall_clock(time) for time in given.ravel()], object).reshape(given.shape)
        return (given.astype("M8[ms]") + np.timedelta64(500, "ms")).astype("M8[s]")
    except (ValueError, TypeError) as error:
        raise InputError(f"the times are not dates: {error}") from error


def _wall_clock(time: Any) -> Any:
    if hasattr(time, "start_time"):  # a pandas Period
        return time.start_time
    return time.replace(tzinfo=None) if getattr(time, "tzinfo", None) else time


def infer_period(times: Times) -> Period:
    """Infer the frequency, such as hourly or monthly, of sorted, distinct times.

    That is their exact grid, if they mostly follow one another on it. Otherwise it is the longest period that
    fits in their median spacing.
    """
    grid = _exact_grid(times)
    if grid and _calendar_on(grid, times):
        return grid
    spacing, kinds = np.median(np.diff(times)), list(PERIODS.values())
    usual = next((kind for kind in reversed(kinds) if SHORTEST_SPACING * kind.length <= spacing), kinds[0])
    return grid if grid and grid.name == usual.name else usual


def infer_calendar(times: Times, holidays: Holidays = None) -> Calendar:
    """Infer the times' frequency and the hours and days that they skip. `holidays` is a region, as "US"."""
    if (grid := _exact_grid(times)) and (calendar := _calendar_on(grid, times, holidays)):
        return calendar
    raise InputError(
        f"the times are on no grid: they are {_spacing(times)}. Expected whole parts of an hour "
        "from 5 minutes, whole parts of a day, days, weeks, months, quarters or years; sum the values to one "
        "of those"
    )


def first_days_only(days: Times) -> str | None:
    """Return a warning if the dates span 3 months or more but all fall in days 1 to 15, or else None."""
    latest = int(((days - days.astype("M8[M]")) // DAY).max()) + 1
    is_so = 1 < latest <= HALF_MONTH and len(np.unique(days.astype("M8[M]"))) > 2
    return f"only days 1 to {latest} of each month have rows" if is_so else None


def _calendar_on(period: Period, times: Times, holidays: Holidays = None) -> Calendar | None:
    """Return the calendar that skips the hours and days the times skip, or None if they are too scattered."""
    region, days_off = region_and_days(holidays)
    calendar = Calendar(period, holidays=region, days_off=days_off)
    if period.is_intraday:
        calendar = _with_hours(calendar, times)
    if not period.spans_days:
        calendar = _with_days(calendar, np.unique(times.astype("M8[D]")))
    return calendar if _mostly_follow_one_another(times, calendar) else None


def _exact_grid(times: Times) -> Period | None:
    """Return the greatest common divisor of the times' spacings, if that is a known kind of period."""
    if len(times) < 2:
        return DAILY
    unit, anchor = _unit_and_anchor(times)
    numbers = times.astype(f"M8[{unit}]").astype(np.int64)
    if unit == "m" and (np.diff(times) % np.timedelta64(1, "m")).any():
        return None
    size = np.gcd.reduce(np.diff(numbers))
    kind = next((kind for kind in PERIODS.values() if (kind.unit, kind.size) == (unit, size)), None)
    return kind if kind is None or anchor is None else kind.starting_at(anchor)


def _unit_and_anchor(times: Times) -> tuple[str, np.datetime64 | None]:
    """Return the unit of the times' spacing ("m", "D" or "M"), and the start of one period, if known."""
    days, months = times.astype("M8[D]"), times.astype("M8[M]")
    if not np.diff(days).all() or np.ptp(minute_of_day(times)) > CLOCK_CHANGE:
        return "m", times[0]
    since_start, until_end = days - months, (months + 1) - days
    if np.diff(months).all():
        if since_start.max() < MONTH_SLACK:
            return "M", months[0]
        if until_end.max() <= MONTH_SLACK:  # dated by their ends
            return "M", months[0] + 1
        if np.ptp(since_start) < MONTH_SLACK:
            return "M", None
    return "D", days[0]


def _with_hours(calendar: Calendar, times: Times) -> Calendar:
    period = calendar.period
    if times[-1] - times[0] < DAY:  # too short to tell when the system is shut
        return calendar
    hour = minute_of_day(times) // 60
    calendar = replace(calendar, hours=(int(hour.min()), int(hour.max()) + 1))
    one_day = period.start(np.arange(period.per_day))
    skipped = np.setdiff1d(period.slot_of_day(one_day[calendar.in_hours(one_day)]), period.slot_of_day(times))
    return replace(calendar, shut=tuple(skipped.tolist()))


def _with_days(calendar: Calendar, days: Times) -> Calendar:
    span = np.arange(days[0], days[-1] + DAY)
    is_present = np.isin(span, days)
    if calendar.holidays and not is_present.all() and (is_present == calendar.is_working_day(span)).all():
        return replace(calendar, days="business")
    absent = tuple(np.setdiff1d(np.arange(7), weekday(days)).tolist())
    if days[-1] - days[0] < TWO_WEEKS:
        skips_weekend = set(absent) >= set(SATURDAY_AND_SUNDAY) and not (
            calendar.period.is_intraday and is_present.all()
        )
        absent = SATURDAY_AND_SUNDAY if skips_weekend else ()
    if not absent:
        return calendar
    calendar = replace(calendar, days="business", weekend=absent)
    is_weekday = ~calendar.is_weekend(span)
    if not calendar.holidays:
        return replace(calendar, holidays=tuple(map(str, span[is_weekday & ~is_present])))
    on_holidays = is_present[is_weekday & calendar.is_holiday(span)]
    return replace(calendar, days="weekdays") if on_holidays.sum() > len(on_holidays) / 2 else calendar


def _mostly_follow_one_another(times: Times, calendar: Calendar) -> bool:
    """Return whether the times are mostly consecutive periods of the calendar, allowing for a few gaps."""
    if len(times) < 3:
        return True
    if calendar.period.is_intraday:
        occurrences = np.unique(calendar.period.slot_of_day(times), return_counts=True)[1]
        if occurrences.min() < (occurrences.max() - 1) / 3:
            return False
    periods = calendar.between(times[0], times[-1])
    return bool(np.median(np.diff(np.searchsorted(periods, times, "right"))) <= 1)


def _spacing(times: Times) -> str:
    spacings, counts = np.unique(np.diff(times), return_counts=True)
    usual = _duration(spacings[counts.argmax()])
    if len(spacings) == 1:
        return f"{usual} apart"
    return f"most often {usual} apart, but from {_duration(spacings[0])} to {_duration(spacings[-1])}"


def _duration(spacing: np.timedelta64) -> str:
    seconds = int(spacing / SECOND)
    unit = next(name for name, size in UNITS.items() if seconds % size == 0)
    return counted(seconds // UNITS[unit], unit)
