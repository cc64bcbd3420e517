"""Open any supported file as Parquet tables, so that one query serves every format."""

import gzip
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, count, islice
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dmfm.errors import InputError
from dmfm.reading.formats.columns import MissingColumn, Wanted, locate, matches, pick_header

MEMBER_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".dat", ".parquet", ".xlsx", ".xls", ".gz", ".zip", "")
DEEPEST_ARCHIVE = 4
CONFLICT_MARK = "<<<<<<<"
CONFLICT_WARNING = (
    "has the marks of a merge conflict, so it may hold rows twice; mend it, or set id in [source]"
)
UNDECODED = "\ufffd"


@dataclass(frozen=True)
class Table:
    name: str
    path: Path
    schema: pa.Schema
    positions: dict[str, int]  # of each wanted column
    delimiter: str | None = None  # set if it was text; its last column then holds the rows that are malformed


def kind_of(path: Path) -> str:
    """The format, judged by content rather than by name."""
    with path.open("rb") as file:
        head = file.read(4)
    if head.startswith(b"PK") and head[2:3] < b"\x09":
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
        is_array = names and all(name.endswith(".npy") for name in names)
        return "xlsx" if "xl/workbook.xml" in names else "npz" if is_array else "zip"
    starts = {b"PAR1": "parquet", b"\x1f\x8b": "gzip", b"\xd0\xcf\x11\xe0": "xls"}
    return next((kind for start, kind in starts.items() if head.startswith(start)), "text")


@dataclass
class Opener:
    """Opens one file. With no wanted columns, it keeps them all."""

    scratch: Path
    wanted: Wanted
    encoding: str | None = None
    max_unpacked_gb: float = 10
    warnings: list[str] = field(default_factory=list)
    _unpacked: int = 0
    _numbers: Iterator[int] = field(default_factory=count)

    def tables(self, path: Path, name: str, depth: int = 0) -> Iterator[Table]:
        try:
            kind = kind_of(path)
            if kind in ("xls", "npz") or depth > DEEPEST_ARCHIVE:
                raise InputError(f"{name} cannot be read as rows ({kind}); save it as .xlsx, CSV or Parquet")
            if kind == "parquet":
                schema = pq.read_schema(path)
                yield Table(name, path, schema, self._locate(schema.names, name))
            elif kind == "text":
                yield self._text(path, name)
            elif kind == "gzip":
                with gzip.open(path) as packed:
                    yield from self._unpack(packed, name, depth)
            else:
                self.reserve(path, name)
                yield from self._related(
                    self._sheets(path, name) if kind == "xlsx" else self._members(path, name, depth), name
                )
        except (zipfile.BadZipFile, gzip.BadGzipFile, EOFError, zlib.error, pa.ArrowInvalid) as error:
            raise InputError(f"{name} is damaged or cut short ({error}); get a fresh copy") from error
        except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
            raise InputError(f"{name} cannot be opened: {error.strerror}") from error

    def reserve(self, archive: Path, name: str) -> None:
        """Refuse a zip by the sizes that it declares, before anything is unpacked."""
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

    def _locate(self, header: Sequence[str], name: str) -> dict[str, int]:
        if self.wanted:
            return locate(header, self.wanted, name)
        return {cell.strip(): index for index, cell in enumerate(header) if cell.strip()}

    def _unpack(self, packed: IO[bytes] | gzip.GzipFile, name: str, depth: int) -> Iterator[Table]:
        with (path := self._temporary()).open("wb") as out:
            while chunk := packed.read(2**20):
                self._unpacked += out.write(chunk)
                self._check_size(self._unpacked, name)
        yield from self.tables(path, name, depth + 1)
        path.unlink()

    def _members(self, path: Path, name: str, depth: int) -> Iterator[tuple[str, Iterator[Table]]]:
        with zipfile.ZipFile(path) as archive:
            for member in sorted(archive.infolist(), key=lambda member: member.filename):
                inner, label = PurePosixPath(member.filename), f"{name}/{member.filename}"
                if member.is_dir() or "__MACOSX" in inner.parts or inner.name.startswith("."):
                    continue
                if inner.suffix.lower() not in MEMBER_SUFFIXES or not member.file_size:
                    self.warnings.append(f"{label} is not a table and was passed over")
                    continue
                try:
                    packed = archive.open(member)
                except RuntimeError as error:
                    raise InputError(f"{label} cannot be unpacked ({error}); unzip it first") from error
                with packed:
                    yield label, self._unpack(packed, label, depth)

    def _related(self, parts: Iterable[tuple[str, Iterator[Table]]], name: str) -> Iterator[Table]:
        """Pass over the parts of an archive or workbook that have none of the columns, unless all are so."""
        found, refusal = False, InputError(f"{name} holds no table")
        for label, tables in parts:
            try:
                yield from tables
                found = True
            except MissingColumn as error:
                if not error.unrelated:
                    raise
                self.warnings.append(f"{label} has none of the study's columns and was passed over")
                refusal = error
        if not found:
            raise refusal

    def _text(self, path: Path, name: str) -> Table:
        from dmfm.reading.formats import delimited

        body = self._temporary()
        header, delimiter, decoding = delimited.split_header(path, body, name, self.wanted, self.encoding)
        if (
            decoding.doubt
            and UNDECODED in "".join(header)
            and len(matches(header, self.wanted)) < len(self.wanted)
        ):
            raise InputError(decoding.doubt)
        table = self._write(name, header, delimiter, delimited.read_body(body, name, len(header), delimiter))
        body.unlink()
        if decoding.doubt and _has_undecoded_text(table):
            raise InputError(decoding.doubt)
        if decoding.warning:
            self.warnings.append(decoding.warning)
        return table

    def _sheets(self, path: Path, name: str) -> Iterator[tuple[str, Iterator[Table]]]:
        import openpyxl

        with path.open("rb") as file, warnings.catch_warnings(action="ignore", category=UserWarning):
            try:
                sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            except (KeyError, ValueError, SyntaxError, TypeError) as error:
                raise InputError(f"{name} is not a readable workbook ({error})") from error
            for sheet in sheets:
                sheet.reset_dimensions()
                rows = ([_cell_text(cell) for cell in row] for row in sheet.iter_rows())
                yield (label := f"{name} [{sheet.title}]"), self._sheet(rows, label)

    def _sheet(self, rows: Iterator[list[str]], name: str) -> Iterator[Table]:
        top = list(islice(rows, 50))
        if any(map(any, top)):
            start = pick_header(top, self.wanted)[1]
            # Cells beside the table cannot have shifted it, as extra fields in a text file can.
            body = (row[: len(top[start])] for row in chain(top[start + 1 :], rows) if any(row))
            yield self._write(name, top[start], ",", iter(lambda: list(islice(body, 50_000)), []))

    def _write(self, name: str, header: list[str], delimiter: str, batches: Iterable[Any]) -> Table:
        positions = self._locate(header, name)
        kept, width = list(positions.values()), len(header)
        short, named = 0, max((i + 1 for i, cell in enumerate(header) if cell.strip()), default=0)
        schema = pa.schema([(str(i), pa.string()) for i in range(len(kept) + 1)])
        with pq.ParquetWriter(path := self._temporary(), schema, write_statistics=False) as writer:
            for batch in filter(len, batches):
                if isinstance(batch, list):
                    if any(row[0].startswith(CONFLICT_MARK) for row in batch):
                        self.warnings.append(f"{name} {CONFLICT_WARNING}")
                    short += sum(max(kept, default=0) < len(row) < named for row in batch)
                    columns = [[row[i] if i < len(row) else "" for row in batch] for i in kept]
                    malformed = [
                        delimiter.join(row) if "".join(row[width:]).strip() else None for row in batch
                    ]
                else:
                    columns, malformed = [batch[i] for i in kept], pa.nulls(len(batch), pa.string())
                writer.write_table(pa.table([*columns, malformed], schema=schema))
        if short and self.wanted:
            self.warnings.append(
                f"{name} has {short:,} rows with fewer fields than its header; their last ones were taken "
                "as blank"
            )
        return Table(name, path, schema, {column: i for i, column in enumerate(positions)}, delimiter)


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int) and not isinstance(value, bool) and set(cell.number_format or "") == {"0"}:
        return str(value).zfill(len(cell.number_format))  # an id such as 01, kept by its format
    return "" if value is None else f"{value:.15g}" if isinstance(value, float) else str(value)


def _has_undecoded_text(table: Table) -> bool:
    with pq.ParquetFile(table.path) as file:
        columns = (column for batch in file.iter_batches() for column in batch.columns)
        return any(pc.any(pc.match_substring(column, UNDECODED)).as_py() for column in columns)
