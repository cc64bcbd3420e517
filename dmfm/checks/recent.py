"""The rule that a fault stops publication (a hold) only if it is in the newest rows, and otherwise warns."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from dmfm.checks.finding import Finding, Severity
from dmfm.ingest.assemble.series import Assembly
from dmfm.time.periods import DAILY

NEWEST = 3  # units in which a fault holds the forecast
BASELINE = 28  # earlier units or files that show what is usual
LEAST_BASELINE = 5
JUMP, JUMP_FACTOR = 0.05, 3  # a share has jumped if it is this much above the usual, and this many times it
ENOUGH = 30  # rows or trips, too many to be absent by chance
LEAST_AFFECTED = 10  # rows or trips; a share that is made of fewer may jump by chance
REMEDY = "Mend the file, or list the date under missing in [series]"


class Recent:
    """The series divided into units. A unit is a period, or a whole day if the periods are shorter."""

    def __init__(self, assembly: Assembly) -> None:
        self._network, self._is_gap = assembly.network, assembly.is_gap
        self._times, self._period = assembly.network.timeline.times, assembly.panel.calendar.period
        self.unit = DAILY if self._period.is_intraday else self._period
        self.starts, self.unit_of_period = np.unique(self.unit.floor(self._times), return_inverse=True)
        self.newest = range(max(len(self.starts) - NEWEST, 0), len(self.starts))
        self.since = self.starts[self.newest[0]]

    def is_excused(self, time: np.datetime64) -> bool:
        """Say whether the time is outside the series, or in a period that the study declares missing."""
        index = np.searchsorted(self._times, time, "right") - 1
        return bool(index < 0 or time >= self._period.end(self._times[-1:])[0] or self._is_gap[index])

    def severity(self, last: np.datetime64) -> Severity:
        return "hold" if last >= self.since else "warn"

    def fault(
        self, message: str, times: Sequence[np.datetime64], places: Sequence[str] = ()
    ) -> Iterator[Finding]:
        """Yield a finding for a fault at these sorted times, unless the last of them is excused."""
        if not self.is_excused(times[-1]):
            periods = self._period.labels(self._period.floor(np.array([times[0], times[-1]])))
            yield Finding(message, self.severity(times[-1]), periods, list(places))

    def fault_in(self, unit: int, message: str, places: Sequence[str] = ()) -> Iterator[Finding]:
        (label,) = self.unit.labels(self.starts[unit : unit + 1])
        return self.fault(f"{label}: {message}", list(self._times[self.unit_of_period == unit]), places)

    def totals(self, sql: str, shape: tuple[int, ...], first: int, **tables: pa.Table) -> list[np.ndarray]:
        """Call `Network.totals` from the unit `first` on, with a table `units` of each period's unit."""
        units = pa.table({"period": np.arange(len(self._times)), "unit": self.unit_of_period})
        since = int(np.searchsorted(self.unit_of_period, first))
        return self._network.totals(sql, shape, since, units=units, **tables)


def has_jumped(part: np.ndarray, whole: np.ndarray, index: int) -> bool:
    """Say whether part / whole is far higher at this index than at the indices before it."""
    before = slice(max(index - BASELINE, 0), index)
    shares = part[before][whole[before] > 0] / whole[before][whole[before] > 0]
    if len(shares) < LEAST_BASELINE or part[index] < LEAST_AFFECTED:
        return False
    usual = float(np.quantile(shares, 0.75))
    halfway_to_all = (1 + usual) / 2  # a large share has no room to triple
    return bool(part[index] / whole[index] > max(usual + JUMP, min(JUMP_FACTOR * usual, halfway_to_all)))
