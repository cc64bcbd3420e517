"""Finding periods and routes that are far from what is usual. The `volume` check and the page use this."""

from typing import NamedTuple

import numpy as np

from dmfm.checks.usual import MOST_ALIKE, usual_totals
from dmfm.series.panel import Panel, period_totals
from dmfm.series.routes import RouteList
from dmfm.time.periods import DAILY

MOST_DEVIATIONS = 250  # earlier deviations from the usual, which say how large one must be
LEAST_DEVIATIONS = 8
SPREADS = 6  # times their median size, in logs
LEAST_CHANGE = 4 / 3  # as a factor, up or down
MOST_JUDGED = 31
ROUTE_SEASONS, ROUTE_SPREADS = 8, 4  # the like periods of a single route, and standard deviations of its root
COUNTING_NOISE = 0.25  # the variance of the root of a Poisson count


class UnusualPeriod(NamedTuple):
    """A day or longer period whose total is far from the usual one."""

    label: str
    total: float
    usual: float


class UnusualRoute(NamedTuple):
    """A route whose latest count is far from its usual count. The origin and destination are indices."""

    origin: int
    destination: int
    total: float
    usual: float


def unusual_periods(panel: Panel, since: np.datetime64 | int | None) -> list[UnusualPeriod]:
    """Return the days, or longer periods, after `since` whose total trips are far from the usual total.

    Intraday data is summed to days first. If `since` is None, only the last day or period is examined.
    """
    if panel.counts.has_negatives:
        return []
    labels, times, totals, usual = _volumes(panel)
    deviations = np.log((totals + 1) / (usual + 1))
    first = len(times) - 1 if since is None else int(np.searchsorted(times, since, "right"))
    found = []
    for index in range(max(min(first, len(times) - 1), len(times) - MOST_JUDGED), len(times)):
        earlier = np.abs(deviations[max(index - MOST_DEVIATIONS, 0) : index])
        earlier = earlier[~np.isnan(earlier)]
        if len(earlier) >= LEAST_DEVIATIONS and abs(deviations[index]) > max(
            SPREADS * np.median(earlier), np.log(LEAST_CHANGE)
        ):
            found.append(UnusualPeriod(labels[index], totals[index], usual[index]))
    return found


def unusual_routes(panel: Panel, routes: RouteList, most: int) -> list[UnusualRoute] | None:
    """Return up to `most` routes whose latest day or period is far from usual; None if history is short."""
    newest, earlier = _newest_and_comparable(panel)
    if earlier.shape[1] < MOST_ALIKE:
        return None
    counts = routes.apply(panel.counts[newest]).sum(axis=0)
    before = np.array([routes.apply(panel.counts[periods]).sum(axis=0) for periods in earlier.T])
    roots, usual = np.sqrt(np.maximum(before, 0)), np.median(before, axis=0)
    deviations = np.abs(np.sqrt(np.maximum(counts, 0)) - np.median(roots, axis=0))
    scores = np.nan_to_num(deviations / np.sqrt(roots.var(axis=0) + COUNTING_NOISE))
    oddest = [at for at in np.argsort(-scores, kind="stable")[:most] if scores[at] > ROUTE_SPREADS]
    return [UnusualRoute(routes.origin[at], routes.destination[at], counts[at], usual[at]) for at in oddest]


def _newest_and_comparable(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the last day's periods, and (periods, weeks) those of the same times earlier."""
    period, length = panel.calendar.period, len(panel.counts)
    if panel.times is None or period.spans_days:
        newest, slots = np.array([length - 1]), np.zeros(length, int)
    else:
        days = DAILY.floor(panel.times)
        newest, slots = np.flatnonzero(days == days[-1]), period.slots(panel.times)
    is_known = ~panel.is_gap & (np.arange(length) < newest[0])
    earlier = [np.flatnonzero(is_known & (slots == slots[index]))[::-1] for index in newest]
    weeks = min(ROUTE_SEASONS, *map(len, earlier))
    return newest, np.array([periods[:weeks] for periods in earlier])


def _volumes(panel: Panel) -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray]:
    """Return the label, time, total and usual total of each period or day. A holiday has no usual total."""
    totals, period, times = period_totals(panel), panel.calendar.period, panel.times
    usual = usual_totals(panel, totals)
    if times is None or period.spans_days:
        return (
            list(map(str, panel.stamps)) if times is None else period.labels(times),
            panel.stamps,
            totals,
            usual,
        )
    days, at = np.unique(DAILY.floor(times), return_index=True)
    totals, usual = np.add.reduceat(totals, at), np.add.reduceat(usual, at)
    return DAILY.labels(days), np.maximum.reduceat(times, at), totals, usual
