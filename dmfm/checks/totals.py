"""Finding totals among the places, such as a region beside its towns, from the sums alone."""

from typing import NamedTuple

import numpy as np

from dmfm.arrays import Array
from dmfm.ingest.assemble.network import Network

MOST_PLACES, MOST_OPPOSITES, MOST_CELLS = 500, 50, 2000  # that are compared, the busiest first
LEAST_COUNT, LEAST_VALUES = 20, 8  # smaller counts, or fewer different ones, add up by chance
NOISE, ROUNDING = 0.1, 0.005  # a match is within this many Poisson standard deviations, or this share
MATCHING = 0.5  # the share of a total's cells that must match; under a tenth do by chance
EXCEPTIONS = 0.02  # the share of its cells in which a part may be larger than its total
LEAST_EXACT, EXACT = 200, 0.95  # so many equal cells, and such a share, prove a total of any size
REWEIGHTINGS = 5
SLACK = 1.05  # how far the parts may exceed their total


class PlaceCounts(NamedTuple):
    """The busiest origins or destinations, and their counts by period and opposite place."""

    places: list[str]
    counts: Array  # (places, cells)


def counts_by_place(network: Network, side: int) -> PlaceCounts:
    """Return the busiest origins (side 0) or destinations (side 1), with a sample of their counts.

    The counts have shape (places, cells). A cell is one sampled period and one place at the other end.
    """
    traffic, length = network.traffic.overall, len(network.timeline.times)
    own, opposite = _ranks(traffic[side], MOST_PLACES), _ranks(traffic[1 - side], MOST_OPPOSITES)
    stride = -(-length * (opposite.max() + 1) // MOST_CELLS) or 1
    counts = np.zeros((own.max() + 1, -(-length // stride), opposite.max() + 1))
    for entries in network:
        entries = entries.kept()
        ends = entries.origin, entries.destination
        rows, columns = own[ends[side]], opposite[ends[1 - side]]
        is_used = (rows >= 0) & (columns >= 0) & (entries.period % stride == 0)
        cells = rows[is_used], entries.period[is_used] // stride, columns[is_used]
        np.add.at(counts, cells, np.nan_to_num(entries.total[is_used]))
    places = [network.places[index] for index in np.argsort(own)[np.count_nonzero(own < 0) :]]
    return PlaceCounts(places, counts.reshape(len(places), counts.shape[1] * counts.shape[2]))


def _ranks(traffic: Array, most: int) -> np.ndarray:
    """Rank places by their trips, from 0 for the busiest; -1 for those beyond `most` or without trips."""
    ranks = np.argsort(np.argsort(-traffic, kind="stable"))
    return np.where((ranks < most) & (traffic > 0), ranks, -1)


def proven_totals(table: PlaceCounts, examined: int = MOST_PLACES) -> list[str]:
    """Return the places, among the `examined` busiest, whose counts equal a sum of other places' counts."""
    places = enumerate(table.places[:examined])
    return [place for rank, place in places if _is_sum(table.counts[rank], table.counts[rank + 1 :])]


def _is_sum(counts: Array, smaller: Array) -> bool:
    return _equals_all(counts, smaller) or _is_near_some(counts, smaller)


def _equals_all(counts: Array, smaller: Array) -> bool:
    """Say whether `counts` is exactly the sum of all the (places, cells) `smaller` ones."""
    is_equal = (smaller.sum(axis=0) == counts)[counts > 0]
    has_parts = np.count_nonzero(smaller.any(axis=1)) > 1
    return bool(has_parts and is_equal.sum() >= max(LEAST_EXACT, EXACT * len(is_equal)))


def _is_near_some(counts: Array, smaller: Array) -> bool:
    """Say whether the large `counts` are near the sum of some of the (places, cells) `smaller` ones."""
    own, smaller = counts[counts >= LEAST_COUNT], smaller[:, counts >= LEAST_COUNT]
    tolerance = np.maximum(NOISE * np.sqrt(own), ROUNDING * own)
    has_trips = np.count_nonzero(smaller, axis=1)
    parts = smaller[(has_trips > 0) & ((smaller > own + tolerance).sum(axis=1) <= EXCEPTIONS * has_trips)]
    if len(np.unique(own)) < LEAST_VALUES or parts.sum() < MATCHING * own.sum():
        return False

    def adds_up(chosen: Array) -> bool:
        is_compared = np.count_nonzero(chosen, axis=0) > 1
        is_match = is_compared & (abs(chosen.sum(axis=0) - own) <= tolerance)
        return (
            len(np.unique(own[is_match])) >= LEAST_VALUES and is_match.sum() >= MATCHING * is_compared.sum()
        )

    return adds_up(parts) or adds_up(parts[_weights(own, parts) > 1 / 2])


def _weights(own: Array, parts: Array) -> Array:
    """Return weights w >= 0 so that w @ parts, (places, cells), fits `own` in absolute relative error."""
    from scipy.optimize import nnls  # slow to load

    shares, scale = (parts / own).T, np.ones(len(own))
    for _ in range(REWEIGHTINGS):
        weights = nnls(shares * scale[:, None], scale, maxiter=100 * len(parts))[0]
        scale = 1 / np.sqrt(abs(1 - shares @ weights) + ROUNDING)
    return weights


def beyond_total(table: PlaceCounts, proven: list[str]) -> list[str]:
    """Return the places that look like subtotals: without them, the rest sum to no more than the total.

    The table's first place is the overall total, and `proven` are the subtotals known already. A linear
    programme keeps what it can, valuing a place at the root of its trips, so members outweigh their group.
    """
    from scipy.optimize import linprog

    if not (rest := [rank for rank, place in enumerate(table.places) if rank and place not in proven]):
        return []
    is_given = table.counts[0] >= LEAST_COUNT
    shares = table.counts[rest][:, is_given] / table.counts[0, is_given]
    worth = np.sqrt(table.counts[rest].sum(axis=1))
    kept = linprog(-worth, shares.T, np.full(shares.shape[1], SLACK), bounds=(0, 1)).x
    return [table.places[rank] for rank, share in zip(rest, kept) if share < 1 / 2]
