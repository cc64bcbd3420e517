"""A table with the wanted columns in a Parquet file, and the writer that makes one from rows of text."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import TypeAlias

import pyarrow as pa
import pyarrow.parquet as pq

Batch: TypeAlias = pa.RecordBatch | list[list[str]]  # columns named by position, or rows of any width

BATCH = 50_000  # rows
DICTIONARY = 2**16  # bytes: room for a batch's places, but little time is lost on its times
CONFLICT_MARK = "<<<<<<<"
CONFLICT_WARNING = (
    "has the marks of a merge conflict, so it may hold rows twice; mend it, or set id in [source]"
)


@dataclass(frozen=True, kw_only=True)
class Table:
    name: str
    path: Path
    schema: pa.Schema
    positions: dict[str, int]  # of each wanted column that it has
    constants: dict[str, str]  # the wanted columns that its name, path or titles give
    delimiter: str | None = None  # set if it was text; its last column then holds the rows that are malformed
    in_utc: frozenset[str] = frozenset()  # the columns of times that are in UTC without saying so
    left_out: dict[str, int] = field(default_factory=dict)  # rows that are not in it, by reason


def in_batches(rows: Iterator[list[str]]) -> Iterator[Batch]:
    while batch := list(islice(rows, BATCH)):
        yield batch


def write_text_columns(
    path: Path, header: Sequence[str], kept: Sequence[int], delimiter: str, batches: Iterable[Batch]
) -> list[str]:
    """Write the kept columns, and then one for the rows with too many fields. Return what to warn of."""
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
    warnings = [CONFLICT_WARNING] if has_conflict else []
    if short:
        warnings.append(
            f"has {short:,} rows with fewer fields than its header; their last ones were taken as blank"
        )
    return warnings


def text_schema(columns: int) -> pa.Schema:
    return pa.schema([(str(i), pa.string()) for i in range(columns + 1)])
