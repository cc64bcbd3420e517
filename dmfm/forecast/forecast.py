"""The one kind of forecast that every fit returns, and that the pipeline publishes."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from dmfm import ids
from dmfm.arrays import Array, flatten
from dmfm.errors import DataWarning, InputError, ModelFailure, counted, dimensions, require_count
from dmfm.estimation.checks import require_memory
from dmfm.forecast import labelled
from dmfm.forecast.calibration import Calibration, Estimates, tails_of
from dmfm.forecast.paths import draw_paths, spread_paths
from dmfm.forecast.places import forecast_places, place_columns
from dmfm.forecast.record import Record
from dmfm.forecast.rolling import Decomposition, forecasts_by
from dmfm.series.closures import OpenShares
from dmfm.series.counts import Counts
from dmfm.series.history import History
from dmfm.series.route_values import RouteArray, RouteForecast
from dmfm.series.routes import (
    EveryRoute,
    PlaceIndex,
    PlaceSums,
    RouteLayout,
    RouteList,
    positions_in,
    totals_of,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

LEVELS = (80, 95)
SAMPLE_COPIES = 6  # of the cells that are drawn together, in memory at once
EXPLOSION = 3  # times the most that the series has ever had
SMALL_COUNT = 10  # which any cell may reach
OwnBounds = Callable[[float], tuple[Array, Array]]  # from a level, the lower and upper bounds


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Forecast:
    """What a fit's `forecast` returns. One that is far beyond anything seen comes with a `DataWarning`.

    Attributes
    ----------
    mean : (horizon, d1, ..., dK), the expected value of each coming period
    times : (horizon,), their starts, or their numbers if the series has no times
    method : the name of the model's class

    Notes
    -----
    Intervals, quantiles and paths all come from the errors that the model made at the latest cutoffs, when it
    was fitted to earlier periods. The first call makes those fits. Only a linear fit's own `interval` and
    `quantile` are Gaussian instead.

    Examples
    --------
    >>> forecast = dmfm.DMFM((3, 3)).fit(dmfm.simulate(200).x).forecast(2)
    >>> lower, upper = forecast.interval(95)
    >>> forecast.mean.shape, lower.shape
    ((2, 8, 8), (2, 8, 8))
    >>> forecast.sample(100, seed=0).shape, forecast.places().columns.tolist()
    ((100, 2, 8, 8), ['ds', 'place', 'departures', 'arrivals', 'balance'])
    """

    method: str
    _by_model: RouteForecast  # before any closure, and before negative counts are raised to zero
    _bounds: OwnBounds | None
    _past: History
    _given_record: Record | None

    def __init__(
        self,
        mean: "Array | RouteForecast",
        _bounds: OwnBounds | None,
        _past: History,
        method: str,
        _fit: Any = None,
        *,
        _record: Record | None = None,
    ) -> None:
        routes = RouteArray(mean) if isinstance(mean, np.ndarray) else mean
        in_use = Decomposition.of(_past.window(0, _past.counts.length_in_use()))
        record = _record or (_fit and Record(_fit.model, in_use, len(routes)))
        vars(self).update(method=method, _by_model=routes, _bounds=_bounds, _past=_past, _given_record=record)
        if not np.isfinite(self._listed_by_model).all():
            raise ModelFailure(f"the forecast by {method} is not finite; try a shorter horizon")

    @cached_property
    def mean(self) -> Array:
        mean = self._coming.dense()
        mean.flags.writeable = False
        return mean

    @property
    def times(self) -> np.ndarray:
        return self._past.stamps_until(len(self._past.counts) + len(self._by_model))[-len(self._by_model) :]

    def interval(self, level: float = 95) -> tuple[Array, Array]:
        """Lower and upper bounds, shaped like `mean`, that should hold `level` percent of outcomes."""
        check_level(level)
        lower, upper = self._bounds(level) if self._bounds else self._quantiles(tails_of([level]))
        return lower, upper

    def quantile(self, share: float) -> Array:
        """The value, shaped like `mean`, that this share of outcomes should not exceed.

        It is a whole number wherever a model of counts forecasts a small one.
        """
        if not 0 < share < 1:
            raise InputError(f"got the quantile {share!r}; expected a share between 0 and 1, such as 0.9")
        if self._bounds:
            return self._bounds(100 * abs(2 * share - 1))[share >= 0.5]
        return self._quantiles(np.full((1, 1, 1), share))[0]

    def sample(self, count: int, seed: int | None = None) -> Array:
        """Draw (count, horizon, origins, destinations) joint paths, from which any sum gets an interval."""
        require_count("count", count)
        shape, rng = (count, len(self._by_model), *self._past.counts.shape[1:]), np.random.default_rng(seed)
        sums, what = self._totals, f"a sample of {dimensions(shape)}"
        if isinstance(routes := self._listed, RouteList):
            require_memory(prod(shape) + SAMPLE_COPIES * prod(shape[:-1]), what)
            origins, network = self._record.of(sums["origin"]), self._record.of(sums["network"])
            departures = draw_paths(self._coming.departures, origins, network, count, rng)
            return spread_paths(departures, self.mean, routes, self._record.of(routes), rng)
        require_memory(SAMPLE_COPIES * prod(shape), what)
        paths = draw_paths(
            flatten(self.mean), self._record.of(routes), self._record.of(sums["network"]), count, rng
        )
        return self._none_if_closed(self.mean, paths.reshape(shape))

    def places(self, level: float | Sequence[float] | None = None) -> "pd.DataFrame":
        """Return each place's `departures`, `arrivals` and `balance` by period, and bounds at each level.

        The balance is arrivals less departures since the cutoff.
        """
        import pandas as pd  # slow to load

        labels, levels = PlaceIndex.of(*self._past.labels).labels, labelled.as_levels(level)
        for each in levels:
            check_level(each)
        return pd.DataFrame(place_columns(self._places(levels), self.times, labels, levels))

    def to_frame(self, level: float | Sequence[float] | None = None) -> "pd.DataFrame":
        """Return statsforecast's layout: `unique_id`, `ds`, the forecast, and the bounds at each level."""
        intervals = {each: self.interval(each) for each in labelled.as_levels(level)}
        columns = {self.method: self.mean, **labelled.interval_columns(self.method, intervals)}
        return labelled.long_frame(ids.of_routes(*self._past.labels), {"ds": self.times}, columns)

    def plot(self) -> "Figure":
        """Plot the busiest routes' latest periods, and their forecasts with 80% and 95% intervals."""
        intervals = {level: self.interval(level) for level in LEVELS}
        return labelled.plot_forecast(self._past, self.times, self.mean, intervals)

    def __repr__(self) -> str:
        steps, cells = counted(len(self._by_model), "period"), dimensions(self._past.counts.shape[1:])
        labels = self.times if self._past.times is None else self._past.calendar.period.labels(self.times)
        return f"<Forecast by {self.method}: {steps} of {cells}, from {labels[0]}>"

    @cached_property
    def _listed(self) -> RouteLayout:
        """The routes whose past forecasts are recorded: all, or the busiest of a sparse network."""
        counts = self._past.counts
        return (
            EveryRoute(counts.shape[1:])
            if isinstance(self._by_model, RouteArray)
            else RouteList.busiest(counts)
        )

    @cached_property
    def _listed_by_model(self) -> Array:
        return self._listed.apply(self._by_model)

    @cached_property
    def _open(self) -> OpenShares | None:
        past = self._past
        return OpenShares.of(past.closures, past.calendar, self.times, past.labels) if past.closures else None

    @cached_property
    def _coming(self) -> RouteForecast:
        is_floored = self._given_record and self._given_record.is_floored
        routes = self._by_model.floored() if is_floored else self._by_model
        return routes if self._open is None else routes.within(self._open)

    @cached_property
    def _record(self) -> Record:
        if (record := self._given_record) is None:
            raise InputError("this forecast was not made by a fit, so it has no past errors to go by")
        if record.is_empty:
            message = (
                f"{self.method} could be fitted to no earlier periods, so its intervals are only a guess"
            )
            warnings.warn(f"[uncalibrated] {message}", DataWarning, stacklevel=2)
        return record

    @property
    def _totals(self) -> dict[str, PlaceSums]:
        index = PlaceIndex.of(*self._past.labels)
        return totals_of(len(index.origins), len(index.destinations))

    @cached_property
    def _calibration(self) -> Calibration:
        return Calibration(self._record.of(self._listed))

    def _quantiles(self, shares: Array, routes: RouteLayout | None = None) -> Array:
        """Return the (shares, horizon, *cells) quantiles of these routes, or of all."""
        mean = self.mean if routes is None else routes.apply(self._coming)
        cells = positions_in(self._listed, routes or EveryRoute(mean.shape[1:]))
        values = self._calibration.quantiles(flatten(mean), shares, cells)
        return self._none_if_closed(mean, values.reshape(len(shares), *mean.shape))

    def _sums(self, sums: PlaceSums, levels: Sequence[float]) -> Estimates:
        """Forecast sums of places, each with intervals from its own past errors."""
        mean, *bounds = Calibration(self._record.of(sums)).estimates(sums.apply(self._coming), levels)
        return Estimates(mean, *(self._none_if_closed(mean, side) for side in bounds))

    def _places(self, levels: Sequence[float]) -> Estimates:
        mean, *bounds = forecast_places(self._coming, self._past, self._record if levels else None, levels)
        for side in bounds:  # a balance of zero may still go either way
            side[..., :-1] = self._none_if_closed(mean[..., :-1], side[..., :-1])
        return Estimates(mean, *bounds)

    def _none_if_closed(self, mean: Array, values: Array) -> Array:
        """Set (n, *mean.shape) values to zero where a closure has left no trips."""
        return values if self._open is None else values * ~((mean == 0).T & self._open.has_closure).T

    @cached_property
    def _explosion(self) -> str | None:
        """How the model's own forecast is far beyond all the values so far, if it is."""
        sizes, counts = np.abs(self._listed_by_model), self._past.counts
        largest, total = sizes.max(initial=0, where=self._listed.is_listed), flatten(sizes).sum(axis=1).max()
        if (most := _most_if_far_below(largest, counts, partial(np.max, initial=0))) is not None:
            return f"reaches {largest:.3g} on one route, where the most so far is {most:,.0f}"
        if (most := _most_if_far_below(total, counts, np.sum)) is not None:
            return f"reaches a total of {total:.3g}, where the most so far is {most:,.0f}"
        return None


def forecast_by(
    fit: Any, history: History, horizon: int, bounds: Callable[..., Any] | None = None
) -> Forecast:
    """Return a fit's forecast of the periods after the history, and warn if it explodes.

    Parameters
    ----------
    fit : a `RollingFit` that has its `model`
    bounds : the fit's own intervals, if it has any, as a function of the mean and a level
    """
    (routes,) = forecasts_by(
        fit, history, range(len(history.counts), len(history.counts) + 1), horizon
    ).paths()
    forecast = Forecast(
        routes, bounds and partial(bounds, routes.dense()), history, type(fit.model).__name__, fit
    )
    if size := forecast._explosion:
        warnings.warn(f"[explosion] the forecast by {forecast.method} {size}", DataWarning, stacklevel=3)
    return forecast


def check_level(level: float) -> None:
    """Refuse a level that is not a percentage."""
    if not 1 <= level < 100:
        raise InputError(f"got level {level!r}; expected a percentage such as 80 or 95")


def _most_if_far_below(size: float, counts: Counts, measure: Callable[[Array], Any]) -> float | None:
    """Return the largest measure of any period, or None as soon as one shows that `size` is within reach."""
    most = 0.0
    for period in reversed(range(len(counts))):  # the latest usually settles it
        most = max(most, measure(np.nan_to_num(np.abs(counts[period : period + 1].stored))))
        if not size > EXPLOSION * most + SMALL_COUNT:
            return None
    return most
