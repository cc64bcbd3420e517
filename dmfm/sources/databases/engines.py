"""The three kinds of database."""

import sqlite3
from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from dmfm.errors import InputError
from dmfm.sources.databases.connection import Connection, is_dated, quoted, quoted_table, table_parts
from dmfm.sql import MOST_MEMORY

BATCH = 100_000  # rows
PATIENCE = 30  # seconds to wait for a connection, or for a file's lock
SYNTAX_OR_NAME = "42"  # PostgreSQL's class of errors for a wrong query, a missing table or no privilege


class Postgres(Connection):
    def row_hash(self, fields: Sequence[pa.Field]) -> str:
        """Return SQL for a hash of each row. Hashing by column takes half the time of hash_record."""
        hashes = []
        for seed, field in enumerate(fields, start=1):
            if is_dated(field.type):
                call = f"timestamp_hash_extended(CAST({quoted(field.name)} AS TIMESTAMP), {seed})"
            elif pa.types.is_integer(field.type):
                call = f"hashint8extended(CAST({quoted(field.name)} AS BIGINT), {seed})"
            else:
                call = f'hashtextextended(CAST({quoted(field.name)} AS TEXT) COLLATE "C", {seed})'
            hashes.append(f"coalesce({call}, {seed})")
        return f"hashint8({' # '.join(hashes)})"

    def read(self, sql: str, *values: str) -> pa.RecordBatchReader:
        cursor = self._driver.cursor()
        self._cursors.append(cursor)  # a reader needs its cursor to stay open
        cursor.execute(sql, values or None)
        return cursor.fetch_record_batch()

    def execute(self, sql: str, *values: str) -> None:
        with self._driver.cursor() as cursor:
            cursor.execute(sql, values or None)

    def has_table(self, table: str) -> bool:
        return bool(
            self.read("SELECT to_regclass($1) IS NOT NULL", quoted_table(table)).read_all()[0][0].as_py()
        )

    def append(self, table: str, rows: pa.Table) -> None:
        *schema, name = table_parts(table)
        with self._driver.cursor() as cursor:
            cursor.adbc_ingest(name, rows, "append", db_schema_name=schema[-1] if schema else None)

    def _connect(self) -> Any:
        self._cursors: list[Any] = []
        patience = "" if "connect_timeout=" in self._address else f"connect_timeout={PATIENCE}"
        separator = "&" if "?" in self._address.rpartition("@")[2] else "?"
        return _postgres_driver().connect(self._address + (patience and separator + patience))

    def _begin(self) -> None:
        if not self.writes:
            self.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
        self.execute("SELECT set_config('TimeZone', 'UTC', true), set_config('jit', 'off', true)")

    def _errors(self) -> tuple[type[Exception], ...]:
        return _postgres_driver().Error, pa.ArrowException

    def _is_a_mistake(self, error: Exception) -> bool:
        return str(getattr(error, "sqlstate", "")).startswith(SYNTAX_OR_NAME)


def _postgres_driver() -> Any:
    try:
        return import_module("adbc_driver_postgresql.dbapi")
    except ImportError:
        raise InputError('PostgreSQL needs the postgres extra: pip install ".[postgres]"') from None


class DuckDb(Connection):
    needs_indexes = False

    def row_hash(self, fields: Sequence[pa.Field]) -> str:
        return f"hash(hash({', '.join(quoted(field.name) for field in fields)}))"

    def read(self, sql: str, *values: str) -> pa.RecordBatchReader:
        return self._driver.sql(sql, params=values).to_arrow_reader(BATCH)

    def execute(self, sql: str, *values: str) -> None:
        self._driver.execute(sql, values)

    def has_table(self, table: str) -> bool:
        schema, name = ["main", *table_parts(table)][-2:]
        found = "FROM information_schema.tables WHERE table_schema = $1 AND lower(table_name) = lower($2)"
        return bool(len(self.read(found, schema, name).read_all()))

    def append(self, table: str, rows: pa.Table) -> None:
        self._driver.register("dmfm_new_rows", rows)
        self.execute(f"INSERT INTO {quoted_table(table)} BY NAME FROM dmfm_new_rows")

    def _connect(self) -> Any:
        settings: dict[str, Any] = {"autoinstall_known_extensions": False, "memory_limit": f"{MOST_MEMORY}B"}
        return duckdb.connect(self._address, read_only=not self.writes, config=settings)

    def _begin(self) -> None:
        self.execute("SET enable_progress_bar = false; SET TimeZone = 'UTC'; BEGIN")

    def _errors(self) -> tuple[type[Exception], ...]:
        return duckdb.Error, pa.ArrowException

    def _is_a_mistake(self, error: Exception) -> bool:
        return isinstance(error, duckdb.ProgrammingError)


class Sqlite(Connection):
    """A connection to SQLite. Its columns may mix types, so every value is read as text."""

    one_in = "random() % {} = 0"

    def row_hash(self, fields: Sequence[pa.Field]) -> str:
        values = " || ',' || ".join(f"quote({quoted(field.name)})" for field in fields)
        return f"dmfm_hash(CAST({values} AS BLOB))"

    def read(self, sql: str, *values: str) -> pa.RecordBatchReader:
        cursor = self._driver.execute(sql, _numbered(values))
        schema = pa.schema([(column[0], pa.string()) for column in cursor.description])

        def batches() -> Iterator[pa.RecordBatch]:
            while rows := cursor.fetchmany(BATCH):
                yield pa.record_batch([pa.array(column).cast(pa.string()) for column in zip(*rows)], schema)

        return pa.RecordBatchReader.from_batches(schema, batches())

    def execute(self, sql: str, *values: str) -> None:
        self._driver.execute(sql, _numbered(values))

    def has_table(self, table: str) -> bool:
        return bool(
            len(self.read("SELECT name FROM pragma_table_info($1)", table_parts(table)[-1]).read_all())
        )

    def append(self, table: str, rows: pa.Table) -> None:
        names, marks = ", ".join(map(quoted, rows.column_names)), ", ".join("?" * rows.num_columns)
        for batch in rows.to_batches(BATCH):
            cells = zip(*(_for_sqlite(column).to_pylist() for column in batch.columns))
            self._driver.executemany(f"INSERT INTO {quoted_table(table)} ({names}) VALUES ({marks})", cells)

    def _connect(self) -> Any:
        address = f"{Path(self._address).absolute().as_uri()}?mode={'rwc' if self.writes else 'ro'}"
        driver = sqlite3.connect(address, PATIENCE, isolation_level=None, uri=True)
        driver.create_function("dmfm_hash", 1, xxhash.xxh32_intdigest)
        return driver

    def _begin(self) -> None:
        self.execute("BEGIN IMMEDIATE" if self.writes else "BEGIN")

    def _errors(self) -> tuple[type[Exception], ...]:
        return (sqlite3.Error,)

    def _is_a_mistake(self, error: Exception) -> bool:
        return getattr(error, "sqlite_errorname", "") in ("SQLITE_ERROR", "SQLITE_NOTADB")


def _numbered(values: tuple[str, ...]) -> dict[str, str]:
    return {str(number): value for number, value in enumerate(values, start=1)}


def _for_sqlite(column: pa.Array) -> pa.Array:
    """Convert a timestamp column to text that SQLite's date functions read; leave others unchanged."""
    if not pa.types.is_timestamp(column.type):
        return column
    if column.type.tz:
        return pc.strftime(column, "%Y-%m-%d %H:%M:%S+00:00")
    return column.cast(pa.timestamp("s")).cast(pa.string())
