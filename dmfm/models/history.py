"""What a model may know at a cutoff."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dmfm.errors import InputError
from dmfm.estimation.arrays import Array
from dmfm.estimation.checks import as_series
from dmfm.estimation.moments import Sample
from dmfm.panel import Panel
from dmfm.time.calendar import Calendar
from dmfm.time.frequency import as_times, infer_calendar
from dmfm.time.periods import Times


@dataclass(frozen=True, eq=False)
class History:
    """What a model may know at a cutoff: the series so far, and what is known in advance of its periods.

    Attributes
    ----------
    values : (T, d1, ..., dK), with NaN where they are missing
    times : the start of each period, if known. They may run past the values, and `times_until` extends them.
    calendar : the kind of period, and the hours, days and holidays
    regressors : (periods, k), with NaN where unknown. They too may run past the values.
    places : the labels of each mode, if the series came with any

    Examples
    --------
    >>> history = dmfm.History(dmfm.simulate(200).x)
    >>> history.window(50, 80).values.shape
    (30, 8, 8)
    """

    values: Array
    times: Times | None = None
    calendar: Calendar = field(default_factory=Calendar)
    regressors: Array | None = None
    sample: Sample | None = None  # the values' running moments, which a backtest shares among its models
    places: tuple[list[str], ...] | None = None

    @classmethod
    def of(
        cls,
        y: ArrayLike,
        times: ArrayLike | None = None,
        holidays: str | None = None,
        regressors: ArrayLike | None = None,
    ) -> "History":
        """Build a history from an array, a masked array, a `Panel` or a DataArray."""
        labelled = Panel.from_xarray(y) if len(getattr(y, "dims", ())) == 3 else y
        values = as_series(labelled, gaps=True)
        history = cls(values, regressors=_as_regressors(regressors, len(values)))
        if isinstance(labelled, Panel):
            places = (labelled.origins, labelled.destinations)
            history = replace(history, times=labelled.times, calendar=labelled.calendar, places=places)
        if times is None and not holidays:
            return history
        if times is None and history.times is None:
            raise InputError("got holidays without times; expected both")
        checked = as_times(history.times if times is None else times, len(values))
        return replace(history, times=checked, calendar=infer_calendar(checked, holidays))

    def copy(self) -> "History":
        return replace(self, values=self.values.copy())

    def window(self, start: int, stop: int) -> "History":
        """Return the values from `start` to before `stop`, with the times and regressors from `start` on."""
        times = None if self.times is None else self.times[start:]
        regressors = None if self.regressors is None else self.regressors[start:]
        return History(self.values[start:stop], times, self.calendar, regressors, places=self.places)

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
        return self.places or tuple([str(i) for i in range(size)] for size in self.values.shape[1:])

    def extended(self, newer: ArrayLike) -> "History":
        """Append the next periods. If they have times or places, these must match the history's."""
        new, more = as_series(newer, gaps=True, shape=self.values.shape[1:]), History.of(newer)
        values = np.concatenate([self.values, new])
        if more.places and self.places and more.places != self.places:
            raise InputError("the newer periods have other places, or the same in another order")
        times = self.times_until(len(values))
        if more.times is not None and times is not None:
            due = times[len(self.values) :]
            if (wrong := due != more.times).any():
                got, expected = more.times[wrong][0], due[wrong][0]
                raise InputError(f"the newer periods have {got} where {expected} is due")
        return replace(self, values=values, sample=None)

    def as_parts(self) -> dict[str, Any]:
        """Return everything but the values, to be saved with a fit."""
        times, calendar = self.times, self.calendar.as_record()
        return {"times": times, "calendar": calendar, "regressors": self.regressors, "places": self.places}

    @classmethod
    def from_parts(cls, values: Array, parts: Mapping[str, Any]) -> "History":
        calendar = Calendar.from_record(parts["calendar"]) if "calendar" in parts else Calendar()
        return cls(values, parts.get("times"), calendar, parts.get("regressors"), places=parts.get("places"))

    def followed_by(self, regressors: ArrayLike | None, periods: int) -> "History":
        """Append the regressors of the next `periods` periods."""
        more = _as_regressors(regressors, periods)
        expected, got = (0 if table is None else table.shape[1] for table in (self.regressors, more))
        if got != expected:
            raise InputError(f"got {got} regressors for the next {periods} periods; the fit has {expected}")
        if more is None or self.regressors is None:
            return self
        return replace(self, regressors=np.concatenate([self.regressors[: len(self.values)], more]))


def _as_regressors(regressors: ArrayLike | None, periods: int) -> Array | None:
    if regressors is None:
        return None
    table = np.array(regressors, dtype=float)
    if table.ndim not in (1, 2) or len(table) != periods or np.isinf(table).any():
        raise InputError(f"got regressors of shape {table.shape}; expected ({periods}, k) with no infinities")
    return table.reshape(periods, -1)
