"""The count at the same time in the latest week or, for periods over a day, in the last period."""

import numpy as np

from dmfm.arrays import Array
from dmfm.models.dmfmx.patterns import PRECISION
from dmfm.models.dmfmx.slots import UNKNOWN, Recurrence
from dmfm.models.dmfmx.step import Step

PRIOR = 0.0


def forecast(step: Step) -> Array:
    periods, slots = step.cutoffs - 1, step.slots
    if not step.history.calendar.period.spans_days:
        found = Recurrence(slots.slot).latest(slots.slot[step.targets], step.cutoffs)
        periods = np.where(found == UNKNOWN, periods, found)
    latest = step.tracker.counts[periods].astype(PRECISION) * step.multiples
    return np.where(np.isnan(latest), step.tracked, latest)
