"""issued/: a Parquet file for every forecast that was published. Any of them may be deleted."""

import json
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dmfm.panel import Panel
from dmfm.runtime.files import DamagedFile, as_record, atomic, check_version
from dmfm.runtime.progress import log

FORMAT_VERSION = 1
FOLDER = "issued"
FACTS = b"dmfm"  # the key in a file's metadata


@dataclass(frozen=True, kw_only=True)
class Facts:
    """What is known of an issue without reading its rows."""

    method: str
    cutoff: str | int  # a time; or a period's number, if the series has no times
    issued_at: datetime
    horizon: int
    grid: str  # the period and the hours; forecasts on another grid cannot be scored
    digest: str  # of its content
    origins: list[str]
    destinations: list[str]
    rehearsal_rmse: float | None = None

    @property
    def cutoff_time(self) -> np.datetime64 | int:
        return np.datetime64(self.cutoff, "s") if isinstance(self.cutoff, str) else self.cutoff


class Issue(NamedTuple):
    path: Path
    facts: Facts


def grid_of(panel: Panel) -> str:
    calendar = panel.calendar
    return "numbered" if panel.times is None else f"{calendar.period.name}, hours {calendar.hours}"


def period_starts(panel: Panel, times: np.ndarray) -> np.ndarray:
    """As forecasts are dated. A bare array's own times may lie inside their periods."""
    return times if panel.times is None else panel.calendar.period.floor(times)


def positions_among(wanted: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Of each wanted time among the sorted ones, or -1."""
    found = np.minimum(np.searchsorted(times, wanted), len(times) - 1)
    return np.where(times[found] == wanted, found, -1)


def read_issues(report_folder: Path) -> list[Issue]:
    """In the order in which they were issued."""
    issues = []
    for path in sorted((report_folder / FOLDER).glob("*.parquet")):
        try:
            metadata = pq.read_schema(path).metadata or {}
            check_version(path, int(metadata[b"format_version"]), FORMAT_VERSION)
            issues.append(Issue(path, as_record(Facts, json.loads(metadata[FACTS]))))
        except FileNotFoundError:
            continue
        except (pa.ArrowInvalid, OSError, KeyError, DamagedFile):
            log.warning("%s is not a readable issue, and is left out of the live scores", path)
    return sorted(issues, key=lambda issue: issue.facts.issued_at)


def add_issue(report_folder: Path, table: pa.Table, facts: Facts) -> Issue:
    """Keep a table in the layout of forecast.parquet."""
    cutoff = np.full(len(table), facts.cutoff_time).astype(table["ds"].type.to_pandas_dtype())
    issued_at = pa.repeat(pa.scalar(facts.issued_at, pa.timestamp("us", "UTC")), len(table))
    metadata = (table.schema.metadata or {}) | {FACTS: json.dumps(asdict(facts), default=datetime.isoformat)}
    table = table.append_column("cutoff", pa.array(cutoff)).append_column("issued_at", issued_at)
    path = report_folder / FOLDER / f"{facts.issued_at.astimezone(UTC):%Y%m%dT%H%M%S.%f}Z.parquet"
    with atomic(path) as draft:
        pq.write_table(table.replace_schema_metadata(metadata), draft)
    return Issue(path, facts)


def latest_of_each_cutoff(issues: list[Issue], grid: str) -> list[Issue]:
    """In the order of their cutoffs."""
    latest = {issue.facts.cutoff_time: issue for issue in issues if issue.facts.grid == grid}
    return [latest[cutoff] for cutoff in sorted(latest)]
