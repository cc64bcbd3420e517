"""The interface of every model. The backtest, the pipeline's forecast and `load` use nothing else."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from dmfm import ids
from dmfm.errors import DataWarning, InputError, ModelFailure, counted, require_count
from dmfm.estimation.arrays import Array
from dmfm.estimation.bands import PastForecasts, latest_cutoffs, require_cutoffs
from dmfm.estimation.checks import require_memory
from dmfm.models import labelled
from dmfm.models.paths import PathSampler
from dmfm.models.places import PlaceIndex, forecast_places, past_totals
from dmfm.series.explosion import describe_explosion
from dmfm.series.history import History
from dmfm.series.totals import totals

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

LEVELS = (80, 95)


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What a fit's `forecast` returns. One that is far beyond anything seen comes with a `DataWarning`.

    Attributes
    ----------
    mean : (horizon, d1, ..., dK), the expected value of each coming period
    times : (horizon,), their starts, or their numbers if the series has no times
    method : the name of the model's class

    Examples
    --------
    >>> forecast = dmfm.DMFM((3, 3)).fit(dmfm.simulate(200).x).forecast(2)
    >>> lower, upper = forecast.interval(95)
    >>> forecast.mean.shape, lower.shape
    ((2, 8, 8), (2, 8, 8))
    >>> forecast.sample(100, seed=0).shape, forecast.places().columns.tolist()
    ((100, 2, 8, 8), ['ds', 'place', 'departures', 'arrivals', 'balance'])
    """

    mean: Array
    _bounds: Callable[[float], tuple[Array, Array]]
    _past: History
    method: str
    _fit: "RollingFit | None" = None

    _SAMPLE_COPIES: ClassVar[int] = 4  # in memory while a sample is drawn

    def __post_init__(self) -> None:
        self.mean.flags.writeable = False
        if not np.isfinite(self.mean).all():
            raise ModelFailure(f"the forecast by {self.method} is not finite; try a shorter horizon")
        if size := describe_explosion(self.mean, np.abs(self.mean).max(), self._past.values):
            warnings.warn(f"[explosion] the forecast by {self.method} {size}", DataWarning, stacklevel=4)

    def interval(self, level: float = 95) -> tuple[Array, Array]:
        """Lower and upper bounds, shaped like `mean`, that should hold `level` percent of outcomes."""
        check_level(level)
        return self._bounds(level)

    def quantile(self, share: float) -> Array:
        """The value, shaped like `mean`, that this share of outcomes should not exceed.

        It is a whole number wherever a model of counts forecasts a small one.
        """
        if not 0 < share < 1:
            raise InputError(f"got the quantile {share!r}; expected a share between 0 and 1, such as 0.9")
        lower, upper = self._bounds(100 * abs(2 * share - 1))
        return lower if share < 0.5 else upper

    def sample(self, count: int, seed: int | None = None) -> Array:
        """Draw (count, horizon, origins, destinations) joint paths, from which any sum gets an interval."""
        require_count("count", count)
        shape = (count, self._horizon, *self._past.values.shape[1:])
        require_memory(self._SAMPLE_COPIES * prod(shape), f"a sample of {labelled.dimensions(shape)}")
        places, rng = self._place_index, np.random.default_rng(seed)
        return self._draw(PathSampler(self.mean, self._past_totals, places, count, rng))

    def places(self, level: float | Sequence[float] | None = None) -> "pd.DataFrame":
        """Return each place's `departures`, `arrivals` and `balance` by period, and bounds at each level.

        The balance is arrivals less departures since the cutoff.
        """
        import pandas as pd  # slow to load

        labels, levels = self._place_index.labels, labelled.as_levels(level)
        for each in levels:
            check_level(each)
        forecast = forecast_places(self._past, self._past_totals, self._totals, levels)
        return pd.DataFrame(forecast.columns(self.times, labels, levels))

    @property
    def times(self) -> np.ndarray:
        return self._past.stamps_until(len(self._past.values) + self._horizon)[-self._horizon :]

    def to_frame(self, level: float | Sequence[float] | None = None) -> "pd.DataFrame":
        """Return statsforecast's layout: `unique_id`, `ds`, the forecast, and the bounds at each level."""
        intervals = {each: self.interval(each) for each in labelled.as_levels(level)}
        columns = {self.method: self.mean, **labelled.interval_columns(self.method, intervals)}
        return labelled.long_frame(ids.of_routes(*self._past.labels), {"ds": self.times}, columns)

    def plot(self) -> "Figure":
        """Plot the busiest routes' latest periods, and their forecasts with 80% and 95% intervals."""
        intervals = {level: self.interval(level) for level in LEVELS}
        return labelled.plot_forecast(self._past, self.times, self.mean, intervals)

    @property
    def _horizon(self) -> int:
        return len(self.mean)

    @property
    def _place_index(self) -> PlaceIndex:
        if len(sides := self._past.labels) != 2:
            raise InputError(f"got periods of {len(sides)} dimensions; expected origins and destinations")
        return PlaceIndex.of(*sides)

    @property
    def _totals(self) -> Array:
        return totals(self.mean)

    @cached_property
    def _past_routes(self) -> PastForecasts:
        assert self._fit
        return latest_forecasts(self._fit, self._past, self._horizon)

    @cached_property
    def _past_totals(self) -> PastForecasts:
        return past_totals(self._past_routes)

    def _draw(self, sampler: PathSampler) -> Array:
        return sampler.from_errors(self._past_routes)

    def __repr__(self) -> str:
        steps, cells = counted(self._horizon, "period"), labelled.dimensions(self._past.values.shape[1:])
        labels = self.times if self._past.times is None else self._past.calendar.period.labels(self.times)
        return f"<Forecast by {self.method}: {steps} of {cells}, from {labels[0]}>"


def check_level(level: float) -> None:
    if not 1 <= level < 100:
        raise InputError(f"got level {level!r}; expected a percentage such as 80 or 95")


class RollingFit(Protocol):
    """The part of a fit that a backtest uses."""

    @property
    def converged(self) -> bool: ...

    @property
    def is_explosive(self) -> bool:
        """Whether its forecasts grow without bound."""

    def forecast_from(self, history: History, origins: range, horizon: int) -> Array:
        """Return (cutoffs, horizon, *cells) forecasts, each from the values before a cutoff in `origins`.

        The history starts where the fitted one did, and may be longer or shorter.
        """


@runtime_checkable
class RollingModel(Protocol):
    """The part of a model that a backtest uses."""

    @property
    def detrended(self) -> bool:
        """Whether a backtest fits it to the detrended series, and adds the trend back to its forecasts."""

    @property
    def has_intervals(self) -> bool:
        """Whether a backtest calibrates intervals for it."""

    def estimate(self, history: History, start: Any = None) -> RollingFit:
        """Fit, without checks or warnings. `start` is its own fit to nearly the same periods, if any."""


def latest_forecasts(fit: RollingFit, history: History, horizon: int) -> PastForecasts:
    """Return the fit's forecasts at the history's latest cutoffs, from whose errors intervals are made."""
    cutoffs = latest_cutoffs(len(history.values), horizon)
    require_cutoffs(len(cutoffs), horizon)
    forecasts = fit.forecast_from(history, cutoffs, horizon)
    return PastForecasts(history.values[cutoffs.start :], forecasts, len(cutoffs))


class Fit(RollingFit, Protocol):
    """A model with its parameters and the data that they came from. It is immutable.

    Examples
    --------
    >>> x = dmfm.simulate(200).x
    >>> fit = dmfm.method("iAR").fit(x[:190])
    >>> fit.update(x[190:]).forecast(3).mean.shape
    (3, 8, 8)
    """

    @property
    def residuals(self) -> Array:
        """One-step errors, of shape (periods, d1, ..., dK), up to the last period."""

    def forecast(self, horizon: int = 1) -> Forecast:
        """Forecast the `horizon` periods after the data."""

    def update(self, newer: ArrayLike) -> Self:
        """Return a fit with the same parameters, and these periods appended to the data."""

    def save(self, path: str | Path) -> None:
        """Write the fit, its data included, to exactly this path; `dmfm.load` reads it back."""


class Model(RollingModel, Protocol):
    """A model's settings, before it has seen any data. It is immutable.

    Examples
    --------
    >>> model: dmfm.Model = dmfm.method("MFV", ranks=(2, 2))
    >>> model.fit(dmfm.simulate(200).x).converged
    True
    """

    def fit(self, y: ArrayLike, /) -> Fit:
        """Fit to a (T, d1, ..., dK) series."""
