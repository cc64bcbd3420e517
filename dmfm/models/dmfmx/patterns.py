"""What is usual in a slot, from the periods before an origin alone.

A mean over a fine class of periods leans on that of the coarser class, until it has evidence of its own:

    mean = (fading sum of values + doubt * coarser mean) / (fading sum of weights + doubt)
"""

from functools import partial

import numpy as np

from dmfm.estimation.arrays import Array
from dmfm.estimation.linalg import NEGLIGIBLE
from dmfm.models.dmfmx.slots import Recurrence, Slots
from dmfm.time.periods import Integers

# The share of a sum that is forgotten each time that its class comes round.
OVERALL_RATE, HOUR_RATE = 0.1, 0.045
KIND_RATES, SLOT_RATES = (0.045, 0.3), (0.1, 0.5)  # for what is usual, and for what is recent
SLIGHT_DOUBT, KIND_DOUBT = 0.03, 0.08
WIDEST_CHANGE, LEAST_CHANGE = 1.2, 0.01  # of a slot's volume in one round: a factor, plus this much
PRECISION = np.float32  # ample for a profile, and twice as fast
TRUSTED_ROUNDS = 2  # after which that limit holds


class ClassSums:
    """Fading sums of weighted rows, apart for each class of periods."""

    def __init__(self, weighted: Array, weights: Array, classes: Integers, rate: float) -> None:
        """`weighted` is (T, series), and already multiplied by the (T,) weights."""
        self._recurrence = Recurrence(classes := classes[: len(weights)])
        self._sums = np.zeros((len(weights) + 1, weighted.shape[1] + 1), PRECISION)  # UNKNOWN is the last row
        self._sums[:-1, :-1], self._sums[:-1, -1] = weighted, weights
        earlier, kept = self._recurrence.latest(classes, np.arange(len(weights))), PRECISION(1 - rate)
        rows = list(self._sums)
        for row, previous in zip(rows, earlier.tolist()):
            row += kept * rows[previous]

    def before(self, origins: Integers, classes: Integers) -> Array:
        """(origins, series + 1): the sums of each class as they stood at its origin, then their weight."""
        return self._sums[self._recurrence.latest(classes, origins)]


class SeasonalProfile:
    def __init__(self, x: Array, weights: Array, slots: Slots, doubt: float) -> None:
        """`x` is (T, series). `doubt` is the number of rounds that a slot needs to be half believed."""
        sums = partial(ClassSums, x * weights[:, None], weights)
        self.slots, self.doubt = slots, doubt
        self.overall = sums(np.zeros(len(x), int), OVERALL_RATE / slots.per_day)
        self.hours = sums(slots.hour, HOUR_RATE) if slots.per_day > 1 else self.overall
        self.kinds, self.recent_kinds = (sums(slots.kind, rate) for rate in KIND_RATES)
        self.places, self.recent_places = (sums(slots.slot, rate) for rate in SLOT_RATES)


class Views:
    """What each target period is expected to be, as seen from its origin. Each view is (origins, series)."""

    def __init__(self, pattern: SeasonalProfile, origins: Integers, targets: Integers) -> None:
        self._pattern, self._origins, slots = pattern, origins, pattern.slots
        self._kind, self._slot = slots.kind[targets], slots.slot[targets]
        self.overall = _leaning(pattern.overall.before(origins, np.zeros_like(targets)), 0, NEGLIGIBLE)
        self.by_hour = _leaning(
            pattern.hours.before(origins, slots.hour[targets]), self.overall, SLIGHT_DOUBT
        )
        self.by_kind = _leaning(pattern.kinds.before(origins, self._kind), self.by_hour, KIND_DOUBT)
        self.usual = _leaning(pattern.places.before(origins, self._slot), self.by_kind, pattern.doubt)

    @property
    def recent(self) -> Array:
        return _leaning(
            self._pattern.recent_places.before(self._origins, self._slot), self.usual, SLIGHT_DOUBT
        )

    @property
    def recent_by_kind(self) -> Array:
        return _leaning(
            self._pattern.recent_kinds.before(self._origins, self._kind), self.by_kind, SLIGHT_DOUBT
        )

    @property
    def either_side(self) -> Array:
        """What is usual just before and just after the target's time of day."""
        earlier, later = (self._pattern.kinds.before(self._origins, self._kind + side) for side in (-1, 1))
        return _leaning(earlier + later, self.by_kind, SLIGHT_DOUBT)


def _leaning(sums: Array, coarser: Array | float, doubt: float) -> Array:
    return (sums[:, :-1] + doubt * coarser) / (sums[:, -1:] + doubt)


def trailing_means(totals: Array, length: int) -> Array:
    """Of the `length` periods up to each one. The first periods share the first such mean."""
    length = min(length, len(totals))
    means = np.lib.stride_tricks.sliding_window_view(totals, length).mean(axis=1)
    return np.concatenate([np.full(length - 1, means[0]), means])


def relative_volumes(totals: Array, slots: Slots) -> Array:
    """Each total over its cycle's mean, held near what is usual in its slot: a break is not a season."""
    means = trailing_means(totals, slots.cycle)
    volumes = np.divide(totals, means, out=np.ones_like(totals), where=means > 0).tolist()
    seen: dict[int, tuple[float, int]] = {}
    for period, slot in enumerate(slots.slot[: len(totals)].tolist()):
        usual, rounds = seen.get(slot, (0.0, 0))
        if rounds >= TRUSTED_ROUNDS:
            least, most = usual / WIDEST_CHANGE - LEAST_CHANGE, usual * WIDEST_CHANGE + LEAST_CHANGE
            volumes[period] = min(max(volumes[period], least), most)
        seen[slot] = (usual + max(SLOT_RATES[0], 1 / (rounds + 1)) * (volumes[period] - usual), rounds + 1)
    return np.array(volumes)
