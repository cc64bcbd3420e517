"""A tally is what is stored of an input file: its totals by time bucket and route, and its dropped rows.

A time bucket is one of the study's periods, or one day if the periods are longer.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dmfm.checks.finding import Finding, messages, upgraded
from dmfm.ingest.values import MARKS, Evidence
from dmfm.runtime.files import load_arrays, save_arrays
from dmfm.time.parsing import ORDERS
from dmfm.time.periods import Times

FORMAT_VERSION = 2
EARLIEST, LATEST = np.datetime64("1800-01-01T00"), np.datetime64("2200-01-01T00")  # others are unreadable

# Why a row is dropped. These texts are stored, and are keys of manifest.json.
BLANK_PLACE, BLANK_COUNT = "blank origin or destination", "blank count"
BLANK_TIME, UNREADABLE_TIME, MALFORMED = "blank time", "unreadable time", "too many fields"
UNREADABLE_COUNT = "unreadable count"
OUTSIDE_FILE = "outside the file's period"
OUTSIDE_ZONES, AT_ZERO = "outside the zones", "a point at 0,0"
WAY_BACK = " (the way back)"  # ends the name of a table's second tally, under count_back
OUTSIDE_HOURS = "outside the hours"

LONGEST_TRIP = 30 * 24 * 60  # minutes
UNKNOWN_TRAVEL = 2**16 - 1  # for an arrival that is blank, unreadable, before the departure, or too late

LISTS = ("origins", "destinations", "dropped", "examples")  # a tally's fields, by where they are stored
ENTRIES = ("bucket", "origin", "destination", "total", "rows", "ids", "travel")
ARRAYS = ("starts", "firsts", "lasts", "lost_starts", "lost_rows", *ENTRIES)
STORED_BUCKET = "step"  # the name of the array `bucket` in a file


@dataclass(frozen=True, eq=False, kw_only=True)
class Tally:
    """One table's trips summed by time bucket, origin and destination, as a sparse array in COO form."""

    starts: Times  # of the buckets that have rows, in order
    firsts: Times | None = None  # the time of each bucket's first row; format 1 did not keep it
    lasts: Times | None = None
    lost_starts: Times | None = None  # of the buckets that lost rows to a blank or unreadable value
    lost_rows: np.ndarray | None = None
    origins: list[str]
    destinations: list[str]
    dropped: dict[str, int] = field(default_factory=dict)  # rows, by reason
    examples: dict[str, str] = field(default_factory=dict)  # an unreadable value for each such reason
    # The arrays below have one entry for each bucket and route that has rows.
    bucket: np.ndarray  # index into starts
    origin: np.ndarray  # index into origins
    destination: np.ndarray
    total: np.ndarray
    rows: np.ndarray
    ids: np.ndarray | None = None  # with `id`, entries are split by id too: its hash, or 0 if it is blank
    travel: np.ndarray | None = None  # likewise by the minutes from their bucket to the one they arrive in

    @cached_property
    def rows_by_bucket(self) -> np.ndarray:
        return np.bincount(self.bucket, self.rows, len(self.starts)).astype(int)

    def where(self, is_kept: np.ndarray, reason: str) -> "Tally":
        """Return only the entries marked `is_kept`, counting the others' rows as dropped for `reason`."""
        entries: dict[str, Any] = {
            name: getattr(self, name)[is_kept] for name in ENTRIES if getattr(self, name) is not None
        }
        dropped = self.dropped.get(reason, 0) + int(self.rows[~is_kept].sum())
        return replace(self, dropped=self.dropped | {reason: dropped}, **entries)

    def until(self, last: np.datetime64) -> "Tally":
        """Return a copy without the time buckets that start after `last`, or the places seen only in them."""
        kept = self.where(self.starts[self.bucket] <= last, "after the date that is replayed")
        (origins, origin), (destinations, destination) = (
            np.unique(end, return_inverse=True) for end in (kept.origin, kept.destination)
        )
        labels = [self.origins[i] for i in origins], [self.destinations[j] for j in destinations]
        return replace(
            kept, origins=labels[0], destinations=labels[1], origin=origin, destination=destination
        )


@dataclass(frozen=True, eq=False)
class TableTally:
    """One table's summed trips, with a version for each date order and decimal mark that it could have."""

    name: str
    rows: int
    readings: dict[str, Tally]  # by date order and decimal mark, such as "dmy,"
    dates: Evidence
    numbers: Evidence
    zones: list[str] | None = None  # the zones or offsets that its times are written in, if that is known


@dataclass(frozen=True, eq=False)
class FileTally:
    """The trips of each table in one file, summed by time bucket and route, with the reader's warnings."""

    tables: list[TableTally]
    notes: list[Finding] = field(default_factory=list)  # what was assumed or skipped in reading the file

    @classmethod
    def of(cls, name: str, tally: Tally, notes: Sequence[Finding] = ()) -> "FileTally":
        """Wrap the sums of a single table whose dates and numbers are unambiguous, such as an array's."""
        rows, readings = int(tally.rows.sum()) + sum(tally.dropped.values()), {ORDERS[0] + MARKS[0]: tally}
        return cls([TableTally(name, rows, readings, Evidence(ORDERS), Evidence(MARKS), [])], list(notes))

    def until(self, last: np.datetime64) -> "FileTally":
        readings = ({key: each.until(last) for key, each in table.readings.items()} for table in self.tables)
        return replace(
            self, tables=[replace(table, readings=own) for table, own in zip(self.tables, readings)]
        )


def save_tally(path: Path, receipt: Mapping[str, object], tally: FileTally) -> None:
    """Save a file's summed trips as an .npz, with the `receipt` that identifies the version of the file."""
    arrays: dict[str, np.ndarray] = {}
    tables = []
    for index, table in enumerate(tally.tables):
        readings = {}
        for key, reading in table.readings.items():
            readings[key] = {name: getattr(reading, name) for name in LISTS}
            for name in ARRAYS:
                if (array := getattr(reading, name)) is not None:
                    arrays[f"{index}{key}{STORED_BUCKET if name == 'bucket' else name}"] = compact(array)
        entry = {"name": table.name, "rows": table.rows, "readings": readings, "zones": table.zones}
        tables.append(entry | {"dates": asdict(table.dates), "numbers": asdict(table.numbers)})
    notes = {"notes": list(map(asdict, tally.notes)), "warnings": messages(tally.notes)}
    header = {"record": receipt, "tables": tables, **notes}
    save_arrays(path, FORMAT_VERSION, header, arrays)


def load_tally(path: Path) -> FileTally:
    """Read a file's summed trips from an .npz that `save_tally` wrote, in this release or an earlier one."""
    header, arrays = load_arrays(path, FORMAT_VERSION)
    tables = []
    for index, table in enumerate(header["tables"]):
        readings = {
            key: Tally(**lists | _arrays_of(f"{index}{key}", arrays))
            for key, lists in table["readings"].items()
        }
        evidence = Evidence(**table["dates"]), Evidence(**table["numbers"])
        tables.append(TableTally(table["name"], table["rows"], readings, *evidence, table.get("zones")))
    notes = header.get("notes", upgraded([], header["warnings"]))
    return FileTally(tables, [Finding(**note) for note in notes])


def _arrays_of(prefix: str, arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    own = {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
    if "hour" in own:  # format 1 gave each entry its hours since EARLIEST
        hours, own["bucket"] = np.unique(own.pop("hour"), return_inverse=True)
        own["starts"] = (EARLIEST + hours.astype("m8[h]")).astype("M8[s]")
    else:
        own["bucket"] = own.pop(STORED_BUCKET)
    return own


def compact(array: np.ndarray) -> np.ndarray:
    """Convert non-negative integers to the smallest type that holds them."""
    if array.dtype.kind not in "iu" or array.min(initial=0) < 0:
        return array
    return array.astype(np.min_scalar_type(array.max(initial=0)))
