"""The effects of events, which are taken out of the past counts and put into the forecasts.

    count = usual + effect * usual^power

for the departures and the arrivals of each of an event's places, or for the network's total, in each phase.
The usual count is the mean of the like periods around it that had no event, times how busy the other places
were. The power is 0 for a crowd of fixed size and 1 for a change in proportion; each name takes the one that
fits best. Its effect is a sum of three parts: one for all its places, one for each place, and one for each
place and time of the week. A part is zero until it stands out from the noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dmfm.arrays import NEGLIGIBLE, Array, Integers, Mask, known_means
from dmfm.models.dmfmx.slots import Slots
from dmfm.series.counts import Counts
from dmfm.series.events import DURING, phases_of, reach_in
from dmfm.series.groups import LEFT_OUT, Groups
from dmfm.series.history import History
from dmfm.series.place_groups import GroupSums
from dmfm.series.routes import Margins
from dmfm.series.sparse import SparseCounts
from dmfm.time.periods import DAY, minute_of_day

POWERS = (0.5, 0, 1)  # the first wins a tie
LIKE_CYCLES = 3  # weeks, or years, on each side
EVIDENCE = 4  # the squared z-score below which a part is zero
EVENING = 16 * 60  # the minute of the day from which a start is an evening's
SHARED_NOISE = 0.1  # beyond Poisson's, relative to the count. Only its shape matters: the level is estimated.
FEW_TRIPS = 0.3  # added to a usual count, so that a quiet period can have an effect
OTHERS_PRIOR = 30  # trips, with which the other places are taken to be as busy as usual
MULTIPLES = (0.02, 100)  # the widest
RECENT_PERIODS, BALANCING = 1344, 8  # whose routes are taken as typical; rounds that fit both ends of those
NETWORK = -1  # its column, after the places'


class Exposure(NamedTuple):
    """The periods and places that the events of one name can affect. It has a row for each, and each side."""

    period: Integers
    side: Integers  # 0 for departures, and 1 for arrivals
    column: Integers
    phase: Integers
    kind: Integers  # whether it starts in the evening, and whether on a working day
    days: Array  # of the event in a period that is longer than a day, and otherwise 1
    weight: Array  # the periods of one phase of one event count as one

    @property
    def cells(self) -> tuple[Integers, ...]:
        return self.period, self.side, self.column


@dataclass(frozen=True, eq=False)
class EventEffects:
    """What events do to a series, in its past and coming periods. Columns are its places, then the network.

    Attributes
    ----------
    effects : (POWERS, periods, 2, columns)
    usual, is_affected : (periods, 2, columns)
    ends : the position of each place among the origins, and among the destinations, or LEFT_OUT
    shares : (origins, places), the share of each one's trips that go to those places; and (destinations,
        places), the share that come from them
    """

    effects: Array
    usual: Array
    is_affected: Mask
    ends: Integers
    shares: tuple[Array, Array]

    @classmethod
    def of(cls, history: History, known: int, periods: int) -> Self:
        """Estimate the effects from the first `known` periods, and apply them to so many `periods`."""
        counts, labels = history.counts[:known], history.labels
        places = sorted({place for event in history.events for place in event.places} & set().union(*labels))
        ends = np.array(
            [[side.index(place) if place in side else LEFT_OUT for place in places] for side in labels], int
        )
        names = dict.fromkeys(event.name for event in history.events)
        muted = {event.name for event in history.events if event.is_muted}
        exposures = [
            each
            for name in names
            if (each := _exposure(history, name, places, known if name in muted else periods))
        ]
        observed = np.full((periods, 2, len(places) + 1), np.nan)
        for side, totals in enumerate((counts.departures, counts.arrivals)):
            observed[:known, side, :-1] = totals[:, ends[side]] * (ends[side] != LEFT_OUT)
            observed[:known, side, NETWORK] = np.where(counts.is_gap, np.nan, np.nansum(totals, axis=1))
        is_affected = np.zeros(observed.shape, bool)
        for exposure in exposures:
            is_affected[exposure.cells] = True
        ordinary = np.where(is_affected | is_affected[:, :1, NETWORK:], np.nan, observed)
        usual = _like_means(ordinary, slots := Slots.of(history, periods, ()), known)
        usual[:known, :, :-1] *= _busyness(counts, ends, slots)[:, None, None]
        effects = _effects(exposures, observed - usual, usual + FEW_TRIPS, ordinary - usual)
        trips = counts.latest(RECENT_PERIODS).total(0)
        to, back = (
            each[:, at] * (at != LEFT_OUT) / (each.sum(axis=1, keepdims=True) + NEGLIGIBLE)
            for each, at in ((trips, ends[1]), (trips.T, ends[0]))
        )
        return cls(effects, np.nan_to_num(usual), is_affected, ends, (to, back))

    def removed(self, history: History) -> History:
        """Return the history as it would have been without its events."""
        periods = np.flatnonzero(self._has_effect[: len(history.counts)])
        origins, destinations = self._factors(periods, self.usual[periods])
        return replace(history, values=history.counts.scaled(periods, 1 / origins, 1 / destinations))

    def on_routes(self, forecasts: Array, periods: Integers) -> Array:
        """Add the effects to (cutoffs, horizon, origins, destinations) forecasts of these periods."""
        chosen = self._has_effect[periods]
        routes = forecasts[chosen]
        origins, destinations = self._factors(
            periods[chosen], self._columns(routes.sum(axis=2), routes.sum(axis=1))
        )
        forecasts[chosen] = routes * origins[:, :, None] * destinations[:, None]
        return forecasts

    def on_margins(self, margins: Margins, periods: Integers) -> Margins:
        """Do the same for departures and arrivals. The other ends of the places' routes gain trips too."""
        chosen = self._has_effect[periods]
        totals = [side[chosen] for side in margins]
        factors = self._factors(periods[chosen], self._columns(*totals))
        network = self._multiples(periods[chosen], self._columns(*totals))[:, :1, NETWORK]
        leaving = totals[0] * factors[0] * self._by_other_end(factors[1], 0)
        arriving = totals[1] * factors[1] * self._by_other_end(factors[0] / network, 1)
        margins.departures[chosen] = leaving
        margins.arrivals[chosen] = (
            arriving * (leaving.sum(axis=1) / (arriving.sum(axis=1) + NEGLIGIBLE))[:, None]
        )
        return margins

    @property
    def _has_effect(self) -> Mask:
        return np.asarray(self.effects.any(axis=(0, 2, 3)))

    def _columns(self, departures: Array, arrivals: Array) -> Array:
        sides = zip((departures, arrivals), self.ends)
        return np.stack([np.column_stack([side[:, at], side.sum(axis=1)]) for side, at in sides], axis=1)

    def _multiples(self, periods: Integers, usual: Array) -> Array:
        changes = (
            effect[periods] * (usual + FEW_TRIPS) ** power for effect, power in zip(self.effects, POWERS)
        )
        return np.clip(1 + sum(changes) / np.maximum(usual, FEW_TRIPS / 3), *MULTIPLES)

    def _by_other_end(self, factors: Array, side: int) -> Array:
        """Return how each place's total on this side changes, given the factors of the other side."""
        return 1 + (factors[:, self.ends[1 - side]] - 1) @ self.shares[side].T

    def _factors(self, periods: Integers, usual: Array) -> list[Array]:
        """Return the (periods, places) factors of the two ends that give the places their effects."""
        multiples = self._multiples(periods, usual)
        factors = [np.ones((len(periods), len(side))) for side in self.shares]
        for side in (0, 1) * BALANCING:
            is_there = self.ends[side] != LEFT_OUT
            at, is_affected = self.ends[side][is_there], self.is_affected[periods, side, :-1][:, is_there]
            wanted = multiples[:, side, :-1][:, is_there] / self._by_other_end(factors[1 - side], side)[:, at]
            factors[side][:, at] = np.where(is_affected, wanted, 1)
        return [factors[0] * multiples[:, :1, NETWORK], factors[1]]


def _exposure(history: History, name: str, places: list[str], periods: int) -> Exposure | None:
    """List what the events of this name affect. Where two overlap, being under way counts before the rest."""
    calendar, times, rows = history.calendar, history.stamps_until(periods), []
    events, period = [event for event in history.events if event.name == name], calendar.period
    for event, positions, phases in phases_of(events, period, times):
        start = np.array([event.start])
        kind = (
            2 * (minute_of_day(start) >= EVENING) + calendar.is_working_day(start)
            if period.is_intraday
            else 0
        )
        overlap = np.minimum(period.end(times[positions]), event.stop) - np.maximum(
            period.floor(times[positions]), event.start
        )
        days, phases = (np.ceil(overlap / DAY), 0 * phases) if period.spans_days else (1, phases)
        own = [(side, places.index(place)) for place in event.places if place in places for side in (0, 1)]
        for side, column in own if event.places else [(0, NETWORK)]:
            rows.append(
                np.broadcast_arrays(
                    positions, side, column, phases, kind, days, 1 / np.bincount(phases)[phases]
                )
            )
    if not rows:
        return None
    every = Exposure(*map(np.concatenate, zip(*rows)))
    order = np.argsort(np.abs(every.phase - reach_in(period) - DURING // 2), kind="stable")
    _, firsts, cell = np.unique(
        np.array(every.cells)[:, order], axis=1, return_index=True, return_inverse=True
    )
    distinct = Exposure._make(column[order[firsts]] for column in every)
    return (
        distinct._replace(days=np.bincount(cell, every.days[order]).astype(float))
        if period.spans_days
        else distinct
    )


def _like_means(values: Array, slots: Slots, known: int) -> Array:
    """Return for each period the mean of the like ones around it, or of the latest. It is NaN if none is."""
    classes, means = slots.kind if slots.per_day > 1 else slots.slot, np.empty(values.shape)
    for each in np.unique(classes):
        own = np.flatnonzero(classes[: len(values)] == each)
        centres, reach = np.minimum(own, known), LIKE_CYCLES * slots.cycle
        first, stop = np.searchsorted(own, [centres - reach, centres + reach + 1])
        sums, seen = (
            np.cumulative_sum(part, axis=0, include_initial=True)
            for part in (np.nan_to_num(values[own]), ~np.isnan(values[own]))
        )
        means[own] = (sums[stop] - sums[first]) / np.where(
            seen[stop] > seen[first], seen[stop] - seen[first], np.nan
        )
    return means


def _busyness(counts: Counts, ends: Integers, slots: Slots) -> Array:
    """Return each period's trips among the places that have no events, over their usual number."""
    others = (
        Groups(np.where(np.isin(range(size), at), LEFT_OUT, 0), 1) for size, at in zip(counts.shape[1:], ends)
    )
    trips = GroupSums(*others).apply(SparseCounts.of(counts).without_gaps()).ravel()
    trips[counts.is_gap] = np.nan
    return np.nan_to_num(
        (trips + OTHERS_PRIOR) / (_like_means(trips, slots, len(trips)) + OTHERS_PRIOR), nan=1
    )


def _effects(exposures: Sequence[Exposure], excess: Array, usual: Array, noise: Array) -> Array:
    """Estimate each name's effects in turn, from the `excess` over the usual that the others have left."""
    shape = usual + (SHARED_NOISE * usual) ** 2
    variances, effects = (
        shape * np.maximum(known_means(noise**2 / shape), 1),
        np.zeros((len(POWERS), *usual.shape)),
    )
    for rows in exposures:
        level, seen, weights = usual[rows.cells], excess[rows.cells], rows.weight / variances[rows.cells]
        by_place = [[rows.column == NETWORK, rows.side, rows.phase], [rows.column, rows.side, rows.phase]]
        misfits = [
            np.nansum(weights * (seen - x * _in_parts(seen, x, weights, by_place)) ** 2)
            for x in (rows.days * level**power for power in POWERS)
        ]
        best = POWERS.index(1) if (rows.column == NETWORK).all() else int(np.argmin(misfits))
        x = rows.days * level ** POWERS[best]
        effect = _in_parts(seen, x, weights, [*by_place, [*by_place[1], rows.kind]])
        effects[best][rows.cells] += effect * rows.days
        excess[rows.cells] -= effect * x
    return effects


def _in_parts(y: Array, x: Array, weights: Array, parts: Sequence[Sequence[np.ndarray]]) -> Array:
    """Regress y on x within the groups of each part in turn, and return each row's summed coefficient.

    A coefficient is shrunk by EVIDENCE over its squared z-score, to no less than zero.
    """
    is_known = ~np.isnan(y + x + weights)
    (y, x, weights), effect = (np.where(is_known, each, 0) for each in (y, x, weights)), np.zeros(len(y))
    for keys in parts:
        group = np.unique(keys, axis=1, return_inverse=True)[1]
        score, information = (
            np.bincount(group, weights * x * each) + NEGLIGIBLE for each in (y - effect * x, x)
        )
        effect += (score / information * np.maximum(1 - EVIDENCE * information / score**2, 0))[group]
    return effect
