"""Checks for trips that are absent: from the whole network for a time, or from some places for good."""

from collections.abc import Iterator

import numpy as np

from dmfm.arrays import Mask
from dmfm.checks.finding import Finding
from dmfm.checks.freshness import Dataset
from dmfm.checks.judged import BASELINE, ENOUGH, RecentSeries, judged_by
from dmfm.checks.usual import usual_totals
from dmfm.errors import some
from dmfm.series.panel import Panel, period_totals, since_period
from dmfm.study.files import toml_value
from dmfm.time.periods import DAILY, Times

LASTING = 3  # days, or longer periods, of rows of zeros, after which they are not taken for a strike
STOPPED_PERIODS = 4032  # the latest, in which places that stop are looked for: 24 weeks of hours
STOPPED_TRIPS = 100  # that a place must have lost
MATERIAL = 0.01  # the share of the trips from which a place that has stopped is named in every run
DEPENDABLE = 0.9  # the share of its last days in which a place had trips before it stopped


def outages(dataset: Dataset) -> Mask:
    """Flag the runs of periods with no trips at any place, where there are usually plenty."""
    panel = dataset.settled
    trips = np.where(panel.is_gap | dataset.is_season_off, np.nan, dataset.activity.trips)
    if dataset.study.checks.by_code.get("missing_rows") == "off" or (trips < 0).any():
        return np.zeros(len(trips), bool)
    is_empty, usual = trips == 0, np.nan_to_num(usual_totals(panel, trips))
    run = np.cumsum(trips > 0)
    is_outage = is_empty & (np.bincount(run, usual * is_empty)[run] >= ENOUGH)
    return is_outage & ~dataset.is_accepted & ~dataset.has_network_event


def missing_rows(dataset: Dataset) -> Iterator[Finding]:
    panel, is_outage = dataset.settled, outages(dataset)
    if not is_outage.any():
        return
    labels, last = dataset.labels(np.flatnonzero(is_outage)), np.flatnonzero(~panel.is_gap)[-1]
    cause = f"there are no trips in {some(labels[::-1], most=5)}, which usually have plenty"
    remedy = "If there was no service, write closed in [series]; if the counts are right, accept in [checks]"
    periods = [labels[0], labels[-1]]
    if is_outage[last] and (not dataset.activity.rows[last] or _days_since_trips(panel) >= LASTING):
        yield Finding(f"{cause}, and none since. {remedy}", "hold", periods)
    else:
        yield Finding(
            f"{cause}, so the forecast takes them as gaps. {remedy}", periods=periods, kind="history"
        )


def _days_since_trips(panel: Panel) -> int:
    stamps = panel.stamps[np.flatnonzero(period_totals(panel) > 0).max(initial=0) + 1 :]
    return len(np.unique(stamps if panel.times is None else judged_by(panel).floor(stamps)))


def stopped_places(dataset: Dataset) -> Iterator[Finding]:
    """Find places that had trips nearly every day and now have none, where the study does not say why."""
    panel = dataset.judged
    if panel.times is None:
        return
    first = max(len(panel.times) - STOPPED_PERIODS, 0)
    series = RecentSeries(since_period(panel, first), dataset.activity.since(first))
    starts = judged_by(panel).floor(panel.times[first:])
    is_open = np.nansum(series.ends, axis=1) > 0
    days, at = np.unique(starts[is_open], return_index=True)
    if not len(days):
        return
    ends = np.add.reduceat(series.ends[is_open], at)
    totals, stopped = np.nansum(ends, axis=1), {}
    for column in np.flatnonzero((ends[-2:] == 0).all(axis=0) & (ends > 0).any(axis=0)):
        stop = np.flatnonzero(ends[:, column] != 0)[-1] + 1
        before = slice(max(stop - BASELINE, 0), stop)
        share = np.nansum(ends[before, column]) / totals[before].sum()
        if np.mean(ends[before, column] > 0) >= DEPENDABLE and share * totals[stop:].sum() >= STOPPED_TRIPS:
            stopped[str(series.places[column])] = days[stop], share
    if stopped:
        yield _stopped(stopped)


def _stopped(stopped: dict[str, tuple[Times, float]]) -> Finding:
    places = sorted(stopped, key=lambda place: -stopped[place][1])
    (start,), share = DAILY.labels(np.array([stopped[places[0]][0]])), stopped[places[0]][1]
    span = f"[{{ start = {start}, places = [{toml_value(places[0])}] }}]"
    return Finding(
        f"the trips of {some(places)} have stopped, and are forecast as none. If rows are late, write "
        f"missing = {span} in [series], and so on; if a place is shut, write closed in the same way",
        places=places,
        kind="" if share >= MATERIAL else "history",
    )
