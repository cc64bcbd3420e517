"""The tables that were published with the forecast, as the page lays them out: sums, scores and stock."""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from dmfm import ids
from dmfm.publish.scores import ALL_ROWS, BASELINE
from dmfm.report.forecasts import STOCK, SUMS
from dmfm.report.page.display import amount, interval, with_weekday
from dmfm.report.scorecard import SCORECARD, SUBJECTS

MOST_ROWS, MOST_COLUMNS, MOST_MATRICES = 40, 31, 7  # of a sum that are shown
TEXTS = ("ds", "origin", "destination", "origin_name", "destination_name", "place", "step", "rows", "sum")
SOURCES = {"live": "Published forecasts, against the counts since", "test": "Tested on the recent past"}


class SumGrid(NamedTuple):
    """A table of forecasts. A cell is a mean and its 80% interval, or None if the sum lists no such row."""

    caption: str
    columns: list[str]
    rows: list[tuple[str, list[tuple[str, str] | None]]]


class ShownSum(NamedTuple):
    name: str
    grids: list[SumGrid]
    is_cut: bool  # whether its file has more


def read_table(path: Path) -> pd.DataFrame:
    """Return a published CSV, or an empty table if it is gone or a spreadsheet has saved it another way."""
    try:
        return pd.read_csv(path, dtype=dict.fromkeys(TEXTS, str), keep_default_na=False, na_values=[""])
    except (FileNotFoundError, ValueError):
        return pd.DataFrame()


def shown_sum(folder: Path, name: str, method: str) -> ShownSum:
    """Lay out a sum as a matrix for each period, or as one table by period if a side has a single group."""
    rows = read_table(folder / SUMS / f"{name}.csv")
    if method not in rows:
        return ShownSum(name, [], is_cut=True)
    rows["period"] = rows["ds"].map({label: with_weekday(label) for label in rows["ds"].unique()})
    sides = [side for side in ("origin", "destination") if rows[side].nunique() > 1]
    if len(sides) == 2:
        periods = list(rows.groupby("period", sort=False))[:MOST_MATRICES]
        grids = [
            _grid(f"{period}; rows are origins", own, "origin", "destination", method)
            for period, own in periods
        ]
    else:
        down, across = sorted([(sides or ["origin"])[0], "period"], key=lambda key: -rows[key].nunique())
        grids = [_grid("", rows, down, across, method)]
    shown = sum(cell is not None for grid in grids for _, cells in grid.rows for cell in cells)
    return ShownSum(name, grids, is_cut=shown < len(rows))


def _grid(caption: str, table: pd.DataFrame, down: str, across: str, method: str) -> SumGrid:
    rows, columns = _headings(table, down, MOST_ROWS), _headings(table, across, MOST_COLUMNS)
    table = table[table[down].isin(rows) & table[across].isin(columns)]
    keys = [down, across, method, f"{method}-lo-80", f"{method}-hi-80"]
    cells = {(i, j): (amount(mean), interval(low, high)) for i, j, mean, low, high in table[keys].to_numpy()}
    return SumGrid(
        caption, [*columns.values()], [(rows[i], [cells.get((i, j)) for j in columns]) for i in rows]
    )


def _headings(table: pd.DataFrame, key: str, most: int) -> dict[str, str]:
    first = table.drop_duplicates(key)[:most]
    names = first.get(f"{key}_name", first[key]).fillna("").str.removeprefix("'")
    return dict(zip(first[key], names.replace({ids.EVERY: "All", "": "All"})))


def shown_scores(folder: Path) -> dict[str, list[dict[str, Any]]]:
    """Return the scorecard's rows for all steps together, under a title for each source and set of rows."""
    if "wape" not in (card := read_table(folder / SCORECARD)):
        return {}
    card = card[(card["step"] == "all") & card["wape"].notna()]
    card = card.replace({"sum": SUBJECTS, "method": {BASELINE: "seasonal mean"}})
    groups = sorted(card.groupby(["source", "rows"], sort=False), key=lambda group: group[0][0])
    return {
        SOURCES[source] + (f", on the rows of {rows}" if rows != ALL_ROWS else ""): own.to_dict("records")
        for (source, rows), own in groups
    }


def read_stock(folder: Path) -> dict[str, dict[str, Any]]:
    """Return each row of stock.csv by its place as written there, with None for a blank."""
    if "target" not in (table := read_table(folder / STOCK)):
        return {}
    return dict(table.astype(object).where(table.notna(), None).set_index("place").to_dict("index"))
