"""A study's side files: place names, stations and regressors."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dmfm.calendar import Calendar
from dmfm.errors import InputError
from dmfm.periods import DAILY, Times
from dmfm.progress import warn
from dmfm.reading import values
from dmfm.reading.assembly.labels import tidy
from dmfm.reading.formats.opener import Opener
from dmfm.study.keys import Study


def _read(study: Study, file: str, columns: tuple[str, ...] | None) -> tuple[list[list[str]], str | None]:
    """The named columns as text, or else the first two, and the file's delimiter."""
    found: list[list[str]] = [[] for _ in columns or "ab"]
    with TemporaryDirectory() as scratch:
        wanted = {name: study.source.aliases.get(name, ()) for name in columns or ()}
        opener = Opener(Path(scratch), wanted, study.source.encoding)
        for table in opener.tables(study.path(file), file):
            content = pq.ParquetFile(table.path).read()
            if table.delimiter and (malformed := content.columns[-1].drop_null()):
                raise InputError(f"{file} has a row with too many fields: {malformed[0].as_py()[:80]!r}")
            for texts, name in zip(found, columns or table.positions):
                texts += content.column(table.positions[name]).cast(pa.string()).fill_null("").to_pylist()
    warn(opener.warnings)
    return found, table.delimiter


def read_names(study: Study) -> dict[str, str]:
    if isinstance(names := study.series.names, dict):
        return {tidy(place): name for place, name in names.items()}
    (ids, labels), _ = _read(study, names, study.series.name_columns)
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
    (ids, *texts), _ = _read(study, file, study.source.station_columns)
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


def read_regressors(study: Study, times: Times, calendar: Calendar) -> np.ndarray | None:
    """A row for each time: its day's values, or the mean over its days. NaN where the file has none."""
    if not (settings := study.regressors):
        return None
    file = settings.file
    (stamps, *columns), delimiter = _read(study, file, (settings.time, *settings.columns))
    filled = [index for index, row in enumerate(zip(stamps, *columns)) if "".join(row).strip()]
    written = pc.extract_regex(
        pa.array([stamps[i].strip() for i in filled], pa.string()), values.TIME_PATTERN
    )
    orders = [values.format_order(settings.time_format)] if settings.time_format else values.ORDERS
    days = np.array(_parse(written.field(0).to_pylist(), "dates", orders, file, None), "M8[s]")
    marks = [settings.decimal] if settings.decimal else values.MARKS
    numbers = _parse([column[i] for column in columns for i in filled], "numbers", marks, file, delimiter)
    daily = DAILY if calendar.period.is_intraday else calendar.period
    periods, index = np.unique(daily.floor(np.concatenate([times, days])), return_inverse=True)
    table = np.full((len(times), len(columns)), np.nan)
    for out, column in zip(table.T, np.reshape(numbers, (len(columns), -1))):
        known = np.isfinite(column)
        sums, counts = (
            np.bincount(index[len(times) :][known], w, len(periods)) for w in (column[known], None)
        )
        out[:] = (sums / np.where(counts, counts, np.nan))[index[: len(times)]]
    if np.isnan(table).all():
        raise InputError(f"{file} has no values for the series' dates")
    return table


def _parse(texts: list[str], question: str, options: Sequence[str], file: str, delimiter: str | None) -> list:
    rows = Counter(texts)
    parse = values.parse_date if question == "dates" else values.parse_number
    parsed = {text: parse(text) for text in rows}
    evidence = values.weigh(parsed, rows, options)
    if question == "numbers":
        evidence = replace(evidence, custom=values.customary_mark(delimiter or ",", evidence, rows))
    choice = values.settle(question, {file: evidence})[file]
    if unreadable := [text for text in rows if choice not in parsed[text]]:
        raise InputError(f"{file} has {question} that cannot be read, such as {unreadable[0]!r}")
    return [parsed[text][choice] for text in texts]
