"""How far counts stand from their seasonal profile, at five speeds.

level = fading sum of counts / fading sum of the profile
"""

from typing import NamedTuple

import numpy as np

from dmfm.estimation.arrays import Array
from dmfm.estimation.linalg import NEGLIGIBLE
from dmfm.estimation.smoothing import running_means
from dmfm.models.dmfmx.slots import Slots
from dmfm.time.calendar import Mask
from dmfm.time.periods import Integers

SPEEDS, INTRADAY_SPEEDS = (1, 0.4, 0.12, 0.04, 0.01), (1, 0.4, 0.12, 0.03, 0.006)
STEADY = -2  # the speed against which a period's surprise is remembered for a year
LARGEST_SURPRISE = 0.5
HOLIDAY_WEIGHT = 0.3
ERROR_RATE, SHARPNESS = 0.3, 2  # a speed's say in the anchor is its recent error to the power -SHARPNESS
SCALE_RATE, GATE = 0.01, 10  # a gap counts for half at GATE times its usual size, and for ever less beyond
BREAK, LEAST_BREAK = 8, 0.15  # a break is this many times the usual jump, and at least this large
CALM = 8  # the periods that it takes to know the usual jump


class Pace(NamedTuple):
    """Each is (T, speeds). A fading sum is `kept` times the one before, plus `gain` times the period."""

    kept: Array
    gain: Array

    @classmethod
    def of(cls, volumes: Array, slots: Slots) -> "Pace":
        """A holiday says little about the level, and so does a quiet hour."""
        weights = np.where(slots.is_holiday[: len(volumes)], HOLIDAY_WEIGHT, 1)
        if slots.per_day == 1:
            gain = np.outer(weights, SPEEDS)
            return cls(1 - gain, gain)
        gain = np.outer(weights, INTRADAY_SPEEDS)
        return cls(1 - gain * np.minimum(volumes, 1)[:, None], gain)

    def restarted(self, breaks: Mask) -> "Pace":
        """At a break, every speed forgets what came before."""
        return self._replace(kept=np.where(breaks[:, None], 0, self.kept))

    def sums(self, x: Array, origins: Integers) -> Array:
        """(origins, speeds, series): the fading sums of the (T, series) rows before each origin."""
        total = np.zeros((self.gain.shape[1], x.shape[1]), x.dtype)
        found = np.zeros((len(origins), *total.shape), x.dtype)
        pace = (part[..., None].astype(x.dtype) for part in self)
        rows = {origin: row for row, origin in enumerate(origins.tolist())}
        for origin, (kept, gain, period) in enumerate(zip(*pace, x), 1):
            total *= kept
            total += gain * period
            if origin in rows:
                found[rows[origin]] = total
        return found


class NetworkLevel(NamedTuple):
    """Row t is what was known at origin t."""

    levels: Array  # (T + 1, speeds)
    anchor: Array  # (T + 1,): the levels' geometric mean, weighted toward the speeds that have been right
    gaps: Array  # (T + 1, speeds): each level over the anchor, less one; a freak gap is muted
    surprises: Array  # (T + 1,): how far the period before stood from the steady level

    def breaks(self, totals: Array, volumes: Array) -> Mask:
        """(T,): the periods that stand far from the level of the one before, by the series' own standard."""
        jumps = np.abs(np.log((totals + 1) / (self.levels[:-1, 0] * volumes + 1)))
        jumps[0] = 0
        return (
            (jumps > BREAK * _usual_size(jumps[:, None])[:-1, 0])
            & (jumps > LEAST_BREAK)
            & (np.arange(len(jumps)) >= CALM)
        )

    @classmethod
    def of(cls, totals: Array, volumes: Array, pace: Pace, per_day: int) -> "NetworkLevel":
        sums = pace.sums(np.column_stack([totals, volumes]), np.arange(len(totals) + 1)) + NEGLIGIBLE
        levels = sums[..., 0] / sums[..., 1]
        misses = np.log((totals[:, None] + 1) / (levels[:-1] * volumes[:, None] + 1))
        misses[0] = 0
        errors = running_means(
            misses**2, pace.gain[:, 0] * volumes + NEGLIGIBLE, [ERROR_RATE / per_day**0.5]
        )[:, 0]
        anchor = np.exp(np.average(np.log(levels), axis=1, weights=(errors + NEGLIGIBLE) ** -SHARPNESS))
        surprises = np.clip(np.expm1(misses[:, STEADY]), -LARGEST_SURPRISE, LARGEST_SURPRISE)
        return cls(levels, anchor, _muted(levels / anchor[:, None] - 1), np.append(0, surprises))


def _muted(gaps: Array) -> Array:
    usual = _usual_size(gaps)[1:]
    return gaps / (1 + (gaps / (GATE * usual + NEGLIGIBLE)) ** 2)


def _usual_size(x: Array) -> Array:
    """(T + 1, series), from the rows before each. A mean of roots is little moved by a few freaks."""
    return running_means(np.sqrt(np.abs(x)), np.ones(len(x)), [SCALE_RATE])[:, 0] ** 2
