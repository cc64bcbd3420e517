"""The DMFMX model and its fit."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np

from dmfm.arrays import Array
from dmfm.errors import require_choice, require_count
from dmfm.estimation.checks import as_ranks, default_ranks, require_length, require_memory
from dmfm.forecast import labelled
from dmfm.models.calibrated import CountFit, CountModel, NetworkFit, unpacked
from dmfm.models.dmfmx import explanation, partitions
from dmfm.models.dmfmx.constants import Constants
from dmfm.models.dmfmx.ensemble import Ensemble, training_length
from dmfm.models.dmfmx.factors import FactorModel
from dmfm.models.dmfmx.partitions import Partitions
from dmfm.models.dmfmx.step import Learned
from dmfm.models.network.model import NetworkModel, latest_window, place_history
from dmfm.models.storage import Parts
from dmfm.runtime.parallel import WORKERS
from dmfm.series.history import History

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

INGREDIENTS = ("roots", "seasons", "holidays", "discounting", "factors", "interactions", "tracker")
LEAST_PERIODS = 8
COPIES = 24  # of a partition, in memory at once


@dataclass(frozen=True)
class DMFMX(CountModel):
    """A combined forecast with seasons, holidays and the user's regressors. It is never negative.

    Parameters
    ----------
    ranks : the number of factors in each mode; by default 5, or the mode's size if less
    without : ingredients to leave out, to see what they contribute: "roots", "seasons", "holidays",
        "discounting", "factors", "interactions", or "tracker", which leaves the factor member alone
    constants : for research; the record in dmfm/models/dmfmx/constants.py, whose fields may change

    Notes
    -----
    Four members forecast each step, and are weighted by their last 24 errors at that step:

    factors   root(Y_t + 3/8) = x_t' B + U1 D_t U2', with x_t the calendar and the regressors
    tracker   level * seasonal profile, corrected by one regression that all routes share
    latest    the same time in the latest week, or the last period
    plain     a steady level * seasonal profile, which has all the weight until the others have earned some

    A place is unknown before its first trip, an outage is a gap, and a closed place is forecast as zero. So
    are the dates that have had no trips in any of the last two or three years.

    In a sparse network, where nearly every route is empty in any one period, the members forecast each
    place's departures and arrivals, and the routes get shares of these.

    docs/models.md has the equations. The model is our own, after the DMFM of Yu, Chen, Xiao and Han.

    Examples
    --------
    >>> days = np.arange("2024-01-01", "2024-04-01", dtype="datetime64[D]")
    >>> y = np.random.default_rng(0).poisson(20, (len(days), 4, 3))
    >>> dmfm.DMFMX().fit(y, times=days, holidays="US").forecast(7).mean.shape
    (7, 4, 3)
    """

    ranks: Sequence[int] | None = None
    _: KW_ONLY
    without: Sequence[str] = ()
    constants: Constants = field(default=Constants(), repr=False)
    _spreads_unasked: ClassVar[bool] = True
    _is_informed: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "ranks", None if self.ranks is None else as_ranks(self.ranks))
        object.__setattr__(self, "without", tuple(self.without))
        if isinstance(self.constants, Mapping):  # as it was saved
            object.__setattr__(self, "constants", Constants.restored(self.constants))
        for ingredient in self.without:
            require_choice("ingredient", ingredient, INGREDIENTS)

    def learn(self, history: History, start: Partitions = ()) -> Partitions:
        """Estimate the parameters. `start` is not used: a fit depends on its history alone."""
        values = history.values
        require_length(len(values), LEAST_PERIODS, "DMFMX")
        as_ranks(self.ranks or default_ranks(values.shape[1:]), values.shape[1:])
        slices = partitions.cut(values.shape[1:])
        require_memory(values.size + WORKERS * COPIES * values[:, slices[0]].size, "DMFMX")
        parts = [partitions.within(history, rows) for rows in slices]
        return tuple(partitions.each("DMFMX, fitting", self.ensemble.learn, parts))

    def training_length(self, history: History) -> int:
        return training_length(history.counts)

    def predict(self, parameters: Partitions, history: History, horizon: int) -> Array:
        cutoff = len(history.values)
        return self.predict_each(parameters, history, range(cutoff, cutoff + 1), horizon)[0]

    def predict_each(self, parameters: Partitions, history: History, origins: range, horizon: int) -> Array:
        forecasts = np.empty((len(origins), horizon, *history.values.shape[1:]))

        def forecast(learned: Learned, rows: slice) -> None:
            self.ensemble.forecast(learned, partitions.within(history, rows), origins, forecasts[:, :, rows])

        partitions.each("DMFMX, forecasting", forecast, parameters, partitions.origins_of(parameters))
        return forecasts

    def _fit_of(self, history: History, parameters: Partitions) -> "DMFMXFit":
        return DMFMXFit(self, history, parameters)

    def _network_fit_of(self, history: History, parameters: Partitions, **network: Any) -> "DMFMXFit":
        return SparseDMFMXFit(self, history, parameters, **network)

    def _as_parts(self, parameters: Partitions) -> Parts:
        return partitions.as_parts(parameters)

    def _from_parts(self, found: Parts) -> Partitions:
        return partitions.from_parts(found)

    def restore(self, parts: Parts) -> CountFit:
        """Rebuild a saved fit. One from before format 4 has other parameters, and is fitted again."""
        history, found = unpacked(parts)
        return super().restore(parts) if "members" in found else self.estimate(history)

    def _as_network(self, history: History) -> NetworkModel:
        """Return the model for a sparse network, where DMFMX forecasts places' departures and arrivals."""
        shape = history.counts.shape[1:]
        origins, destinations = as_ranks(self.ranks or default_ranks(shape), shape)
        return NetworkModel(
            replace(self, ranks=(origins, min(destinations, 2))),
            self.without,
            self.constants,
            is_windowed=True,
        )

    @property
    def ensemble(self) -> Ensemble:
        return Ensemble(FactorModel(self.ranks, self.without, self.constants))


@dataclass(frozen=True, eq=False, repr=False)
class DMFMXFit(CountFit):
    """What `DMFMX.fit` returns: a `CountFit` that also has effects, loadings and the members' weights.

    Examples
    --------
    >>> days = np.arange("2024-01-01", "2024-04-01", dtype="datetime64[D]")
    >>> means = np.where(np.is_busday(days), 200, 100)
    >>> y = np.random.default_rng(0).poisson(means[:, None, None], (91, 4, 3))
    >>> fit = dmfm.DMFMX((2, 2)).fit(y, times=days)
    >>> fit.effects.loc["2024-03-08":"2024-03-09", "season"].round(1).tolist()
    [1.2, 0.6]
    >>> fit.weights(2).columns.tolist(), fit.loadings[0].shape
    (['tracker', 'factors', 'latest', 'plain'], (4, 2))
    """

    model: DMFMX

    @cached_property
    def effects(self) -> "pd.DataFrame":
        """The factor by which the season, holidays and each regressor change the total, in each period."""
        return explanation.effects(self.model.ensemble.factors, self._parameters, self._history)

    @cached_property
    def loadings(self) -> tuple[Any, ...]:
        """For each mode, the (d_k, r_k) main directions in which counts deviate from the calendar."""
        loadings = explanation.loadings(self.model.ensemble.factors, self._parameters, self._history)
        return labelled.labelled_loadings(self._history, loadings)

    def plot(self) -> "Figure":
        """Plot the loadings. Places that share a strong colour in a column move together."""
        return labelled.plot_loadings(self._history, self.loadings)

    def weights(self, horizon: int = 1) -> "pd.DataFrame":
        """Return each member's weight in the coming forecast, with a row for each step."""
        require_count("horizon", horizon)
        return explanation.weights(self.model.ensemble, self._parameters, self._history, horizon)

    def refit(self, history: History) -> "DMFMXFit":
        """Fit the same model to another history."""
        return cast(DMFMXFit, self.model.estimate(history))


@dataclass(frozen=True, eq=False, repr=False)
class SparseDMFMXFit(NetworkFit, DMFMXFit):
    """The fit of a sparse network. Its effects, loadings and weights are those of the places' totals."""

    model: DMFMX

    @cached_property
    def effects(self) -> "pd.DataFrame":
        return self._of_places(self._history).effects

    @cached_property
    def loadings(self) -> tuple[Any, ...]:
        recent, shape = self._recent, self._history.counts.shape[1:]
        sides, loadings = (recent.counts.departures[..., None], recent.counts.arrivals[..., None]), []
        for totals, rank in zip(sides, self.model.ranks or default_ranks(shape)):
            factors = replace(self.model.ensemble.factors, ranks=(rank, 1))
            loadings.append(explanation.loadings(factors, (), replace(recent, values=totals))[0])
        return labelled.labelled_loadings(self._history, loadings)

    def weights(self, horizon: int = 1) -> "pd.DataFrame":
        return self._of_places(self._recent).weights(horizon)

    @property
    def _recent(self) -> History:
        return latest_window(self._history, range(length := len(self._history.counts), length + 1))[0]

    def _of_places(self, history: History) -> DMFMXFit:
        return DMFMXFit(cast(DMFMX, self._network.places), place_history(history), self._parameters)
