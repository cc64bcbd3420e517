"""What years of a schedule cost: a file for each day, and an archive of issued forecasts."""

import shutil
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
from measuring import Measure, measure, show

from dmfm.publish.issued import archive_forecast, read_issued_forecasts

DAYS, ROWS, PLACES, ISSUES = 730, 250, 12, 2000
STUDY = """[source]
files = "trips/*.csv"
time = "when"
origin = "from"
destination = "to"
[series]
every = "day"
[forecast]
horizon = 7
"""


def trips(first: int, days: int, places: int = PLACES) -> pd.DataFrame:
    rng = np.random.default_rng(first)
    seconds = 86400 * (first + np.arange(days)).repeat(ROWS) + rng.integers(86400, size=days * ROWS)
    table = pd.DataFrame({"when": pd.Timestamp("2018-01-01") + pd.to_timedelta(seconds, "s")})
    table[["from", "to"]] = np.char.add("S", rng.integers(places, size=(len(table), 2)).astype(str))
    return table


def command(name: str, folder: Path, files: dict[str, pd.DataFrame]) -> Measure:
    """Add these files to the study in `folder`, and time a command on it."""
    (folder / "trips").mkdir(parents=True, exist_ok=True)
    (folder / "city.toml").write_text(STUDY)
    for stem, rows in files.items():
        rows.to_csv(folder / f"trips/{stem}.csv", index=False)
    return measure("-m", "dmfm", name, "city.toml", whole=True, folder=folder)


def small_files(scratch: Path) -> None:
    table = trips(0, DAYS)
    one = show(f"{len(table):,} rows in one file", command("ingest", scratch / "one", {"all": table}))
    daily = {str(day): rows for day, rows in table.groupby(table["when"].dt.date)}
    many = command("ingest", scratch / "many", daily)
    show(f"The same in {DAYS} files", many, f"{many.seconds / one.seconds:.1f} times")


def backdate(report: Path) -> None:
    """Fill the archive with copies of its one forecast, each a day older."""
    ((path, metadata),) = read_issued_forecasts(report)
    table = pq.read_table(path).drop_columns(["cutoff", "issued_at"])
    for age in map(timedelta, range(1, ISSUES)):
        times = (table["ds"].to_pandas() - age).astype(table["ds"].type.to_pandas_dtype())
        cutoff = (pd.Timestamp(metadata.cutoff) - age).isoformat()
        places = {side: sorted(set(table[side[:-1]].to_pylist())) for side in ("origins", "destinations")}
        older = replace(metadata, cutoff=cutoff, issued_at=metadata.issued_at - age, sums={}, **places)
        archive_forecast(report, table.set_column(table.column_names.index("ds"), "ds", [times]), older)


def archive(scratch: Path) -> None:
    young, old, length = scratch / "young", scratch / "old", ISSUES + 100
    command("forecast", young, {"past": trips(0, length)})
    shutil.copytree(young, old)
    backdate(old / "reports/city")
    days = {"scoring the archive": PLACES, "a day": PLACES, "a day on which a station opens": PLACES + 1}
    for day, (label, places) in enumerate(days.items(), start=length):
        base, cost = (command("forecast", each, {str(day): trips(day, 1, places)}) for each in (young, old))
        show(f"With {ISSUES:,} issued forecasts, {label}", cost, f"{cost.seconds / base.seconds:.2f} times")
