"""Aggregate one file, of any format, in DuckDB."""

import errno
import zipfile
from pathlib import Path
from typing import Any

import duckdb

from dmfm import machine
from dmfm.errors import InputError
from dmfm.parallel import WORKERS
from dmfm.reading.formats.opener import Opener
from dmfm.reading.recipe import Recipe
from dmfm.reading.tally import (
    FileTally,
)
from dmfm.reading.tallying.arrays import tally_array
from dmfm.reading.tallying.database import Database
from dmfm.reading.tallying.queries import TableQuery

MOST_MEMORY = 10**9  # bytes for one file, beyond which DuckDB spills to disk


def aggregate(path: Path, name: str, recipe: Recipe, scratch: Path, threads: int = 1) -> FileTally:
    source = recipe.source
    opener = Opener(
        scratch, recipe.columns, source.encoding, source.max_unpacked_gb, source.header, source.matrix
    )
    if name.lower().endswith(".npz"):
        if zipfile.is_zipfile(path):
            opener.reserve(path, name)
        return tally_array(path, name, recipe)
    settings: dict[str, Any] = {
        "threads": threads,
        "memory_limit": f"{min(MOST_MEMORY, machine.memory() // (2 * WORKERS))}B",
        "temp_directory": str(scratch / "spill"),
        "autoinstall_known_extensions": False,
        "preserve_insertion_order": False,
    }
    tallies = []
    for table in opener.tables(path, name):
        try:
            with duckdb.connect(config=settings) as connection:
                connection.execute("SET enable_progress_bar = false")
                connection.execute("SET TimeZone = 'UTC'")  # never the machine's
                query = TableQuery(Database(connection, table), recipe)
                tallies.append(query.tally())
                opener.warnings += query.times.warnings
        except duckdb.Error as error:
            if isinstance(error, duckdb.OutOfMemoryException) or "bad_alloc" in str(error):
                raise MemoryError from error
            if "No space left" in str(error):
                raise OSError(errno.ENOSPC, "No space left on device", str(scratch)) from error
            raise InputError(f"{table.name} cannot be read: {str(error).splitlines()[0]}") from error
    return FileTally(tallies, opener.warnings)
