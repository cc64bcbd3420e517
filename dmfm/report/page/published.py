"""Reading the forecasts in a report folder into arrays ordered like the panel's totals and routes.

The page is made from these files, so it shows what was published, even while a newer forecast is held.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import csv

from dmfm import ids
from dmfm.estimation.arrays import Array
from dmfm.estimation.totals import actual_totals
from dmfm.models.protocol import LEVELS
from dmfm.panel import Panel
from dmfm.publish.issued import IssuedForecast, grid_of, latest_per_cutoff, period_starts, positions_among
from dmfm.report.forecasts import escape_formula, method_in

SUFFIXES = ["", *(f"-{side}-{level}" for level in LEVELS for side in ("lo", "hi"))]  # of a method's columns
KEYS = ["unique_id", "ds"]


class ComingForecast(NamedTuple):
    method: str
    times: np.ndarray
    values: Array  # (suffixes, steps, totals then routes); NaN where the forecast has other places

    @property
    def network(self) -> Array:
        return self.values[..., 0]


def with_totals(routes: Array) -> Array:
    """Map (..., origins, destinations) to (..., totals then routes). A total of only NaNs is NaN."""
    sums = actual_totals(routes, np.zeros(routes.shape[-2:]))
    return np.concatenate([sums, routes.reshape(*routes.shape[:-2], -1)], axis=-1)


def read_coming(folder: Path, panel: Panel, issues: list[IssuedForecast]) -> ComingForecast | None:
    """Read the published forecast. Return None if there is none, or its periods differ from the panel's."""
    try:
        table = pq.ParquetFile(folder / "forecast.parquet", read_dictionary=["unique_id"]).read()
    except (FileNotFoundError, pa.ArrowInvalid):
        return None
    times = np.unique(table["ds"].to_numpy())
    has_other_times = (times.dtype.kind == "M") != (panel.times is not None)
    if has_other_times or (issues and issues[-1].metadata.grid != grid_of(panel)):
        return None
    method = method_in(table)
    columns = [method + suffix for suffix in SUFFIXES]
    values = with_totals(_to_array(panel, times, table.to_batches(), columns))
    total_ids = [escape_formula(total) for total in ids.of_totals(panel.origins, panel.destinations)]
    values[1:, :, : len(total_ids)] = np.nan  # intervals do not add up
    if (path := folder / "totals.csv").exists():
        _fill_totals(path, total_ids, columns, values)
    return ComingForecast(method, times, values)


def _fill_totals(path: Path, total_ids: list[str], columns: list[str], values: Array) -> None:
    kinds = {"unique_id": pa.string()} | dict.fromkeys(columns, pa.float64())
    parsing = csv.ParseOptions(newlines_in_values=True)
    conversion = csv.ConvertOptions(column_types=kinds, include_columns=list(kinds))
    try:
        table = csv.read_csv(path, parse_options=parsing, convert_options=conversion)
    except (pa.ArrowInvalid, pa.ArrowKeyError):  # saved again by a spreadsheet, or from another forecast
        return
    rows = pc.index_in(table["unique_id"], pa.array(total_ids)).fill_null(-1).to_numpy()
    steps = np.arange(len(rows)) * values.shape[1] // max(len(rows), 1)
    for layer, column in zip(values, columns):
        layer[steps[rows >= 0], rows[rows >= 0]] = table[column].to_numpy()[rows >= 0]


def read_past(
    panel: Panel, periods: int, backtest: tuple[Path, str] | None, issues: list[IssuedForecast]
) -> Array:
    """Return the last forecast issued for each recent period, with shape (periods, totals then routes).

    Periods with no issued forecast fall back on `backtest`, which is a file and a method in it.
    """
    times = period_starts(panel, panel.stamps[-periods:])
    chosen = latest_per_cutoff(issues, grid_of(panel))
    first = max(0, sum(issue.metadata.cutoff_time < times[0] for issue in chosen) - 1)
    files = [backtest] if backtest else []
    files += [(i.path, i.metadata.method) for i in chosen[first:] if i.metadata.cutoff_time < times[-1]]
    batches = (batch for path, method in files for batch in _batches_since(path, method, times[0]))
    return with_totals(_to_array(panel, times, batches, ["forecast"])[0])


def _batches_since(path: Path, method: str, first: np.datetime64 | int) -> Iterator[pa.RecordBatch]:
    """Yield the row groups that reach `first`, in cutoff order; none if the file is missing or damaged."""
    try:
        with pq.ParquetFile(path, read_dictionary=["unique_id"]) as file:
            for group in range(file.num_row_groups):
                dates = file.metadata.row_group(group).column(KEYS.index("ds")).statistics
                if dates and dates.has_min_max and np.array(dates.max, np.asarray(first).dtype) >= first:
                    table = file.read_row_group(group, [*KEYS, method])
                    yield from table.rename_columns([*KEYS, "forecast"]).to_batches()
    except (FileNotFoundError, pa.ArrowInvalid):
        return


def _to_array(
    panel: Panel, times: np.ndarray, batches: Iterable[pa.RecordBatch], columns: list[str]
) -> Array:
    """Return (columns, times, origins, destinations), with NaN where there is no row. Later rows win."""
    routes = pa.array(ids.of_routes(panel.origins, panel.destinations))
    values = np.full((len(columns), len(times), len(routes)), np.nan)
    for batch in batches:
        labels, dates = batch["unique_id"], pc.dictionary_encode(batch["ds"])
        route = pc.index_in(labels.dictionary, routes).fill_null(-1).to_numpy()[labels.indices.to_numpy()]
        positions = positions_among(period_starts(panel, dates.dictionary.to_numpy()), times)
        period = positions[dates.indices.to_numpy()]
        known = (route >= 0) & (period >= 0)
        for layer, column in zip(values, columns):
            layer[period[known], route[known]] = batch[column].to_numpy()[known]
    return values.reshape(len(columns), len(times), *panel.values.shape[1:])
