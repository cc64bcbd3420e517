"""Finding the column that says when a trip arrives: a later time, or a number of seconds."""

import numpy as np

from dmfm.ingest.aggregate.times import parse_times
from dmfm.init import vocabulary as words
from dmfm.init.column import Column
from dmfm.init.times import USUAL_TRAVEL, TimeGuess, may_be_dates
from dmfm.time.periods import DAY

MOST = 0.9  # the share of the rows that must arrive within two days of leaving
USUAL_SECONDS = (240, 7200)  # the median of a duration whose name has no unit; one in minutes is lower


def guess_arrival(time: TimeGuess, columns: list[Column]) -> tuple[str, str] | None:
    """Return the key of [source], and the name of its column."""
    dates = [c for c in columns if c not in time.columns and may_be_dates(c)]
    dates = [column for column in dates if not column.is_named(words.UNRELATED_DATE)]
    dates.sort(key=lambda column: not column.is_named(words.DESTINATION))
    if len(time.columns) == 1 and (later := next((each for each in dates if _follows(each, time)), None)):
        return "arrival_time", later.name
    seconds = next(filter(_holds_seconds, columns), None)
    return ("duration", seconds.name) if seconds else None


def _follows(column: Column, time: TimeGuess) -> bool:
    """Say whether the column looks like arrival times: mostly after the row's time, and within two days."""
    readings = parse_times({column.name: column.texts}, time.time_format).by_order
    travel = next(iter(readings.values())) - time.times
    travel = travel[~np.isnat(travel)]
    is_arrival = len(np.unique(travel)) > (not column.is_named(words.DESTINATION))
    return is_arrival and bool(np.mean((travel > 0 * DAY) & (travel < USUAL_TRAVEL)) >= MOST)


def _holds_seconds(column: Column) -> bool:
    if not (column.is_numeric and column.is_named(words.TRIP_LENGTH)) or column.is_named(words.NOT_SECONDS):
        return False
    return column.is_named(words.SECONDS) or USUAL_SECONDS[0] <= np.median(column.numbers) <= USUAL_SECONDS[1]
