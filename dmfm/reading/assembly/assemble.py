"""Join the files' tallies into the panel, a file at a time, accounting for every row."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dmfm.errors import InputError, some
from dmfm.panel import Panel, default_last
from dmfm.provenance import Provenance, RowCounts
from dmfm.reading.assembly import audit
from dmfm.reading.assembly.ending import Now
from dmfm.reading.assembly.faults import Recent, find_faults, of_overlaps
from dmfm.reading.assembly.labels import Spellings
from dmfm.reading.assembly.places import choose_places
from dmfm.reading.assembly.repeats import overlaps
from dmfm.reading.assembly.suspects import Suspects, find_suspects
from dmfm.reading.assembly.tallies import Tallies
from dmfm.reading.assembly.timeline import LEFT_OUT, Timeline
from dmfm.reading.assembly.traffic import BLANK, Entries, Network, Traffic
from dmfm.reading.tally import BLANK_PLACE
from dmfm.study.keys import Gap, Study


class Assembly(NamedTuple):
    panel: Panel
    timeline: Timeline
    suspects: Suspects
    recent: Recent


def assemble(study: Study, tallies: Tallies, now: Now, lenient: bool = False) -> Assembly:
    """If `lenient`, a few files whose rows cannot be read do not stop it."""
    settings, dropped = study.series, tallies.dropped.copy()
    warnings = _source_warnings(study, tallies, lenient)
    audit.require_rows(len(tallies.steps), dropped, tallies.names)

    timeline = Timeline(settings, tallies.steps, now)
    audit.check_span(settings, timeline)
    times = timeline.times
    spellings = Spellings(tallies.origins | tallies.destinations, settings.merge, settings.exclude)
    network = Network(tallies, timeline, spellings)
    traffic = Traffic.of(network, max(1, len(times) - (study.backtest.last or default_last(len(times)))))
    origins, destinations = choose_places(settings, network, traffic)
    shape = (len(times), len(origins), len(destinations))
    audit.check_size(timeline, shape)

    panel = Panel(np.zeros(shape), times, origins, destinations, timeline.calendar)
    kept = _fill(panel, network, dropped)
    absent = _absent_places(panel, network)
    audit.require_rows(kept, dropped, tallies.names, "; ".join(absent))
    for gap in settings.missing:
        _mark(gap, panel, network)

    suspects = find_suspects(network, traffic, {*origins, *destinations})
    warnings += timeline.warnings + audit.part_first_period(timeline) + absent + suspects.warnings
    recent = Recent(timeline, panel.is_gap)
    chosen = np.array([np.isin(network.places, axis) for axis in (origins, destinations)])
    faults = find_faults(tallies, network, traffic, chosen, recent)
    if not study.source.id:
        faults += of_overlaps(overlaps((part.name, part.tally) for part in tallies), recent)
    warnings += [fault.message for fault in faults]
    empty = audit.empty_periods(timeline, panel.is_gap)
    labels = timeline.calendar.period.labels(empty)
    if labels:
        advice = audit.advice_on_empty(timeline, empty)
        warnings.append(f"periods with no rows ({len(labels):,}) count as zero: {some(labels)}; {advice}")
    provenance = Provenance(
        rows=RowCounts(tallies.read, kept, dict(sorted((+dropped).items()))),
        unreadable=tallies.unreadable,
        empty_periods=labels,
        incomplete_period=timeline.unfinished,
        warnings=warnings,
        faults=[fault.message for fault in faults if recent.holds(fault)],
    )
    return Assembly(replace(panel, provenance=provenance), timeline, suspects, recent)


def _source_warnings(study: Study, tallies: Tallies, lenient: bool) -> list[str]:
    source = study.source
    return [
        *tallies.warnings,
        *audit.check_unreadable(tallies, source.max_unreadable, lenient),
        *audit.idle_rules(source.drop, tallies.dropped),
        *audit.doubtful_zones(source.timezone, tallies.zones),
    ]


def _fill(panel: Panel, network: Network, dropped: Counter[str]) -> int:
    """Add the entries to the panel, and the rows of the rest to `dropped`; return the rows kept."""
    row_of, column_of = (_positions(network.places, axis) for axis in (panel.origins, panel.destinations))
    kept = 0
    for entries in network:
        dropped.update(_left_out(entries))
        _, period, origin, destination, total, rows = entries.counted()
        row, column = row_of[origin], column_of[destination]
        chosen = (row >= 0) & (column >= 0)
        np.add.at(panel.values, (period[chosen], row[chosen], column[chosen]), total[chosen])
        dropped["other places"] += int(rows[~chosen].sum())
        kept += int(rows[chosen].sum())
    return kept


def _left_out(entries: Entries) -> dict[str, int]:
    in_time, place = entries.period >= 0, np.minimum(entries.origin, entries.destination)
    reasons = {name: entries.period == code for code, name in LEFT_OUT.items()}
    reasons[BLANK_PLACE] = in_time & (place == BLANK)
    reasons["excluded places"] = in_time & (place < 0) & (place != BLANK)
    return {name: int(entries.rows[applies].sum()) for name, applies in reasons.items()}


def _positions(places: list[str], axis: list[str]) -> np.ndarray:
    index = {place: position for position, place in enumerate(axis)}
    return np.array([index.get(place, -1) for place in places], int)


def _absent_places(panel: Panel, network: Network) -> list[str]:
    """Those that the study names and the files do not."""
    listed = [
        place for place in dict.fromkeys(panel.origins + panel.destinations) if place not in network.index
    ]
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
