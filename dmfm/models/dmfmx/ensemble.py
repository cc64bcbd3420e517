"""Fit DMFMX's members and forecast with them, for one partition of a network."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dmfm.estimation.arrays import Array
from dmfm.models.dmfmx.combination import alone
from dmfm.models.dmfmx.factors import FactorMember
from dmfm.models.dmfmx.members import MemberForecasts, Members, StepForecast, adjusted
from dmfm.models.dmfmx.service import Service
from dmfm.models.dmfmx.slots import Slots
from dmfm.models.dmfmx.tracker_fit import TRAINING_PERIODS, learn_tracker
from dmfm.series.counts import Counts
from dmfm.series.history import History, cycle_of

FACTOR_LOOKBACK = 250  # periods that the factors alone look back; their slow mean has forgotten 99% by then
LOOKBACK, LOOKBACK_CYCLES = 400, 8  # the tracker looks back this many periods, or cycles if those are more
SIGNIFICANT_BITS = 7  # of the training length, so that it is within 1/64 of the history's


@dataclass(frozen=True)
class Ensemble:
    factors: FactorMember

    def learn(self, history: History) -> Members:
        history = history.window(0, training_length(history.counts))
        history = _from_first_known(Service.of(history).masked(history))
        factors, length = self.factors.learn(history), len(history.values)
        if "tracker" in self.factors.without:
            return Members(factors, None)
        start = max(0, length - _lookback(history) - TRAINING_PERIODS)
        recent = _from_first_known(history.window(start, length))
        counts, _ = adjusted(self.factors, factors, recent, horizon=0)
        slots = Slots.of(recent, len(counts), self.factors.without)
        return Members(factors, learn_tracker(counts, slots, factors.fitted_steps))

    def forecast(self, members: Members, history: History, cutoffs: range, out: Array) -> None:
        """Write the (cutoffs, horizon, *cells) forecasts to `out`."""
        for batch in _batches(history, cutoffs):
            rows = out[batch.start - cutoffs.start : batch.stop - cutoffs.start]
            for index, step in enumerate(self.steps(members, history, batch, out.shape[1])):
                rows[:, index] = step.forecasts.reshape(rows[:, index].shape)

    def steps(
        self, members: Members, history: History, cutoffs: range, horizon: int
    ) -> Iterator[StepForecast]:
        """Yield each step's forecasts. A place that is not in service at a cutoff is forecast as zero."""
        lookback = _lookback(history) if members.tracker else FACTOR_LOOKBACK
        start = max(0, training_length(history.counts[: cutoffs.start]) - lookback)
        recent = history.window(start, cutoffs[-1])
        service = Service.of(recent)
        is_closed = np.broadcast_to(service.is_closed, recent.values.shape)[-len(cutoffs) :]
        is_open = ~is_closed.reshape(len(cutoffs), -1)
        recent = _from_first_known(service.masked(recent), latest=cutoffs.start - start - 1)
        first = len(recent.values) - len(cutoffs) + 1
        if members.tracker:
            steps = MemberForecasts(self.factors, members, recent, first, horizon).combined()
        else:
            weights = np.tile(alone("factors"), (len(cutoffs), 1))
            by_step = self.factors.steps(members.factors, recent, first, horizon)
            steps = (StepForecast(forecasts, weights) for forecasts in by_step)
        return (StepForecast(forecasts * is_open, weights) for forecasts, weights in steps)


def training_length(values: Counts) -> int:
    """Return how many of the periods the parameters are estimated from: all but the last 1.6% at most.

    Parameters change slowly. Rounding the length down lets neighbouring cutoffs share them exactly, so a
    backtest is fast and still scores what a fresh fit forecasts. Levels and profiles use every period.
    """
    age = len(values) - _opening(values)
    return len(values) - age % 2 ** max(age.bit_length() - SIGNIFICANT_BITS, 0)


def _opening(values: Counts) -> int:
    """Return the first period that has trips, or else the number of periods."""
    periods = range(len(values))
    return next((each for each in periods if (values[each : each + 1].stored > 0).any()), len(values))


def _lookback(history: History) -> int:
    return max(LOOKBACK, LOOKBACK_CYCLES * cycle_of(history))


def _from_first_known(history: History, latest: int | None = None) -> History:
    """Drop the leading gaps, unless they reach past the `latest` period to start from."""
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
