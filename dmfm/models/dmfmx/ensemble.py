"""Fit and combine DMFMX's three members, for a network or partition that fits in memory many times over."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dmfm.estimation.arrays import Array
from dmfm.estimation.linalg import flatten
from dmfm.models.dmfmx.combination import MEMORY, PRIOR, member_weights
from dmfm.models.dmfmx.effects import SEASON
from dmfm.models.dmfmx.factors import FactorMember, FactorParameters
from dmfm.models.dmfmx.patterns import PRECISION
from dmfm.models.dmfmx.slots import UNKNOWN, Recurrence, Slots, cycle_of
from dmfm.models.dmfmx.tracker import TRAINING_PERIODS, Tracker, TrackerParameters, learn_tracker
from dmfm.models.history import History
from dmfm.time.periods import Integers

FACTOR_LOOKBACK = 250  # periods that the factors alone look back; their slow mean has forgotten 99% by then
LOOKBACK, LOOKBACK_CYCLES = 400, 8  # the tracker looks back this many periods, or cycles if those are more
SETTLED = 150  # periods, after which a few more hardly move the tracker's coefficients
SEASON_WITHOUT_TIMES = 3


class Members(NamedTuple):
    factors: FactorParameters
    tracker: TrackerParameters | None  # None where the factors forecast alone


class StepForecast(NamedTuple):
    forecasts: Array  # (cutoffs, cells)
    weights: Array  # (cutoffs, members)


@dataclass(frozen=True)
class Ensemble:
    factors: FactorMember

    def learn(self, history: History, tracker: TrackerParameters | None = None) -> Members:
        """Fit the members. A given `tracker`, from nearly the same periods, is reused on a long series."""
        factors = self.factors.learn(history)
        length = len(history.values)
        if (tracker is None or length < SETTLED) and "tracker" not in self.factors.without:
            recent = history.window(max(0, length - _lookback(history) - TRAINING_PERIODS), length)
            adjusted, _ = self._adjusted(factors, recent, horizon=0)
            season = SEASON_WITHOUT_TIMES if history.times is None else history.calendar.usual_horizon
            tracker = learn_tracker(adjusted, Slots.of(recent, len(adjusted), self.factors.without), season)
        return Members(factors, tracker)

    def forecast(self, members: Members, history: History, cutoffs: range, out: Array) -> None:
        """Write the (cutoffs, horizon, *cells) forecasts to `out`. A later run overwrites an earlier one."""
        for run in _runs(history, cutoffs):
            rows = out[run.start - cutoffs.start : run.stop - cutoffs.start]
            for index, step in enumerate(self.steps(members, history, run, out.shape[1])):
                rows[:, index] = step.forecasts.reshape(rows[:, index].shape)

    def steps(
        self, members: Members, history: History, cutoffs: range, horizon: int
    ) -> Iterator[StepForecast]:
        start = max(0, cutoffs.start - (_lookback(history) if members.tracker else FACTOR_LOOKBACK))
        recent, first = history.window(start, cutoffs[-1]), cutoffs.start - start
        recent = _without_unopened(recent, first)
        if members.tracker:
            return self._combined(members.factors, members.tracker, recent, first, horizon)
        weights = np.tile(_alone("factors"), (len(cutoffs), 1))
        by_step = self.factors.steps(members.factors, recent, first, horizon)
        return (StepForecast(forecasts, weights) for forecasts in by_step)

    def _combined(
        self,
        factors: FactorParameters,
        learned: TrackerParameters,
        history: History,
        first: int,
        horizon: int,
    ) -> Iterator[StepForecast]:
        """Yield each step's combined forecast. Members also forecast before `first`, to give past errors."""
        actual, length = flatten(history.values).astype(PRECISION), len(history.values)
        all_cutoffs = np.arange(max(1, first - MEMORY - horizon + 1), length + 1)
        by_factors = self.factors.steps(factors, history, all_cutoffs[0], horizon, PRECISION)
        adjusted, multiples = self._adjusted(factors, history, horizon)
        slots = Slots.of(history, length + horizon, self.factors.without)
        tracker = Tracker(adjusted, slots, all_cutoffs, np.arange(actual.shape[1]))
        for step, factor_forecasts in enumerate(by_factors, start=1):
            chosen = slice(max(0, first - MEMORY - step + 1 - all_cutoffs[0]), None)
            cutoffs = all_cutoffs[chosen]
            targets = cutoffs + step - 1
            latest = flatten(adjusted)[_latest_like(targets, cutoffs, slots, history)]
            by_member = {
                "tracker": tracker.forecast(learned.at(step), step, chosen) * multiples[targets],
                "factors": factor_forecasts[chosen],
                "latest": latest * multiples[targets],
            }
            forecasts = np.stack([by_member[member] for member in PRIOR], axis=1, dtype=PRECISION)
            known, wanted = targets[targets < length], slice(first - cutoffs[0], None)
            errors = forecasts[: len(known)] - actual[known, None]
            weights = member_weights(np.where(np.isnan(errors), 0, errors), known + 1, cutoffs[wanted])
            # Just after a level shift the past errors mislead, and only the tracker has restarted.
            weights[tracker.breaks[cutoffs[wanted] - 1]] = _alone("tracker")
            # The factors add a little variance to every route, which adds up where there should be nothing.
            weights[tracker.is_shut(step, chosen)[wanted]] = _alone("tracker")
            combined = weights[:, None].astype(PRECISION) @ forecasts[wanted]
            yield StepForecast(combined[:, 0].astype(float), weights)

    def _adjusted(self, factors: FactorParameters, history: History, horizon: int) -> tuple[Array, Array]:
        """Return (T, origins, destinations) counts with gaps imputed and holiday and regressor effects
        removed, and the (periods, cells) multiples that restore those effects."""
        values = self.factors.filled(factors, history)
        design = self.factors.known_design(factors, history, len(values) + horizon)
        multiples = self.factors.multiples(factors, design, design.names != SEASON)
        return (flatten(values) / multiples[: len(values)]).reshape(*values.shape[:2], -1), multiples


def _alone(chosen: str) -> list[float]:
    return [float(member == chosen) for member in PRIOR]


def _lookback(history: History) -> int:
    return LOOKBACK if history.times is None else max(LOOKBACK, LOOKBACK_CYCLES * cycle_of(history.calendar))


def _latest_like(targets: Integers, cutoffs: Integers, slots: Slots, history: History) -> Integers:
    """Find each target's latest period at the same time of week; for periods over a day, the last one."""
    if history.calendar.period.spans_days:
        return cutoffs - 1
    found = Recurrence(slots.slot).latest(slots.slot[targets], cutoffs)
    return np.where(found == UNKNOWN, cutoffs - 1, found)


def _without_unopened(history: History, cutoff: int) -> History:
    """Hide cells that have no value before the cutoff, as imputation would leak their first value back."""
    is_unopened = np.isnan(history.values[:cutoff]).all(axis=0)
    if not is_unopened.any():
        return history
    return replace(history, values=np.where(is_unopened, np.nan, history.values))


def _runs(history: History, cutoffs: range) -> list[range]:
    """Group the cutoffs into runs that can be forecast together. A cell's first value starts a new run.

    The first seasonal cycle is scaled by its own mean, so each of its cutoffs is a run of its own.
    """
    cycle = 0 if history.times is None else cycle_of(history.calendar)
    alone = range(cutoffs.start, min(cycle, cutoffs.stop))
    openings = np.unique(np.isnan(history.values[: cutoffs[-1]]).argmin(axis=0)) + 1
    rest = cutoffs[len(alone) :]
    starts = sorted({*rest[:1], *(opening for opening in openings.tolist() if opening in rest)})
    return [range(cutoff, cutoff + 1) for cutoff in alone] + [range(start, rest.stop) for start in starts]
