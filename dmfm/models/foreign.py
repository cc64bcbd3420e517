"""Adapt a user's own object with `fit`, `forecast` and perhaps `update` to the model protocol."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from dmfm.arrays import Array
from dmfm.errors import InputError
from dmfm.forecast.rolling import RollingModel
from dmfm.models.linear.specs import LinearModel
from dmfm.series.history import History


def as_rolling_model(entry: Any) -> RollingModel:
    """Return a user's model in a form that a backtest can run, wrapped in `ForeignModel` if need be."""
    if not callable(getattr(entry, "fit", None)) and not isinstance(entry, RollingModel):
        raise InputError(f"got the method {entry!r}; expected a name or an object with a fit method")
    has_its_own_fit = isinstance(entry, LinearModel) and type(entry).fit is not LinearModel.fit
    return entry if isinstance(entry, RollingModel) and not has_its_own_fit else ForeignModel(entry)


@dataclass(frozen=True)
class ForeignModel:
    """An adapter for a user's model. It passes copies of the data, so the model cannot see the future."""

    detrended: ClassVar[bool] = True
    has_intervals: ClassVar[bool] = False
    wraps_users_code: ClassVar[bool] = True

    model: Any

    def estimate(self, history: History, start: object = None) -> "_ForeignFit":
        return _ForeignFit(self.model, self.model.fit(history.values.copy()), len(history.values))


@dataclass
class _ForeignFit:
    model: Any
    fit: Any
    seen: int  # periods; it can only move forward
    is_explosive: bool = False

    @property
    def converged(self) -> bool:
        return bool(getattr(self.fit, "converged", True))

    def forecast_from(self, history: History, origins: range, horizon: int) -> Array:
        return np.array([self._forecast(history.values[:cutoff], horizon) for cutoff in origins], float)

    def _forecast(self, values: Array, horizon: int) -> Any:
        """Forecast `horizon` periods after `values`, first updating the fit, or refitting if it cannot be."""
        if len(values) > self.seen and hasattr(self.fit, "update"):
            self.fit = self.fit.update(values[self.seen :].copy())
        elif len(values) > self.seen:
            self.fit = self.model.fit(values.copy())
        self.seen = len(values)
        forecast = self.fit.forecast(horizon)
        return forecast if isinstance(forecast, np.ndarray) else forecast.mean
