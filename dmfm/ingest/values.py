"""Parsing numbers and labels as people write them, and choosing among ambiguous readings.

Where a text can be read in several ways, each parser returns all of them. The whole column then decides.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dmfm.errors import InputError

ParsedTexts = Mapping[str, Mapping[str, Any]]  # each text's value under every option that can read it

MARKS = (".", ",")
BLANKS = frozenset({"", "NULL", "null", "\\N", "NaN", "nan", "#N/A", "<NA>"})
BLANKS_AMONG_NUMBERS = frozenset({"NA", "N/A", "n/a", "None", "-"})  # elsewhere these are names

_NUMBER = (
    r"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{2,3}})*[{group} '\u2019]\d{{3}})"
    r"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
)
_NUMBERS = {mark: re.compile(_NUMBER.format(mark=mark, group=group)) for mark, group in (".,", ",.")}


def parse_number(text: str) -> dict[str, float]:
    """Parse a number as {decimal mark: value}, for each of "." and "," that fits. A blank gives NaN."""
    text = unicodedata.normalize("NFKC", text).strip().replace("\u2212", "-")
    if text in BLANKS or text in BLANKS_AMONG_NUMBERS:
        return dict.fromkeys(MARKS, float("nan"))
    return {
        mark: float(re.sub(rf"[^\deE+{mark}-]", "", text).replace(",", "."))
        for mark, pattern in _NUMBERS.items()
        if pattern.fullmatch(text)
    }


def clean_labels(raw: Iterable[object]) -> list[str]:
    """Return place ids as text, with "" for blanks. Ids that were stored as floats lose their ".0"."""
    texts = (unicodedata.normalize("NFC", str(item)).strip() for item in raw)
    labels = [re.sub(r'^=?"(.*)"$', r"\1", text).strip() for text in texts]
    labels = ["" if label in BLANKS else label for label in labels]
    ids = [label for label in labels if label and label not in BLANKS_AMONG_NUMBERS]
    if ids and all(re.fullmatch(r"-?\d+(\.\d+)?", label) for label in ids):
        labels = ["" if label in BLANKS_AMONG_NUMBERS else label for label in labels]
    if all(re.fullmatch(r"-?\d+\.0", label) for label in ids):
        labels = [label.removesuffix(".0") for label in labels]
    return labels


@dataclass(frozen=True)
class Evidence:
    """The date orders, or the decimal marks, that can read one table's values, and an ambiguous example."""

    options: Sequence[str]  # the date orders or decimal marks that can read the most rows
    doubt: str | None = None  # an example of a value that these options read differently
    custom: str | None = None  # the default option, used if no other table decides

    @property
    def readings(self) -> Sequence[str]:
        return self.options if self.doubt else self.options[:1]


def gather_evidence(parsed: ParsedTexts, rows: Mapping[str, int], options: Sequence[str]) -> Evidence:
    scores = {option: sum(rows[text] for text in parsed if option in parsed[text]) for option in options}
    best = [option for option in options if scores[option] == max(scores.values())]
    unclear = (text for text in parsed if len({str(parsed[text].get(option)) for option in best}) > 1)
    return Evidence(best, next(unclear, None))


def decimal_mark_evidence(
    parsed: ParsedTexts, rows: Mapping[str, int], stated: str | None, delimiter: str | None
) -> Evidence:
    """Return the decimal marks that fit a column, with the delimiter's usual mark as default if it is safe.

    `parsed` and `rows` give each distinct text's values and row count; `stated` is the study's mark, if any.
    Comma-separated files have decimal points. In the others, 1,234 (or 1.234 between semicolons) is a
    thousand only if it stands among plain whole numbers.
    """
    evidence = gather_evidence(parsed, rows, [stated] if stated else MARKS)
    mark = "," if delimiter == ";" else "."
    among_whole_numbers = evidence.doubt and mark not in evidence.doubt and any(map(str.isdigit, rows))
    return replace(evidence, custom=mark) if delimiter == "," or among_whole_numbers else evidence


class Ambiguous(InputError):
    """The data can be read in several ways, and the user must choose one."""

    kind = "dates"  # or "numbers"


AMBIGUITY_MESSAGES = {
    "dates": "the order of day, month and year in {doubt!r} is ambiguous, and no other date settles it; "
    'set time_format, such as "%d/%m/%Y %H:%M" or "%m/%d/%Y"',
    "numbers": '{doubt!r} may have a decimal mark or a thousands separator; set decimal = "." or ","',
}


def choose_readings(kind: str, tables: Mapping[str, Evidence]) -> dict[str, str]:
    """Return each table's date order (`kind` "dates") or decimal mark ("numbers"), by the table's name.

    An ambiguous table follows the other tables. Raise Ambiguous if that does not settle it.
    """
    common = set.intersection(*(set(evidence.options) for evidence in tables.values()))
    choices = {}
    for name, evidence in tables.items():
        candidates = [option for option in evidence.readings if option in common or not evidence.doubt]
        if len(candidates) > 1 and evidence.custom in candidates:
            candidates = [evidence.custom]
        if len(candidates) != 1:
            error = Ambiguous(f"{name}: " + AMBIGUITY_MESSAGES[kind].format(doubt=evidence.doubt))
            error.kind = kind
            raise error
        choices[name] = candidates[0]
    return choices
