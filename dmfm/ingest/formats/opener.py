"""Open any supported file as Parquet tables, so that one query serves every format."""

import gzip
import zipfile
import zlib
from base64 import b64decode
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, count, islice
from pathlib import Path, PurePosixPath
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dmfm.checks.finding import Finding
from dmfm.errors import InputError
from dmfm.ingest.formats import columns, context, delimited, records, wide, workbooks
from dmfm.ingest.formats.bodies import Parser
from dmfm.ingest.formats.columns import MissingColumn, Wanted
from dmfm.ingest.formats.kinds import kind_of
from dmfm.ingest.formats.matrices import find_matrix
from dmfm.ingest.formats.reshaping import parts_of, reshaped
from dmfm.ingest.formats.table import Batch, Table, in_batches, text_schema, write_text_columns
from dmfm.study.keys import COLUMN_PERIOD, MatrixLayout

MEMBER_SUFFIXES = (
    *(".csv", ".tsv", ".txt", ".tab", ".dat", ".json", ".jsonl", ".ndjson"),
    *(".parquet", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".gz", ".zip", ""),
)
DEEPEST_ARCHIVE = 4
UNDECODED = "\ufffd"
CONFLICT = "has the marks of a merge conflict, so it may hold rows twice; mend it, or set id in [source]"
SHORT_ROWS = "rows with fewer fields than its header; their last ones were taken as blank"
EDGE_TOTAL = "a total at the matrix's edge"

Batches = Iterable[Batch] | Callable[[Sequence[int]], Iterable[Batch]]  # a function gets the kept columns


@dataclass
class Opener:
    """Converts a file of any format to Parquet tables with the `wanted` columns, or all if none is named."""

    scratch: Path
    wanted: Wanted
    encoding: str | None = None
    max_unpacked_gb: float = 10
    has_header: bool = True
    matrix: MatrixLayout | None = None
    counts: Sequence[str | None] = ()  # the columns that are summed
    fill_down: Sequence[str] = ()
    split: Mapping[str, str] = field(default_factory=dict)
    sample_bytes: int | None = None  # to read only about this much of a text
    notes: list[Finding] = field(default_factory=list)  # what had to be assumed or skipped
    _unpacked: int = 0
    _numbers: Iterator[int] = field(default_factory=count)

    def tables(self, path: Path, name: str) -> Iterator[Table]:
        fixed = self.wanted.keys() | {part for column in self.split for part in parts_of(column)}
        for found in self._tables(path, name, depth=0):
            table = reshaped(found, self.fill_down, self.split, self._temporary())
            yield wide.unpivoted(table, fixed, self._temporary()) if COLUMN_PERIOD in fixed else table

    def _tables(self, path: Path, name: str, depth: int) -> Iterator[Table]:
        if depth > DEEPEST_ARCHIVE:
            raise InputError(f"{name} has archives within archives too many times over; unpack it first")
        try:
            kind = kind_of(path, name)
            if kind == "parquet":
                yield self._parquet(path, name)
            elif kind == "text":
                yield self._text(path, name)
            elif kind == "json":
                yield self._json(path, name)
            elif kind == "gzip":
                with gzip.open(path) as packed:
                    yield from self._unpack(packed, name, depth)
            else:
                self.check_declared_size(path, name)
                parts = self._sheets(path, name) if kind == "workbook" else self._members(path, name, depth)
                yield from self._relevant_tables(parts, name)
        except (zipfile.BadZipFile, gzip.BadGzipFile, EOFError, zlib.error, pa.ArrowInvalid) as error:
            raise InputError(f"{name} is damaged or cut short ({error}); get a fresh copy") from error
        except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
            raise InputError(f"{name} cannot be opened: {error.strerror}") from error

    def note(self, code: str, message: str) -> None:
        self.notes.append(Finding(message, code=code))

    def check_declared_size(self, archive: Path, name: str) -> None:
        """Raise, before unpacking anything, if the sizes that a zip declares exceed the limit."""
        if not zipfile.is_zipfile(archive):
            return
        with zipfile.ZipFile(archive) as opened:
            self._check_size(self._unpacked + sum(member.file_size for member in opened.infolist()), name)

    def _check_size(self, size: int, name: str) -> None:
        if size > self.max_unpacked_gb * 1e9:
            raise InputError(
                f"{name} unpacks to more than the limit of {self.max_unpacked_gb:g} GB; if that is right, "
                "raise max_unpacked_gb in [source]"
            )

    def _temporary(self) -> Path:
        return self.scratch / str(next(self._numbers))

    def _unpack(self, packed: IO[bytes] | gzip.GzipFile, name: str, depth: int) -> Iterator[Table]:
        with (path := self._temporary()).open("wb") as out:
            while chunk := packed.read(2**20):
                self._unpacked += out.write(chunk)
                self._check_size(self._unpacked, name)
        yield from self._tables(path, name, depth + 1)
        path.unlink()

    def _members(self, path: Path, name: str, depth: int) -> Iterator[tuple[str, Iterator[Table]]]:
        with zipfile.ZipFile(path) as archive:
            for member in sorted(archive.infolist(), key=lambda member: member.filename):
                inner, label = PurePosixPath(member.filename), f"{name}/{member.filename}"
                if member.is_dir() or "__MACOSX" in inner.parts or inner.name.startswith("."):
                    continue
                if inner.suffix.lower() not in MEMBER_SUFFIXES or not member.file_size:
                    self.note("skipped_table", f"{label} is not a table and was passed over")
                    continue
                try:
                    packed = archive.open(member)
                except RuntimeError as error:
                    raise InputError(f"{label} cannot be unpacked ({error}); unzip it first") from error
                with packed:
                    yield label, self._unpack(packed, label, depth)

    def _relevant_tables(self, parts: Iterable[tuple[str, Iterator[Table]]], name: str) -> Iterator[Table]:
        """Yield the tables in an archive's members or a workbook's sheets, skipping the unrelated ones."""
        found, refusal = False, InputError(f"{name} holds no table")
        for label, tables in parts:
            try:
                yield from tables
                found = True
            except MissingColumn as error:
                if not error.unrelated:
                    raise
                self.note("skipped_table", f"{label} has none of the study's columns and was passed over")
                refusal = error
        if not found:
            raise refusal

    def _parquet(self, path: Path, name: str) -> Table:
        with pq.ParquetFile(path) as file:
            schema, int96 = file.schema_arrow, _times_in_utc(file)
        positions, constants = self._locate(schema.names, name, {})
        in_utc = frozenset(column for column, index in positions.items() if schema.names[index] in int96)
        return Table(
            name=name, path=path, schema=schema, positions=positions, constants=constants, in_utc=in_utc
        )

    def _text(self, path: Path, name: str) -> Table:
        copy, is_headed = self._temporary(), self.has_header and not self.matrix
        layout, body = delimited.split_header(
            path, copy, name, self.wanted, self.encoding, self.sample_bytes, is_headed
        )
        header, decoding_error = layout.header, layout.decoding.error_if_needed
        is_garbled = decoding_error and UNDECODED in "".join(header)
        if is_garbled and len(columns.matches(header, self.wanted)) < len(self.wanted):
            raise InputError(decoding_error)
        if self.matrix:
            table = self._matrix(name, delimited.all_rows(layout, body), layout.delimiter, {})
        else:
            batches = Parser(body, name, len(header), layout.delimiter).batches
            titles = context.date_column(context.CELL, layout.top[: layout.header_start])
            table = self._write_table(name, header, layout.delimiter, batches, titles)
        copy.unlink(missing_ok=True)
        if decoding_error and self.wanted and _has_undecoded_text(table):
            raise InputError(decoding_error)
        if layout.decoding.warning:
            self.note("encoding", layout.decoding.warning)
        return table

    def _json(self, path: Path, name: str) -> Table:
        header, rows = records.header_and_rows(path, name, self.wanted, self.notes)
        batches = islice(in_batches(rows), 1 if self.sample_bytes else None)
        return self._write_table(name, header or list(self.wanted), ",", batches, {})

    def _sheets(self, path: Path, name: str) -> Iterator[tuple[str, Iterator[Table]]]:
        chosen = self.matrix.sheet if self.matrix else None
        for number, sheet in enumerate(workbooks.sheets(path, name), start=1):
            label = f"{name} [{sheet.title}]"
            if chosen in (number, sheet.title) or not (chosen or sheet.is_hidden):
                yield label, self._sheet(sheet, label)
            elif not chosen and sheet.cells:
                self.note("skipped_table", f"{label} is a hidden sheet and was passed over")

    def _sheet(self, sheet: workbooks.Sheet, name: str) -> Iterator[Table]:
        top, titles = sheet.rows(columns.HEADER_WITHIN), context.date_column(context.SHEET, [sheet.title])
        if not any(map(any, top)):
            return
        if self.matrix:
            yield self._matrix(name, sheet.rows(), ",", titles)
            return
        start = columns.pick_header(top, self.wanted if self.has_header else {})[1]
        titles |= context.date_column(context.CELL, chain.from_iterable(top[:start]))
        header = top[start] if self.has_header else columns.numbered(len(top[start]))
        merged = {column for row, column in sheet.merged if row > start}
        for column, positions in columns.matches(header, self.wanted).items():
            if column in self.counts and merged & set(positions):
                raise InputError(f"{name} has merged cells in {column!r}; give each row a count of its own")
        yield self._write_table(name, header, ",", partial(sheet.batches, start + self.has_header), titles)

    def _matrix(self, name: str, rows: list[list[str]], delimiter: str, titles: dict[str, str]) -> Table:
        assert self.matrix
        if not (found := find_matrix(rows)):
            raise MissingColumn(
                f"{name} has no matrix: a row of places, then a row of numbers for each place", unrelated=True
            )
        sides = ["origin", "destination"] if self.matrix.rows == "origin" else ["destination", "origin"]
        titles = titles | context.date_column(context.CELL, found.titles)
        table = self._write_table(name, [*sides, "count"], delimiter, [found.entries()], titles)
        return replace(table, left_out={EDGE_TOTAL: found.totals})

    def _write_table(
        self, name: str, header: list[str], delimiter: str, batches: Batches, titles: dict[str, str]
    ) -> Table:
        positions, constants = self._locate(header, name, titles)
        path = self._temporary()
        kept = list(positions.values())
        content = batches(kept) if callable(batches) else batches
        flaws = write_text_columns(path, header, kept, delimiter, content)
        if self.wanted and flaws.has_conflict_marks:
            self.note("merge_conflict", f"{name} {CONFLICT}")
        if self.wanted and flaws.short_rows:
            self.note("short_rows", f"{name} has {flaws.short_rows:,} {SHORT_ROWS}")
        return Table(
            name=name,
            path=path,
            schema=text_schema(len(positions)),
            positions={column: index for index, column in enumerate(positions)},
            constants=constants,
            delimiter=delimiter,
        )

    def _locate(
        self, header: Sequence[str], name: str, titles: dict[str, str]
    ) -> tuple[dict[str, int], dict[str, str]]:
        """Return the wanted columns' header positions, and the values of those given by a path or title."""
        implied = context.path_columns(name) | titles
        given = {key: value for key, value in implied.items() if key not in header}
        names = [*header, *given]
        if COLUMN_PERIOD in self.wanted:
            found = columns.locate(names, wide.with_period_columns(self.wanted, header, name), name)
        elif self.wanted:
            found = columns.locate(names, self.wanted, name)
        else:
            found = {
                name: index for index, name in enumerate([*columns.unique_names(header), *given]) if name
            }
        constants = {column: given[names[index]] for column, index in found.items() if index >= len(header)}
        return {column: index for column, index in found.items() if column not in constants}, constants


def _times_in_utc(file: pq.ParquetFile) -> list[str]:
    """Return the names of the Parquet file's INT96 timestamp columns that are in UTC, as Spark's are."""
    if "impala" in (file.metadata.created_by or "").lower():
        return []
    stored = (file.metadata.metadata or {}).get(b"ARROW:schema")
    fields = pa.ipc.read_schema(pa.py_buffer(b64decode(stored))) if stored else []
    naive = {field.name for field in fields if not getattr(field.type, "tz", None)}
    return [leaf.path for leaf in file.schema if leaf.physical_type == "INT96" and leaf.path not in naive]


def _has_undecoded_text(table: Table) -> bool:
    with pq.ParquetFile(table.path) as file:
        arrays = (column for batch in file.iter_batches() for column in batch.columns)
        return any(pc.any(pc.match_substring(column, UNDECODED)).as_py() for column in arrays)
