"""What is usual for a period, which every check goes by: the median of the latest periods like it."""

from math import isnan
from statistics import median

import numpy as np

from dmfm.arrays import Array, Integers
from dmfm.series.panel import Panel

MOST_ALIKE = 4
HOLIDAY = -1  # as a class of periods


def classes_of(panel: Panel) -> Integers:
    """Return the seasonal class of each period: the index of its time in the week, or HOLIDAY.

    Periods longer than a day all get class 0, since last year's volume is a poor guide to this year's.
    """
    times, calendar = panel.times, panel.calendar
    if times is None or calendar.period.spans_days:
        return np.zeros(len(panel.counts), int)
    return np.where(calendar.is_holiday(times), HOLIDAY, calendar.period.slots(times))


def usual_totals(panel: Panel, totals: Array) -> Array:
    """Return each period's usual total: the median of `totals` at its time in recent weeks, or else NaN."""
    usual, seen = np.full(len(totals), np.nan), dict[int, list[float]]()
    for index, (total, kind) in enumerate(zip(totals.tolist(), classes_of(panel).tolist())):
        if earlier := seen.setdefault(kind, []):
            usual[index] = median(earlier[-MOST_ALIKE:])
        if not isnan(total) and kind != HOLIDAY:
            earlier.append(total)
    return usual
