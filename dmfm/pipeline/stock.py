"""The table in stock.csv: which places will run empty or full, from the study's docks and its forecast."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from dmfm.arrays import Array, Integers
from dmfm.checks.finding import Finding
from dmfm.errors import InputError, some
from dmfm.forecast.output import ModelOutput
from dmfm.forecast.places import PlaceForecast
from dmfm.forecast.stock import forecast_stock
from dmfm.ingest.assemble.labels import Spellings
from dmfm.ingest.docks import GBFS_FEEDS, Docks, docks_in_feeds, docks_in_table
from dmfm.ingest.side_files import gbfs_feeds
from dmfm.pipeline.attachments import refreshed
from dmfm.pipeline.run import Run
from dmfm.report.content import LabelledPanel
from dmfm.series.place_groups import label_positions
from dmfm.series.routes import PlaceIndex
from dmfm.study.keys import Study
from dmfm.time.periods import DAY, MINUTE

LATE = 60 * MINUTE  # by which a feed's counts may be older than the moment that they are taken for


class StockTable(NamedTuple):
    rows: pa.Table
    doubts: list[Finding]


def stock_table(run: Run, labelled: LabelledPanel, output: ModelOutput) -> StockTable:
    """Read the docks, and forecast those places' stock."""
    if labelled.panel.times is None:
        raise InputError("[stock] needs a series with times")
    labels, period = PlaceIndex.of(*output.past.labels).labels, output.past.calendar.period
    docks = _docks(run, Spellings(labels, run.study.series.merge, ()))
    starts = period.floor(output.stamps[len(output.past.counts) :])
    at, doubts = _moment(
        run.study, docks, period.end(output.stamps[: len(output.past.counts)][-1:])[0], period.end(starts)[-1]
    )
    chosen, capacity, count, more = _matched(docks, labels)
    if at is None:
        at, count = starts[0], count * np.nan
    passed = float(np.clip((at - starts) / (period.end(starts) - starts), 0, 1).sum())
    stock = forecast_stock(PlaceForecast(output), chosen, capacity, count, passed)
    ends = np.array([str(end)[:16].replace("T", " ") for end in np.maximum(period.end(starts), at)])
    places = [labels[index] for index in chosen]
    columns = {
        "place": places,
        "name": [labelled.names.get(place, place) for place in places],
        "capacity": capacity,
        "count": count,
    }
    for state, chances, is_so in (
        ("empty", stock.empty, count == 0),
        ("full", stock.full, count == capacity),
    ):
        by = np.where(is_so, str(at)[:16].replace("T", " "), ends[(chances > 0.5).argmax(axis=0)])
        columns |= {f"{state}_chance": chances[-1], f"{state}_by": np.where(chances[-1] > 0.5, by, "")}
    return StockTable(pa.table(columns | {"target": stock.target}), doubts + more)


def _docks(run: Run, spellings: Spellings) -> Docks:
    settings = run.study.stock
    assert settings
    if settings.file:
        return docks_in_table(run.study, refreshed(run, "docks", settings.file), spellings)
    feeds = gbfs_feeds(refreshed(run, "docks", str(settings.gbfs)))
    if not feeds.keys() >= set(GBFS_FEEDS[:2]):
        raise InputError(f"gbfs in [stock] is not a gbfs.json that lists {' and '.join(GBFS_FEEDS[:2])}")
    paths = {name: refreshed(run, "docks", feeds[name]) for name in GBFS_FEEDS if name in feeds}
    return docks_in_feeds(paths, run.study.source.timezone, spellings)


def _moment(
    study: Study, docks: Docks, cutoff: np.datetime64, end: np.datetime64
) -> tuple[np.datetime64 | None, list[Finding]]:
    """Return when the counts hold, from the `cutoff` on, or None if that is after the horizon's `end`."""
    given = study.stock.at if study.stock else None
    if given is None:
        at = cutoff if docks.written is None else docks.written
    elif isinstance(given, datetime):
        at = np.datetime64(given, "s")
    else:
        at = np.datetime64(f"{cutoff.astype('M8[D]')}T{given:%H:%M:%S}")
        at += DAY * int(at < cutoff)
    if at >= end:
        return None, [
            _doubt(f"the counts are of {at}, after the forecast's last period, so they are not used")
        ]
    counted_at = at if docks.written is None else docks.written
    stale = f"the counts are stale: they are of {counted_at}, and are taken to hold at {max(at, cutoff)}"
    return max(at, cutoff), [_doubt(stale)] if counted_at < max(at, cutoff) - LATE else []


def _matched(docks: Docks, labels: list[str]) -> tuple[Integers, Array, Array, list[Finding]]:
    """Return the positions of the places that have docks, and their numbers. Merged ones are added up."""
    places, position = np.array(docks.places), label_positions(docks.places, labels)
    if not (is_used := (position >= 0) & (docks.capacity > 0)).any():
        raise InputError(
            f"[stock] has a capacity for none of the series' places: "
            f"it has {some(docks.places, 3)}, and they are {some(labels, 3)}"
        )
    causes = {
        "the series lacks {}": places[position < 0],
        "there is no capacity for {}": places[(position >= 0) & ~is_used],
        "the count is above the capacity at {}, and is taken as full": places[
            is_used & (docks.vehicles > docks.capacity)
        ],
        "the count is stale at {}, which has not reported for a day, and is not used": np.array(docks.silent),
    }
    chosen, row = np.unique(position[is_used], return_inverse=True)
    capacity, count = (
        np.bincount(row, each[is_used]).astype(float)
        for each in (docks.capacity, np.minimum(docks.vehicles, docks.capacity))
    )
    return (
        chosen,
        capacity,
        count,
        [_doubt(cause.format(some(own.tolist())), own.tolist()) for cause, own in causes.items() if len(own)],
    )


def _doubt(message: str, places: Sequence[str] = ()) -> Finding:
    return Finding(f"in [stock], {message}", places=list(places), code="stock")
