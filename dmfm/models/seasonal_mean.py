"""The baseline for a sparse network, where the last season's counts alone are mostly chance."""

from dataclasses import dataclass

import numpy as np

from dmfm.estimation.arrays import Array, known_means
from dmfm.models.calibrated import CountFit, CountModel, NoParameters, unpacked
from dmfm.models.dmfmx.ensemble import training_length
from dmfm.models.dmfmx.slots import Slots
from dmfm.models.network.fit import NetworkFit
from dmfm.models.network.model import NetworkModel, is_sparse
from dmfm.models.storage import Parts
from dmfm.series.history import History

CYCLES = 4  # weeks or, for periods over a day, years


@dataclass(frozen=True)
class SeasonalMean(CountModel):
    """The mean of the like periods in the last four weeks: the same hour on the same kind of day.

    In a sparse network that is each origin's mean, spread over the routes by their shares at any time.
    """

    def learn(self, history: History) -> NoParameters:
        return NoParameters()

    def training_length(self, history: History) -> int:
        return training_length(history.values)

    def predict(self, parameters: NoParameters, history: History, horizon: int) -> Array:
        cutoff = len(history.values)
        slots = Slots.of(history, cutoff + horizon, without=())
        first = max(0, cutoff - CYCLES * slots.cycle)
        classes = slots.kind if slots.per_day > 1 else slots.slot
        recent = history.values[first:]
        alike = (recent[classes[first:cutoff] == each] for each in classes[cutoff:])
        return np.array([known_means(recent if np.isnan(periods).all() else periods) for periods in alike])

    def estimate(self, history: History, start: object = None) -> CountFit:
        if not is_sparse(history):
            return super().estimate(history)
        network = NetworkModel(self, is_plain=True)
        return NetworkFit(self, history, network.learn(history), _network=network)

    def restore(self, parts: Parts) -> CountFit:
        return self.estimate(unpacked(parts)[0])
