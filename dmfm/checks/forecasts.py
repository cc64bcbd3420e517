"""Checks on a forecast that is about to be published, and on what has changed since the one before it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dmfm.checks.finding import Finding
from dmfm.checks.freshness import Dataset, missing_regressors
from dmfm.checks.judged import judged_by
from dmfm.checks.unusual import unusual_periods
from dmfm.errors import some
from dmfm.publish.issued import IssueMetadata, grid_of
from dmfm.series.panel import masked, without_periods
from dmfm.study import builtin
from dmfm.study.files import toml_line

if TYPE_CHECKING:  # they load SciPy, which `dmfm ingest` does not need
    from dmfm.forecast.tables import ForecastTables

MOST_NAMED = 5  # unusual periods
MOST_RETREAT = 3  # days, or longer periods
DRIFT_PERIODS = 14
DRIFT = 1.5  # times the expected RMSE, in three quarters of those periods


@dataclass(frozen=True, eq=False)
class Candidate:
    """A forecast to be checked before it is published, with its data and the scores of earlier forecasts."""

    dataset: Dataset
    forecast: "ForecastTables"
    previous: IssueMetadata | None  # of the latest forecast from an earlier cutoff
    live_rmses: list[float]  # one step ahead, of each earlier forecast
    expected_rmse: float | None  # one step ahead
    doubts: list[Finding]


def explosion(candidate: Candidate) -> Iterator[Finding]:
    forecast = candidate.forecast
    if forecast.explosion or not np.isfinite([forecast.by_route.lower, forecast.by_route.upper]).all():
        fault = forecast.explosion or "has intervals that are not finite"
        remedy = "Choose another method or a shorter horizon"
        yield Finding(f"the forecast by {forecast.method} explodes: it {fault}. {remedy}", "hold")


def future_regressors(candidate: Candidate) -> Iterator[Finding]:
    return missing_regressors(candidate.dataset, slice(len(candidate.dataset.panel.counts), None), "forecast")


def earlier_cutoff(candidate: Candidate) -> Iterator[Finding]:
    """Hold a forecast from well before the published one, as when a table is read while it is reloaded."""
    panel, issued = candidate.dataset.panel, candidate.dataset.issued
    if not issued or (last := issued[-1].metadata).grid != grid_of(panel):
        return
    period, ends = judged_by(panel), np.array([panel.stamps[-1], last.cutoff_time])
    now, then = ends if panel.times is None else period.number(ends)
    if then - now > MOST_RETREAT:
        ends_now, ended = panel.calendar.period.labels(ends)
        cause = f"the data now ends with {ends_now}, and the published forecast has seen up to {ended}"
        yield Finding(f"{cause}. Restore the rows; if they were wrong, publish once with --force", "hold")


def doubts_with(code: str, candidate: Candidate) -> Iterator[Finding]:
    """Pass on what the forecast's own inputs and sums have given cause to doubt."""
    return (doubt for doubt in candidate.doubts if doubt.code == code)


def drift(candidate: Candidate) -> Iterator[Finding]:
    """Warn if the one-step RMSE was well above the expected RMSE in most of the recent forecasts."""
    errors, expected = candidate.live_rmses[-DRIFT_PERIODS:], candidate.expected_rmse
    if expected and len(errors) == DRIFT_PERIODS and np.quantile(errors, 0.25) > DRIFT * expected:
        yield Finding(
            f"accuracy has drifted: over the last {DRIFT_PERIODS} forecasts, the usual one-step RMSE was "
            f"{np.median(errors):.4g}, against the {expected:.4g} that was expected"
        )


def volume(candidate: Candidate) -> Iterator[Finding]:
    """Warn of unusually high or low trip totals since the previous forecast, except in a built-in study."""
    since = candidate.previous.cutoff_time if candidate.previous else None
    if candidate.dataset.study.argument in builtin.names():
        return
    dataset = candidate.dataset
    unaccepted = without_periods(dataset.judged, dataset.is_accepted)
    if at_events := [
        place for event in dataset.events for place in event.places
    ]:  # whose gaps would move the total
        sides = (np.isin(side, at_events) for side in (unaccepted.origins, unaccepted.destinations))
        unaccepted = masked(unaccepted, *(np.tile(side, (len(unaccepted.counts), 1)) for side in sides))
    if dataset.seasons:  # the total jumps whenever such a place opens or closes
        seasonal = dataset.seasons.seasonal_places(len(unaccepted.origins))
        unaccepted = masked(unaccepted, *(np.tile(side, (len(unaccepted.counts), 1)) for side in seasonal))
    if unusual := unusual_periods(unaccepted, since)[-MOST_NAMED:]:
        found = [f"{label} has {total:,.0f}, against a usual {usual:,.0f}" for label, total, usual in unusual]
        remedy = "If rows are lacking, write missing, closed or settle in [series]"
        yield Finding(
            f"unusual volume: {'; '.join(found)}. {remedy}", periods=[unusual[0].label, unusual[-1].label]
        )


def top_places(candidate: Candidate) -> Iterator[Finding]:
    """Warn if the busiest places, which the setting `top` selects, differ from the previous forecast's."""
    panel, previous = candidate.dataset.panel, candidate.previous
    if not (previous and candidate.dataset.study.series.top):
        return
    sides = ((previous.origins, panel.origins), (previous.destinations, panel.destinations))
    came = sorted({place for old, new in sides for place in set(new) - set(old)})
    went = sorted({place for old, new in sides for place in set(old) - set(new)})
    if came and went:
        origins, destinations = ([place for place in old if place != panel.pool] for old, _ in sides)
        is_square = origins == destinations
        keys = {"places": origins} if is_square else {"origins": origins, "destinations": destinations}
        yield Finding(
            f"the top places have changed: {some(came)} in, {some(went)} out. To keep the earlier ones, "
            f"replace top in [series] with {' and '.join(toml_line(*key) for key in keys.items())}",
            places=came + went,
        )
