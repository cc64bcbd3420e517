"""A table's rows in partitions by month. Each stands for a file, so that only those that change are read."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dmfm.errors import HostError, InputError
from dmfm.runtime.files import fingerprint
from dmfm.sources.databases.connection import Connection, in_utc, is_dated, quoted, quoted_table
from dmfm.sources.transport import Version

PREFIX = re.compile(r"\d{4}(-\d\d)?")  # a month; or a year, or the first digits of a time since 1970
PREFIX_LENGTH = len("2024-01")
MONTHS_AT_ONCE = 120  # each has a file open, and macOS allows 256
OTHER = "(other)"  # the partition of the rows whose time is blank, or starts in another way


def rows_of(table: str | None, query: str | None) -> str:
    """Return SQL for the study's table or query, to follow FROM."""
    if table:
        return quoted_table(table)
    return f"(\n{str(query).strip().rstrip(';')}\n) AS dmfm_rows"


def drawn_rows(connection: Connection, table: str | None, query: str | None, size: int) -> pa.Table:
    """Return about `size` random rows of a table or a query, with all its columns."""
    rows = rows_of(table, query)
    columns = ", ".join(
        f"{connection.readable(each)} AS {quoted(each.name)}" for each in connection.schema(rows)
    )
    if not (count := int(connection.read(f"SELECT count(*) FROM {rows}").read_all()[0][0].as_py())):
        raise InputError(f"{table or 'the query'} has no rows")
    chosen = connection.one_in.format(max(count // size, 1))
    return connection.read(f"SELECT {columns} FROM {rows} WHERE {chosen}").read_all()


@dataclass(frozen=True)
class Partitions:
    """The rows of a table or a query, cut by month so that each month can be read like a file."""

    connection: Connection
    rows: str  # as `rows_of` gives it
    fields: Sequence[pa.Field]  # the columns to read, the time first

    @property
    def selection(self) -> str:
        """A hash of the database, query and columns that are read, which is part of each month's version."""
        return fingerprint(self.connection.location, self.rows, list(map(str, self.fields)))[:12]

    def versions(self, since: str = "") -> dict[str, Version]:
        """Return each month's row count and content hash, by a name such as 2024-01, from `since` on."""
        time, hashed = quoted(self.fields[0].name), self.connection.row_hash(self.fields)
        group = f"CAST({in_utc(self.fields[0])} AS DATE)" if self._is_dated else self._prefix(PREFIX_LENGTH)
        recent = f"WHERE {self._bound('>=', since)} OR {time} IS NULL" if since else ""
        totals = f"{group} AS part, count(*) AS n, sum({hashed}) AS hash"
        sums = f"SELECT {totals} FROM {self.rows} {recent} GROUP BY 1"
        part = self.connection.readable(pa.field("part", pa.date32() if self._is_dated else pa.string()))
        groups = self.connection.read(
            f"SELECT {part}, n, CAST(hash AS TEXT) FROM ({sums}) AS sums"
        ).read_all()
        rows, hashes = Counter[str](), Counter[str]()
        for name, own in _by_partition(groups):
            rows[name] += sum(map(int, own[1].to_pylist()))
            hashes[name] += sum(map(int, own[2].to_pylist()))
        return {name: Version(rows[name], f"{self.selection}:{hashes[name]}") for name in sorted(rows)}

    def export(self, targets: Mapping[str, Path]) -> Counter[str]:
        """Write each month in `targets` to its Parquet path, and return the rows of each."""
        months, written = list(targets.items()), Counter[str]()
        for first in range(0, len(months), MONTHS_AT_ONCE):
            written += self._export(dict(months[first : first + MONTHS_AT_ONCE]))
        return written

    def _export(self, targets: Mapping[str, Path]) -> Counter[str]:
        columns = ", ".join(
            f"{self.connection.readable(field)} AS {quoted(field.name)}" for field in self.fields
        )
        reader = self.connection.read(
            f"SELECT {columns} FROM {self.rows} WHERE {self._condition(list(targets))}"
        )
        written = Counter[str]()
        with ExitStack() as stack:
            writers = {
                name: stack.enter_context(
                    pq.ParquetWriter(path, reader.schema, use_dictionary=False, write_statistics=False)
                )
                for name, path in targets.items()
            }
            for batch in _until_lost(reader, self.connection.location):
                for name, own in _by_partition(pa.table(batch)):
                    if name in writers:
                        writers[name].write_table(own)
                        written[name] += len(own)
        return written

    @property
    def _is_dated(self) -> bool:
        return is_dated(self.fields[0].type)

    def _prefix(self, length: int) -> str:
        return f"substr(CAST({quoted(self.fields[0].name)} AS TEXT), 1, {length})"

    def _bound(self, operator: str, name: str) -> str:
        """Return SQL that compares the time column by `operator` with the start of the month `name`."""
        if self._is_dated:
            clock = " 00:00:00+00" if getattr(self.fields[0].type, "tz", None) else ""
            return f"{quoted(self.fields[0].name)} {operator} '{name}-01{clock}'"
        return f"{self._prefix(len(name))} {operator} '{name}'"

    def _condition(self, names: Sequence[str]) -> str:
        """Return an SQL condition, which can use an index, that keeps at least the rows of these months."""
        if OTHER in names:
            return "1 = 1"
        if not self._is_dated:
            return " OR ".join(self._bound("=", name) for name in names)
        months = np.sort(np.array(names, "M8[M]"))
        runs = np.split(months, np.flatnonzero(np.diff(months).astype(int) > 1) + 1)
        return " OR ".join(
            f"({self._bound('>=', str(run[0]))} AND {self._bound('<', str(run[-1] + 1))})" for run in runs
        )


def _until_lost(reader: pa.RecordBatchReader, location: str) -> Iterator[pa.RecordBatch]:
    """Yield the reader's batches. Raise HostError if the connection breaks, which Arrow calls an OSError."""
    try:
        yield from reader
    except OSError as error:
        if "timeout" in str(error):
            raise
        raise HostError(f"the connection to {location} was lost: {str(error).splitlines()[0]}") from None


def _by_partition(rows: pa.Table) -> Iterator[tuple[str, pa.Table]]:
    """Group the rows by the month of their first column, and yield (month, rows) for each."""
    time = rows[0].combine_chunks()
    if is_dated(time.type):
        days = time.to_numpy(zero_copy_only=False).astype("M8[D]").view(np.int64)
        encoded = pa.array(days).dictionary_encode()
        starts = encoded.dictionary.to_numpy().view("M8[D]").astype("M8[M]").astype(str).tolist()
    else:
        encoded = pc.utf8_slice_codeunits(
            time.cast(pa.string()).fill_null(""), 0, PREFIX_LENGTH
        ).dictionary_encode()
        starts = encoded.dictionary.to_pylist()
    names, codes = np.unique([_name(start, is_dated(time.type)) for start in starts], return_inverse=True)
    partition = codes.astype(np.uint16)[encoded.indices.to_numpy()]
    in_order, sizes = rows.take(np.argsort(partition, kind="stable")), np.bincount(partition)
    for name, end, size in zip(names.tolist(), sizes.cumsum(), sizes):
        yield name, in_order.slice(end - size, size)


def _name(start: str, is_month: bool) -> str:
    found = PREFIX.fullmatch(start) if is_month else PREFIX.match(start)
    return found[0] if found and found[0].isascii() and not start.startswith("0000") else OTHER
