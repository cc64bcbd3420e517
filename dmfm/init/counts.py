"""Guessing whether a row is one trip or a count of trips, and which rows would count a trip twice."""

import re
from dataclasses import dataclass, field

from dmfm.init import vocabulary as words
from dmfm.init.column import Column
from dmfm.init.times import TimeGuess

SHORTEST_PERIOD = 5  # minutes
UNIQUE = 0.95  # the least share of rows with a unique time and route, in a table of counts
DISTINCT = 0.3  # the least share of distinct values in a trip id column, allowing for duplicate rows
MAX_CATEGORIES = 30  # distinct values in a column that breaks the counts down by category


@dataclass(frozen=True)
class CountGuess:
    candidates: list[Column]
    chosen: Column | None = None
    is_unclear: bool = False  # the rows are counts, but the user must say which column holds them
    reverse: Column | None = None  # the count in the opposite direction
    only: dict[str, str] = field(default_factory=dict)  # by column, the category that is the total
    mixed: list[Column] = field(default_factory=list)  # columns showing that the counts mix several units


def trip_ids(columns: list[Column]) -> list[Column]:
    return [c for c in columns if c.is_named(words.TRIP_ID) and len(c.distinct) >= DISTINCT * len(c.texts)]


def guess_count(columns: list[Column], keys: list[Column], time: TimeGuess) -> CountGuess:
    """Guess the count column among `columns`. `keys` are the time, origin and destination columns."""
    amounts = [column for column in columns if _may_be_amounts(column)]
    # Rows stamped to the minute are single trips, whose passenger_count is not a number of trips.
    is_binned = not (time.minutes % SHORTEST_PERIOD).any() and not _have_seconds(time)
    cells = list(zip(*(key.texts for key in keys)))
    is_one_row_per_cell = is_binned and len(set(cells)) >= UNIQUE * len(cells) and not trip_ids(columns)
    named = [column for column in amounts if column.is_named(words.COUNT if is_binned else words.PLAIN_COUNT)]
    named = [column for column in named if is_one_row_per_cell or not column.is_named(words.PARTY)]
    named.sort(key=lambda column: (not column.is_named(words.PLAIN_COUNT), column.is_named(r"\bfrom\b")))
    if named or (is_one_row_per_cell and len(amounts) == 1):
        chosen = (named or amounts)[0]
        kinds = [c for c in columns if 1 < len(c.distinct) <= MAX_CATEGORIES and c not in amounts]
        mixed = [column for column in kinds if column.is_named(words.UNIT)]
        reverse = _reverse_count(chosen, amounts)
        return CountGuess(named or amounts, chosen, False, reverse, _totals(kinds), mixed)
    # Sampling hides duplicates, so divide their number by the sampled fraction.
    repeats = (len(cells) - len(set(cells))) / min((key.share for key in keys), default=1)
    is_unclear = is_one_row_per_cell and bool(amounts) and repeats <= (1 - UNIQUE) * len(cells)
    return CountGuess(amounts if is_binned else [], is_unclear=is_unclear)


def _may_be_amounts(column: Column) -> bool:
    is_other = column.is_named(f"{words.MEASURE}|{words.LONGITUDE}|{words.LATITUDE}|{words.QUARTER}")
    is_id = column.is_named(f"{words.IDENTIFIER}|{words.PLACE}") and not column.is_named(words.COUNT)
    is_excluded = is_other or is_id or column.name.startswith("{")
    return column.is_numeric and not (is_excluded or (column.numbers < 0).mean() > 0.05)


def _have_seconds(time: TimeGuess) -> bool:
    texts = (text for column in time.columns for text in column.examined)
    return any(re.search(r"\d:\d\d:(?!00|59[.,]9)\d\d", text) for text in texts)


def _reverse_count(count: Column, amounts: list[Column]) -> Column | None:
    """Find the count in the opposite direction: PaxFromCity2 for PaxToCity2, or trips_b_a for trips_a_b."""
    opposites = {"to": "from", "out": "in", "outbound": "inbound", "forward": "backward", "ab": "ba"}
    back = [opposites.get(word, word) for word in count.words.split()]
    return next((c for c in amounts if c is not count and sorted(c.words.split()) == sorted(back)), None)


def _totals(kinds: list[Column]) -> dict[str, str]:
    return {
        column.name: value
        for column in kinds
        for value in sorted(column.distinct)
        if (re.fullmatch(words.TOTAL_VALUE, value) and value.upper() != "T")
        or (value == "T" and {"M", "F"} <= column.distinct)
    }
