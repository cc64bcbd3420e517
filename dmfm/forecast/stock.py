"""Whether each place runs empty or full, from joint paths of its balance.

A balance wanders within a period too. Given its two ends it is taken to be a Brownian bridge, whose variance
is the period's departures and arrivals, and its lowest and highest points are drawn from that.
"""

from typing import NamedTuple

import numpy as np

from dmfm.arrays import Array, Integers
from dmfm.forecast.places import PlaceForecast

PATHS = 400
PLACES_AT_ONCE = 200  # to bound memory
OVERSHOOT = 0.5  # a walk in whole steps goes this much less far than a Brownian path
TOWARD_HALF = 1e-4  # a preference, for each vehicle, that settles the target where the paths do not


class Stock(NamedTuple):
    """For each place. A chance is by the end of each period, and NaN where the place has no count."""

    empty: Array  # (horizon, places)
    full: Array
    target: Array  # (places,) the count that turns the fewest riders away


def forecast_stock(
    places: PlaceForecast, chosen: Integers, capacity: Array, count: Array, start: float
) -> Stock:
    """Forecast the stock of the `chosen` places, whose counts hold `start` periods after the cutoff."""
    rng, first = np.random.default_rng(0), int(start)
    paths = np.pad(places.balance_paths(PATHS, rng), [(0, 0), (1, 0), (0, 0)])[..., chosen]
    volumes = (
        np.abs(places.mean[:, chosen, :2]).sum(axis=2)
        * np.clip(np.arange(1, len(places.mean) + 1) - start, 0, 1)[:, None]
    )
    paths -= (paths[:, first] + (start - first) * (paths[:, first + 1] - paths[:, first]))[:, None]
    paths[:, : first + 1] = 0
    parts = []
    for at in (slice(begin, begin + PLACES_AT_ONCE) for begin in range(0, len(chosen), PLACES_AT_ONCE)):
        lost, gained = (_most_so_far(sign * paths[..., at], volumes[:, at], rng) for sign in (-1, 1))
        chances = (
            (most >= room[at]).mean(axis=0) + 0 * count[at]
            for most, room in ((lost, count), (gained, capacity - count))
        )
        parts.append((*chances, _target(lost, gained, capacity[at])))
    return Stock(*map(np.hstack, zip(*parts)))


def _most_so_far(paths: Array, volumes: Array, rng: np.random.Generator) -> Array:
    """Return the highest whole number that (count, 1 + horizon, places) paths reach by each period's end."""
    before, after = paths[:, :-1], paths[:, 1:]
    peaks = (
        before + after + np.sqrt((after - before) ** 2 + 2 * volumes * rng.exponential(size=after.shape))
    ) / 2
    return np.maximum.accumulate(np.rint(np.maximum(peaks - OVERSHOOT, np.maximum(after, 0))), axis=1)


def _target(lost: Array, gained: Array, capacity: Array) -> Array:
    """Find by bisection the count from which one more vehicle no longer helps.

    It serves a rider if the place would have run out before filling up, and turns one away in the other case.
    """
    low, high = np.zeros(len(capacity)), capacity.copy()
    while (low < high).any():
        count = (low + high) // 2
        short, over = (lost > count).sum(axis=1), (gained >= capacity - count).sum(axis=1)  # periods since
        helps = (np.sign(short - over).mean(axis=0) + TOWARD_HALF * (capacity / 2 - count - 0.5) > 0) & (
            low < high
        )
        low, high = np.where(helps, count + 1, low), np.where(helps, high, count)
    return low
