"""The errors that stop a run because no series can be assembled. What only warns or holds is in checks/."""

from collections import Counter
from collections.abc import Sequence
from datetime import date
from math import prod
from pathlib import Path

import numpy as np

from dmfm.errors import InputError, some
from dmfm.ingest.assemble.tallies import Tallies
from dmfm.ingest.assemble.timeline import Timeline
from dmfm.ingest.tally import UNREADABLE_COUNT, load_tally
from dmfm.series.building import MOST_CELLS
from dmfm.study.keys import SeriesSettings
from dmfm.time.periods import DAILY, DAY

MOST_PLACES, MOST_PLACE_PERIODS = 10_000, 100_000_000  # of such a series
FEW_FILES = 2  # or a tenth of them
LONGEST_SILENCE = 3650 * DAY


def are_few(broken: int, files: int) -> bool:
    """Say whether the `broken` files are few enough, out of all `files`, to blame them and not the study."""
    return broken < files and broken <= max(FEW_FILES, files // 10)


def require_rows(kept: int, dropped: Counter[str], files: Sequence[str], hint: str = "") -> None:
    if not kept:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in (+dropped).most_common())
        cause = "there are no rows below the header"
        if dropped.total():
            cause = f"all {dropped.total():,} rows were dropped: {reasons}"
        raise InputError(f"{some(files)}: {cause}; {hint or 'check the study against the files'}")


def require_size(timeline: Timeline, shape: tuple[int, ...]) -> None:
    periods, places = shape[0], max(shape[1:])
    if prod(shape) > MOST_CELLS and (places > MOST_PLACES or periods * places > MOST_PLACE_PERIODS):
        span = " to ".join(timeline.calendar.period.labels(timeline.times[[0, -1]]))
        raise InputError(
            f"the series would be {periods:,} periods ({span}) x {shape[1]:,} x {shape[2]:,} places; the "
            f"limits are {MOST_PLACES:,} places, and {MOST_PLACE_PERIODS:,} periods x places. In [series], "
            "set start and end, a smaller top, or a longer every"
        )


def require_plausible_span(settings: SeriesSettings, timeline: Timeline) -> None:
    buckets = timeline.kept_starts
    jump = max(np.diff(buckets), default=0 * DAY)
    if not (settings.start and isinstance(settings.end, date)) and jump > LONGEST_SILENCE:
        span = " to ".join(timeline.calendar.period.labels(buckets[[0, -1]]))
        raise InputError(
            f"the rows run from {span} with {jump // (365 * DAY)} empty years between, so some dates are "
            "strays; set start and end in [series]"
        )


def require_readable(tallies: Tallies, limit: float, lenient: bool) -> None:
    """Raise if the share of unreadable rows exceeds `limit`, unless `lenient` and few files are bad."""
    if sum(item.rows for item in tallies.unreadable) <= limit * tallies.read:
        return
    bad_files = sum(table.unreadable > limit * table.read for table in tallies)
    if not (lenient and are_few(bad_files, len(tallies.names))):
        raise InputError(
            f"{describe_unreadable(tallies)}. That is above the limit of {100 * limit:g}%: mend the file, "
            "or set time_format, decimal or max_unreadable in [source]"
        )


def describe_unreadable(tallies: Tallies) -> str:
    """Return a sentence on how many rows could not be read, with an example."""
    count = sum(item.rows for item in tallies.unreadable)
    worst = max(tallies.unreadable, key=lambda item: item.rows)
    example = f"{worst.example!r} in {worst.file} ({worst.reason})"
    is_count = worst.reason == UNREADABLE_COUNT
    hint = "; if such counts are withheld, list them under suppressed in [source]" if is_count else ""
    return f"{count:,} of {tallies.read:,} rows cannot be read, such as {example}{hint}"


def require_no_holes(name: str, tally: Path, settings: SeriesSettings, timeline: Timeline) -> None:
    """Raise if the vanished file `name`, whose sums are stored at `tally`, was the only one for some day."""
    starts = [min(table.readings.items())[1].starts for table in load_tally(tally).tables]
    days, calendar, times = np.unique(DAILY.floor(np.concatenate(starts))), timeline.calendar, timeline.times
    inside = (days >= DAILY.floor(times[:1])) & (days < calendar.period.end(times[-1:]))
    days = np.setdiff1d(days[inside & calendar.is_open(days)], DAILY.floor(timeline.buckets.starts))
    if holes := [label for day, label in zip(days, DAILY.labels(days)) if not settings.is_missing(day)]:
        raise InputError(
            f"{name} has vanished, and no other file has rows for {some(holes, most=3)}. A missing file is "
            "never counted as zeros: put it back, or list its dates under missing in [series]"
        )
