"""The rows below a text file's header, parsed in parallel pieces."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from dmfm.errors import InputError
from dmfm.ingest.formats.table import Batch
from dmfm.runtime.parallel import in_order
from dmfm.runtime.progress import time_left

PIECE, BLOCK = 2**23, 2**24  # bytes for one thread, and the most in one batch
NEWLINE, QUOTE = b"\n", b'"'
DATE = re.compile(r"\d+[-/.]\d+[-/.]\d+|\d{4}-\d\d")


class Piece(NamedTuple):
    start: int
    size: int
    lines: int
    quotes: int


class Body(NamedTuple):
    """The data rows of a UTF-8 file, as byte ranges that can be parsed independently."""

    path: Path
    pieces: list[Piece]

    @classmethod
    def of(cls, path: Path, start: int = 0) -> "Body":
        """Split the file from byte `start` into ranges of whole rows. Raise UnicodeError if not UTF-8."""
        pieces, piece, decoder = [], Piece(start, 0, 0, 0), codecs.getincrementaldecoder("utf-8")()
        with path.open("rb") as file:
            file.seek(start)
            while blocks := list(filter(None, (file.read(PIECE), file.readline(PIECE)))):
                for block in blocks:
                    if not block.isascii() or decoder.getstate()[0]:
                        decoder.decode(block)
                    counts = (len(block), _count(block, NEWLINE), _count(block, QUOTE))
                    piece = Piece(piece.start, *(old + new for old, new in zip(piece[1:], counts)))
                if blocks[-1].endswith(NEWLINE) and piece.quotes % 2 == 0:
                    pieces.append(piece)
                    piece = Piece(piece.start + piece.size, 0, 0, 0)
        decoder.decode(b"", final=True)
        return cls(path, [*pieces, piece] if piece.size else pieces)


def _count(block: bytes, byte: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord(byte))) if byte in block else 0


def first_record(lines: Sequence[str], delimiter: str) -> tuple[list[str], int]:
    """Return the first CSV record and the number of lines that it spans."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        return next(reader, []), reader.line_num
    except csv.Error:
        return [], 1


@dataclass(frozen=True)
class Parser:
    body: Body
    name: str
    width: int
    delimiter: str

    def batches(self, kept: Sequence[int]) -> Iterator[Batch]:
        """Yield batches of the columns at positions `kept`. Rows of the wrong width come as lists of text."""
        pieces = self.body.pieces
        with time_left(f"Reading {self.name}", sum(piece.size for piece in pieces), "B") as advance:
            parsed = in_order(lambda piece: self._parse_and_check(piece, kept), pieces)
            for piece, batches in zip(pieces, parsed):
                yield from batches
                advance(piece.size)

    def _parse_and_check(self, piece: Piece, kept: Sequence[int]) -> list[Batch]:
        ragged: list[str] = []
        batches: list[Batch] = list(self._parse(piece, {*kept} or {0}, ragged))
        self._check_quotes_closed(ragged)
        # If there are as many rows as lines, no value spans lines and this check can be skipped.
        if piece.quotes and (sum(map(len, batches)) + len(ragged) != piece.lines or piece.quotes % 2):
            for batch in self._parse(piece, set(range(self.width)), []):
                for column in batch.columns:
                    multiline = column.filter(pc.match_substring_regex(column, r"[\r\n]"))
                    self._check_quotes_closed(multiline.to_pylist())
        # A row that cannot be split counts as one with too many fields.
        rows = [first_record([text], self.delimiter)[0] or [text[:80]] * (self.width + 1) for text in ragged]
        return [*batches, rows]

    def _parse(self, piece: Piece, columns: set[int], ragged: list[str]) -> list[pa.RecordBatch]:
        """Parse these `columns` of one byte range as text. Rows of the wrong width are added to `ragged`."""

        def set_aside(row: arrow_csv.InvalidRow) -> str:
            ragged.append(row.text)
            return "skip"

        names = [str(i) for i in range(self.width)]
        with pa.OSFile(str(self.body.path)) as file:
            file.seek(piece.start)
            text = file.read_buffer(piece.size)
        try:
            return arrow_csv.read_csv(
                text,
                arrow_csv.ReadOptions(use_threads=False, block_size=BLOCK, column_names=names),
                arrow_csv.ParseOptions(
                    delimiter=self.delimiter,
                    newlines_in_values=bool(piece.quotes),
                    invalid_row_handler=set_aside,
                ),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()),
                    include_columns=[str(i) for i in sorted(columns)],
                    check_utf8=False,
                ),
            ).to_batches()
        except pa.ArrowInvalid as error:
            if "Empty CSV" in str(error):
                return []
            raise InputError(
                f"{self.name} cannot be split into rows; look for a quote that is never closed"
            ) from error

    def _check_quotes_closed(self, texts: Sequence[str]) -> None:
        """Raise InputError if a value seems to contain whole rows, as happens after an unclosed quote."""
        for text in texts:
            first, *others = re.split(r"\r\n?|\n", text)
            for line in others:
                if line.count(self.delimiter) >= self.width - 1 and DATE.search(line):
                    raise InputError(
                        f"{self.name} has a quote that is never closed, at {first[:80]!r}; close or remove it"
                    )
