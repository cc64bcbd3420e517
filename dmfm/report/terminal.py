"""What the commands print about a forecast. It is read from the files, so it is what was published."""

import csv
from pathlib import Path

import pyarrow.parquet as pq

from dmfm.forecast.effects import USUAL
from dmfm.publish.status import read_status
from dmfm.report.content import is_case_study
from dmfm.report.forecasts import STOCK, method_in
from dmfm.study.keys import Study

MOST_PERIODS = 7  # that `dmfm run` lists, so that the forecast stays on the screen above the table


def forecast_as_text(study: Study, folder: Path, most: int | None = None) -> str:
    """Return text listing the forecast of total trips, with 80% intervals, for the first `most` periods."""
    schema = pq.read_schema(folder / "forecast.parquet")
    method, statement = method_in(schema.empty_table()), schema.metadata[b"data"].decode()
    rows = [row for row in _rows(folder / "totals.csv") if row["level"] == "network"]
    columns = [method + end for end in ("", "-lo-80", "-hi-80")]
    lines = [total_line(row["ds"], *(float(row[name] or "nan") for name in columns)) for row in rows[:most]]
    if len(rows) > len(lines):
        total = sum(float(row[method]) for row in rows)
        lines.append(f"and so on to {rows[-1]['ds']}: {total:,.0f} in all")
    title = f"{method} forecast of {study.report.unit} on all routes, with 80% intervals:"
    verdicts = read_status(folder).verdicts
    return "\n".join(
        [*verdicts, "", f"{study.name}: {statement}", "", title, *lines, *_effects(folder), *_stock(folder)]
    ).lstrip()


def total_line(period: str, mean: float, low: float, high: float) -> str:
    return f"{period}  {mean:>12,.0f}  ({low:,.0f} to {high:,.0f})"


def _rows(path: Path) -> list[dict[str, str]]:
    if not path.exists():
        return []
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def _effects(folder: Path) -> list[str]:
    rows = _rows(folder / "effects.csv")
    names = [name for row in rows[:1] for name in row if name not in ("ds", USUAL, "data")]
    totals = {name: round(sum(float(row[name]) for row in rows)) for name in names}
    moves = ", ".join(f"{name} {total:+,}" for name, total in totals.items() if total)
    return [f"Over the horizon, that includes {moves}; see effects.csv"] if moves else []


def _stock(folder: Path) -> list[str]:
    rows = [row for row in _rows(folder / STOCK) if row["count"]]
    empty, full = (sum(bool(row[column]) for row in rows) for column in ("empty_by", "full_by"))
    return (
        [f"Of {len(rows)} places, {empty} will likely run empty and {full} full; see {STOCK}"] if rows else []
    )


def run_as_text(study: Study, folder: Path, table: str) -> str:
    """Return the text that `dmfm run` prints: the forecast, its past accuracy and the score `table`.

    A built-in study on real data is run to compare methods, so it gets the table alone.
    """
    if is_case_study(study):
        return table
    scores = table.partition("\n\n")[2]  # its heading says again what the data is
    return f"{forecast_as_text(study, folder, MOST_PERIODS)}\n\n{scores}"
