"""Reading the forecasts in a report folder into arrays ordered like the panel's totals and routes.

The page is made from these files, so it shows what was published, even while a newer forecast is held.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import csv

from dmfm import ids
from dmfm.arrays import Array
from dmfm.forecast.calibration import LEVELS
from dmfm.publish.issued import IssuedForecast, grid_of, latest_per_cutoff, period_starts, positions_among
from dmfm.report.forecasts import escape_formula, method_in
from dmfm.series.panel import Panel
from dmfm.series.routes import RouteList, totals_of

SUFFIXES = ["", *(f"-{side}-{level}" for level in LEVELS for side in ("lo", "hi"))]  # of a method's columns
ROUTE_ID = r"(?s)^(?P<origin>(?:\\.|[^\\>])*)>(?P<destination>.*)$"


@dataclass(frozen=True, eq=False)
class SeriesOrder:
    """The order of the page's series: the grand total, each origin's, each destination's, then the routes."""

    panel: Panel
    routes: RouteList  # none of them pooled

    @property
    def totals(self) -> int:
        return 1 + len(self.panel.origins) + len(self.panel.destinations)

    @property
    def size(self) -> int:
        return self.totals + len(self.routes.origin)

    def counts(self, periods: int) -> Array:
        recent = self.panel.counts[-periods:]
        totals = [sums.apply(recent) for sums in totals_of(*recent.shape[1:]).values()]
        return np.hstack([*totals, self.routes.apply(recent)])

    def fill(self, values: Array, times: np.ndarray, table: pa.Table, columns: list[str]) -> None:
        """Copy a table of forecasts by route, and their totals, into `values` (columns, times, series)."""
        labels = table["unique_id"].combine_chunks()
        dates = pc.dictionary_encode(table["ds"].combine_chunks())
        positions = positions_among(period_starts(self.panel, dates.dictionary.to_numpy()), times)
        period, label = positions[dates.indices.to_numpy()], labels.indices.to_numpy()
        series = self._series_of(labels.dictionary)[:, label]
        counts_toward = (series >= 0) & (period >= 0)
        cells = (period * self.size + series)[counts_toward]
        is_written = np.bincount(cells, minlength=values[0].size).reshape(values.shape[1:]) > 0
        for layer, column in zip(values, columns):
            amounts = np.broadcast_to(table[column].to_numpy(), series.shape)[counts_toward]
            layer[is_written] = np.bincount(cells, amounts, layer.size).reshape(layer.shape)[is_written]

    def _series_of(self, route_ids: pa.Array) -> np.ndarray:
        """Return (4, routes) indices of each route's series: grand total, origin, destination and itself.

        An index is -1 where there is no such series. A file with pooled routes gives no destination totals.
        """
        ends, places = pc.extract_regex(route_ids, ROUTE_ID), (self.panel.origins, self.panel.destinations)
        origin, destination = (
            _positions(pc.struct_field(ends, side), [ids.escaped(place) for place in places[side]])
            for side in range(len(places))
        )
        route = _positions(route_ids, self._route_ids)
        is_pooled = _positions(pc.struct_field(ends, 1), [ids.escaped(ids.pool_label(places[1]))]) >= 0
        has_origin = (origin >= 0) & ((destination >= 0) | is_pooled)
        has_destination = has_origin & ~is_pooled.any()
        series = [np.zeros_like(origin), 1 + origin, 1 + len(places[0]) + destination, self.totals + route]
        return np.where([has_origin, has_origin, has_destination, route >= 0], series, -1)

    @cached_property
    def _route_ids(self) -> list[str]:
        return self.routes.ids((self.panel.origins, self.panel.destinations))


def _positions(labels: pa.Array, among: list[str]) -> np.ndarray:
    return pc.index_in(labels, pa.array(among, pa.string())).fill_null(-1).to_numpy()


class ComingForecast(NamedTuple):
    method: str
    times: np.ndarray
    values: Array  # (suffixes, steps, totals then routes); NaN where the forecast has other places

    @property
    def network(self) -> Array:
        return self.values[..., 0]


def read_coming(folder: Path, order: SeriesOrder, issues: list[IssuedForecast]) -> ComingForecast | None:
    """Read the published forecast. Return None if there is none, or its periods differ from the panel's."""
    panel = order.panel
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
    values = np.full((len(columns), len(times), order.size), np.nan)
    order.fill(values, times, table, columns)
    total_ids = [escape_formula(total) for total in ids.of_totals(panel.origins, panel.destinations)]
    totals = read_by_step(folder / "totals.csv", "unique_id", total_ids, columns, len(times))
    values[1:, :, : order.totals] = np.nan  # intervals do not add up
    np.copyto(values[..., : order.totals], totals, where=~np.isnan(totals))
    return ComingForecast(method, times, values)


def read_by_step(path: Path, key: str, labels: list[str], columns: list[str], steps: int) -> Array:
    """Read a CSV with a row per step and label (column `key`) as (columns, steps, labels); NaN if absent."""
    values = np.full((len(columns), steps, len(labels)), np.nan)
    kinds = {key: pa.string()} | dict.fromkeys(columns, pa.float64())
    parsing = csv.ParseOptions(newlines_in_values=True)
    conversion = csv.ConvertOptions(column_types=kinds, include_columns=list(kinds))
    try:
        table = csv.read_csv(path, parse_options=parsing, convert_options=conversion)
    except (FileNotFoundError, pa.ArrowInvalid, pa.ArrowKeyError):  # a spreadsheet may have saved it again
        return values
    rows = _positions(table[key], labels)
    step = np.arange(len(rows)) * steps // max(len(rows), 1)
    for layer, column in zip(values, columns):
        layer[step[rows >= 0], rows[rows >= 0]] = table[column].to_numpy()[rows >= 0]
    return values


def read_past(
    order: SeriesOrder, periods: int, backtest: tuple[Path, str] | None, issues: list[IssuedForecast]
) -> Array:
    """Return the last forecast issued for each recent period, with shape (periods, totals then routes).

    Periods with no issued forecast fall back on `backtest`, which is a file and a method in it.
    """
    panel = order.panel
    times = period_starts(panel, panel.stamps[-periods:])
    chosen = latest_per_cutoff(issues, grid_of(panel))
    first = max(0, sum(issue.metadata.cutoff_time < times[0] for issue in chosen) - 1)
    files = [backtest] if backtest else []
    files += [(i.path, i.metadata.method) for i in chosen[first:] if i.metadata.cutoff_time < times[-1]]
    values = np.full((1, len(times), order.size), np.nan)
    for path, method in files:
        if table := _latest_rows(path, method, times[0]):
            order.fill(values, times, table, [method])
    return values[0]


def _latest_rows(path: Path, method: str, first: np.datetime64 | int) -> pa.Table | None:
    """Read a method's forecasts for periods from `first` on, each from its latest cutoff; None on failure."""
    start = pa.scalar(first.astype("M8[us]") if isinstance(first, np.datetime64) else first)
    try:
        columns, chosen = ["unique_id", "ds", "cutoff", method], pc.field("ds") >= start
        table = pq.read_table(path, columns=columns, filters=chosen, read_dictionary=["unique_id"])
    except (FileNotFoundError, pa.ArrowInvalid):
        return None
    latest = table.group_by("ds", use_threads=False).aggregate([("cutoff", "max")])
    cutoffs = latest["cutoff_max"].take(pc.index_in(table["ds"], latest["ds"].combine_chunks()))
    return table.filter(pc.equal(table["cutoff"], cutoffs))
