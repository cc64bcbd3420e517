"""What earlier years say about a target: the network's growth, and its shape over the same weeks."""

import numpy as np

from dmfm.arrays import NEGLIGIBLE, Array, Integers
from dmfm.models.dmfmx.constants import Constants
from dmfm.models.dmfmx.patterns import trailing_means
from dmfm.models.dmfmx.slots import Slots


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
