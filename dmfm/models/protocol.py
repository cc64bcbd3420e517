"""The interface of every model. The backtest, the pipeline's forecast and `load` use nothing else."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, Self, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from dmfm.errors import DataWarning, InputError, ModelFailure, counted
from dmfm.estimation.arrays import Array
from dmfm.estimation.bands import PastForecasts, latest_cutoffs, require_cutoffs
from dmfm.estimation.checks import describe_explosion
from dmfm.models import labelled
from dmfm.models.history import History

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
    """

    mean: Array
    _bounds: Callable[[float], tuple[Array, Array]]
    _past: History
    method: str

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

    @property
    def times(self) -> np.ndarray:
        return self._past.stamps_until(len(self._past.values) + len(self.mean))[-len(self.mean) :]

    def to_frame(self, level: float | Sequence[float] | None = None) -> "pd.DataFrame":
        """Return statsforecast's layout: `unique_id`, `ds`, the forecast, and the bounds at each level."""
        intervals = {each: self.interval(each) for each in labelled.as_levels(level)}
        columns = {self.method: self.mean, **labelled.interval_columns(self.method, intervals)}
        return labelled.long_frame(self._past, {"ds": self.times}, columns)

    def plot(self) -> "Figure":
        """Plot the busiest routes' latest periods, and their forecasts with 80% and 95% intervals."""
        intervals = {level: self.interval(level) for level in LEVELS}
        return labelled.plot_forecast(self._past, self.times, self.mean, intervals)

    def __repr__(self) -> str:
        steps, cells = counted(len(self.mean), "period"), labelled.dimensions(self.mean.shape[1:])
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
