"""Weighted regression of (T, cells) values on what is known in advance: z_t = level_t + x_t' B + noise."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmfm.arrays import NEGLIGIBLE, Array, known_means
from dmfm.estimation.linalg import solve_psd
from dmfm.estimation.smoothing import LEAST_WEIGHT, detrend, discount, local_level, running_means
from dmfm.models.dmfmx.blocks import Bases, Blocks, rotated, rotated_back
from dmfm.models.dmfmx.constants import Constants
from dmfm.models.dmfmx.effects import DesignMatrix

PASSES = 2  # of a regression: the first finds the outliers, and the second discounts them
NO_LIMIT = float(np.finfo(float).max)


@dataclass(frozen=True, eq=False)
class Weighting:
    """Weights that are lower for a period that is partly missing, outlying or old."""

    observed: Array  # the share of each period that is not missing
    periods_a_day: int
    discounts: bool  # whether outlying periods count for less
    constants: Constants
    leniency: float

    def limit(self, sizes: Array, multiple: float) -> float:
        """Return the outlier threshold: `multiple` times the median squared error (`sizes`) of a period."""
        usual = float(np.median(sizes[self.observed >= self.observed.max() / 2]))
        return self.leniency * multiple * usual if usual > 0 and self.discounts else NO_LIMIT

    def discounted(self, sizes: Array) -> Array:
        """Return a weight for each period: 1, or less if its squared error in `sizes` makes it an outlier."""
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
    """Fill NaN in (T, cells) x with the trend so far, and leading NaN with `opening` or the first value."""
    missing = np.isnan(x)
    if not missing.any():
        return x
    if opening is None:
        opening = np.nan_to_num(x[missing.argmin(axis=0), np.arange(x.shape[1])])
    x = np.where(np.logical_and.accumulate(missing), opening, x)
    if len(gappy := np.flatnonzero(np.isnan(x).any(axis=0))):
        x[:, gappy] = np.where(np.isnan(x[:, gappy]), detrend(x[:, gappy])[1], x[:, gappy])
    return x


class Regression(NamedTuple):
    effects: Array  # B, (columns, cells)
    variances: Array  # (columns,) of each effect, for noise of unit variance
    leverages: Array  # (columns,) what each adds to the mean leverage of a period
    residuals: Array  # (T, cells), weighted


def regress(z: Array, design: DesignMatrix, weighting: Weighting) -> Regression:
    """Fit a ridge regression of (T, cells) z on the design, both detrended. Outliers count for less."""
    is_intraday, constants = weighting.periods_a_day > 1, weighting.constants
    reach = constants.intraday_level_reach if is_intraday else constants.level_reach
    half_life = constants.intraday_effect_half_life if is_intraday else constants.effect_half_life
    weights, filled = weighting.observed, imputed(z)
    for _ in range(PASSES):
        y, x = _less_level(filled, weights, reach), _less_level(design.columns, weights, reach)
        weighted = x.T * (weights * weighting.recency(half_life))
        projection = solve_psd(weighted @ x + np.diag(design.penalties), weighted) if x.size else weighted
        effects = projection @ y
        residuals = y - x @ effects
        weights = weighting.observed * weighting.discounted(np.mean(residuals**2, axis=1))
        if weighting.observed.min() < 1:
            filled = imputed(z - design.columns @ effects) + design.columns @ effects
    scale = np.sqrt(weights / weights.mean())[:, None]
    return Regression(
        effects, np.sum(projection**2, axis=1), np.mean(projection * x.T, axis=1), residuals * scale
    )


def _less_level(x: Array, weights: Array, reach: int) -> Array:
    return x - local_level(x, weights, reach) if x.size else x


def shrunk_effects(regression: Regression, bases: Bases, blocks: Blocks) -> tuple[Array, float]:
    """Apply James-Stein shrinkage: each block keeps the share max(0, 1 - noise / signal) of each effect.

    Return the (columns, cells) effects, and the share of the noise's variance that the shrinkage leaves in
    neither the fitted values nor the errors.
    """
    effects, lost = rotated(regression.effects, bases), 0.0
    noise = regression.variances[:, None] * np.mean(rotated(regression.residuals, bases) ** 2, axis=0)
    for block in blocks.members:
        evidence = np.mean(effects[:, block] ** 2 / (noise[:, block] + NEGLIGIBLE), axis=1)
        kept = 1 - 1 / np.maximum(evidence, 1)
        effects[:, block] *= kept[:, None]
        lost += (2 * kept * (1 - kept)) @ regression.leverages * len(block) / effects.shape[1]
    return rotated_back(effects, bases), lost


def leniency(totals: Array, constants: Constants) -> float:
    """Return the factor that raises the thresholds for outliers where the (T,) totals are small.

    A small count's large errors are all upward, so discounting them would bias the forecast down.
    """
    return 1 + (constants.outlying_trips / (float(known_means(totals)) + NEGLIGIBLE)) ** 2


def saturating(evidence: float, half: float) -> float:
    """Return a weight that rises from 0 toward 1 as `evidence` grows, and is 0.5 when it equals `half`."""
    return evidence**2 / (evidence**2 + half**2)
