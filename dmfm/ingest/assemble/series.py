"""Assembling the panel from the tallies, with an account of every row that is kept or dropped."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dmfm.checks.finding import Finding
from dmfm.errors import InputError, some
from dmfm.ingest.assemble import refusals
from dmfm.ingest.assemble.activity import Activity
from dmfm.ingest.assemble.labels import Spellings
from dmfm.ingest.assemble.network import BLANK, Entries, Network
from dmfm.ingest.assemble.places import Places, choose_places, describe_absent
from dmfm.ingest.assemble.tallies import Tallies
from dmfm.ingest.assemble.timeline import LEFT_OUT, Timeline
from dmfm.ingest.inputs import Inputs, UnreadableFile
from dmfm.ingest.tally import BLANK_PLACE, UNKNOWN_TRAVEL
from dmfm.provenance import Provenance, RowCounts, TripCounts
from dmfm.series.arrivals import LAGS
from dmfm.series.building import SparseSum, held, new_sum
from dmfm.series.closures import Closure, closed_places
from dmfm.series.counts import changed
from dmfm.series.panel import Panel, default_last, masked
from dmfm.series.seasons import seasons_off_in
from dmfm.study.keys import Gap, Study
from dmfm.time.periods import DAILY, MINUTE, Period, Times


@dataclass(frozen=True, eq=False)
class Assembly:
    """A new panel and everything that it was made from. The checks on files, rows and places read this."""

    study: Study
    inputs: Inputs
    unreadable_files: list[UnreadableFile]
    network: Network
    places: Places
    panel: Panel
    activity: Activity

    @cached_property
    def is_gap(self) -> np.ndarray:
        return self.panel.is_gap

    def is_excused(self, time: np.datetime64) -> bool:
        """Say whether the time is outside the series, or in a period that the study declares a gap."""
        times = self.network.timeline.times
        index = np.searchsorted(times, time, "right") - 1
        return bool(index < 0 or time >= self.panel.calendar.period.end(times[-1:])[0] or self.is_gap[index])

    @cached_property
    def empty_periods(self) -> Times:
        timeline = self.network.timeline
        times = timeline.empty_periods(self.is_gap)
        return times[~seasons_off_in(self.panel).has_network_off(times)] if len(times) else times


def assemble(study: Study, tallies: Tallies, inputs: Inputs, lenient: bool = False) -> Assembly:
    """Build a study's panel. If `lenient`, a few files whose rows cannot be read do not stop it."""
    unreadable = inputs.unreadable_files(tallies, study.series)
    gaps = [file.days for file in unreadable if len(file.days) and not file.has_earlier_tally]
    study = _with_gaps(study, gaps)
    refusals.require_readable(tallies, study.source.max_unreadable, lenient)
    network = survey(study, tallies, inputs)
    places = choose_places(study.series, network)
    panel, activity = sum_entries(network, places, study.series.sparse)
    panel = _with_missing(study.series.gaps, panel, network) if study.series.gaps else panel
    for name, tally in inputs.vanished.items():
        refusals.require_no_holes(name, tally, study.series, network.timeline)
    return Assembly(study, inputs, unreadable, network, places, panel, activity)


def survey(study: Study, tallies: Tallies, inputs: Inputs) -> Network:
    """Return the rows with the timeline and all the places that they have, before `top` or `places` apply."""
    settings = study.series
    refusals.require_rows(len(tallies.buckets), tallies.dropped, tallies.names)
    timeline = Timeline(settings, tallies.buckets, inputs.written(study.source.timezone))
    refusals.require_plausible_span(settings, timeline)
    spellings = Spellings(tallies.origins | tallies.destinations, settings.merge, settings.exclude)
    return Network(tallies, timeline, spellings, study.backtest.last or default_last(len(timeline.times)))


def sum_entries(network: Network, places: Places, asks_sparse: bool = False) -> tuple[Panel, Activity]:
    """Add each entry to its cell of a new panel, or count its rows as dropped."""
    tallies, timeline, (origins, destinations) = network.tallies, network.timeline, places.axes
    shape = (len(timeline.times), len(origins), len(destinations))
    refusals.require_size(timeline, shape)
    sums = new_sum(shape, tallies.buckets.rows.sum(), refusals.MOST_CELLS)
    row_of, column_of = (_positions(network.places, axis, places.pool) for axis in places.axes)
    late, activity = SparseSum((shape[0], LAGS, shape[2])), Activity.of_buckets(network)
    kept, among_named, dropped = 0, 0.0, tallies.dropped.copy()
    for entries in network:
        dropped.update(_rows_left_out(entries))
        activity.add(in_time := entries.kept())
        placed = in_time._replace(origin=row_of[in_time.origin], destination=column_of[in_time.destination])
        chosen = placed.kept()
        sums.add(
            np.ravel_multi_index((chosen.period, chosen.origin, chosen.destination), shape), chosen.total
        )
        late.add(*_late_arrivals(chosen, timeline.calendar.period, shape[2]))
        is_named = (chosen.origin < len(places.origins)) & (chosen.destination < len(places.destinations))
        among_named += chosen.total.sum(where=is_named & ~np.isnan(chosen.total))
        dropped["other places"] += int(placed.rows.sum() - chosen.rows.sum())
        kept += int(chosen.rows.sum())
    refusals.require_rows(kept, dropped, tallies.names, describe_absent(places, network))
    everywhere = network.traffic.overall[0].sum()
    provenance = Provenance(
        rows=RowCounts(tallies.read, kept, dict(sorted((+dropped).items()))),
        trips=TripCounts(float(everywhere), float(among_named), places.pool),
        unreadable=tallies.unreadable,
    )
    values = held(sums.result(), asks_sparse, refusals.MOST_CELLS)
    travel_times = late.result() if tallies.has_travel else None
    return Panel(
        values, timeline.times, origins, destinations, timeline.calendar, provenance, travel_times
    ), activity


def _late_arrivals(entries: Entries, period: Period, destinations: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions in a panel's `travel_times`, and the totals, of the entries that arrive later."""
    late = np.flatnonzero((entries.travel > 0) & (entries.travel != UNKNOWN_TRAVEL) & (entries.total > 0))
    left = entries.bucket[late].astype("M8[s]")
    lag = np.minimum(period.number(left + entries.travel[late] * MINUTE) - period.number(left), LAGS - 1)
    cells = (entries.period[late] * LAGS + lag) * destinations + entries.destination[late]
    return cells[lag > 0], entries.total[late][lag > 0]


def described_panel(assembly: Assembly, findings: list[Finding]) -> Panel:
    """Return the panel with its provenance complete."""
    timeline = assembly.network.timeline
    provenance = replace(
        assembly.panel.provenance,
        empty_periods=timeline.calendar.period.labels(assembly.empty_periods),
        incomplete_period=timeline.unfinished[-1].label if timeline.unfinished else None,
        findings=findings,
        inputs=assembly.inputs.records,
        file_ends=_file_ends(assembly.network, len(assembly.inputs.files)),
        simulated=assembly.study.source.simulate is not None,
    )
    return changed(assembly.panel, provenance=provenance)


def _with_gaps(study: Study, spans: list[Times]) -> Study:
    """Declare these days missing, so that the days of an unreadable file are gaps and never zeros."""
    gaps = [Gap.model_validate(dict(zip(("start", "end"), DAILY.labels(days[[0, -1]])))) for days in spans]
    series = study.series.model_copy(update={"missing": (*study.series.missing, *gaps)})
    return study.model_copy(update={"series": series})


def _rows_left_out(entries: Entries) -> dict[str, int]:
    in_time, place = entries.period >= 0, np.minimum(entries.origin, entries.destination)
    reasons = {name: entries.period == code for code, name in LEFT_OUT.items()}
    reasons[BLANK_PLACE] = in_time & (place == BLANK)
    reasons["excluded places"] = in_time & (place < 0) & (place != BLANK)
    return {name: int(entries.rows[applies].sum()) for name, applies in reasons.items()}


def _positions(places: list[str], axis: list[str], pool: str | None) -> np.ndarray:
    """Return each place's position on the axis. One that is not on it gets the pool's, or else -1."""
    index = {place: position for position, place in enumerate(axis)}
    elsewhere = index.get(pool, -1) if pool else -1
    return np.array([index.get(place, elsewhere) for place in places], int)


def _with_missing(gaps: Sequence[Gap], panel: Panel, network: Network) -> Panel:
    """Mark the routes from and to the gaps' places as missing."""
    spans, sides = as_closures(gaps, network.spellings), (panel.origins, panel.destinations)
    if unknown := {place for span in spans for place in span.places}.difference(network.places, *sides):
        raise InputError(
            f"missing or closed in [series] names {some(sorted(unknown))}, which the files do not have"
        )
    return masked(panel, *closed_places(spans, panel.calendar, network.timeline.times, sides))


def as_closures(gaps: Sequence[Gap], spellings: Spellings) -> list[Closure]:
    """Return a study's spans of time, with their places spelled as the series has them."""
    places = ([spellings.name(label) or "" for label in gap.places or ()] for gap in gaps)
    return [Closure.of(gap.model_dump() | {"places": own}) for gap, own in zip(gaps, places)]


def _file_ends(network: Network, files: int) -> list[str | None]:
    """Return when each file's last period ends, or None for a file that adds no rows."""
    timeline, last = network.timeline, dict[int, int]()
    for table in network.tallies:
        periods = timeline.period_index_of(table.tally)[table.tally.rows_by_bucket > 0]
        last[table.file] = periods.max(initial=last.get(table.file, -1))
    ends = timeline.calendar.period.end(timeline.times)
    return [str(ends[last[file]]) if last.get(file, -1) >= 0 else None for file in range(files)]
