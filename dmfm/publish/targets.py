"""What one forecast of one kind of sum was of, and what happened there."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xxhash

from dmfm.arrays import Array
from dmfm.forecast.tables import EVERY_ROUTE, TOTALS
from dmfm.publish.issued import period_starts, positions_among
from dmfm.runtime.files import fingerprint
from dmfm.series.aggregation import Aggregation
from dmfm.series.closures import Closure, closed_places
from dmfm.series.counts import Counts
from dmfm.series.groups import Groups
from dmfm.series.panel import Panel
from dmfm.series.place_groups import NamedSums
from dmfm.series.route_values import RouteArray
from dmfm.series.routes import Labels, RouteList
from dmfm.series.sparse import SparseCounts
from dmfm.time.periods import Period

ROUTES, PLACES, NETWORK = "routes", "places", "network"
USUAL_SUMS = {ROUTES: EVERY_ROUTE, PLACES: TOTALS["origin"], NETWORK: TOTALS["network"]}


def definition_of(asked: Aggregation) -> str:
    """Return a fingerprint, which tells a sum from an earlier one of the same name."""
    return fingerprint(asked.given)


@dataclass(frozen=True, eq=False)
class Target:
    """The cells and periods of a forecast. Its arrays are (steps, cells).

    Attributes
    ----------
    name, asked, named : the sum, and its groups of routes if it has any
    routes : the cells, as positions among the `labels`
    stamps, steps : the single periods that are summed, and the step that each is part of
    times, period : each step's start, and their kind
    """

    name: str
    asked: Aggregation
    named: NamedSums | None
    labels: Labels
    routes: RouteList
    cutoff: Any
    stamps: np.ndarray
    steps: Groups
    times: np.ndarray
    period: Period

    def cells(self, counts: Counts) -> Array:
        """Return the (periods, cells) of these counts of every route."""
        return self.routes.apply(RouteArray(self.named.layout.apply(counts)) if self.named else counts)


@dataclass(frozen=True, eq=False)
class Actuals:
    """The series that forecasts are scored against."""

    panel: Panel
    closures: Sequence[Closure]

    @cached_property
    def stamps(self) -> np.ndarray:
        return period_starts(self.panel, self.panel.stamps)

    @cached_property
    def in_use(self) -> SparseCounts:
        """One period, with a one for each route that has ever had a trip."""
        routes = self.panel.counts.routes_in_use()
        return SparseCounts.of_cells((1, *self.panel.counts.shape[1:]), routes, np.ones(len(routes)))

    def by_period(self, target: Target) -> Array:
        """Return the (stamps, cells) counts. A sum that lacks a place is NaN, unless that was closed."""
        positions = positions_among(target.stamps, self.stamps)
        counts = self.panel.counts[positions[positions >= 0]]
        values = np.full((len(positions), len(target.routes.origin)), np.nan)
        if len(counts):
            values[positions >= 0] = target.cells(
                self._for_sums(counts, target.stamps[positions >= 0]) if target.named else counts
            )
        return values

    def _for_sums(self, counts: Counts, times: np.ndarray) -> Counts:
        labels, gaps = (self.panel.origins, self.panel.destinations), counts.gaps()
        if self.closures:
            closed = closed_places(self.closures, self.panel.calendar, times, labels)
            gaps = tuple(
                (side & ~is_closed) | counts.is_gap[:, None] for side, is_closed in zip(gaps, closed)
            )  # type: ignore[assignment]
        return SparseCounts.of(counts).without_gaps().with_gaps(*gaps)

    def checksums(self, first: int) -> np.ndarray:
        """Return a hash of the counts of each period from `first` on, which a new place leaves as it is."""
        origins, destinations = (
            np.array(
                [xxhash.xxh64_intdigest(f"{side}{label}".encode()) | 1 for label in (*labels, "")], np.uint64
            )
            for side, labels in enumerate((self.panel.origins, self.panel.destinations))
        )
        sums = np.ones(len(self.stamps) - first, np.uint64)
        for period, origin, destination, counts in SparseCounts.of(self.panel.counts[first:]).cells():
            bits = np.ascontiguousarray(counts).view(np.uint64)
            np.add.at(sums, period, origins[origin] * destinations[destination] * (bits + bits.byteswap()))
        return sums * (2 * self.stamps[first:].astype(np.int64) + 1).view(np.uint64)
