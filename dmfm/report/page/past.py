"""What was forecast for the recent periods, from the archive or else from the backtest."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dmfm import ids
from dmfm.arrays import Array
from dmfm.publish.issued import IssuedForecast, grid_of, latest_per_cutoff, period_starts, positions_among
from dmfm.series.panel import Panel
from dmfm.series.routes import RouteList, totals_of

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

    def fill(self, values: Array, times: np.ndarray, table: pa.Table, method: str) -> None:
        """Copy a table of forecasts by route, and their totals, into `values` (times, series)."""
        labels = table["unique_id"].combine_chunks()
        dates = pc.dictionary_encode(table["ds"].combine_chunks())
        positions = positions_among(period_starts(self.panel, dates.dictionary.to_numpy()), times)
        period, label = positions[dates.indices.to_numpy()], labels.indices.to_numpy()
        series = self._series_of(labels.dictionary)[:, label]
        counts_toward = (series >= 0) & (period >= 0)
        cells = (period * self.size + series)[counts_toward]
        amounts = np.broadcast_to(table[method].to_numpy(), series.shape)[counts_toward]
        values.flat[cells] = np.bincount(cells, amounts)[cells]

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
    values = np.full((len(times), order.size), np.nan)
    for path, method in files:
        if table := _latest_rows(path, method, times[0]):
            order.fill(values, times, table, method)
    return values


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
