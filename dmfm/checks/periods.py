"""Checks on a new day or longer period, for what true traffic does not do. review.py adds the remedies."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from dmfm.checks.finding import Finding, fault
from dmfm.checks.judged import ENOUGH, LEAST_AFFECTED, LEAST_BASELINE, JudgedPeriod, has_jumped
from dmfm.errors import some
from dmfm.ingest.assemble.ending import stops_early
from dmfm.time.periods import DAILY

SPIKE, ABOVE_RECORD = 5, 1.5  # times the usual total, and times the most of the trusted periods
ROUTE_SPIKE_SHARE = 0.1  # of the usual total, which one route must have too
TWICE = 1.5  # times the least recent total, which rows that stand twice exceed
CHANCE, LEAST_EVEN = 1e-6, 0.3  # that all routes have an even number of rows; the least that one does
GROWTH = 0.002  # the share of the trips at new places that is worth a notice
MANY_TRIPS = 0.15  # the usual share of the trips that places must have, for their silence to be a fault
LEAST_MOVED = (
    0.25  # the share of such places' trips that must turn up elsewhere, for them to have been renamed
)
MOST_NAMED = 5


def blank_values(period: JudgedPeriod) -> Iterator[Finding]:
    lost = period.series.activity.lost_rows
    rows = lost + period.series.activity.rows
    if has_jumped(float(period.now(lost)), float(period.now(rows)), period.before(lost), period.before(rows)):
        yield fault(
            f"{period.now(lost) / period.now(rows):.0%} of the rows have a blank place or no usable count"
        )


def cut_off_day(period: JudgedPeriod) -> Iterator[Finding]:
    activity, days = period.series.activity, np.concatenate([*period.earlier, period.periods])
    days = days[~np.isnat(activity.lasts[days])]
    if period.periods[0] in days and stops_early(activity.as_buckets(days), DAILY):
        _, clock = str(activity.lasts[days[-1]].astype("M8[m]")).split("T")
        yield fault(f"the rows stop at {clock}, as if a file were cut off")


def spike(period: JudgedPeriod) -> Iterator[Finding]:
    """Report a fault if the period's total, or one route's count, is far above those of earlier periods."""
    series, origins = period.series, len(period.series.panel.origins)
    is_old = np.any(
        [series.ends_in(periods, fills_gaps=True)[:origins] for periods in period.earlier], axis=0
    )
    totals = series.departures @ is_old.astype(float)
    total, usual, lately = period.now(totals), period.usual(totals), period.before(totals).max()
    if (
        SPIKE * lately < series.record and total < ABOVE_RECORD * series.record
    ):  # it is back from a closed season
        return
    if total > period.margin * max(SPIKE * usual, ABOVE_RECORD * lately) + ENOUGH:
        yield fault(f"the total is {total:,.0f}, against a usual {usual:,.0f}")
    elif (largest := series.largest[period.periods].max()) > ROUTE_SPIKE_SHARE * usual:
        record = series.largest[np.concatenate(period.trusted)].max()
        if largest > SPIKE * record + ENOUGH:
            yield fault(f"one route has {largest:,.0f}, where the most on any route lately was {record:,.0f}")


def doubled_rows(period: JudgedPeriod) -> Iterator[Finding]:
    activity = period.series.activity
    entries, even = period.now(activity.entries), period.now(activity.even_entries)
    usually_even = max(
        period.before(activity.even_entries).sum() / (period.before(activity.entries).sum() or 1), LEAST_EVEN
    )
    is_high = period.now(activity.trips) > TWICE * period.before(activity.trips).min()
    if is_high and even == entries and usually_even**entries < CHANCE:
        yield fault("every route has an even number of rows, as if each stood twice")


def copied_period(period: JudgedPeriod) -> Iterator[Finding]:
    """Report a fault if every place has exactly its trips of an earlier period, as from a copied file."""
    now, before = map(np.nan_to_num, (period.now(period.series.ends), period.ends_before))
    is_copy = now.sum() >= ENOUGH and (before == now).all(axis=1).any()
    if is_copy and all(np.abs(one - other).sum() >= ENOUGH for one, other in combinations(before, 2)):
        yield fault("every place has exactly the trips of an earlier period, as if a file were copied")


def replaced_places(period: JudgedPeriod) -> Iterator[Finding]:
    """Report a fault if busy places lose all their trips to new or unlisted ones, as when ids are renamed."""
    series, trips = period.series, period.series.activity.trips
    now, usual = period.now(series.ends), np.nan_to_num(period.usual(series.ends))
    is_named = series.places != series.panel.pool
    ends = 2 * period.now(trips)
    usual_ends = 2 * period.usual(trips)
    if not (ends and usual_ends):
        return
    is_gone = is_named & (now == 0) & (usual * ends / usual_ends >= LEAST_AFFECTED / 2)
    is_old = is_named & ~_is_new(period)
    lost = usual[is_gone].sum() / usual_ends
    gained = usual[is_old].sum() / usual_ends - np.nansum(now[is_old]) / ends
    # When a hub closes, the share of the places that are left out rises too, but their trips do not.
    elsewhere, usually = ends - np.nansum(now[is_old]), max(usual_ends - usual[is_old].sum(), 0)
    have_moved = elsewhere - usually * max(ends / usual_ends, 1) >= LEAST_MOVED * usual[is_gone].sum()
    if min(lost, gained) >= period.margin * MANY_TRIPS and lost >= gained / 2 and have_moved:
        new, old = _names(period, _is_new(period) & is_named), _names(period, is_gone)
        such_as = f", such as {some(new, MOST_NAMED)}" if new else ""
        cause = (
            f"{gained:.0%} of the trips are at unknown places{such_as}, and {some(old, MOST_NAMED)} have none"
        )
        yield fault(f"{cause}. If ids were renamed, write merge in [series]", new + old)


def new_places(period: JudgedPeriod) -> Iterator[Finding]:
    now, is_new = np.nan_to_num(period.now(period.series.ends)), _is_new(period)
    if now[is_new].sum() >= max(GROWTH * now.sum(), LEAST_AFFECTED) and not any(replaced_places(period)):
        names, share = _names(period, is_new), now[is_new].sum() / now.sum()
        message = f"new places have {share:.0%} of the trips, and are forecast from now on: {some(names)}"
        yield Finding(message, places=names, kind="history")


def silent_places(period: JudgedPeriod) -> Iterator[Finding]:
    """Report a fault if busy places have no departures, or no arrivals, as when a sorted file is cut off."""
    series, origins = period.series, len(period.series.panel.origins)
    now, before = period.now(series.ends), period.ends_before
    if len(before) < LEAST_BASELINE or not before[:, :origins].any():
        return
    shares = np.nansum(before, axis=0) / (np.nansum(before[:, :origins]) or 1) * (before > 0).all(axis=0)
    is_open = (series.other_end < 0) | (now[series.other_end] > 0) | (shares[series.other_end] == 0)
    is_silent = (now == 0) & (shares * np.nansum(now[:origins]) >= LEAST_AFFECTED) & is_open
    is_origin = np.arange(len(now)) < origins
    for end, chosen in (("from", is_silent & is_origin), ("to", is_silent & ~is_origin)):
        if shares[chosen].sum() >= period.margin * MANY_TRIPS:
            names = _names(period, chosen)
            cause = f"there are no trips {end} {some(names, MOST_NAMED)}, as if a file were cut off"
            yield fault(f"{cause}. If they are shut, write closed in [series]", names)


def _is_new(period: JudgedPeriod) -> np.ndarray:
    """Return a mask over origins, then destinations, of places that have trips now and had none lately."""
    series = period.series
    had_trips = np.any([series.ends_in(periods) != 0 for periods in period.trusted], axis=0)
    had_trips |= had_trips[series.other_end] & (series.other_end >= 0)
    return ~had_trips & (period.now(series.ends) > 0)


def _names(period: JudgedPeriod, chosen: np.ndarray) -> list[str]:
    return list(dict.fromkeys(period.series.places[chosen].tolist()))
