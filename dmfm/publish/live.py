"""Score the issued forecasts against the counts that have arrived since, for live.csv."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from functools import cache
from math import nan
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dmfm.arrays import Integers
from dmfm.evaluation.metrics import COVERAGE, RMSE
from dmfm.forecast.forecast import LEVELS
from dmfm.publish.issued import IssuedForecast, period_starts, positions_among
from dmfm.runtime.files import DamagedFile, as_record, fingerprint, load_json, save_json
from dmfm.series.panel import Panel
from dmfm.series.routes import POOLED, RouteList

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Score:
    """The errors of one issued forecast at one step of its horizon."""

    step: int
    cells: int
    squares: float  # the sum of the squared errors
    inside: list[int]  # the number of cells inside the interval, for each level
    unused: int = 0  # cells on routes that have never had a trip, which `inside` leaves out

    @property
    def rmse(self) -> float:
        return RMSE.score(self.squares, self.cells)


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
    digest_of = cache(lambda at: (str(times[at]), *panel.counts[at : at + 1].digests().tolist()))
    in_use = cache(lambda: panel.counts.routes_in_use())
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


def _scores(forecast: IssuedForecast, panel: Panel, in_use: Integers) -> list[Score]:
    """Score one issue. `in_use` has the numbers of the routes that have had a trip."""
    table, method = pq.read_table(forecast.path), forecast.metadata.method
    dates, step = np.unique(table["ds"].to_numpy(), return_inverse=True)
    route, routes = _routes_in(table, panel, forecast.metadata.pool)
    periods = positions_among(dates, period_starts(panel, panel.stamps))
    counts = np.full((len(dates), len(routes.origin) + 1), nan)  # the last column is for unknown routes
    counts[periods >= 0, :-1] = routes.apply(panel.counts[periods[periods >= 0]])
    is_used = np.ones(counts.shape[1], bool)
    is_used[:-1] = (
        np.isin(routes.origin * len(panel.destinations) + routes.destination, in_use) | ~routes.is_listed
    )
    actual, is_used = counts[step, route], is_used[route]
    mean, scores = table[method].to_numpy(), []
    bounds = [[table[f"{method}-{side}-{level}"].to_numpy() for side in ("lo", "hi")] for level in LEVELS]
    for index in np.flatnonzero(periods >= 0).tolist():
        rows = np.flatnonzero(step == index)
        (squares, cells), used = RMSE.sums(actual[rows], mean[rows]), rows[is_used[rows]]
        inside, judged = np.transpose(
            [COVERAGE.sums(actual[used], low[used], high[used]) for low, high in bounds]
        )
        if cells:
            scores.append(
                Score(index + 1, int(cells), squares, inside.astype(int).tolist(), int(cells - judged[0]))
            )
    return scores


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
    rmse = RMSE.score(sum(score.squares for score in scores), cells)
    used = cells - sum(score.unused for score in scores)
    coverage = COVERAGE.score(np.sum([score.inside for score in scores], axis=0), used)
    backtest_rmse = backtest.get("rmse_counts" if step == 1 else f"rmse_counts_h{step}", nan)
    backtest_coverage = [backtest.get(f"coverage_{level}", nan) if step == 1 else nan for level in LEVELS]
    return dict(zip(COLUMNS, [step, len(scores), rmse, *coverage, backtest_rmse, *backtest_coverage]))


def as_csv(rows: list[dict[str, float]]) -> str:
    cells = [["" if np.isnan(value) else f"{value:.12g}" for value in row.values()] for row in rows]
    return "".join(",".join(line) + "\n" for line in [COLUMNS, *cells])
