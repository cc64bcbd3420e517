"""A steady level times the seasonal profile. It has all the weight until the others have earned some."""

import numpy as np

from dmfm.arrays import Array
from dmfm.models.dmfmx.members import latest
from dmfm.models.dmfmx.step import Step

PRIOR = 0.0


def forecast(step: Step) -> Array:
    """Forecast smoothed level * season or, for periods over a day, last value * seasonal change * growth."""
    slots, constants = step.slots, step.constants
    if not slots.spans_days:
        return step.steady
    trust = min(step.trained / (constants.first_season * slots.cycle), 1)
    seasonal = latest.forecast(step) * step.tracker.seasonal_change(step.number, step.cutoffs) ** trust
    seasonal = np.where(np.isnan(step.tracker.counts[step.cutoffs - 1]), step.tracked, seasonal)
    # The other members have learned their own drift up to the last fitted step. After it, all get the growth.
    return seasonal * step.growth_until(min(step.number, step.learned.factors.fitted_steps[-1]))
