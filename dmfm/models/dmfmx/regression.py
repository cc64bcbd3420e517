"""The effects of what is known in advance: z_t = level_t + x_t' B + noise, for (T, cells) values z."""

from typing import NamedTuple

import numpy as np

from dmfm.arrays import NEGLIGIBLE, Array
from dmfm.estimation.linalg import solve_psd
from dmfm.estimation.smoothing import local_level
from dmfm.models.dmfmx.blocks import Bases, Blocks, rotated, rotated_back
from dmfm.models.dmfmx.effects import DesignMatrix
from dmfm.models.dmfmx.weights import PASSES, Weighting, imputed


class Regression(NamedTuple):
    effects: Array  # B, (columns, cells)
    variances: Array  # (columns,) of each effect, for noise of unit variance
    residuals: Array  # (T, cells), weighted


def regress(z: Array, design: DesignMatrix, weighting: Weighting) -> Regression:
    """B = (X'WX + penalties)^-1 X'Wz, after a two-sided local level is taken from both X and z."""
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
    return Regression(effects, np.sum(projection**2, axis=1), residuals * scale)


def _less_level(x: Array, weights: Array, reach: int) -> Array:
    return x - local_level(x, weights, reach) if x.size else x


def shrunk_effects(regression: Regression, bases: Bases, blocks: Blocks) -> Array:
    """Apply James-Stein shrinkage: each block keeps the share max(0, 1 - noise / signal) of each effect."""
    effects = rotated(regression.effects, bases)
    noise = regression.variances[:, None] * np.mean(rotated(regression.residuals, bases) ** 2, axis=0)
    for block in blocks.members:
        evidence = np.mean(effects[:, block] ** 2 / (noise[:, block] + NEGLIGIBLE), axis=1, keepdims=True)
        effects[:, block] *= 1 - 1 / np.maximum(evidence, 1)
    return rotated_back(effects, bases)
