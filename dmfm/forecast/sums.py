"""The sums that one forecast is of. A fit's own forecast has each route in each period."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from dmfm.arrays import Array, Integers, Mask
from dmfm.checks.finding import Finding
from dmfm.errors import InputError, counted
from dmfm.forecast.calibration import LEAST_APART, Calibration
from dmfm.forecast.output import ModelOutput
from dmfm.forecast.record import PastForecasts
from dmfm.series.aggregation import Aggregation, PeriodSums, summed_counts
from dmfm.series.closures import OpenShares
from dmfm.series.counts import Counts
from dmfm.series.groups import LEFT_OUT, Groups, grouped_counts
from dmfm.series.history import History
from dmfm.series.place_groups import ALL, NamedSums
from dmfm.series.routes import CellLayout, EveryRoute
from dmfm.series.sparse import SparseCounts


@dataclass(frozen=True, eq=False)
class Sums:
    """An aggregation of a model's output. Values are (sums of periods, *cells of a layout)."""

    output: ModelOutput
    asked: Aggregation

    @cached_property
    def named(self) -> NamedSums | None:
        """The sums of routes, or None if each route stands alone."""
        return self.asked.of_routes(self.output.past.labels) if self.asked.sums_routes else None

    @property
    def labels(self) -> tuple[list[str], ...]:
        return self.named.labels if self.named else self.output.past.labels

    @cached_property
    def layout(self) -> CellLayout:
        return self.named.layout.simplified() if self.named else EveryRoute(self.output.past.counts.shape[1:])

    @cached_property
    def periods(self) -> PeriodSums:
        """The sums of the past and the coming periods."""
        past, stamps = self.output.past, self.output.stamps
        if self.asked.sums_periods:
            return self.asked.of_periods(past.calendar, stamps, len(past.counts))
        steps = np.maximum(np.arange(len(stamps)) - len(past.counts), LEFT_OUT)
        return PeriodSums(Groups(steps, len(self.output.by_model)), stamps[len(past.counts) :], past.calendar)

    @cached_property
    def steps(self) -> Groups:
        """The sum that each coming period is part of."""
        return replace(self.periods.groups, of=self.periods.groups.of[len(self.output.past.counts) :])

    def coming(self, layout: CellLayout) -> Array:
        """Return the forecast of the part of each sum that is still to come."""
        if not self.asked.sums_periods:
            return layout.apply(self.output.coming)
        return np.concatenate([self._over(steps, layout) for steps in self.steps.members])

    def matrices(self) -> Iterator[Array]:
        """Yield each period's means in turn, since all of a large network's would fill the memory."""
        for index, steps in enumerate(self.steps.members):
            means = self._over(steps, self.layout)
            yield (means if index else self.with_so_far(means, self.layout)).reshape(*map(len, self.labels))

    def _over(self, steps: Integers, layout: CellLayout) -> Array:
        return reduce(np.add, (layout.apply(self.output.coming[step : step + 1]) for step in steps))

    def with_so_far(self, values: Array, layout: CellLayout, axis: int = 0) -> Array:
        """Add what has happened to the first sum along this axis, if the cutoff falls in it."""
        if self._so_far is None:
            return values
        totals = np.array(values, float)
        first = np.moveaxis(totals, axis, 0)[0]
        first += layout.apply(self._so_far).reshape(values.shape[axis + 1 :])
        return totals

    def past_forecasts(self, layout: CellLayout) -> PastForecasts:
        """Return the forecasts of the same steps from the record's cutoffs, beside what happened."""
        return self.output.record.of(layout).over(self.steps)

    @property
    def recorded(self) -> CellLayout:
        """The cells whose past forecasts calibrate the intervals."""
        return self.layout if self.named else self.output.listed

    @property
    def calibration(self) -> Calibration:
        """The output keeps it, since the tables and the scorecard of a study ask for the same sums."""
        output = self.output
        if self.asked not in output.calibrations:
            scored = [cutoff - output.record.cutoffs.start for cutoff in output.scored_cutoffs]
            output.calibrations[self.asked] = Calibration(self.past_forecasts(self.recorded), scored=scored)
        return output.calibrations[self.asked]

    def none_if_closed(self, coming: Array, values: Array) -> Array:
        """Set (n, *coming.shape) values to zero where a closure has left no trips."""
        if (shares := self.output.open) is None:
            return values
        return values * ~((coming == 0).T & (self.steps.sums(shares.has_closure) > 0)).T

    def history(self) -> History:
        """Return the past, summed alike in so far as it has such sums."""
        past = self.output.past
        if not self.asked.given:
            return past
        asked, sums = replace(self.asked, start=None, end=None), self.asked.of_routes(past.labels)
        with suppress(InputError):
            if asked.every != ALL:
                groups, times, _ = asked.of_periods(past.calendar, self.output.stamps[: len(past.counts)])
                return History(summed_counts(past.counts, groups, sums), times, places=sums.labels)
        return History(np.zeros((0, *map(len, sums.labels))), self.periods.times, places=sums.labels)

    @cached_property
    def doubts(self) -> list[Finding]:
        """What the user should know about these sums. This also raises any error in what was asked."""
        doubts, record = list(self.named.doubts if self.named else ()), self.output.given_record
        if len(gaps := self._passed[self._is_incomplete]):
            message = (
                f"the first sum has {counted(len(gaps), 'past period')} with missing counts. "
                "A whole period counts as the nearest like one and a single place as no trips, "
                "and the interval allows for neither"
            )
            doubts.append(Finding(message, code="sum_gaps"))
        first, last = max((steps[[0, -1]] for steps in self.steps.members), key=np.ptp)
        if record and first < last and len(record.cutoffs) - last < LEAST_APART * (last - first + 1):
            message = (
                f"the history has fewer than {LEAST_APART} separate past errors of a sum of "
                f"{last - first + 1} periods, so its interval is widened, and is a rough one"
            )
            doubts.append(Finding(message, code="few_errors"))
        return doubts

    @property
    def _passed(self) -> Integers:
        """The positions of the first sum's periods before the cutoff."""
        return np.flatnonzero(self.periods.groups.of[: len(self.output.past.counts)] == 0)

    @cached_property
    def _is_incomplete(self) -> Mask:
        """For each of those, whether it lacks any count that a closure does not explain."""
        past, passed = self.output.past, self._passed
        if not len(passed):
            return np.zeros(0, bool)
        counts, are_open = SparseCounts.of(past.counts[passed]), [np.ones(1), np.ones(1)]
        if past.closures:
            are_open = [
                *OpenShares.of(
                    past.closures, past.calendar, self.output.stamps[passed], past.labels
                ).of_ends()
            ]
        has_gap = np.any(
            [(gaps * is_open).any(axis=1) for gaps, is_open in zip(counts.gaps(), are_open)], axis=0
        )
        return has_gap | np.isin(range(len(passed)), counts.coordinate(0)[np.isnan(counts.counts)])

    @cached_property
    def _so_far(self) -> Counts | None:
        """The counts of those periods, as one."""
        past, passed = self.output.past, self._passed
        if not len(passed):
            return None
        is_gap = past.counts.is_gap
        for index in np.flatnonzero(is_gap[passed] & self._is_incomplete):
            passed[index] = _nearest_like(past, passed[index], np.flatnonzero(~is_gap))
        counts = SparseCounts.of(past.counts[passed]).without_gaps()
        return grouped_counts(counts, Groups.all(len(passed)), *map(Groups.each, counts.shape[1:]))


def _nearest_like(history: History, period: int, known: Integers) -> int:
    """Return the nearest of the known periods that has the same place in the week or year, or else of all."""
    if (times := history.times_until(len(history.counts))) is not None:
        slots = history.calendar.period.slots(times)
        known = like if len(like := known[slots[known] == slots[period]]) else known
    return int(known[np.abs(known - period).argmin()])
