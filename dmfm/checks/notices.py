"""What is unusual, but no reason to hold a forecast."""

from collections.abc import Sequence
from math import isnan
from statistics import median

import numpy as np

from dmfm.errors import some
from dmfm.panel import Panel
from dmfm.periods import DAILY
from dmfm.study.writing import toml_line

SEASONS = 4  # earlier periods at the same place in the week or year, whose median is what is usual
COMPARED = 250  # earlier departures from the usual, which say how large one must be
LEAST_COMPARED = 8
SPREADS = 6  # times their median size, in logs
LEAST_CHANGE = 4 / 3  # as a factor, up or down
MOST_JUDGED = 31


def unusual_volumes(panel: Panel, since: np.datetime64 | int | None) -> list[str]:
    """Among the periods after `since`; or in the last, if that is not known. Short ones go by the day."""
    if np.nanmin(panel.values) < 0:
        return []
    labels, times, totals, usual = volumes(panel)
    departures = np.log((totals + 1) / (usual + 1))
    first = len(times) - 1 if since is None else int(np.searchsorted(times, since, "right"))
    found = []
    for index in range(max(min(first, len(times) - 1), len(times) - MOST_JUDGED), len(times)):
        earlier = np.abs(departures[max(index - COMPARED, 0) : index])
        earlier = earlier[~np.isnan(earlier)]
        if len(earlier) >= LEAST_COMPARED and abs(departures[index]) > max(
            SPREADS * np.median(earlier), np.log(LEAST_CHANGE)
        ):
            found.append(f"{labels[index]} has {totals[index]:,.0f}, against a usual {usual[index]:,.0f}")
    return [f"unusual volume: {'; '.join(found[-5:])}"] if found else []


def volumes(panel: Panel) -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray]:
    """The label, time, total and usual total of each period or day. The usual one is NaN on a holiday."""
    totals = np.where(panel.is_gap, np.nan, np.nansum(panel.values, axis=(1, 2)))
    if panel.times is None:
        return list(map(str, panel.stamps)), panel.stamps, totals, _usual(totals, np.zeros(len(totals), int))
    period, times = panel.calendar.period, panel.times
    if period.spans_days:  # a year is too long ago to be a guide to the level
        return period.labels(times), times, totals, _usual(totals, np.zeros(len(totals), int))
    is_holiday = panel.calendar.is_holiday(times)
    usual = np.where(is_holiday, np.nan, _usual(np.where(is_holiday, np.nan, totals), period.slots(times)))
    days, at = np.unique(DAILY.floor(times), return_index=True)
    return (
        DAILY.labels(days),
        np.maximum.reduceat(times, at),
        np.add.reduceat(totals, at),
        np.add.reduceat(usual, at),
    )


def _usual(totals: np.ndarray, slots: np.ndarray) -> np.ndarray:
    usual, seen = np.full(len(totals), np.nan), dict[int, list[float]]()
    for index, (total, slot) in enumerate(zip(totals.tolist(), slots.tolist())):
        if earlier := seen.setdefault(slot, []):
            usual[index] = median(earlier[-SEASONS:])
        if not isnan(total):
            earlier.append(total)
    return usual


def changed_places(panel: Panel, origins: Sequence[str], destinations: Sequence[str]) -> list[str]:
    """For a study with `top`, given the places of an earlier forecast."""
    sides = ((set(origins), set(panel.origins)), (set(destinations), set(panel.destinations)))
    came, went = {p for old, new in sides for p in new - old}, {p for old, new in sides for p in old - new}
    if not (came and went):
        return []
    origins, destinations = (
        [place for place in side if place != panel.pool] for side in (origins, destinations)
    )
    if origins == destinations:
        pin = toml_line("places", origins)
    else:
        pin = f"{toml_line('origins', origins)} and {toml_line('destinations', destinations)}"
    return [
        f"the top places have changed: {some(sorted(came))} in, {some(sorted(went))} out. To keep the "
        f"earlier ones, replace top in [series] with {pin}"
    ]
