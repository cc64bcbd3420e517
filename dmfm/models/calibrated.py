"""The base of models that work in counts. It gives them fits, saving, and calibrated intervals."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from dmfm.errors import require_count
from dmfm.estimation.arrays import Array
from dmfm.models import labelled
from dmfm.models.diagnostics import USUAL_LAGS, Diagnostics, diagnose
from dmfm.models.protocol import Forecast, latest_forecasts
from dmfm.models.storage import Parts, SaveableModel, save_fit
from dmfm.series.history import History, made_dense
from dmfm.series.sparse import as_part, from_part

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PARAMETER = "parameter_"  # the prefix of a parameter's name in a saved fit


class NoParameters(NamedTuple):
    pass


@dataclass(frozen=True)
class CountModel(SaveableModel):
    """A model of the counts themselves, so a backtest does not detrend for it.

    A subclass is a frozen dataclass of its settings. It defines `learn` and `predict`, and names as
    `Parameters` the named tuple of arrays and numbers that passes between them. docs/architecture.md has a
    whole one.

    Examples
    --------
    >>> isinstance(dmfm.DMFMX(), dmfm.CountModel)
    True
    """

    Parameters: ClassVar[type[Any]] = NoParameters
    detrended: ClassVar[bool] = False
    has_intervals: ClassVar[bool] = True

    @abstractmethod
    def learn(self, history: History) -> Any:
        """Estimate and return the parameters."""

    @abstractmethod
    def predict(self, parameters: Any, history: History, horizon: int) -> Array:
        """Return the (horizon, *cells) forecast of the periods after the history."""

    def predict_each(self, parameters: Any, history: History, origins: range, horizon: int) -> Array:
        """Return (cutoffs, horizon, *cells): `predict` at each cutoff in `origins`. Override for speed."""
        return np.array([self.predict(parameters, history.window(0, cutoff), horizon) for cutoff in origins])

    def training_length(self, history: History) -> int:
        """Return how many of the periods `learn` uses. A backtest fits again only when that changes."""
        return len(history.values)

    def fit(
        self,
        y: ArrayLike,
        *,
        times: ArrayLike | None = None,
        holidays: str | None = None,
        regressors: ArrayLike | None = None,
    ) -> "CountFit":
        """Fit to (T, d1, ..., dK) counts or a `Panel`, with NaN where they are missing.

        Parameters
        ----------
        times : the start of each period, from which the seasons follow
        holidays : a country code such as "US"; by default, the weekdays that business-day times skip
        regressors : (T, k) values that are known ahead of each period
        """
        return self.estimate(History.of(y, times, holidays, regressors).copy())

    def estimate(self, history: History, start: object = None) -> "CountFit":
        history = made_dense(history)
        return CountFit(self, history, self.learn(history))

    def restore(self, parts: Parts) -> "CountFit":
        history, found = unpacked(parts)
        return CountFit(self, history, self.Parameters(**found))


@dataclass(frozen=True, eq=False, repr=False)
class CountFit:
    """What a `CountModel`, such as `DMFMX`, returns from `fit`.

    Attributes
    ----------
    model : the model that was fitted
    residuals : (T - 1, d1, ..., dK) one-step errors

    Notes
    -----
    An interval is (root(forecast) -/+ multiple * scale)^2. The scale is each cell's mean error between
    square roots over the last 60 cutoffs, and the multiple is the quantile of all errors over their scales.
    That is how the intervals of docs/models.md start; a backtest then adapts both.

    Examples
    --------
    >>> y = np.random.default_rng(0).poisson(20, (60, 4, 3))
    >>> lower, upper = dmfm.DMFMX().fit(y).forecast(2).interval(80)
    >>> bool((0 <= lower).all() and (lower < upper).all())
    True
    """

    model: CountModel
    _history: History
    _parameters: Any
    converged: bool = True
    is_explosive: ClassVar[bool] = False

    def forecast(self, horizon: int = 1, regressors: ArrayLike | None = None) -> Forecast:
        """Forecast `horizon` periods, given their regressors. Intervals come from recent errors."""
        require_count("horizon", horizon)
        history = self._history.followed_by(regressors, horizon)
        mean = self.model.predict(self._parameters, history, horizon)
        return Forecast(mean, partial(self._bounds, history, mean), history, type(self.model).__name__, self)

    def forecast_from(self, history: History, origins: range, horizon: int) -> Array:
        return self.model.predict_each(self._parameters, history, origins, horizon)

    def update(self, newer: ArrayLike, regressors: ArrayLike | None = None) -> Self:
        """Append the periods that follow on the calendar, keeping the parameters."""
        longer = self._history.extended(newer)
        known = self._history.followed_by(regressors, len(longer.values) - len(self._history.values))
        return replace(self, _history=replace(longer, regressors=known.regressors))

    def diagnostics(self, lags: int = USUAL_LAGS) -> Diagnostics:
        """Report each route's fit, and test the residuals for autocorrelation up to this many lags."""
        return diagnose(self._history, self.residuals, lags, np.nan_to_num(self.residuals))

    def plot(self) -> "Figure":
        """Plot the one-step RMSE of each route."""
        return labelled.plot_errors(self._history, self.residuals)

    def __repr__(self) -> str:
        return f"<{type(self.model).__name__} fitted to {labelled.dimensions(self._history.values.shape)}>"

    def save(self, path: str | Path) -> None:
        """Write the fit, its data included, to exactly this path; `dmfm.load` reads it back."""
        parts = {"values": as_part(self._history.values), **self._history.as_parts()}
        parts |= {PARAMETER + name: value for name, value in self._named_parameters().items()}
        save_fit(path, self.model, parts)

    def _named_parameters(self) -> Parts:
        return self._parameters._asdict()

    @cached_property
    def residuals(self) -> Array:
        """One-step errors in trips, from the second period on."""
        values = self._history.values
        return np.asarray(values[1:]) - self.forecast_from(self._history, range(1, len(values)), 1)[:, 0]

    def _bounds(self, history: History, mean: Array, level: float) -> tuple[Array, Array]:
        lower, upper = latest_forecasts(self, history, len(mean)).calibration([level]).bounds(mean)
        return lower[0], upper[0]


def unpacked(parts: Parts) -> tuple[History, Parts]:
    """Split a saved fit into its history and its named parameters."""
    found = {name.removeprefix(PARAMETER): part for name, part in parts.items() if name.startswith(PARAMETER)}
    return History.from_parts(from_part(parts["values"]), parts), found
