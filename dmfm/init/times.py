"""Guessing the time columns: a date, its parts, a number since some epoch, or the file's name."""

import re
from dataclasses import dataclass, field
from datetime import date

import numpy as np

from dmfm.ingest.aggregate.times import SERIAL
from dmfm.ingest.formats import context
from dmfm.init import vocabulary as words
from dmfm.init.column import Column
from dmfm.time import parsing

MIDNIGHT = ("", "00:00", "0:00")
COMPACT = {"%Y%m%d%H": 2, "%Y%m%d%H%M": 4, "%Y%m%d%H%M%S": 6}  # the digits after the date
EPOCH = r"([89]\d{8}|1\d{9}|2[01]\d{8})(\d{3}){0,3}(\.\d+)?"  # 1995 to 2039
FORMATS = {"dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y", "ymd": "%y/%m/%d"}
MIN_REGULAR_DATES = 13  # up to 12 dates can look evenly spaced with day and month either way round


@dataclass(frozen=True)
class TimeGuess:
    columns: list[Column]  # empty if there is no guess
    candidates: list[Column]
    time_format: str | None = None
    others: list[Column] = field(default_factory=list)  # columns of times, ruled out for other roles

    @property
    def minutes(self) -> np.ndarray:
        """The sampled times of day in minutes. With a minute column, the hour is a placeholder."""
        clocks = [part.clock + part.suffix for part in self.columns[0].time_parts] if self.columns else []
        last = self.columns[-1] if self.columns else None
        if self.time_format in ("epoch", *COMPACT) and last:
            return _minutes_of_number(last, self.time_format)
        if last and last.mostly_matches(SERIAL):
            return np.round(last.numbers % 1 * 1440).astype(int)
        if last and last.is_named(words.MINUTE):
            return last.numbers.astype(int) + 60
        is_clock = len(self.columns) > 1 and last and last.is_named(words.HOUR)
        found = last.clocks if last and is_clock else [each.minutes for each in parsing.parse_clocks(clocks)]
        return np.array([minutes or 0 for minutes in found], int)

    @property
    def has_offsets(self) -> bool:
        suffixes = [part.suffix for column in self.columns[:1] for part in column.time_parts]
        has_offset = any(re.search(r"(?i)[+-]\d\d|z|utc", suffix) for suffix in suffixes)
        return self.time_format == "epoch" or has_offset


def _minutes_of_number(column: Column, time_format: str | None) -> np.ndarray:
    if time_format == "epoch":
        seconds = column.numbers / 1000 ** np.maximum(np.ceil((np.log10(column.numbers) - 11) / 3), 0)
        return (seconds // 60 % 1440).astype(int)
    texts = filter(str.isdigit, column.examined)
    return np.array([60 * int(text[8:10]) + int(text[10:12] or 0) for text in texts])


def guess_time(columns: list[Column]) -> TimeGuess:
    own = [column for column in columns if not column.name.startswith("{")]
    dates = sorted(filter(_is_a_date, own), key=_sort_key)
    good = [column for column in dates if not column.is_named(words.UNRELATED_DATE)]
    if good:
        parts, stated = [good[0]], _numeric_format(good[0]) or _date_order(good[0], own)
    else:
        parts, stated = _date_in_parts(own) or _from_context(columns), None
    if parts and _is_a_day_without_a_clock(parts):
        parts += _clock([column for column in own if column not in parts + dates])
    certain = [column for column in dates if not column.is_numeric or column.is_named(words.TIME)]
    return TimeGuess(parts, dates, stated, certain)


def _sort_key(column: Column) -> tuple[bool, bool, bool, int]:
    """Sort the likeliest time column first: about the trip, clearly a date, with days, and at its start."""
    lateness = column.is_named(words.DESTINATION) - column.is_named(words.ORIGIN)
    is_vague = column.is_numeric and not column.is_named(words.TIME)
    return column.is_named(words.UNRELATED_DATE), is_vague, not _has_days(column), lateness


def _is_a_date(column: Column) -> bool:
    """Return whether the column holds dates. A number could be an id, so its name or format must fit."""
    if not column.examined or column.mostly_matches(rf"{parsing.YEAR}(\.0)?"):
        return False
    if not column.is_numeric:
        return column.holds_dates
    if column.is_named(words.IDENTIFIER) and not column.is_named(words.TIME):
        return False
    if _numeric_format(column) or (column.holds_dates and column.mostly_matches(r"\d{6}(\d\d)?")):
        return not column.is_named(words.COUNT)
    return column.is_named(words.TIME) and (column.holds_dates or column.mostly_matches(SERIAL))


def _numeric_format(column: Column) -> str | None:
    for stated, digits in COMPACT.items():
        has_length = column.mostly_matches(rf"\d{{{8 + digits}}}")
        if has_length and column.mostly(lambda text: parsing.parse_date(text[:8])):
            return stated
    return "epoch" if column.mostly_matches(EPOCH) else None


def _has_days(column: Column) -> bool:
    """Return whether the dates include the day, unlike 2024-01 or 2015 Q1."""
    return any(
        len(re.findall(r"\d+|[^\W\d]{3,}", part.date)) > 2 or (len(part.date) > 7 and part.date[:8].isdigit())
        for part in column.time_parts
    ) or column.mostly_matches(SERIAL)


def _date_order(column: Column, columns: list[Column]) -> str | None:
    """Return the format of ambiguous dates like 01/02/2024, if a month column or even spacing settles it."""
    parsed = [parsing.parse_date(part.date) for part in column.time_parts]
    orders = [order for order in parsing.ORDERS if all(order in found for found in parsed)]
    readings = {order: [found[order] for found in parsed] for order in orders}
    months = [c.numbers for c in columns if c.is_named(words.MONTH) and len(c.numbers) == len(parsed)]
    fitting = [
        o for o, days in readings.items() if any((own == [d.month for d in days]).all() for own in months)
    ]
    fitting = fitting or [order for order, days in readings.items() if _is_regular(sorted(set(days)))]
    return FORMATS[fitting[0]] if len(fitting) == 1 < len(readings) else None


def _is_regular(days: list[date]) -> bool:
    differences = np.diff([day.toordinal() for day in days])
    return len(days) >= MIN_REGULAR_DATES and bool(differences.max() <= 4 * differences.min())


def _date_in_parts(columns: list[Column]) -> list[Column]:
    unrelated, ends = f"{words.UNRELATED_DATE}|{words.IDENTIFIER}", f"{words.ORIGIN}|{words.DESTINATION}"
    years = [c for c in columns if c.has_integers_in(1900, 2100) and not c.is_named(unrelated)]
    named = [column for column in years if column.is_named(f"{words.YEAR}|{words.TIME}")]
    unnamed = [column for column in years if not column.is_named(f"{ends}|{words.COUNT}")]
    if not (named or len(unnamed) == 1):
        return []
    year = (named or unnamed)[0]
    others = [column for column in columns if column is not year]
    if month := _part(others, words.MONTH, 12, after=year):
        days = [column for column in others if column is not month and not column.is_named(words.WEEKDAY)]
        return [year, month, day] if (day := _part(days, words.DAY, 31, after=month)) else [year, month]
    weeks = [c for c in others if c.is_named(words.WEEK) and c.has_integers_in(1, 53)]
    shorter = [c for c in others if c.is_named(words.QUARTER) or c in weeks]
    beside = [c for c in others if abs(c.position - year.position) == 1]
    is_unclear = any(c.has_integers_in(1, 4) and not c.is_named(ends) for c in beside)
    return [year, shorter[0]] if shorter else [] if is_unclear else [year]


def _part(columns: list[Column], name: str, most: int, after: Column) -> Column | None:
    """Find the month or day column: by name, or as the one after `after` whose values nearly reach `most`."""
    is_month = most == len(parsing.MONTHS)
    fitting = [
        c
        for c in columns
        if c.has_integers_in(1, most) or (is_month and c.mostly(lambda t: parsing.month_named(t.lower())))
    ]
    named = [column for column in fitting if column.is_named(name) or not column.is_numeric]
    beside = [
        column
        for column in fitting
        if column.position == after.position + 1
        and column.is_numeric
        and column.numbers.max() >= 0.9 * most
        and not column.is_named(f"{words.ORIGIN}|{words.DESTINATION}|{words.HOUR}|{words.COUNT}")
    ]
    return next(iter(named + beside), None)


def _from_context(columns: list[Column]) -> list[Column]:
    by_name = {column.name: column for column in columns}
    return [by_name[name] for name in (context.CELL, context.SHEET, context.FILE) if name in by_name][:1]


def _is_a_day_without_a_clock(parts: list[Column]) -> bool:
    if len(parts) > 1:
        return len(parts) == 3
    (column,) = parts
    has_clock = any(part.clock not in MIDNIGHT for part in column.time_parts) or _numeric_format(column)
    is_fractional = column.is_numeric and (column.numbers % 1).any()
    return _has_days(column) and not (has_clock or is_fractional)


def _clock(columns: list[Column]) -> list[Column]:
    """Return the time-of-day column, or the hour and minute columns, or an empty list."""
    clocks = [column for column in columns if column.holds_clocks and not column.is_named(words.DURATION)]
    named = [column for column in clocks if column.is_named(words.HOUR)]
    plain = [
        c
        for c in clocks
        if c.mostly_matches(r"\d\d?:\d\d.*") or (c.has_integers_in(0, 23) and len(c.distinct) == 24)
    ]
    found = sorted(named, key=_sort_key)[:1] or [c for c in plain if c.name.isdigit() or not c.is_numeric][:1]
    minutes = [c for c in columns if c.is_named(words.MINUTE) and c.has_integers_in(0, 59)]
    hours = [column for column in named if column.has_integers_in(0, 24)]
    return [hours[0], minutes[0]] if hours and minutes else found
