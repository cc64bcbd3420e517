"""Fit DMFMX's members and forecast with them, for one partition of a network."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dmfm.arrays import Array
from dmfm.models.dmfmx.combination import Combination, alone, combine
from dmfm.models.dmfmx.constants import Constants
from dmfm.models.dmfmx.factors import FactorModel
from dmfm.models.dmfmx.members import MEMBERS, member
from dmfm.models.dmfmx.service import Service
from dmfm.models.dmfmx.slots import Slots
from dmfm.models.dmfmx.step import Learned, adjusted, steps_ahead
from dmfm.models.dmfmx.tracker import learn_tracker
from dmfm.series.counts import Counts
from dmfm.series.history import History, cycle_of

SIGNIFICANT_BITS = 7  # of the training length, so that it is within 1/64 of the history's


@dataclass(frozen=True)
class Ensemble:
    factors: FactorModel

    def learn(self, history: History) -> Learned:
        history, constants = history.window(0, training_length(history.counts)), self.factors.constants
        history = _from_first_known(Service.of(history, constants).masked(history))
        factors, length = self.factors.learn(history), len(history.values)
        if "tracker" in self.factors.without:
            return Learned(factors, None, {name: {} for name in MEMBERS})
        start = history.counts.start_of_latest(self._lookback(history) + constants.training_periods)
        recent = _from_first_known(history.window(start, length))
        counts, _ = adjusted(self.factors, factors, recent, horizon=0)
        slots = Slots.of(recent, len(counts), self.factors.without)
        own = {name: getattr(member(name), "learn", _nothing)(history, constants) for name in MEMBERS}
        return Learned(factors, learn_tracker(counts, slots, factors.fitted_steps, constants), own)

    def forecast(self, learned: Learned, history: History, cutoffs: range, out: Array) -> None:
        """Write the (cutoffs, horizon, *cells) forecasts to `out`."""
        for batch in _batches(history, cutoffs):
            rows = out[batch.start - cutoffs.start : batch.stop - cutoffs.start]
            for index, step in enumerate(self.steps(learned, history, batch, out.shape[1])):
                rows[:, index] = step.forecasts.reshape(rows[:, index].shape)

    def steps(
        self, learned: Learned, history: History, cutoffs: range, horizon: int
    ) -> Iterator[Combination]:
        """Yield the combined forecasts and members' weights for steps 1 to `horizon`. Closed places get 0."""
        trained = history.counts[: training_length(history.counts[: cutoffs.start])]
        start = trained.start_of_latest(self._lookback(history))
        recent = history.window(start, cutoffs[-1])
        service = Service.of(recent, self.factors.constants)
        is_closed = np.broadcast_to(service.is_closed, recent.values.shape)[-len(cutoffs) :]
        is_open = ~is_closed.reshape(len(cutoffs), -1)
        recent = _from_first_known(service.masked(recent), latest=cutoffs.start - start - 1)
        first = len(recent.values) - len(cutoffs) + 1
        if learned.tracker:
            steps = (
                combine(step, first) for step in steps_ahead(self.factors, learned, recent, first, horizon)
            )
        else:
            weights = np.tile(alone("factors", learned.by_member), (len(cutoffs), 1))
            by_step = self.factors.steps(learned.factors, recent, first, horizon)
            steps = (Combination(forecasts, weights) for forecasts in by_step)
        return (Combination(forecasts * is_open, weights) for forecasts, weights in steps)

    def _lookback(self, history: History) -> int:
        constants = self.factors.constants
        return max(constants.lookback, constants.lookback_cycles * cycle_of(history))


def _nothing(history: History, constants: Constants) -> dict[str, Array]:
    """Stand in for the `learn` of a member that has no parameters."""
    return {}


def training_length(values: Counts) -> int:
    """Return how many of the periods the parameters are estimated from: all but the last 1.6% at most.

    Parameters change slowly. Rounding the length down lets neighbouring cutoffs share them exactly, so a
    backtest is fast and still scores what a fresh fit forecasts. Levels and profiles use every period.
    """
    age = len(values) - _opening(values)
    return len(values) - age % 2 ** max(age.bit_length() - SIGNIFICANT_BITS, 0)


def _opening(values: Counts) -> int:
    """Return the index of the first period that has trips, or the number of periods if none has."""
    periods = range(len(values))
    return next((each for each in periods if (values[each : each + 1].stored > 0).any()), len(values))


def _from_first_known(history: History, latest: int | None = None) -> History:
    """Drop the wholly missing periods at the start, unless no period up to index `latest` has data."""
    candidates = history.values if latest is None else history.values[: latest + 1]
    first = next((index for index, period in enumerate(candidates) if not np.isnan(period).all()), 0)
    return history.window(first, len(history.values))


def _batches(history: History, cutoffs: range) -> list[range]:
    """Group the cutoffs into batches that can be forecast together.

    The first seasonal cycle is scaled by its own mean, so each of its cutoffs is a batch of its own.
    """
    single = range(cutoffs.start, min(_opening(history.counts) + cycle_of(history) + 2, cutoffs.stop))
    rest = cutoffs[len(single) :]
    return [range(cutoff, cutoff + 1) for cutoff in single] + ([rest] if rest else [])
