"""Finding the time: a date, its parts, a number since some epoch, or a date in the file's name."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dmfm.ingest.aggregate.times import SERIAL, parse_times
from dmfm.init import vocabulary as words
from dmfm.init.column import Column
from dmfm.init.questions import Answers, Question, named_columns
from dmfm.init.relations import DETERMINED, Key, agreeing_pairs, combined, find_key
from dmfm.time import parsing
from dmfm.time.frequency import infer_period
from dmfm.time.periods import DAILY, DAY, MINUTE, Times

COMPACT = {"%Y%m%d%H": 2, "%Y%m%d%H%M": 4, "%Y%m%d%H%M%S": 6}  # the digits after the date
EPOCH = r"([89]\d{8}|1\d{9}|2[01]\d{8})(\d{3}){0,3}(\.\d+)?"  # 1995 to 2039
YEAR = rf"{parsing.YEAR}(\.0)?"
PARTS_OF_A_YEAR, LONGEST_MONTH = (4, 12, 52, 53), 31
FORMATS = {"dmy": "%d/%m/%Y", "mdy": "%m/%d/%Y", "ymd": "%y/%m/%d"}
MIN_REGULAR_DATES = 13  # up to 12 dates can look evenly spaced with day and month either way round
SHORTEST_PERIOD = 5 * MINUTE
LEAST_SERIES, FILLED = 4, 0.5  # in a table dated by moments, and the share of them that each moment has
UNREADABLE = 0.5  # the share of blank or unreadable values from which a column is not the time
WITHIN = 0.999  # the share of its own moments that a day holds; more arrivals than the rest are on the next
USUAL_TRAVEL = 2 * DAY  # within which most trips arrive
TOGETHER = 0.8  # the correlation of two measures of one thing, such as a trip's departure and arrival


@dataclass(frozen=True, eq=False)
class TimeGuess:
    columns: list[Column]
    time_format: str | None
    times: Times  # of each sampled row; NaT where unreadable
    has_offsets: bool
    others: list[Column]  # the columns that may have another role
    rivals: Sequence[str] = ()  # the names of the other times in the rows
    arrival: "TimeGuess | None" = None  # a later time, by which a table's counts are broken down too

    @property
    def name(self) -> str:
        return ",".join(column.name for column in self.columns)

    @cached_property
    def distinct(self) -> Times:
        return np.unique(self.times[~np.isnat(self.times)])

    @cached_property
    def periods(self) -> np.ndarray:
        return np.searchsorted(self.distinct, self.times)

    @cached_property
    def key(self) -> Key | None:
        """The columns that identify a row together with this time, or None if the rows are single trips."""
        rows_each = len(self.times) / max(len(self.distinct), 1)
        periods = combined(self.periods, self.arrival.periods) if self.arrival else self.periods
        key = find_key(periods, self.others) if self.is_binned or rows_each >= LEAST_SERIES else None
        return key if key and (self.is_binned or rows_each >= FILLED * (key.series.max() + 1)) else None

    @property
    def is_readable(self) -> bool:
        return bool(np.isnat(self.times).mean() < UNREADABLE)

    @cached_property
    def is_binned(self) -> bool:
        """Whether the times are rounded to periods of five minutes or more, and are not exact timestamps."""
        on_grid = (self.distinct - DAILY.floor(self.distinct)) % SHORTEST_PERIOD == 0 * MINUTE
        return bool(on_grid.all()) and not self.columns[-1].mostly_matches(r".*\d:\d\d:(?!00|59[.,]9)\d\d.*")

    @property
    def is_regular(self) -> bool:
        """Whether every time has the same offset within its period, such as the first of each month."""
        period = infer_period(self.distinct)
        return len(np.unique(self.distinct - period.floor(self.distinct))) == 1

    @property
    def is_surely_a_date(self) -> bool:
        return not self.columns[0].is_numeric or self.is_named(f"{words.TIME}|{words.YEAR}")

    def is_named(self, pattern: str) -> bool:
        return self.columns[0].is_named(pattern)


def guess_time(columns: list[Column], answers: Answers, taken: Sequence[Column]) -> TimeGuess:
    """Guess which columns give each row's time, leaving out those `taken`. Raise a Question if unclear."""
    others = [c for c in columns if not (c.name.startswith("{") or (c.holds_dates and not c.is_numeric))]
    if answers.time:
        return _read(named_columns(answers.time, columns, "time"), others, answers)
    free = [column for column in columns if column not in taken]
    parts = [column for column in free if column in others]
    read = (_read([column], others, answers) for column in free if may_be_dates(column))
    found = [_with_parts(time, parts, answers) for time in read if time.is_readable]
    if len(left := _narrowed(found)) != 1:
        none = "no column holds dates, and nor does every file's name"
        reason = "several columns could be the time" if left else none
        raise Question(["time"], reason, [time.name for time in left])
    (time,) = left
    rivals = [each for each in found if each.columns[0] not in time.columns and each.name[0] != "{"]
    arrival = next((each for each in rivals if each.is_binned and _is_just_before(time, each)), None)
    return replace(time, rivals=[each.name for each in rivals], arrival=arrival)


def require_no_further_part(time: TimeGuess, columns: list[Column]) -> None:
    """Raise a Question if the time is a year or month, and one of `columns` could be its month or day."""
    if not time.columns[0].mostly_matches(YEAR) or len(time.columns) > 2:
        return
    lasts = PARTS_OF_A_YEAR if len(time.columns) == 1 else (LONGEST_MONTH,)
    for column in columns:
        is_part = len(column.distinct) in lasts and column.has_integers_in(1, len(column.distinct))
        if is_part and (not time.key or column in time.key.columns):
            remedy = "a column of quarters or weeks must be named so"
            reason = f"{column.name!r} may be part of the time; {remedy}"
            raise Question(["time"], reason, [time.name, f"{time.name},{column.name}"])


def _narrowed(times: list[TimeGuess]) -> list[TimeGuess]:
    """Filter the candidate time columns by each of PREFERENCES in turn, skipping any that leaves none."""
    for is_preferred in PREFERENCES:
        if len(times) > 1:
            times = [time for time in times if is_preferred(time, times)] or times
    return times


def _is_finest(time: TimeGuess, times: list[TimeGuess]) -> bool:
    return not any(_refines(other, time) for other in times)


def _is_a_date(time: TimeGuess, times: list[TimeGuess]) -> bool:
    """Say whether the candidate is a date: plainly so, or a number correlated with all the plain dates."""
    dates = (other for other in times if other.is_surely_a_date)
    return time.is_surely_a_date or all(_correlation(time, date) > TOGETHER for date in dates)


def _keeps_running(time: TimeGuess, times: list[TimeGuess]) -> bool:
    return not any(_is_coarser(time, other) for other in times)


def _is_no_arrival(time: TimeGuess, times: list[TimeGuess]) -> bool:
    """Say whether the candidate is named as a departure, or follows no other that could be one."""
    starts = (other for other in times if other is not time and not other.is_named(words.UNRELATED_DATE))
    return time.is_named(words.ORIGIN) or not any(_is_just_before(other, time) for other in starts)


def _opens_the_period(time: TimeGuess, times: list[TimeGuess]) -> bool:
    """Say whether the candidates are the bounds of a table's periods, and this one is the first."""
    return all(other.key and (time.times <= other.times).all() for other in times)


# Each takes a candidate, and all the candidates that are left.
PREFERENCES: list[Callable[[TimeGuess, list[TimeGuess]], object]] = [
    lambda time, _: len(time.distinct) > 1,
    _is_finest,
    _is_no_arrival,
    lambda time, _: time.key,
    _is_a_date,
    lambda time, _: time.key and time.is_regular,
    lambda time, _: not time.is_named(words.UNRELATED_DATE),
    _keeps_running,
    lambda time, _: not time.name.startswith("{"),  # a column, before a part of the file's name
    lambda time, _: time.is_named(words.ORIGIN),
    lambda time, _: not time.is_named(words.DESTINATION),
    _opens_the_period,
]


def _refines(fine: TimeGuess, coarse: TimeGuess) -> bool:
    """Say whether `fine` is a more precise form of `coarse`, as a timestamp is of its date."""
    if len(fine.distinct) < 2 * len(coarse.distinct) or fine.is_named(words.DESTINATION):
        return False
    period = infer_period(coarse.distinct)
    is_known = ~(np.isnat(fine.times) | np.isnat(coarse.times))
    return bool(np.mean(period.floor(fine.times[is_known]) == period.floor(coarse.times[is_known])) >= WITHIN)


def _is_coarser(time: TimeGuess, other: TimeGuess) -> bool:
    """Say whether `time` changes only now and then as `other` advances, as the date of an export does."""
    if np.mean((time.times <= other.times) & (other.times < time.times + DAY)) >= DETERMINED:  # its start
        return False
    changes = np.count_nonzero(np.diff(time.periods[np.lexsort((time.periods, other.periods))]))
    return 2 * len(time.distinct) <= len(other.distinct) and int(changes) < 2 * len(time.distinct)


def _correlation(first: TimeGuess, second: TimeGuess) -> float:
    is_known = ~(np.isnat(first.times) | np.isnat(second.times))
    ranks = first.periods[is_known], second.periods[is_known]
    return float(np.corrcoef(*ranks)[0, 1]) if all(len(np.unique(own)) > 1 for own in ranks) else 1.0


def _is_just_before(first: TimeGuess, second: TimeGuess) -> bool:
    """Say whether the first time is a trip's length before the second. If equal, the column order decides."""
    if (first.times == second.times).all():
        return first.columns[0].position < second.columns[0].position
    gaps = (second.times - first.times)[~(np.isnat(first.times) | np.isnat(second.times))]
    is_later = (gaps > 0 * DAY).sum() > (gaps < 0 * DAY).sum()
    return bool(is_later and np.mean(gaps >= 0 * DAY) >= DETERMINED and np.median(gaps) < USUAL_TRAVEL)


def may_be_dates(column: Column) -> bool:
    if not column.is_numeric:
        return column.holds_dates
    is_named = column.is_named(words.TIME)
    is_date = column.holds_dates and (is_named or column.mostly_matches(r"\d{4}(\d\d){0,2}(\.0)?"))
    is_serial = column.mostly_matches(SERIAL) and (is_named or not column.is_whole)
    return is_date or is_serial or bool(_numeric_format(column))


def _numeric_format(column: Column) -> str | None:
    for stated, digits in COMPACT.items():
        has_length = column.mostly_matches(rf"\d{{{8 + digits}}}")
        if has_length and column.mostly(lambda text: parsing.parse_date(text[:8])):
            return stated
    return "epoch" if column.mostly_matches(EPOCH) else None


def _read(columns: list[Column], others: list[Column], answers: Answers) -> TimeGuess:
    """Parse `columns` together as each row's time. `others` may settle the order of day and month."""
    stated = answers.time_format or _numeric_format(columns[0])
    parsed = parse_times({column.name: column.texts for column in columns}, stated)
    orders = list(parsed.by_order)
    fitting = [order for order in orders if _is_evident(parsed.by_order[order], others)] if orders[1:] else []
    order, stated = (fitting[0], FORMATS[fitting[0]]) if len(fitting) == 1 else (orders[0], stated)
    rest = [column for column in others if column not in columns]
    return TimeGuess(columns, stated, parsed.by_order[order], bool(parsed.zones), rest)


def _is_evident(times: Times, columns: list[Column]) -> bool:
    """Say whether a month column, or even spacing, confirms `times` as the reading of dates like 01/02/24."""
    months = times.astype("M8[M]").astype(int) % len(parsing.MONTHS) + 1
    if any(np.array_equal(column.numbers, months) for column in columns if column.is_named(words.MONTH)):
        return True
    spacings = np.diff(np.unique(DAILY.floor(times[~np.isnat(times)])))
    return len(spacings) + 1 >= MIN_REGULAR_DATES and bool(spacings.max() <= 4 * spacings.min())


def _with_parts(time: TimeGuess, columns: list[Column], answers: Answers) -> TimeGuess:
    """Extend a time with the `columns` that refine it: a year with its month, then its day, then its hour."""
    needed = []
    for part, is_certain in _next_parts(time, [column for column in columns if column not in time.columns]):
        if (longer := _read([*time.columns, part], time.others, answers)).is_readable:
            if is_certain:
                return _with_parts(longer, columns, answers)
            if _is_needed(part, time, longer):
                needed.append(longer)
    return _with_parts(needed[0], columns, answers) if len(needed) == 1 else time


def _next_parts(time: TimeGuess, columns: list[Column]) -> Iterator[tuple[Column, bool]]:
    """Yield (column, is certain) for each column that may refine the time, as a month refines a year."""
    first, last, length = time.columns[0], time.columns[-1], len(time.columns)
    is_year = first.mostly_matches(YEAR)
    if is_year and length == 1:
        yield from ((c, True) for c in columns if not c.is_numeric and c.mostly(_is_a_month))
        yield from _numbered_parts(columns, words.MONTH, 1, 12)
        yield from ((c, True) for c in columns if c.is_named(words.QUARTER) and c.examined)
        yield from ((c, True) for c in columns if c.is_named(words.WEEK) and c.has_integers_in(1, 53))
    elif is_year and length == 2:
        if not last.is_named(f"{words.QUARTER}|{words.WEEK}"):
            days = [column for column in columns if not column.is_named(words.WEEKDAY)]
            yield from _numbered_parts(days, words.DAY, 1, LONGEST_MONTH)
    elif length == (3 if is_year else 1):
        yield from _clocks(columns, first) if _are_days(time.distinct, first) else ()
    elif last.has_integers_in(0, 24):
        yield from ((c, True) for c in columns if c.is_named(words.MINUTE) and c.has_integers_in(0, 59))


def _is_a_month(text: str) -> bool:
    return bool(parsing.month_named(text.lower()))


def _are_days(times: Times, column: Column) -> bool:
    is_monthly = (times == times.astype("M8[M]")).all()
    return not (is_monthly or _numeric_format(column)) and bool((times == DAILY.floor(times)).all())


def _clocks(columns: list[Column], date: Column) -> Iterator[tuple[Column, bool]]:
    """Yield (column, is certain) for each column that could hold the time of day, the likeliest first."""
    clocks = [c for c in columns if c.holds_clocks and not c.is_named(words.DURATION)]
    has_minutes = any(column.is_named(words.MINUTE) for column in columns)
    named = [c for c in clocks if c.is_named(words.HOUR) or c.mostly_matches(r"\d\d?:\d\d.*")]
    named.sort(key=lambda c: (not (has_minutes and c.has_integers_in(0, 24)), c.is_named(words.DESTINATION)))
    named.sort(key=lambda c: c.is_named(words.UNRELATED_DATE) != date.is_named(words.UNRELATED_DATE))
    yield from ((column, True) for column in named)
    yield from _numbered_parts(clocks, words.HOUR, 0, 23)


def _numbered_parts(columns: list[Column], name: str, low: int, high: int) -> Iterator[tuple[Column, bool]]:
    """Yield (column, is certain) for columns of integers from low to high; certain if named like `name`."""
    fitting = [column for column in columns if column.has_integers_in(low, high)]
    yield from ((column, True) for column in fitting if column.is_named(name))
    full = [column for column in fitting if len(column.distinct) >= DETERMINED * (high - low + 1)]
    other_roles = f"{words.ORIGIN}|{words.DESTINATION}|{words.COUNT}"
    yield from ((column, False) for column in full if not column.is_named(other_roles))


def _is_needed(part: Column, time: TimeGuess, longer: TimeGuess) -> bool:
    """Say whether adding the column `part` to `time`, which gives `longer`, is what makes rows unique."""
    if not longer.key:
        return False
    repeats = agreeing_pairs(time.periods, longer.key.series)
    return repeats > len(part.texts) * (1 - DETERMINED)
