"""The three kinds of database."""

import sqlite3
import time
from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.compute as pc
import xxhash

from dmfm.errors import HostError, InputError
from dmfm.sources.databases.connection import Connection, in_utc, is_dated, quoted, quoted_table, table_parts
from dmfm.sql import MOST_MEMORY

BATCH = 100_000  # rows
PATIENCE, POLL = 30, 0.2  # seconds to wait for a connection or a file's lock, and between tries at that
# PostgreSQL's classes of errors for a wrong value, a broken constraint, a missing schema, and a wrong query.
MISTAKES = ("22", "23", "3F", "42")
MONEY = pa.opaque(pa.int64(), "money", "PostgreSQL")
TRIES = 5  # at a snapshot in which no table has been rewritten
OLDEST_DUCKDB = "v1.0.0"  # that can open a file which dmfm creates
# TRUNCATE and the like give a table a new file, and a snapshot from before their commit sees that as empty.
REWRITTEN = """SELECT count(*) FROM pg_locks LEFT JOIN pg_class ON pg_class.oid = relation
WHERE pid = pg_backend_pid() AND relation IS NOT NULL
AND (relfilenode IS NULL OR relfilenode NOT IN (0, pg_relation_filenode(relation)))"""
READABLE_COLUMNS = """SELECT CAST(attname AS TEXT) FROM pg_attribute WHERE attrelid = to_regclass($1)
AND attnum > 0 AND NOT attisdropped AND has_column_privilege(attrelid, attnum, 'SELECT') ORDER BY attnum"""


class Postgres(Connection):
    def row_hash(self, fields: Sequence[pa.Field]) -> str:
        """Return SQL for a hash of each row. Hashing by column takes half the time of hash_record."""
        hashes = []
        for seed, field in enumerate(fields, start=1):
            if is_dated(field.type):
                call = f"timestamp_hash_extended(CAST({in_utc(field)} AS TIMESTAMP), {seed})"
            elif pa.types.is_integer(field.type):
                call = f"hashint8extended(CAST({quoted(field.name)} AS BIGINT), {seed})"
            else:
                call = f'hashtextextended(CAST({quoted(field.name)} AS TEXT) COLLATE "C", {seed})'
            hashes.append(f"coalesce({call}, {seed})")
        return f"hashint8({' # '.join(hashes)})"

    def schema(self, rows: str) -> pa.Schema:
        """Return the columns that the role may read, and from then on hold a snapshot with all their rows."""
        for _ in range(TRIES):
            names = [] if rows.startswith("(") else self._column(READABLE_COLUMNS, rows)
            none = f"SELECT {', '.join(map(quoted, names)) or '*'} FROM {rows} LIMIT 0"
            schema = self.read(none).read_all().schema  # which locks the tables
            if self.writes or self._column(REWRITTEN) == [0]:
                return pa.schema(self._with_money(field, none) for field in schema)
            self._driver.rollback()
            self._begin()
        raise HostError(f"the rows at {self.location} are being rewritten all the time; run again later")

    def readable(self, field: pa.Field) -> str:
        is_money = field.type == MONEY
        return f"CAST(CAST({quoted(field.name)} AS NUMERIC) AS TEXT)" if is_money else super().readable(field)

    def qualified(self, table: str) -> list[str]:
        found = "SELECT CAST(nspname AS TEXT) FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace"
        schema = self._column(f"{found} WHERE pg_class.oid = to_regclass($1)", quoted_table(table))
        return [*schema, table_parts(table)[-1]] if schema else table_parts(table)

    def _with_money(self, field: pa.Field, none: str) -> pa.Field:
        """Tell money from the big integers that the driver takes it for. `none` is a query of no rows."""
        kind = f"SELECT CAST(pg_typeof({quoted(field.name)}) AS TEXT) "
        kind += f"FROM (SELECT) AS one_row LEFT JOIN ({none}) AS no_rows ON true"
        return (
            field.with_type(MONEY) if field.type == pa.int64() and self._column(kind) == ["money"] else field
        )

    def _column(self, sql: str, *values: str) -> list[Any]:
        return self.read(sql, *values).read_all()[0].to_pylist()

    def read(self, sql: str, *values: str) -> pa.RecordBatchReader:
        cursor = self._driver.cursor()
        self._cursors.append(cursor)  # a reader needs its cursor to stay open
        cursor.execute(sql, values or None)
        return cursor.fetch_record_batch()

    def execute(self, sql: str, *values: str) -> None:
        with self._driver.cursor() as cursor:
            cursor.execute(sql, values or None)

    def has_table(self, table: str) -> bool:
        return self._column("SELECT to_regclass($1) IS NOT NULL", quoted_table(table)) == [True]

    def append(self, table: str, rows: pa.Table) -> None:
        schema, name = self.qualified(table)[-2:]  # the driver would look only in the first schema
        with self._driver.cursor() as cursor:
            cursor.adbc_ingest(name, rows, "append", db_schema_name=schema)

    def _connect(self) -> Any:
        self._cursors: list[Any] = []
        patience = "" if "connect_timeout=" in self._address else f"&connect_timeout={PATIENCE}"
        separator = "&" if "?" in self._address.rpartition("@")[2] else "?"
        return _postgres_driver().connect(f"{self._address}{separator}client_encoding=UTF8{patience}")

    def _begin(self) -> None:
        if not self.writes:
            self.execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
        self.execute("SET LOCAL jit = off")

    def _errors(self) -> tuple[type[Exception], ...]:
        return _postgres_driver().Error, pa.ArrowException, OSError

    def _is_a_mistake(self, error: Exception) -> bool:
        return str(getattr(error, "sqlstate", "")).startswith(MISTAKES)


def _postgres_driver() -> Any:
    try:
        return import_module("adbc_driver_postgresql.dbapi")
    except ImportError:
        raise InputError('PostgreSQL needs the postgres extra: pip install ".[postgres]"') from None


class DuckDb(Connection):
    needs_indexes = False
    zone = "UTC"  # a file has none of its own, and the machine's must not matter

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
        settings["storage_compatibility_version"], deadline = OLDEST_DUCKDB, time.monotonic() + PATIENCE
        while True:
            try:
                return duckdb.connect(self._address, read_only=not self.writes, config=settings)
            except duckdb.IOException as error:
                if "lock" not in str(error) or time.monotonic() > deadline:
                    raise
                time.sleep(POLL)

    def _begin(self) -> None:
        self.execute(f"SET enable_progress_bar = false; SET TimeZone = '{self.zone}'; BEGIN")

    def _errors(self) -> tuple[type[Exception], ...]:
        return duckdb.Error, pa.ArrowException, OSError

    def _is_a_mistake(self, error: Exception) -> bool:
        return isinstance(error, duckdb.ProgrammingError)


class Sqlite(Connection):
    """A connection to SQLite. Its columns may mix types, so every value is read as text."""

    one_in, has_types = "random() % {} = 0", False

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
