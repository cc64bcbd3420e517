"""How deviations from the calendar persist. With m_0, m_1, ... the running means of x at several rates,

    x_{t+h} = m_0 + sum over j of p_j (m_j - m_0) + interactions + error

The persistence p is shared by the cells of a block. The interactions are a ridge regression of each
factor's error on the fast deviations of all the factors. Both are estimated directly for each step h, so
no forecast is fed back and none can explode. x is (T, cells), in the loadings' basis.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dmfm.arrays import Array, Integers, flatten
from dmfm.estimation.linalg import solve_psd
from dmfm.estimation.smoothing import running_means, tuned_ridge
from dmfm.models.dmfmx.blocks import Blocks
from dmfm.models.dmfmx.constants import Constants
from dmfm.models.dmfmx.regression import PASSES, Weighting
from dmfm.series.history import History

FAST_MEANS = 2  # the last ones, through which factors predict one another
FAST = slice(-FAST_MEANS, None)
STEP_RATIO = 3  # between the steps that have coefficients of their own
SEASON_WITHOUT_TIMES = 3


class Persistence(NamedTuple):
    """The coefficients that forecast deviations from the calendar at one number of steps ahead."""

    persistence: Array  # (rates - 1, cells)
    interactions: Array  # (2 factors, factors)

    def forecast(self, deviations: Array, core: Integers) -> Array:
        """Return the (cutoffs, cells) forecast, given the `running_deviations` at those cutoffs."""
        forecast = deviations[:, 0] + np.einsum("jc,tjc->tc", self.persistence, deviations[:, 1:])
        forecast[:, core] += flatten(deviations[:, FAST, core]) @ self.interactions
        return forecast


class FittedPersistence(NamedTuple):
    coefficients: Persistence
    errors: Array  # (T, cells), before the interactions
    weights: Array  # (T,)


def running_deviations(x: Array, weights: Array, periods_a_day: int, constants: Constants) -> Array:
    """Return (T + 1, rates, cells) running means of (T, cells) x: m_0, then m_j - m_0 for the other rates."""
    means = running_means(
        x, weights, constants.intraday_deviation_rates if periods_a_day > 1 else constants.deviation_rates
    )
    means[:, 1:] -= means[:, :1]
    return means


def fit_dynamics(
    x: Array, weights: Array, blocks: Blocks, weighting: Weighting, steps: Integers
) -> Iterator[FittedPersistence]:
    """Yield the persistence of (T, cells) deviations x fitted for each of `steps`, given period weights."""
    per_day, constants = weighting.periods_a_day, weighting.constants
    parts = [x.take(block, axis=1) for block in blocks.members]
    deviations = [running_deviations(part, weights, per_day, constants) for part in parts]
    for step in steps:
        cutoffs = np.maximum(np.arange(len(x)) - step + 1, 0)
        recency = (
            weighting.observed
            * weighting.recency(constants.persistence_half_life)
            * (cutoffs >= constants.persistence_burn_in)
        )
        tables = [own[cutoffs] for own in deviations]
        for table, part in zip(tables, parts):
            table[:, 0] = part - table[:, 0]
        yield _fit_step(tables, weights, recency, blocks, weighting, step)


def _fit_step(
    tables: list[Array], weights: Array, recency: Array, blocks: Blocks, weighting: Weighting, step: int
) -> FittedPersistence:
    """Fit one step's coefficients. Each block's (T, rates, cells) table has the target, then predictors."""
    contrasts, weights = _contrasts(tables, weights, recency, weighting, step)
    periods, cells = len(weights), sum(map(len, blocks.members))
    persistence, errors = np.empty((tables[0].shape[1] - 1, cells)), np.empty((periods, cells))
    fast = np.empty((periods, FAST_MEANS, len(blocks.core)))
    groups = [np.flatnonzero(np.isin(blocks.core, block)) for block in blocks.members]
    for block, group, table, contrast in zip(blocks.members, groups, tables, contrasts):
        persistence[:, block] = -contrast[1:, None]
        errors[:, block] = contrast.astype(table.dtype) @ table
        if len(group):  # a block lies wholly inside the core, or wholly outside it
            fast[:, :, group] = table[:, FAST]
    interactions = tuned_ridge(flatten(fast), errors[:, blocks.core], recency * weights, groups)
    interactions /= np.sqrt(step)  # leaving one out is too hopeful where errors overlap
    return FittedPersistence(Persistence(persistence, interactions), errors, weighting.observed * weights)


def _contrasts(
    tables: list[Array], weights: Array, recency: Array, weighting: Weighting, step: int
) -> tuple[list[Array], Array]:
    """Return each block's persistence p as the vector (1, -p), and period weights that discount outliers."""
    products = [(table @ table.transpose(0, 2, 1)).astype(float) for table in tables]
    for _ in range(PASSES):
        contrasts = [
            _pooled(p, recency * weights, t.shape[2], step, weighting.constants)
            for p, t in zip(products, tables)
        ]
        sizes = np.sum([p @ contrast @ contrast for p, contrast in zip(products, contrasts)], axis=0)
        weights = weighting.discounted(sizes)
    return contrasts, weights


def _pooled(products: Array, weights: Array, cells: int, step: int, constants: Constants) -> Array:
    total = np.tensordot(weights, products, 1)
    penalties = (
        constants.persistence_penalty * total.diagonal()[1:]
        + constants.persistence_error_penalty * np.sqrt(step) * total[0, 0]
    )
    ridge = penalties / (len(weights) * np.sqrt(cells))
    return np.append(1, -solve_psd(total[1:, 1:] + np.diag(ridge), total[1:, :1]))


def fitted_steps(history: History) -> Integers:
    """Return the steps ahead that get coefficients of their own: 1, 3, 9 and so on, and the usual horizon."""
    season = SEASON_WITHOUT_TIMES if history.times is None else history.calendar.usual_horizon
    return np.unique([*STEP_RATIO ** np.arange(int(np.log(season) / np.log(STEP_RATIO) + 0.5)), season])


def interpolated(steps: Integers, values: Array, step: int) -> Array:
    """Interpolate `values`, one for each of `steps`, at `step` on a log scale. Past the end, use the last."""
    shares = [np.interp(np.log(step), np.log(steps), unit) for unit in np.eye(len(steps))]
    return np.tensordot(shares, values, 1)
