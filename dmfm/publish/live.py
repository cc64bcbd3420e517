"""Score the issued forecasts against the counts that have arrived since.

The sums of their errors are kept in live-scores.parquet, so a run scores only the forecasts whose periods
have new counts, and the scores outlive a forecast that `keep_days` deletes.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dmfm.arrays import Array
from dmfm.errors import InputError
from dmfm.forecast.calibration import LEVELS
from dmfm.publish.issued import IssuedForecast, positions_among
from dmfm.publish.scores import ALL_ROWS, BASELINE, Losses, Scorer, joined_losses, scores_of
from dmfm.publish.targets import ROUTES, Target, definition_of
from dmfm.runtime.files import atomic, check_version, fingerprint
from dmfm.series.groups import LEFT_OUT
from dmfm.series.routes import POOLED, Labels, RouteList

FORMAT_VERSION = 1
LEDGER = "live-scores.parquet"
# The issued file, a fingerprint of what it was scored against, and whether the scores outlive the file.
OF_ISSUE = {"issue": "", "key": "", "is_kept": False, "published": ""}
METRICS = ["rmse_counts", *(f"coverage_{level}" for level in LEVELS)]


def live_losses(issued: Sequence[IssuedForecast], scorer: Scorer, folder: Path) -> pd.DataFrame:
    """Return the losses of these forecasts in order, after those that were kept of deleted ones."""
    known, keys = read_ledger(folder), _keys(issued, scorer)
    is_current = known["key"] == known["issue"].map(keys)
    tables = [known[is_current | (known["is_kept"] & ~known["issue"].isin(keys))]]
    current = set(known["issue"][is_current].unique())
    for forecast in issued:
        if (name := forecast.path.name) in keys and name not in current:
            with suppress(FileNotFoundError):
                own = {"issue": name, "key": keys[name], "published": forecast.metadata.method}
                tables.append(joined_losses(_losses(forecast, scorer)).assign(**OF_ISSUE | own))
    return pd.concat([table for table in tables if len(table)] or [known[:0]], ignore_index=True).sort_values(
        "issue", kind="stable"
    )


def keeping(losses: pd.DataFrame, expired: Sequence[IssuedForecast]) -> pd.DataFrame:
    """Mark the losses of these forecasts, which are about to be deleted, as ones to keep."""
    return losses.assign(
        is_kept=losses["is_kept"] | losses["issue"].isin([each.path.name for each in expired])
    )


def read_ledger(folder: Path) -> pd.DataFrame:
    try:
        table = pq.read_table(folder / LEDGER)
    except (FileNotFoundError, pa.ArrowInvalid):
        return joined_losses([]).assign(**OF_ISSUE)
    check_version(folder / LEDGER, int(table.schema.metadata[b"format_version"]), FORMAT_VERSION)
    return table.to_pandas()


def write_ledger(losses: pd.DataFrame, folder: Path) -> None:
    table = pa.Table.from_pandas(losses, preserve_index=False)
    with atomic(folder / LEDGER) as draft:
        pq.write_table(table.replace_schema_metadata({"format_version": str(FORMAT_VERSION)}), draft)


def _keys(issued: Sequence[IssuedForecast], scorer: Scorer) -> dict[str, str]:
    """Return a fingerprint of all that each forecast's scores depend on, if any of its periods has come."""
    stamps = scorer.actuals.panel.stamps
    firsts = np.searchsorted(
        stamps, np.array([each.metadata.cutoff_time for each in issued], stamps.dtype), "right"
    )
    stops = np.minimum(firsts + [each.metadata.horizon for each in issued], len(stamps)).astype(int)
    if not (is_due := firsts < stops).any():
        return {}
    firsts, stops, names = (
        firsts[is_due],
        stops[is_due],
        [each.path.name for each in compress(issued, is_due)],
    )
    running = np.cumulative_sum(scorer.actuals.checksums(firsts.min()), include_initial=True)
    sums = [running[stops - firsts.min()] - running[firsts - firsts.min()]]
    sums += [each.checksums(stamps[firsts], stamps[stops - 1]) for each in scorer.compared]
    setup = fingerprint(
        {name: definition_of(asked) for name, asked in scorer.sums.items()},
        [each.name for each in scorer.compared],
    )
    return {name: f"{setup}{own}" for name, own in zip(names, np.transpose(sums).tolist())}


def _losses(forecast: IssuedForecast, scorer: Scorer) -> Iterator[Losses]:
    metadata, panel, tables = forecast.metadata, scorer.actuals.panel, forecast.tables()
    dates, labels = np.unique(tables[ROUTES]["ds"].to_numpy()), (panel.origins, panel.destinations)
    past = scorer.actuals.stamps[panel.stamps <= metadata.cutoff_time]
    stamps = np.concatenate([past, dates.astype(past.dtype)])
    for name, asked in scorer.sums.items():
        if name != ROUTES and not (name in tables and metadata.sums.get(name) == definition_of(asked)):
            continue
        with suppress(InputError):  # the series no longer has its places or periods
            named = asked.of_routes(labels) if asked.sums_routes else None
            groups, times, calendar = asked.of_periods(panel.calendar, stamps, len(past))
            own_labels, is_part = named.labels if named else labels, groups.of != LEFT_OUT
            routes, arranged = _arranged(tables[name], times, own_labels, metadata.pool)
            steps = replace(groups, of=groups.of[is_part])
            target = Target(
                name,
                asked,
                named,
                own_labels,
                routes,
                metadata.cutoff_time,
                stamps[is_part],
                steps,
                times,
                calendar.period,
            )
            means = {
                method: arranged(method)
                for method in (metadata.method, BASELINE)
                if method in tables[name].column_names
            }
            bounds = [
                arranged(f"{metadata.method}-{side}-{level}") for side in ("lo", "hi") for level in LEVELS
            ]
            if not np.isnan(means[metadata.method]).any():
                yield from scorer.losses(target, means, np.array(bounds))


def _arranged(
    table: pa.Table, times: np.ndarray, labels: Labels, pool: str | None
) -> tuple[RouteList, Callable[[str], Array]]:
    """Return the table's routes that have these labels, and a function for a column as (times, routes)."""
    origin, destination = (
        pc.index_in(table[side], pa.array(places)).fill_null(-1).to_numpy().astype(int)
        for side, places in zip(("origin", "destination"), labels)
    )
    is_pooled = (destination < 0) & pc.equal(table["destination"], pa.scalar(pool, pa.string())).fill_null(
        False
    ).to_numpy()
    step, width = positions_among(table["ds"].to_numpy(), times), len(labels[1]) + 1
    is_known = (step >= 0) & (origin >= 0) & ((destination >= 0) | is_pooled)
    distinct, route = np.unique((origin * width + destination - POOLED)[is_known], return_inverse=True)

    def arranged(column: str) -> Array:
        values = np.full((len(times), len(distinct)), np.nan)
        values[step[is_known], route] = table[column].to_numpy()[is_known]
        return values

    return RouteList(distinct // width, distinct % width + POOLED), arranged


def route_losses(losses: pd.DataFrame) -> pd.DataFrame:
    """Choose the losses of the published method on all the routes."""
    return losses[
        (losses["sum"] == ROUTES) & (losses["rows"] == ALL_ROWS) & (losses["method"] == losses["published"])
    ]


def live_table(losses: pd.DataFrame, backtest: Mapping[str, float]) -> pd.DataFrame:
    """Return live.csv, with a row for each step. `backtest` holds the same method's backtest scores."""
    table = scores_of(route_losses(losses), ["step"]).sort_values("step").rename(columns={"rmse": METRICS[0]})
    promised = {
        f"backtest_{metric}": [
            backtest.get(metric if step == 1 else f"{metric}_h{step}", np.nan) for step in table["step"]
        ]
        for metric in METRICS
    }
    return table[["step", "periods", *METRICS]].assign(**promised)
