"""Finding a study's columns in a header, whatever their case and spacing."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

from dmfm.errors import InputError
from dmfm.ingest.formats import context

HEADER_WITHIN = 50  # lines
Wanted = Mapping[str, Sequence[str]]  # each column's name in the study, and its other names


class MissingColumn(InputError):
    """The error for a table that lacks a needed column. `unrelated` means that it lacks them all."""

    def __init__(self, message: str, unrelated: bool = False) -> None:
        super().__init__(message)
        self.unrelated = unrelated


def numbered(width: int) -> list[str]:
    """Return the column names "1", "2" and so on, for a table without a header."""
    return [str(position) for position in range(1, width + 1)]


def unique_names(header: Sequence[str]) -> list[str]:
    """Return the header's names, with the column's number for one that is blank or repeated."""
    names = [cell.strip() for cell in header]
    if any(map(str.isdigit, names)):
        return names
    return [name if name and names.count(name) == 1 else str(at) for at, name in enumerate(names, start=1)]


def by_number(header: Sequence[str], wanted: Wanted) -> dict[str, list[int]]:
    """Return the positions of the columns that are wanted by number, unless the header has numbers itself."""
    if any(cell.strip().isdigit() for cell in header):
        return {}
    return {name: [position] for position, name in enumerate(numbered(len(header))) if name in wanted}


def normal(name: str) -> str:
    spaced = unicodedata.normalize("NFKC", name).replace("_", " ").replace("\ufeff", " ")
    return " ".join(spaced.split()).casefold()


def matches(header: Sequence[str], wanted: Wanted) -> dict[str, list[int]]:
    """Return the header positions of each wanted column, by its name or an alias; omit those not found."""
    loose, found = [normal(name) for name in header], {}
    for column, aliases in wanted.items():
        for name in (column, *aliases):
            exact = [i for i, cell in enumerate(header) if cell == name]
            if positions := exact or [i for i, cell in enumerate(loose) if cell == normal(name)]:
                found[column] = positions
                break
    return found


def locate(header: Sequence[str], wanted: Wanted, table: str) -> dict[str, int]:
    """Return each wanted column's index in the header of `table`. Raise if one is absent or repeated."""
    found = by_number([cell for cell in header if not cell.startswith("{")], wanted) | matches(header, wanted)
    if absent := [column for column in wanted if column not in found]:
        present = [cell.strip()[:60] for cell in header if cell.strip()]
        has_coordinates = any(re.search(r"\b(lat|latitude)\b", normal(cell)) for cell in present)
        has_places = any(re.search(r"station|location|zone|stop|place", normal(cell)) for cell in present)
        remedy = (
            "The file has coordinates and no zone ids: give each end as [longitude, latitude], with zones "
            "or grid"
            if has_coordinates and not has_places
            else "Correct the study, or add the other name under [source.aliases]"
        )
        if undated := [column for column in absent if column in context.PLACES_OF_DATES]:
            raise MissingColumn(
                f"{table} has no date in {context.PLACES_OF_DATES[undated[0]]}; expected one such as 2024, "
                "2024-03 or March 2024",
                unrelated=len(absent) == len(wanted),
            )
        raise MissingColumn(
            f"{table} has no column {' or '.join(map(repr, absent))}. Its columns are: "
            f"{', '.join(present)}. {remedy}",
            unrelated=all(header[positions[0]].startswith("{") for positions in found.values()),
        )
    for column, positions in found.items():
        if len(positions) > 1:
            raise InputError(f"{table} has {len(positions)} columns named {column!r}; rename all but one")
    return {column: positions[0] for column, positions in found.items()}


def pick_header(rows: Sequence[Sequence[str]], wanted: Wanted) -> tuple[tuple[int, ...], int]:
    """Find the row most like a header with the wanted columns; return a sortable score and its index."""
    widths = [len(row) for row in rows if len(row) > 1] or [1]
    usual = max(set(widths), key=lambda width: (widths.count(width), width))
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    enough = min(max(3, 0.6 * max(filled, default=0)), max(filled, default=0))
    names = {normal(name) for column, aliases in wanted.items() for name in (column, *aliases)}
    found = [0 if names.isdisjoint(map(normal, row)) else len(matches(row, wanted)) for row in rows]
    best = max(range(len(rows)), key=lambda i: (found[i], filled[i] >= enough, -i))
    # By a wrong delimiter, titles look like a header, and the true header below them is a single cell.
    last = max((i for i, row in enumerate(rows) if len(row) == usual), default=best)
    is_unbroken = not any(len(rows[i]) == filled[i] == 1 for i in range(best, last))
    return (found[best], min(usual, 3), is_unbroken, widths.count(usual), usual), best
