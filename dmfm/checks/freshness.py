"""Checks made on every run: whether the data is old, late or stale, and what its side tables lack."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from dmfm.arrays import Mask
from dmfm.checks.finding import Finding
from dmfm.errors import some
from dmfm.ingest.assemble.activity import Activity
from dmfm.ingest.assemble.labels import Spellings
from dmfm.ingest.assemble.series import as_closures
from dmfm.ingest.inputs import Inputs
from dmfm.publish.issued import IssuedForecast, positions_among
from dmfm.series.closures import Closure, closed_places, until_reopening
from dmfm.series.events import Event, affected_places
from dmfm.series.panel import Panel, masked, without_periods
from dmfm.series.seasons import OffSeasons
from dmfm.sources.addresses import redact
from dmfm.sources.downloads import TallyReceipt
from dmfm.study.keys import Study
from dmfm.time.periods import DAY, SECOND, Times

LATE_BY = 3  # delivery intervals
RECENT = 12  # deliveries that show what is usual


class SeenTotals(NamedTuple):
    """The trips at all places in each period, with NaN where they are not trusted."""

    times: np.ndarray
    trips: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        positions = positions_among(times, self.times)
        return np.where(positions >= 0, self.trips[positions], np.nan)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Dataset:
    """The series and all that goes with it. The stages after the series read nothing else of the input."""

    study: Study
    panel: Panel
    activity: Activity
    inputs: Inputs = field(default_factory=Inputs)
    issued: list[IssuedForecast] = field(default_factory=list)  # the forecasts that earlier runs published
    seen: SeenTotals | None = None  # by the last of them
    seasons: OffSeasons = field(default_factory=OffSeasons.none)
    names: dict[str, str] = field(default_factory=dict)  # of the places
    regressors: np.ndarray | None = None  # a row for each period, and for each period of the forecast
    events: Sequence[Event] = ()
    set_aside: Mask | None = None  # the periods that the checks keep from the forecast
    findings: list[Finding] = field(default_factory=list)  # those to report; the provenance has old ones too

    @cached_property
    def settled(self) -> Panel:
        """The series without the periods whose rows are still arriving."""
        length = len(self.panel.counts)
        return without_periods(self.panel, np.arange(length) >= length - self.study.series.settle)

    @cached_property
    def trusted(self) -> Panel:
        """The series that the forecast sees."""
        return self.settled if self.set_aside is None else without_periods(self.settled, self.set_aside)

    @cached_property
    def judged(self) -> Panel:
        """The series that the checks see: the trusted one, with gaps in its seasons off and at its events."""
        panel, labels = self.trusted, (self.panel.origins, self.panel.destinations)
        if self.seasons:
            panel = masked(panel, *self.seasons.places_off(panel.stamps, len(panel.origins)))
        return (
            masked(panel, *affected_places(self.events, panel.calendar.period, panel.stamps, labels))
            if self.events
            else panel
        )

    @cached_property
    def has_network_event(self) -> Mask:
        """For each period, whether an event of the whole network can affect it."""
        whole = [event for event in self.events if not event.places]
        if not whole:
            return np.zeros(len(self.panel.counts), bool)
        return affected_places(whole, self.panel.calendar.period, self.panel.stamps, [[""]])[0][:, 0]

    @cached_property
    def is_season_off(self) -> Mask:
        """For each period, whether the whole network has a season off."""
        return (
            self.seasons.has_network_off(self.panel.stamps)
            if self.seasons
            else np.zeros(len(self.panel.counts), bool)
        )

    @cached_property
    def totals(self) -> SeenTotals:
        return SeenTotals(self.panel.stamps, np.where(self.trusted.is_gap, np.nan, self.activity.trips))

    @cached_property
    def is_accepted(self) -> Mask:
        spans = [Closure.of(span.model_dump()) for span in self.study.checks.accept]
        if self.panel.times is None or not spans:
            return np.zeros(len(self.panel.counts), bool)
        return closed_places(spans, self.panel.calendar, self.panel.times, [[""]])[0][:, 0]

    @cached_property
    def closures(self) -> list[Closure]:
        panel, settings = self.panel, self.study.series
        return as_closures(settings.closed, Spellings(panel.origins + panel.destinations, settings.merge, ()))

    @cached_property
    def coming(self) -> tuple[Times, Times]:
        """The periods that a closure of the whole network fills after the data, and then the horizon's."""
        calendar, times = self.panel.calendar, self.panel.times
        assert times is not None
        closed = until_reopening(self.closures, calendar, times[-1])
        horizon = self.study.forecast_horizon(calendar, len(times))
        return closed, calendar.after(closed[-1] if len(closed) else times[-1], horizon)

    def labels(self, periods: np.ndarray) -> list[str]:
        return self.panel.calendar.period.labels(self.panel.stamps[periods])


def old_data(dataset: Dataset) -> Iterator[Finding]:
    panel, limit = dataset.panel, dataset.study.checks.max_age_days
    if limit is None or panel.times is None or not len(last := panel.times[~panel.is_gap][-1:]):
        return
    now = datetime.now(ZoneInfo(dataset.study.source.timezone or "UTC")).replace(tzinfo=None)
    if (
        age := _days_of_service(dataset, panel.calendar.period.end(last)[0], np.datetime64(now, "s"))
    ) > limit:
        cause = f"the data is {age:.1f} days old: it ends with {panel.calendar.period.labels(last)[0]}"
        yield Finding(
            f"{cause}. Supply newer files, or raise max_age_days from {limit:g} in [checks]", "hold"
        )


def _days_of_service(dataset: Dataset, start: np.datetime64, stop: np.datetime64) -> float:
    """Count the days between two times, without the hours in which the whole network was closed."""
    if not len(hours := np.arange(start, stop, np.timedelta64(1, "h"))):
        return 0
    is_closed = dataset.seasons.has_network_off(hours)
    for closure in (each for each in dataset.closures if not each.places):
        is_closed |= (closure.start <= hours) & (hours < closure.stop)
    return float((stop - start) / DAY * (1 - is_closed.mean()))


def stale_files(dataset: Dataset) -> Iterator[Finding]:
    """Warn wherever a stored copy or tally is used because the original could not be had."""
    inputs, listing = dataset.inputs, dataset.inputs.listing
    if gone := [file for file in listing.files if file.is_gone]:
        where, names = redact(gone[0].location).rpartition("/")[0], [file.name for file in gone]
        yield Finding(f"no longer at {where}, so what was tallied earlier stands: {some(names)}")
    if stale := listing.with_new_query:
        yield Finding(f"the url's query has changed, but these could not be fetched again: {some(stale)}")
    if listing.failure:
        yield Finding(f"could not look for new files: {listing.failure}")
    if names := inputs.by_older_reader:
        yield Finding(f"tallied by an older dmfm, and not at hand to be read again: {some(names)}")


def stale_regressors(dataset: Dataset) -> Iterator[Finding]:
    if failure := dataset.inputs.regressors_failure:
        yield Finding(f"the regressors could not be fetched, so the last copy is used: {failure}")


def past_regressors(dataset: Dataset) -> Iterator[Finding]:
    return missing_regressors(dataset, slice(len(dataset.panel.counts)), "past")


def missing_regressors(dataset: Dataset, periods: slice, which: str) -> Iterator[Finding]:
    if dataset.regressors is not None and (count := np.isnan(dataset.regressors[periods]).any(axis=1).sum()):
        yield Finding(f"{count:,} {which} periods lack a regressor, so its mean stands in")


def unnamed_places(dataset: Dataset) -> Iterator[Finding]:
    panel, known = dataset.panel, {*dataset.names, dataset.panel.pool}
    unnamed = [place for place in dict.fromkeys(panel.origins + panel.destinations) if place not in known]
    if dataset.names and unnamed:
        yield Finding(f"names in [series] has no entry for {some(unnamed)}", places=unnamed)


def off_season(dataset: Dataset) -> Iterator[Finding]:
    """Warn if the coming dates had no trips in the one earlier year, unless the study closes some of them."""
    panel = dataset.panel
    if panel.times is None:
        return
    coming, labels = dataset.coming[1], (panel.origins, panel.destinations)
    is_listed = np.hstack(closed_places(dataset.closures, panel.calendar, coming, labels)).any(axis=1)
    if doubt := dataset.seasons.doubt(coming[~is_listed], labels):
        yield Finding(f"{doubt} in [series]")


def late_source(dataset: Dataset) -> Iterator[Finding]:
    """Warn if the next file of a study with `end = "latest"` is much later than its files usually are.

    Local times are compared with UTC, but that error is the same in the usual delay and in today's.
    """
    panel, inputs = dataset.panel, dataset.inputs
    ends = np.array(panel.provenance.file_ends, "M8[s]")
    if dataset.study.series.end != "latest" or np.isnat(ends).all():
        return
    if dataset.seasons.has_network_off(np.array(["now"], "M8[s]"))[0]:
        return
    end, interval = np.nanmax(ends), _delivery_interval(panel, inputs, ends[~np.isnat(ends)])
    delays = _file_delays(ends, inputs.receipts, interval) or _forecast_delays(panel, dataset.issued)
    usual = max(np.median(delays[-RECENT:]), 0 * DAY) if delays else 0 * DAY
    if (overdue := np.datetime64("now") - (end + interval) - usual) > LATE_BY * interval:
        last_day = (end - SECOND).astype("M8[D]")
        yield Finding(
            f"{inputs.listing.awaited or 'newer data'} is overdue: it is {overdue / DAY:,.0f} days later "
            f"than usual, and the rows end on {last_day}. The source may have stopped or moved"
        )


def _delivery_interval(panel: Panel, inputs: Inputs, ends: Times) -> np.timedelta64:
    """Return how often data arrives: once for each file's span, or each period if the newest file grows."""
    least, span = max(panel.calendar.period.length, DAY), inputs.files[-1].span
    if span:
        is_growing = span[1] - ends.max() > max(3 * DAY, (span[1] - span[0]) / 10)
        return least if is_growing else max(span[1] - span[0], least)
    spacings = np.diff(np.unique(ends))
    return max(np.median(spacings[-RECENT:]), least) if len(spacings) > 1 else least


def _file_delays(
    ends: Times, receipts: Sequence[TallyReceipt], interval: np.timedelta64
) -> list[np.timedelta64]:
    """Return how long after its last period each file arrived, ignoring files that came in one batch."""
    known = ~np.isnat(ends)
    arrivals = np.array(
        [int(receipt.version.written or receipt.written or 0) for receipt in receipts], "M8[s]"
    )[known]
    came_alone = np.diff(arrivals, prepend=arrivals[0]) >= interval / 2
    return list((arrivals - ends[known])[came_alone])


def _forecast_delays(panel: Panel, issued: Sequence[IssuedForecast]) -> list[np.timedelta64]:
    """Return how long after its cutoff each earlier forecast was first issued."""
    firsts = {issue.metadata.cutoff_time: issue.metadata.issued_at for issue in reversed(issued)}
    return [
        np.datetime64(issued_at.replace(tzinfo=None), "s") - panel.calendar.period.end(np.array([cutoff]))[0]
        for cutoff, issued_at in sorted(firsts.items())
        if isinstance(cutoff, np.datetime64) and cutoff < panel.stamps[-1]
    ]
