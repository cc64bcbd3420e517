"""Checks on a new period's pattern, apart from its volume: swapped ends, a shifted clock, reassigned ids.

A pattern is the square root of the trips' shares, so that its noise is about the same in every cell.
"""

from collections.abc import Iterator

import numpy as np

from dmfm.arrays import Array, Integers
from dmfm.checks.finding import Finding
from dmfm.checks.judged import JudgedPeriod

SWAPPED = 0.4  # on a scale from -1, which is the usual pattern, to 1, which is that pattern reversed
HIGH = 0.9  # a quantile of the trusted periods
SPREADS = 2.5  # standard deviations by which a period must pass that, on this scale
NEAR, FAR = 2, 4  # times the squared distances among the trusted periods
LEAST_DISTANCE = 0.01  # squared, which is that of 5% to 10% of the trips moving
LEAST_HOURS = 8  # periods in a day, for its shape to show a shift
SAME_VOLUME = 2  # a pattern may well change if the total changes by this factor


def pattern(period: JudgedPeriod) -> Iterator[Finding]:
    if not period.is_holiday and (cause := _swapped(period) or _shifted(period) or _moved(period)):
        yield Finding(cause, kind="doubt")


def _swapped(period: JudgedPeriod) -> str | None:
    """Return a message if the period's trips look as if origin and destination were swapped, else None."""
    series = period.series
    if not (paired := series.other_end >= 0).any():
        return None

    def by_half(periods: Integers) -> Array:
        middle = (len(periods) + 1) // 2
        return np.array(
            [series.ends_in(half, fills_gaps=True) for half in (periods[:middle], periods[middle:])]
        )

    counts = sum(map(by_half, period.alike), np.array(0.0))
    usual, reverse = _pattern(counts[:, paired]), _pattern(counts[:, series.other_end[paired]])
    if not (apart := _distance(usual, reverse)):
        return None
    own, *patterns = (
        _pattern(by_half(periods).compress(paired, axis=1)) for periods in (period.periods, *period.earlier)
    )
    now, *before = ((_distance(each, usual) - _distance(each, reverse)) / apart for each in (own, *patterns))
    is_near = _distance(own, reverse) < NEAR * max(_distance(each, usual) for each in patterns)
    limit = max(SWAPPED, np.quantile(before, HIGH) + SPREADS * np.std(before))
    is_swapped = is_near and now > (0 if "doubt" in period.follows else limit)  # weekends show it less
    return (
        "the trips run the other way than usual, as if origin and destination were swapped"
        if is_swapped
        else None
    )


def _shifted(period: JudgedPeriod) -> str | None:
    """Return a message if the day's hourly profile looks shifted, as by a wrong time zone, else None."""
    series, kind = period.series, period.series.panel.calendar.period
    if len(period.periods) < max(LEAST_HOURS, kind.per_day / 2):
        return None
    trips, hours = series.activity.trips, series.clock[period.periods]
    starts = {int(periods[0]) for periods in period.alike}
    whole_days = np.concatenate([day for day in period.trusted if starts.intersection(day.tolist())])
    usual = np.bincount(series.clock[whole_days], trips[whole_days], kind.per_day)
    now = _pattern(trips[period.periods])
    shifts = np.arange(kind.per_day) - kind.per_day // 2
    distances = {shift: _distance(now, _pattern(np.roll(usual, shift)[hours])) for shift in shifts.tolist()}
    best = min(distances, key=lambda shift: distances[shift])
    typical = np.median(_nearest([_pattern(trips[periods]) for periods in period.earlier]))
    if distances[0] <= FAR * max(distances[best], typical):
        return None
    return (
        f"the trips are {best * kind.minutes / 60:+g} hours off their usual time; check timezone in [source]"
    )


def _moved(period: JudgedPeriod) -> str | None:
    """Return a message if the places' shares of the trips have jumped while the total has not, else None."""
    before, now = period.ends_before, period.now(period.series.ends)
    is_old = (before > 0).any(axis=0) & ~np.isnan(before).any(axis=0) & ~np.isnan(now)
    total, usual = now[is_old].sum(), period.usual(period.series.ends)[is_old].sum()
    if not usual / SAME_VOLUME < total < usual * SAME_VOLUME:
        return None
    patterns, own = [_pattern(each) for each in before[:, is_old]], _pattern(now[is_old])
    noise = np.count_nonzero(now[is_old]) / total
    limit = max(FAR * float(np.quantile(_nearest(patterns), HIGH)) + noise, LEAST_DISTANCE)
    is_far = min(_distance(own, each) for each in patterns) > limit
    return (
        "the places' shares of the trips have jumped and the total has not, as if ids were reassigned"
        if is_far
        else None
    )


def _pattern(counts: np.ndarray) -> Array:
    return np.sqrt(counts / (counts.sum() or 1))


def _distance(one: Array, other: Array) -> float:
    difference = (one - other).ravel()
    return float(np.einsum("i,i", difference, difference))


def _nearest(patterns: list[Array]) -> Array:
    """Return each vector's squared Euclidean distance to the nearest other vector in the list."""
    rows = np.array(patterns)
    products = rows @ rows.T
    distances = np.add.outer(products.diagonal(), products.diagonal()) - 2 * products
    np.fill_diagonal(distances, np.inf)
    return distances.min(axis=1)
