"""The DuckDB queries, one a file, and the connection that runs them."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import duckdb

from dmfm.runtime import machine
from dmfm.runtime.parallel import WORKERS

MOST_MEMORY = 500 * 10**6  # bytes for one connection, beyond which DuckDB spills to disk

_idle: list[duckdb.DuckDBPyConnection] = []


def query(name: str, **fragments: object) -> str:
    """Fill in a query. Fragments are SQL that dmfm wrote; a user's values are bound as parameters instead."""
    return _template(name).format(**fragments)


@cache
def _template(name: str) -> str:
    return (files(__name__) / f"{name}.sql").read_text(encoding="utf-8")


@contextmanager
def connect(scratch: Path, threads: int = 1) -> Iterator[duckdb.DuckDBPyConnection]:
    """Open a connection in UTC that spills to `scratch` and never downloads an extension."""
    try:
        with _database(threads, scratch / "spill") as database, database.cursor() as connection:
            connection.execute("SET enable_progress_bar = false; SET TimeZone = 'UTC'")
            yield connection
    except duckdb.Error as error:
        if isinstance(error, duckdb.OutOfMemoryException) or "bad_alloc" in str(error):
            raise MemoryError from error
        if "No space left" in str(error):
            raise OSError(errno.ENOSPC, "No space left on device", str(scratch)) from error
        raise


@contextmanager
def _database(threads: int, spill: Path) -> Iterator[duckdb.DuckDBPyConnection]:
    """Lend an empty in-memory database. Starting one costs as much as a small file does, so some are kept.

    One is not kept if it has threads of its own, which a fork would lose, or if it is tied to its folder.
    """
    with ExitStack() as closing:
        database = closing.enter_context(_idle_database() if threads == 1 else _new_database(threads))
        database.execute("SET temp_directory = ?", [str(spill)])
        yield database
        if threads == 1 and not spill.exists():
            closing.pop_all()
            _idle.append(database)


def _idle_database() -> duckdb.DuckDBPyConnection:
    try:
        return _idle.pop()
    except IndexError:
        return _new_database(threads=1)


def _new_database(threads: int) -> duckdb.DuckDBPyConnection:
    settings: dict[str, Any] = {
        "threads": threads,
        "memory_limit": f"{min(MOST_MEMORY, machine.memory() // (2 * WORKERS))}B",
        "autoinstall_known_extensions": False,
        "enable_external_file_cache": False,
        "preserve_insertion_order": False,
    }
    return duckdb.connect(config=settings)
