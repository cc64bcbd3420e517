"""What `init` asks when the rows allow two readings, and the answers that it has been given."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from dmfm.errors import InputError, some
from dmfm.ingest.formats.columns import matches
from dmfm.init.column import Column

MOST_SHOWN = 30
NO_COUNT = "none"  # the answer that each row is one trip


@dataclass(frozen=True)
class Answers:
    """The user's choices for `dmfm init`, from its flags or from answers to its questions."""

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
    blanks: str | None = None  # "fill" or "drop"

    def with_answer(self, key: str, answer: str) -> "Answers":
        changes: dict[str, Any] = {key: (*self.only, answer) if key == "only" else answer}
        return replace(self, **changes)


@dataclass(eq=False)
class Question(Exception):
    """Raised when `dmfm init` cannot infer a setting, so that the user must choose among the `options`."""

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
    """Return the columns named in `answer`, the comma-separated value of the flag `key`, or raise."""
    header = [column.name for column in columns]
    names = [answer] if matches(header, {answer: ()}) else re.split(r"\s*,\s*", answer)
    wanted = dict.fromkeys(names, ())
    numbers = {str(at): [at - 1] for at, name in enumerate(header, start=1) if not name.startswith("{")}
    found = numbers | matches(header, wanted)
    if absent := [name for name in names if name not in found]:
        raise InputError(f"--{key} names {absent[0]!r}, but the columns are: {some(header, MOST_SHOWN)}")
    return [columns[found[name][0]] for name in names]
