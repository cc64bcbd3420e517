"""Constant columns taken from a table's context: keys in a Hive path, and dates in names or titles."""

import re
from collections.abc import Iterable
from urllib.parse import unquote

from dmfm.time import parsing

FILE, SHEET, CELL = "{file}", "{sheet}", "{cell}"
PLACES_OF_DATES = {FILE: "its name", SHEET: "its sheet's name", CELL: "the cells above its header"}
HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_YEAR, _MONTH, _DAY, _SEP = r"(?:19|20)\d\d", r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])", r"[-_./ ]"
DATES = [  # the most exact first; the groups are the parts, in the order in which they are written
    rf"({_YEAR}){_SEP}?({_MONTH}){_SEP}?({_DAY})",
    rf"(\d\d?)[-_./](\d\d?)[-_./]({_YEAR})",
    rf"(\d\d?){_SEP}?([^\W\d_]{{3,}}){_SEP}?({_YEAR})",
    rf"([^\W\d_]{{3,}}){_SEP}(\d\d?),?{_SEP}({_YEAR})",
    rf"({_YEAR}){_SEP}?([qwm]\d\d?|{_MONTH}|[^\W\d_]{{3,}})",
    rf"(q\d|{_MONTH}(?={_SEP})|[^\W\d_]{{3,}}){_SEP}?({_YEAR})",
    rf"({_YEAR})",
]


def path_columns(name: str) -> dict[str, str]:
    pairs = (folder.partition("=") for folder in name.split("/")[:-1])
    columns = {unquote(key): "" if text == HIVE_NULL else unquote(text) for key, sep, text in pairs if sep}
    return columns | date_column(FILE, [name.rpartition("/")[2], name])


def date_column(column: str, texts: Iterable[str]) -> dict[str, str]:
    """Return {column: the most precise date in these texts}, or {} if they contain no date."""
    texts = [re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower() for text in texts]
    for pattern in DATES:
        for text in texts:
            for match in reversed(list(re.finditer(rf"(?<!\d){pattern}(?!\d)", text))):
                if parsing.parse_date(date := "-".join(match.groups())):
                    return {column: date}
    return {}
