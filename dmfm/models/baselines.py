"""The seasonal baselines, which have no parameters."""

from dataclasses import dataclass
from itertools import chain
from typing import ClassVar

import numpy as np

from dmfm.arrays import Array, known_means
from dmfm.models.calibrated import CountModel, NoParameters
from dmfm.models.dmfmx.ensemble import training_length
from dmfm.models.dmfmx.slots import Slots
from dmfm.models.network.model import NetworkModel
from dmfm.series.history import History

CYCLES = 4  # weeks or, for periods over a day, years


@dataclass(frozen=True)
class _Baseline(CountModel):
    """A model without parameters. In a sparse network it splits each origin's forecast by past shares."""

    def learn(self, history: History) -> NoParameters:
        return NoParameters()

    def training_length(self, history: History) -> int:
        return training_length(history.counts)

    def _as_network(self, history: History) -> NetworkModel:
        return NetworkModel(self, is_plain=True, is_windowed=True)


@dataclass(frozen=True)
class SeasonalMean(_Baseline):
    """Forecast the mean of similar periods in the last four weeks: the same hour on the same kind of day."""

    _spreads_unasked: ClassVar[bool] = True

    def predict(self, parameters: NoParameters, history: History, horizon: int) -> Array:
        cutoff = len(history.values)
        slots = Slots.of(history, cutoff + horizon, without=())
        first = max(0, cutoff - CYCLES * slots.cycle)
        classes = slots.kind if slots.per_day > 1 else slots.slot
        recent = history.values[first:]
        alike = (recent[classes[first:cutoff] == each] for each in classes[cutoff:])
        return np.array([known_means(recent if np.isnan(periods).all() else periods) for periods in alike])


@dataclass(frozen=True)
class SeasonalNaive(_Baseline):
    """Repeat the latest value at the same time of the week or, for periods over a day, of the year.

    In the first season, and for a series without times, it repeats the latest value.
    """

    has_intervals: ClassVar[bool] = False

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
