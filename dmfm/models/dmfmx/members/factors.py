"""The factor model, as far as it is trusted. The rest of this member is the tracker's forecast."""

import numpy as np

from dmfm.arrays import Array
from dmfm.models.dmfmx.patterns import PRECISION
from dmfm.models.dmfmx.regression import saturating
from dmfm.models.dmfmx.step import Step

PRIOR = 0.43


def forecast(step: Step) -> Array:
    """Blend the factor forecast with the tracker's, favouring it on long-known routes and if totals agree."""
    learned = step.learned.factors
    by_age = learned.seen**2 * saturating(learned.periods / step.slots.per_day, step.constants.factor_days)
    return step.tracked + by_age.astype(PRECISION) * _agreement(step) * (step.by_factors - step.tracked)


def _agreement(step: Step) -> Array:
    """Return (cutoffs, 1) weights that fall from 1 to 0 as the factor and tracker forecasts' totals diverge.

    The factors' effects are additive, so they fail far from the usual level: after a collapse, or at night.
    """
    factors, tracker = (each.sum(axis=1, keepdims=True) + 1 for each in (step.by_factors, step.tracked))
    return 1 / (1 + (np.log(factors / tracker) / step.constants.disagreement) ** 4)
