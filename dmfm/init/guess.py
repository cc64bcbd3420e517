"""Guess what each of a table's columns is for, from its values first and its name second."""

from dataclasses import dataclass

from dmfm.init.column import Column
from dmfm.init.counts import CountGuess, guess_count, trip_ids
from dmfm.init.ends import EndsGuess, guess_ends
from dmfm.init.times import TimeGuess, guess_time


@dataclass(frozen=True)
class Guess:
    time: TimeGuess
    ends: EndsGuess
    count: CountGuess
    ids: list[Column]

    @property
    def roles(self) -> dict[str, list[str]]:
        """The columns' names for each key of [source]; none where it cannot tell."""
        count = [self.count.chosen] if self.count.chosen else []
        columns = self.time.columns, self.ends.origin, self.ends.destination, count
        keys = "time", "origin", "destination", "count"
        return {key: [column.name for column in found] for key, found in zip(keys, columns)}


def guess_columns(columns: list[Column]) -> Guess:
    time = guess_time(columns)
    rest = [column for column in columns if column not in time.columns + time.others]
    ends = guess_ends(rest)
    keys = time.columns + ends.origin + ends.destination
    rest = [column for column in rest if column not in keys]
    return Guess(time, ends, guess_count(rest, keys, time), trip_ids(rest))
