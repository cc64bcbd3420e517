"""Score the issued forecasts against the counts that have arrived since, for live.csv."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from functools import cache
from math import nan, sqrt
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dmfm.estimation.arrays import cells_in_use
from dmfm.models.protocol import LEVELS
from dmfm.publish.issued import IssuedForecast, period_starts, positions_among
from dmfm.runtime.files import DamagedFile, array_digest, as_record, fingerprint, load_json, save_json
from dmfm.series.panel import Panel, is_sparse_panel
from dmfm.series.routes import POOLED, RouteList
from dmfm.series.sparse import as_arrays

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Score:
    """The errors of one issued forecast at one step of its horizon."""

    step: int
    cells: int
    squares: float  # the sum of the squared errors
    inside: list[int]  # the number of cells inside the interval, for each level
    unused: int = 0  # cells on routes that have never had a trip, which `inside` leaves out


@dataclass(frozen=True)
class CachedScores:
    key: str  # a fingerprint of the counts that the forecast was scored against
    scores: list[Score]


def score_forecasts(forecasts: Sequence[IssuedForecast], panel: Panel, cache_path: Path) -> list[Score]:
    """Return the forecasts' scores in order, reusing the cached ones whose counts have not changed."""
    known: dict[str, CachedScores] = {}
    with suppress(DamagedFile):
        known = as_record(dict[str, CachedScores], load_json(cache_path, FORMAT_VERSION))
    score_fields = [field.name for field in fields(Score)]  # a cached score that lacks one is computed again
    times, labels = panel.stamps, fingerprint(panel.origins, panel.destinations, score_fields)
    digest_of = cache(lambda at: (str(times[at]), *map(array_digest, as_arrays(panel.values[at : at + 1]))))
    in_use = cache(lambda: None if is_sparse_panel(panel) else cells_in_use(panel.values))
    scored = {}
    for forecast in forecasts:
        first = int(np.searchsorted(times, forecast.metadata.cutoff_time, "right"))
        periods = range(first, min(first + forecast.metadata.horizon, len(times)))
        key, name = fingerprint(labels, [digest_of(period) for period in periods]), forecast.path.name
        with suppress(FileNotFoundError):
            if name in known and known[name].key == key:
                scored[name] = known[name]
            else:
                scored[name] = CachedScores(key, _scores(forecast, panel, in_use()) if periods else [])
    if scored != known:
        save_json(cache_path, FORMAT_VERSION, {name: asdict(entry) for name, entry in scored.items()})
    return [score for entry in scored.values() for score in entry.scores]


def _scores(forecast: IssuedForecast, panel: Panel, in_use: np.ndarray | None) -> list[Score]:
    """Score one issue. `in_use` flags the routes that have had a trip; a sparse series lists no others."""
    table, method = pq.read_table(forecast.path), forecast.metadata.method
    dates, step = np.unique(table["ds"].to_numpy(), return_inverse=True)
    route, routes = _routes_in(table, panel, forecast.metadata.pool)
    periods = positions_among(dates, period_starts(panel, panel.stamps))
    counts = np.full((len(dates), len(routes.origin) + 1), nan)  # the last column is for unknown routes
    counts[periods >= 0, :-1] = routes.counts(panel.values[periods[periods >= 0]])
    is_used = np.ones(counts.shape[1], bool)
    is_used[:-1] = True if in_use is None else in_use[routes] | ~routes.is_listed
    actual, is_used = counts[step, route], is_used[route]
    is_known = ~np.isnan(actual)
    squares = np.where(is_known, (actual - table[method].to_numpy()) ** 2, 0)
    bounds = [(table[f"{method}-lo-{level}"], table[f"{method}-hi-{level}"]) for level in LEVELS]
    inside = [is_used & (low.to_numpy() <= actual) & (actual <= high.to_numpy()) for low, high in bounds]
    columns = (is_known, squares, is_known & ~is_used, *inside)
    sums = np.array([np.bincount(step, column) for column in columns]).T
    return [
        Score(index + 1, int(cells), float(total), [int(count) for count in counts], int(unused))
        for index, (cells, total, unused, *counts) in enumerate(sums)
        if cells
    ]


def _routes_in(table: pa.Table, panel: Panel, pool: str | None) -> tuple[np.ndarray, RouteList]:
    """Return the table's routes, after each row's position among them, or -1 if the panel lacks it."""
    origin, destination = (
        pc.index_in(table[side], pa.array(places)).fill_null(-1).to_numpy().astype(int)
        for side, places in (("origin", panel.origins), ("destination", panel.destinations))
    )
    is_pooled = pc.equal(table["destination"], pa.scalar(pool, pa.string())).fill_null(False).to_numpy()
    is_in_panel, width = (origin >= 0) & ((destination >= 0) | is_pooled), len(panel.destinations) + 1
    numbers = origin * width + np.where(is_pooled, POOLED, destination) - POOLED
    distinct = np.unique(numbers[is_in_panel])
    routes = RouteList(distinct // width, distinct % width + POOLED)
    return np.where(is_in_panel, np.searchsorted(distinct, numbers), -1), routes


def live_table(scores: Sequence[Score], backtest: Mapping[str, float]) -> list[dict[str, float]]:
    """Return a row for each step of the horizon. `backtest` holds the same method's backtest scores."""
    by_step = defaultdict(list)
    for score in scores:
        by_step[score.step].append(score)
    return [_row(step, by_step[step], backtest) for step in sorted(by_step)]


METRICS = ["rmse_counts", *(f"coverage_{level}" for level in LEVELS)]
COLUMNS = ["step", "periods", *METRICS, *(f"backtest_{metric}" for metric in METRICS)]


def _row(step: int, scores: list[Score], backtest: Mapping[str, float]) -> dict[str, float]:
    cells = sum(score.cells for score in scores)
    rmse = sqrt(sum(score.squares for score in scores) / cells)
    used = cells - sum(score.unused for score in scores)
    coverage = np.sum([score.inside for score in scores], axis=0) / (used or nan)
    backtest_rmse = backtest.get("rmse_counts" if step == 1 else f"rmse_counts_h{step}", nan)
    backtest_coverage = [backtest.get(f"coverage_{level}", nan) if step == 1 else nan for level in LEVELS]
    return dict(zip(COLUMNS, [step, len(scores), rmse, *coverage, backtest_rmse, *backtest_coverage]))


def as_csv(rows: list[dict[str, float]]) -> str:
    cells = [["" if np.isnan(value) else f"{value:.12g}" for value in row.values()] for row in rows]
    return "".join(",".join(line) + "\n" for line in [COLUMNS, *cells])
