"""What a model may know at an origin."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from dmfm.calendar import Calendar
from dmfm.errors import InputError
from dmfm.estimation.checks import as_series
from dmfm.estimation.linalg import Array
from dmfm.estimation.moments import Sample
from dmfm.grids import as_times, infer_calendar
from dmfm.periods import Times


@dataclass(frozen=True, eq=False)
class History:
    """What a model may know at an origin: the series so far, and what is known in advance of its periods.

    Attributes
    ----------
    values : (T, d1, ..., dK), with NaN where they are missing
    times : the start of each period, if known. They may run past the values, and `times_until` extends them.
    calendar : the kind of period, and the hours, days and holidays
    regressors : (periods, k), with NaN where unknown. They too may run past the values.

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

    @classmethod
    def of(
        cls, y: ArrayLike, times: ArrayLike | None, holidays: str | None, regressors: ArrayLike | None
    ) -> "History":
        values = as_series(y, gaps=True)
        history = cls(values, regressors=_as_regressors(regressors, len(values)))
        if times is None:
            if holidays:
                raise InputError("got holidays without times; expected both")
            return history
        checked = as_times(times, len(values))
        return replace(history, times=checked, calendar=infer_calendar(checked, holidays))

    def window(self, start: int, stop: int) -> "History":
        """The values from `start` to just before `stop`, and what is known in advance from `start` on."""
        times = None if self.times is None else self.times[start:]
        regressors = None if self.regressors is None else self.regressors[start:]
        return History(self.values[start:stop], times, self.calendar, regressors)

    def times_until(self, stop: int) -> Times | None:
        """The first `stop` times, continued on the calendar if there are fewer."""
        if self.times is None:
            return None
        if stop <= len(self.times):
            return self.times[:stop]
        return np.concatenate([self.times, self.calendar.after(self.times[-1], stop - len(self.times))])

    def followed_by(self, regressors: ArrayLike | None, periods: int) -> "History":
        """With the regressors of the periods that come next."""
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
