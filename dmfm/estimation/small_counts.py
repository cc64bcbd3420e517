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

from dmfm.estimation.arrays import Array

SMALL = 10  # forecasts below this are small
CLASS_WIDTH = 0.1  # between square roots, on which scale a Poisson count has a standard deviation of 0.5
CLASSES = ceil(sqrt(SMALL) / CLASS_WIDTH) + 1  # the first is for forecasts of zero
LARGEST = 100  # larger outcomes count as this
PRIOR_OUTCOMES, PRIOR_DISPERSION = 10, 0.15  # the prior's variance is mean + dispersion * mean^2
LEAST_DISPERSION = 1e-6  # which is as good as Poisson
LOG_DECIMALS = 3  # means that agree this far share their quantiles, which are slow to compute
MEMORY = 100  # periods over which a histogram forgets


class SmallCounts:
    """The histograms of one step ahead."""

    def __init__(self) -> None:
        self._outcomes = np.zeros((CLASSES, LARGEST + 1))

    def learn(self, actual: Array, forecast: Array) -> None:
        """Add the counts of one period, or several, that followed these forecasts."""
        chosen = (forecast < SMALL) & (actual >= 0)
        bins = _classes(forecast[chosen]) * (LARGEST + 1) + np.minimum(actual[chosen], LARGEST).astype(int)
        self._outcomes *= 1 - 1 / MEMORY
        self._outcomes += np.bincount(bins, minlength=self._outcomes.size).reshape(self._outcomes.shape)

    def quantiles(self, forecast: Array, shares: Array) -> Array:
        """Return (shares, cells) whole numbers for (cells,) small forecasts."""
        cumulative = np.cumsum(self._outcomes + PRIOR_OUTCOMES * _prior(), axis=1)
        by_class = np.argmax(cumulative >= shares[:, None, None] * cumulative[:, -1:], axis=2)
        return by_class.astype(float)[:, _classes(forecast)]


def dispersion(actual: Array, forecasts: Array) -> float:
    """Estimate d by the method of moments, where a count's variance is forecast + d * forecast^2."""
    excess = (actual - forecasts) ** 2 - forecasts
    return max(0.0, float(np.nansum(excess) / (np.sum(forecasts**2, where=~np.isnan(excess)) or 1)))


def negative_binomial_bounds(mean: Array, dispersion: float, level: float) -> tuple[Array, Array]:
    from scipy.stats import nbinom  # slow to load

    size, (lower, upper) = 1 / max(dispersion, LEAST_DISPERSION), np.zeros((2, *mean.shape))
    for bound, share in ((lower, 0.5 - level / 200), (upper, 0.5 + level / 200)):
        is_positive = mean > 1 - share  # otherwise zero is at least that likely, by Markov's inequality
        logs, index = np.unique(np.log(mean[is_positive]).round(LOG_DECIMALS), return_inverse=True)
        bound[is_positive] = nbinom.ppf(share, size, size / (size + np.exp(logs)))[index]
    return lower, upper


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
