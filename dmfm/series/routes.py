"""Layouts: which routes, or which sums of routes, a result has a value for.

A layout's `apply` works alike on a series' counts and on forecasts, so that the two can be compared.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from math import prod
from typing import ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np

from dmfm import ids
from dmfm.arrays import Array, Integers, Mask
from dmfm.errors import InputError
from dmfm.series.counts import Counts
from dmfm.series.groups import Groups
from dmfm.series.sparse import SparseCounts

POOLED = -1  # as a destination: all those of the origin's that are not listed
MOST_LISTED, LISTED_EACH = 10_000, 5  # the busiest routes of the network, and those of each origin besides
RANKED_PERIODS = 672  # the latest, which are four weeks of hours
Labels = Sequence[Sequence[str]]  # of the places along each axis


class RouteValues(Protocol):
    """Counts or forecasts of every route in some periods, which need not be held as an array."""

    @property
    def departures(self) -> Array:
        """The (periods, origins) totals."""

    @property
    def arrivals(self) -> Array:
        """The (periods, destinations) totals."""

    def on_routes(self, origin: Integers, destination: Integers) -> Array:
        """Return the (periods, routes) values of the routes between these positions."""

    def dense(self) -> Array:
        """Return the (periods, origins, destinations) array."""


class CellLayout(Protocol):
    """A choice of routes, or of sums of routes, each of which is one cell of a result."""

    def apply(self, values: RouteValues) -> Array:
        """Return the (periods, *cells) values of the layout's cells."""


class RouteList(NamedTuple):
    """The layout of a sparse series: its busiest routes, and after each origin's, the pool of its others.

    Attributes
    ----------
    origin, destination : (routes,) positions of the ends, sorted by origin. A pool's destination is POOLED.
    """

    origin: Integers
    destination: Integers

    @classmethod
    def busiest(cls, counts: Counts) -> Self:
        """List the routes that had the most trips in the latest periods of these counts."""
        origins, destinations = counts.shape[1:]
        origin, destination = np.divmod(
            _busiest(SparseCounts.of(counts.latest(RANKED_PERIODS))), destinations
        )
        ends = np.searchsorted(origin, np.arange(origins), "right")
        return cls(np.insert(origin, ends, np.arange(origins)), np.insert(destination, ends, POOLED))

    @property
    def criterion(self) -> str:
        """The score that ranks methods. Squared errors say little about routes that are mostly empty."""
        return "deviance"

    @property
    def lifetime(self) -> float:
        """The periods after which the routes should be chosen again."""
        return RANKED_PERIODS

    @property
    def in_files(self) -> str:
        return "forecast.csv lists the busiest routes, and pools each origin's others."

    @property
    def cells(self) -> tuple[int, ...]:
        return self.origin.shape

    @property
    def chosen(self) -> "RouteList":
        """The routes that were chosen by their traffic, which a stored result must keep."""
        return self

    @property
    def is_listed(self) -> Mask:
        return self.destination != POOLED

    @property
    def listed(self) -> "RouteList":
        """The routes without the pools."""
        return RouteList(self.origin[self.is_listed], self.destination[self.is_listed])

    def pool(self, destinations: Sequence[str]) -> str | None:
        """Return the label of the pooled destinations."""
        return ids.pool_label(destinations)

    def ids(self, labels: Labels) -> list[str]:
        """Return each cell's `unique_id`."""
        starts, ends = (list(map(ids.escaped, side)) for side in (labels[0], with_pool(labels[1])))
        return [f"{starts[i]}>{ends[j]}" for i, j in zip(self.origin.tolist(), self.destination.tolist())]

    def apply(self, values: RouteValues) -> Array:
        listed = values.on_routes(*self.listed)
        if self.is_listed.all():
            return listed
        departures, origins = values.departures, self.origin[self.is_listed]
        by_origin = [np.bincount(origins, period, departures.shape[1]) for period in np.nan_to_num(listed)]
        cells = np.maximum(departures - np.reshape(by_origin, departures.shape), 0)[:, self.origin]
        cells[:, self.is_listed] = listed
        return cells

    def describe(self, counts: Counts, unit: str) -> str:
        """Return a sentence for a report, on what the route files have of these counts."""
        recent = counts.latest(RANKED_PERIODS)
        share = np.nansum(self.listed.apply(recent)) / (recent.total() or 1)
        return (
            f"The route files list {self.is_listed.sum():,} routes, with {share:.0%} of the recent {unit}, "
            "and pool the rest by origin."
        )


@dataclass(frozen=True)
class EveryRoute:
    """The layout of any other series: all its cells, in their own shape. It has what `RouteList` has."""

    cells: tuple[int, ...]
    criterion: ClassVar[str] = "rmse"
    lifetime: ClassVar[float] = np.inf
    in_files: ClassVar[str] = "forecast.csv has every route."
    chosen: ClassVar[None] = None
    is_listed: ClassVar[bool] = True

    @cached_property
    def listed(self) -> RouteList:
        return RouteList(*np.indices((self.cells[0], prod(self.cells[1:]))).reshape(2, -1))

    @property
    def origin(self) -> Integers:
        return self.listed.origin

    @property
    def destination(self) -> Integers:
        return self.listed.destination

    def pool(self, destinations: Sequence[str]) -> str | None:
        return None

    def ids(self, labels: Labels) -> list[str]:
        return ids.of_routes(*labels)

    def apply(self, values: RouteValues) -> Array:
        return values.dense()

    def describe(self, counts: Counts, unit: str) -> str:
        return ""


RouteLayout = RouteList | EveryRoute


def routes_of(counts: Counts) -> RouteLayout:
    """Return the routes that the files of a forecast from these counts list."""
    return RouteList.busiest(counts) if counts.is_sparse else EveryRoute(counts.shape[1:])


def positions_in(layout: RouteLayout, wanted: RouteLayout) -> Integers:
    """Return the position of each of the wanted layout's cells among the flat cells of `layout`, or -1."""
    width = max(layout.destination.max(), wanted.destination.max()) + 2  # a pool comes last in its row
    known, asked = (each.origin * width + each.destination % width for each in (layout, wanted))
    found = np.minimum(np.searchsorted(known, asked), len(known) - 1)
    return np.where(known[found] == asked, found, -1)


def layout_with(chosen: Sequence[Integers] | np.ndarray | None, cells: tuple[int, ...]) -> RouteLayout:
    """Rebuild a layout from its `chosen`, which may have been stored as an array, and its `cells`."""
    return EveryRoute(cells) if chosen is None or not len(chosen) else RouteList(*chosen)


@dataclass(frozen=True, eq=False)
class PlaceSums:
    """The layout of groups of the places' departures, or of their arrivals."""

    side: Literal["departures", "arrivals"]
    groups: Groups

    def apply(self, values: "RouteValues | Margins") -> Array:
        """Return the (periods, groups) totals. A sum is missing only if all of its places are."""
        places, groups = getattr(values, self.side), self.groups
        is_missing = (groups.sums(~np.isnan(places), 1) == 0) & (groups.sums(np.isnan(places), 1) > 0)
        return np.where(is_missing, np.nan, groups.sums(np.nan_to_num(places), 1))


class Margins(NamedTuple):
    """The totals of routes whose own values are not needed."""

    departures: Array  # (..., origins)
    arrivals: Array  # (..., destinations)


def totals_of(origins: int, destinations: int) -> dict[str, PlaceSums]:
    """Define the sums over so many places that totals.csv has: "network", "origin" and "destination"."""
    return {
        "network": PlaceSums("departures", Groups.all(origins)),
        "origin": PlaceSums("departures", Groups.each(origins)),
        "destination": PlaceSums("arrivals", Groups.each(destinations)),
    }


class PlaceIndex(NamedTuple):
    """The places of both axes, each once, and where the origins and the destinations are among them."""

    labels: list[str]
    origins: Integers
    destinations: Integers

    @classmethod
    def of(cls, *sides: Sequence[str]) -> Self:
        """Match the labels of the origins with those of the destinations."""
        if len(sides) != 2:
            raise InputError(f"got periods of {len(sides)} dimensions; expected origins and destinations")
        index = {label: position for position, label in enumerate(dict.fromkeys(chain(*sides)))}
        return cls(list(index), *(np.array([index[label] for label in side]) for side in sides))

    def by_place(self, departures: Array, arrivals: Array) -> Array:
        """Return (2, ..., places) from (..., origins) and (..., destinations), with zeros for absent ends."""
        places = np.zeros((2, *departures.shape[:-1], len(self.labels)))
        places[0][..., self.origins], places[1][..., self.destinations] = departures, arrivals
        return places


def with_pool(destinations: Sequence[str]) -> list[str]:
    """Add the label of the pooled destinations at the end, where the index POOLED finds it."""
    return [*destinations, ids.pool_label(destinations)]


def _busiest(values: SparseCounts) -> Integers:
    """Return the sorted numbers of the routes to list."""
    routes, entry_route = np.unique(values.routes, return_inverse=True)
    by_trips = np.argsort(-np.bincount(entry_route, np.nan_to_num(values.counts), len(routes)), kind="stable")
    origin = routes // values.shape[2]
    by_origin = by_trips[np.argsort(origin[by_trips], kind="stable")]
    rank_in_origin = np.arange(len(routes)) - np.searchsorted(origin, origin)
    return routes[np.union1d(by_trips[:MOST_LISTED], by_origin[rank_in_origin < LISTED_EACH])]
