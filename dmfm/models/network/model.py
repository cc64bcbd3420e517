"""The model of a sparse network.

    forecast(t, i, j) = departures(t, i) * share(j | i, t)

The places' departures and arrivals are a small dense series that carries nearly all of the dynamics, and any
model of counts forecasts it. The shares are then scaled toward the arrivals that it expects.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import islice
from math import prod
from typing import Any, Protocol

import numpy as np

from dmfm.arrays import Array, Integers, Mask, flatten
from dmfm.errors import dimensions
from dmfm.estimation.checks import require_memory
from dmfm.forecast.rolling import checked_forecasts
from dmfm.models.dmfmx.constants import Constants
from dmfm.models.dmfmx.ensemble import training_length
from dmfm.models.dmfmx.service import Service
from dmfm.models.dmfmx.slots import Slots
from dmfm.models.network.shares import Shares, ShareWeights
from dmfm.series.counts import Counts
from dmfm.series.groups import LEFT_OUT
from dmfm.series.history import History, cycle_of
from dmfm.series.place_groups import GroupSums, RouteSums
from dmfm.series.route_values import RouteMatrices, RouteMatrix
from dmfm.series.routes import CellLayout, EveryRoute, Margins, PlaceIndex, PlaceSums, RouteLayout, RouteList
from dmfm.series.sparse import SparseCounts

# The history that is used is 16 weeks, or down to 8 for a network of thousands of places.
WINDOW_CYCLES, WINDOW_PERIODS, WINDOW_PLACE_PERIODS = (8, 16), (800, 5400), 2_500_000
TIMETABLE = 0.7  # the share of the cells with trips that had some a cycle earlier; for bikes it is 0.2
LEAST_RATE = 2e-3  # of an open place's departures or arrivals, as a share of the mean place's


class PlaceModel(Protocol):
    """The part of a `CountModel` that forecasts a network's places."""

    def learn(self, history: History) -> Any: ...

    def predict_each(self, parameters: Any, history: History, origins: range, horizon: int) -> Array: ...


def is_sparse_network(history: History) -> bool:
    """Return whether the routes have too few trips to be forecast one by one; always so for sparse counts."""
    if history.counts.is_sparse:
        return True
    training = history.counts[: training_length(history.counts)]
    return training.is_mostly_empty() and not _is_timetable(training, cycle_of(history))


def _is_timetable(counts: Counts, cycle: int) -> bool:
    """Return whether most cells with trips in the last `cycle` periods also had trips one cycle earlier."""
    earlier = counts[-2 * cycle : -cycle]
    then, now = (_cells_with_trips(part) for part in (earlier, counts[len(counts) - len(earlier) :]))
    return bool(np.isin(now, then, assume_unique=True).sum() > TIMETABLE * len(now))


def _cells_with_trips(counts: Counts) -> Integers:
    entries = SparseCounts.of(counts)
    return (
        np.ravel_multi_index(entries.coordinates, entries.shape)[entries.counts > 0]
        if len(counts)
        else np.zeros(0, int)
    )


def place_history(history: History) -> History:
    """Return the (T, places, 2) series of departures and arrivals, both by the period of departure."""
    index, counts = PlaceIndex.of(*history.labels), history.counts
    values = np.stack(list(index.by_place(departures := counts.departures, counts.arrivals)), axis=-1)
    values[np.isnan(departures).all(axis=1)] = np.nan
    return replace(
        history, values=values, places=(index.labels, ["departures", "arrivals"]), travel_times=None
    )


def latest_window(history: History, cutoffs: range) -> tuple[History, range]:
    """Return the periods that the forecasts at these cutoffs use, and the cutoffs as positions in them."""
    cycle, affordable = cycle_of(history), WINDOW_PLACE_PERIODS // max(history.counts.shape[1:])
    length = int(np.clip(cycle * np.clip(affordable // cycle, *WINDOW_CYCLES), *WINDOW_PERIODS))
    start = history.counts[: training_length(history.counts[: cutoffs.start])].start_of_latest(length)
    return history.window(start, cutoffs[-1]), range(cutoffs.start - start, cutoffs.stop - start)


@dataclass(frozen=True)
class NetworkModel:
    """A model of a sparse network: `places` forecasts departures and arrivals, and routes get shares.

    Attributes
    ----------
    without : the ingredients of DMFMX that the shares' seasons leave out
    constants : those of DMFMX, which say when a place is closed
    is_plain : whether the shares ignore the time of day and week, and the arrivals forecast
    is_windowed : whether the places' model sees only the latest weeks. It must tell seasons by the times.
    """

    places: PlaceModel
    without: Sequence[str] = ()
    constants: Constants = field(default_factory=Constants)
    is_plain: bool = False
    is_windowed: bool = False

    def learn_places(self, history: History) -> Any:
        """Fit the model of each place's departures and arrivals, and return its parameters."""
        return self.places.learn(place_history(_training(history) if self.is_windowed else history))

    def learn_shares(self, history: History) -> ShareWeights:
        """Fit the weights that mix past trips and priors into each origin's destination shares."""
        return (
            ShareWeights.plain() if self.is_plain else _shares_of(_training(history), 0, self.without).learn()
        )

    def margins(
        self, parameters: Any, history: History, cutoffs: range, horizon: int, *is_open: Mask
    ) -> Margins:
        """Forecast (cutoffs, horizon, places) departures and arrivals, with equal totals; 0 where closed.

        `is_open` may flag, in that shape, the origins and then the destinations that are in service.
        """
        recent, within = (
            latest_window(history, cutoffs) if self.is_windowed else (history.window(0, cutoffs[-1]), cutoffs)
        )
        places, index = place_history(recent), PlaceIndex.of(*history.labels)
        is_closed = np.broadcast_to(Service.of(places, self.constants).is_closed, places.counts.shape)[
            -len(cutoffs) :
        ]
        forecasts = checked_forecasts(
            self.places.predict_each(parameters, places, within, horizon), horizon, places
        )
        least = LEAST_RATE * np.maximum(forecasts, 0).mean(axis=(2, 3), keepdims=True)
        forecasts = np.maximum(forecasts, least) * ~is_closed[:, None]
        departures, arrivals = forecasts[..., index.origins, 0], forecasts[..., index.destinations, 1]
        for side, mask in zip((departures, arrivals), is_open):
            side *= mask
        leaving, arriving = (side.sum(axis=-1, keepdims=True) for side in (departures, arrivals))
        return Margins(departures, arrivals * leaving / np.where(arriving, arriving, 1))


def _training(history: History) -> History:
    length = training_length(history.counts)
    return latest_window(history, range(length, length + 1))[0]


def _shares_of(history: History, horizon: int, without: Sequence[str]) -> Shares:
    """Return the estimator of destination shares from this history, for up to `horizon` periods ahead."""
    return Shares(history, Slots.of(history, len(history.counts) + horizon, without))


@dataclass(frozen=True, eq=False)
class SpreadForecasts:
    """A sparse network's forecasts, held as departures and arrivals and split among routes on demand.

    Attributes
    ----------
    without, is_plain : as in a `NetworkModel`
    """

    weights: ShareWeights
    history: History
    cutoffs: range
    margins: Margins
    without: Sequence[str]
    is_plain: bool

    def paths(self) -> Iterator[RouteMatrices]:
        recent, within = latest_window(self.history, self.cutoffs)
        horizon = self.margins.departures.shape[1]
        evidence = _shares_of(recent, horizon, self.without).evidence(self.weights, within, horizon)
        for departures, arrivals in zip(*self.margins):
            yield RouteMatrices(list(map(self._spread, islice(evidence, horizon), departures, arrivals)))

    def laid_out(self, layout: CellLayout) -> Array:
        """Return the layout's (cutoffs, horizon, *cells) forecasts, by the first cutoff's route shares."""
        cutoffs, horizon, _ = self.margins.departures.shape
        if isinstance(layout, PlaceSums):
            periods = Margins(*(side.reshape(cutoffs * horizon, -1) for side in self.margins))
            return layout.apply(periods).reshape(cutoffs, horizon, -1)
        assert isinstance(layout, GroupSums | RouteSums | RouteList | EveryRoute)
        require_memory(
            prod(shape := (cutoffs, horizon, *layout.cells)) // 2, f"a record of {dimensions(shape)}"
        )
        forecasts = np.empty(shape, np.float32)
        if isinstance(layout, GroupSums):
            self._between_groups(layout, forecasts)
        else:
            self._on_routes(layout, forecasts)
        return forecasts  # type: ignore[return-value]

    def outcomes(self, layout: CellLayout, actual: Counts) -> Array:
        """In a sum of routes a missing place counts as no trips, which is what a closed one is forecast."""
        if isinstance(layout, GroupSums | RouteSums):
            is_gap = actual.is_gap[:, None]
            actual = SparseCounts.of(actual).without_gaps().with_gaps(is_gap, is_gap)
        return layout.apply(actual)

    @cached_property
    def _first_shares(self) -> tuple[Shares, int, int]:
        """The shares as they were known at the first cutoff, that cutoff, and the periods forecast since."""
        recent, first = latest_window(self.history, self.cutoffs[:1])
        periods = sum(self.margins.departures.shape[:2]) - 1
        return _shares_of(recent, periods, self.without), first.start, periods

    @property
    def _is_open(self) -> Mask:
        return np.asarray(self.margins.arrivals[0].any(axis=0))

    def _on_routes(self, layout: RouteSums | RouteLayout, forecasts: np.ndarray) -> None:
        """Fill in the forecasts of a layout of routes, or of weighted sums of them."""
        shares, first, periods = self._first_shares
        routes = layout.routes if isinstance(layout, RouteSums) else layout
        on_routes = partial(shares.on_routes, self.weights, first, periods)
        unit = routes.apply(_UnitDepartures(on_routes, (periods, *self.history.counts.shape[1:])))
        by_period = (flatten(unit) * np.append(self._is_open, True)[routes.destination]).astype(np.float32)
        for cutoff, departures in enumerate(self.margins.departures.astype(np.float32)):
            path = departures[:, routes.origin] * by_period[cutoff : cutoff + len(departures)]
            flatten(forecasts[cutoff])[:] = path @ layout.weights if isinstance(layout, RouteSums) else path

    def _between_groups(self, layout: GroupSums, forecasts: np.ndarray) -> None:
        """Fill in the forecasts between groups, one period's shares at a time."""
        (shares, first, periods), (cutoffs, horizon) = self._first_shares, forecasts.shape[:2]
        groups = replace(layout.destinations, of=np.where(self._is_open, layout.destinations.of, LEFT_OUT))
        for period, unit in enumerate(shares.to_groups(self.weights, first, periods, groups)):
            for cutoff in range(max(0, period - horizon + 1), min(cutoffs, period + 1)):
                departures = self.margins.departures[cutoff, period - cutoff]
                forecasts[cutoff, period - cutoff] = layout.origins.summing @ (departures[:, None] * unit)

    def _spread(self, evidence: RouteMatrix, departures: Array, arrivals: Array) -> RouteMatrix:
        matrix = replace(evidence, column_scales=(arrivals > 0).astype(float)).with_departures(departures)
        return matrix if self.is_plain else matrix.toward_arrivals(arrivals).with_departures(departures)


@dataclass(frozen=True)
class _UnitDepartures:
    """Destination shares presented as `RouteValues`, as if one trip left each origin in each period."""

    shares: Callable[[RouteList], Array]
    shape: tuple[int, ...]

    @property
    def departures(self) -> Array:
        return np.ones(self.shape[:2])

    @property
    def arrivals(self) -> Array:
        return self.dense().sum(axis=1)

    def on_routes(self, origin: Integers, destination: Integers) -> Array:
        return self.shares(RouteList(origin, destination))

    def dense(self) -> Array:
        return self.shares(EveryRoute(self.shape[1:]).listed).reshape(self.shape)
