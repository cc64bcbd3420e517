"""Spans in which a network, or some of its places, has no service."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from dmfm.arrays import Array, Integers, Mask
from dmfm.series.routes import Labels
from dmfm.time.calendar import Calendar
from dmfm.time.periods import SECOND, Times


class Closure(NamedTuple):
    """From `start` up to but not including `stop`. With no `places`, the whole network is closed."""

    start: np.datetime64
    stop: np.datetime64
    places: tuple[str, ...] = ()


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


def _counted_spans(calendar: Calendar, times: Times) -> tuple[Integers, Times, Times]:
    """Return the period, start and stop of each span of time that the calendar counts."""
    ends = calendar.period.end(times)
    if calendar.period.is_intraday:
        return np.arange(len(times)), times, ends
    days = calendar.daily.between(times[0], ends[-1] - SECOND)
    opens, closes = (days + np.timedelta64(hour, "h") for hour in calendar.hours)
    return np.searchsorted(ends, days, "right"), opens, closes
