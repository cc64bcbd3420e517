"""A user's own forecast, arranged like one of ours so that the two can be scored on the same rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter

import numpy as np
import pandas as pd

from dmfm import ids
from dmfm.arrays import Array, Integers, flatten
from dmfm.publish.issued import positions_among
from dmfm.publish.targets import NETWORK, Actuals, Target
from dmfm.series.aggregation import Aggregation
from dmfm.series.counts import Counts
from dmfm.series.groups import Groups
from dmfm.series.place_groups import ALL
from dmfm.series.routes import Labels, PlaceSums
from dmfm.series.sparse import SparseCounts
from dmfm.time.periods import Period

KEYS = ["ds", "origin", "destination"]


@dataclass(frozen=True, eq=False)
class Compared:
    """One of the forecasts in [compare].

    Attributes
    ----------
    rows : the KEYS, `mean` and perhaps `cutoff`, sorted by `ds` and then by that. A total has * for a place.
    period : the kind that `ds` is the start of
    """

    name: str
    rows: pd.DataFrame
    period: Period

    def may_be_of(self, name: str, asked: Aggregation, period: Period) -> bool:
        """Say whether rows with a sum's labels are of it. One of some hours or dates needs the same name."""
        is_whole = not asked.given.keys() & {"hours", "start", "end"} and asked.every != ALL
        return name == self.name or (is_whole and period == self.period)

    def values(self, target: Target, actuals: Actuals, happened: Array) -> Array:
        """Return its (steps, cells) forecast as it stood at the target's cutoff, with NaN where it had none.

        `happened` has the (stamps, cells) counts, which stand for the periods up to the cutoff.
        """
        values = np.full((target.steps.count, len(target.routes.origin)), np.nan)
        if self.period == actuals.panel.calendar.period:
            by_period = _summed_upward(self._at(target.stamps, target.cutoff), target, actuals)
            values = target.steps.sums(
                np.where((target.stamps <= target.cutoff)[:, None], happened, by_period)
            )
        if target.asked.given and self.may_be_of(target.name, target.asked, target.period):
            given = _as_array(self._at(target.times, target.cutoff), len(target.times), target.labels)
            values = _or_else(np.where(target.routes.is_listed, given[:, *target.routes], np.nan), values)
        return values

    def checksums(self, firsts: np.ndarray, lasts: np.ndarray) -> np.ndarray:
        """Return a number for the rows whose periods overlap each of these spans."""
        starts, stops = (
            np.searchsorted(self._times, self.period.floor(firsts)),
            np.searchsorted(self._times, lasts, "right"),
        )
        running = np.cumulative_sum(
            pd.util.hash_pandas_object(self.rows, index=False).to_numpy(), include_initial=True
        )
        return running[stops] - running[starts]

    @cached_property
    def _times(self) -> np.ndarray:
        return self.rows["ds"].to_numpy("M8[s]")

    def _at(self, times: np.ndarray, cutoff: np.datetime64) -> pd.DataFrame:
        """Return the latest rows by the cutoff for these periods, with each one's position as `period`."""
        rows = self.rows[
            np.searchsorted(self._times, times[0]) : np.searchsorted(self._times, times[-1], "right")
        ]
        if "cutoff" in rows:
            rows = rows[rows["cutoff"] <= cutoff].drop_duplicates(KEYS, keep="last")
        rows = rows.assign(period=positions_among(rows["ds"].to_numpy("M8[s]"), times))
        return rows[rows["period"] >= 0]


def _located(rows: pd.DataFrame, labels: Labels) -> tuple[tuple[Integers, ...], Array]:
    """Return the (period, origin, destination) positions and the means of the rows that have these labels."""
    ends = [pd.Index(side).get_indexer(rows[end]) for side, end in zip(labels, KEYS[1:])]
    is_known = np.minimum(*ends) >= 0
    return tuple(axis[is_known] for axis in (rows["period"].to_numpy(), *ends)), rows["mean"].to_numpy()[
        is_known
    ]


def _as_array(rows: pd.DataFrame, periods: int, labels: Labels) -> Array:
    array, (cells, means) = np.full((periods, *map(len, labels)), np.nan), _located(rows, labels)
    array[cells] = means
    return array


def _or_else(first: Array, second: Array) -> Array:
    return np.where(np.isnan(first), second, first)


def _summed_upward(rows: pd.DataFrame, target: Target, actuals: Actuals) -> Array:
    """Return the (stamps, cells) sums whose parts the rows all have, as routes or as places' totals."""
    labels, periods = (actuals.panel.origins, actuals.panel.destinations), len(target.stamps)
    coordinates, means = _located(rows, labels)
    order = np.argsort(cells := np.ravel_multi_index(coordinates, shape := (periods, *map(len, labels))))
    is_needed = np.isin(cells % actuals.in_use.size, actuals.in_use.routes)
    routes, listed, needed = (
        SparseCounts.of_cells(shape, cells[order], each[order])
        for each in (means, np.ones(len(means)), is_needed.astype(float))
    )

    def complete(summing: Callable[[Counts], Array]) -> Array:
        return np.where(np.isclose(summing(needed), summing(actuals.in_use)), summing(routes), np.nan)

    sums = np.where(target.cells(listed) != 0, complete(target.cells), np.nan)
    if not (target.named and isinstance(layout := target.named.layout.simplified(), PlaceSums)):
        return sums
    ends = {"departures": (labels[0], [ids.EVERY]), "arrivals": ([ids.EVERY], labels[1])}
    for side in ends if target.name == NETWORK else [layout.side]:
        groups = Groups.all(len(labels[side == "arrivals"])) if target.name == NETWORK else layout.groups
        given = flatten(_as_array(rows, periods, ends[side]))
        totals = groups.sums(_or_else(given, complete(attrgetter(side))), 1)
        has_any = groups.sums(~np.isnan(given), 1) > 0
        cells = target.routes.origin + target.routes.destination  # one of the two axes is a single total
        sums = _or_else(np.where(has_any, totals, np.nan)[:, cells], sums)
    return sums
