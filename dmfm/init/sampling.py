"""Drawing a random sample of the rows from all through the files."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dmfm.checks.finding import messages
from dmfm.errors import InputError
from dmfm.ingest.formats import context, wide
from dmfm.ingest.formats.opener import Opener
from dmfm.ingest.formats.table import BATCH, Table
from dmfm.init.column import Column
from dmfm.study.keys import MatrixLayout

SAMPLE_ROWS, SAMPLE_BYTES = 30_000, 2**22
MOST_FILES, MOST_ROW_GROUPS = 24, 4  # that are sampled, evenly spread
SCANNED = 40  # rows for each one that is sampled

T = TypeVar("T")


@dataclass(frozen=True)
class Layout:
    has_header: bool = True
    is_wide: bool = False  # whether each period has a column
    matrix: MatrixLayout | None = None
    is_directed: bool = True  # whether a matrix's titles say which side is which
    fill_down: Sequence[str] = ()
    split: dict[str, str] = field(default_factory=dict)


class RowSample(NamedTuple):
    """A random sample of the input rows by column. Tables with an older header are sampled separately."""

    columns: list[Column]
    other_headers: list[list[Column]]  # rows of the other tables, for each header that they have
    warnings: list[str]
    is_in_utc: bool


def spread(items: Sequence[T], most: int) -> list[T]:
    """Return at most `most` evenly spaced items, including the first and the last."""
    return [items[index] for index in np.unique(np.linspace(0, len(items) - 1, most).round().astype(int))]


def sample_files(paths: Sequence[Path], layout: Layout, size: int = SAMPLE_ROWS) -> RowSample:
    chosen, newest = spread(paths, MOST_FILES), None
    by_header: dict[frozenset[str], list[pa.Table]] = {}
    for path in chosen:
        with TemporaryDirectory() as scratch:
            opener = Opener(
                Path(scratch),
                {},
                has_header=layout.has_header,
                matrix=layout.matrix,
                fill_down=layout.fill_down,
                split=layout.split,
                sample_bytes=SAMPLE_BYTES,
            )
            tables = (_long(table, layout, Path(scratch, "long")) for table in opener.tables(path, str(path)))
            found = [(_rows(table, size // len(chosen) + 1), bool(table.in_utc)) for table in tables]
        filled = [(rows, is_in_utc) for rows, is_in_utc in found if len(rows)]
        for rows, _ in filled:
            by_header.setdefault(_header(rows), []).append(rows)
        newest = (*max(filled, key=lambda each: len(each[0])), messages(opener.notes)) if filled else newest
    if not newest:
        raise InputError(f"{', '.join(map(str, chosen))}: there are no rows below the header")
    columns = [c for c in _columns(by_header.pop(_header(newest[0])), size) if c.name not in layout.split]
    return RowSample(columns, [_columns(tables, size) for tables in by_header.values()], newest[2], newest[1])


def _long(table: Table, layout: Layout, path: Path) -> Table:
    if not (layout.is_wide and (periods := wide.periods_of(list(table.positions)))):
        return table
    others = [name for name in table.positions if name not in periods]
    return wide.unpivoted(table, others, path)


def _header(rows: pa.Table) -> frozenset[str]:
    return frozenset(rows.column_names).difference(context.PLACES_OF_DATES)


def _rows(table: Table, size: int) -> pa.Table:
    """Return a sample of the table as text. The first row is always in it, since it may be a header."""
    with pq.ParquetFile(table.path, buffer_size=SAMPLE_BYTES, pre_buffer=False) as file:
        groups = spread(range(file.num_row_groups), MOST_ROW_GROUPS) if file.num_row_groups else []
        most = -(-SCANNED * size // (BATCH * max(len(groups), 1)))
        batches = [batch for group in groups for batch in islice(file.iter_batches(BATCH, [group]), most)]
        scanned = pa.Table.from_batches(batches, file.schema_arrow)
    chosen = _drawn(len(scanned), size)
    texts = {name: _texts(scanned.column(index), chosen) for name, index in table.positions.items()}
    return pa.table(texts | {name: pa.repeat(value, len(chosen)) for name, value in table.constants.items()})


def _drawn(rows: int, size: int) -> np.ndarray:
    """Return the sorted indices of `size` random rows out of `rows`, with row 0 always included."""
    return np.union1d(np.arange(min(rows, 1)), np.random.default_rng(rows).permutation(rows)[:size])


def _texts(column: pa.ChunkedArray, chosen: np.ndarray) -> pa.ChunkedArray:
    is_view = pa.types.is_string_view(column.type) or pa.types.is_binary_view(column.type)
    try:
        drawn = (column.cast(pa.binary()) if is_view else column).take(chosen)
        return pc.utf8_trim_whitespace(drawn.cast(pa.string())).fill_null("")
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return pa.repeat("", len(chosen))


def _columns(tables: list[pa.Table], size: int) -> list[Column]:
    """Concatenate the tables, and return `size` random rows of the columns that they all have."""
    names = [name for name in tables[-1].column_names if all(name in table.column_names for table in tables)]
    rows = pa.concat_tables(table.select(names) for table in tables)
    rows = rows.take(_drawn(len(rows), size))
    return [Column(name, position, rows[name].to_pylist()) for position, name in enumerate(names)]
