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
from dmfm.errors import DataWarning, InputError, counted, dimensions, require_count, warn_of
from dmfm.estimation.checks import require_memory
from dmfm.forecast import labelled
from dmfm.forecast.calibration import LEVELS, Estimates, tails_of
from dmfm.forecast.effects import effects_of
from dmfm.forecast.output import ModelOutput
from dmfm.forecast.paths import draw_paths, spread_paths
from dmfm.forecast.places import PlaceForecast, place_columns
from dmfm.forecast.record import Record
from dmfm.forecast.rolling import ArrayForecasts, Decomposition, forecasts_by
from dmfm.forecast.sums import Sums
from dmfm.series.aggregation import Aggregation
from dmfm.series.groups import Groups
from dmfm.series.history import History
from dmfm.series.routes import (
    EveryRoute,
    PlaceIndex,
    PlaceSums,
    RouteLayout,
    RouteList,
    positions_in,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

SAMPLE_COPIES = 6  # of the cells that are drawn together, in memory at once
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
    _sums: Sums
    _bounds: OwnBounds | None

    def __init__(
        self, mean: "Array | Sums", _bounds: OwnBounds | None, _past: History, method: str, _fit: Any = None
    ) -> None:
        if not isinstance(sums := mean, Sums):
            record = _fit and _record_of(_fit, _past, len(sums))
            sums = Sums(ModelOutput(method, _past, ArrayForecasts(sums[None]), record), Aggregation())
        vars(self).update(method=method, _sums=sums, _bounds=_bounds)

    @cached_property
    def mean(self) -> Array:
        mean = self._sums.with_so_far(self._coming, self._sums.layout)
        mean.flags.writeable = False
        return mean

    @property
    def times(self) -> np.ndarray:
        return self._sums.periods.times

    @cached_property
    def effects(self) -> "pd.DataFrame":
        """Each period's total as the `usual` trips, and what `holidays`, each regressor and event add."""
        import pandas as pd  # slow to load

        if self._sums.asked.given or len(self._sums.labels) != 2:
            raise InputError("only a forecast of each route between origins and destinations has effects")
        return pd.DataFrame({"ds": self.times, **effects_of(self._sums.output)})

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

    def aggregate(
        self,
        *,
        origins: Any = "each",
        destinations: Any = "each",
        routes: Any = None,
        every: str | None = None,
        hours: tuple[int, int] | None = None,
        start: Any = None,
        end: Any = None,
    ) -> "Forecast":
        """Return the forecast of sums of routes and periods. Each is calibrated on its own past errors.

        Parameters
        ----------
        origins, destinations : "each", "all", or a mapping from place to group. Other places are left out.
        routes : instead, a table of `origin`, `destination`, `group` and perhaps `weight`. They may overlap.
        every : a longer period, or "all" for one sum. One that the cutoff falls in includes its counts so
            far, and one that the horizon cuts short is left out.
        hours : (from, to), as in a study
        start, end : the first and last periods that count. A date as `end` means its whole day.
        """
        asked = self._sums.asked.then(Aggregation(origins, destinations, routes, every, hours, start, end))
        sums = Sums(self._sums.output, asked)
        warn_of(sums.doubts)
        return forecast_of(sums) if asked.given else self

    def sample(self, count: int, seed: int | None = None) -> Array:
        """Draw (count, periods, origins, destinations) joint paths, which have the intervals' spread."""
        require_count("count", count)
        sums, rng = self._sums, np.random.default_rng(seed)
        shape = (count, len(self.times), *map(len, sums.labels))
        what, cells = f"a sample of {dimensions(shape)}", sums.calibration.past
        if isinstance(routes := sums.recorded, RouteList):
            require_memory(prod(shape) + SAMPLE_COPIES * prod(shape[:-1]), what)
            origins = PlaceSums("departures", Groups.each(shape[2]))
            departures = draw_paths(sums.coming(origins), sums.past_forecasts(origins), count, rng)
            paths = spread_paths(departures, self._coming, routes, cells, rng)
        else:
            require_memory(SAMPLE_COPIES * prod(shape), what)
            paths = sums.none_if_closed(
                self._coming, draw_paths(flatten(self._coming), cells, count, rng).reshape(shape)
            )
        return sums.with_so_far(paths, sums.layout, axis=1)

    def places(self, level: float | Sequence[float] | None = None) -> "pd.DataFrame":
        """Return each place's `departures`, `arrivals` and `balance` by period, and bounds at each level.

        The balance is arrivals less departures since the cutoff.
        """
        import pandas as pd  # slow to load

        if self._sums.asked.given:
            raise InputError("a forecast of sums has no places; ask the one that it came from")
        labels, levels = PlaceIndex.of(*self._sums.labels).labels, labelled.as_levels(level)
        for each in levels:
            check_level(each)
        return pd.DataFrame(place_columns(self._places(levels), self.times, labels, levels))

    def to_frame(self, level: float | Sequence[float] | None = None) -> "pd.DataFrame":
        """Return statsforecast's layout: `unique_id`, `ds`, the forecast, and the bounds at each level."""
        intervals = {each: self.interval(each) for each in labelled.as_levels(level)}
        columns = {self.method: self.mean, **labelled.interval_columns(self.method, intervals)}
        route_ids = self._sums.named.ids if self._sums.named else ids.of_routes(*self._sums.labels)
        return labelled.long_frame(route_ids, {"ds": self.times}, columns)

    def plot(self) -> "Figure":
        """Plot the busiest routes' latest periods, and their forecasts with 80% and 95% intervals."""
        intervals = {level: self.interval(level) for level in LEVELS}
        return labelled.plot_forecast(self._sums.history(), self.times, self.mean, intervals)

    def __repr__(self) -> str:
        steps, cells = counted(len(self.times), "period"), dimensions([*map(len, self._sums.labels)])
        (label,) = self._sums.periods.calendar.period.labels(self.times[:1])
        return f"<Forecast by {self.method}: {steps} of {cells}, from {label}>"

    @cached_property
    def _coming(self) -> Array:
        """The mean without the counts so far."""
        return self._sums.coming(self._sums.layout).reshape(-1, *map(len, self._sums.labels))

    def _quantiles(self, shares: Array, routes: RouteLayout | None = None) -> Array:
        """Return the (shares, periods, *cells) quantiles of these routes, or of all the cells."""
        sums, layout = self._sums, routes or self._sums.layout
        coming = self._coming if routes is None else sums.coming(routes)
        cells = (
            slice(-1)
            if sums.named
            else positions_in(sums.output.listed, routes or EveryRoute(coming.shape[1:]))
        )
        values = sums.calibration.quantiles(flatten(coming), shares, cells).reshape(
            len(shares), *coming.shape
        )
        return sums.with_so_far(sums.none_if_closed(coming, values), layout, axis=1)

    def _estimates(self, routes: RouteLayout | None = None) -> Estimates:
        """Return the mean and the bounds at LEVELS of these routes, or of all the cells."""
        mean = self.mean if routes is None else self._sums.with_so_far(self._sums.coming(routes), routes)
        return Estimates(mean, *np.split(self._quantiles(tails_of(LEVELS), routes), 2))

    def _places(self, levels: Sequence[float]) -> Estimates:
        mean, *bounds = PlaceForecast(self._sums.output).estimates(levels)
        for side in bounds:  # a balance of zero may still go either way
            side[..., :-1] = self._sums.none_if_closed(mean[..., :-1], side[..., :-1])
        return Estimates(mean, *bounds)


def forecast_of(sums: Sums) -> Forecast:
    """Return the forecast of these sums of a model's output."""
    return Forecast(sums, None, sums.output.past, sums.output.method)


def forecast_by(
    fit: Any, history: History, horizon: int, bounds: Callable[..., Any] | None = None
) -> Forecast:
    """Return a fit's forecast of the periods after the history, and warn if it explodes.

    Parameters
    ----------
    fit : a `RollingFit` that has its `model`
    bounds : the fit's own intervals, if it has any, as a function of the mean and a level
    """
    method, length = type(fit.model).__name__, len(history.counts)
    again = partial(forecasts_by, fit, cutoffs=range(length, length + 1), horizon=horizon)
    output = ModelOutput(
        method,
        history,
        again(history),
        _record_of(fit, history, horizon),
        again=None if fit.model.detrended else again,
    )
    output.require_finite()
    if size := output.explosion():
        warnings.warn(f"[explosion] the forecast by {method} {size}", DataWarning, stacklevel=3)
    return Forecast(
        Sums(output, Aggregation()), bounds and partial(bounds, output.by_model.dense()), history, method
    )


def _record_of(fit: Any, history: History, horizon: int) -> Record:
    in_use = history.window(0, history.counts.length_in_use())
    return Record.of_model(fit.model, Decomposition.of(in_use), horizon)


def check_level(level: float) -> None:
    """Refuse a level that is not a percentage."""
    if not 1 <= level < 100:
        raise InputError(f"got level {level!r}; expected a percentage such as 80 or 95")
