"""Aggregate one file, of any format, in DuckDB."""

import errno
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import duckdb

from dmfm.errors import InputError
from dmfm.ingest.aggregate.arrays import tally_array
from dmfm.ingest.aggregate.database import Database
from dmfm.ingest.aggregate.points import with_places
from dmfm.ingest.aggregate.queries import TableQuery
from dmfm.ingest.formats.opener import Opener
from dmfm.ingest.formats.table import Table
from dmfm.ingest.recipe import Recipe
from dmfm.ingest.tally import WAY_BACK, FileTally
from dmfm.runtime import machine
from dmfm.runtime.parallel import WORKERS
from dmfm.study.keys import as_tuple

MOST_MEMORY = 500 * 10**6  # bytes for one file, beyond which DuckDB spills to disk


def aggregate(path: Path, name: str, recipe: Recipe, scratch: Path, threads: int = 1) -> FileTally:
    source = recipe.source
    opener = Opener(
        scratch, recipe.columns, source.encoding, source.max_unpacked_gb, source.header, source.matrix
    )
    if name.lower().endswith(".npz"):
        if zipfile.is_zipfile(path):
            opener.reserve(path, name)
        return tally_array(path, name, recipe)
    tallies = []
    for found in opener.tables(path, name):
        if recipe.zoning:
            ends = [as_tuple(source.origin), as_tuple(source.destination)]
            found = with_places(found, ends, recipe.zoning, scratch / "placed")
        for table, way in _directions(found, recipe):
            with _database(table, scratch, threads) as database:
                query = TableQuery(database, way)
                tallies.append(query.tally())
                opener.warnings += query.times.warnings
    return FileTally(tallies, opener.warnings)


def _directions(table: Table, recipe: Recipe) -> Iterator[tuple[Table, Recipe]]:
    """Yield the table, and with `count_back` yield it again with origin and destination swapped."""
    yield table, recipe
    if (source := recipe.source).count_back:
        swapped = {"origin": source.destination, "destination": source.origin, "count": source.count_back}
        yield (
            replace(table, name=table.name + WAY_BACK),
            replace(recipe, source=source.model_copy(update=swapped)),
        )


@contextmanager
def _database(table: Table, scratch: Path, threads: int) -> Iterator[Database]:
    settings: dict[str, Any] = {
        "threads": threads,
        "memory_limit": f"{min(MOST_MEMORY, machine.memory() // (2 * WORKERS))}B",
        "temp_directory": str(scratch / "spill"),
        "autoinstall_known_extensions": False,
        "preserve_insertion_order": False,
    }
    try:
        with duckdb.connect(config=settings) as connection:
            connection.execute("SET enable_progress_bar = false")
            connection.execute("SET TimeZone = 'UTC'")  # never the machine's
            yield Database(connection, table, scratch)
    except duckdb.Error as error:
        if isinstance(error, duckdb.OutOfMemoryException) or "bad_alloc" in str(error):
            raise MemoryError from error
        if "No space left" in str(error):
            raise OSError(errno.ENOSPC, "No space left on device", str(scratch)) from error
        raise InputError(f"{table.name} cannot be read: {str(error).splitlines()[0]}") from error
