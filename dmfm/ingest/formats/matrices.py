"""A sheet or file that is one period's matrix, with places along two edges and perhaps totals too."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import BadZipFile

import numpy as np

from dmfm.ingest import values
from dmfm.ingest.formats import delimited, workbooks
from dmfm.ingest.formats.kinds import kind_of

MOST_ROWS, MOST_BYTES = 1000, 2**22  # of a sheet that is searched for a matrix
SHARED_LABELS = 0.5  # the least share of the shorter side's labels that the other side has too
LONGEST_SIDE = 2  # times the other side, of a matrix whose places are numbers
HEADER_WITHIN, LABELS_WITHIN = 50, 6  # rows, columns
NUMERIC = 0.9  # the share of the filled cells that must be numbers
MISMATCH = 0.005  # between a total and its parts, from rounding
BLANKS = sorted(values.BLANKS | values.BLANKS_AMONG_NUMBERS)
TOTAL = re.compile(r"(?i)\b(totale?s?|sum|summe|gesamt|all)\b")


@dataclass(frozen=True)
class Matrix:
    """One period's origin-destination matrix as found in a spreadsheet: its labels, and its cells as text."""

    above: list[list[str]]  # the rows over the header, with the header last
    label_column: int
    row_labels: list[str]
    column_labels: list[str]
    cells: np.ndarray  # of text, with the totals left out
    totals: int  # the filled cells that were left out

    @property
    def is_square(self) -> bool:
        """Whether the rows and the columns list mostly the same places. Their numbers may differ."""
        rows, columns = set(self.row_labels), set(self.column_labels)
        is_long = len(rows) > LONGEST_SIDE * len(columns) and all(map(values.parse_number, columns))
        is_shared = len(rows & columns) >= SHARED_LABELS * min(len(rows), len(columns))
        return len(rows) == len(self.row_labels) > 1 and len(columns) > 1 and is_shared and not is_long

    @property
    def titles(self) -> list[str]:
        """The text of the cells above the header and in its top-left corner."""
        rows = (*self.above[:-1], self.above[-1][: self.label_column + 1])
        return [cell for row in rows for cell in row if cell]

    def entries(self) -> list[list[str]]:
        """Return [row label, column label, value] for each filled cell."""
        filled = np.argwhere(self.cells != "")
        return [[self.row_labels[i], self.column_labels[j], self.cells[i, j]] for i, j in filled]


def matrices_in(path: Path) -> list[tuple[str, Matrix]]:
    """Return the title and matrix of each of a file's sheets whose rows and columns list the same places."""
    try:
        kind = kind_of(path, name := str(path))
    except BadZipFile:
        return []  # opening it will say what is wrong
    if kind == "workbook":
        grids = [(sheet.title, sheet.rows(MOST_ROWS)) for sheet in workbooks.sheets(path, name)]
    elif kind == "text":
        with TemporaryDirectory() as scratch:
            copy = Path(scratch, "body")
            text = delimited.split_header(path, copy, name, {}, None, MOST_BYTES, is_headed=False)
            grids = [("", delimited.all_rows(*text)[:MOST_ROWS])]
    else:
        return []
    found = [(title, find_matrix(rows)) for title, rows in grids if len(rows) < MOST_ROWS]
    return [(title, matrix) for title, matrix in found if matrix and matrix.is_square]


def find_matrix(rows: Sequence[Sequence[str]]) -> Matrix | None:
    """Find a labelled origin-destination matrix among a sheet's rows of text, or return None."""
    width = max(map(len, rows), default=0)
    padded = [[*map(str.strip, row), *[""] * (width - len(row))] for row in rows]
    grid = np.array(padded, object).reshape(len(rows), width)
    corners = product(range(min(len(grid) - 1, HEADER_WITHIN)), range(min(width - 1, LABELS_WITHIN)))
    widest = max((np.count_nonzero(row != "") for row in grid), default=0)

    def score(corner: tuple[int, int]) -> tuple[int, bool]:
        top, left = corner
        across, down = set(grid[top, left + 1 :]) - {""}, set(grid[top + 1 :, left]) - {""}
        is_header = len(across) == np.count_nonzero(grid[top, left + 1 :] != "") >= widest / 2
        return len(across & down) if is_header else 0, bool(is_header)

    for top, left in sorted(corners, key=score, reverse=True)[:HEADER_WITHIN]:
        if score((top, left))[1] and (matrix := _matrix_at(grid, top, left)):
            return matrix
    return None


def _matrix_at(grid: np.ndarray, top: int, left: int) -> Matrix | None:
    body = grid[top + 1 :, left + 1 :]
    numbers = np.vectorize(_number, otypes=[float])(body)
    is_number, is_filled = ~np.isnan(numbers), body != ""
    rows, columns = np.flatnonzero(is_number.any(axis=1)), np.flatnonzero(is_number.any(axis=0))
    block = np.ix_(rows, columns)
    has_value = is_filled[block] & ~np.isin(body[block], BLANKS)
    if not len(rows) or is_number[block].sum() < NUMERIC * has_value.sum():
        return None
    down, across = grid[top + 1 :, left][rows], grid[top, left + 1 :][columns]
    amounts = np.nan_to_num(numbers[block])
    kept_rows, kept_columns = _without_totals(amounts, down, across), _without_totals(amounts.T, across, down)
    if not len(kept_rows) or not len(kept_columns):
        return None
    cells = body[block][np.ix_(kept_rows, kept_columns)]
    return Matrix(
        above=grid[: top + 1].tolist(),
        label_column=left,
        row_labels=down[kept_rows].tolist(),
        column_labels=across[kept_columns].tolist(),
        cells=cells,
        totals=int(is_filled[block].sum() - (cells != "").sum()),
    )


def _number(text: str) -> float:
    return next(iter(values.parse_number(text).values()), np.nan)


def _without_totals(amounts: np.ndarray, labels: np.ndarray, other_labels: np.ndarray) -> np.ndarray:
    """Return the indices of the rows of `amounts` to keep, leaving out total rows at the top and bottom."""
    kept = list(range(len(labels)))
    for edge in (-1, 0):
        while len(kept) > 1:
            index = kept[edge]
            total, parts = amounts[index], amounts[kept].sum(axis=0) - amounts[index]
            adds_up = len(kept) > 2 and np.abs(total - parts).sum() < MISMATCH * total.sum()
            is_place = labels[index] and labels[index] in other_labels
            if not (TOTAL.search(labels[index]) or (adds_up and not is_place)):
                break
            kept.remove(index)
    return np.array(kept, int)
