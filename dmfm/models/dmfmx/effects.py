"""The calendar as regressors: seasons and holidays, each with the ridge penalty that holds it back."""

from typing import NamedTuple

import numpy as np

from dmfm.calendar import DAY, Calendar, Times, hour, month, weekday
from dmfm.estimation.linalg import Array

# A penalty is the number of periods with no effect that each estimate is averaged with.
LIGHT, MODERATE, HEAVY = 0.1, 1.0, 6.0


class Effect(NamedTuple):
    columns: Array  # (periods, k)
    penalty: float


def seasons(times: Times, calendar: Calendar) -> list[Effect]:
    slots = calendar.slots(times)
    if calendar.every == "month":
        return [Effect(_indicators(slots, 12), LIGHT)]
    if calendar.every == "hour":
        day_off = (weekday(times) > 4) | np.isin(times.astype("M8[D]"), calendar.holidays_around(times))
        return [
            Effect(_indicators(hour(times), 24), LIGHT / 10),
            Effect(_indicators(hour(times) + 24 * day_off, 48), 3 * LIGHT),
            Effect(_indicators(slots, 168), 2 * MODERATE),
        ]
    angle = 2 * np.pi * ((times - times.astype("M8[Y]")) / DAY)[:, None] / 365.25
    if calendar.every == "week":
        return [Effect(wave(angle * np.arange(1, 5)), MODERATE) for wave in (np.sin, np.cos)]
    weekdays = _indicators(slots, 7)
    # The shape of the week changes over the year: a Friday in summer is not one in winter.
    shape = weekdays - 1 / (5 if calendar.days == "business" else 7)
    shape[:, 5:] *= calendar.days == "all"
    return [Effect(weekdays, LIGHT / 2), *(Effect(shape * wave(angle), HEAVY) for wave in (np.sin, np.cos))]


def holidays(times: Times, calendar: Calendar) -> list[Effect]:
    days, known = times.astype("M8[D]"), calendar.holidays_around(times)
    if calendar.every == "week":
        week = days[:, None] + np.arange(7) * DAY
        return [
            Effect(np.stack([np.isin(week, known).sum(1), _year_end(week)[..., 0].sum(1)], 1) / 2, MODERATE)
        ]
    if calendar.every != "day":
        return []
    on = np.isin(days, known)
    bridge = np.isin(days + DAY, known) & (weekday(days) == 0) | np.isin(days - DAY, known) & (
        weekday(days) == 4
    )
    effects = [Effect(np.column_stack([_year_end(days), bridge]).astype(float), LIGHT)]
    neighbours = np.busday_offset(days, 1, roll="backward"), np.busday_offset(days, -1, roll="forward")
    for day, applies in ((days, on), *((other, np.isin(other, known) & ~on) for other in neighbours)):
        # On, before and after any holiday; then each holiday's own, told apart by its half of the month.
        which = 2 * month(day) + (day - day.astype("M8[M]") >= 14 * DAY)
        effects += [
            Effect(applies[:, None].astype(float), LIGHT),
            Effect(applies[:, None] * _indicators(which, 24), MODERATE),
        ]
    return effects


def _year_end(days: Times) -> np.ndarray:
    """Christmas week, the days before it, and the days after it."""
    to_new_year = (((days + 10 * DAY).astype("M8[Y]") - days) / DAY)[..., None]
    return (to_new_year <= np.array([8, 10, -1])) & (to_new_year >= np.array([0, 8, -3]))


def _indicators(index: np.ndarray, count: int) -> Array:
    return np.eye(count)[index]
