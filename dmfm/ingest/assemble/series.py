"""Join the files' tallies into the panel, a file at a time, accounting for every row."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dmfm.errors import InputError, some
from dmfm.ingest.assemble import audit
from dmfm.ingest.assemble.ending import Now
from dmfm.ingest.assemble.faults import Recent, find_faults, of_overlaps
from dmfm.ingest.assemble.labels import Spellings
from dmfm.ingest.assemble.network import BLANK, Entries, Network, Traffic
from dmfm.ingest.assemble.overlaps import overlaps
from dmfm.ingest.assemble.places import Places, choose_places
from dmfm.ingest.assemble.suspects import find_suspects
from dmfm.ingest.assemble.tallies import Tallies
from dmfm.ingest.assemble.timeline import LEFT_OUT, Timeline
from dmfm.ingest.tally import BLANK_PLACE
from dmfm.panel import Panel, default_last
from dmfm.provenance import Provenance, RowCounts, TripCounts
from dmfm.study.keys import Gap, Study


class Assembly(NamedTuple):
    panel: Panel
    timeline: Timeline
    recent: Recent


def assemble(study: Study, tallies: Tallies, now: Now, lenient: bool = False) -> Assembly:
    """If `lenient`, a few files whose rows cannot be read do not stop it."""
    warnings = _source_warnings(study, tallies, lenient)
    network = survey(study, tallies, now)
    traffic = network.traffic
    timeline, places = network.timeline, choose_places(study.series, network)
    panel = _filled_panel(places, network, traffic, tallies)
    for gap in study.series.missing:
        _mark(gap, panel, network)

    suspects = find_suspects(network, traffic, set(network.places if places.pool else places.named))
    recent = Recent(timeline, panel.is_gap)
    chosen = np.array([np.isin(network.places, axis) for axis in (places.origins, places.destinations)])
    faults = find_faults(tallies, network, traffic, chosen, recent)
    if not study.source.id:
        faults += of_overlaps(overlaps(tallies), recent)
    empty = audit.empty_periods(timeline, panel.is_gap)
    provenance = replace(
        panel.provenance,
        empty_periods=timeline.calendar.period.labels(empty),
        incomplete_period=timeline.unfinished,
        faults=[fault.message for fault in faults if recent.holds(fault)],
        warnings=[
            *warnings,
            *timeline.warnings,
            *audit.part_first_period(timeline),
            *_absent_places(places, network),
            *suspects.warnings,
            *(fault.message for fault in faults),
            *audit.about_empty_periods(timeline, empty),
        ],
    )
    return Assembly(replace(panel, provenance=provenance), timeline, recent)


def survey(study: Study, tallies: Tallies, now: Now) -> Network:
    """The periods and all the places, before any is chosen."""
    settings = study.series
    audit.require_rows(len(tallies.buckets), tallies.dropped, tallies.names)
    timeline = Timeline(settings, tallies.buckets, now)
    audit.check_span(settings, timeline)
    spellings = Spellings(tallies.origins | tallies.destinations, settings.merge, settings.exclude)
    return Network(tallies, timeline, spellings, study.backtest.last or default_last(len(timeline.times)))


def _filled_panel(places: Places, network: Network, traffic: Traffic, tallies: Tallies) -> Panel:
    timeline, (origins, destinations), dropped = network.timeline, places.axes, tallies.dropped.copy()
    audit.check_size(timeline, shape := (len(timeline.times), len(origins), len(destinations)))
    panel = Panel(np.zeros(shape), timeline.times, origins, destinations, timeline.calendar)
    kept = _fill(panel, network, dropped, places.pool)
    audit.require_rows(kept, dropped, tallies.names, "; ".join(_absent_places(places, network)))
    named = panel.values[:, : len(places.origins), : len(places.destinations)]
    provenance = Provenance(
        rows=RowCounts(tallies.read, kept, dict(sorted((+dropped).items()))),
        trips=TripCounts(
            float(traffic.overall[0].sum()), float(named.sum(where=~np.isnan(named))), places.pool
        ),
        unreadable=tallies.unreadable,
    )
    return replace(panel, provenance=provenance)


def _source_warnings(study: Study, tallies: Tallies, lenient: bool) -> list[str]:
    source = study.source
    return [
        *tallies.warnings,
        *audit.check_unreadable(tallies, source.max_unreadable, lenient),
        *audit.idle_rules(source.drop, tallies.dropped),
        *audit.doubtful_zones(source.timezone, tallies.zones),
    ]


def _fill(panel: Panel, network: Network, dropped: Counter[str], pool: str | None) -> int:
    """Add the entries to the panel, and the rows of the rest to `dropped`; return the rows kept."""
    row_of, column_of = (
        _positions(network.places, axis, pool) for axis in (panel.origins, panel.destinations)
    )
    kept = 0
    for entries in network:
        dropped.update(_left_out(entries))
        period, origin, destination, total, rows, _ = entries.kept()
        row, column = row_of[origin], column_of[destination]
        chosen = (row >= 0) & (column >= 0)
        cells = np.ravel_multi_index((period[chosen], row[chosen], column[chosen]), panel.values.shape)
        np.add.at(panel.values.reshape(-1), cells, total[chosen])
        dropped["other places"] += int(rows[~chosen].sum())
        kept += int(rows[chosen].sum())
    return kept


def _left_out(entries: Entries) -> dict[str, int]:
    in_time, place = entries.period >= 0, np.minimum(entries.origin, entries.destination)
    reasons = {name: entries.period == code for code, name in LEFT_OUT.items()}
    reasons[BLANK_PLACE] = in_time & (place == BLANK)
    reasons["excluded places"] = in_time & (place < 0) & (place != BLANK)
    return {name: int(entries.rows[applies].sum()) for name, applies in reasons.items()}


def _positions(places: list[str], axis: list[str], pool: str | None) -> np.ndarray:
    index = {place: position for position, place in enumerate(axis)}
    elsewhere = index.get(pool, -1) if pool else -1
    return np.array([index.get(place, elsewhere) for place in places], int)


def _absent_places(places: Places, network: Network) -> list[str]:
    """Those that the study names and the files do not."""
    listed = [place for place in places.named if place not in network.index]
    absent = listed + network.spellings.unused
    return (
        [f"no rows name the places {some(absent)}; the files have {some(network.places)}"] if absent else []
    )


def _mark(gap: Gap, panel: Panel, network: Network) -> None:
    places = [network.spellings.name(label) for label in gap.places or ()]
    if unknown := set(places) - {*network.places, *panel.origins, *panel.destinations}:
        raise InputError(f"missing in [series] names {some(sorted(unknown))}, which the files do not have")
    periods = panel.values[network.timeline.covered_by(gap)]
    periods[:, np.isin(panel.origins, places or panel.origins)] = np.nan
    periods[:, :, np.isin(panel.destinations, places or panel.destinations)] = np.nan
