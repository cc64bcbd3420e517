"""Events that are known ahead, such as ball games, and the periods and places that each can affect."""

from collections.abc import Iterator, Sequence
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from dmfm.arrays import Integers, Mask, column_names
from dmfm.checks.finding import Finding
from dmfm.errors import InputError, some
from dmfm.ids import as_label
from dmfm.series.routes import Labels
from dmfm.time.frequency import as_times
from dmfm.time.periods import DAILY, DAY, SECOND, Period, Times

COLUMNS, PLACES = ("name", "start", "end"), "places"
REACH = np.timedelta64(3, "h")  # before its start and after its end; for daily counts, a day
DURING = 3  # phases: an event's first period, its middle ones, and its last


class Event(NamedTuple):
    """From `start` up to but not including `stop`. With no `places`, it is the whole network's."""

    name: str
    start: np.datetime64
    stop: np.datetime64
    places: tuple[str, ...] = ()
    is_muted: bool = False  # whether it is kept out of the coming periods, to show what it changes there


def events_in(table: Any) -> list[Event]:
    """Read a table of `name`, `start`, `end` and perhaps `places`, as lists or as ids between semicolons.

    An end at midnight is a date, and means that day's end, if it is not after the start or that is one too.
    """
    if lacking := [name for name in COLUMNS if name not in column_names(table)]:
        raise InputError(
            f"the events lack {some(lacking)}; expected a table of name, start, end and perhaps places"
        )
    names, starts, ends = (np.asarray(table[name], object) for name in COLUMNS)
    places = [*table[PLACES]] if PLACES in column_names(table) else [""] * len(names)
    events = []
    for name, first, last, where in zip(map(as_label, names), starts, ends, places):
        if not (name and as_label(first) and as_label(last)):
            raise InputError(f"the event {name or first} lacks its name, start or end")
        start, end = (as_times(np.array([moment], object), 1)[0] for moment in (first, last))
        start_day, end_day = DAILY.floor(np.array([start, end]))
        stop = end + DAY if end == end_day and (end <= start or start == start_day) else end
        if stop <= start:
            raise InputError(
                f"the event {name} of {start_day.astype('M8[D]')} ends at {end}, which is not after its start"
            )
        listed = map(as_label, where) if np.ndim(where) else map(str.strip, as_label(where).split(";"))
        events.append(Event(name, start, stop, tuple(dict.fromkeys(filter(None, listed)))))
    return events


def reach_in(period: Period) -> int:
    """Count the periods before an event, and those after it, that it can affect."""
    return 0 if period.spans_days else ceil(REACH / period.length)


def phases_of(
    events: Sequence[Event], period: Period, times: Times
) -> Iterator[tuple[Event, Integers, Integers]]:
    """Yield each event that affects any of these periods, their positions, and the phase of each.

    The phases count the periods before it, then DURING more, and then the periods after it.
    """
    numbers, reach = period.number(times), reach_in(period)
    for event in events:
        first, last = period.number(np.array([event.start, event.stop - SECOND]))
        if len(positions := np.arange(*np.searchsorted(numbers, [first - reach, last + reach + 1]))):
            own = numbers[positions]
            phases = np.select([own <= first, own < last], [own - first, 1], own - last + DURING - 1)
            yield event, positions, phases + reach


def affected_places(events: Sequence[Event], period: Period, times: Times, labels: Labels) -> list[Mask]:
    """Flag the (periods, origins) and the (periods, destinations) that an event can affect."""
    masks = [np.zeros((len(times), len(side)), bool) for side in labels]
    for event, positions, _ in phases_of(events, period, times):
        for mask, side in zip(masks, labels):
            mask[np.ix_(positions, np.isin(side, event.places or side))] = True
    return masks


def event_doubts(
    events: Sequence[Event], period: Period, times: Times, known: int, labels: Labels
) -> list[Finding]:
    """Name the coming events that have not been seen in the `known` periods, and places that are absent."""
    seen, coming = (
        {
            event.name
            for event, _, phases in phases_of(events, period, part)
            if (phases >= reach_in(period)).any()
        }
        for part in (times[:known], times[known:])
    )
    doubts = []
    if new := sorted(coming - seen):
        doubts.append(
            Finding(
                f"no past event is named {some(new)}, so that has no effect on the forecast",
                code="new_events",
            )
        )
    if absent := sorted({place for event in events for place in event.places}.difference(*labels)):
        doubts.append(
            Finding(f"the series lacks {some(absent)}, which events name", places=absent, code="event_places")
        )
    return doubts
