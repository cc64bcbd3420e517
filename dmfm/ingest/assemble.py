"""Join the files' tallies into the series, a file at a time, accounting for every row."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date, datetime
from pathlib import Path

import numpy as np

from dmfm.calendar import DAY, Calendar, Times
from dmfm.errors import InputError
from dmfm.ingest.places import choose_places
from dmfm.ingest.tally import EARLIEST, Tally, load_tally
from dmfm.ingest.values import settle
from dmfm.series import Series, default_last
from dmfm.study import Gap, Study

MOST_CELLS = 100_000_000
HOUR = np.timedelta64(1, "h")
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
        self.orders, self.marks = settle("dates", dates), settle("numbers", numbers)
        for name, evidence in numbers.items():
            if evidence.doubt and evidence.custom and all(len(e.options) > 1 for e in numbers.values()):
                self.warnings.append(
                    f"{name}: {evidence.doubt!r} was read with {self.marks[name]!r} as the decimal mark; "
                    "set decimal to confirm or change that"
                )

    def __iter__(self) -> Iterator[tuple[str, Tally]]:
        for path in self.paths:
            for table in load_tally(path).tables:
                yield table.name, table.readings[self.orders[table.name] + self.marks[table.name]]


def assemble(study: Study, paths: Sequence[Path], published_until: np.datetime64 | None) -> Series:
    settings, calendar, tallies = study.series, study.series.calendar, Tallies(paths)
    dropped, unreadable, hours = Counter[str](), [], np.empty(0, int)
    for name, tally in tallies:
        dropped.update(tally.dropped)
        unreadable += [
            {"file": name, "reason": reason, "rows": tally.dropped[reason], "example": example}
            for reason, example in tally.examples.items()
        ]
        hours = np.union1d(hours, tally.hour)
    warnings = tallies.warnings + _check_unreadable(unreadable, tallies.read, study.source.max_unreadable)
    _require_rows(len(hours), tallies, dropped)

    stamps = (EARLIEST + hours * HOUR).astype("M8[s]")
    first = np.datetime64(settings.start, "s") if settings.start else stamps[0]
    last = _through(settings.end) if isinstance(settings.end, date) else published_until or stamps[-1]
    times = calendar.between(first, last)
    period_of = np.searchsorted(times, calendar.floor(stamps))
    period_of[~calendar.is_open(stamps)] = CLOSED
    period_of[(stamps < first) | (stamps > last)] = OUTSIDE_SPAN
    periods = np.zeros(hours[-1] - hours[0] + 1, int)
    periods[hours - hours[0]] = period_of

    training = len(times) - (study.backtest.last or default_last(len(times)))
    leaving, arriving = Counter[str](), Counter[str]()
    for _, tally in () if settings.places else tallies:
        period = periods[tally.hour - hours[0]]
        amounts = np.nan_to_num(tally.total) * ((period >= 0) & (period < max(training, 1)))
        leaving.update(dict(zip(tally.origins, np.bincount(tally.origin, amounts, len(tally.origins)))))
        arriving.update(
            dict(zip(tally.destinations, np.bincount(tally.destination, amounts, len(tally.destinations))))
        )
    origins, destinations = choose_places(settings, leaving, arriving)
    _check_size(study, times, stamps, (len(times), len(origins), len(destinations)))

    values = np.zeros((len(times), len(origins), len(destinations)))
    kept, seen = 0, set[str]()
    for _, tally in tallies:
        period, rows = periods[tally.hour - hours[0]], tally.rows.astype(int)
        origin = _positions(tally.origins, origins)[tally.origin]
        destination = _positions(tally.destinations, destinations)[tally.destination]
        keep = (period >= 0) & (origin >= 0) & (destination >= 0)
        dropped["outside start and end"] += int(rows[period == OUTSIDE_SPAN].sum())
        dropped["not a business day"] += int(rows[period == CLOSED].sum())
        dropped["other places"] += int(rows[(period >= 0) & ~keep].sum())
        kept += int(rows[keep].sum())
        seen.update(tally.origins, tally.destinations)
        np.add.at(values, (period[keep], origin[keep], destination[keep]), tally.total[keep])
    unseen = [label for label in dict.fromkeys(origins + destinations) if label not in seen]
    if unseen:
        warnings.append(f"no rows name the places {_some(unseen)}; the files have {_some(sorted(seen))}")
    _require_rows(kept, tallies, dropped, warnings[-1] if unseen else "")

    for gap in settings.missing:
        _mark(values, gap, times, calendar, origins, destinations, seen)
    has_rows = np.isin(np.arange(len(times)), period_of)
    empty = calendar.format(times[~has_rows & ~np.isnan(values).all(axis=(1, 2))])
    if empty:
        warnings.append(
            f"{len(empty):,} periods have no rows and count as zero: {_some(empty)}; if they are gaps, "
            "list them under missing in [series]"
        )
    incomplete = _incomplete_end(values, times, calendar, stamps[period_of >= 0])
    if incomplete:
        warnings.append(f"the last period, {incomplete}, looks incomplete; set end to leave it out")
    provenance = {
        "rows": {"read": tallies.read, "kept": kept, "dropped": dict(sorted((+dropped).items()))},
        "unreadable": unreadable,
        "empty_periods": empty,
        "incomplete_period": incomplete,
        "warnings": warnings,
    }
    return Series(values, times, origins, destinations, calendar, provenance)


def _through(end: date | datetime) -> np.datetime64:
    """The last moment of an inclusive end."""
    return np.datetime64(end, "s") + (0 * DAY if isinstance(end, datetime) else DAY - np.timedelta64(1, "s"))


def _positions(labels: list[str], chosen: list[str]) -> np.ndarray:
    index = {label: position for position, label in enumerate(chosen)}
    return np.array([index.get(label, -1) for label in labels], int)


def _some(items: Sequence[str]) -> str:
    return ", ".join(items[:10]) + (f" and {len(items) - 10:,} more" if len(items) > 10 else "")


def _check_unreadable(unreadable: list[dict], read: int, limit: float) -> list[str]:
    if not unreadable:
        return []
    count, worst = sum(item["rows"] for item in unreadable), max(unreadable, key=lambda item: item["rows"])
    summary = (
        f"{count:,} of {read:,} rows cannot be read, such as {worst['example']!r} in {worst['file']} "
        f"({worst['reason']})"
    )
    if count > limit * read:
        raise InputError(
            f"{summary}. That is above the limit of {100 * limit:g}%: mend the file, or set time_format, "
            "decimal or max_unreadable in [source]"
        )
    return [summary]


def _require_rows(kept: int, tallies: Tallies, dropped: Counter[str], hint: str = "") -> None:
    if not kept:
        reasons = ", ".join(f"{count:,} {reason}" for reason, count in (+dropped).most_common())
        cause = (
            f"all {tallies.read:,} rows were dropped: {reasons}"
            if tallies.read
            else "there are no rows below the header"
        )
        raise InputError(
            f"{_some(list(tallies.orders))}: {cause}; {hint or 'check the study against the files'}"
        )


def _check_size(study: Study, times: Times, stamps: Times, shape: tuple[int, int, int]) -> None:
    settings = study.series
    span = " to ".join(settings.calendar.format(times[[0, -1]])) if len(times) else ""
    if (cells := shape[0] * shape[1] * shape[2]) > MOST_CELLS:
        raise InputError(
            f"the series would be {shape[0]:,} periods ({span}) x {shape[1]:,} x {shape[2]:,} places, or "
            f"{cells:,} "
            f"cells; the limit is {MOST_CELLS:,}. In [series], set start and end, a smaller top, or a "
            "longer every"
        )
    inside = stamps[(stamps >= times[0]) & (stamps <= times[-1])] if len(times) else stamps[:0]
    jump = np.diff(inside).max() if len(inside) > 1 else 0 * DAY
    if not (settings.start and isinstance(settings.end, date)) and jump > 3650 * DAY:
        raise InputError(
            f"the rows run from {span} with {jump // (365 * DAY)} empty years between, so some dates are "
            "strays; set start and end in [series]"
        )


def _mark(
    values: np.ndarray,
    gap: Gap,
    times: Times,
    calendar: Calendar,
    origins: list[str],
    destinations: list[str],
    seen: set[str],
) -> None:
    """A period is missing if any part of it is."""
    if unknown := set(gap.places or ()) - seen - {*origins, *destinations}:
        raise InputError(f"missing in [series] names {_some(sorted(unknown))}, which the files do not have")
    start = np.searchsorted(times, calendar.floor(np.array([gap.start], "M8[s]"))[0]) if gap.start else 0
    stop = np.searchsorted(times, _through(gap.end), "right") if gap.end else len(times)
    values[start:stop, np.isin(origins, gap.places or origins)] = np.nan
    values[start:stop, :, np.isin(destinations, gap.places or destinations)] = np.nan


def _incomplete_end(values: np.ndarray, times: Times, calendar: Calendar, stamps: Times) -> str | None:
    """The last period, if its total is far below its season's or its days stop short of its end."""
    totals, slots = np.nansum(values, axis=(1, 2)), calendar.slots(times)
    if len(times) < 2 or np.isnan(values[-1]).any():
        return None
    alike = totals[:-1][slots[:-1] == slots[-1]] if calendar.every in ("hour", "day") else totals[:0]
    short = totals[-1] < 0.5 * np.median((alike if len(alike) else totals[:-1])[-4:])
    if calendar.every in ("week", "month"):
        days = np.searchsorted(times, stamps, "right") - 1
        daily = np.sum(days == len(times) - 2) >= 3
        open_days = Calendar("day", days=calendar.days, holidays=calendar.holidays)
        short |= daily and open_days.after(stamps[-1], 1)[0] < calendar.after(times[-1], 1)[0]
    return calendar.format(times[-1:])[0] if short else None
