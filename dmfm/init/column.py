"""One column of a sample: what its values look like, and what its name suggests."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dmfm.ingest import values
from dmfm.ingest.assemble.labels import likeness
from dmfm.time import parsing

EXAMINED = 300  # values, spread over the sample
MOST = 0.8  # the share of them that must pass a test
MARK = r"[^\w\s]{1,3}|[<>\u2264]\s?\d+|[^\W\d]|n\.?a\.|\(\w\)"  # in place of a number that is withheld
MOST_MARKS = 4
BLANKS = values.BLANKS | values.BLANKS_AMONG_NUMBERS


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    position: int
    texts: list[str]  # "" where blank

    @cached_property
    def words(self) -> str:
        return words_of(self.name)

    def is_named(self, pattern: str) -> bool:
        return bool(re.search(pattern, self.words))

    def mostly(self, test: Callable[[str], object]) -> bool:
        return sum(bool(test(text)) for text in self.examined) > MOST * len(self.examined)

    def mostly_matches(self, pattern: str) -> bool:
        return self.mostly(re.compile(pattern).fullmatch)

    @cached_property
    def examined(self) -> list[str]:
        filled = [text for text in self.texts if text not in BLANKS]
        return filled[:: len(filled) // EXAMINED | 1] if len(filled) > EXAMINED else filled

    @cached_property
    def _encoded(self) -> pa.DictionaryArray:
        return pa.array(self.texts, pa.string()).dictionary_encode()

    @cached_property
    def codes(self) -> np.ndarray:
        """Each row's value, encoded as an index into the column's distinct values."""
        return self._encoded.indices.to_numpy().astype(np.int64)

    @cached_property
    def distinct(self) -> list[str]:
        return list(self._encoded.dictionary.to_pylist())

    @cached_property
    def is_filled(self) -> np.ndarray:
        return np.array([text not in BLANKS for text in self.distinct], bool)[self.codes]

    @property
    def blank_share(self) -> float:
        return 1 - float(self.is_filled.mean())

    @cached_property
    def label_shares(self) -> dict[str, float]:
        """The share of the filled rows that each label has, with near-identical spellings merged."""
        rows = Counter[str]()
        for label, count in zip(values.clean_labels(self.distinct), np.bincount(self.codes)):
            if label:
                rows[likeness(label)] += count
        total = rows.total()
        return {label: count / total for label, count in rows.items()}

    @cached_property
    def is_numeric(self) -> bool:
        numbers = [text for text in self.examined if not re.fullmatch(MARK, text)]
        is_mostly = sum(bool(values.parse_number(text)) for text in numbers) > MOST * len(numbers)
        return is_mostly and len(set(self.examined) - set(numbers)) <= MOST_MARKS

    @cached_property
    def numbers(self) -> np.ndarray:
        """The column's finite numbers in row order, without blanks; empty if the column is not numeric."""
        found = np.array(list(map(_number, self.distinct)) if self.is_numeric else [])
        return found[self.codes][np.isfinite(found[self.codes])] if len(found) else found

    @cached_property
    def marks(self) -> list[str]:
        """The symbols that stand for withheld numbers in the column, such as * or <5."""
        return sorted(text for text in self.distinct if text not in BLANKS and re.fullmatch(MARK, text))

    @cached_property
    def is_whole(self) -> bool:
        """Whether the column holds whole numbers, allowing for thousands separators as in 1.234."""
        fraction = re.compile(r"[.,](?!0*$|\d{3}([.,]|$))")
        is_grouped = self.mostly_matches(r"[^.,]*([.,]\d{3})*") and any(map(str.isdigit, self.examined))
        has_none = is_grouped and not any(map(fraction.search, self.distinct))
        return self.is_numeric and (has_none or not (self.numbers % 1).any())

    def has_integers_in(self, low: int, high: int) -> bool:
        return self.is_whole and bool(((low <= self.numbers) & (self.numbers <= high)).mean() > 0.99)

    @cached_property
    def holds_dates(self) -> bool:
        parts = pc.extract_regex(pa.array(self.examined, pa.string()), parsing.TIME_PATTERN).to_pylist()
        return sum(bool(parsing.parse_date(part["date"])) for part in parts) > MOST * len(self.examined)

    @cached_property
    def holds_clocks(self) -> bool:
        clocks = parsing.parse_clocks(self.examined)
        return sum(clock.minutes is not None for clock in clocks) > MOST * len(self.examined)


def words_of(name: str) -> str:
    """Return the name in plain lower-case words: PULocationID is "pu location id"."""
    plain = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", name))
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])(?<!\bP)(?<!\bD)", " ", plain)
    return re.sub(r"[\W_]+", " ", unicodedata.normalize("NFC", spaced)).strip().lower()


def _number(text: str) -> float:
    with suppress(ValueError):
        return float(text)
    return next(iter(values.parse_number(text).values()), np.nan)
