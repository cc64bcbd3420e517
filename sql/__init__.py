"""The DuckDB queries, one a file, and the connection that runs them."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any

import duckdb

from dmfm.runtime import machine
from dmfm.runtime.parallel import WORKERS

MOST_MEMORY = 500 * 10**6  # bytes for one connection, beyond which DuckDB spills to disk


def query(name: str, **fragments: object) -> str:
    """Fill in a query. Fragments are SQL that dmfm wrote; a user's values are bound as parameters instead."""
    return (files(__name__) / f"{name}.sql").read_text(encoding="utf-8").format(**fragments)


@contextmanager
def connect(scratch: Path, threads: int = 1) -> Iterator[duckdb.DuckDBPyConnection]:
    """Open an in-memory database in UTC that spills to `scratch` and never downloads an extension."""
    settings: dict[str, Any] = {
        "threads": threads,
        "memory_limit": f"{min(MOST_MEMORY, machine.memory() // (2 * WORKERS))}B",
        "temp_directory": str(scratch / "spill"),
        "autoinstall_known_extensions": False,
        "preserve_insertion_order": False,
    }
    try:
        with duckdb.connect(config=settings) as connection:
            connection.execute("SET enable_progress_bar = false; SET TimeZone = 'UTC'")
            yield connection
    except duckdb.Error as error:
        if isinstance(error, duckdb.OutOfMemoryException) or "bad_alloc" in str(error):
            raise MemoryError from error
        if "No space left" in str(error):
            raise OSError(errno.ENOSPC, "No space left on device", str(scratch)) from error
        raise
