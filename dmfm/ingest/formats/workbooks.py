"""The sheets of an .xlsx workbook, as rows of text."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dmfm.errors import InputError

Rows = Iterator[list[str]]


def sheets(path: Path, name: str) -> Iterator[tuple[str, Rows]]:
    """Yield each sheet's title and rows."""
    import openpyxl  # slow to load

    with path.open("rb") as file, warnings.catch_warnings(action="ignore", category=UserWarning):
        try:
            found = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        except (KeyError, ValueError, SyntaxError, TypeError) as error:
            raise InputError(f"{name} is not a readable workbook ({error})") from error
        for sheet in found:
            sheet.reset_dimensions()
            yield sheet.title, ([_cell_text(cell) for cell in row] for row in sheet.iter_rows())


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int) and not isinstance(value, bool) and set(cell.number_format or "") == {"0"}:
        return str(value).zfill(len(cell.number_format))  # an id such as 01, kept by its format
    return "" if value is None else f"{value:.15g}" if isinstance(value, float) else str(value)
