"""The role of each column, and what `init` asks when the rows allow two readings."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dmfm.errors import InputError, some
from dmfm.ingest.formats.columns import matches
from dmfm.init.column import Column
from dmfm.init.counts import CountGuess, guess_count
from dmfm.init.ends import EndsGuess, guess_ends
from dmfm.init.times import TimeGuess, guess_time, require_no_further_part

MOST_SHOWN = 30
NO_COUNT = "none"  # the answer that each row is one trip


@dataclass(frozen=True)
class Answers:
    """Each is a flag of `dmfm init`."""

    country: str | None = None
    timezone: str | None = None
    time: str | None = None
    origin: str | None = None
    destination: str | None = None
    count: str | None = None
    every: str | None = None
    time_format: str | None = None
    decimal: str | None = None
    only: Sequence[str] = ()  # each is COLUMN=VALUE
    totals: str | None = None  # "exclude" or "keep"

    def with_answer(self, key: str, answer: str) -> "Answers":
        changes: dict[str, Any] = {key: (*self.only, answer) if key == "only" else answer}
        return replace(self, **changes)


@dataclass(eq=False)
class Question(Exception):
    """Raised where the rows allow several readings, so that the user must choose among the `options`."""

    keys: Sequence[str]  # the answers that are needed; the first is asked first
    reason: str
    options: Sequence[str]

    @property
    def flags(self) -> str:
        return " and ".join(f"--{key.replace('_', '-')}" for key in self.keys)

    @property
    def listed(self) -> str:
        quoted = [f'"{option}"' for option in self.options]
        return f"the candidates: {some(quoted, MOST_SHOWN)}" if quoted else "no column looks like one"


def named_columns(answer: str, columns: Sequence[Column], key: str) -> list[Column]:
    """Return the column that an answer names, or the several that it joins by commas."""
    header = [column.name for column in columns]
    names = [answer] if matches(header, {answer: ()}) else re.split(r"\s*,\s*", answer)
    found = matches(header, dict.fromkeys(names, ()))
    if absent := [name for name in names if name not in found]:
        raise InputError(f"--{key} names {absent[0]!r}, but the columns are: {some(header, MOST_SHOWN)}")
    return [columns[found[name][0]] for name in names]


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
    """Raise a `Question` at the first role that is unclear, since the later ones depend on it."""
    origin, destination, count = _answered(columns, answers)
    ends = guess_ends(time, [column for column in time.others if column not in count], origin, destination)
    labels = [column for pair in ends.equivalents for column in pair]
    others = [column for column in time.others if column not in (*ends.origin, *ends.destination, *labels)]
    if not answers.time:
        require_no_further_part(time, others)
    found = (
        CountGuess(next(iter(count), None))
        if answers.count
        else guess_count(time, ends.origin + ends.destination, others)
    )
    return Roles(time, ends, found, [column for column in others if column is not found.chosen])
