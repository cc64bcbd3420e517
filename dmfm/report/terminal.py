"""What the commands print about a forecast. It is read from the files, so it is what was published."""

import csv
from pathlib import Path

import pyarrow.parquet as pq

from dmfm.publish.status import read_status
from dmfm.report.content import is_case_study
from dmfm.report.forecasts import method_in
from dmfm.study.keys import Study

MOST_PERIODS = 7  # that `dmfm run` lists, so that the forecast stays on the screen above the table


def forecast_as_text(study: Study, folder: Path, most: int | None = None) -> str:
    """Return text listing the forecast of total trips, with 80% intervals, for the first `most` periods."""
    schema = pq.read_schema(folder / "forecast.parquet")
    method, statement = method_in(schema.empty_table()), schema.metadata[b"data"].decode()
    with (folder / "totals.csv").open(encoding="utf-8", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["level"] == "network"]
    lines = []
    for row in rows[:most]:
        mean, low, high = (f"{float(row[method + end] or 'nan'):,.0f}" for end in ("", "-lo-80", "-hi-80"))
        lines.append(f"{row['ds']}  {mean:>12}  ({low} to {high})")
    if len(rows) > len(lines):
        total = sum(float(row[method]) for row in rows)
        lines.append(f"and so on to {rows[-1]['ds']}: {total:,.0f} in all")
    title = f"{method} forecast of {study.report.unit} on all routes, with 80% intervals:"
    verdicts = read_status(folder).verdicts
    return "\n".join([*verdicts, "", f"{study.name}: {statement}", "", title, *lines]).lstrip()


def run_as_text(study: Study, folder: Path, table: str) -> str:
    """Return the text that `dmfm run` prints: the forecast, its past accuracy and the score `table`.

    A built-in study on real data is run to compare methods, so it gets the table alone.
    """
    if is_case_study(study):
        return table
    scores = table.partition("\n\n")[2]  # its heading says again what the data is
    return f"{forecast_as_text(study, folder, MOST_PERIODS)}\n\n{scores}"
