"""Sample the rows of each file, and detect how the files are laid out."""

import re
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal
from zipfile import BadZipFile

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dmfm.checks.finding import messages
from dmfm.ingest.formats import context, delimited, workbooks
from dmfm.ingest.formats.kinds import kind_of
from dmfm.ingest.formats.matrices import Matrix, find_matrix
from dmfm.ingest.formats.opener import Opener
from dmfm.ingest.formats.table import Table
from dmfm.init import vocabulary as words
from dmfm.init.column import Column
from dmfm.study.keys import MatrixLayout

SAMPLE_ROWS, SAMPLE_BYTES = 10_000, 2**22
READ_ROWS = 200_000  # the sample is drawn at random from this many leading rows
MATRIX_ROWS = 1000
SHARED_LABELS = 0.5


@dataclass(frozen=True)
class Layout:
    has_header: bool = True
    matrix: MatrixLayout | None = None
    is_directed: bool = True  # whether a matrix's titles say which side is which


@dataclass(frozen=True)
class RowSample:
    columns: list[Column]
    warnings: list[str]
    is_in_utc: bool

    @property
    def has_rows(self) -> bool:
        return any(column.examined for column in self.columns)


def layout_of(path: Path, name: str) -> Layout:
    if matrices := _matrices(path, name):
        return _matrix_layout(matrices)
    return Layout(has_header=not _header_is_a_row(sample_of(path, name, Layout(has_header=False))))


def sample_of(path: Path, name: str, layout: Layout) -> RowSample:
    """Return a sample of the rows of the file's largest table."""
    with TemporaryDirectory() as scratch:
        opener = Opener(
            Path(scratch), {}, has_header=layout.has_header, matrix=layout.matrix, sample_bytes=SAMPLE_BYTES
        )
        tables = opener.tables(path, name)
        found = [(pq.read_metadata(t.path).num_rows, _columns(t), bool(t.in_utc)) for t in tables]
    _, columns, is_in_utc = max(found, key=lambda entry: entry[0], default=(0, [], False))
    return RowSample(columns, messages(opener.notes), is_in_utc)


def _columns(table: Table) -> list[Column]:
    with pq.ParquetFile(table.path, buffer_size=SAMPLE_BYTES, pre_buffer=False) as file:
        batch = next(file.iter_batches(READ_ROWS), None)
    rows = len(batch) if batch else 0
    # Keep the first row, which may be a header. Sample at random, since a stride could match a cycle.
    chosen = np.union1d(np.arange(min(rows, 2)), np.random.default_rng(0).permutation(rows)[:SAMPLE_ROWS])
    texts = {
        name: _texts(batch.column(index).take(chosen)) if batch else []
        for name, index in table.positions.items()
    }
    texts |= {name: [value] * len(chosen) for name, value in table.constants.items()}
    share = len(chosen) / max(rows, 1)
    return [Column(name, position, own, share) for position, (name, own) in enumerate(texts.items())]


def _texts(column: pa.Array) -> list[str]:
    try:
        return [(text or "").strip() for text in column.cast(pa.string()).to_pylist()]
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return [""] * len(column)


def _header_is_a_row(sample: RowSample) -> bool:
    """Return whether the first row has dates and numbers wherever the other rows do."""
    numbered = [column for column in sample.columns if column.name.isdigit() and len(column.texts) > 1]
    below = [(Column("", 0, column.texts[:1]), Column("", 0, column.texts[1:])) for column in numbered]
    typed = [first for first, rest in below if first.examined and (rest.is_numeric or rest.holds_dates)]
    return bool(typed) and all(first.is_numeric or first.holds_dates for first in typed)


def _matrices(path: Path, name: str) -> list[tuple[str, Matrix]]:
    """Return the title and matrix of each sheet whose rows and columns list the same places."""
    try:
        kind = kind_of(path, name)
    except BadZipFile:
        return []  # opening it will say what is wrong
    if kind == "workbook":
        grids = [(sheet.title, sheet.rows(MATRIX_ROWS)) for sheet in workbooks.sheets(path, name)]
    elif kind == "text":
        with TemporaryDirectory() as scratch:
            copy = Path(scratch, "body")
            text = delimited.split_header(path, copy, name, {}, None, SAMPLE_BYTES, is_headed=False)
            grids = [("", delimited.all_rows(*text)[:MATRIX_ROWS])]
    else:
        return []
    found = [(title, find_matrix(rows)) for title, rows in grids if len(rows) < MATRIX_ROWS]
    return [(title, matrix) for title, matrix in found if matrix and _is_square(matrix)]


def _is_square(matrix: Matrix) -> bool:
    is_distinct = len(set(matrix.row_labels)) == len(matrix.row_labels) > 1
    return is_distinct and len(matrix.column_labels) > 1 and matrix.shared_labels >= SHARED_LABELS


def _matrix_layout(matrices: list[tuple[str, Matrix]]) -> Layout:
    """Treat sheets with distinct dates as periods. Otherwise they are day types, so read only the first."""
    dates = [
        context.date_column(context.SHEET, [title]) or context.date_column(context.CELL, matrix.titles)
        for title, matrix in matrices
    ]
    are_periods = all(dates) and len(set(map(str, dates))) == len(matrices) > 1
    rows = _side_of_rows(matrices[0][1])
    sheet = None if are_periods or len(matrices) == 1 else 1
    return Layout(matrix=MatrixLayout(rows=rows or "origin", sheet=sheet), is_directed=bool(rows))


def _side_of_rows(matrix: Matrix) -> Literal["origin", "destination"] | None:
    """Return what the rows are. A title above the labels describes them; above the numbers, the columns."""
    over_labels = " ".join(cell for row in matrix.above for cell in row[: matrix.label_column + 1])
    over_numbers = " ".join(cell for row in matrix.above[:-1] for cell in row[matrix.label_column + 1 :])
    for text, is_rows in ((over_labels, True), (over_numbers, False)):
        if match := re.search(f"(?P<origin>{words.ORIGIN})|{words.DESTINATION}", Column(text, 0, []).words):
            return "origin" if bool(match["origin"]) == is_rows else "destination"
    return None
