"""Period weights, which are lower if a period is partly missing, outlying or old. Arrays are (T, cells)."""

from dataclasses import dataclass

import numpy as np

from dmfm.arrays import Array
from dmfm.estimation.smoothing import LEAST_WEIGHT, discount, running_means
from dmfm.estimation.trend import detrend
from dmfm.models.dmfmx.constants import Constants

PASSES = 2  # of a regression: the first finds the outliers, and the second discounts them
NO_LIMIT = float(np.finfo(float).max)


@dataclass(frozen=True, eq=False)
class Weighting:
    observed: Array  # the share of each period that is not missing
    periods_a_day: int
    discounts: bool  # whether outlying periods count for less
    constants: Constants

    def limit(self, sizes: Array, multiple: float) -> float:
        """Return the outlier threshold: a multiple of the median size of the mostly observed periods."""
        usual = float(np.median(sizes[self.observed >= self.observed.max() / 2]))
        return multiple * usual if usual > 0 and self.discounts else NO_LIMIT

    def discounted(self, sizes: Array) -> Array:
        """Return weights that cap each period's squared size at the outlier threshold."""
        return discount(sizes, self.limit(sizes, self.constants.factor_outlying))

    def recency(self, half_life: float) -> Array:
        """Return weights that decay with age. The half-life is in days, or in periods if those are longer."""
        return 0.5 ** (np.arange(len(self.observed))[::-1] / (half_life * self.periods_a_day))


def observed_share(z: Array) -> Array:
    return np.maximum(np.mean(~np.isnan(z), axis=1), LEAST_WEIGHT)


def innovation_sizes(x: Array, constants: Constants) -> Array:
    """Return each period's mean squared distance from the running mean before it."""
    deviations = x - running_means(x, np.ones(len(x)), [constants.innovation_rate])[:-1, 0]
    return np.einsum("tc,tc->t", deviations, deviations).astype(float) / x.shape[1]


def imputed(x: Array, opening: Array | None = None) -> Array:
    """Fill gaps with the trend so far. Before a cell's first value, use `opening`, or else that value."""
    missing = np.isnan(x)
    if not missing.any():
        return x
    if opening is None:
        opening = np.nan_to_num(x[missing.argmin(axis=0), np.arange(x.shape[1])])
    x = np.where(np.logical_and.accumulate(missing), opening, x)
    if len(gappy := np.flatnonzero(np.isnan(x).any(axis=0))):
        x[:, gappy] = np.where(np.isnan(x[:, gappy]), detrend(x[:, gappy])[1], x[:, gappy])
    return x
