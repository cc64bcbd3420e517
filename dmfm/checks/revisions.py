"""Checks on how the past has changed since the last forecast: restated history, and rows that came late."""

from collections.abc import Iterator

import numpy as np

from dmfm.arrays import Mask
from dmfm.checks.finding import Finding
from dmfm.checks.freshness import Dataset, SeenTotals
from dmfm.checks.judged import LEAST_AFFECTED, judged_by

REVISED = 0.02  # the least change in the total of a day or longer period
LATEST_DAYS = 7  # rows that are added to no older days than these, or to two longer periods, came late
LATEST_PERIODS = 2
NAMED_FOR = 60  # days, or longer periods, for which a restated one goes on being named


def late_rows(dataset: Dataset) -> Iterator[Finding]:
    if not (seen := dataset.seen) or not (is_late := _revisions(dataset, seen)[0]).any():
        return
    periods, settled = np.flatnonzero(is_late), dataset.study.series.settle
    settle = max(np.count_nonzero(seen.times >= dataset.panel.stamps[periods[0]]), settled + 1)
    remedy = f"If the newest rows are always incomplete, write settle = {settle} in [series]"
    yield _finding(dataset, seen, periods, f"rows have come late, so the last forecast was too low. {remedy}")


def restated(dataset: Dataset) -> Iterator[Finding]:
    if (seen := dataset.seen) and (is_restated := _revisions(dataset, seen)[1]).any():
        cause = (
            "the history is restated. If the new rows are right, list their dates under accept in [checks]"
        )
        yield _finding(dataset, seen, np.flatnonzero(is_restated), cause)


def totals_to_remember(dataset: Dataset) -> SeenTotals:
    """Return the trips per period to store, so that the next run can tell whether history was revised.

    A recent period that was restated keeps its old total, so that it goes on being reported.
    """
    totals = dataset.totals
    if not (seen := dataset.seen):
        return totals
    days = _days(dataset)
    is_named = _revisions(dataset, seen)[1] & (days > days[-1] - NAMED_FOR)
    return SeenTotals(totals.times, np.where(is_named, seen.at(totals.times), totals.trips))


def _revisions(dataset: Dataset, seen: SeenTotals) -> tuple[Mask, Mask]:
    """Return two masks of the periods whose totals differ from `seen`: by late rows, and by restatement."""
    days, now, then = _days(dataset), dataset.totals.trips, seen.at(dataset.panel.stamps)
    is_compared = ~np.isnan(now - then) & ~dataset.is_accepted
    new, old = (np.bincount(days, np.where(is_compared, trips, 0)) for trips in (now, then))
    has_changed = (np.abs(new - old) > np.maximum(REVISED * np.abs(old), LEAST_AFFECTED))[days] & is_compared
    has_changed &= now != then
    latest = LATEST_PERIODS if judged_by(dataset.panel).spans_days else LATEST_DAYS
    is_recent = days > days[~np.isnan(then)].max(initial=0) - latest
    came_late = (is_recent & (new > old)[days])[has_changed].all()
    return has_changed & came_late, has_changed & ~came_late


def _days(dataset: Dataset) -> np.ndarray:
    """Return the index of the day that each period is in; a period longer than a day has its own index."""
    panel = dataset.panel
    return (
        panel.stamps
        if panel.times is None
        else np.unique(judged_by(panel).floor(panel.times), return_inverse=True)[1]
    )


def _finding(dataset: Dataset, seen: SeenTotals, periods: np.ndarray, cause: str) -> Finding:
    now, then = dataset.totals.trips[periods].sum(), seen.at(dataset.panel.stamps)[periods].sum()
    labels, change = dataset.labels(periods[[0, -1]]), f" ({now / then - 1:+.0%})" if then else ""
    size = f"{' to '.join(dict.fromkeys(labels))} now has {now:,.0f} where it had {then:,.0f}{change}"
    return Finding(f"{size}: {cause}", periods=labels)
