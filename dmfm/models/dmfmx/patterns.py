"""Seasonal profiles: the mean of each slot, estimated only from the periods before a cutoff.

The mean of a fine class of periods is shrunk toward a coarser class's. With exponentially weighted sums,

    mean = (sum of values + prior weight * coarser mean) / (sum of weights + prior weight)
"""

from functools import partial
from typing import Any

import numpy as np

from dmfm.estimation.arrays import Array, known_means
from dmfm.models.dmfmx.slots import Recurrence, Slots
from dmfm.time.periods import Integers

# The share of a sum that is forgotten each time that its class recurs.
OVERALL_RATE, HOUR_RATE = 0.1, 0.045
KIND_RATES, SLOT_RATES = (0.045, 0.3), (0.1, 0.5)  # for the long-run mean, and for the recent one
LEAST_PRIOR, WEAK_PRIOR, KIND_PRIOR = 1e-30, 0.03, 0.08
WIDEST_CHANGE, LEAST_CHANGE = 1.2, 0.01  # of a slot's volume in one cycle: a factor, plus this much
PRECISION: Any = np.float32  # ample for a forecast, and twice as fast
TRUSTED_CYCLES = 2  # cycles after which WIDEST_CHANGE applies


class ClassSums:
    """Exponentially weighted sums of rows, kept separately for each class of periods."""

    def __init__(self, rows: Array, classes: Integers, rate: float) -> None:
        self._recurrence = Recurrence(classes := classes[: len(rows)])
        self._sums: Array = np.zeros((len(rows) + 1, rows.shape[1]), PRECISION)
        self._sums[:-1] = rows  # the last row is for UNKNOWN
        earlier, decay = self._recurrence.latest(classes, np.arange(len(rows))), PRECISION(1 - rate)
        sums = list(self._sums)
        for row, previous in zip(sums, earlier.tolist()):
            row += decay * sums[previous]

    def before(self, cutoffs: Integers, classes: Integers) -> Array:
        """Return (cutoffs, columns): each class's sums before its cutoff."""
        return self._sums[self._recurrence.latest(classes, cutoffs)]


class SeasonalProfile:
    def __init__(self, x: Array, weights: Array, slots: Slots, prior_weight: float) -> None:
        """`x` is (T, series), and `weights` is the same or (T, 1).

        `prior_weight`, in observations, shrinks a slot toward the coarser mean.
        """
        sums = partial(ClassSums, np.hstack([x * weights, weights], dtype=PRECISION))
        self.slots, self.prior_weight, self._series = slots, prior_weight, x.shape[1]
        self.overall = sums(np.zeros(len(x), int), OVERALL_RATE / slots.per_day)
        self.hours = sums(slots.hour, HOUR_RATE) if slots.per_day > 1 else None
        self.kinds, self.recent_kinds = (sums(slots.kind, rate) for rate in KIND_RATES)
        self.by_slot, self.recent_by_slot = (sums(slots.slot, rate) for rate in SLOT_RATES)

    def shrunk(self, sums: Array, coarser: Array | float, prior_weight: float) -> Array:
        """Return the means of some sums, shrunk toward the coarser means."""
        values, weights = sums[:, : self._series], sums[:, self._series :]
        return (values + prior_weight * coarser) / (weights + prior_weight)


class Expected:
    """Estimates of each target period from its cutoff, from coarse to fine. Each is (cutoffs, series)."""

    def __init__(self, profile: SeasonalProfile, cutoffs: Integers, targets: Integers) -> None:
        self._profile, self._cutoffs, slots = profile, cutoffs, profile.slots
        self._kind, self._slot = slots.kind[targets], slots.slot[targets]
        shrunk = self._shrunk = profile.shrunk
        self.overall = shrunk(profile.overall.before(cutoffs, np.zeros_like(targets)), 0, LEAST_PRIOR)
        self.by_hour = self.overall
        if profile.hours:
            self.by_hour = shrunk(
                profile.hours.before(cutoffs, slots.hour[targets]), self.overall, WEAK_PRIOR
            )
        self.by_kind = shrunk(profile.kinds.before(cutoffs, self._kind), self.by_hour, KIND_PRIOR)
        self.usual = shrunk(profile.by_slot.before(cutoffs, self._slot), self.by_kind, profile.prior_weight)

    @property
    def recent(self) -> Array:
        sums = self._profile.recent_by_slot.before(self._cutoffs, self._slot)
        return self._shrunk(sums, self.usual, WEAK_PRIOR)

    @property
    def recent_by_kind(self) -> Array:
        sums = self._profile.recent_kinds.before(self._cutoffs, self._kind)
        return self._shrunk(sums, self.by_kind, WEAK_PRIOR)

    @property
    def either_side(self) -> Array:
        """The mean of the times of day just before and just after the target's."""
        earlier, later = (self._profile.kinds.before(self._cutoffs, self._kind + side) for side in (-1, 1))
        return self._shrunk(earlier + later, self.by_kind, WEAK_PRIOR)


def trailing_means(totals: Array, length: int) -> Array:
    """Return the mean of the `length` periods up to each one. The first periods share the first mean.

    A gap takes the value from `length` periods earlier, so that it does not tilt the mean of a season.
    """
    length, filled = min(length, len(totals)), totals.copy()
    for gap in np.flatnonzero(np.isnan(totals[length:])).tolist():
        filled[gap + length] = filled[gap]
    means = known_means(np.lib.stride_tricks.sliding_window_view(filled, length).T)
    return np.concatenate([np.full(length - 1, means[0]), means])


def relative_volumes(totals: Array, slots: Slots) -> Array:
    """Divide each total by its cycle's mean. Clip it near its slot's mean, to keep level shifts out."""
    means = trailing_means(totals, slots.cycle)
    volumes = np.divide(totals, means, out=np.ones_like(totals), where=means > 0).tolist()
    seen: dict[int, tuple[float, int]] = {}
    known = np.flatnonzero(~np.isnan(totals))
    for period, slot in zip(known.tolist(), slots.slot[known].tolist()):
        usual, cycles = seen.get(slot, (0.0, 0))
        if cycles >= TRUSTED_CYCLES:
            least, most = usual / WIDEST_CHANGE - LEAST_CHANGE, usual * WIDEST_CHANGE + LEAST_CHANGE
            volumes[period] = min(max(volumes[period], least), most)
        seen[slot] = (usual + max(SLOT_RATES[0], 1 / (cycles + 1)) * (volumes[period] - usual), cycles + 1)
    return np.nan_to_num(volumes)
