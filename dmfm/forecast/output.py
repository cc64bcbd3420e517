"""What a model said at a cutoff: its forecast of every route, and the record of its earlier forecasts."""

from collections.abc import Callable, MutableMapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from math import ceil
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from dmfm.arrays import Array, flatten
from dmfm.errors import InputError, ModelFailure, warn_of
from dmfm.forecast.calibration import Calibration
from dmfm.forecast.record import Record
from dmfm.forecast.rolling import ArrayForecasts, Forecasts
from dmfm.series.aggregation import Aggregation
from dmfm.series.closures import OpenShares
from dmfm.series.counts import Counts
from dmfm.series.history import History, cycle_of, periods_a_day
from dmfm.series.route_values import RouteForecast
from dmfm.series.routes import EveryRoute, RouteLayout, RouteList

LEAST_SCORED, MOST_SCORED = 3, 24  # cutoffs
SCORED_CELLS = 10**6  # at all their steps
EXPLOSION = 3  # times the most that the series has ever had
SMALL_COUNT = 10  # which any cell may reach


@dataclass(frozen=True, eq=False)
class ModelOutput:
    """All that a `Forecast` and its sums are computed from.

    Attributes
    ----------
    past : the series that the model saw, and what is known of the coming periods
    forecasts : from the one cutoff at the end of `past`
    is_scored : whether a scorecard will be made from its record
    again : makes `forecasts` again from other things known ahead; None for a model that goes by none
    """

    method: str
    past: History
    forecasts: Forecasts
    given_record: Record | None
    is_scored: bool = False
    again: Callable[[History], Forecasts] | None = None
    calibrations: MutableMapping[Aggregation, Calibration] = field(default_factory=WeakKeyDictionary)

    @cached_property
    def by_model(self) -> RouteForecast:
        """The routes before any closure, and before negative counts are raised to zero."""
        return next(self.forecasts.paths())

    @cached_property
    def coming(self) -> RouteForecast:
        is_floored = self.given_record and self.given_record.is_floored
        routes = self.by_model.floored() if is_floored else self.by_model
        return routes if self.open is None else routes.within(self.open)

    @cached_property
    def stamps(self) -> np.ndarray:
        """Those of the past periods, and then of the coming ones."""
        return self.past.stamps_until(len(self.past.counts) + len(self.by_model))

    @cached_property
    def open(self) -> OpenShares | None:
        past, times = self.past, self.stamps[len(self.past.counts) :]
        return OpenShares.of(past.closures, past.calendar, times, past.labels) if past.closures else None

    @cached_property
    def record(self) -> Record:
        if (record := self.given_record) is None:
            raise InputError("this forecast was not made by a fit, so it has no past errors to go by")
        if not record.stretches:
            warn_of(
                [
                    f"[uncalibrated] {self.method} could be fitted to no earlier periods, "
                    "so its intervals are only a guess"
                ]
            )
        return record

    @cached_property
    def listed(self) -> RouteLayout:
        """The routes whose past forecasts are recorded: all, or the busiest of a sparse network."""
        is_array, counts = isinstance(self.forecasts, ArrayForecasts), self.past.counts
        return EveryRoute(counts.shape[1:]) if is_array else RouteList.busiest(counts)

    @cached_property
    def listed_by_model(self) -> Array:
        return self.listed.apply(self.by_model)

    @cached_property
    def scored_cutoffs(self) -> list[int]:
        """Some of the record's cutoffs that have a whole horizon after them, whole days before this one."""
        if not self.is_scored:
            return []
        record, per_day = self.record, periods_a_day(self.past)
        most = np.clip(SCORED_CELLS // (record.horizon * len(self.listed.origin)), LEAST_SCORED, MOST_SCORED)
        days = ceil((len(record.cutoffs) - record.horizon + 1) / per_day / most)
        days += days > 1 and days * per_day % cycle_of(self.past) == 0  # so that they are not all one weekday
        latest = len(self.past.counts) - ceil(record.horizon / per_day) * per_day
        earlier = range(latest, record.cutoffs.start - 1, -days * per_day)[::-1]
        return [at for at in earlier if any(at in span for span in record.stretches)]

    def require_finite(self) -> None:
        if not np.isfinite(self.listed_by_model).all():
            raise ModelFailure(f"the forecast by {self.method} is not finite; try a shorter horizon")

    def explosion(self) -> str | None:
        """Say how the model's own forecast is far beyond all the values so far, if it is."""
        sizes, counts = np.abs(self.listed_by_model), self.past.counts
        largest, total = sizes.max(initial=0, where=self.listed.is_listed), flatten(sizes).sum(axis=1).max()
        if (most := _most_if_far_below(largest, counts, partial(np.max, initial=0))) is not None:
            return f"reaches {largest:.3g} on one route, where the most so far is {most:,.0f}"
        if (most := _most_if_far_below(total, counts, np.sum)) is not None:
            return f"reaches a total of {total:.3g}, where the most so far is {most:,.0f}"
        return None


def _most_if_far_below(size: float, counts: Counts, measure: Callable[[Array], Any]) -> float | None:
    """Return the largest measure of any period, or None as soon as one shows that `size` is within reach."""
    most = 0.0
    for period in reversed(range(len(counts))):  # the latest usually settles it
        most = max(most, measure(np.nan_to_num(np.abs(counts[period : period + 1].stored))))
        if not size > EXPLOSION * most + SMALL_COUNT:
            return None
    return most
