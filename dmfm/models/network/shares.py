"""Where the trips from each origin go, in a sparse network.

    share(j | i, t)  is proportional to  the sum over k of weight_k * evidence_k(i, j, t)

Most of the evidence is the route's own past trips, counted under several kernels: at any time, around the
same time of day, and on the same weekday, each with a short, a middle and a long memory. These counts are not
normalised, so a busy origin trusts its own, and a quiet one falls back on the priors, which also reach the
routes that were never used. The weights maximise the likelihood of the latest trips, each forecast from the
periods before it.

Guesses at where an origin's trips go, for the routes whose own counts say little or nothing.

One of them follows trips through an intermediate place. Those places are pooled into a few groups, so that
the guess has a low rank, and nothing is as large as origins times destinations.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array, eye_array

from dmfm.arrays import NEGLIGIBLE, Array, Integers
from dmfm.models.dmfmx.slots import Slots
from dmfm.series.groups import LEFT_OUT, Groups
from dmfm.series.history import History
from dmfm.series.route_values import RouteMatrix
from dmfm.series.routes import PlaceIndex, RouteList
from dmfm.series.sparse import SparseCounts, sorting_order

HALF_LIVES = np.array([4, 30, 200])  # in days, or longer periods; the priors have the longest
WIDTHS = (0.4, 1.2, 3)  # the standard deviations of the kernels over the time of day, in hours
KERNELS, PRIORS = 6 * len(HALF_LIVES), 3
SIZE_POWERS = np.array([0, 0.5])  # each prior counts once times each of these powers of the origin's trips
TRAINING_DAYS, TRAINING_DIVISOR = 7, 4  # the weights are learned on so many, or a quarter of the history
TRAINING_ENTRIES, ITERATIONS = 30_000, 150
PLAIN_PRIOR_TRIPS = 20
SUMS_AT_ONCE = 8  # which take about as long as one
HOURS_A_DAY = 24
GROUPS = 256
FIRST_TRIPS = 0.5  # added to every destination's, so that none is ruled out


class ShareWeights(NamedTuple):
    kernels: Array  # (KERNELS,)
    priors: Array  # (PRIORS, size powers)

    @classmethod
    def plain(cls) -> "ShareWeights":
        """Return fixed weights that ignore seasons: all past trips, plus a prior of popular destinations."""
        weights = cls(np.zeros(KERNELS), np.zeros((PRIORS, len(SIZE_POWERS))))
        weights.kernels[len(HALF_LIVES) - 1], weights.priors[0, 0] = 1, PLAIN_PRIOR_TRIPS
        return weights


class Shares:
    """Estimates each origin's destination shares from past trips. `slots` must cover the horizon too."""

    def __init__(self, history: History, slots: Slots) -> None:
        self._counts, self._slots = SparseCounts.of(history.counts), slots
        self._places, self._clock = PlaceIndex.of(*history.labels), history.calendar.period.per_day
        self._used, self._by_route = _by_route(self._counts)
        origins, destinations = self._counts.shape[1:]
        row_starts = np.searchsorted(self._used, np.arange(origins + 1) * destinations)
        self._pattern = self._used % destinations, row_starts.astype(np.int32)

    def learn(self) -> ShareWeights:
        counts, per_day, rng = self._counts, self._slots.per_day, np.random.default_rng(0)
        first = len(counts) - max(1, min(TRAINING_DAYS * per_day, len(counts) // TRAINING_DIVISOR))
        held_out = counts[first:]
        chosen = np.sort(rng.permutation(np.flatnonzero(held_out.counts > 0))[:TRAINING_ENTRIES])
        period, origin, destination = (axis[chosen] for axis in held_out.coordinates)
        histories = self._by_route[np.searchsorted(self._used, held_out.routes[chosen])]
        departures, (own, whole) = counts.total(2).T.copy(), np.zeros((2, len(chosen), KERNELS))
        for target in np.unique(period):
            cutoff = max(1, first + target - rng.integers(per_day))
            kernels, rows = self._kernels(first + target, cutoff).T, np.flatnonzero(period == target)
            own[rows], whole[rows] = histories[rows] @ kernels, departures[origin[rows]] @ kernels
        guesses, sizes = self._priors(first)
        priors = list(guesses)
        own = np.hstack([own, *(prior.at(origin, destination)[:, None] * sizes[origin] for prior in priors)])
        whole = np.hstack([whole, *((prior.departures[:, None] * sizes)[origin] for prior in priors)])
        weights = _likeliest_weights(own, whole, held_out.counts[chosen])
        return ShareWeights(weights[:KERNELS], weights[KERNELS:].reshape(PRIORS, -1))

    def evidence(self, weights: ShareWeights, cutoffs: range, horizon: int) -> Iterator[RouteMatrix]:
        """Yield unnormalised (origins, destinations) shares for each step of each cutoff in turn."""
        priors = {}  # they change slowly, so they are renewed once a day
        for cutoff in cutoffs:
            if (day := cutoff - cutoff % self._slots.per_day) not in priors:
                priors = {day: self._weighted_prior(weights.priors, day)}
            by_step = [weights.kernels @ self._kernels(cutoff + step, cutoff) for step in range(horizon)]
            for trips in self._trips(np.array(by_step)):
                yield replace(priors[day], parts=[trips, *priors[day].parts])

    def on_routes(self, weights: ShareWeights, cutoff: int, horizon: int, routes: RouteList) -> Array:
        """Return (horizon, routes): each route's forecast share of its origin's trips, after the `cutoff`."""
        kernels, prior, departures = self._ahead(weights, cutoff, horizon)
        numbers = routes.origin * self._counts.shape[2] + routes.destination
        is_used, own = np.isin(numbers, self._used), np.tile(prior.at(*routes), (horizon, 1))
        own[:, is_used] += kernels @ self._by_route[np.searchsorted(self._used, numbers[is_used])].T
        return own / departures[:, routes.origin]

    def to_groups(self, weights: ShareWeights, cutoff: int, horizon: int, groups: Groups) -> Iterator[Array]:
        """Yield the (origins, groups of destinations) shares of each period after the `cutoff`."""
        kernels, prior, departures = self._ahead(weights, cutoff, horizon)
        (origin, destination), origins = np.divmod(self._used, len(groups.of)), self._counts.shape[1]
        pairs = np.where(
            groups.of[destination] == LEFT_OUT, LEFT_OUT, origin * groups.count + groups.of[destination]
        )
        by_pair = Groups(pairs, origins * groups.count).summing @ self._by_route
        guessed = prior.grouped(Groups.each(origins), groups)
        for kernel, totals in zip(kernels, departures):
            yield ((by_pair @ kernel).reshape(guessed.shape) + guessed) / totals[:, None]

    def _ahead(self, weights: ShareWeights, cutoff: int, horizon: int) -> tuple[Array, RouteMatrix, Array]:
        """Return each step's weights of the periods, the prior, and each step's evidence by origin."""
        kernels = np.array(
            [weights.kernels @ self._kernels(cutoff + step, cutoff) for step in range(horizon)]
        )
        prior = self._weighted_prior(weights.priors, cutoff - cutoff % self._slots.per_day)
        return kernels, prior, kernels @ self._departures + prior.departures + NEGLIGIBLE

    @cached_property
    def _departures(self) -> Array:
        return self._counts.total(2)

    def _trips(self, weights: Array) -> Iterator[csr_array]:
        """Yield an (origins, destinations) weighted sum of counts for each row of (n, periods) weights."""
        for first in range(0, len(weights), SUMS_AT_ONCE):
            for sums in (self._by_route @ weights[first : first + SUMS_AT_ONCE].T).T:
                yield csr_array((sums.copy(), *self._pattern), shape=self._counts.shape[1:])

    def _kernels(self, target: int, cutoff: int) -> Array:
        """Return (KERNELS, periods): each period's weight in forecasting the target from this cutoff."""
        slots, past = self._slots, slice(len(self._counts))
        apart = np.abs(slots.hour[past] - slots.hour[target])
        hours = np.minimum(apart, self._clock - apart) * HOURS_A_DAY / self._clock
        narrow, near, wide = (np.exp(-((hours / width) ** 2) / 2) for width in WIDTHS)
        kind, day = slots.kind - slots.hour, slots.slot - slots.hour
        same_kind, same_day = kind[past] == kind[target], day[past] == day[target]
        closeness = [
            np.ones(len(hours)),
            wide,
            wide * same_kind,
            near * same_kind,
            narrow * same_kind,
            near * same_day,
        ]
        return (np.array(closeness)[:, None] * self._decays(cutoff)).reshape(KERNELS, -1)

    def _decays(self, cutoff: int) -> Array:
        """Return (half-lives, periods) weights that decay with age at the cutoff, and are zero from it on."""
        days = np.arange(cutoff)[::-1] / self._slots.per_day
        return np.pad(0.5 ** (days / HALF_LIVES[:, None]), [(0, 0), (0, len(self._counts) - cutoff)])

    def _priors(self, cutoff: int) -> tuple[Iterator[RouteMatrix], Array]:
        """Return the `share_priors` at the cutoff, and each origin's trips raised to the SIZE_POWERS."""
        (trips,) = self._trips(self._decays(cutoff)[-1:])
        return share_priors(trips, self._places), trips.sum(axis=1)[:, None] ** SIZE_POWERS

    def _weighted_prior(self, weights: Array, cutoff: int) -> RouteMatrix:
        priors, sizes = self._priors(cutoff)
        used = np.trim_zeros(weights, "b", axis=0)  # the later priors are costly, and are made only if used
        weighted = [(prior, by_origin) for by_origin, prior in zip(used @ sizes.T, priors)]
        return RouteMatrix.of(
            [diags_array(by_origin) @ part for prior, by_origin in weighted for part in prior.parts],
            np.hstack([prior.left * by_origin[:, None] for prior, by_origin in weighted]),
            np.hstack([prior.right for prior, _ in weighted]),
        )


def _by_route(counts: SparseCounts) -> tuple[Integers, csr_array]:
    """Return the flat indices of the routes that have entries, and their sparse (routes, periods) counts."""
    order = sorting_order(counts.routes)
    routes, periods = counts.routes[order], counts.coordinate(0)[order]
    starts = np.flatnonzero(np.diff(routes, prepend=-1))
    entries = np.nan_to_num(counts.counts[order], copy=False), periods, np.append(starts, len(routes))
    return routes[starts], csr_array(entries, shape=(len(starts), len(counts)))


def _likeliest_weights(own: Array, whole: Array, trips: Array) -> Array:
    """Maximise the sum of trips * log(own @ weights / whole @ weights), by multiplicative updates.

    One trip's worth of evidence is added on both sides of an update, so that no weight reaches zero.
    """
    weights = 1 / (1 + whole.sum(axis=0) / max(len(whole), 1))
    for _ in range(ITERATIONS):
        found, expected = (weights * ((trips / (x @ weights)) @ x) + 1 for x in (own, whole))
        weights = weights * found / expected
    return weights


def share_priors(trips: csr_array, places: PlaceIndex) -> Iterator[RouteMatrix]:
    """Yield three priors for each origin's destination shares, from (origins, destinations) past trips.

    They are the popular destinations, where its arrivals come from, and where trips go in two hops.
    """
    popular = trips.sum(axis=0) + FIRST_TRIPS
    yield RouteMatrix.of([], np.ones((trips.shape[0], 1)), popular[:, None] / popular.sum())
    identity = eye_array(len(places.labels), format="csr")
    origins, destinations = identity[places.origins], identity[places.destinations]
    among_places = origins.T.tocsr() @ trips @ destinations
    way_back = among_places.T.tocsr()
    yield RouteMatrix.of_array(_shares(origins @ way_back @ destinations.T))
    groups = _groups(links := (among_places + way_back).sqrt())
    first_hop, second_hop = _shares(origins @ links @ groups), _shares((destinations @ links @ groups).T)
    yield RouteMatrix.of([], first_hop.toarray(), second_hop.T.toarray("C"))


def _groups(links: csr_array) -> csr_array:
    """Cluster places around the GROUPS busiest, by their `links`. Return (places, groups) indicators."""
    size = links.shape[0]
    heads = np.argsort(-links.sum(axis=1), kind="stable")[:GROUPS]
    group = _shares(links[heads]).toarray().argmax(axis=0)
    group[heads] = np.arange(len(heads))
    return coo_array((np.ones(size), (np.arange(size), group))).tocsr()


def _shares(matrix: csr_array) -> csr_array:
    """Scale each row to add up to one."""
    sums: Array = matrix.sum(axis=1)
    return (diags_array(1 / (sums + NEGLIGIBLE)) @ matrix).tocsr()
