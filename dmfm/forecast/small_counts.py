"""The distribution of a small count given its forecast, learned from a method's own past forecasts.

Forecasts are sorted into classes by their square root. For each step ahead and class, a histogram holds the
counts that followed, pooled over all cells. So it is as wide as the data are: narrower than a Poisson
distribution for scheduled flights, and wider for riders who travel in groups. A class with few outcomes is
shrunk toward a negative binomial.
"""

from functools import cache
from math import ceil, sqrt

import numpy as np
from numpy.typing import NDArray

from dmfm.arrays import Array, Integers

SMALL = 10  # forecasts below this are small
CLASS_WIDTH = 0.05  # between square roots, on which scale a Poisson count has a standard deviation of 0.5
CLASSES = ceil(sqrt(SMALL) / CLASS_WIDTH) + 1  # the first is for forecasts of zero
LARGEST = 100  # larger outcomes count as this
PRIOR_OUTCOMES, PRIOR_DISPERSION = 10, 0.15  # the prior's variance is mean + dispersion * mean^2
MEMORY = 100  # periods over which a histogram forgets
HEAVIEST = 1e100  # far from overflow


class SmallCounts:
    """The histograms of so many steps ahead."""

    def __init__(self, steps: int) -> None:
        self._outcomes = np.zeros((steps * CLASSES, LARGEST + 1))
        self._weight = 1.0  # of the newest outcome. Raising it is cheaper than lowering all the others.

    def learn(self, actual: Array, forecasts: Array) -> None:
        """Add one period's (steps, cells) counts, beside the forecasts that were made of them."""
        chosen = (forecasts < SMALL) & (actual >= 0)
        rows = np.nonzero(chosen)[0] * CLASSES + _classes(forecasts[chosen])
        bins = rows * (LARGEST + 1) + np.minimum(actual[chosen], LARGEST).astype(int)
        if self._weight > HEAVIEST:
            self._outcomes, self._weight = self._outcomes / self._weight, 1.0
        self._weight /= 1 - 1 / MEMORY
        np.add.at(self._outcomes.reshape(-1), bins, self._weight)

    def quantiles(self, steps: Integers, forecasts: Array, shares: Array) -> Array:
        """Return (k, n) whole numbers, given the (n,) steps of small forecasts and (k, n) shares."""
        prior = np.tile(_prior(), (len(self._outcomes) // CLASSES, 1))
        cumulative = np.cumsum(self._outcomes / self._weight + PRIOR_OUTCOMES * prior, axis=1)
        # Each histogram's shares run on from the one before, so that one search serves them all.
        ladder = cumulative / cumulative[:, -1:] + np.arange(len(cumulative))[:, None]
        rows = steps * CLASSES + _classes(forecasts)
        return np.maximum(np.searchsorted(ladder.ravel(), rows + shares) - rows * (LARGEST + 1.0), 0)


def _classes(forecast: Array) -> NDArray[np.intp]:
    return np.ceil(np.sqrt(np.maximum(forecast, 0)) / CLASS_WIDTH).astype(np.intp)


@cache
def _prior() -> Array:
    """Return each class's negative binomial probabilities, from the ratio of each to the one before."""
    means = (np.maximum(np.arange(CLASSES)[:, None] - 0.5, 0) * CLASS_WIDTH) ** 2
    counts = np.arange(LARGEST)
    ratios = means * (1 + PRIOR_DISPERSION * counts) / ((1 + PRIOR_DISPERSION * means) * (counts + 1))
    odds = np.cumulative_prod(ratios, axis=1, include_initial=True)
    return odds / odds.sum(axis=1, keepdims=True)
