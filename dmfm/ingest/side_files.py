"""Reading a study's side tables: place names, stations, and regressors such as the weather."""

import json
import zipfile
from collections import Counter
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dmfm.checks.finding import messages
from dmfm.errors import InputError
from dmfm.ingest import values
from dmfm.ingest.aggregate.times import read_times
from dmfm.ingest.assemble.labels import tidy
from dmfm.ingest.formats.opener import Opener
from dmfm.runtime.progress import warn
from dmfm.sources.addresses import redact
from dmfm.study.keys import Study
from dmfm.time.calendar import Calendar
from dmfm.time.frequency import infer_period
from dmfm.time.periods import DAILY, MINUTE, PERIODS, Period, Times

GTFS_STOPS = "stops.txt"
FEED_COLUMNS = {  # what GBFS and GTFS call the columns of stations
    "id": ("station_id", "stop_id"),
    "longitude": ("lon", "stop_lon"),
    "latitude": ("lat", "stop_lat"),
}


def read_columns(
    study: Study, path: Path, file: str, columns: tuple[str, ...] | None
) -> tuple[list[list[str]], str | None]:
    """Return a small table's `columns` (by default the first two) as lists of text, and its delimiter."""
    found: list[list[str]] = [[] for _ in columns or "ab"]
    with TemporaryDirectory() as scratch:
        wanted = {name: (FEED_COLUMNS | study.source.aliases).get(name, ()) for name in columns or ()}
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
    """Return each place's name by its id, from the study or from the file that it names."""
    if isinstance(names := study.series.names, dict):
        return {tidy(place): name for place, name in names.items()}
    (ids, labels), _ = read_columns(study, study.path(names), names, study.series.name_columns)
    latest = dict(zip(ids, labels))
    pairs = zip(values.clean_labels(latest), latest.values())
    return {tidy(place): name.strip() for place, name in pairs if name.strip()}


class Stations(NamedTuple):
    ids: list[str]
    longitudes: np.ndarray
    latitudes: np.ndarray


def read_stations(study: Study, path: Path) -> Stations:
    """Return the stations that have coordinates, from a table, a GBFS feed or a GTFS zip."""
    file, columns = redact(str(study.source.stations)), study.source.station_columns
    with TemporaryDirectory() as scratch:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                stops = [name for name in archive.namelist() if Path(name).name == GTFS_STOPS]
                path = Path(archive.extract(stops[0], scratch)) if stops else path
        (ids, *texts), _ = read_columns(study, path, file, columns)
    degrees = np.array([[_coordinate(text) for text in column] for column in texts])
    known = ~np.isnan(degrees).any(axis=0)
    known_ids = [tidy(label) for label, is_known in zip(values.clean_labels(ids), known) if is_known]
    return Stations(known_ids, *degrees[:, known])


def gbfs_stations_address(path: Path) -> str | None:
    """Return the address of the stations if the file is a gbfs.json, which only lists a system's feeds."""
    with suppress(ValueError, LookupError, TypeError, AttributeError, StopIteration):
        data = json.loads(path.read_bytes())["data"]
        feeds = data.get("feeds") or next(iter(data.values()))["feeds"]  # before version 3, by language
        address = next(feed["url"] for feed in feeds if feed["name"] == "station_information")
        return address if address.startswith(("http://", "https://")) else None
    return None


def _coordinate(text: str) -> float:
    return values.parse_number(text.replace(",", ".")).get(".", np.nan)


def read_regressors(study: Study, path: Path, times: Times, calendar: Calendar) -> np.ndarray:
    """Read the study's regressors from `path` as an array (times, regressors), with NaN where missing.

    A period takes the mean of the file's rows within it. A row for a longer period, such as a day in an
    hourly series, applies to every period that it covers.
    """
    settings, file = study.regressors, path.name
    assert settings
    (stamps, *columns), delimiter = read_columns(study, path, file, (settings.time, *settings.columns))
    filled = [index for index, row in enumerate(zip(stamps, *columns)) if "".join(row).strip()]
    if not filled:
        raise InputError(f"{file} has no rows below its header")
    texts = [stamps[i] for i in filled]
    written = read_times(texts, file, settings.time_format)
    # Times that are all at midnight UTC stand for dates, so they are not converted.
    if study.source.timezone and (written != DAILY.floor(written)).any():
        written = read_times(texts, file, settings.time_format, study.source.timezone)
    numbers = _numbers([column[i] for column in columns for i in filled], settings.decimal, file, delimiter)
    rows = np.array(numbers, float).reshape(len(columns), -1).T

    frequency = min(PERIODS[infer_period(np.unique(written)).name], DAILY, key=lambda period: period.length)
    if frequency.is_intraday and not calendar.period.is_intraday:
        rows[~_overlaps_hours(written, frequency, calendar)] = np.nan
    period = max(frequency, calendar.period, key=lambda period: period.length)
    table = _means(rows, period.floor(written), period.floor(times))
    if np.isnan(table).all():
        raise InputError(f"{file} has no values for the series' dates")
    return table


def _overlaps_hours(written: Times, frequency: Period, calendar: Calendar) -> np.ndarray:
    start = frequency.floor(written)
    offsets = np.arange(0 * MINUTE, frequency.length, 5 * MINUTE)
    return np.any([calendar.in_hours(start + offset) for offset in offsets], axis=0)


def _means(rows: np.ndarray, row_periods: Times, wanted: Times) -> np.ndarray:
    periods, index = np.unique(np.concatenate([wanted, row_periods]), return_inverse=True)
    sums, counts = np.zeros((2, len(periods), rows.shape[1]))
    np.add.at(sums, index[len(wanted) :], np.where(np.isfinite(rows), rows, 0))
    np.add.at(counts, index[len(wanted) :], np.isfinite(rows))
    return (sums / np.where(counts, counts, np.nan))[index[: len(wanted)]]


def _numbers(texts: list[str], decimal: str | None, file: str, delimiter: str | None) -> list[float]:
    rows = Counter(texts)
    parsed = {text: values.parse_number(text) for text in rows}
    evidence = values.decimal_mark_evidence(parsed, rows, decimal, delimiter or ",")
    mark = values.choose_readings("numbers", {file: evidence})[file]
    if unreadable := [text for text in rows if mark not in parsed[text]]:
        raise InputError(f"{file} has numbers that cannot be read, such as {unreadable[0]!r}")
    return [parsed[text][mark] for text in texts]
