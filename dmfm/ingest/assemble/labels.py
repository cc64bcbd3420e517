"""Mapping the labels in the files to places, across different spellings and the study's `merge`."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal

from dmfm.errors import InputError

INVISIBLE = re.compile("[\x00-\x08\x0e-\x1f\x7f\xad\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
WIDE_OR_NARROW = re.compile("[\uff01-\uffef]+")
WIDE_LETTERS = re.compile("[\uff10-\uff19\uff21-\uff3a\uff41-\uff5a]+")
NUMBER = re.compile(r"[+-]?\d+(\.\d*)?(e\+?\d\d?)?")


def _folded(characters: re.Pattern[str], label: str) -> str:
    return characters.sub(lambda match: unicodedata.normalize("NFKC", match[0]), label)


def tidy(label: str) -> str:
    """Normalise spaces and full-width characters, and remove invisible ones."""
    return _folded(WIDE_LETTERS, " ".join(unicodedata.normalize("NFC", INVISIBLE.sub("", label)).split()))


def identity(label: str) -> str:
    """Return the label with spacing and Unicode forms normalised, so that equal keys mean the same place."""
    return _folded(WIDE_OR_NARROW, tidy(label))


def likeness(label: str) -> str:
    """Return the label without case, accents or punctuation, to find likely spellings of the same place."""
    with suppress(UnicodeError):
        label = label.encode("cp1252").decode()  # UTF-8 that was once read as cp1252
    text = unicodedata.normalize("NFKD", label).casefold()
    if NUMBER.fullmatch(text):
        return format(Decimal(text).normalize(), "f")
    text = re.sub(r"(?<=[a-z])[\u0300-\u036f]+|['`\u2019]", "", text).replace("&", " and ")
    return " ".join(re.split(r"[\s.,;:/()_\u2010-\u2015-]+", text)).strip() or text


class Spellings:
    """Maps the files' labels to place names, applying the study's `merge` and `exclude` settings.

    `unused` lists the labels in those settings that no file has.
    """

    def __init__(
        self, labels: Iterable[str], merge: Mapping[str, Sequence[str]], exclude: Sequence[str]
    ) -> None:
        self._names: dict[str, str] = {}
        for label in sorted(labels, key=tidy):
            self._names.setdefault(identity(label), tidy(label))
        merged = [other for others in merge.values() for other in others]
        self.unused = [label for label in (*exclude, *merged) if identity(label) not in self._names]
        self._merge(merge)
        self._excluded = set(map(self.name, exclude))

    def _merge(self, merge: Mapping[str, Sequence[str]]) -> None:
        targets = {identity(name): name for name in merge}
        merged: dict[str, str] = {}
        for name, others in merge.items():
            for key in set(map(identity, others)) - {identity(name)}:
                if key in merged or key in targets:
                    raise InputError(
                        f"merge in [series] has {key!r} twice; list all the ids of a place under one name"
                    )
                merged[key] = name
        self._names |= targets | merged

    def name(self, label: str) -> str | None:
        """Return the place for a label from a file or from the study, or None if it is blank."""
        return self._names.get(identity(label)) or tidy(label) or None

    def has(self, label: str) -> bool:
        return identity(label) in self._names

    def is_excluded(self, place: str) -> bool:
        return place in self._excluded


class ExactSpellings(Spellings):
    """A mapping from labels to places that leaves every label unchanged, as is done for a DataFrame."""

    def __init__(self) -> None:
        super().__init__([], {}, [])

    def name(self, label: str) -> str:
        return label


def look_alikes(traffic: Mapping[str, float]) -> dict[str, list[str]]:
    """Given the trips by place, return {best spelling: other spellings} for names that look alike."""
    groups = defaultdict(list)
    for place in sorted(traffic, key=lambda place: (_oddness(place), -traffic[place], place)):
        groups[likeness(place)].append(place)
    return {best: others for best, *others in groups.values() if others}


def _oddness(label: str) -> int:
    return label.endswith(".") + label.isupper() + label.islower() + label.startswith("0")
