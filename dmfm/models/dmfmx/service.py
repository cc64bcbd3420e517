"""When each place was in service. Zeros from before it opened, or from an outage, say nothing about demand.

Every rule looks only backward, so a period is judged the same from any later cutoff.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dmfm.arrays import NEGLIGIBLE, Array, Integers, Mask
from dmfm.models.dmfmx.constants import Constants
from dmfm.series.history import History, cycle_of, periods_a_day


class Service(NamedTuple):
    """Masks, broadcastable to the counts, of where a place is not open yet, has an outage, or is closed."""

    is_unopened: Mask
    is_outage: Mask
    is_closed: Mask  # not open yet, or out for so long that this is expected to last

    @classmethod
    def of(cls, history: History, constants: Constants) -> "Service":
        """Find openings, outages and closures from runs of zeros in the network's and each place's totals."""
        values = history.values
        never = np.zeros((len(values), *[1] * (values.ndim - 1)), bool)
        if not (values == 0).any():
            return cls(never, never, never)
        cycle, per_day = cycle_of(history), periods_a_day(history)
        axes, is_unopened = tuple(range(1, values.ndim)), never
        network = _Totals.of(values, axes)
        is_outage = network.outages(cycle, constants)
        is_closed = is_outage & (network.run_lengths() >= constants.network_closed * per_day)
        is_outage, is_closed = is_outage.reshape(never.shape), is_closed.reshape(never.shape)
        for axis in axes:
            places = _Totals.of(values, tuple(other for other in axes if other != axis))
            shape = [size if index in (0, axis) else 1 for index, size in enumerate(values.shape)]
            is_out = places.outages(cycle, constants, network)
            is_unopened = is_unopened | places.unopened(constants).reshape(shape)
            is_outage = is_outage | is_out.reshape(shape)
            has_shut = is_out & (places.run_lengths() >= constants.place_closed * per_day)
            is_unused = places.is_reported & (places.before[1:] == 0)
            is_closed = is_closed | (has_shut | is_unused).reshape(shape)
        return cls(is_unopened, is_outage, is_closed)

    def masked(self, history: History) -> History:
        """Return the history with NaN wherever a place had not opened yet or had an outage."""
        if not (is_unknown := self.is_unopened | self.is_outage).any():
            return history
        return replace(history, values=np.where(is_unknown, np.nan, history.values))


class _Totals(NamedTuple):
    """The trips of each place, or of the network, in each period. A run is a stretch of periods with none."""

    trips: Array  # (T, places)
    is_reported: Mask
    before: Array  # (T + 1, places): the trips before each period
    run_start: Integers  # (T, places): the period after the latest one with trips

    @classmethod
    def of(cls, values: Array, axes: tuple[int, ...]) -> "_Totals":
        is_known = ~np.isnan(values)
        trips = values.sum(axis=axes, where=is_known).reshape(len(values), -1)
        after = np.arange(1, len(values) + 1, dtype=np.int32)[:, None]
        run_start = np.maximum.accumulate(np.where(trips > 0, after, 0))
        return cls(trips, is_known.any(axis=axes).reshape(trips.shape), _sums_before(trips), run_start)

    def unopened(self, constants: Constants) -> Mask:
        """Flag the periods before a place's first trip, and that one too if the new places have few trips.

        They are judged together, since keeping only those that were busy by chance would overstate them.
        """
        is_new = self.before[:-1] == 0
        trips, places = (
            np.sum(each * is_new, axis=1, keepdims=True) for each in (self.trips, self.trips > 0)
        )
        return is_new & ((self.trips == 0) | (trips < constants.opening_trips * places))

    def run_lengths(self) -> Integers:
        if self.is_reported.all():
            return np.arange(1, len(self.trips) + 1)[:, None] - self.run_start
        reported = _sums_before(self.is_reported)
        return reported[1:] - np.take_along_axis(reported, self.run_start, axis=0)

    def outages(self, cycle: int, constants: Constants, network: "_Totals | None" = None) -> Mask:
        """Return a (T, places) mask of outages: runs of zeros, from when they have missed `lost_trips` trips.

        The trips missed are the median over earlier seasonal cycles, less if the whole `network` is quieter.
        """
        shifts = cycle * np.arange(1, constants.outage_cycles + 1)
        period, place = self._in_runs_that_lost(constants.lost_trips, shifts)
        start, stop = self.run_start[period, place], period + 1
        lost: list[Array] = []
        for shift in shifts:
            first, last = np.maximum(start - shift, 0), np.maximum(stop - shift, 0)
            trips = self.before[last, place] - self.before[first, place]
            if network:
                total = network.before[:, 0]
                now, then = total[stop] - total[start], total[last] - total[first]
                trips *= np.minimum(now / (then + NEGLIGIBLE), 1)
            was_open = self.before[last, place] > 0
            lost.append(np.where(was_open, trips, lost[0]) if lost else trips)
        flagged_at = np.full(self.trips.shape, -1, np.int32)
        flagged_at[period, place] = np.where(np.median(lost, axis=0) >= constants.lost_trips, period, -1)
        return np.maximum.accumulate(flagged_at) >= self.run_start

    def _in_runs_that_lost(self, trips: float, shifts: Integers) -> tuple[Integers, Integers]:
        """Return (periods, places) of the zero runs that, moved back by a shift, had `trips` or more."""
        is_empty = (self.trips == 0) & (self.before[:-1] > 0)
        last, place = np.nonzero(is_empty & np.diff(is_empty, axis=0, append=False))
        edges = np.array([self.run_start[last, place], last + 1])
        start, stop = self.before[np.maximum(edges[:, None] - shifts[:, None], 0), place]
        is_kept = (stop - start >= trips).any(axis=0)
        lengths = (edges[1] - edges[0])[is_kept]
        periods = np.arange(lengths.sum()) + np.repeat(edges[1, is_kept] - np.cumsum(lengths), lengths)
        return periods, np.repeat(place[is_kept], lengths)


def _sums_before(x: np.ndarray) -> np.ndarray:
    return np.cumulative_sum(x, axis=0, include_initial=True)
