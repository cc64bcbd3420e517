"""The level of the counts relative to their seasonal profile, at five smoothing rates.

level = exponentially weighted sum of counts / exponentially weighted sum of the profile
"""

from typing import NamedTuple

import numpy as np

from dmfm.arrays import NEGLIGIBLE, Array, Integers, Mask
from dmfm.estimation.smoothing import running_means
from dmfm.models.dmfmx.constants import Constants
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
        """Return (cutoffs, rates, series) weighted sums of the (T, series) rows before each cutoff."""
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
    """The level of the network's total. Row t of each array uses only the periods before cutoff t."""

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
        series = np.column_stack([np.nan_to_num(totals), volumes])
        sums = smoother.sums(series, np.arange(len(totals) + 1)) + NEGLIGIBLE
        levels = sums[..., 0] / sums[..., 1]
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
