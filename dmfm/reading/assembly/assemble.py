"""Join the files' tallies into the series, a file at a time, accounting for every row."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, datetime
from pathlib import Path

import numpy as np

from dmfm.errors import InputError, some
from dmfm.panel import Panel, default_last
from dmfm.periods import DAY, Times
from dmfm.provenance import Provenance, RowCounts, Unreadable
from dmfm.reading.assembly import audit
from dmfm.reading.assembly.places import choose_places
from dmfm.reading.tally import Tally, load_tally
from dmfm.reading.values import settle
from dmfm.study.keys import Gap, SeriesSettings, Study

OUTSIDE_SPAN, CLOSED = -1, -2


class Tallies:
    """The stored tallies under the one reading that all the files together support."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths, self.read = paths, 0
        self.warnings: list[str] = []
        dates, numbers = {}, {}
        for path in paths:
            stored = load_tally(path)
            self.warnings += stored.warnings
            for table in stored.tables:
                dates[table.name], numbers[table.name] = table.dates, table.numbers
                self.read += table.rows
        self.names, self.orders, self.marks = list(dates), settle("dates", dates), settle("numbers", numbers)
        if all(len(evidence.options) > 1 for evidence in numbers.values()):
            self.warnings += [
                f"{name}: {evidence.doubt!r} was read with {self.marks[name]!r} as the decimal mark; "
                "set decimal to confirm or change that"
                for name, evidence in numbers.items()
                if evidence.doubt
            ]

    def __iter__(self) -> Iterator[tuple[str, Tally]]:
        for path in self.paths:
            for table in load_tally(path).tables:
                yield table.name, table.readings[self.orders[table.name] + self.marks[table.name]]


class _Timeline:
    """The series' periods, and the one in which each step that has rows falls."""

    def __init__(self, settings: SeriesSettings, stamps: Times, until: np.datetime64 | None) -> None:
        calendar = settings.calendar
        self.stamps = stamps
        first = np.datetime64(settings.start, "s") if settings.start else stamps[0]
        last = _through(settings.end) if isinstance(settings.end, date) else until or stamps[-1]
        self.times = calendar.between(first, last)
        self.periods = np.searchsorted(self.times, calendar.period.floor(stamps))
        self.periods[~calendar.is_open(stamps)] = CLOSED
        self.periods[(stamps < first) | (stamps > last)] = OUTSIDE_SPAN

    def periods_of(self, tally: Tally) -> np.ndarray:
        return self.periods[np.searchsorted(self.stamps, tally.starts)][tally.step]


def assemble(study: Study, paths: Sequence[Path], published_until: np.datetime64 | None) -> Panel:
    settings, calendar, tallies = study.series, study.series.calendar, Tallies(paths)
    dropped, unreadable, stamps, seen = _survey(tallies)
    warnings = tallies.warnings + audit.check_unreadable(
        unreadable, tallies.read, study.source.max_unreadable
    )
    audit.require_rows(len(stamps), dropped, tallies.names)

    warnings += audit.idle_rules(study.source.drop, dropped)

    timeline = _Timeline(settings, stamps, published_until)
    times = timeline.times
    audit.check_business_days(calendar, timeline.stamps, timeline.periods == CLOSED)
    training = max(1, len(times) - (study.backtest.last or default_last(len(times))))
    origins, destinations = choose_places(settings, *_traffic(tallies, timeline, training))
    audit.check_size(settings, times, timeline.stamps, shape := (len(times), len(origins), len(destinations)))
    panel = Panel(np.zeros(shape), times, origins, destinations, calendar)

    kept = sum(_add(tally, timeline, panel, dropped) for _, tally in tallies)
    if unseen := [label for label in dict.fromkeys(origins + destinations) if label not in seen]:
        warnings.append(f"no rows name the places {some(unseen)}; the files have {some(sorted(seen))}")
    audit.require_rows(kept, dropped, tallies.names, warnings[-1] if unseen else "")
    for gap in settings.missing:
        _mark(gap, timeline, panel, seen)

    accounted_for = np.isin(np.arange(len(times)), timeline.periods) | np.isnan(panel.values).all(axis=(1, 2))
    counted = timeline.stamps[timeline.periods >= 0]
    if empty := calendar.period.labels(times[~accounted_for]):
        advice = audit.advice_on_empty(calendar, times, counted)
        warnings.append(f"periods with no rows ({len(empty):,}) count as zero: {some(empty)}; {advice}")
    if incomplete := audit.incomplete_end(panel.values, times, calendar, counted):
        warnings.append(f"the last period, {incomplete}, looks incomplete; set end to leave it out")
    provenance = Provenance(
        rows=RowCounts(tallies.read, kept, dict(sorted((+dropped).items()))),
        unreadable=unreadable,
        empty_periods=empty,
        incomplete_period=incomplete,
        warnings=warnings,
    )
    return replace(panel, provenance=provenance)


def _survey(tallies: Tallies) -> tuple[Counter[str], list[Unreadable], np.ndarray, set[str]]:
    """The rows dropped so far, those of them that were unreadable, the steps with rows, and the labels."""
    dropped, unreadable, stamps, labels = Counter[str](), [], np.empty(0, "M8[s]"), set[str]()
    for name, tally in tallies:
        dropped.update(tally.dropped)
        labels.update(tally.origins, tally.destinations)
        stamps = np.union1d(stamps, tally.starts)
        for reason, example in tally.examples.items():
            unreadable.append(Unreadable(name, reason, tally.dropped[reason], example))
    return dropped, unreadable, stamps, labels


def _traffic(tallies: Tallies, timeline: _Timeline, training: int) -> tuple[Counter[str], Counter[str]]:
    """What leaves and reaches each place in the first `training` periods."""
    leaving, arriving = Counter[str](), Counter[str]()
    for _, tally in tallies:
        period = timeline.periods_of(tally)
        amounts = np.nan_to_num(tally.total) * ((period >= 0) & (period < training))
        sides = (leaving, tally.origins, tally.origin), (arriving, tally.destinations, tally.destination)
        for totals, labels, index in sides:
            totals.update(dict(zip(labels, np.bincount(index, amounts, len(labels)))))
    return leaving, arriving


def _add(tally: Tally, timeline: _Timeline, panel: Panel, dropped: Counter[str]) -> int:
    """Add a tally to the series and the rest of its rows to `dropped`; return the rows kept."""
    period, rows = timeline.periods_of(tally), tally.rows.astype(int)
    origin = _positions(tally.origins, panel.origins)[tally.origin]
    destination = _positions(tally.destinations, panel.destinations)[tally.destination]
    keep = (period >= 0) & (origin >= 0) & (destination >= 0)
    dropped["outside start and end"] += int(rows[period == OUTSIDE_SPAN].sum())
    dropped["not a business day"] += int(rows[period == CLOSED].sum())
    dropped["other places"] += int(rows[(period >= 0) & ~keep].sum())
    np.add.at(panel.values, (period[keep], origin[keep], destination[keep]), tally.total[keep].astype(float))
    return int(rows[keep].sum())


def _mark(gap: Gap, timeline: _Timeline, panel: Panel, seen: set[str]) -> None:
    """A period is missing if any part of it is."""
    times, origins, destinations = timeline.times, panel.origins, panel.destinations
    if unknown := set(gap.places or ()) - seen - {*origins, *destinations}:
        raise InputError(f"missing in [series] names {some(sorted(unknown))}, which the files do not have")
    start = (
        np.searchsorted(times, panel.calendar.period.floor(np.array([gap.start], "M8[s]"))[0])
        if gap.start
        else 0
    )
    stop = np.searchsorted(times, _through(gap.end), "right") if gap.end else len(times)
    panel.values[start:stop, np.isin(origins, gap.places or origins)] = np.nan
    panel.values[start:stop, :, np.isin(destinations, gap.places or destinations)] = np.nan


def _through(end: date | datetime) -> np.datetime64:
    """The last moment of an inclusive end."""
    return np.datetime64(end, "s") + (0 * DAY if isinstance(end, datetime) else DAY - np.timedelta64(1, "s"))


def _positions(labels: list[str], chosen: list[str]) -> np.ndarray:
    index = {label: position for position, label in enumerate(chosen)}
    return np.array([index.get(label, -1) for label in labels], int)
