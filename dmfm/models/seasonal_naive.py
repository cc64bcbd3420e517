"""The seasonal baseline."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from dmfm.estimation.linalg import Array
from dmfm.models.calibrated import CountModel
from dmfm.models.history import History


@dataclass(frozen=True)
class SeasonalNaive(CountModel):
    """The latest value at the same hour of the week, weekday, week of the year or month.

    Until a season has come round, and for a series without times, it is the latest value.
    """

    def _estimate(self, history: History) -> None:
        return None

    def _predict(self, parameters: None, history: History, origins: range, horizon: int) -> Array:
        values, times = history.values, history.times_until(origins[-1] + horizon)
        slots = np.zeros(origins[-1] + horizon) if times is None else history.calendar.period.slots(times)
        result = np.full((len(origins), horizon, *values.shape[1:]), np.nan)
        for path, origin in zip(result, origins):
            for step, forecast in enumerate(path):
                same = np.flatnonzero(slots[:origin] == slots[origin + step])
                for earlier in chain(same[::-1], range(origin - 1, -1, -1)):
                    if not (unknown := np.isnan(forecast)).any():
                        break
                    forecast[unknown] = values[earlier][unknown]
        return np.nan_to_num(result, copy=False)
