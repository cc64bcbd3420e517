"""Seasonal profiles: the mean of each slot, estimated only from the periods before a cutoff.

The mean of a fine class of periods is shrunk toward a coarser class's. With exponentially weighted sums,

    mean = (sum of values + prior weight * coarser mean) / (sum of weights + prior weight)
"""

from math import sqrt
from typing import Any

import numpy as np

from dmfm.arrays import Array, Integers, known_means
from dmfm.models.dmfmx.constants import Constants
from dmfm.models.dmfmx.slots import Recurrence, Slots

NO_CLASS = -2  # below any class, and any neighbour of one
LEAST_PRIOR = 1e-30  # which only keeps the mean of no periods finite
PRECISION: Any = np.float32  # ample for a forecast, and twice as fast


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
    def __init__(
        self,
        x: Array,
        weights: Array,
        totals: Array,
        slots: Slots,
        priors: tuple[float, float],
        constants: Constants,
    ) -> None:
        """`x` is (T, series), and `weights` is the same or (T, 1). The (T,) `totals` are NaN in the gaps.

        The `priors`, in periods, shrink a kind of day and then a slot toward the coarser mean.
        """
        rows, is_gap = np.hstack([x * weights, weights], dtype=PRECISION), np.isnan(totals)

        def sums(classes: Integers, rate: float) -> ClassSums:  # nothing is forgotten in a gap
            return ClassSums(rows, np.where(is_gap, NO_CLASS, classes[: len(rows)]), rate)

        self.slots, self.priors, self._series = slots, priors, x.shape[1]
        self.constants = constants
        self.overall = sums(np.zeros(len(x), int), constants.overall_rate / slots.per_day)
        self.hours = sums(slots.hour, constants.kind_rates[0]) if slots.per_day > 1 else None
        self.kinds, self.recent_kinds = (sums(slots.kind, rate) for rate in constants.kind_rates)
        self.by_slot, self.recent_by_slot = (sums(slots.slot, rate) for rate in constants.slot_rates)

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
        self._weak_prior = profile.constants.weak_prior
        self.overall = shrunk(profile.overall.before(cutoffs, np.zeros_like(targets)), 0, LEAST_PRIOR)
        self.by_hour = self.overall
        if profile.hours:
            self.by_hour = shrunk(
                profile.hours.before(cutoffs, slots.hour[targets]), self.overall, self._weak_prior
            )
        self.by_kind = shrunk(profile.kinds.before(cutoffs, self._kind), self.by_hour, profile.priors[0])
        self.usual = shrunk(
            profile.by_slot.before(cutoffs, self._slot),
            self.by_kind,
            profile.priors[1],
        )

    @property
    def recent(self) -> Array:
        sums = self._profile.recent_by_slot.before(self._cutoffs, self._slot)
        return self._shrunk(sums, self.usual, self._weak_prior)

    @property
    def recent_by_kind(self) -> Array:
        sums = self._profile.recent_kinds.before(self._cutoffs, self._kind)
        return self._shrunk(sums, self.by_kind, self._weak_prior)

    @property
    def either_side(self) -> Array:
        """The mean of the times of day just before and just after the target's."""
        earlier, later = (self._profile.kinds.before(self._cutoffs, self._kind + side) for side in (-1, 1))
        return self._shrunk(earlier + later, self.by_kind, self._weak_prior)


def trailing_means(totals: Array, length: int) -> Array:
    """Return the mean of the `length` periods up to each one. The first periods share the first mean.

    A gap takes the value from `length` periods earlier, so that it does not tilt the mean of a season.
    """
    length, filled = min(length, len(totals)), totals.copy()
    for gap in np.flatnonzero(np.isnan(totals[length:])).tolist():
        filled[gap + length] = filled[gap]
    means = known_means(np.lib.stride_tricks.sliding_window_view(filled, length).T)
    return np.concatenate([np.full(length - 1, means[0]), means])


def relative_volumes(totals: Array, slots: Slots, constants: Constants) -> Array:
    """Divide each total by its cycle's mean. Clip it near its slot's mean, to keep level shifts out."""
    means = trailing_means(totals, slots.cycle)
    volumes = np.divide(totals, means, out=np.ones_like(totals), where=means > 0).tolist()
    seen: dict[int, tuple[float, int]] = {}
    known, widest = np.flatnonzero(~np.isnan(totals)), 1 + constants.widest_change
    for period, slot in zip(known.tolist(), slots.slot[known].tolist()):
        usual, cycles = seen.get(slot, (0.0, 0))
        if cycles >= constants.trusted_cycles:
            trip = 1 / (means[period] or np.inf)  # the volume that one trip makes
            slack = constants.least_change + constants.noise_deviations * (sqrt(usual * trip) + trip)
            least, most = usual / widest - slack, usual * widest + slack
            volumes[period] = min(max(volumes[period], least), most)
        seen[slot] = (
            usual + max(constants.slot_rates[0], 1 / (cycles + 1)) * (volumes[period] - usual),
            cycles + 1,
        )
    return np.nan_to_num(volumes)
