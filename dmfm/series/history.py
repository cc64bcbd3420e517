"""What a model may know at a cutoff."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmfm.arrays import Array, column_names
from dmfm.checks.finding import Finding
from dmfm.errors import DataWarning, InputError, some
from dmfm.estimation.checks import as_array, as_series
from dmfm.estimation.moments import Sample
from dmfm.series.closures import Closure, closed_places
from dmfm.series.counts import Counts, DenseCounts, HasCounts, changed
from dmfm.series.events import Event, event_doubts, events_in
from dmfm.series.panel import Panel
from dmfm.series.sparse import SparseCounts
from dmfm.time.calendar import Calendar, Holidays
from dmfm.time.frequency import infer_calendar, merge_repeated_times
from dmfm.time.periods import MONTHS_A_YEAR, WEEKS_A_YEAR, Times

SAVED = ("times", "regressors", "places", "regressor_names")
FAR_OUTSIDE = 0.1  # of a regressor's past range. Each spring brings a warmest day so far.


@dataclass(frozen=True, eq=False)
class History(HasCounts):
    """What a model may know at a cutoff: the series so far, and what is known in advance of its periods.

    Attributes
    ----------
    values : (T, d1, ..., dK), with NaN where they are missing. They are sparse if a `Panel`'s are.
    times : the start of each period, if known. They may run past the values, and `times_until` extends them.
    calendar : the kind of period, and the hours, days and holidays
    regressors : (periods, k), with NaN where unknown. They too may run past the values.
    places : the labels of each mode, if the series came with any
    regressor_names : the regressors' column names, if they came with any
    travel_times : as in a `Panel`
    closures : the spans in which places have no service, for which a forecast is scaled down
    events : those that are past, and those that are known to come

    Examples
    --------
    >>> history = dmfm.History(dmfm.simulate(200).x)
    >>> history.window(50, 80).values.shape
    (30, 8, 8)
    """

    values: Array | Any  # it may be given as `Counts`
    times: Times | None = None
    calendar: Calendar = field(default_factory=Calendar)
    regressors: Array | None = None
    sample: Sample | None = None  # the values' running moments, which a backtest shares among its models
    places: tuple[list[str], ...] | None = None
    regressor_names: Sequence[str] | None = None
    travel_times: SparseCounts | None = None
    closures: Sequence[Closure] = ()
    events: Sequence[Event] = ()

    @classmethod
    def of(
        cls,
        y: ArrayLike,
        times: ArrayLike | None = None,
        holidays: Holidays = None,
        regressors: ArrayLike | None = None,
        events: Any = None,
    ) -> "History":
        """Build a history from an array, a masked array, a `Panel` or a DataArray."""
        labelled = Panel.from_xarray(y) if len(getattr(y, "dims", ())) == 3 else y
        values = _checked_counts(labelled.counts if isinstance(labelled, Panel) else labelled)
        table, names = _as_regressors(regressors, len(values)), column_names(regressors) or None
        history = cls(values, regressors=table, regressor_names=names)
        if isinstance(labelled, Panel):
            places = (labelled.origins, labelled.destinations)
            history = changed(history, times=labelled.times, calendar=labelled.calendar, places=places)
            history = changed(history, travel_times=labelled.travel_times)
        if events is not None:
            if (times is None and history.times is None) or len(values.shape) != 3:
                raise InputError("events need a series with times, origins and destinations")
            history = changed(history, events=events_in(events))
        if times is None and not holidays:
            return history
        if times is None and history.times is None:
            raise InputError("got holidays without times; expected both")
        return _dated(history, history.times if times is None else times, holidays)

    def copy(self) -> "History":
        """Return a history that a later change to the user's array does not reach."""
        return replace(self, values=self.counts.copied())

    def window(self, start: int, stop: int) -> "History":
        """Return the values from `start` to before `stop`, with the times and regressors from `start` on."""
        times = None if self.times is None else self.times[start:]
        regressors = None if self.regressors is None else self.regressors[start:]
        travel_times = None if self.travel_times is None else self.travel_times[start:stop]
        return replace(
            self,
            values=self.counts[start:stop],
            times=times,
            regressors=regressors,
            sample=None,
            travel_times=travel_times,
        )

    def times_until(self, stop: int) -> Times | None:
        """Return the first `stop` times, continued on the calendar if there are fewer."""
        if self.times is None:
            return None
        if stop <= len(self.times):
            return self.times[:stop]
        return np.concatenate([self.times, self.calendar.after(self.times[-1], stop - len(self.times))])

    def stamps_until(self, stop: int) -> np.ndarray:
        """Return the first `stop` times, or the periods' numbers if the series has no times."""
        times = self.times_until(stop)
        return np.arange(stop) if times is None else times

    @property
    def labels(self) -> tuple[list[str], ...]:
        """The names of each mode's places, or their numbers if they have no names."""
        return self.places or tuple([str(i) for i in range(size)] for size in self.counts.shape[1:])

    def extended(self, newer: ArrayLike) -> "History":
        """Append the next periods. Any times must be the ones due, and places are matched by label."""
        is_labelled = isinstance(newer, Panel | Counts) or hasattr(newer, "dims")
        more = History.of(newer) if is_labelled else History(as_array(newer))
        new = _aligned(more.counts, more.places, self.places) if more.places and self.places else more.counts
        values = self.counts.followed_by(_checked_counts(new, self.counts.shape[1:]))
        times = self.times_until(len(values))
        if more.times is not None and times is not None:
            due = times[len(self.counts) :]
            if (wrong := due != more.times).any():
                got, expected = more.times[wrong][0], due[wrong][0]
                raise InputError(f"the newer periods have {got} where {expected} is due")
        longer = replace(self, values=values, sample=None, travel_times=_joined_travel_times(self, more))
        return with_closures(longer, self.closures)

    def as_parts(self) -> dict[str, Any]:
        """Return everything but the values, to be saved with a fit."""
        late = self.travel_times
        parts = {"calendar": self.calendar.as_record(), "travel_times": None if late is None else late.arrays}
        closures = [[str(start), str(stop), places] for start, stop, places in self.closures]
        events = [[name, str(start), str(stop), places] for name, start, stop, places, _ in self.events]
        return (
            {name: getattr(self, name) for name in SAVED} | parts | {"closures": closures, "events": events}
        )

    @classmethod
    def from_parts(cls, values: Array | Counts, parts: Mapping[str, Any]) -> "History":
        """Rebuild a history from its values and what `as_parts` returned."""
        calendar = Calendar.from_record(parts["calendar"]) if "calendar" in parts else Calendar()
        saved = {name: parts[name] for name in SAVED if name in parts}
        late = SparseCounts(*arrays) if (arrays := parts.get("travel_times")) else None
        closures = [
            Closure(np.datetime64(start), np.datetime64(stop), tuple(places))
            for start, stop, places in parts.get("closures", ())
        ]
        events = [
            Event(name, np.datetime64(start), np.datetime64(stop), tuple(places))
            for name, start, stop, places in parts.get("events", ())
        ]
        return cls(values, calendar=calendar, travel_times=late, closures=closures, events=events, **saved)

    def followed_by(self, regressors: ArrayLike | None, periods: int) -> "History":
        """Append the regressors of the next `periods` periods. A DataFrame's are matched by name."""
        more, names = _as_regressors(regressors, periods), column_names(regressors) or None
        if more is not None and names and self.regressor_names:
            more = more[:, _positions_of(self.regressor_names, names)]
        expected, got = (0 if table is None else table.shape[1] for table in (self.regressors, more))
        if got != expected:
            raise InputError(f"got {got} regressors for the next {periods} periods; the fit has {expected}")
        if more is None or self.regressors is None:
            return self
        return changed(self, regressors=np.concatenate([self.regressors[: len(self.counts)], more]))


def _checked_counts(values: Any, shape: tuple[int, ...] | None = None) -> Counts:
    """Check what a user gave as a series, with periods of this `shape` if one is given."""
    if isinstance(values, SparseCounts) and shape in (None, values.shape[1:]):
        return values
    array = values.dense() if isinstance(values, Counts) else values
    return DenseCounts(as_series(array, gaps=True, shape=shape))


def _joined_travel_times(history: History, more: History) -> SparseCounts | None:
    if history.travel_times is None:
        return None
    if more.travel_times is None:
        raise InputError("the fit has arrival times, and the newer periods have none; give a Panel that does")
    lags = [str(lag) for lag in range(history.travel_times.shape[1])]
    newer = _aligned(more.travel_times, (lags, more.labels[1]), (lags, history.labels[1]))
    return SparseCounts.joined([history.travel_times, newer])


def _dated(history: History, times: Any, holidays: Holidays) -> History:
    """Put the series on the wall clock. A repeated hour has the sum of its counts, and mean regressors."""
    distinct, repeats = merge_repeated_times(times, np.ones((len(history.counts), 1)))
    if len(distinct) < len(history.counts):
        history = replace(history, values=merge_repeated_times(times, history.counts.dense())[1])
    if history.regressors is not None:
        history = changed(history, regressors=merge_repeated_times(times, history.regressors)[1] / repeats)
    return changed(history, times=distinct, calendar=infer_calendar(distinct, holidays))


def _as_regressors(regressors: ArrayLike | None, periods: int) -> Array | None:
    if regressors is None:
        return None
    table = np.array(regressors, dtype=float)
    if table.ndim not in (1, 2) or len(table) != periods or np.isinf(table).any():
        raise InputError(f"got regressors of shape {table.shape}; expected ({periods}, k) with no infinities")
    return table.reshape(periods, -1)


def _positions_of(wanted: Sequence[str], names: list[str]) -> list[int]:
    """Return where each wanted regressor is among the columns. If all are renamed, they keep their order."""
    absent = [name for name in wanted if name not in names]
    if not absent and list(wanted) != names:
        return [names.index(name) for name in wanted]
    message = f"the regressors are {some(names)}, where the fit has {some(wanted)}"
    if 0 < len(absent) < len(wanted):
        raise InputError(f"{message}; add {some(absent)}")
    if absent:
        warnings.warn(f"[regressor_names] {message}, so they are matched in order", DataWarning, stacklevel=4)
    return list(range(len(names)))


def _aligned(values: Counts, places: tuple[list[str], ...], wanted: tuple[list[str], ...]) -> SparseCounts:
    """Arrange the values by the wanted places. A place that is absent had no trips."""
    if new := sorted({place for own, known in zip(places, wanted) for place in set(own) - set(known)}):
        raise InputError(f"the newer periods have places that the fit lacks: {some(new)}; fit it again")
    indices = [{place: index for index, place in enumerate(known)} for known in wanted]
    rows, columns = (np.array([index[place] for place in own]) for own, index in zip(places, indices))
    return SparseCounts.of(values).placed(rows, columns, (len(values), *map(len, wanted)))


def periods_a_day(history: History) -> int:
    """Count the periods of a day in which the system is open. A series without times has one."""
    calendar = history.calendar
    return calendar.usual_horizon if history.times is not None and calendar.period.is_intraday else 1


def cycle_of(history: History) -> int:
    """Count the periods of a week or, if they are longer than a day, of a year. Without times it is one."""
    if history.times is None:
        return 1
    period = history.calendar.period
    if not period.spans_days:
        return periods_a_day(history) * int(history.calendar.open_weekdays.sum())
    return MONTHS_A_YEAR // period.size if period.unit == "M" else WEEKS_A_YEAR


def with_closures(history: History, closures: Sequence[Closure]) -> History:
    """Return the history with these closures. The periods so far that they touch become gaps."""
    if not closures:
        return history
    if (times := history.times_until(len(history.counts))) is None or len(history.labels) != 2:
        raise InputError("closures need a series with times, origins and destinations")
    if unknown := {place for each in closures for place in each.places}.difference(*history.labels):
        raise InputError(f"a closure names {some(sorted(unknown))}, which the series does not have")
    values = history.counts.with_gaps(*closed_places(closures, history.calendar, times, history.labels))
    return replace(history, values=values, closures=tuple(closures))


def within_past_range(history: History, known: int) -> History:
    """Hold each regressor after the `known` periods to the range that it had in those."""
    if history.regressors is None:
        return history
    past = history.regressors[:known]
    return changed(
        history, regressors=np.clip(history.regressors, np.fmin.reduce(past), np.fmax.reduce(past))
    )


def known_doubts(history: History, horizon: int) -> list[Finding]:
    """Return what is doubtful in the regressors and the events of the coming periods."""
    known, doubts = len(history.counts), []
    if history.events and (times := history.times_until(known + horizon)) is not None:
        doubts += event_doubts(history.events, history.calendar.period, times, known, history.labels)
    for name, column in zip(
        regressor_names(history), () if history.regressors is None else history.regressors.T
    ):
        low, high, coming = np.fmin.reduce(column[:known]), np.fmax.reduce(column[:known]), column[known:]
        if len(far := coming[np.maximum(low - coming, coming - high) > FAR_OUTSIDE * (high - low)]):
            message = (
                f"{name} is {far[0]:g} in a coming period, and is held to its past range, {low:g} to {high:g}"
            )
            doubts.append(Finding(message, code="regressor_range"))
    return doubts


def regressor_names(history: History) -> list[str]:
    count = 0 if history.regressors is None else history.regressors.shape[1]
    return list(history.regressor_names or (f"regressor {number + 1}" for number in range(count)))
