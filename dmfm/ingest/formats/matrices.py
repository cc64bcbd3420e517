"""A sheet or file that is one period's matrix, with places along two edges and perhaps totals too."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from dmfm.ingest import values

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
    def shared_labels(self) -> float:
        """The share of the shorter axis's labels that also occur on the other axis."""
        sides = set(self.row_labels), set(self.column_labels)
        return len(sides[0] & sides[1]) / min(map(len, sides))

    @property
    def titles(self) -> list[str]:
        """The text of the cells above the header and in its top-left corner."""
        rows = (*self.above[:-1], self.above[-1][: self.label_column + 1])
        return [cell for row in rows for cell in row if cell]

    def entries(self) -> list[list[str]]:
        """Return [row label, column label, value] for each filled cell."""
        filled = np.argwhere(self.cells != "")
        return [[self.row_labels[i], self.column_labels[j], self.cells[i, j]] for i, j in filled]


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
