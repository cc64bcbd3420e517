"""One column of a sample: what its name suggests, and what its values look like."""

import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dmfm.ingest import values
from dmfm.ingest.assemble.labels import likeness
from dmfm.time import parsing

EXAMINED = 300  # values, spread over the sample
MOST = 0.8  # the share of them that must pass a test


class TimeParts(NamedTuple):
    date: str
    clock: str
    suffix: str


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    position: int
    texts: list[str]  # "" where blank
    share: float = 1  # the fraction of the rows read that are in the sample

    def is_named(self, pattern: str) -> bool:
        return bool(re.search(pattern, self.words))

    def mostly(self, test: Callable[[str], object]) -> bool:
        return sum(bool(test(text)) for text in self.examined) > MOST * len(self.examined)

    def mostly_matches(self, pattern: str) -> bool:
        return self.mostly(re.compile(pattern).fullmatch)

    def has_integers_in(self, low: int, high: int) -> bool:
        """Return whether nearly all values are whole numbers from `low` to `high`."""
        numbers = self.numbers
        is_within = (numbers % 1 == 0) & (low <= numbers) & (numbers <= high)
        return self.is_numeric and bool(is_within.mean() > 0.99)

    @cached_property
    def words(self) -> str:
        """The name in plain lower-case words: PULocationID is "pu location id"."""
        plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", self.name))
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])(?<!\bP)(?<!\bD)", " ", plain)
        return re.sub(r"[\W_]+", " ", unicodedata.normalize("NFC", spaced)).strip().lower()

    @cached_property
    def examined(self) -> list[str]:
        filled = [text for text in self.texts if text not in values.BLANKS and text != "NA"]
        return filled[:: len(filled) // EXAMINED | 1] if len(filled) > EXAMINED else filled

    @cached_property
    def distinct(self) -> set[str]:
        return set(self.texts) - values.BLANKS

    @cached_property
    def labels(self) -> set[str]:
        """The distinct values as place labels, with near-identical spellings merged."""
        return set(map(likeness, values.clean_labels(self.distinct))) - {""}

    @cached_property
    def numbers(self) -> np.ndarray:
        found = np.array([next(iter(values.parse_number(text).values()), np.nan) for text in self.examined])
        return found[~np.isnan(found)]

    @property
    def is_numeric(self) -> bool:
        return len(self.numbers) > MOST * len(self.examined)

    @cached_property
    def time_parts(self) -> list[TimeParts]:
        parts = pc.extract_regex(pa.array(self.examined, pa.string()), parsing.TIME_PATTERN)
        return [TimeParts(**part) for part in parts.to_pylist()]

    @cached_property
    def holds_dates(self) -> bool:
        dates = sum(bool(parsing.parse_date(part.date)) for part in self.time_parts)
        return dates > MOST * len(self.examined)

    @property
    def clocks(self) -> list[int | None]:
        """Each examined value as minutes after midnight, or None if it is not a time of day."""
        return [clock.minutes for clock in parsing.parse_clocks(self.examined)]

    @property
    def holds_clocks(self) -> bool:
        return sum(minutes is not None for minutes in self.clocks) > MOST * len(self.examined)
