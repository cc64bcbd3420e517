"""The design matrix's columns for seasons, holidays and regressors, each with its ridge penalty."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmfm.arrays import Array, Integers, Mask
from dmfm.models.dmfmx.constants import Constants
from dmfm.series.history import History
from dmfm.time.calendar import Calendar
from dmfm.time.periods import DAILY, DAY, PERIODS, Times, month, weekday

DAYS_A_YEAR = 365.25
YEARLY_WAVES = np.arange(1, 5)  # cycles a year, for weekly data
# Christmas week, the days before it and the days after it, as ranges of days left until New Year.
YEAR_END_FROM, YEAR_END_TO = np.array([8, 10, -1]), np.array([0, 8, -3])
HALF_MONTHS = 24
SEASON, HOLIDAY = "season", "holiday"
KNOT_QUANTILES = (0.2, 0.5, 0.8)  # of the values above the minimum, so that dry days do not set the knots
LEAST_VALUES = 8  # a regressor with fewer different values, such as a flag, stays linear


class Effect(NamedTuple):
    columns: Array  # (periods, k)
    penalty: float
    name: str  # effects with the same name are reported together


class DesignMatrix(NamedTuple):
    columns: Array  # (periods, k)
    penalties: Array  # (k,)
    names: NDArray[np.str_]  # (k,)

    @classmethod
    def of(cls, effects: list[Effect]) -> "DesignMatrix":
        penalties = [np.full(effect.columns.shape[1], effect.penalty) for effect in effects]
        names = [np.full(effect.columns.shape[1], effect.name) for effect in effects]
        columns = np.hstack([effect.columns for effect in effects])
        return cls(columns, np.concatenate(penalties), np.concatenate(names))

    def only(self, chosen: np.ndarray) -> "DesignMatrix":
        return DesignMatrix(self.columns[:, chosen], self.penalties[chosen], self.names[chosen])


def seasons(times: Times, calendar: Calendar, constants: Constants) -> list[Effect]:
    period = calendar.period
    if period.is_intraday:
        return _shape_of_the_day(times, calendar, constants)
    if not period.spans_days:
        return _shape_of_the_week(times, calendar, constants)
    if period.unit == "M":
        return [Effect(_indicators(period.slots(times), 12 // period.size), constants.light_penalty, SEASON)]
    return [
        Effect(wave(_angle_in_year(times) * YEARLY_WAVES), constants.moderate_penalty, SEASON)
        for wave in (np.sin, np.cos)
    ]


def _shape_of_the_day(times: Times, calendar: Calendar, constants: Constants) -> list[Effect]:
    """Build time-of-day effects: for all days, for working days and days off, holidays, and each weekday."""
    period, day_off = calendar.period, (~calendar.is_working_day(times))[:, None]
    is_holiday = day_off & ~calendar.is_weekend(times)[:, None]
    rest = np.where(is_holiday, constants.holiday_rest, day_off)
    hours = _indicators(period.slot_of_day(times), period.per_day)
    return [
        Effect(hours, constants.hour_penalty, SEASON),
        Effect(np.hstack([hours * (1 - rest), hours * rest]), constants.kind_penalty, SEASON),
        Effect(hours * is_holiday, constants.holiday_penalty, SEASON),
        Effect(_indicators(period.slots(times), 7 * period.per_day), constants.slot_penalty, SEASON),
    ]


def _shape_of_the_week(times: Times, calendar: Calendar, constants: Constants) -> list[Effect]:
    """Build weekday effects that vary over the year, as a Friday in summer differs from one in winter."""
    weekdays, is_open = _indicators(weekday(times), 7), calendar.open_weekdays
    contrasts = np.where(is_open, weekdays - 1 / is_open.sum(), 0)
    changes = [
        Effect(contrasts * wave(_angle_in_year(times)), constants.heavy_penalty, SEASON)
        for wave in (np.sin, np.cos)
    ]
    return [Effect(weekdays, constants.light_penalty / 2, SEASON), *changes]


def holidays(times: Times, calendar: Calendar, constants: Constants) -> list[Effect]:
    days, known = times.astype("M8[D]"), calendar.holidays_around(times)
    effects = _holidays_by_day(days, known, calendar, constants) if calendar.period == DAILY else []
    if calendar.period.length == PERIODS["week"].length:
        effects = _holidays_by_week(days, known, constants)
    counts = ~(days >= np.datetime64(calendar.ordinary_from or "NaT", "D"))[:, None]
    return [effect._replace(columns=effect.columns * counts) for effect in effects]


def _holidays_by_week(starts: Times, known: Times, constants: Constants) -> list[Effect]:
    """Build two columns for weekly data: the numbers of holidays and of Christmas-week days in each week."""
    week = starts[:, None] + np.arange(7) * DAY
    counts = np.stack([np.isin(week, known).sum(axis=1), _year_end(week)[..., 0].sum(axis=1)], axis=1)
    return [Effect(counts / 2, constants.moderate_penalty, HOLIDAY)]


def _special_days(days: Times, known: Times, calendar: Calendar) -> Mask:
    """Return (days, 4) flags: three spans around Christmas, and bridge days between holiday and weekend."""
    works = calendar.working_weekdays
    bridges = [
        np.isin(days + side, known) & works[weekday(days)] & ~works[weekday(days - side)]
        for side in (DAY, -DAY)
    ]
    return np.column_stack([_year_end(days), np.any(bridges, axis=0)])


def _holidays_by_day(days: Times, known: Times, calendar: Calendar, constants: Constants) -> list[Effect]:
    """Build effects for the year's end, bridge days, holidays, the days beside them and worked weekends."""
    is_holiday, works = np.isin(days, known), calendar.working_weekdays
    special_days = _special_days(days, known, calendar).astype(float)
    effects = [
        Effect(special_days, constants.light_penalty, HOLIDAY),
        *_any_and_each(days, is_holiday, constants),
    ]
    following = np.busday_offset(days, 1, roll="backward", weekmask=works.tolist())
    previous = np.busday_offset(days, -1, roll="forward", weekmask=works.tolist())
    for neighbour in (following, previous):
        effects += _any_and_each(neighbour, np.isin(neighbour, known) & ~is_holiday, constants)
    return [
        *effects,
        Effect(calendar.is_worked_weekend(days)[:, None].astype(float), constants.light_penalty, HOLIDAY),
    ]


def _any_and_each(holiday: Times, applies: Mask, constants: Constants) -> list[Effect]:
    """Build indicator columns for the days where `applies`: one for any holiday, and one per half-month."""
    half_month = 2 * month(holiday) + (holiday - holiday.astype("M8[M]") >= 14 * DAY)
    return [
        Effect(applies[:, None].astype(float), constants.light_penalty, HOLIDAY),
        Effect(applies[:, None] * _indicators(half_month, HALF_MONTHS), constants.moderate_penalty, HOLIDAY),
    ]


def _year_end(days: Times) -> Mask:
    new_year = (days + YEAR_END_FROM.max() * DAY).astype("M8[Y]")
    days_left = ((new_year - days) / DAY)[..., None]
    return (days_left <= YEAR_END_FROM) & (days_left >= YEAR_END_TO)


def _angle_in_year(times: Times) -> Array:
    return 2 * np.pi * ((times - times.astype("M8[Y]")) / DAY)[:, None] / DAYS_A_YEAR


def _indicators(index: Integers, count: int) -> Array:
    return (index[:, None] == np.arange(count)).astype(float)


def knots_of(history: History) -> Array:
    """Return the (3, regressors) quantiles where each regressor's slope may change; inf if it is linear."""
    if history.regressors is None:
        return np.zeros((0, 0))
    return np.column_stack([_knots(column) for column in history.regressors[: len(history.values)].T])


def _knots(column: Array) -> Array:
    known = column[~np.isnan(column)]
    if len(np.unique(known)) < LEAST_VALUES:
        return np.full(len(KNOT_QUANTILES), np.inf)
    return np.quantile(known[known > known.min()], KNOT_QUANTILES)


def moments_of(history: History, knots: Array) -> Array:
    """Return the (2, columns) mean and standard deviation of the regressors' piecewise-linear columns."""
    if history.regressors is None:
        return np.zeros((2, 0))
    table = np.ma.masked_invalid(_segments(history.regressors[: len(history.values)], knots))
    return np.array([table.mean(axis=0).filled(0), table.std(axis=0).filled(0)])


def regressor_effects(
    history: History, periods: int, knots: Array, moments: Array, penalty: float
) -> list[Effect]:
    """Build the regressors' piecewise-linear columns, standardised by `moments`, with 0 where missing."""
    columns, (mean, spread) = np.zeros((periods, moments.shape[1])), moments
    if history.regressors is None:
        return [Effect(columns, penalty, "regressor")]
    known, count = _segments(history.regressors[:periods], knots), history.regressors.shape[1]
    columns[: len(known)] = np.nan_to_num((known - mean) / np.where(spread > 0, spread, np.inf))
    names = (f"regressor {index % count + 1}" for index in range(columns.shape[1]))
    return [Effect(column[:, None], penalty, name) for column, name in zip(columns.T, names)]


def _segments(table: Array, knots: Array) -> Array:
    """Clip the regressors between each knot and the next, so that every segment gets its own slope."""
    segments = np.hstack([np.clip(table, low, high) for low, high in pairwise([-np.inf, *knots, np.inf])])
    return np.where(np.isinf(segments), 0, segments)
