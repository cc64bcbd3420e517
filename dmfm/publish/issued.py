"""The issued/ folder, with a Parquet file for every published forecast. Any of them may be deleted."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dmfm.runtime.files import DamagedFile, as_record, atomic, check_version, load_json
from dmfm.runtime.progress import log
from dmfm.series.panel import Panel

FORMAT_VERSION = 1
FOLDER = "issued"
# These are apart from it, so that any reader can take each folder as one table.
SUMS_FOLDER, BASELINE_FOLDER = "issued-sums", "issued-baselines"
INDEX = "issued-index.json"  # so that a run need not open every file
METADATA = b"dmfm"  # the key in a file's metadata


@dataclass(frozen=True, kw_only=True)
class IssueMetadata:
    """The description of an issued forecast, which can be read without loading its rows."""

    method: str
    cutoff: str | int  # a time; or a period's number, if the series has no times
    issued_at: datetime
    horizon: int
    grid: str  # the period and the hours; forecasts on another grid cannot be scored
    digest: str  # a fingerprint of the forecast's content
    origins: list[str]
    destinations: list[str]
    rehearsal_rmse: float | None = None
    pool: str | None = None  # the destination that stands for an origin's routes that are not listed
    sums: dict[str, str] = field(default_factory=dict)  # a fingerprint of each one's definition

    @property
    def cutoff_time(self) -> np.datetime64 | int:
        return np.datetime64(self.cutoff, "s") if isinstance(self.cutoff, str) else self.cutoff


class IssuedForecast(NamedTuple):
    """One file in the archive of published forecasts."""

    path: Path
    metadata: IssueMetadata

    @property
    def sums_path(self) -> Path:
        return self.path.parent.with_name(SUMS_FOLDER) / self.path.name

    @property
    def baseline_path(self) -> Path:
        """The file with the baseline's forecast of each row of the routes, and then of the sums."""
        return self.path.parent.with_name(BASELINE_FOLDER) / self.path.name

    def delete(self) -> None:
        """Delete its files. The one by which it is listed goes last, so that a kill leaves none behind."""
        for path in (self.baseline_path, self.sums_path, self.path):
            path.unlink(missing_ok=True)

    def tables(self) -> dict[str, pa.Table]:
        """Return the rows of the "routes" and of each sum by its name, with the baseline's if it is there."""
        routes = pq.read_table(self.path)
        if not (self.sums_path.exists() and self.baseline_path.exists()):
            return {"routes": routes}
        sums, baseline = pq.read_table(self.sums_path), pq.read_table(self.baseline_path)
        if (name := baseline.column_names[0]) != self.metadata.method:
            routes, sums = (
                routes.append_column(name, baseline[name][: len(routes)]),
                sums.append_column(name, baseline[name][len(routes) :]),
            )
        return {"routes": routes} | {
            name: sums.filter(pc.field("name") == name) for name in self.metadata.sums
        }


def grid_of(panel: Panel) -> str:
    """Describe the panel's periods. A forecast is scored only against a series with the same description."""
    calendar = panel.calendar
    return "numbered" if panel.times is None else f"{calendar.period.name}, hours {calendar.hours}"


def period_starts(panel: Panel, times: np.ndarray) -> np.ndarray:
    """Floor times to their periods, as forecasts are dated. A bare array's times may lie mid-period."""
    return times if panel.times is None else panel.calendar.period.floor(times)


def positions_among(wanted: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the index of each wanted time in the sorted `times`, or -1 if it is absent."""
    found = np.minimum(np.searchsorted(times, wanted), len(times) - 1)
    return np.where(times[found] == wanted, found, -1)


def read_issued_forecasts(report_folder: Path) -> list[IssuedForecast]:
    """Return the issued forecasts, oldest first, and skip unreadable files with a warning.

    Those in the index are not opened, and their metadata lack the places; `whole_metadata` has those.
    """
    indexed: dict[str, IssueMetadata] = {}
    with suppress(DamagedFile):
        indexed = as_record(dict[str, IssueMetadata], load_json(report_folder / INDEX, FORMAT_VERSION))
    paths = sorted((report_folder / FOLDER).glob("*.parquet"), key=str)
    found = (
        IssuedForecast(path, metadata)
        for path in paths
        if (metadata := indexed.get(path.name) or whole_metadata(path))
    )
    return sorted(found, key=lambda each: each.metadata.issued_at)


def whole_metadata(path: Path) -> IssueMetadata | None:
    """Read an issued forecast's metadata from its file, or return None if that is gone or unreadable."""
    try:
        stored = pq.read_schema(path).metadata or {}
        check_version(path, int(stored[b"format_version"]), FORMAT_VERSION)
        return as_record(IssueMetadata, json.loads(stored[METADATA]))
    except FileNotFoundError:
        return None
    except (pa.ArrowInvalid, OSError, KeyError, DamagedFile):
        log.warning("%s is not a readable issue, and is left out of the live scores", path)
        return None


def write_index(issued: list[IssuedForecast], folder: Path) -> None:
    """Write the index of these forecasts. Their files never change, so it stays true."""
    light: dict[str, list[str]] = {"origins": [], "destinations": []}
    entries = {
        path.name: vars(own) | light | {"issued_at": own.issued_at.isoformat()} for path, own in issued
    }
    with atomic(folder / INDEX) as draft:
        draft.write_text(json.dumps({"format_version": FORMAT_VERSION, **entries}), encoding="utf-8")


def archive_forecast(
    report_folder: Path,
    table: pa.Table,
    metadata: IssueMetadata,
    sums: pa.Table | None = None,
    baseline: pa.Table | None = None,
) -> IssuedForecast:
    """Store a table that has the layout of forecast.parquet as an issued forecast, after any of its sums."""
    name = f"{metadata.issued_at.astimezone(UTC):%Y%m%dT%H%M%S.%f}Z.parquet"
    issued = IssuedForecast(report_folder / FOLDER / name, metadata)
    if sums is not None and baseline is not None:
        _write_issued(sums, metadata, issued.sums_path)
        with atomic(issued.baseline_path) as draft:
            pq.write_table(baseline.replace_schema_metadata({"format_version": str(FORMAT_VERSION)}), draft)
    _write_issued(table, metadata, issued.path)
    return issued


def _write_issued(table: pa.Table, metadata: IssueMetadata, path: Path) -> None:
    cutoff = np.full(len(table), metadata.cutoff_time).astype(table["ds"].type.to_pandas_dtype())
    issued_at = pa.repeat(pa.scalar(metadata.issued_at, pa.timestamp("us", "UTC")), len(table))
    text = json.dumps(asdict(metadata), default=datetime.isoformat)
    stored = (table.schema.metadata or {}) | {METADATA: text}
    table = table.append_column("cutoff", pa.array(cutoff)).append_column("issued_at", issued_at)
    with atomic(path) as draft:
        pq.write_table(table.replace_schema_metadata(stored), draft)


def latest_per_cutoff(forecasts: list[IssuedForecast], grid: str) -> list[IssuedForecast]:
    """Return the last forecast issued on this grid for each cutoff, sorted by cutoff."""
    latest = {each.metadata.cutoff_time: each for each in forecasts if each.metadata.grid == grid}
    return [latest[cutoff] for cutoff in sorted(latest)]
