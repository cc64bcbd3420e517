"""Reading each place's capacity and its vehicles, from a table or from the feeds of GBFS 2 or 3."""

import json
from collections import Counter
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from dmfm.arrays import Array
from dmfm.errors import InputError, describe_error, some
from dmfm.ingest.assemble.labels import Spellings
from dmfm.ingest.side_files import SideTable
from dmfm.study.keys import Study

GBFS_FEEDS = ("station_information", "station_status", "system_information")
STALE = timedelta(days=1)  # since a station last reported. Many report only when a vehicle comes or goes.


class Docks(NamedTuple):
    """Each place's numbers, with NaN where they are not known."""

    places: list[str]
    capacity: Array
    vehicles: Array
    written: np.datetime64 | None = None  # the feed's own time, on the local clock
    silent: tuple[str, ...] = ()  # the places whose counts were too old to use


def docks_in_table(study: Study, path: Path, spellings: Spellings) -> Docks:
    assert study.stock
    place, capacity, count = study.stock.column_names.values()
    is_named = count != "count"
    table = SideTable.read(study, path, [place, capacity, count][: 2 + is_named], [] if is_named else [count])
    numbers = table.numbers(capacity, *[count] * (count in table.columns)).T
    places = table.labels(place, spellings)
    if not all(places):
        raise InputError(f"{table.file} has a row with no {place}")
    if (numbers < 0).any() or (np.nan_to_num(numbers) % 1).any():
        raise InputError(f"{table.file} has a capacity or a count that is not a whole number of vehicles")
    if twice := [label for label, rows in Counter(table.labels(place)).items() if rows > 1]:
        raise InputError(f"{table.file} has more than one row for {some(twice)}")
    return Docks(places, numbers[0], numbers[1] if len(numbers) > 1 else np.full(len(places), np.nan))


def docks_in_feeds(paths: Mapping[str, Path], zone: str | None, spellings: Spellings) -> Docks:
    """Join the GBFS_FEEDS, of which the last is needed only for its time zone."""
    try:
        information, status, *system = (json.loads(path.read_bytes()) for path in paths.values())
        clock, now = (
            ZoneInfo(zone or system[0]["data"]["timezone"] if zone or system else "UTC"),
            _moment(status["last_updated"]),
        )
        described = {str(station["station_id"]): station for station in information["data"]["stations"]}
        rows, silent = [], []
        for station in status["data"]["stations"]:
            own = described.get(identifier := str(station["station_id"]), {})
            count = station.get("num_vehicles_available", station.get("num_bikes_available"))
            free = station.get("num_docks_available")
            place = _place_of(
                [identifier, own.get("legacy_id"), own.get("short_name"), own.get("name")], spellings
            )
            if now - _moment(station.get("last_reported", status["last_updated"])) > STALE:
                silent.append(place)
            capacity = own.get("capacity", None if None in (count, free) else count + free)
            rows.append((place, capacity, None if place in silent[-1:] else count))
        places, *numbers = zip(*rows)
        written = np.datetime64(now.astimezone(clock).replace(tzinfo=None), "s")
        capacities, counts = np.array(numbers, float)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"the feeds in [stock] are not those of GBFS 2 or 3: {describe_error(error)}"
        ) from error
    return Docks(list(places), capacities, counts, written, tuple(silent))


def _moment(value: Any) -> datetime:
    """Read a time as version 3 writes it, or as the earlier ones do."""
    return datetime.fromisoformat(value) if isinstance(value, str) else datetime.fromtimestamp(value, UTC)


def _place_of(labels: list[Any], spellings: Spellings) -> str:
    """Return the first of a station's ids and names that the series has. Trips may use any of them."""
    texts = [str(label[0]["text"] if isinstance(label, list) else label) for label in labels if label]
    return spellings.name(next(filter(spellings.has, texts), texts[0])) or ""
