"""Choose the period and the number of places at which a series is dense enough to model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmfm.ingest.assemble.network import Entries, Network
from dmfm.ingest.tally import compact
from dmfm.time.frequency import first_days_only, infer_period
from dmfm.time.periods import DAILY, DAY, PERIODS, Period, Times

MOST_EMPTY = 0.55  # the largest share of empty cells, among the routes in use
MOST_PLACES = 100
SIZES = (MOST_PLACES, 70, 50, 40, 30, 20, 15, 10, 7, 5, 3, 2)
MOST_CELLS = 5_000_000
MOST_PERIODS, LEAST_PERIODS = 5000, 16
NAMED_SHARE = 0.5  # if the named places hold a smaller share of the trips, a longer period is tried
SHORT_SPAN = 90 * DAY  # individual trips get an hourly series only if they span less than this
STANDARD_PERIODS = ("hour", "day", "week", "month", "quarter", "year")


class Resolution(NamedTuple):
    period: Period
    top: int | None  # None for all the places
    empty: float  # the share of empty cells, among the routes in use
    named: float  # the share of the trips that are between named places

    @property
    def is_dense(self) -> bool:
        return self.empty <= MOST_EMPTY


@dataclass(frozen=True, eq=False)
class Cells:
    """The non-empty cells among the busiest places, with all other places pooled into one."""

    times: Times  # the start of each period
    period: np.ndarray  # period, origin and destination index the non-empty cells, which may repeat
    origin: np.ndarray  # the place's rank
    destination: np.ndarray
    named: np.ndarray  # the share of the trips among the places up to each rank
    places: int  # the number of places in the files

    @classmethod
    def of(cls, network: Network, traffic: np.ndarray) -> "Cells":
        rank = compact(np.minimum(np.argsort(np.argsort(-traffic, kind="stable")), MOST_PLACES))
        in_use, trips = [], np.zeros(MOST_PLACES + 1)
        for entries in map(Entries.kept, network):
            ends, has_trips = (rank[entries.origin], rank[entries.destination]), entries.total > 0
            trips += np.bincount(np.maximum(*ends), np.nan_to_num(entries.total), len(trips))
            in_use.append([column[has_trips] for column in (compact(entries.period), *ends)])
        period, origin, destination = map(np.concatenate, zip(*in_use))
        named = trips.cumsum() / trips.sum()
        return cls(network.timeline.times, period, origin, destination, named, len(rank))

    def resolutions(self, period: Period) -> Iterator[Resolution]:
        """Yield the possible resolutions at this period, from the most places to the fewest."""
        index = np.unique(period.floor(self.times), return_inverse=True)[1]
        length, side = index[-1] + 1, MOST_PLACES + 1
        used = np.zeros((length, side, side), bool)
        used[index[self.period], self.origin, self.destination] = True
        largest = min(self.places, MOST_PLACES)
        sizes = sorted({size for size in (self.places, *SIZES) if size <= largest}, reverse=True)
        for size in sizes:
            used = _pooled(used, size)
            routes = np.asarray(used.any(axis=0))
            cells = length * routes.any(axis=0).sum() * routes.any(axis=1).sum()
            if cells <= MOST_CELLS or size == sizes[-1]:
                empty = 1 - used.sum() / (length * routes.sum())
                yield Resolution(period, None if size == self.places else size, empty, self.named[size - 1])


def _pooled(used: np.ndarray, size: int) -> np.ndarray:
    """Merge all the places from rank `size` onward into one."""
    at = np.arange(size + 1)
    return np.logical_or.reduceat(np.logical_or.reduceat(used, at, axis=1), at, axis=2)


def choose_resolution(cells: Cells, periods: list[Period]) -> Resolution:
    """Return the first dense resolution that names enough of the trips, or else the closest to that."""
    best = []
    for period in periods:
        resolutions = list(cells.resolutions(period))
        best.append(next((resolution for resolution in resolutions if resolution.is_dense), resolutions[-1]))
        if best[-1].is_dense and best[-1].named >= NAMED_SHARE:
            return best[-1]
    dense = [resolution for resolution in best if resolution.is_dense]
    return max(dense, key=lambda resolution: resolution.named) if dense else best[-1]


def periods_to_try(buckets: Times, finest: Period, is_counts: bool) -> list[Period]:
    """Return the rows' own period and longer ones, keeping those that give a series of usable length."""
    days = np.unique(DAILY.floor(buckets))
    own = PERIODS[infer_period(days).name]
    has_clock_times = (buckets != DAILY.floor(buckets)).any()
    if first_days_only(days):
        own = PERIODS["month"]
    elif own == DAILY and has_clock_times and (is_counts or days[-1] - days[0] < SHORT_SPAN):
        own = finest
    longer = [PERIODS[name] for name in STANDARD_PERIODS if PERIODS[name].length > own.length]
    # Weeks do not add up to months.
    candidates = [own] if own.name == "week" else [own, *longer]
    candidates = [period.starting_at(days[0]) if period.name == "week" else period for period in candidates]
    counts = [len(period.between(buckets[0], buckets[-1])) for period in candidates]
    fitting = [
        period
        for period, count in zip(candidates, counts)
        if count >= LEAST_PERIODS and (count <= MOST_PERIODS or not period.is_intraday)
    ]
    return fitting or candidates[:1]
