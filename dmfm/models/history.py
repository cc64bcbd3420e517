"""What a model may know at an origin."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from dmfm.calendar import Calendar, as_times, infer_calendar
from dmfm.errors import InputError
from dmfm.estimation.checks import as_series
from dmfm.estimation.linalg import Array
from dmfm.periods import Times


@dataclass(frozen=True, eq=False)
class History:
    """A series and what is known in advance about its periods. Times and regressors may run past its end."""

    values: Array  # (T, d1, ..., dK); NaN where missing
    times: Times | None = None
    calendar: Calendar = field(default_factory=Calendar)
    regressors: Array | None = None  # (periods, k); NaN where unknown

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
        times = None if self.times is None else self.times[start:]
        regressors = None if self.regressors is None else self.regressors[start:]
        return History(self.values[start:stop], times, self.calendar, regressors)

    def times_until(self, stop: int) -> Times | None:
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
