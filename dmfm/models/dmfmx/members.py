"""The forecasts of DMFMX's four members, and their combination.

Each term has to earn its weight. The factors count in proportion to how long a route has been known, and the
whole combination starts as the plain member and leaves it as the history grows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dmfm.estimation.arrays import Array
from dmfm.estimation.linalg import flatten
from dmfm.models.dmfmx.combination import MEMORY, PRIOR, alone, member_weights
from dmfm.models.dmfmx.effects import SEASON
from dmfm.models.dmfmx.factors import FactorMember, FactorParameters
from dmfm.models.dmfmx.long_range import damped_years, yearly_growth
from dmfm.models.dmfmx.patterns import PRECISION
from dmfm.models.dmfmx.slots import UNKNOWN, Recurrence, Slots
from dmfm.models.dmfmx.steps import interpolated
from dmfm.models.dmfmx.tracker import Tracker
from dmfm.models.dmfmx.tracker_fit import TrackerParameters
from dmfm.series.history import History
from dmfm.time.periods import Integers

FACTOR_DAYS = 10  # the days of history, or longer periods, at which the factors have half of their weight
EFFECT_PERIODS = 20  # the periods at which the effects of holidays and regressors are halved
PLAIN_PERIODS = 8  # the independent errors at which the plain member has given up half of its weight
PLAIN_YEARS = 30  # the same for yearly totals, whose errors run on from year to year
DISAGREEMENT = 0.7  # the log ratio of the two members' totals at which the factors' weight is halved
OVERLAP = 0.7  # errors up to h periods of a day ahead overlap, and count as 1 / h^OVERLAP each
FADING = 0.2  # beyond the last fitted step of days or hours, the earned weight falls as this power
FIRST_SEASON = 0.25  # the share of a second year after which the first year's season is trusted in full


class Members(NamedTuple):
    factors: FactorParameters
    tracker: TrackerParameters | None  # None where the factors forecast alone


class StepForecast(NamedTuple):
    forecasts: Array  # (cutoffs, cells)
    weights: Array  # (cutoffs, members)


def adjusted(
    member: FactorMember, parameters: FactorParameters, history: History, horizon: int
) -> tuple[Array, Array]:
    """Return (T, origins, destinations) counts without the holiday and regressor effects, and the
    (periods, cells) multiples that restore those effects."""
    values = history.values
    design = member.known_design(parameters, history, len(values) + horizon)
    multiples = member.multiples(parameters, design, design.names != SEASON)
    np.power(multiples, _saturating(parameters.periods, EFFECT_PERIODS), out=multiples, where=multiples != 1)
    return (flatten(values) / multiples[: len(values)]).reshape(*values.shape[:2], -1), multiples


class MemberForecasts:
    """Forecasts from the cutoff `first` to the history's end, and from earlier ones to give past errors."""

    def __init__(
        self, member: FactorMember, members: Members, history: History, first: int, horizon: int
    ) -> None:
        assert members.tracker
        length = len(history.values)
        self._factors, self._learned, self._first = members.factors, members.tracker, first
        self._actual = flatten(history.values).astype(PRECISION)
        self._cutoffs = np.arange(max(1, first - MEMORY - horizon + 1), length + 1)
        self._by_factors = member.steps(members.factors, history, self._cutoffs[0], horizon)
        counts, self._multiples = adjusted(member, members.factors, history, horizon)
        slots = self._slots = Slots.of(history, length + horizon, member.without)
        self._tracker = Tracker(counts, self._learned.sizes, slots, self._cutoffs, np.arange(counts[0].size))
        self._recurrence = None if history.calendar.period.spans_days else Recurrence(slots.slot)
        self._growth = yearly_growth(self._tracker.totals, slots, self._cutoffs)
        self._trained = max(members.factors.periods - slots.burn_in, 0)

    def combined(self) -> Iterator[StepForecast]:
        for step, by_factors in enumerate(self._by_factors, start=1):
            yield self._combined_step(step, by_factors)

    def _combined_step(self, step: int, by_factors: Array) -> StepForecast:
        chosen = slice(max(0, self._first - MEMORY - step + 1 - self._cutoffs[0]), None)
        forecasts, cutoffs = self._of_members(step, chosen, by_factors[chosen]), self._cutoffs[chosen]
        targets = cutoffs + step - 1
        known = targets[targets < len(self._actual)]
        errors = forecasts[: len(known)] - self._actual[known, None]
        errors[np.isnan(errors)] = 0
        wanted = slice(self._first - cutoffs[0], None)
        earned = self._earned(step)
        weights = earned * member_weights(errors, known + 1, cutoffs[wanted], step)
        weights += (1 - earned) * alone("plain")
        # Just after a level shift the past errors mislead, and only the tracker has restarted.
        weights[self._tracker.breaks[cutoffs[wanted] - 1]] = alone("tracker")
        combined = weights[:, None].astype(PRECISION) @ forecasts[wanted]
        return StepForecast(combined[:, 0].astype(float), weights)

    def _of_members(self, step: int, chosen: slice, by_factors: Array) -> Array:
        """Return the (cutoffs, members, cells) forecasts of one step."""
        cutoffs, slots = self._cutoffs[chosen], self._slots
        targets = cutoffs + step - 1
        coefficients = interpolated(self._factors.fitted_steps, self._learned.coefficients, step)
        multiples = self._multiples[targets].astype(PRECISION)
        tracked, plain = (each * multiples for each in self._tracker.forecast(coefficients, step, chosen))
        latest = self._tracker.counts[self._latest_like(targets, cutoffs)].astype(PRECISION) * multiples
        latest = np.where(np.isnan(latest), tracked, latest)
        if slots.spans_days:
            trust = min(self._trained / (FIRST_SEASON * slots.cycle), 1)
            plain = latest * self._tracker.seasonal_change(step, chosen) ** trust
        # Up to the last fitted step, the other members have learned their own drift.
        years = damped_years(step, slots.cycle)
        beyond = years - damped_years(min(step, self._factors.fitted_steps[-1]), slots.cycle)
        factor_share = self._factor_trust() * _agreement(by_factors, tracked)
        by_member = {
            "tracker": (tracked, beyond),
            "factors": (tracked + factor_share * (by_factors - tracked), beyond),
            "latest": (latest, beyond),
            "plain": (plain, years),
        }
        forecasts, spans = zip(*(by_member[name] for name in PRIOR))
        growth = np.exp(self._growth[chosen, None] * spans, dtype=PRECISION)
        return np.stack(forecasts, axis=1, dtype=PRECISION) * growth[..., None]

    def _latest_like(self, targets: Integers, cutoffs: Integers) -> Integers:
        """Find each target's latest period at the same time of week; for periods over a day, the last one."""
        if self._recurrence is None:
            return cutoffs - 1
        found = self._recurrence.latest(self._slots.slot[targets], cutoffs)
        return np.where(found == UNKNOWN, cutoffs - 1, found)

    def _factor_trust(self) -> Array:
        """Return how far, from 0 to 1, the factors' forecast of each cell replaces the tracker's."""
        days = self._factors.periods / self._slots.per_day
        return (self._factors.seen**2 * _saturating(days, FACTOR_DAYS)).astype(PRECISION)

    def _earned(self, step: int) -> float:
        """Return the share of the weight that is not reserved for the plain member."""
        if self._slots.spans_days:
            return _saturating(self._trained, PLAIN_YEARS if self._slots.cycle == 1 else PLAIN_PERIODS)
        errors = self._trained / min(step, self._slots.per_day) ** OVERLAP
        return _saturating(errors, PLAIN_PERIODS) * min(self._factors.fitted_steps[-1] / step, 1) ** FADING


def _agreement(by_factors: Array, tracked: Array) -> Array:
    """Return (cutoffs, 1) shares that fall from 1 to 0 as the two members' totals part.

    The factors' effects are additive, so they fail far from the usual level: after a collapse, or at night.
    """
    factors, tracker = (each.sum(axis=1, keepdims=True) + 1 for each in (by_factors, tracked))
    return 1 / (1 + (np.log(factors / tracker) / DISAGREEMENT) ** 4)


def _saturating(evidence: float, half: float) -> float:
    """Rise from 0 to 1 with the evidence, through a half at `half`."""
    return evidence**2 / (evidence**2 + half**2)
