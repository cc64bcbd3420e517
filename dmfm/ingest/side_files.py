"""A study's side files: place names and stations."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dmfm.checks.finding import messages
from dmfm.errors import InputError
from dmfm.ingest import values
from dmfm.ingest.assemble.labels import tidy
from dmfm.ingest.formats.opener import Opener
from dmfm.runtime.progress import warn
from dmfm.study.keys import Study


def read_columns(
    study: Study, path: Path, file: str, columns: tuple[str, ...] | None
) -> tuple[list[list[str]], str | None]:
    """The named columns as text, or else the first two, and the file's delimiter."""
    found: list[list[str]] = [[] for _ in columns or "ab"]
    with TemporaryDirectory() as scratch:
        wanted = {name: study.source.aliases.get(name, ()) for name in columns or ()}
        opener = Opener(Path(scratch), wanted, study.source.encoding)
        for table in opener.tables(path, file):
            content = pq.ParquetFile(table.path).read()
            if table.delimiter and (malformed := content.columns[-1].drop_null()):
                raise InputError(f"{file} has a row with too many fields: {malformed[0].as_py()[:80]!r}")
            for texts, name in zip(found, columns or table.positions):
                texts += content.column(table.positions[name]).cast(pa.string()).fill_null("").to_pylist()
    warn(messages(opener.notes))
    return found, table.delimiter


def read_names(study: Study) -> dict[str, str]:
    if isinstance(names := study.series.names, dict):
        return {tidy(place): name for place, name in names.items()}
    (ids, labels), _ = read_columns(study, study.path(names), names, study.series.name_columns)
    latest = dict(zip(ids, labels))
    return {
        tidy(place): name.strip()
        for place, name in zip(values.clean_labels(latest), latest.values())
        if name.strip()
    }


class Stations(NamedTuple):
    ids: list[str]
    longitudes: np.ndarray
    latitudes: np.ndarray


def read_stations(study: Study) -> Stations | None:
    """Those that have coordinates."""
    if not (file := study.source.stations):
        return None
    (ids, *texts), _ = read_columns(study, study.path(file), file, study.source.station_columns)
    degrees = np.array(
        [
            [values.parse_number(text.replace(",", ".")).get(".", np.nan) for text in column]
            for column in texts
        ]
    )
    known = ~np.isnan(degrees).any(axis=0)
    return Stations(
        [tidy(label) for label, is_known in zip(values.clean_labels(ids), known) if is_known],
        *degrees[:, known],
    )
