"""Checks on a series as it is assembled: what stops a run, and what earns a warning."""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import date
from math import prod

import numpy as np

from dmfm.errors import InputError, some
from dmfm.ingest.assemble.tallies import Tallies
from dmfm.ingest.assemble.timeline import Timeline
from dmfm.study.keys import Rule, SeriesSettings, as_tuple, rule_name
from dmfm.time.frequency import first_days_only, infer_period
from dmfm.time.periods import DAILY, DAY, Period, Times, weekday

MOST_CELLS = 100_000_000
FEW_FILES = 2  # or a tenth of them
LONGEST_SILENCE = 3650 * DAY
SHUT = 2 / 3  # a time of day or of the week is one of closure if it is empty this often


def are_few(broken: int, files: int) -> bool:
    """Whether these are bad files among good ones, rather than a study that misreads them all."""
    return broken < files and broken <= max(FEW_FILES, files // 10)


def check_unreadable(tallies: Tallies, limit: float, lenient: bool) -> list[str]:
    unreadable, read = tallies.unreadable, tallies.read
    if not unreadable:
        return []
    count, worst = sum(item.rows for item in unreadable), max(unreadable, key=lambda item: item.rows)
    summary = (
        f"{count:,} of {read:,} rows cannot be read, such as {worst.example!r} in {worst.file} "
        f"({worst.reason})"
    )
    worst_files = [part.name for part in tallies if part.unreadable > limit * part.read]
    if count > limit * read and not (lenient and are_few(len(worst_files), len(tallies.names))):
        raise InputError(
            f"{summary}. That is above the limit of {100 * limit:g}%: mend the file, or set time_format, "
            "decimal or max_unreadable in [source]"
        )
    return [summary]


def require_rows(kept: int, dropped: Counter[str], files: Sequence[str], hint: str = "") -> None:
    if not kept:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in (+dropped).most_common())
        cause = (
            f"all {dropped.total():,} rows were dropped: {reasons}"
            if dropped.total()
            else "there are no rows below the header"
        )
        raise InputError(f"{some(files)}: {cause}; {hint or 'check the study against the files'}")


def check_size(timeline: Timeline, shape: tuple[int, int, int]) -> None:
    if (cells := prod(shape)) > MOST_CELLS:
        span = " to ".join(timeline.calendar.period.labels(timeline.times[[0, -1]]))
        raise InputError(
            f"the series would be {shape[0]:,} periods ({span}) x {shape[1]:,} x {shape[2]:,} places, or "
            f"{cells:,} cells; the limit is {MOST_CELLS:,}. In [series], set start and end, a smaller top, "
            "or a longer every"
        )


def check_span(settings: SeriesSettings, timeline: Timeline) -> None:
    buckets = timeline.kept_starts
    jump = max(np.diff(buckets), default=0 * DAY)
    if not (settings.start and isinstance(settings.end, date)) and jump > LONGEST_SILENCE:
        span = " to ".join(timeline.calendar.period.labels(buckets[[0, -1]]))
        raise InputError(
            f"the rows run from {span} with {jump // (365 * DAY)} empty years between, so some dates are "
            "strays; set start and end in [series]"
        )


def idle_rules(rules: Sequence[Rule], dropped: Counter[str]) -> list[str]:
    """A rule on text that drops nothing is probably misspelt; one on numbers may just find no dirt."""
    names = [rule_name(rule) for rule in rules if isinstance(as_tuple(rule[2])[0], str)]
    return [
        f"the rule {name!r} drops no rows; text must match exactly" for name in names if not dropped[name]
    ]


def doubtful_zones(timezone: str | None, zones: Mapping[str, list[str] | None]) -> list[str]:
    if not zones or None in zones.values():
        return []
    written = {zone for table in zones.values() for zone in table or ()}
    if timezone and not written:
        return [
            f'timezone = "{timezone}" changes nothing, since no time in the files has an offset or a zone; '
            "they are taken as local"
        ]
    is_mixed = len(written) > 2 or ("UTC" in written and written - {"UTC", "+00:00"})
    if is_mixed and not timezone:
        return [
            f"the times are in several zones ({some(sorted(written))}); set timezone in [source] to line "
            "them up"
        ]
    return []


def empty_periods(timeline: Timeline, is_gap: np.ndarray) -> Times:
    """Those with no rows that are not declared gaps, nor at a time when the system is usually shut."""
    times, period = timeline.times, timeline.calendar.period
    is_empty = ~np.isin(np.arange(len(times)), timeline.period_index) & ~is_gap
    if period.is_intraday and not _coarser_grid(timeline):
        for slots in (period.slot_of_day(times), period.slots(times)):
            occurrences, empties = np.bincount(slots), np.bincount(slots, is_empty)
            is_empty &= ~((occurrences > 1) & (empties >= np.maximum(SHUT * occurrences, 2)))[slots]
    return times[is_empty]


def _coarser_grid(timeline: Timeline) -> Period | None:
    period = infer_period(timeline.kept_starts) if len(timeline.kept_starts) > 2 else timeline.calendar.period
    return period if period.length > timeline.calendar.period.length else None


def about_empty_periods(timeline: Timeline, empty: Times) -> list[str]:
    if not len(empty):
        return []
    labels = some(timeline.calendar.period.labels(empty))
    return [
        f"periods with no rows ({len(empty):,}) count as zero: {labels}; {_advice_on_empty(timeline, empty)}"
    ]


def _advice_on_empty(timeline: Timeline, empty: Times) -> str:
    """The likeliest remedy."""
    period, times, buckets = timeline.calendar.period, timeline.times, timeline.kept_starts
    if coarser := _coarser_grid(timeline):
        return f'the rows are about one {coarser.noun} apart, so try every = "{coarser.name}" in [series]'
    if pattern := first_days_only(buckets):
        return f'{pattern}, so try every = "month" in [series]'
    first, last = period.floor(buckets[[0, -1]])
    if first > times[0] + DAY or last < times[-1] - DAY:
        return (
            f"the rows run from {' to '.join(period.labels(buckets[[0, -1]]))} only, so check start and end"
        )
    if not period.spans_days and len(empty) > 2 and not timeline.calendar.is_working_day(empty).any():
        return 'all are days off, so try days = "business" in [series]'
    return "if they are gaps, list them under missing in [series]"


def part_first_period(timeline: Timeline) -> list[str]:
    """Of a week or longer, made from daily rows."""
    calendar, days = timeline.calendar, np.unique(DAILY.floor(timeline.kept_starts))
    if not calendar.period.spans_days or len(timeline.times) < 2 or np.median(np.diff(days)) > DAY:
        return []
    missed = calendar.daily.between(timeline.times[0], days[0])[:-1]
    if not np.isin(weekday(missed), weekday(days)).any() or days[0] >= timeline.times[1]:
        return []
    first, second = calendar.period.labels(timeline.times[:1])[0], DAILY.labels(timeline.times[1:2])[0]
    return [f"the first period, {first}, lacks its first days; to leave it out, set start = {second}"]
