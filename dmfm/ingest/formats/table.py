"""The Parquet table that every input format is converted to, and the writer that makes one from text."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pyarrow as pa
import pyarrow.parquet as pq

Batch: TypeAlias = pa.RecordBatch | list[list[str]]  # columns named by position, or rows of any width

BATCH = 50_000  # rows
DICTIONARY = 2**16  # bytes; enough to encode a column of places, and to give up early on one of times
CONFLICT_MARK = "<<<<<<<"


@dataclass(frozen=True, kw_only=True)
class Table:
    """One table of a file, as Parquet, and where the study's columns are in it."""

    name: str
    path: Path
    schema: pa.Schema
    positions: dict[str, int]  # the position of each wanted column in the Parquet file
    constants: dict[str, str]  # the wanted columns whose one value comes from the path or a title
    delimiter: str | None = None  # set if it was text; its last column then holds the rows that are malformed
    in_utc: frozenset[str] = frozenset()  # the columns of times that are in UTC without saying so
    left_out: dict[str, int] = field(default_factory=dict)  # rows that are not in it, by reason


class Flaws(NamedTuple):
    short_rows: int  # with fewer fields than the header
    has_conflict_marks: bool


def in_batches(rows: Iterator[list[str]]) -> Iterator[Batch]:
    while batch := list(islice(rows, BATCH)):
        yield batch


def write_text_columns(
    path: Path, header: Sequence[str], kept: Sequence[int], delimiter: str, batches: Iterable[Batch]
) -> Flaws:
    """Write the text columns at positions `kept` as Parquet, and return the flaws found in the rows.

    An extra last column holds the text of each row that has more fields than the header.
    """
    named = max((i + 1 for i, cell in enumerate(header) if cell.strip()), default=0)
    schema, short, has_conflict = text_schema(len(kept)), 0, False
    with pq.ParquetWriter(
        path, schema, write_statistics=False, compression="none", dictionary_pagesize_limit=DICTIONARY
    ) as writer:
        for batch in filter(len, batches):
            if isinstance(batch, list):
                has_conflict = has_conflict or any(row[0].startswith(CONFLICT_MARK) for row in batch)
                short += sum(max(kept, default=0) < len(row) < named for row in batch)
                columns = [[row[i] if i < len(row) else "" for row in batch] for i in kept]
                malformed = [
                    delimiter.join(row) if "".join(row[len(header) :]).strip() else None for row in batch
                ]
            else:
                columns, malformed = [batch[str(i)] for i in kept], pa.nulls(len(batch), pa.string())
            writer.write_table(pa.table([*columns, malformed], schema=schema))
    return Flaws(short, has_conflict)


def text_schema(columns: int) -> pa.Schema:
    return pa.schema([(str(i), pa.string()) for i in range(columns + 1)])
