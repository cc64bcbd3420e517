"""Giving each column its role, from the answers so far and from the rows."""

from dataclasses import dataclass

from dmfm.init.column import Column
from dmfm.init.counts import CountGuess, guess_count
from dmfm.init.ends import EndsGuess, guess_ends
from dmfm.init.questions import NO_COUNT, Answers, named_columns
from dmfm.init.times import TimeGuess, guess_time, require_no_further_part


@dataclass(frozen=True)
class Roles:
    time: TimeGuess
    ends: EndsGuess
    count: CountGuess
    others: list[Column]  # that have none of those roles


def time_of(columns: list[Column], answers: Answers) -> TimeGuess:
    return guess_time(columns, answers, [column for own in _answered(columns, answers) for column in own])


def _answered(columns: list[Column], answers: Answers) -> list[list[Column]]:
    """Return the columns that the user has named as the origin, the destination and the count."""
    count = None if answers.count == NO_COUNT else answers.count
    given = {"origin": answers.origin, "destination": answers.destination, "count": count}
    return [named_columns(answer, columns, key) if answer else [] for key, answer in given.items()]


def guess_roles(columns: list[Column], time: TimeGuess, answers: Answers) -> Roles:
    """Guess the origin, destination and count columns. Raise a Question at the first that is unclear."""
    origin, destination, count = _answered(columns, answers)
    ends = guess_ends(time, [column for column in time.others if column not in count], origin, destination)
    labels = [column for pair in ends.equivalents for column in pair]
    others = [column for column in time.others if column not in ends.columns + labels]
    if not answers.time:
        require_no_further_part(time, others)
    found = CountGuess(next(iter(count), None)) if answers.count else guess_count(time, ends.columns, others)
    return Roles(time, ends, found, [column for column in others if column is not found.chosen])
