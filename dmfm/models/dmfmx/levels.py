"""The level of the counts relative to their profile, at five smoothing rates, and its yearly growth.

level = exponentially weighted sum of counts / exponentially weighted sum of the profile
"""

from typing import NamedTuple

import numpy as np

from dmfm.arrays import NEGLIGIBLE, Array, Integers, Mask
from dmfm.estimation.smoothing import running_means
from dmfm.models.dmfmx.constants import Constants
from dmfm.models.dmfmx.patterns import trailing_means
from dmfm.models.dmfmx.slots import Slots

STEADY = -2  # index of the slow rate that gives the plain forecast, and the innovations used a year later


class Smoother(NamedTuple):
    """Exponential smoothing at several rates: s_t = decay_t s_{t-1} + gain_t x_t. Both are (T, rates)."""

    decay: Array
    gain: Array

    @classmethod
    def of(cls, volumes: Array, is_known: Mask, slots: Slots, constants: Constants) -> "Smoother":
        """Skip gaps, and give less weight to holidays and quiet hours, which say little about the level."""
        weights = np.where(slots.is_holiday[: len(volumes)], constants.holiday_weight, 1) * is_known
        if slots.per_day == 1:
            gain = np.outer(weights, constants.level_rates)
            return cls(1 - gain, gain)
        gain = np.outer(weights, constants.intraday_level_rates)
        return cls(1 - gain * np.minimum(volumes, 1)[:, None], gain)

    def restarted(self, breaks: Mask) -> "Smoother":
        """Return a smoother that forgets the past at each level shift."""
        return self._replace(decay=np.where(breaks[:, None], 0, self.decay))

    def sums(self, x: Array, cutoffs: Integers) -> Array:
        """Smooth (T, series) rows at each rate, and return the (cutoffs, rates, series) sums so far."""
        total = np.zeros((self.gain.shape[1], x.shape[1]), x.dtype)
        found = np.zeros((len(cutoffs), *total.shape), x.dtype)
        smoother = (part[..., None].astype(x.dtype) for part in self)
        rows = {cutoff: row for row, cutoff in enumerate(cutoffs.tolist())}
        for cutoff, (decay, gain, period) in enumerate(zip(*smoother, x), 1):
            total *= decay
            total += gain * period
            if cutoff in rows:
                found[rows[cutoff]] = total
        return found


class NetworkLevel(NamedTuple):
    """Running means of the network's total over its seasonal profile. Row t uses the periods before t."""

    levels: Array  # (T + 1, rates)
    anchor: Array  # (T + 1,): the levels' geometric mean, weighted toward the recently accurate rates
    deviations: Array  # (T + 1, rates): each level over the anchor, less one; outliers are damped
    innovations: Array  # (T + 1,): the previous period's relative error against the steady level

    def breaks(self, totals: Array, volumes: Array, constants: Constants) -> Mask:
        """Flag level shifts: the (T,) periods whose jump from the one before is far larger than usual."""
        jumps = np.abs(_log_errors(totals, self.levels[:-1, :1] * volumes[:, None])[:, 0])
        is_unusual = jumps > constants.shift_multiple * _usual_size(jumps[:, None], constants)[:-1, 0]
        return (
            is_unusual & (jumps > constants.least_shift) & (np.arange(len(jumps)) >= constants.shift_burn_in)
        )

    @classmethod
    def of(
        cls, totals: Array, volumes: Array, smoother: Smoother, per_day: int, constants: Constants
    ) -> "NetworkLevel":
        levels = _shrunk_levels(
            np.column_stack([np.nan_to_num(totals), volumes]), smoother, constants.level_prior
        )
        misses = _log_errors(totals, levels[:-1] * volumes[:, None])
        weights = smoother.gain[:, 0] * volumes + NEGLIGIBLE
        errors = running_means(misses**2, weights, [constants.anchor_rate / per_day**0.5])[:, 0]
        anchor = np.exp(
            np.average(np.log(levels), axis=1, weights=(errors + NEGLIGIBLE) ** -constants.anchor_sharpness)
        )
        innovations = np.clip(
            np.expm1(misses[:, STEADY]), -constants.largest_innovation, constants.largest_innovation
        )
        return cls(
            levels, anchor, _damped(levels / anchor[:, None] - 1, constants), np.append(0, innovations)
        )


def _shrunk_levels(series: Array, smoother: Smoother, prior_trips: float) -> Array:
    """Return (T + 1, rates) ratios of the running sums of the (T, 2) totals and volumes.

    A few trips say little, so each is shrunk toward the next slower one, as by a gamma prior of some trips.
    The slowest is shrunk toward the ratio over all the periods so far.
    """
    sums = smoother.sums(series, np.arange(len(series) + 1)) + NEGLIGIBLE
    whole = np.cumulative_sum(series * (smoother.gain[:, :1] > 0), axis=0, include_initial=True) + NEGLIGIBLE
    levels, slower = np.empty(sums.shape[:2]), whole[:, 0] / whole[:, 1]
    for index, prior in reversed(list(enumerate(prior_trips * smoother.gain.max(axis=0) + NEGLIGIBLE))):
        levels[:, index] = slower = (sums[:, index, 0] + prior) / (sums[:, index, 1] + prior / slower)
    return levels


def _log_errors(totals: Array, forecasts: Array) -> Array:
    """Return the errors of (T, rates) forecasts. They are zero in gaps, and in the first period."""
    errors = np.nan_to_num(np.log((totals[:, None] + 1) / (forecasts + 1)))
    errors[0] = 0
    return errors


def _damped(deviations: Array, constants: Constants) -> Array:
    usual = _usual_size(deviations, constants)[1:]
    return deviations / (1 + (deviations / (constants.damping_multiple * usual + NEGLIGIBLE)) ** 2)


def _usual_size(x: Array, constants: Constants) -> Array:
    """Return the (T + 1, series) typical size of the rows before each. Averaging roots resists outliers."""
    return running_means(np.sqrt(np.abs(x)), np.ones(len(x)), [constants.usual_size_rate])[:, 0] ** 2


def yearly_growth(totals: Array, slots: Slots, cutoffs: Integers, constants: Constants) -> Array:
    """Return the growth of the log total in a year, as of each cutoff. It is zero for days and hours.

    It is the mean of the latest years' changes, with James-Stein shrinkage, so unsteady growth is none.
    """
    growth = np.zeros(len(cutoffs))
    if not slots.spans_days:
        return growth
    logs = np.log1p(trailing_means(totals, slots.cycle))
    for index, cutoff in enumerate(cutoffs):
        latest_first = logs[slots.cycle - 1 : cutoff][:: -slots.cycle]
        if len(changes := -np.diff(latest_first[: constants.most_years + 1])) >= constants.least_years:
            mean, noise = changes.mean(), changes.var(ddof=1) / len(changes)
            growth[index] = mean * max(0, 1 - noise / (mean**2 + NEGLIGIBLE))
    return growth


def damped_years(step: int, cycle: int, damping: float) -> float:
    """Return how many years of growth a forecast this many periods ahead gets."""
    return damping * (1 - damping ** (step / cycle)) / (1 - damping)


class YearShape:
    """How the level of a daily series moved, a year earlier, between the dates of a cutoff and its target."""

    def __init__(self, totals: Array, volumes: Array, slots: Slots, constants: Constants) -> None:
        self._constants, reach = constants, constants.year_reach
        kernel = 1 - np.abs(np.arange(-reach, reach + 1)) / (reach + 1)
        observed, usual = (
            np.convolve(np.where(np.isnan(totals), 0, x), kernel)[reach:-reach] + NEGLIGIBLE
            for x in (totals, volumes)
        )
        self._levels = observed / usual
        self._year_before = np.maximum.accumulate(slots.year_before)
        self._is_daily = slots.per_day == 1

    def change(self, cutoffs: Integers, targets: Integers) -> Array:
        start, end = self._year_before[cutoffs - 1], self._year_before[targets]
        reach = self._constants.year_reach
        is_known = self._is_daily & (start >= reach) & (end + reach < cutoffs)
        # The level at a cutoff comes from the days before it, so last year's is centred a little earlier.
        before, after = (self._levels[np.where(is_known, at, 0)] for at in (start - reach // 2, end))
        change = after / before - 1
        return change / (1 + (change / self._constants.large_year_change) ** 2)
