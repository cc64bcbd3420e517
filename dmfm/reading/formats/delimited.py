"""CSV and its relatives, in whatever encoding and dialect they were saved."""

import csv
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple, TextIO

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from dmfm.errors import InputError
from dmfm.reading.formats import encodings
from dmfm.reading.formats.columns import HEADER_WITHIN, Wanted, numbered, pick_header
from dmfm.reading.formats.encodings import Decoding

DELIMITERS = ",;\t|"


class Layout(NamedTuple):
    header: list[str]
    delimiter: str
    decoding: Decoding
    top: list[str]  # the lines above the body
    header_start: int  # among them


def split_header(
    path: Path, body: Path, name: str, wanted: Wanted, encoding: str | None, most: int | None
) -> Layout:
    """Find the header and the delimiter, and copy the lines below the header to `body` as UTF-8.

    With `most`, only about that many characters are copied.
    """

    def split(decoding: Decoding) -> Layout:
        with path.open(encoding=decoding.codec, errors=decoding.errors) as text:
            return _split_header(text, decoding, body, name, wanted, most)

    codec = encodings.declared(path, encoding)
    with suppress(UnicodeError):
        return split(Decoding(codec))
    if codec == encodings.UTF8:
        codec = (decoding := encodings.detected(path, name)).codec
        with suppress(UnicodeError):
            return split(decoding)
    raise InputError(f"{name} is not valid {codec} text; set encoding in the study")


def _split_header(
    text: TextIO, decoding: Decoding, body: Path, name: str, wanted: Wanted, most: int | None
) -> Layout:
    lines = list(islice(text, HEADER_WITHIN))
    if not "".join(lines).strip():
        raise InputError(f"{name} is empty: it has not even a header")
    if "\0" in lines[0] or re.match(r"\s*<(!doctype|html|\?xml)", lines[0], re.IGNORECASE):
        raise InputError(
            f"{name} is not a table; dmfm reads Parquet, CSV, TSV, JSON, xlsx, npz, gzip and zip"
        )
    candidates = []
    for delimiter in DELIMITERS:
        records = [_record(lines[start:], delimiter) for start in range(len(lines))]
        quality, start = pick_header([cells for cells, _ in records], wanted)
        header, length = records[start]
        candidates.append((quality, Layout(header, delimiter, decoding, lines[: start + length], start)))
    layout = max(candidates, key=lambda candidate: candidate[0])[1]
    with body.open("w", encoding="utf-8", newline="") as out:
        out.writelines(["\n", *lines[len(layout.top) :]])  # the blank line keeps a header-only file readable
        if most:
            out.write(text.read(most) + text.readline())
        else:
            shutil.copyfileobj(text, out, 2**20)
    return layout


def without_header(layout: Layout, body: Path) -> Layout:
    """Put what was taken for the header back among the rows."""
    rest = body.rename(body.with_suffix(".rest"))
    with body.open("w", encoding="utf-8", newline="") as out, rest.open(encoding="utf-8", newline="") as text:
        out.writelines(layout.top[layout.header_start :])
        shutil.copyfileobj(text, out, 2**20)
    rest.unlink()
    return layout._replace(header=numbered(len(layout.header)), top=layout.top[: layout.header_start])


def all_rows(layout: Layout, body: Path) -> list[list[str]]:
    """With the titles above them."""
    with body.open(encoding="utf-8", newline="") as text:
        return list(csv.reader(chain(layout.top, text), delimiter=layout.delimiter))


def _record(lines: Sequence[str], delimiter: str) -> tuple[list[str], int]:
    """The first record, and the number of lines it takes."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        return next(reader, []), reader.line_num
    except csv.Error:
        return [], 1


def read_body(
    body: Path, name: str, width: int, delimiter: str
) -> Iterator[pa.RecordBatch | list[list[str]]]:
    """Batches of rows with `width` fields, and lists of the rows with more or fewer."""
    ragged: list[str] = []

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        ragged.append(row.text)
        return "skip"

    def split_ragged() -> list[list[str]]:
        texts = [ragged.pop() for _ in range(len(ragged))]
        _refuse_swallowed_rows(texts, name, width, delimiter)
        # A row too odd to split counts as one with too many fields.
        return [_record([text], delimiter)[0] or [text[:80]] * (width + 1) for text in texts]

    names = [str(i) for i in range(width)]
    try:
        with arrow_csv.open_csv(
            body,
            arrow_csv.ReadOptions(use_threads=False, block_size=2**22, column_names=names),
            arrow_csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=True, invalid_row_handler=set_aside
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        ) as reader:
            for batch in reader:
                for column in batch.columns:
                    if (content := column.buffers()[2]) and b"\n" in content.to_pybytes():
                        broken = column.filter(pc.match_substring(column, "\n")).to_pylist()
                        _refuse_swallowed_rows(broken, name, width, delimiter)
                yield batch
                yield split_ragged()
    except pa.ArrowInvalid as error:
        if "Empty CSV" not in str(error):
            raise InputError(
                f"{name} cannot be split into rows; look for a quote that is never closed"
            ) from error
    yield split_ragged()


def _refuse_swallowed_rows(texts: Sequence[str], name: str, width: int, delimiter: str) -> None:
    """A quote that is never closed turns the rows after it into part of one value."""
    for text in texts:
        first, *others = text.split("\n")
        for line in others:
            if line.count(delimiter) >= width - 1 and re.search(r"\d+[-/.]\d+[-/.]\d+|\d{4}-\d\d", line):
                raise InputError(
                    f"{name} has a quote that is never closed, at {first[:80]!r}; close or remove it"
                )
