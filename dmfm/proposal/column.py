"""One column of a sample: what its name suggests, and what its values look like."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from dmfm.reading import values

EXAMINED = 500  # values
MOST = 0.8  # the share of them that must pass a test


class TimeParts(NamedTuple):
    date: str
    clock: str
    suffix: str


@dataclass(frozen=True)
class Column:
    name: str
    texts: list[str]  # its first values; "" where blank

    def is_named(self, pattern: str) -> bool:
        return bool(re.search(pattern, words(self.name)))

    def mostly(self, test: Callable[[str], object]) -> bool:
        return sum(bool(test(text)) for text in self.examined) > MOST * len(self.examined)

    @cached_property
    def examined(self) -> list[str]:
        return [text for text in self.texts if text][:EXAMINED]

    @cached_property
    def labels(self) -> set[str]:
        return set(values.clean_labels(set(self.texts) - {""}))

    @cached_property
    def time_parts(self) -> list[TimeParts]:
        parts = pc.extract_regex(pa.array(self.examined, pa.string()), values.TIME_PATTERN)
        return [TimeParts(**part) for part in parts.to_pylist()]

    @property
    def holds_dates(self) -> bool:
        return sum(bool(values.parse_date(part.date)) for part in self.time_parts) > MOST * len(self.examined)

    @property
    def holds_clocks(self) -> bool:
        readable = [clock.minutes is not None for clock in values.parse_clocks(self.examined)]
        return sum(readable) > MOST * len(readable)


def words(name: str) -> str:
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])(?<!\bP)(?<!\bD)", " ", plain)
    return re.sub(r"[\W_]+", " ", spaced).strip().lower()
