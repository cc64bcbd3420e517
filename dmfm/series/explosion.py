"""Whether a forecast is far beyond anything that its series has had."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dmfm.estimation.arrays import Array
from dmfm.series.sparse import Counts, stored_values

EXPLOSION = 3  # times the most that the series has ever had
SMALL_COUNT = 10  # which any cell may reach


def describe_explosion(mean: Array, extreme: float, values: Counts) -> str | None:
    """Say how a forecast is far beyond all the values so far, if it is. `extreme` is its largest cell."""
    cell = _record_far_below(extreme, values, partial(np.max, initial=0))
    if cell is not None:
        return f"reaches {extreme:.3g} on one route, where the most so far is {cell:,.0f}"
    total = max(np.nansum(np.abs(period)) for period in mean)
    largest_total = _record_far_below(total, values, np.sum)
    if largest_total is not None:
        return f"reaches a total of {total:.3g}, where the most so far is {largest_total:,.0f}"
    return None


def _record_far_below(size: float, values: Counts, measure: Callable[[Array], Any]) -> float | None:
    """Return the largest measure of any period, or None as soon as one shows that `size` is within reach."""
    record = 0.0
    for period in reversed(range(len(values))):  # the latest usually settles it
        record = max(record, measure(np.nan_to_num(np.abs(stored_values(values[period : period + 1])))))
        if not size > EXPLOSION * record + SMALL_COUNT:
            return None
    return record
