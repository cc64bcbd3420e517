"""One table in DuckDB: SQL for its columns, and lookup tables of values that are parsed in Python."""

import glob
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Generic, TypeVar

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq

from dmfm.errors import InputError
from dmfm.ingest.formats.table import Table
from dmfm.sql import connect, query

T = TypeVar("T")

BATCH = 500_000  # rows of a result
SAMPLE = 2000  # values from which the way that a column is written is judged
LARGE = 50_000  # rows, from which a query that prepares another pays for itself
FIXED_DECIMALS = 4  # a type with more is a warehouse's default, and its trailing zeros mean nothing


@dataclass(frozen=True)
class Lookup(Generic[T]):
    """A text column's distinct values, with their row counts and every way in which each can be parsed."""

    rows: dict[str, int]
    parsed: dict[str, dict[str, T]]

    def under(self, option: str) -> list[T | None]:
        return [found.get(option) for found in self.parsed.values()]


class Database:
    def __init__(self, connection: duckdb.DuckDBPyConnection, table: Table, scratch: Path) -> None:
        self.table, self._connection, self._scratch = table, connection, scratch
        self.row_count: int = pq.read_metadata(table.path).num_rows
        self._parameters: dict[str, object] = {}
        self._enumerations, self._stored = count(), count()
        self._path = self.bind(glob.escape(str(table.path.absolute())))

    def bind(self, value: object) -> str:
        """Store a value as a query parameter and return its placeholder, such as $p0, to avoid injection."""
        name = f"p{len(self._parameters)}"
        self._parameters[name] = value
        return f"${name}"

    def run(self, sql: str) -> duckdb.DuckDBPyRelation:
        used = {name: self._parameters[name] for name in re.findall(r"\$(p\d+)", sql)}
        return self._connection.sql(sql, params=used)

    def stored(self, rows: str) -> str:
        """Run the query `rows` once into a scratch file, and return the SQL that reads that file."""
        path = str((self._scratch / f"stored{next(self._stored)}.parquet").absolute())
        self.run(f"COPY ({rows}) TO {self.bind(path)} (FORMAT parquet)")
        return f"FROM read_parquet({self.bind(glob.escape(path))}, hive_partitioning = false)"

    def batches(self, sql: str) -> Iterator[pa.RecordBatch]:
        """Stream the query's result. An empty batch comes first, so that there is always at least one."""
        reader = self.run(sql).to_arrow_reader(BATCH)
        yield pa.RecordBatch.from_pylist([], reader.schema)
        yield from reader

    def select(self, selection: dict[str, str]) -> str:
        return query(
            "columns",
            selection=", ".join(f'{expression} AS "{alias}"' for alias, expression in selection.items()),
            path=self._path,
            positions=", ".join(f"c{i}" for i in range(len(self.table.schema))),
        )

    def type_of(self, column: str) -> pa.DataType:
        if column in self.table.constants:
            return pa.string()
        kind = self.table.schema.types[self.table.positions[column]]
        return kind.value_type if pa.types.is_dictionary(kind) else kind

    def is_number(self, column: str) -> bool:
        checks = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_null)
        return any(check(self.type_of(column)) for check in checks)

    def typed(self, column: str) -> str:
        if column in self.table.constants:
            return f"{self.bind(self.table.constants[column])}::VARCHAR"
        return f"c{self.table.positions[column]}"

    def text(self, column: str) -> str:
        """Return SQL for the column as trimmed text, with NULL where it is blank."""
        kind, value = self.type_of(column), self.typed(column)
        if pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_fixed_size_binary(kind):
            value = f"coalesce(try(decode({value}::BLOB)), {value}::VARCHAR)"
        elif pa.types.is_decimal(kind) and kind.scale > FIXED_DECIMALS:
            value = f"rtrim(rtrim({value}::VARCHAR, '0'), '.')"
        elif pa.types.is_decimal(kind) or pa.types.is_floating(kind):
            value = without_zero_fraction(f"{value}::VARCHAR")
        return f"nullif(trim({value}::VARCHAR), '')"

    def labels(self, column: str) -> str:
        """Return SQL for the column's labels: in a large table an enumeration, which groups much faster."""
        text, kind = self.text(column), f"labels{next(self._enumerations)}"
        if self.row_count < LARGE:
            return text
        rows = self.select({"label": text})
        found = self.run(f"SELECT DISTINCT label FROM ({rows}) WHERE label IS NOT NULL")
        self._connection.register("found", found.to_arrow_table())
        self._connection.execute(f"CREATE TEMP TYPE {kind} AS ENUM (FROM found)")
        return f"{text}::{kind}"

    def sample(self, expression: str) -> list[str]:
        """Return the first non-null values of an SQL expression over the table, as text."""
        first = f"FROM ({self.select({'value': expression})}) WHERE value IS NOT NULL LIMIT {SAMPLE}"
        return [text for (text,) in self.run(f"SELECT value::VARCHAR FROM ({first})").fetchall()]

    def distinct(self, rows: str, alias: str) -> dict[str, int]:
        return dict(self.run(query("distinct", column=alias, rows=rows)).fetchall())

    def lookup(self, rows: str, alias: str, parse: Callable[[str], dict[str, T]]) -> Lookup[T]:
        counts = self.distinct(rows, alias)
        return Lookup(counts, {text: parse(text) for text in counts})

    def join(self, name: str, on: str, texts: list[str], **columns: pa.Array) -> str:
        """Register a lookup table from `texts` to their parsed `columns`; return its JOIN on column `on`."""
        self._connection.register(name, pa.table({"text": pa.array(texts, pa.string()), **columns}))
        return f"LEFT JOIN {name} ON {name}.text = source.{on}"


@contextmanager
def open_database(table: Table, scratch: Path, threads: int = 1) -> Iterator[Database]:
    try:
        with connect(scratch, threads) as connection:
            yield Database(connection, table, scratch)
    except duckdb.Error as error:
        raise InputError(f"{table.name} cannot be read: {str(error).splitlines()[0]}") from error


def without_zero_fraction(text: str) -> str:
    """Return SQL that turns "12.0" into "12", for whole numbers that were once stored as floats."""
    return rf"regexp_replace({text}, '^(-?\d+)\.0+$', '\1')"
