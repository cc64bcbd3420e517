"""Finding whether a row is one trip or a count of trips, and which column holds that count."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dmfm.init import vocabulary as words
from dmfm.init.column import Column
from dmfm.init.coordinates import holds_degrees
from dmfm.init.questions import NO_COUNT, Question
from dmfm.init.relations import KEY_REPEATS, agreeing_pairs, combined, determines, repeats_over_chance
from dmfm.init.times import TOGETHER, TimeGuess
from dmfm.time.frequency import infer_period

AS_BY_CHANCE = 0.8  # the share of the repeats that chance gives, from which rows are taken for single trips
ALIKE_ON_ALL_ROUTES = 1.1  # the repeats of a value within a route, over those that chance gives
MOST_CATEGORIES = 100  # a part of the key with more values is the id of a vehicle or a service
DISTINCT = 0.3  # the least share of distinct values in a trip id column, allowing for duplicate rows
NEGATIVE, RISING = 0.05, 0.95  # the most of a count's values that are below zero, and above the one before


class CountGuess(NamedTuple):
    chosen: Column | None = None  # None if each row is one trip
    candidates: Sequence[Column] = ()


def trip_ids(columns: list[Column]) -> list[Column]:
    return [c for c in columns if c.is_named(words.TRIP_ID) and len(c.distinct) >= DISTINCT * len(c.texts)]


def guess_count(time: TimeGuess, ends: list[Column], columns: list[Column]) -> CountGuess:
    """Guess which of `columns` holds each row's number of trips, if any; raise a Question if it is unclear.

    `ends` are the origin and destination columns, and `columns` are those that have no role yet.
    """
    routes = combined(*(column.codes for column in ends))
    ids = trip_ids(columns)
    amounts = [column for column in columns if _may_be_amounts(column) and column not in ids]
    amounts = [column for column in amounts if not _belongs_to_a_place(column, time, ends)]
    if named := _named_as_counts(amounts, time):
        return CountGuess(named[0], named)
    if _are_trips(time, routes, ends):
        return CountGuess()
    fixed = [time.periods, time.key.series if time.key else routes]  # what a label or a group follows from
    varying = [c for c in amounts if c.distinct[1:] and not any(determines(own, c.codes) for own in fixed)]
    possible = [column for column in varying if not column.is_named(words.NOT_A_COUNT)]
    likeliest = [column for column in possible if column.is_whole] or possible
    if len(likeliest) > 1:  # some routes are always busier than others
        by_route = [c for c in likeliest if not repeats_over_chance(routes, c.codes) < ALIKE_ON_ALL_ROUTES]
        likeliest = by_route or likeliest
    if time.key and len(likeliest) == 1:
        return CountGuess(likeliest[0], possible)
    if len(of_trips := [c for c in likeliest if c.is_named(words.TRIP)]) == 1 and _rise_together(likeliest):
        return CountGuess(of_trips[0], possible)
    in_key = [column for column in amounts if time.key and column in time.key.columns]  # perhaps by chance
    possible = possible or [column for column in in_key if not column.is_named(words.NOT_A_COUNT)]
    is_one_row_a_route = time.key and not agreeing_pairs(time.periods, routes)
    if not (possible or (varying and is_one_row_a_route)):
        return CountGuess()
    reason = f"the rows may be counts, and no column stands out; answer {NO_COUNT} if each row is one trip"
    raise Question(["count"], reason, [*(column.name for column in possible or varying), NO_COUNT])


def _rise_together(columns: list[Column]) -> bool:
    """Say whether there are several columns, which all measure one volume, as trips and travellers do."""
    numbers = [column.numbers for column in columns]
    is_aligned = len(numbers) > 1 and len(set(map(len, numbers))) == 1
    return is_aligned and bool(np.corrcoef(numbers).min() > TOGETHER)


def _are_trips(time: TimeGuess, routes: np.ndarray, ends: list[Column]) -> bool:
    """Say whether each row looks like a single trip, and not a count for a route and period."""
    if not (time.key or time.is_binned):
        return True
    if len(time.distinct) < 2 or infer_period(time.distinct).spans_days:
        return False
    if not time.key:
        return repeats_over_chance(time.periods, routes) >= AS_BY_CHANCE
    most_places = max(len(column.distinct) for column in ends)
    is_split = repeats_over_chance(time.periods, routes) > KEY_REPEATS
    return is_split and any(len(c.distinct) > max(most_places, MOST_CATEGORIES) for c in time.key.columns)


def _may_be_amounts(column: Column) -> bool:
    """Say whether the column may hold trip counts: numbers, but not coordinates, row numbers or negative."""
    if not column.is_numeric or (column.is_named(words.DEGREES) and holds_degrees(column)):
        return False
    numbers = column.numbers
    is_consecutive = len(column.distinct) == len(numbers) > np.ptp(numbers) / 2
    is_rising = len(numbers) > 2 and (is_consecutive or np.mean(np.diff(numbers) > 0) > RISING)
    is_row_number = column.is_whole and is_rising
    return bool(np.mean(numbers < 0) <= NEGATIVE) and (column.is_named(words.COUNT) or not is_row_number)


def _belongs_to_a_place(column: Column, time: TimeGuess, ends: list[Column]) -> bool:
    """Say whether one end and the period determine the column, as they do a town's visitors or people."""
    is_varied = bool(np.bincount(column.codes).max() < len(column.codes) / 2)
    return is_varied and any(determines(combined(time.periods, end.codes), column.codes) for end in ends)


def _named_as_counts(amounts: list[Column], time: TimeGuess) -> list[Column]:
    """Return the columns whose names suggest trip counts, the likeliest first. A party's size is not one."""
    pattern = words.COUNT if time.key or time.is_binned else words.PLAIN_COUNT
    named = [c for c in amounts if c.is_named(pattern) and not c.is_named(words.MEASURE)]
    named = [column for column in named if time.key or not column.is_named(words.PARTY)]
    return sorted(named, key=lambda c: (not c.is_named(words.PLAIN_COUNT), c.is_named(words.WAY_BACK)))


def reverse_count(count: Column, columns: Sequence[Column]) -> Column | None:
    """Return the column that counts the opposite direction, such as trips_b_a for trips_a_b, or None."""
    opposites = {"to": "from", "out": "in", "outbound": "inbound", "forward": "backward", "ab": "ba"}
    back = [opposites.get(word, word) for word in count.words.split()]
    return next((c for c in columns if c is not count and sorted(c.words.split()) == sorted(back)), None)
