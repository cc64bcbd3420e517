"""Reasons not to publish a forecast."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from dmfm.evaluation.ahead import ForecastResult
from dmfm.panel import Panel
from dmfm.time.periods import DAY

EXPLOSION = 3  # times the most that the series has ever had
SMALL_COUNT = 10  # which any cell may reach


def explosion(forecast: ForecastResult, panel: Panel) -> list[str]:
    """In the forecast's total or in one of its cells."""
    largest_cell = max(np.nanmax(panel.values), -np.nanmin(panel.values))
    largest_total = max(np.nansum(np.abs(period)) for period in panel.values)
    cell, total = forecast.extreme, np.abs(forecast.mean).sum(axis=(1, 2)).max()
    if cell > EXPLOSION * largest_cell + SMALL_COUNT:
        size = f"reaches {cell:.3g} on one route, where the most so far is {largest_cell:,.0f}"
    elif total > EXPLOSION * largest_total + SMALL_COUNT:
        size = f"reaches a total of {total:.3g}, where the most so far is {largest_total:,.0f}"
    elif not np.isfinite([forecast.lower, forecast.upper]).all():
        size = "has intervals that are not finite"
    else:
        return []
    return [
        f"the forecast by {forecast.method} explodes: it {size}. Choose another method or a shorter horizon"
    ]


def old_age(panel: Panel, max_age_days: float | None, timezone: str | None) -> list[str]:
    if max_age_days is None or panel.times is None:
        return []
    last, period = panel.times[~panel.is_gap][-1:], panel.calendar.period
    age = (local_now(timezone) - period.end(last)[0]) / DAY
    if age <= max_age_days:
        return []
    return [
        f"the data is {age:.1f} days old: it ends with {period.labels(last)[0]}. Supply newer files, or "
        f"raise max_age_days from {max_age_days:g} in [checks]"
    ]


def local_now(timezone: str | None) -> np.datetime64:
    return np.datetime64(datetime.now(ZoneInfo(timezone or "UTC")).replace(tzinfo=None), "s")
