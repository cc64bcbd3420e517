"""Give a table a column of place codes for each pair of coordinates, a batch at a time."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dmfm.ingest.formats.table import BATCH, Table
from dmfm.ingest.recipe import Zoning

DECIMAL = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
READ_BUFFER = 2**20  # bytes; without one, a column's whole row group is read at once


def point_column(pair: Sequence[str]) -> str:
    return f"point of {list(pair)}"


def with_places(table: Table, pairs: Sequence[Sequence[str]], zoning: Zoning, path: Path) -> Table:
    """Copy the table to `path`, with the place codes as its first columns. Bad coordinates give null."""
    place, names = zoning.placer(), table.schema.names
    kept = {column: names[index] for column, index in table.positions.items()}
    if table.delimiter:
        kept[""] = names[-1]  # the malformed rows stay last
    types = [pa.int64()] * len(pairs) + [table.schema.field(name).type for name in kept.values()]
    schema = pa.schema([(str(index), kind) for index, kind in enumerate(types)])
    with (
        pq.ParquetFile(table.path, buffer_size=READ_BUFFER, pre_buffer=False) as file,
        pq.ParquetWriter(path, schema) as writer,
    ):
        for batch in file.iter_batches(BATCH, columns=list(dict.fromkeys(kept.values()))):
            points = [[_degrees(batch[kept[column]]) for column in pair] for pair in pairs]
            codes = [pa.array(place(x, y), pa.int64(), mask=np.isnan(x) | np.isnan(y)) for x, y in points]
            writer.write_table(pa.table([*codes, *(batch[name] for name in kept.values())], schema=schema))
    positions = {column: index for index, column in enumerate([*map(point_column, pairs), *kept])}
    return replace(table, path=path, schema=schema, positions=positions)


def _degrees(column: pa.Array) -> np.ndarray:
    """Parse coordinates. They are too small for a thousands separator, so a comma is a decimal mark."""
    if not pa.types.is_floating(column.type):
        text = pc.replace_substring(pc.utf8_trim_whitespace(column.cast(pa.string())), ",", ".")
        column = pc.if_else(pc.match_substring_regex(text, DECIMAL), text, None)
    return column.cast(pa.float64()).to_numpy(zero_copy_only=False)
