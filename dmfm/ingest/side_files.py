"""Reading a study's side tables: place names, stations, and regressors such as the weather."""

import json
import zipfile
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dmfm.checks.finding import messages
from dmfm.errors import InputError, some
from dmfm.ingest import values
from dmfm.ingest.aggregate.times import read_times
from dmfm.ingest.assemble.labels import Spellings, tidy
from dmfm.ingest.formats.columns import MissingColumn
from dmfm.ingest.formats.opener import Opener
from dmfm.runtime.progress import warn
from dmfm.series import events
from dmfm.series.aggregation import Aggregation
from dmfm.series.events import Event
from dmfm.series.place_groups import ROUTE_COLUMNS, WEIGHT
from dmfm.sources.addresses import redact
from dmfm.study.keys import Study, SumSettings
from dmfm.time.calendar import Calendar
from dmfm.time.frequency import infer_period
from dmfm.time.periods import DAILY, MINUTE, PERIODS, Period, Times

GTFS_STOPS = "stops.txt"
OTHER_NAMES = {  # of columns, such as those that GBFS and GTFS have
    "weight": ("weights",),
    "places": ("place", "stations"),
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
        wanted = {name: (OTHER_NAMES | study.source.aliases).get(name, ()) for name in columns or ()}
        opener = Opener(Path(scratch), wanted, study.source.encoding)
        for table in opener.tables(path, file):
            content = pq.ParquetFile(table.path).read()
            if table.delimiter and (malformed := content.columns[-1].drop_null()):
                raise InputError(f"{file} has a row with too many fields: {malformed[0].as_py()[:80]!r}")
            for texts, name in zip(found, columns or table.positions):
                texts += content.column(table.positions[name]).cast(pa.string()).fill_null("").to_pylist()
    warn(messages(opener.notes))
    return found, table.delimiter


@dataclass(frozen=True)
class SideTable:
    """The rows of a small table that are not blank, as text by column."""

    file: str
    columns: dict[str, list[str]]
    delimiter: str | None

    @classmethod
    def read(cls, study: Study, path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Self:
        """Read the required columns, and those of the optional ones that the file has."""
        names = tuple(required)
        texts, delimiter = read_columns(study, path, path.name, names)
        for name in optional:
            with suppress(MissingColumn):
                texts, names = read_columns(study, path, path.name, (*names, name))[0], (*names, name)
        if not (rows := [row for row in zip(*texts) if "".join(row).strip()]):
            raise InputError(f"{path.name} has no rows below its header")
        return cls(path.name, dict(zip(names, map(list, zip(*rows)))), delimiter)

    def labels(self, name: str, spellings: Spellings | None = None) -> list[str]:
        """Return a column of ids, spelled as the series has them. A blank one is empty."""
        distinct = list(set(self.columns[name]))
        spelled = map((spellings or Spellings([], {}, [])).name, values.clean_labels(distinct))
        by_text = {text: label or "" for text, label in zip(distinct, spelled)}
        return [by_text[text] for text in self.columns[name]]

    def names(self, name: str) -> list[str]:
        """Return a column of names that the user chose. Refuse two that differ only in case."""
        spellings: dict[str, str] = {}
        for label in (labels := self.labels(name)):
            if (first := spellings.setdefault(label.casefold().rstrip("."), label)) != label:
                raise InputError(
                    f"{self.file} has both {first} and {label} as a {name}; "
                    "spell them alike, or tell them apart"
                )
        return labels

    def numbers(self, *names: str, decimal: str | None = None) -> np.ndarray:
        """Return (rows, names) numbers, with NaN for blanks. The columns share one decimal mark."""
        rows = Counter(texts := [text for name in names for text in self.columns[name]])
        parsed = {text: values.parse_number(text) for text in rows}
        evidence = values.decimal_mark_evidence(parsed, rows, decimal, self.delimiter or ",")
        mark = values.choose_readings("numbers", {self.file: evidence})[self.file]
        if unreadable := [text for text in rows if mark not in parsed[text]]:
            raise InputError(f"{self.file} has numbers that cannot be read, such as {unreadable[0]!r}")
        return np.array([parsed[text][mark] for text in texts], float).reshape(len(names), -1).T

    def times(self, name: str, zone: str | None, time_format: str | None = None) -> Times:
        """Return a column of times, on the wall clock of the study's time zone."""
        written = read_times(self.columns[name], self.file, time_format)
        # Times that are all at midnight UTC stand for dates, so they are not converted.
        is_converted = zone and (written != DAILY.floor(written)).any()
        return read_times(self.columns[name], self.file, time_format, zone) if is_converted else written


def read_names(study: Study) -> dict[str, str]:
    """Return each place's name by its id, from the study or from the file that it names."""
    if isinstance(names := study.series.names, dict):
        return {tidy(place): name for place, name in names.items()}
    (ids, labels), _ = read_columns(study, study.path(names), names, study.series.name_columns)
    latest = dict(zip(ids, labels))
    pairs = zip(values.clean_labels(latest), latest.values())
    return {tidy(place): name.strip() for place, name in pairs if name.strip()}


def read_aggregation(study: Study, settings: SumSettings, places: Sequence[str]) -> Aggregation:
    """Return a study's sum with its files read, and with its places spelled as the series has them."""
    spellings, asked = Spellings(places, study.series.merge, ()), settings.model_dump()
    for end in ("origins", "destinations"):
        if asked[end] in settings.files:
            table = SideTable.read(study, study.path(asked[end]), ("place", "group"))
            asked[end] = _groups(table.labels("place", spellings), table.names("group"), table.file)
        elif isinstance(asked[end], dict):
            spelled = [spellings.name(place) or "" for place in asked[end]]
            asked[end] = _groups(spelled, list(asked[end].values()), end)
    if settings.routes:
        table = SideTable.read(study, study.path(settings.routes), ROUTE_COLUMNS, [WEIGHT])
        asked["routes"] = {end: table.labels(end, spellings) for end in ("origin", "destination")}
        asked["routes"] |= {"group": table.names("group")}
        asked["routes"] |= {WEIGHT: table.numbers(WEIGHT)[:, 0].tolist()} if WEIGHT in table.columns else {}
    return Aggregation(**asked)


def _groups(places: list[str], groups: list[str], source: str) -> dict[str, str]:
    group_of: dict[str, str] = {}
    for place, group in zip(places, groups):
        if not group or not place:
            raise InputError(
                f"{source} has {place or group} with no {'group' if place else 'place'}; "
                "fill that in, or delete the row"
            )
        if group_of.setdefault(place, group) != group:
            raise InputError(
                f"{source} has {place} in both {group_of[place]} and {group}; "
                "only groups of routes may overlap"
            )
    return group_of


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


def gbfs_feeds(path: Path) -> dict[str, str]:
    """Return each feed's address by its name, if the file is a gbfs.json."""
    with suppress(ValueError, LookupError, TypeError, AttributeError, StopIteration):
        data = json.loads(path.read_bytes())["data"]
        feeds = data.get("feeds") or next(iter(data.values()))["feeds"]  # before version 3, by language
        return {
            feed["name"]: feed["url"] for feed in feeds if feed["url"].startswith(("http://", "https://"))
        }
    return {}


def read_events(study: Study, path: Path, places: Sequence[str]) -> list[Event]:
    """Read the study's events, with their places spelled as the series has them."""
    assert study.events
    table, spellings = (
        SideTable.read(study, path, events.COLUMNS, [events.PLACES]),
        Spellings(places, study.series.merge, ()),
    )
    if not all(map(str.strip, table.columns["start"] + table.columns["end"])):
        raise InputError(f"{table.file} has an event with no start or no end")
    both = replace(
        table, columns={"time": table.columns["start"] + table.columns["end"]}
    )  # which are written alike
    starts, ends = np.split(both.times("time", study.source.timezone, study.events.time_format), 2)
    listed = (
        values.clean_labels(text.split(";")) for text in table.columns.get(events.PLACES, [""] * len(starts))
    )
    where = [";".join(filter(None, map(spellings.name, labels))) for labels in listed]
    return events.events_in({"name": table.names("name"), "start": starts, "end": ends, events.PLACES: where})


def _coordinate(text: str) -> float:
    return values.parse_number(text.replace(",", ".")).get(".", np.nan)


def read_regressors(study: Study, paths: Sequence[Path], times: Times, calendar: Calendar) -> np.ndarray:
    """Read the study's regressors as (times, regressors), with NaN where missing. A later table wins."""
    merged: Any = np.nan
    for path in paths:
        merged = np.where(np.isnan(own := _regressors_in(study, path, times, calendar)), merged, own)
    if np.isnan(merged).all():
        raise InputError(f"{some([path.name for path in paths])} has no values for the series' dates")
    return np.asarray(merged)


def _regressors_in(study: Study, path: Path, times: Times, calendar: Calendar) -> np.ndarray:
    """Read one table of regressors.

    A period takes the mean of the file's rows within it. A row for a longer period, such as a day in an
    hourly series, applies to every period that it covers.
    """
    settings = study.regressors
    assert settings
    table = SideTable.read(study, path, (settings.time, *settings.columns))
    written = table.times(settings.time, study.source.timezone, settings.time_format)
    rows = table.numbers(*settings.columns, decimal=settings.decimal)

    frequency = min(PERIODS[infer_period(np.unique(written)).name], DAILY, key=lambda period: period.length)
    if frequency.is_intraday and not calendar.period.is_intraday:
        rows[~_overlaps_hours(written, frequency, calendar)] = np.nan
    period = max(frequency, calendar.period, key=lambda period: period.length)
    return _means(rows, period.floor(written), period.floor(times))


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
