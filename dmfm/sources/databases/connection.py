"""What dmfm needs of a database, whatever its kind."""

import csv
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, ClassVar

import pyarrow as pa

from dmfm.errors import HostError, InputError
from dmfm.sources.addresses import redact

PLAIN_TYPES = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean)


def quoted(name: str) -> str:
    """Quote a column's or table's name as an SQL identifier."""
    return '"{}"'.format(name.replace('"', '""'))


def table_parts(table: str) -> list[str]:
    """Split schema.table. A name that has a dot of its own is written in double quotes."""
    return next(csv.reader([table], delimiter="."))


def quoted_table(table: str) -> str:
    """Quote a table's name, and any schema before it, for SQL."""
    return ".".join(map(quoted, table_parts(table)))


def is_dated(kind: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))


def in_utc(field: pa.Field) -> str:
    """Return SQL for a column that does not depend on the connection's zone, which is the owner's to set."""
    return f"timezone('UTC', {quoted(field.name)})" if getattr(field.type, "tz", None) else quoted(field.name)


class Connection(ABC):
    """A database connection for one transaction. Unless it `writes`, it reads a single snapshot."""

    needs_indexes: ClassVar[bool] = True
    has_types: ClassVar[bool] = True  # whether a column takes values of one type only
    one_in: ClassVar[str] = "random() * {} < 1"  # SQL that is true for one row in so many

    def __init__(self, address: str, writes: bool, secrets: Sequence[str] = ()) -> None:
        self.location, self.writes = redact(address), writes
        self._address, self._secrets = address, list(filter(None, secrets))
        self._driver: Any = None

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Connect, and commit if the block succeeds. Errors become InputError or HostError, less secrets."""
        try:
            with closing(self._connect()) as self._driver:
                self._begin()
                yield
                self._driver.commit()
        except self._errors() as error:
            if (
                isinstance(error, OSError) and error.errno
            ):  # a file's. Arrow's own, for a query, have no number.
                raise
            cause = " ".join(str(error).split())
            for secret in self._secrets:
                cause = cause.replace(secret, "***")
            kind = InputError if self._is_a_mistake(error) else HostError
            raise kind(f"cannot {'write to' if self.writes else 'read'} {self.location}: {cause}") from None

    def schema(self, rows: str) -> pa.Schema:
        """Return the schema of `rows`, which is SQL for a table or a subquery. Ask for it before any rows."""
        return self.read(f"SELECT * FROM {rows} LIMIT 0").read_all().schema

    def qualified(self, table: str) -> list[str]:
        """Return the parts of a table's name, with the schema in which it is found."""
        return table_parts(table)

    def readable(self, field: pa.Field) -> str:
        """Return SQL that casts the column to a type that Parquet can store. An infinite time is NULL."""
        name = quoted(field.name)
        if is_dated(field.type):
            return f"CASE WHEN isfinite({name}) THEN {name} END"
        if pa.types.is_interval(field.type):
            return f"CAST(extract(epoch FROM {name}) AS DOUBLE PRECISION)"
        if pa.types.is_decimal(field.type) or getattr(field.type, "type_name", "") == "numeric":
            return rf"regexp_replace(CAST({name} AS TEXT), '\.0+$', '')"
        return name if any(test(field.type) for test in PLAIN_TYPES) else f"CAST({name} AS TEXT)"

    @abstractmethod
    def row_hash(self, fields: Sequence[pa.Field]) -> str:
        """Return SQL for an integer hash of these columns in each row, which is summed to detect changes."""

    @abstractmethod
    def read(self, sql: str, *values: str) -> pa.RecordBatchReader:
        """Run a query and stream its rows. The SQL refers to `values` as $1, $2 and so on."""

    @abstractmethod
    def execute(self, sql: str, *values: str) -> None: ...

    @abstractmethod
    def has_table(self, table: str) -> bool: ...

    @abstractmethod
    def append(self, table: str, rows: pa.Table) -> None: ...

    @abstractmethod
    def _connect(self) -> Any: ...

    @abstractmethod
    def _begin(self) -> None: ...

    @abstractmethod
    def _errors(self) -> tuple[type[Exception], ...]: ...

    @abstractmethod
    def _is_a_mistake(self, error: Exception) -> bool:
        """Say whether the error comes from the user's settings, such as a missing table, not an outage."""
