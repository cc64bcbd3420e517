"""Checks on a series as it is assembled: what stops a run, and what earns a warning."""

from collections import Counter
from collections.abc import Sequence
from datetime import date

import numpy as np

from dmfm.calendar import Calendar
from dmfm.errors import InputError, some
from dmfm.periods import DAY, Times, minute_of_day, period_of_step
from dmfm.provenance import Unreadable
from dmfm.study.keys import Rule, SeriesSettings, rule_name, rule_values

MOST_CELLS = 100_000_000


def check_unreadable(unreadable: list[Unreadable], read: int, limit: float) -> list[str]:
    if not unreadable:
        return []
    count, worst = sum(item.rows for item in unreadable), max(unreadable, key=lambda item: item.rows)
    summary = (
        f"{count:,} of {read:,} rows cannot be read, such as {worst.example!r} in {worst.file} "
        f"({worst.reason})"
    )
    if count > limit * read:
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


def check_size(settings: SeriesSettings, times: Times, stamps: Times, shape: tuple[int, int, int]) -> None:
    span = " to ".join(settings.calendar.period.labels(times[[0, -1]])) if len(times) else ""
    if (cells := shape[0] * shape[1] * shape[2]) > MOST_CELLS:
        raise InputError(
            f"the series would be {shape[0]:,} periods ({span}) x {shape[1]:,} x {shape[2]:,} places, or "
            f"{cells:,} cells; the limit is {MOST_CELLS:,}. In [series], set start and end, a smaller top, "
            "or a longer every"
        )
    inside = stamps[(stamps >= times[0]) & (stamps <= times[-1])] if len(times) else stamps[:0]
    jump = np.diff(inside).max() if len(inside) > 1 else 0 * DAY
    if not (settings.start and isinstance(settings.end, date)) and jump > 3650 * DAY:
        raise InputError(
            f"the rows run from {span} with {jump // (365 * DAY)} empty years between, so some dates are "
            "strays; set start and end in [series]"
        )


def idle_rules(rules: Sequence[Rule], dropped: Counter[str]) -> list[str]:
    """A rule on text that drops nothing is probably misspelt; one on numbers may just find no dirt."""
    names = [rule_name(rule) for rule in rules if isinstance(rule_values(rule[2])[0], str)]
    return [
        f"the rule {name!r} drops no rows; text must match exactly" for name in names if not dropped[name]
    ]


def check_business_days(calendar: Calendar, stamps: Times, closed: np.ndarray) -> None:
    if calendar.period.spans_days and closed.any() and (np.diff(stamps) >= 7 * DAY).all():
        raise InputError(
            'the rows are weekly or monthly already, so days = "business" would drop each period that '
            "starts on a day off; remove it from [series]"
        )


def advice_on_empty(calendar: Calendar, times: Times, stamps: Times) -> str:
    """The likeliest remedy for periods with no rows, given the hours or days that have some."""
    period = period_of_step(np.median(np.diff(stamps)) if len(stamps) > 2 else 0 * DAY)
    if period.length > calendar.period.length:
        return f'the rows are about a {period.name} apart, so try every = "{period.name}" in [series]'
    first, last = calendar.period.floor(stamps[[0, -1]])
    if first > times[0] + DAY or last < times[-1] - DAY:
        span = " to ".join(calendar.period.labels(stamps[[0, -1]]))
        return f"the rows run from {span} only, so check start and end"
    used = [int(minute_of_day(stamps).min()) // 60, int(minute_of_day(stamps).max()) // 60 + 1]
    if calendar.period.is_intraday and used != list(calendar.hours):
        return f"all rows fall within hours = {used}, so try that in [series]"
    return "if they are gaps, list them under missing in [series]"


def incomplete_end(values: np.ndarray, times: Times, calendar: Calendar, stamps: Times) -> str | None:
    """The last period, if its total is far below its season's or its days stop short of its end."""
    totals, slots = np.nansum(values, axis=(1, 2)), calendar.period.slots(times)
    if len(times) < 2 or np.isnan(values[-1]).any():
        return None
    alike = totals[:0] if calendar.period.spans_days else totals[:-1][slots[:-1] == slots[-1]]
    short = totals[-1] < 0.5 * np.median((alike if len(alike) else totals[:-1])[-4:])
    if calendar.period.spans_days:
        days = np.searchsorted(times, stamps, "right") - 1
        daily = np.sum(days == len(times) - 2) >= 3
        short |= daily and calendar.daily.after(stamps[-1], 1)[0] < calendar.after(times[-1], 1)[0]
    return calendar.period.labels(times[-1:])[0] if short else None
