"""Spans in which a network, or some of its places, has no service."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np

from dmfm.arrays import Array, Integers, Mask
from dmfm.errors import InputError, require_choice
from dmfm.series.routes import Labels
from dmfm.time.calendar import LONGEST_BREAK, Calendar
from dmfm.time.periods import DAILY, SECOND, Period, Times, through

EARLIEST, LATEST = "1000-01-01", "9000-01-01"  # stand for an open start and an open end
CLOCK_STEP = np.timedelta64(30, "m")  # clocks change by multiples of this


class Closure(NamedTuple):
    """From `start` up to but not including `stop`. With no `places`, the whole network is closed."""

    start: np.datetime64
    stop: np.datetime64
    places: tuple[str, ...] = ()

    @classmethod
    def of(cls, span: Any) -> Self:
        """Read a date, or a mapping with any of `start`, an inclusive `end`, and `places`."""
        given = dict(span) if isinstance(span, Mapping) else {"start": span, "end": span}
        for key in given:
            require_choice("key of a closure", key, ("start", "end", "places"))
        try:
            start, end = (
                np.datetime64(given.get("start") or EARLIEST, "s"),
                through(given.get("end") or LATEST),
            )
        except ValueError:
            raise InputError(f"got the closure {span!r}; expected dates such as '2025-12-25'") from None
        if end < start:
            raise InputError(f"the closure {span!r} ends before it starts")
        places = () if given.get("places") is None else np.ravel(given["places"])
        return cls(start, end + SECOND, tuple(map(str, places)))


class OpenShares(NamedTuple):
    """Coming periods, cut into parts at the closures' ends. In each part a place is either open or closed."""

    parts: Array  # (periods, parts): the share of the period's counted time
    origins: Array  # (parts, origins): 1 if it is open, and else 0
    destinations: Array

    @classmethod
    def of(cls, closures: Sequence[Closure], calendar: Calendar, times: Times, labels: Labels) -> Self:
        """Weigh the closures by the hours and days that the calendar counts, in the periods at `times`."""
        period, starts, stops = _counted_spans(calendar, times)
        ends = np.array([[each.start, each.stop] for each in closures], "M8[s]")
        edges = np.unique([starts[0], stops[-1], *np.clip(ends.ravel(), starts[0], stops[-1])])
        overlaps = np.minimum(stops[:, None], edges[1:]) - np.maximum(starts[:, None], edges[:-1])
        seconds = np.zeros((len(times), len(edges) - 1))
        np.add.at(seconds, period, np.maximum(overlaps / SECOND, 0))
        sides = [np.ones((len(edges) - 1, len(side))) for side in labels]
        for start, stop, places in closures:
            for is_open, side in zip(sides, labels):
                is_open[
                    np.ix_((start <= edges[:-1]) & (edges[1:] <= stop), np.isin(side, places or side))
                ] = 0
        return cls(seconds / np.maximum(seconds.sum(axis=1, keepdims=True), 1), *sides)

    @property
    def has_closure(self) -> Mask:
        """For each period, whether any place is closed for some of it."""
        return self.parts @ (np.hstack([self.origins, self.destinations]) == 0).any(axis=1) > 0

    def of_routes(self) -> Array:
        """Return the (periods, origins, destinations) share of the time for which both ends are open."""
        return (self.origins.T * self.parts[:, None]) @ self.destinations

    def of_ends(self) -> tuple[Array, Array]:
        """Return (periods, origins) and (periods, destinations) factors whose product is near `of_routes`.

        It is exact unless both ends of a route have closures of their own, for only some of the period.
        """
        network = (self.parts @ self.origins.max(axis=1))[:, None]
        return self.parts @ self.origins, self.parts @ self.destinations / np.where(network, network, 1)


def closed_places(
    closures: Sequence[Closure], calendar: Calendar, times: Times, labels: Labels
) -> list[Mask]:
    """Flag the (periods, origins) and (periods, destinations) that are closed for any of the counted time."""
    period, starts, stops = _counted_spans(calendar, times)
    masks = [np.zeros((len(times), len(side)), bool) for side in labels]
    for start, stop, places in closures:
        touched = period[np.searchsorted(stops, start, "right") : np.searchsorted(starts, stop)]
        for mask, side in zip(masks, labels):
            mask[np.ix_(touched, np.isin(side, places or side))] = True
    return masks


def until_reopening(closures: Sequence[Closure], calendar: Calendar, last: np.datetime64) -> Times:
    """Return the periods just after the `last` in which the whole network is closed, if it opens again."""
    whole = [each for each in closures if not each.places and each.stop > last]
    ends = [each.stop for each in whole if each.stop < np.datetime64(LATEST)]
    times = calendar.between(last, max(ends) + LONGEST_BREAK)[1:] if ends else np.zeros(0, "M8[s]")
    if not len(times):
        return times
    is_open = OpenShares.of(whole, calendar, times, [[""], [""]]).of_routes().ravel() > 0
    return times[: is_open.argmax()]


def skipped_by_the_clock(times: Times, period: Period, zone: str) -> list[Closure]:
    """Return as closures the minutes of these periods that a change to summer time leaves out."""
    minutes = np.arange(DAILY.floor(times[:1])[0], period.end(times[-1:])[0], CLOCK_STEP)
    local = (each.replace(tzinfo=ZoneInfo(zone)) for each in minutes.tolist())
    is_skipped = [each.utcoffset() < each.replace(fold=1).utcoffset() for each in local]
    return [Closure(start, start + CLOCK_STEP) for start in minutes[is_skipped]]


def _counted_spans(calendar: Calendar, times: Times) -> tuple[Integers, Times, Times]:
    """Return the period, start and stop of each span of time that the calendar counts."""
    ends = calendar.period.end(times)
    if calendar.period.is_intraday:
        return np.arange(len(times)), times, ends
    days = calendar.daily.between(times[0], ends[-1] - SECOND)
    opens, closes = (days + np.timedelta64(hour, "h") for hour in calendar.hours)
    return np.searchsorted(ends, days, "right"), opens, closes
