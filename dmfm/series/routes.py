"""The routes that a series' files list: all of a dense series', and the busiest of a sparse network's."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from dmfm import ids
from dmfm.estimation.arrays import Array
from dmfm.series.sparse import Counts, Indices, SparseCounts, nansum, place_gaps

if TYPE_CHECKING:
    from dmfm.series.route_matrix import RouteMatrix

POOLED = -1  # as a destination: all those of the origin's that are not listed
MOST_LISTED, LISTED_EACH = 10_000, 5  # the busiest routes of the network, and those of each origin besides
RANKED_PERIODS = 672  # the latest, which are four weeks of hours


class RouteList(NamedTuple):
    """Routes as the positions of their ends."""

    origin: Indices
    destination: Indices

    @classmethod
    def of(cls, values: Counts) -> Self:
        """List the routes by origin. A sparse network's origins each end with their pooled routes."""
        origins, destinations = values.shape[1:]
        if not isinstance(values, SparseCounts):
            return cls(*np.indices((origins, destinations)).reshape(2, -1))
        origin, destination = np.divmod(_busiest(values[-RANKED_PERIODS:]), destinations)
        ends = np.searchsorted(origin, np.arange(origins), "right")
        return cls(np.insert(origin, ends, np.arange(origins)), np.insert(destination, ends, POOLED))

    @property
    def is_listed(self) -> np.ndarray:
        return self.destination != POOLED

    @property
    def listed(self) -> "RouteList":
        return RouteList(self.origin[self.is_listed], self.destination[self.is_listed])

    def ids(self, origins: Sequence[str], destinations: Sequence[str]) -> list[str]:
        starts, ends = (list(map(ids.escaped, side)) for side in (origins, with_pool(destinations)))
        return [f"{starts[i]}>{ends[j]}" for i, j in zip(self.origin.tolist(), self.destination.tolist())]

    def counts(self, values: Counts) -> Array:
        """Return the (periods, routes) counts."""
        listed = (
            values.on_routes(*self.listed) if isinstance(values, SparseCounts) else values[:, *self.listed]
        )
        if self.is_listed.all():
            return listed
        departures = np.where(place_gaps(values)[0], np.nan, nansum(values, 2))
        return np.array([self._pooled(*each) for each in zip(listed, departures)]).reshape(
            -1, len(self.origin)
        )

    def forecasts(self, matrix: "RouteMatrix") -> Array:
        return self._pooled(matrix.at(*self.listed), matrix.departures)

    def _pooled(self, listed: Array, departures: Array) -> Array:
        """Put one period's values of the listed routes beside what is left of each origin's departures."""
        left = departures - np.bincount(self.listed.origin, np.nan_to_num(listed), len(departures))
        values = np.maximum(left, 0)[self.origin]
        values[self.is_listed] = listed
        return values


def with_pool(destinations: Sequence[str]) -> list[str]:
    """Add the label of the pooled destinations at the end, where the index POOLED finds it."""
    return [*destinations, ids.pool_label(destinations)]


def _busiest(values: SparseCounts) -> Indices:
    """Return the sorted numbers of the routes to list."""
    routes, entry_route = np.unique(values.routes, return_inverse=True)
    by_trips = np.argsort(-np.bincount(entry_route, np.nan_to_num(values.counts), len(routes)), kind="stable")
    origin = routes // values.shape[2]
    by_origin = by_trips[np.argsort(origin[by_trips], kind="stable")]
    rank_in_origin = np.arange(len(routes)) - np.searchsorted(origin, origin)
    return routes[np.union1d(by_trips[:MOST_LISTED], by_origin[rank_in_origin < LISTED_EACH])]
