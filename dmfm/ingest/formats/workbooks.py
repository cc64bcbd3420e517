"""The sheets of an .xlsx, .xlsb, .xls or .ods workbook, as text."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import Any
from xml.etree import ElementTree

import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from dmfm.errors import InputError
from dmfm.ingest.formats.table import BATCH

STYLES = "xl/styles.xml"
SHEET_ID = "{http://schemas.openxmlformats.org/officeDocument/2006/relationships}id"
LETTERS = 26


@dataclass(frozen=True)
class Sheet:
    title: str
    is_hidden: bool
    cells: list[list[Any]]  # a cell that is merged downward has its value in each of its rows
    merged: list[tuple[int, int]]  # the first row and the column of each such cell

    def rows(self, most: int | None = None) -> list[list[str]]:
        return [list(map(_text, row)) for row in self.cells[:most]]

    def batches(self, first: int, kept: Sequence[int]) -> Iterator[pa.RecordBatch]:
        """Yield batches of the columns at positions `kept` as text, from row `first`, without empty rows."""
        filled = (row for row in self.cells[first:] if row.count("") < len(row))
        while rows := list(islice(filled, BATCH)):
            yield pa.record_batch({str(i): pa.array([_text(row[i]) for row in rows], "string") for i in kept})


def sheets(path: Path, name: str) -> Iterator[Sheet]:
    try:
        with path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
            for listed in (each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet):
                sheet = book.get_sheet_by_name(listed.name)
                cells = sheet.to_python(skip_empty_area=False)
                _restore_leading_zeros(cells, path, listed.name)
                merged = _fill_down(cells, sheet.merged_cell_ranges or [])
                yield Sheet(listed.name, listed.visible != SheetVisibleEnum.Visible, cells, merged)
    except (CalamineError, ElementTree.ParseError) as error:
        raise InputError(f"{name} is not a readable workbook ({error}); save it as .xlsx or CSV") from error


def _text(value: Any) -> str:
    if type(value) is float:
        return str(int(value)) if value.is_integer() else f"{value:.15g}"
    return f"{value} 00:00:00" if type(value) is date else str(value)


def _fill_down(cells: list[list[Any]], ranges: Sequence[Any]) -> list[tuple[int, int]]:
    """Copy each vertically merged cell's value down its rows, in place; return those cells' (row, column)."""
    merged = []
    for (top, left), (bottom, _) in ranges:
        if top < min(bottom, len(cells)) and left < len(cells[top]):
            merged.append((top, left))
            for row in cells[top + 1 : bottom + 1]:
                row[left] = cells[top][left]
    return merged


def _restore_leading_zeros(cells: list[list[Any]], path: Path, title: str) -> None:
    """Pad numbers in `cells` with the zeros that their Excel format shows, so that id 7 becomes "007"."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        if not (widths := _padded_styles(archive)):
            return
        content = archive.read(_part_of_sheet(archive, title)).decode(errors="replace")
    padded = rf'<(?:\w+:)?c (?=[^>]*\bs="({"|".join(widths)})")[^>]*\br="([A-Z]+)(\d+)"[^>]*(?<!/)>'
    for style, letters, number in re.findall(padded, content):
        row, column = int(number) - 1, _column_index(letters)
        value = cells[row][column] if row < len(cells) and column < len(cells[row]) else None
        if isinstance(value, float) and value.is_integer():
            cells[row][column] = _text(value).zfill(widths[style])


def _padded_styles(archive: zipfile.ZipFile) -> dict[str, int]:
    """Return the number of digits for each cell style whose format is two or more zeros."""
    if STYLES not in archive.namelist():
        return {}
    styles = ElementTree.fromstring(archive.read(STYLES))
    codes = {each.get("numFmtId"): each.get("formatCode", "") for each in styles.iterfind("{*}numFmts/*")}
    used = (codes.get(style.get("numFmtId"), "") for style in styles.iterfind("{*}cellXfs/*"))
    return {str(index): len(code) for index, code in enumerate(used) if re.fullmatch("00+", code)}


def _part_of_sheet(archive: zipfile.ZipFile, title: str) -> str:
    book, links = (
        ElementTree.fromstring(archive.read(part))
        for part in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
    )
    ids = {sheet.get("name"): sheet.get(SHEET_ID) for sheet in book.iterfind("{*}sheets/*")}
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    return str(PurePosixPath("/xl", targets[ids[title]])).lstrip("/")


def _column_index(letters: str) -> int:
    """Return 0 for A, 25 for Z and 26 for AA."""
    return (
        sum(LETTERS**power * (ord(letter) - ord("A") + 1) for power, letter in enumerate(letters[::-1])) - 1
    )
