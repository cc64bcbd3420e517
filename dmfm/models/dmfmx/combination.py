"""The combination of DMFMX's members, by their latest errors at the same step.

With A the exponentially weighted sum of the products of the members' errors, the weights w minimise w'Aw,
shrunk toward the prior by a ridge. The ridge grows with the step, since errors further ahead overlap. The
weights are then clipped at zero and scaled to add up to one. They have to be earned: the combination starts
as the plain member, and leaves it as the history grows.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dmfm.arrays import NEGLIGIBLE, Array, Integers, flatten
from dmfm.models.dmfmx.constants import Constants
from dmfm.models.dmfmx.members import member
from dmfm.models.dmfmx.patterns import PRECISION
from dmfm.models.dmfmx.regression import saturating
from dmfm.models.dmfmx.step import Step


class Combination(NamedTuple):
    forecasts: Array  # (cutoffs, cells)
    weights: Array  # (cutoffs, members)


def combine(step: Step, first: int) -> Combination:
    """Combine the members at the step's cutoffs from `first` on. The earlier ones only give past errors."""
    names, actual = step.learned.by_member, flatten(step.history.values)
    forecasts = np.stack([member(name).forecast(step) for name in names], axis=1, dtype=PRECISION)
    if step.number > (last_fitted := step.learned.factors.fitted_steps[-1]):
        forecasts *= (step.growth_until(step.number) / step.growth_until(last_fitted))[..., None]
    known = step.targets[step.targets < len(actual)]
    errors = forecasts[: len(known)] - actual[known, None].astype(PRECISION)
    errors[np.isnan(errors)] = 0
    wanted, prior = slice(first - step.cutoffs[0], None), np.array([member(name).PRIOR for name in names])
    if step.slots.per_day > 1:  # the tracker follows the last hours too far for the rest of a day
        prior *= 1 + step.constants.intraday_factors * _busyness(step) * alone("factors", names)
    ages = step.cutoffs[wanted, None] - (known + 1)
    earned = _earned(step) * saturating(step.tracker.usual_trips, step.constants.plain_trips)
    weights = earned * member_weights(errors, ages, prior / prior.sum(), step.number, step.constants)
    weights += (1 - earned) * alone("plain", names)
    # Just after a level shift the past errors mislead, and only the tracker has restarted.
    weights[step.tracker.breaks[step.cutoffs[wanted] - 1]] = alone("tracker", names)
    return Combination((weights[:, None].astype(PRECISION) @ forecasts[wanted])[:, 0].astype(float), weights)


def alone(chosen: str, names: Iterable[str]) -> Array:
    """Return the weights that leave the forecast to one of these members."""
    return np.array([float(name == chosen) for name in names])


def member_weights(errors: Array, ages: Integers, prior: Array, step: int, constants: Constants) -> Array:
    """Return (cutoffs, members) weights, from (n, members, cells) errors and their (cutoffs, n) ages."""
    decay = np.where(
        (ages >= 0) & (ages < constants.weight_memory), (1 - constants.weight_rate) ** np.abs(ages), 0
    )
    # Normalise each period, or the busiest hours and the most unusual days would decide the weights.
    products = _relative(np.tensordot(decay, _relative(errors @ errors.swapaxes(1, 2), prior), 1), prior)

    toward = np.eye(len(prior)) - prior[:, None]  # column m leads from the prior to member m
    gram = toward.T @ products @ toward
    penalties = constants.weight_shrinkage * np.sqrt(step) * np.diagonal(gram, axis1=1, axis2=2)
    ridge = (penalties + constants.least_weight_shrinkage)[..., None] * np.eye(len(prior))
    moves = np.linalg.solve(gram + ridge, -(toward.T @ products @ prior)[..., None])[..., 0]
    weights = np.maximum(prior + moves @ toward.T, 0)
    return weights / weights.sum(axis=1, keepdims=True)


def _relative(products: Array, prior: Array) -> Array:
    """Divide the products by the squared error of the forecast that has the prior weights."""
    return products / (products @ prior @ prior + NEGLIGIBLE)[:, None, None]


def _earned(step: Step) -> float:
    """Return the share of the weight that is not reserved for the plain member."""
    slots, constants = step.slots, step.constants
    if slots.spans_days:
        return saturating(
            step.trained, constants.plain_years if slots.cycle == 1 else constants.plain_periods
        )
    errors = step.trained / min(step.number, slots.per_day) ** constants.overlap
    reach = min(step.learned.factors.fitted_steps[-1] / step.number, 1)
    return saturating(errors, constants.plain_periods) * reach**constants.fading


def _busyness(step: Step) -> float:
    """Rise from 0 to 1 with the trips in a cell, since roots suit large counts best."""
    return saturating(step.tracker.usual_trips / step.tracked.shape[1], step.constants.plain_trips)
