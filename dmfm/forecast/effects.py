"""Why a forecast is high or low: how its total changes as each thing that is known ahead is taken away."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dmfm.arrays import Array
from dmfm.forecast.output import ModelOutput
from dmfm.series.counts import changed
from dmfm.series.events import phases_of
from dmfm.series.groups import Groups
from dmfm.series.history import History, regressor_names
from dmfm.series.routes import PlaceSums
from dmfm.time.calendar import Calendar
from dmfm.time.periods import DAILY, DAY, Times

USUAL, HOLIDAYS = "usual", "holidays"
NOISE = 1e-6  # the share of a total by which rounding alone can move it
NEAR = 4 * DAY  # from a holiday, as far as the working day beside it can be
CHRISTMAS, NEW_YEAR = "12-21", "01-04"  # between which any day is special


def effects_of(output: ModelOutput) -> dict[str, Array]:
    """Split each coming period's total into the usual trips and what each thing adds."""
    past, total = output.past, output.coming.departures.sum(axis=1)
    names = [HOLIDAYS, *regressor_names(past), *dict.fromkeys(event.name for event in past.events)]
    names = [
        name if name not in ["ds", USUAL, *names[:at]] else f"{name} {at}" for at, name in enumerate(names)
    ]
    if output.again is None:
        return {USUAL: total} | dict.fromkeys(names, np.zeros(len(total)))
    network = PlaceSums("departures", Groups.all(past.counts.shape[1]))
    totals = [output.forecasts.laid_out(network).ravel()]
    for history in _taken_away(changed(past, times=past.times_until(len(output.stamps)))):
        totals.append(totals[-1] if history is None else output.again(history).laid_out(network).ravel())
    scale = total / np.where(totals[0], totals[0], 1)  # for any closure
    changes = [(more - less) * scale for more, less in pairwise(totals)][::-1]
    changes = [np.where(np.abs(change) > NOISE * np.abs(total), change, 0) for change in changes]
    return {USUAL: total - np.sum(changes, axis=0), **dict(zip(names, changes))}


def _taken_away(history: History) -> Iterator[History | None]:
    """Take away each name of event, each regressor and the holidays, in turn. None is for no change."""
    known, times, period = len(history.counts), history.times, history.calendar.period
    coming = (
        {event for event, _, _ in phases_of(history.events, period, times[known:])}
        if times is not None
        else set()
    )
    for name in reversed(dict.fromkeys(event.name for event in history.events)):
        history = changed(
            history,
            events=[
                event._replace(is_muted=event.is_muted or event.name == name) for event in history.events
            ],
        )
        yield history if any(event.name == name for event in coming) else None
    for column in reversed(range(len(regressor_names(history)))):
        regressors = np.array(history.regressors)
        regressors[known:, column] = np.nan  # for which its mean stands in
        yield (history := changed(history, regressors=regressors))
    if times is None or not _has_holidays(history.calendar, times[known:]):
        yield None
    else:
        yield changed(
            history,
            calendar=replace(history.calendar, ordinary_from=DAILY.labels(times[known : known + 1])[0]),
        )


def _has_holidays(calendar: Calendar, times: Times) -> bool:
    days = DAILY.between(times[0] - NEAR, calendar.period.end(times[-1:])[0] + NEAR)
    is_year_end = any(not NEW_YEAR < label[5:] < CHRISTMAS for label in DAILY.labels(days))
    return calendar.period.unit != "M" and (is_year_end or bool(calendar.is_holiday(days).any()))
