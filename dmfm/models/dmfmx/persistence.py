"""How deviations from the calendar persist. With m_0 to m_3 the running means of x at four smoothing rates,

    x_t = m_0 + sum over j of p_j (m_j - m_0) + interactions + error

The persistence p is shared by the cells of a block. The interactions are a ridge regression of each
factor's error on the fast deviations of all the factors. x is (T, cells), in the loadings' basis.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dmfm.estimation.arrays import Array
from dmfm.estimation.linalg import flatten, solve_psd
from dmfm.estimation.smoothing import running_means, tuned_ridge
from dmfm.models.dmfmx.blocks import Blocks
from dmfm.models.dmfmx.weights import Weighting

SMOOTHING_RATES = (0.1, 0.02, 0.4, 1.0)  # the level, a slow mean, a fast one, and the last value
FAST_MEANS = 2  # the last ones, through which factors predict one another
FAST = slice(-FAST_MEANS, None)
HALF_LIFE = 300
BURN_IN = 3  # the first periods, whose running means are too short to use
OUTLYING = 2  # a period counts for less once its squared error is this many times the median
PASSES = 2
PENALTY = 10  # prior weight, in periods, of zero persistence for a block of one cell


class Persistence(NamedTuple):
    persistence: Array  # (rates - 1, cells)
    core: np.ndarray  # the factors' positions among the cells
    interactions: Array  # (2 factors, factors)


class FittedPersistence(NamedTuple):
    dynamics: Persistence
    errors: Array  # (T, cells), before the interactions
    weights: Array  # (T,)


def fit_dynamics(x: Array, weights: Array, blocks: Blocks, weighting: Weighting) -> FittedPersistence:
    """Estimate the persistence and the interactions. `weights` weight the periods in the running means."""
    recency = weighting.observed * weighting.recency(HALF_LIFE)
    recency[:BURN_IN] = 0
    deviations = [_deviations(x[:, block], weights) for block in blocks.members]
    contrasts, weights = _contrasts(deviations, weights, recency, weighting)

    persistence, errors = np.empty((len(SMOOTHING_RATES) - 1, x.shape[1])), np.empty_like(x)
    fast = np.empty((len(x), FAST_MEANS, len(blocks.core)))
    groups = [np.flatnonzero(np.isin(blocks.core, block)) for block in blocks.members]
    for block, group, own, contrast in zip(blocks.members, groups, deviations, contrasts):
        persistence[:, block] = -contrast[1:, None]
        errors[:, block] = contrast @ own
        if len(group):  # a block lies wholly inside the core, or wholly outside it
            fast[:, :, group] = own[:, FAST]
    interactions = tuned_ridge(flatten(fast), errors[:, blocks.core], recency * weights, groups)
    dynamics = Persistence(persistence, blocks.core, interactions)
    return FittedPersistence(dynamics, errors, weighting.observed * weights)


def paths(dynamics: Persistence, means: Array, horizon: int) -> Iterator[Array]:
    """Yield each step's (cutoffs, cells) forecast, and update the (cutoffs, rates, cells) means with it."""
    rates = np.array(SMOOTHING_RATES, means.dtype)
    level, deviations = means[:, 0].copy(), means[:, 1:] - means[:, :1]
    for _ in range(horizon):
        change = np.einsum("jc,tjc->tc", dynamics.persistence, deviations)
        change[:, dynamics.core] += flatten(deviations[:, FAST, dynamics.core]) @ dynamics.interactions
        yield level + change
        level += rates[0] * change
        for deviation, rate in zip(deviations.swapaxes(0, 1), rates[1:]):
            deviation *= 1 - rate
            deviation += (rate - rates[0]) * change


def _deviations(x: Array, weights: Array) -> Array:
    """Return (T, rates, cells): each period, then the other running means before it, all less the level."""
    means = running_means(x, weights, SMOOTHING_RATES)[:-1]
    means[:, 1:] -= means[:, :1]
    means[:, 0] = x - means[:, 0]
    return means


def _contrasts(
    deviations: list[Array], weights: Array, recency: Array, weighting: Weighting
) -> tuple[list[Array], Array]:
    """Return each block's (1, -p), which maps its deviations to its errors, and new period weights."""
    products = [own @ own.transpose(0, 2, 1) for own in deviations]
    for _ in range(PASSES):
        contrasts = [_pooled(p, recency * weights, own.shape[2]) for p, own in zip(products, deviations)]
        sizes = np.sum([p @ contrast @ contrast for p, contrast in zip(products, contrasts)], axis=0)
        weights = weighting.discounted(sizes, OUTLYING)
    return contrasts, weights


def _pooled(products: Array, weights: Array, cells: int) -> Array:
    total = np.tensordot(weights, products, 1)
    gram = total[1:, 1:] + np.diag(total.diagonal()[1:]) * PENALTY / (len(weights) * np.sqrt(cells))
    return np.append(1, -solve_psd(gram, total[1:, :1]))
