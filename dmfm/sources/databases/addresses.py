"""A database's address in a study, and opening the right kind of connection to it."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import quote, unquote

from dmfm.errors import InputError
from dmfm.sources.databases.connection import Connection
from dmfm.sources.databases.engines import DuckDb, Postgres, Sqlite

POSTGRES, SQLITE = ("postgresql://", "postgres://"), "sqlite:///"
DUCKDB_SUFFIXES, SQLITE_SUFFIXES = (".duckdb", ".ddb"), (".sqlite", ".sqlite3", ".db")
DUCKDB_MARK = slice(8, 12), b"DUCK"  # in a file's first bytes
VARIABLE = re.compile(r"\$\{(\w+)\}")
PASSWORD = re.compile(
    r"(?<=://)(?P<user>[^:/@]*:)(?P<own>.*)(?=@[^@]*$)|(?P<key>[?&]password=)(?P<query>[^&]*)"
)


def is_database(place: str) -> bool:
    """Say whether a path or URL names a database, and not files of trips."""
    return place.startswith((*POSTGRES, SQLITE)) or place.lower().endswith(DUCKDB_SUFFIXES + SQLITE_SUFFIXES)


def with_password(address: str, text: str) -> str:
    """Return the database address with `text` in place of its password, unless that is a ${VARIABLE}."""
    return PASSWORD.sub(lambda m: m[0] if VARIABLE.search(m[0]) else (m["user"] or m["key"]) + text, address)


def file_of(address: str) -> Path | None:
    """Return the file path in an SQLite or DuckDB address, or None for a PostgreSQL address."""
    return None if address.startswith(POSTGRES) else Path(address.removeprefix(SQLITE)).expanduser()


@contextmanager
def connected(
    written: str, folder: Path, writes: bool = False, zone: str | None = None
) -> Iterator[Connection]:
    """Yield a connection to the address `written`, in one transaction. Paths are relative to `folder`.

    `zone` is the study's, which a DuckDB file is read in.
    """
    address = _expanded(written)
    if not is_database(address):
        raise InputError(
            "expected a database such as postgresql://user@host/db, sqlite:///trips.db or trips.duckdb"
        )
    if path := file_of(address):
        connection = _to_file(folder / path, address.startswith(SQLITE), writes)
    else:
        secrets = [found["own"] or found["query"] for found in PASSWORD.finditer(address)]
        connection = Postgres(address, writes, [*secrets, *map(unquote, filter(None, secrets))])
    if zone and isinstance(connection, DuckDb):
        connection.zone = zone
    with connection.transaction():
        yield connection


def _expanded(written: str) -> str:
    """Fill in the environment variables. A password may have any characters, so it is percent-encoded."""
    if unset := [name for name in VARIABLE.findall(written) if name not in os.environ]:
        raise InputError(f"the database's address needs the environment variable {unset[0]}")
    encoded = PASSWORD.sub(lambda m: VARIABLE.sub(lambda v: quote(os.environ[v[1]], safe=""), m[0]), written)
    return VARIABLE.sub(lambda variable: os.environ[variable[1]], encoded)


def _to_file(path: Path, is_sqlite: bool, writes: bool) -> Connection:
    if not path.is_file():
        if not writes:
            raise InputError(f"the database {path} does not exist; paths are relative to the study file")
        is_duckdb = not is_sqlite and path.suffix.lower() in DUCKDB_SUFFIXES
    else:
        with path.open("rb") as file:
            is_duckdb = file.read(DUCKDB_MARK[0].stop)[DUCKDB_MARK[0]] == DUCKDB_MARK[1]
    return (DuckDb if is_duckdb else Sqlite)(str(path), writes)
