"""The seasonal baseline."""

from dataclasses import dataclass
from itertools import chain
from typing import ClassVar

import numpy as np

from dmfm.estimation.arrays import Array
from dmfm.models.calibrated import CountModel, NoParameters
from dmfm.series.history import History


@dataclass(frozen=True)
class SeasonalNaive(CountModel):
    """Repeat the latest value at the same time of the week or, for periods over a day, of the year.

    In the first season, and for a series without times, it repeats the latest value.
    """

    has_intervals: ClassVar[bool] = False

    def learn(self, history: History) -> NoParameters:
        return NoParameters()

    def predict(self, parameters: NoParameters, history: History, horizon: int) -> Array:
        values, cutoff = history.values, len(history.values)
        times = history.times_until(cutoff + horizon)
        slots = np.zeros(cutoff + horizon) if times is None else history.calendar.period.slots(times)
        same_slot = (np.flatnonzero(slots[:cutoff] == slot) for slot in slots[cutoff:])
        return np.array([_latest_known(values, periods) for periods in same_slot])


def _latest_known(values: Array, preferred: np.ndarray) -> Array:
    """Return each cell's last value in the preferred periods, or else in any period, or else zero."""
    latest = np.full(values.shape[1:], np.nan)
    for period in chain(preferred[::-1], reversed(range(len(values)))):
        unknown = np.isnan(latest)
        if not unknown.any():
            break
        latest[unknown] = values[period][unknown]
    return np.nan_to_num(latest)
