"""The interface of every model. The backtest, the pipeline's forecast and `load` use nothing else."""

from pathlib import Path
from typing import Protocol, Self

from numpy.typing import ArrayLike

from dmfm.arrays import Array
from dmfm.forecast.forecast import Forecast
from dmfm.forecast.rolling import RollingFit, RollingModel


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
