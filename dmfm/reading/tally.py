"""What is kept of a file: its totals by hour or day and route, and an account of its other rows."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from dmfm.files import load_arrays, save_arrays
from dmfm.reading.values import Evidence

FORMAT_VERSION = 1
EARLIEST, LATEST = (
    np.datetime64("1800-01-01T00"),
    np.datetime64("2200-01-01T00"),
)  # other years are unreadable
BLANK_PLACE = "blank origin or destination"
OUTSIDE_FILE = "outside the file's period"
OUTSIDE_HOURS = "outside the hours"
REASONS = (
    "kept",
    "too many fields",
    BLANK_PLACE,
    "blank time",
    "unreadable time",
    OUTSIDE_FILE,
    "blank count",
    "unreadable count",
)
CELLS = ("hour", "origin", "destination", "total", "rows")


@dataclass(frozen=True, eq=False)
class Tally:
    """One reading of one table. The arrays have an entry for each period and route that has rows."""

    origins: list[str]
    destinations: list[str]
    dropped: dict[str, int]
    examples: dict[str, str]  # for each reason that means a value could not be read
    hour: np.ndarray  # the period's start, in hours since EARLIEST
    origin: np.ndarray  # index into origins
    destination: np.ndarray
    total: np.ndarray
    rows: np.ndarray


@dataclass(frozen=True, eq=False)
class TableTally:
    """A table whose date order or decimal mark only other files can settle is tallied every way."""

    name: str
    rows: int
    readings: dict[str, Tally]  # by date order and decimal mark, such as "dmy,"
    dates: Evidence
    numbers: Evidence


@dataclass(frozen=True, eq=False)
class FileTally:
    tables: list[TableTally]
    warnings: list[str] = field(default_factory=list)


def save_tally(path: Path, receipt: Mapping[str, object], tally: FileTally) -> None:
    arrays: dict[str, np.ndarray] = {}
    tables = []
    for index, table in enumerate(tally.tables):
        readings = {}
        for key, reading in table.readings.items():
            readings[key] = {name: value for name, value in vars(reading).items() if name not in CELLS}
            arrays |= {f"{index}{key}{name}": _compact(getattr(reading, name)) for name in CELLS}
        evidence = {"dates": asdict(table.dates), "numbers": asdict(table.numbers)}
        tables.append({"name": table.name, "rows": table.rows, "readings": readings, **evidence})
    save_arrays(
        path, FORMAT_VERSION, {"record": receipt, "tables": tables, "warnings": tally.warnings}, arrays
    )


def load_tally(path: Path) -> FileTally:
    header, arrays = load_arrays(path, FORMAT_VERSION)
    tables = []
    for index, table in enumerate(header["tables"]):
        readings = {
            key: Tally(**reading | {name: arrays[f"{index}{key}{name}"] for name in CELLS})
            for key, reading in table["readings"].items()
        }
        evidence = Evidence(**table["dates"]), Evidence(**table["numbers"])
        tables.append(TableTally(table["name"], table["rows"], readings, *evidence))
    return FileTally(tables, header["warnings"])


def _compact(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "f" or array.min(initial=0) < 0:
        return array
    return array.astype(np.min_scalar_type(array.max(initial=0)))
