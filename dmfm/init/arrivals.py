"""Guessing the column that says when a trip arrives: a later time, or a number of seconds."""

from typing import NamedTuple

import numpy as np

from dmfm.errors import InputError
from dmfm.ingest.aggregate.times import read_times
from dmfm.init import vocabulary as words
from dmfm.init.column import Column
from dmfm.init.times import TimeGuess
from dmfm.time.periods import DAY

MOST = 0.9  # the share of the rows that must arrive within two days of leaving
USUAL_SECONDS = (240, 7200)  # the median of a duration whose name has no unit; one in minutes is lower
COMPARED_ROWS = 500


class ArrivalGuess(NamedTuple):
    key: str  # of [source]
    column: Column


def guess_arrival(time: TimeGuess, columns: list[Column]) -> ArrivalGuess | None:
    """Guess among the other times, and then among `columns`, which have no role yet."""
    others = [
        each for each in time.others if each not in time.columns and not each.is_named(words.UNRELATED_DATE)
    ]
    others.sort(key=lambda column: not column.is_named(words.DESTINATION))
    if len(time.columns) == 1 and (later := next((each for each in others if _follows(each, time)), None)):
        return ArrivalGuess("arrival_time", later)
    seconds = next(filter(_holds_seconds, columns), None)
    return ArrivalGuess("duration", seconds) if seconds else None


def _follows(column: Column, time: TimeGuess) -> bool:
    """Say whether the column's times are a little after the rows' own, and are not those in another zone."""
    pairs = [pair for pair in zip(time.columns[0].texts, column.texts) if all(pair)]
    texts = [text for pair in pairs[:: len(pairs) // COMPARED_ROWS + 1] for text in pair]
    try:
        travel = np.diff(read_times(texts, column.name, time.time_format).reshape(-1, 2))
    except InputError:
        return False
    is_arrival = column.is_named(words.DESTINATION) or len(np.unique(travel)) > 1
    return is_arrival and bool(np.mean((travel > 0 * DAY) & (travel < 2 * DAY)) >= MOST)


def _holds_seconds(column: Column) -> bool:
    if not (column.is_numeric and column.is_named(words.TRIP_LENGTH)) or column.is_named(words.NOT_SECONDS):
        return False
    return column.is_named(words.SECONDS) or USUAL_SECONDS[0] <= np.median(column.numbers) <= USUAL_SECONDS[1]
