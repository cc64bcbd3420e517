"""CSV and its relatives, in whatever encoding and dialect they were saved."""

import csv
import re
import shutil
from contextlib import suppress
from io import StringIO
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple, TextIO

from dmfm.errors import InputError
from dmfm.ingest.formats import encodings
from dmfm.ingest.formats.bodies import Body, first_record
from dmfm.ingest.formats.columns import HEADER_WITHIN, Wanted, numbered, pick_header
from dmfm.ingest.formats.encodings import Decoding

DELIMITERS = ",;\t|"
EXCERPTS = 256
WIDEST_CHARACTER = 4  # bytes


class TextLayout(NamedTuple):
    header: list[str]
    delimiter: str
    decoding: Decoding
    top: list[str]  # the lines above the body
    header_start: int  # the index in `top` of the header's first line


def split_header(
    path: Path,
    copy: Path,
    name: str,
    wanted: Wanted,
    encoding: str | None,
    most: int | None,
    is_headed: bool = True,
) -> tuple[TextLayout, Body]:
    """Return a CSV file's layout (header, delimiter and encoding) and the byte ranges of its data rows.

    Text that is not UTF-8 is converted into the file `copy`. With `most`, a large file is only sampled, to
    about that many characters. Unless `is_headed`, the first row is data. `name` is used in messages.
    """

    def split(decoding: Decoding) -> tuple[TextLayout, Body]:
        with path.open(encoding=decoding.codec, errors=decoding.errors) as text:
            lines = list(islice(text, HEADER_WITHIN))
            layout = _layout(lines, decoding, name, wanted if is_headed else {})
            if not is_headed:
                above = layout.top[: layout.header_start]
                layout = layout._replace(header=numbered(len(layout.header)), top=above)
            if decoding == Decoding(encodings.UTF8) and not most:
                return layout, Body.of(path, _size_of_lines(path, len(layout.top)))
            if most and path.stat().st_size > 2 * most:
                _copy(lines[len(layout.top) :][:1], StringIO(_excerpts(path, decoding, most)), copy)
            else:
                _copy(lines[len(layout.top) :], text, copy)
            return layout, Body.of(copy)

    codec = encodings.declared(path, encoding)
    with suppress(UnicodeError):
        return split(Decoding(codec))
    if codec == encodings.UTF8:
        codec = (decoding := encodings.detected(path, name)).codec
        with suppress(UnicodeError):
            return split(decoding)
    raise InputError(f"{name} is not valid {codec} text; set encoding in the study")


def _size_of_lines(path: Path, count: int) -> int:
    """Return the size in bytes of the first `count` lines. Latin-1 reads each byte as one character."""
    with path.open(encoding="latin-1", newline="") as text:
        return sum(map(len, islice(text, count)))


def _copy(lines: list[str], rest: TextIO, target: Path) -> None:
    with target.open("w", encoding="utf-8", newline="") as out:
        out.writelines(lines)
        shutil.copyfileobj(rest, out, 2**20)


def _excerpts(path: Path, decoding: Decoding, most: int) -> str:
    """Return about `most` characters of whole lines, sampled evenly from all through the file."""
    stride, lines = path.stat().st_size // (EXCERPTS + 1) // WIDEST_CHARACTER * WIDEST_CHARACTER, []
    with path.open(encoding=decoding.codec, errors="replace") as text:
        for excerpt in range(1, EXCERPTS + 1):
            text.seek(excerpt * stride)
            lines += text.read(most // EXCERPTS).split("\n")[1:-1]
    return "".join(f"\n{line}" for line in lines if line.count('"') % 2 == 0)


def _layout(lines: list[str], decoding: Decoding, name: str, wanted: Wanted) -> TextLayout:
    if not "".join(lines).strip():
        raise InputError(f"{name} is empty: it has not even a header")
    if "\0" in lines[0] or re.match(r"\s*<(!doctype|html|\?xml)", lines[0], re.IGNORECASE):
        raise InputError(
            f"{name} is not a table; dmfm reads Parquet, CSV, TSV, JSON, xlsx, npz, gzip and zip"
        )
    candidates = []
    for delimiter in DELIMITERS:
        records = [first_record(lines[start:], delimiter) for start in range(len(lines))]
        quality, start = pick_header([cells for cells, _ in records], wanted)
        header, length = records[start]
        candidates.append((quality, TextLayout(header, delimiter, decoding, lines[: start + length], start)))
    return max(candidates, key=lambda candidate: candidate[0])[1]


def all_rows(layout: TextLayout, body: Body) -> list[list[str]]:
    """Return every row of the file, including the header and any titles above it."""
    content = body.path.read_bytes()[body.pieces[0].start :] if body.pieces else b""
    text = StringIO(content.decode("utf-8-sig"), newline=None)
    return list(csv.reader(chain(layout.top, text), delimiter=layout.delimiter))
