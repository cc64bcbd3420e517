"""The base of models that work in counts. It gives them fits, saving, and calibrated intervals."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from dmfm.arrays import Array, Mask
from dmfm.errors import dimensions, require_count, warn_of
from dmfm.estimation.checks import require_memory
from dmfm.forecast import labelled
from dmfm.forecast.forecast import Forecast, forecast_by
from dmfm.models.diagnostics import USUAL_LAGS, Diagnostics, diagnose
from dmfm.models.dmfmx.ensemble import training_length
from dmfm.models.events import EventEffects
from dmfm.models.network.model import NetworkModel, SpreadForecasts, is_sparse_network
from dmfm.models.network.shares import ShareWeights
from dmfm.models.storage import Parts, SaveableModel, save_fit
from dmfm.series.building import from_arrays
from dmfm.series.closures import Closure
from dmfm.series.counts import changed
from dmfm.series.history import History, known_doubts, with_closures, within_past_range
from dmfm.series.seasons import OffSeasons
from dmfm.time.calendar import Holidays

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
    whole one. On a sparse series it sees the (T, places, 2) departures and arrivals, not the routes.

    Examples
    --------
    >>> isinstance(dmfm.DMFMX(), dmfm.CountModel)
    True
    """

    Parameters: ClassVar[type[Any]] = NoParameters
    detrended: ClassVar[bool] = False
    has_intervals: ClassVar[bool] = True
    _spreads_unasked: ClassVar[bool] = False  # whether it takes any mostly empty series as a sparse network
    _is_informed: ClassVar[bool] = False  # whether seasons off and events are allowed for around it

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
        return len(history.counts)

    def fit(
        self,
        y: ArrayLike,
        *,
        times: ArrayLike | None = None,
        holidays: Holidays = None,
        regressors: ArrayLike | None = None,
        closed: Sequence[Any] = (),
        events: Any = None,
    ) -> "CountFit":
        """Fit to (T, d1, ..., dK) counts or a `Panel`, with NaN where they are missing.

        Parameters
        ----------
        times : the start of each period, from which the seasons follow
        holidays : a country code such as "US", or a list of one and of further days off. By default, the
            weekdays that business-day times skip.
        regressors : (T, k) values that are known ahead of each period
        closed : dates without service, or dictionaries of `start`, `end` and `places`, as in a study.
            Past ones are gaps, and a coming period is scaled to the time for which it is open.
        events : a table of past and coming ones, with `name`, `start`, `end` and perhaps `places`. Those of
            one name share an effect.
        """
        closures = [Closure.of(span) for span in (closed if isinstance(closed, list | tuple) else [closed])]
        return self.estimate(
            with_closures(History.of(y, times, holidays, regressors, events).copy(), closures)
        )

    def estimate(self, history: History, start: object = None) -> "CountFit":
        """Fit to a history, without checks. A sparse network's places are fitted in place of its routes."""
        in_service = self._seasons_off(history).masked(history)
        if events := self._events(in_service, len(history.counts), len(history.counts)):
            in_service = events.removed(in_service)
        if not (network := self._network(in_service)):
            return self._fit_of(history, self.learn(in_service))
        has_same_shares = isinstance(start, NetworkFit) and start._has_shares_of(history)
        shares = cast(NetworkFit, start)._shares if has_same_shares else network.learn_shares(in_service)
        return self._network_fit_of(
            history, network.learn_places(in_service), _network=network, _shares=shares
        )

    def restore(self, parts: Parts) -> "CountFit":
        """Rebuild the fit that was saved with these parts."""
        history, found = unpacked(parts)
        if "shares" not in parts:
            return self._fit_of(history, self._from_parts(found))
        network = {"_network": self._as_network(history), "_shares": ShareWeights(*parts["shares"])}
        return self._network_fit_of(history, self._from_parts(found), **network)

    def _seasons_off(self, history: History) -> OffSeasons:
        return OffSeasons.of(history) if self._is_informed else OffSeasons.none()

    def _events(self, history: History, known: int, periods: int) -> EventEffects | None:
        return EventEffects.of(history, known, periods) if self._is_informed and history.events else None

    def _network(self, history: History) -> NetworkModel | None:
        is_spread = is_sparse_network(history) if self._spreads_unasked else history.counts.is_sparse
        return self._as_network(history) if is_spread else None

    def _as_network(self, history: History) -> NetworkModel:
        return NetworkModel(self)

    def _fit_of(self, history: History, parameters: Any) -> "CountFit":
        return CountFit(self, history, parameters)

    def _network_fit_of(self, history: History, parameters: Any, **network: Any) -> "CountFit":
        return NetworkFit(self, history, parameters, **network)

    def _as_parts(self, parameters: Any) -> Parts:
        return parameters._asdict()

    def _from_parts(self, found: Parts) -> Any:
        return self.Parameters(**found)


@dataclass(frozen=True, eq=False, repr=False)
class CountFit:
    """What a `CountModel`, such as `DMFMX`, returns from `fit`.

    Attributes
    ----------
    model : the model that was fitted
    residuals : (T - 1, d1, ..., dK) one-step errors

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
        forecast = forecast_by(self, history := self._history.followed_by(regressors, horizon), horizon)
        doubt = self.model._seasons_off(self._history).doubt(forecast.times, self._history.labels)
        warn_of([f"[off_season] {doubt}"] if doubt else [])
        warn_of(known_doubts(history, horizon) if self.model._is_informed else [])
        return forecast

    def forecast_from(self, history: History, origins: range, horizon: int) -> Array:
        """Return (cutoffs, horizon, *cells) forecasts, each from the values before a cutoff in `origins`."""
        history, is_open, events = self._informed(history, origins, horizon)
        usual = events.removed(history) if events else history
        forecasts = self.model.predict_each(
            self._parameters, replace(usual, values=usual.values), origins, horizon
        )
        forecasts = (
            events.on_routes(forecasts, np.add.outer(origins, range(horizon))) if events else forecasts
        )
        return forecasts * is_open[0][..., None] * is_open[1][..., None, :] if is_open else forecasts

    def _informed(
        self, history: History, cutoffs: range, horizon: int
    ) -> tuple[History, list[Mask], EventEffects | None]:
        """Return the history without its seasons off, the places that are open, and any events' effects.

        There is a (cutoffs, horizon, places) mask for the origins and one for the destinations, or none if
        there are no seasons off.
        """
        targets, is_open = np.add.outer(cutoffs, range(horizon)), []
        if seasons := self.model._seasons_off(history.window(0, cutoffs.start)):
            are_off = seasons.places_off(history.stamps_until(targets.max() + 1), history.counts.shape[1])
            history, is_open = seasons.masked(history), [~is_off[targets] for is_off in are_off]
        # In-sample forecasts, as for the residuals, go by all the periods that the fit has seen.
        known = max(cutoffs.start, min(len(self._history.counts), len(history.counts)))
        history = within_past_range(history, known) if self.model._is_informed else history
        return history, is_open, self.model._events(history, known, targets.max() + 1)

    def update(self, newer: ArrayLike, regressors: ArrayLike | None = None) -> Self:
        """Append the periods that follow on the calendar, keeping the parameters."""
        longer = self._history.extended(newer)
        known = self._history.followed_by(regressors, len(longer.counts) - len(self._history.counts))
        return replace(self, _history=changed(longer, regressors=known.regressors))

    def diagnostics(self, lags: int = USUAL_LAGS) -> Diagnostics:
        """Report each route's fit, and test the residuals for autocorrelation up to this many lags."""
        return diagnose(self._history, self.residuals, lags, np.nan_to_num(self.residuals))

    def plot(self) -> "Figure":
        """Plot the one-step RMSE of each route."""
        return labelled.plot_errors(self._history, self.residuals)

    def __repr__(self) -> str:
        return f"<{type(self.model).__name__} fitted to {dimensions(self._history.counts.shape)}>"

    def save(self, path: str | Path) -> None:
        """Write the fit, its data included, to exactly this path; `dmfm.load` reads it back."""
        save_fit(path, self.model, self._parts())

    def _parts(self) -> dict[str, Any]:
        counts, parameters = self._history.counts, self.model._as_parts(self._parameters)
        parts = {"values": counts.arrays, "is_sparse": counts.is_sparse, **self._history.as_parts()}
        return parts | {PARAMETER + name: value for name, value in parameters.items()}

    @cached_property
    def residuals(self) -> Array:
        """One-step errors in trips, from the second period on."""
        counts = self._history.counts
        return counts[1:].dense() - self.forecast_from(self._history, range(1, len(counts)), 1)[:, 0]


@dataclass(frozen=True, eq=False, repr=False)
class NetworkFit(CountFit):
    """The fit of a sparse network. Its parameters are those of the model of its places."""

    _network: NetworkModel = field(kw_only=True)
    _shares: ShareWeights = field(kw_only=True)

    def spread_from(self, history: History, cutoffs: range, horizon: int) -> SpreadForecasts:
        """Do what `forecast_from` does, without building the array."""
        history, is_open, events = self._informed(history, cutoffs, horizon)
        usual = events.removed(history) if events else history
        margins = self._network.margins(self._parameters, usual, cutoffs, horizon, *is_open)
        margins = events.on_margins(margins, np.add.outer(cutoffs, range(horizon))) if events else margins
        return SpreadForecasts(
            self._shares, history, cutoffs, margins, self._network.without, self._network.is_plain
        )

    def forecast_from(self, history: History, origins: range, horizon: int) -> Array:
        shape = (len(origins), horizon, *history.counts.shape[1:])
        require_memory(prod(shape), f"{dimensions(shape)} forecasts")
        forecasts = np.empty(shape)
        for cells, path in zip(forecasts, self.spread_from(history, origins, horizon).paths()):
            cells[:] = path.dense()
        return forecasts

    def _has_shares_of(self, history: History) -> bool:
        """Say whether a fit to a longer span of the same series would learn the shares that this one has."""
        own, length = self._history, len(self._history.counts)
        is_same_start = own.stamps_until(1) == history.stamps_until(1) and length < len(history.counts)
        return bool(is_same_start) and training_length(own.counts) == training_length(history.counts)

    def _parts(self) -> dict[str, Any]:
        return super()._parts() | {"shares": tuple(self._shares)}


def unpacked(parts: Parts) -> tuple[History, Parts]:
    """Split a saved fit into its history and its named parameters."""
    found = {name.removeprefix(PARAMETER): part for name, part in parts.items() if name.startswith(PARAMETER)}
    arrays = parts["values"] if isinstance(parts["values"], tuple) else (parts["values"],)
    return History.from_parts(from_arrays(arrays, parts.get("is_sparse", True)), parts), found
