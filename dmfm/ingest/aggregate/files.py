"""Aggregating one file of any format into its tally, after placing its coordinates in zones if need be."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dmfm.ingest.aggregate.arrays import tally_array
from dmfm.ingest.aggregate.database import open_database
from dmfm.ingest.aggregate.queries import TableQuery, point_column
from dmfm.ingest.formats.opener import Opener
from dmfm.ingest.formats.reshaping import before_splitting
from dmfm.ingest.formats.table import BATCH, Table
from dmfm.ingest.recipe import Recipe, Zoning
from dmfm.ingest.tally import WAY_BACK, FileTally
from dmfm.study.keys import as_tuple

SPARK_TIMES = "its times are of Spark's kind, which are in UTC; set timezone in [source] to get local time"

DECIMAL = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
READ_BUFFER = 2**20  # bytes; without one, a column's whole row group is read at once


def aggregate(path: Path, name: str, recipe: Recipe, scratch: Path, threads: int = 1) -> FileTally:
    """Sum the trips in one file of any format by time bucket, origin and destination.

    Parameters
    ----------
    path, name : where the file is, and what the study calls it
    recipe : the columns to read, the rows to drop and the length of a time bucket
    scratch : a folder for what is unpacked or converted on the way
    """
    source = recipe.source
    layout = source.header, source.matrix, (source.count, source.count_back), source.fill_down, source.split
    wanted = before_splitting(recipe.columns, source.split, source.aliases)
    opener = Opener(scratch, wanted, source.encoding, source.max_unpacked_gb, *layout)
    if name.lower().endswith(".npz"):
        opener.check_declared_size(path, name)
        return tally_array(path, name, recipe)
    tallies = []
    for found in opener.tables(path, name):
        if recipe.zoning:
            ends = [as_tuple(source.origin), as_tuple(source.destination)]
            found = with_places(found, ends, recipe.zoning, scratch / "placed")
        for table, way in _directions(found, recipe):
            with open_database(table, scratch, threads) as database:
                tallies.append(TableQuery(database, way).tally())
        if source.time[0] in found.in_utc and not source.timezone:
            opener.note("utc_times", f"{found.name}: {SPARK_TIMES}")
    return FileTally(tallies, opener.notes)


def _directions(table: Table, recipe: Recipe) -> Iterator[tuple[Table, Recipe]]:
    """Yield the table, and with `count_back` yield it again with origin and destination swapped."""
    yield table, recipe
    if (source := recipe.source).count_back:
        swapped = {"origin": source.destination, "destination": source.origin, "count": source.count_back}
        reverse_recipe = replace(recipe, source=source.model_copy(update=swapped))
        yield replace(table, name=table.name + WAY_BACK), reverse_recipe


def with_places(table: Table, pairs: Sequence[Sequence[str]], zoning: Zoning, path: Path) -> Table:
    """Copy the table to `path`, adding a column of zone codes for each (longitude, latitude) column pair."""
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
    """Parse a column of coordinates as floats, with a point or a comma as decimal mark; NaN if unreadable."""
    if not pa.types.is_floating(column.type):
        text = pc.replace_substring(pc.utf8_trim_whitespace(column.cast(pa.string())), ",", ".")
        column = pc.if_else(pc.match_substring_regex(text, DECIMAL), text, None)
    return column.cast(pa.float64()).to_numpy(zero_copy_only=False)
