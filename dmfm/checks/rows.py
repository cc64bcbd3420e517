"""Checks on the rows' values and times: what was dropped, and which periods have none."""

from collections.abc import Iterator

import numpy as np

from dmfm.checks.finding import Finding
from dmfm.errors import counted, some
from dmfm.ingest.assemble.refusals import describe_unreadable
from dmfm.ingest.assemble.series import Assembly
from dmfm.ingest.assemble.timeline import STRAY, Timeline
from dmfm.ingest.tally import AT_ZERO, BLANK_COUNT, BLANK_PLACE, BLANK_TIME, OUTSIDE_HOURS, OUTSIDE_ZONES
from dmfm.study.keys import as_tuple, rule_name
from dmfm.time.frequency import first_days_only
from dmfm.time.periods import DAILY, DAY, Times, weekday

MOST_LISTED = 10  # empty periods; of more, the latest are named
LOSSES = (BLANK_TIME, BLANK_PLACE, BLANK_COUNT, AT_ZERO, OUTSIDE_ZONES)
FEW_DROPPED = 0.03  # the share of rows that may be lost in these ways without a warning
FEW_UNTIMED = 0.01  # the share of rows that may lack a usable arrival without a warning


def unreadable_rows(assembly: Assembly) -> Iterator[Finding]:
    if assembly.network.tallies.unreadable:
        yield Finding(describe_unreadable(assembly.network.tallies))


def dropped_rows(assembly: Assembly) -> Iterator[Finding]:
    """Warn if many rows lack a time, a place or a count, even if that share has always been the same."""
    tallies = assembly.network.tallies
    lost = {reason: tallies.dropped[reason] for reason in LOSSES if tallies.dropped[reason]}
    if (share := sum(lost.values()) / (tallies.read - tallies.dropped[OUTSIDE_HOURS])) > FEW_DROPPED:
        reasons = ", ".join(f"{rows:,} {reason}" for reason, rows in lost.items())
        yield Finding(
            f"{share:.0%} of the rows are dropped, and their trips are not forecast: {reasons}. Look for "
            "formulas that were never calculated, or for places that the stations or zones lack"
        )


def arrival_times(assembly: Assembly) -> Iterator[Finding]:
    tallies = assembly.network.tallies
    if tallies.unknown_travel > FEW_UNTIMED * tallies.buckets.rows.sum():
        yield Finding(
            f"{counted(tallies.unknown_travel, 'row')} have an arrival that is blank, unreadable, before the "
            "departure or a month after it, and count as arriving when they leave; check arrival_time, or "
            "that duration is in seconds"
        )


def decimal_mark(assembly: Assembly) -> Iterator[Finding]:
    """Warn if numbers such as 1,234 are ambiguous, so the decimal mark was guessed from the delimiter."""
    tallies = assembly.network.tallies
    if all(len(evidence.options) > 1 for evidence in tallies.numbers.values()):
        for name, example in ((name, each.doubt) for name, each in tallies.numbers.items() if each.doubt):
            cause = f"{example!r} was read with {tallies.marks[name]!r} as the decimal mark"
            yield Finding(f"{name}: {cause}; set decimal to confirm or change that")


def reused_ids(assembly: Assembly) -> Iterator[Finding]:
    if rows := assembly.network.tallies.id_conflicts:
        yield Finding(
            f"{counted(rows, 'row')} repeat an id at another time, and count once all the same; if the "
            "column does not tell trips apart across files, remove id from [source]"
        )


def unused_rules(assembly: Assembly) -> Iterator[Finding]:
    """Warn of `drop` rules that compare with text and match no row, since they are probably misspelt."""
    for rule in assembly.study.source.drop:
        if isinstance(as_tuple(rule[2])[0], str) and not assembly.network.tallies.dropped[rule_name(rule)]:
            yield Finding(f"the rule {rule_name(rule)!r} drops no rows; text must match exactly")


def time_zones(assembly: Assembly) -> Iterator[Finding]:
    timezone, zones = assembly.study.source.timezone, assembly.network.tallies.zones
    if not zones or None in zones.values():  # the first release's tallies did not record them
        return
    written = {zone for table in zones.values() for zone in table or ()}
    if timezone and not written:
        cause = "no time in the files has an offset or a zone"
        yield Finding(f'timezone = "{timezone}" changes nothing, since {cause}; they are taken as local')
    if not timezone and (len(written) > 2 or ("UTC" in written and written - {"UTC", "+00:00"})):
        names = some(sorted(written))
        yield Finding(f"the times are in several zones ({names}); set timezone in [source] to line them up")


def stray_dates(assembly: Assembly) -> Iterator[Finding]:
    timeline = assembly.network.timeline
    if strays := timeline.buckets.where(timeline.is_stray):
        days = DAILY.labels(np.unique(DAILY.floor(strays.starts)))
        rows = f"{counted(strays.rows.sum(), 'row')} with stray dates, far from the rest: {some(days)}"
        set_aside = f"set aside {rows}; to keep them, set start and end in [series]"
        yield Finding(
            set_aside if STRAY in timeline.period_index else f"kept {rows}",
            periods=[days[0], days[-1]],
            kind="history",
        )


def unfinished_period(assembly: Assembly) -> Iterator[Finding]:
    for label, rows, cause, is_kept in assembly.network.timeline.unfinished:
        kept = f"{label} looks incomplete, as {cause}; set end to leave it out"
        set_aside = f"set aside the unfinished last period, {label}, with {counted(rows, 'row')}: {cause}"
        yield Finding(
            kept if is_kept else f"{set_aside}; to keep it, set end in [series]", periods=[label, label]
        )


def partial_first_period(assembly: Assembly) -> Iterator[Finding]:
    """Warn if daily rows are summed to weeks or longer periods, and start in the middle of the first."""
    timeline = assembly.network.timeline
    calendar, times, days = timeline.calendar, timeline.times, np.unique(DAILY.floor(timeline.kept_starts))
    if not calendar.period.spans_days or len(times) < 2 or np.median(np.diff(days)) > DAY:
        return
    missed = calendar.daily.between(times[0], days[0])[:-1]
    if np.isin(weekday(missed), weekday(days)).any() and days[0] < times[1]:
        first, second = calendar.period.labels(times[:1])[0], DAILY.labels(times[1:2])[0]
        message = f"the first period, {first}, lacks its first days; to leave it out, set start = {second}"
        yield Finding(message, periods=[first, first])


def empty_periods(assembly: Assembly) -> Iterator[Finding]:
    if labels := assembly.panel.calendar.period.labels(assembly.empty_periods):
        advice = _likeliest_remedy(assembly.network.timeline, assembly.empty_periods)
        latest = some(labels if len(labels) <= MOST_LISTED else labels[::-1], MOST_LISTED)
        message = f"periods with no rows ({len(labels):,}) count as zero: {latest}; {advice}"
        yield Finding(message, periods=[labels[0], labels[-1]], kind="history")


def _likeliest_remedy(timeline: Timeline, empty: Times) -> str:
    period, times, buckets = timeline.calendar.period, timeline.times, timeline.kept_starts
    if coarser := timeline.coarser_period:
        return f'the rows are about one {coarser.noun} apart, so try every = "{coarser.name}" in [series]'
    if pattern := first_days_only(buckets):
        return f'{pattern}, so try every = "month" in [series]'
    first, last = period.floor(buckets[[0, -1]])
    if first > times[0] + DAY or last < times[-1] - DAY:
        span = " to ".join(period.labels(buckets[[0, -1]]))
        return f"the rows run from {span} only, so check start and end"
    if not period.spans_days and len(empty) > 2 and not timeline.calendar.is_working_day(empty).any():
        return 'all are days off, so try days = "business" in [series]'
    return "if they are gaps, list them under missing in [series], so that the backtest skips them too"
