"""Sums of routes that a user asks for: between groups of places, or over weighted groups of routes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dmfm import ids
from dmfm.arrays import Array, column_names
from dmfm.checks.finding import Finding
from dmfm.errors import InputError, counted, some
from dmfm.ids import as_label
from dmfm.series.counts import Counts
from dmfm.series.groups import LEFT_OUT, Groups, grouped_counts
from dmfm.series.routes import Labels, PlaceSums, RouteList

if TYPE_CHECKING:
    from scipy.sparse import csr_array

EACH, ALL = "each", "all"
ROUTE_COLUMNS, WEIGHT = ("origin", "destination", "group"), "weight"


@dataclass(frozen=True, eq=False)
class GroupSums:
    """The layout of the sums from each group of origins to each group of destinations."""

    origins: Groups
    destinations: Groups

    @property
    def cells(self) -> tuple[int, ...]:
        return self.origins.count, self.destinations.count

    def apply(self, values: Any) -> Array:
        if isinstance(values, Counts):
            return grouped_counts(values, Groups.each(len(values)), self.origins, self.destinations).dense()
        return values.grouped(self.origins, self.destinations)

    def simplified(self) -> "GroupSums | PlaceSums":
        """Return a layout with the same sums that needs only the places' totals, if there is one."""
        if not self.destinations.of.any() and self.destinations.count == 1:
            return PlaceSums("departures", self.origins)
        is_from_all = not self.origins.of.any() and self.origins.count == 1
        return PlaceSums("arrivals", self.destinations) if is_from_all else self


@dataclass(frozen=True, eq=False)
class RouteSums:
    """The layout of weighted sums of routes, which may overlap."""

    routes: RouteList
    weights: "csr_array"  # (routes, groups)

    @property
    def cells(self) -> tuple[int, ...]:
        return self.weights.shape[1], 1

    def apply(self, values: Any) -> Array:
        return (values.on_routes(*self.routes) @ self.weights)[..., None]

    def simplified(self) -> "RouteSums":
        return self


class NamedSums(NamedTuple):
    """Sums of one series' routes, with their names.

    Attributes
    ----------
    labels : of the two axes of the sums
    ids : each sum's `unique_id`
    absent : the places that were named, and that the series lacks
    """

    layout: GroupSums | RouteSums
    labels: tuple[list[str], list[str]]
    ids: list[str]
    absent: list[str]

    @property
    def doubts(self) -> list[Finding]:
        """Say which places were left out, if any were."""
        message = f"the series lacks {counted(len(self.absent), 'place')} of the groups: {some(self.absent)}"
        return [Finding(message, places=self.absent, code="sum_places")] if self.absent else []


def between_groups(origins: Any, destinations: Any, labels: Labels) -> NamedSums:
    """Match "each", "all" or a mapping from place to group, for each end, with a series' places."""
    asked = {"origins": origins, "destinations": destinations}
    groups, names, in_ids, mentioned = zip(*map(_groups_of_end, asked, asked.values(), labels))
    absent = _absent([*mentioned[0], *mentioned[1]], labels)
    return NamedSums(GroupSums(*groups), (names[0], names[1]), list(map(">".join, product(*in_ids))), absent)


def _groups_of_end(
    end: str, asked: Any, places: Sequence[str]
) -> tuple[Groups, list[str], list[str], list[str]]:
    """Return the groups, their labels, those labels as ids have them, and the places that were mentioned."""
    if isinstance(asked, str) and asked == ALL:
        return Groups.all(len(places)), [ids.EVERY], [ids.EVERY], []
    if isinstance(asked, str) and asked == EACH:
        return Groups.each(len(places)), list(places), list(map(ids.escaped, places)), []
    if not hasattr(asked, "items") or any(map(np.ndim, dict(asked.items()).values())):
        raise InputError(
            f'{end} is {asked!r:.60}; expected "each", "all", or a mapping from each place to its group'
        )
    group_of: dict[str, str] = {}
    for place, group in ((as_label(place), as_label(group)) for place, group in asked.items()):
        if group and group_of.setdefault(place, group) != group:
            raise InputError(
                f"{place} is in both {group_of[place]} and {group}; only groups of `routes` may overlap"
            )
    numbers = {group: number for number, group in enumerate(dict.fromkeys(group_of.values()))}
    groups = Groups(
        np.array([numbers.get(group_of.get(place, ""), LEFT_OUT) for place in places]), len(numbers)
    )
    if (groups.of == LEFT_OUT).all():
        raise InputError(
            f"the groups have none of the series' {end}: "
            f"they have {some([*group_of], 3)}, and it has {some(places, 3)}"
        )
    return groups, list(numbers), list(map(ids.escaped, numbers)), list(group_of)


def over_routes(table: Any, labels: Labels) -> NamedSums:
    """Match a table of `origin`, `destination`, `group` and perhaps `weight` with a series' places."""
    from scipy.sparse import csr_array  # slow to load

    origins, destinations, groups, weights = _route_columns(table)
    numbers = {group: number for number, group in enumerate(dict.fromkeys(groups))}
    origin, destination = (label_positions(*end) for end in zip((origins, destinations), labels))
    if not (is_known := (origin != LEFT_OUT) & (destination != LEFT_OUT)).any():
        raise InputError(
            f"the table of routes has none of the series', whose origins are {some(labels[0], 3)}"
        )
    routes, route = np.unique((origin * len(labels[1]) + destination)[is_known], return_inverse=True)
    positions = route, label_positions(groups, list(numbers))[is_known]
    layout = RouteSums(
        RouteList(*np.divmod(routes, len(labels[1]))),
        csr_array((weights[is_known], positions), (len(routes), len(numbers))),
    )
    route_ids = [f"{ids.escaped(group)}>{ids.EVERY}" for group in numbers]
    return NamedSums(layout, (list(numbers), [ids.EVERY]), route_ids, _absent(origins + destinations, labels))


def _route_columns(table: Any) -> tuple[list[str], list[str], list[str], Array]:
    columns = column_names(table)
    if lacking := [name for name in ROUTE_COLUMNS if name not in columns]:
        raise InputError(
            f"routes lacks {some(lacking)}; expected a table of origin, destination, group and perhaps weight"
        )
    if misspelt := [name for name in columns if name != WEIGHT and name.lower().startswith(WEIGHT)]:
        raise InputError(f"routes has the column {misspelt[0]}; name it {WEIGHT}, or leave it out")
    origins, destinations, groups = (
        list(map(as_label, np.asarray(table[name], object))) for name in ROUTE_COLUMNS
    )
    if not all(origins + destinations + groups):
        raise InputError("the table of routes has a row with no origin, destination or group")
    weights = np.asarray(table[WEIGHT]) if WEIGHT in columns else np.ones(len(groups))
    if weights.dtype.kind not in "biuf" or not np.isfinite(weights).all():
        raise InputError("the table of routes has a weight that is blank or no number")
    return origins, destinations, groups, weights.astype(float)


def label_positions(wanted: Sequence[str], known: Sequence[str]) -> np.ndarray:
    """Return the position of each wanted label among the known ones, or LEFT_OUT."""
    index = {label: position for position, label in enumerate(known)}
    return np.array([index.get(label, LEFT_OUT) for label in wanted], int)


def _absent(mentioned: Sequence[str], labels: Labels) -> list[str]:
    known = set().union(*labels)
    return [place for place in dict.fromkeys(mentioned) if place not in known]
