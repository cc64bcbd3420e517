"""The model of a sparse network.

    forecast(t, i, j) = departures(t, i) * share(j | i, t)

The places' departures and arrivals are a small dense series that carries nearly all of the dynamics, and an
ordinary model forecasts it. The shares are then scaled toward the arrivals that it expects.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dmfm.estimation.arrays import Array
from dmfm.models.calibrated import CountModel
from dmfm.models.dmfmx.ensemble import training_length
from dmfm.models.dmfmx.service import Service
from dmfm.models.dmfmx.slots import Slots, cycle_of
from dmfm.models.network.shares import Shares, ShareWeights
from dmfm.models.places import PlaceIndex
from dmfm.series.history import History
from dmfm.series.route_matrix import RouteMatrix
from dmfm.series.sparse import SparseCounts, has_sparse_counts
from dmfm.series.totals import known_totals

# The history that is used is 16 weeks, or down to 8 for a network of thousands of places.
WINDOW_CYCLES, WINDOW_PERIODS, WINDOW_PLACE_PERIODS = (8, 16), (800, 5400), 2_500_000
TIMETABLE = 0.7  # the share of the cells with trips that had some a cycle earlier; for bikes it is 0.2
LEAST_RATE = 2e-3  # of an open place's departures or arrivals, as a share of the mean place's


class NetworkParameters(NamedTuple):
    places: Any  # the parameters of the places' model
    shares: ShareWeights


def is_sparse(history: History) -> bool:
    """Say whether to forecast the series as a sparse network. One stored without its zeros always is."""
    if isinstance(history.values, SparseCounts):
        return True
    training = history.values[: training_length(history.values)]
    return has_sparse_counts(training) and not _is_timetable(training, cycle_of(history))


def _is_timetable(values: Array, cycle: int) -> bool:
    """Say whether the same cells have trips week after week, which a route's own profile forecasts best."""
    earlier = values[-2 * cycle : -cycle] > 0
    latest = values[len(values) - len(earlier) :] > 0
    return bool(np.count_nonzero(latest & earlier) > TIMETABLE * np.count_nonzero(latest))


def place_history(history: History) -> History:
    """Return the (T, places, 2) series of departures and arrivals, both by the period of departure."""
    index = PlaceIndex.of(*history.labels)
    values = index.by_place(known_totals(history.values))
    return replace(
        history, values=values, places=(index.labels, ["departures", "arrivals"]), travel_times=None
    )


def latest_window(history: History, cutoffs: range) -> tuple[History, range]:
    """Return the periods that the forecasts at these cutoffs use, and the cutoffs as positions in them."""
    cycle, affordable = cycle_of(history), WINDOW_PLACE_PERIODS // max(history.values.shape[1:])
    length = int(np.clip(cycle * np.clip(affordable // cycle, *WINDOW_CYCLES), *WINDOW_PERIODS))
    start = max(0, training_length(history.values[: cutoffs.start]) - length)
    return history.window(start, cutoffs[-1]), range(cutoffs.start - start, cutoffs.stop - start)


@dataclass(frozen=True)
class NetworkModel:
    places: CountModel  # the model of the places' departures and arrivals
    without: Sequence[str] = ()
    is_plain: bool = False  # whether the shares are only each origin's own, at any time

    def learn(self, history: History) -> NetworkParameters:
        length = training_length(history.values)
        recent, _ = latest_window(history, range(length, length + 1))
        places = self.places.learn(place_history(recent))
        return NetworkParameters(
            places, ShareWeights.plain() if self.is_plain else self._shares(recent, 0).learn()
        )

    def totals(self, parameters: NetworkParameters, history: History, cutoffs: range, horizon: int) -> Array:
        """Return (cutoffs, horizon, 1 + origins + destinations) forecasts. A closed place's are zero."""
        recent, within = latest_window(history, cutoffs)
        places = place_history(recent)
        forecasts = self.places.predict_each(parameters.places, places, within, horizon)
        is_closed = np.broadcast_to(Service.of(places).is_closed, places.values.shape)[-len(cutoffs) :]
        least = LEAST_RATE * forecasts.mean(axis=(2, 3), keepdims=True)
        return _as_totals(np.maximum(forecasts, least) * ~is_closed[:, None], PlaceIndex.of(*history.labels))

    def matrices(
        self, parameters: NetworkParameters, history: History, cutoffs: range, totals: Array
    ) -> Iterator[RouteMatrix]:
        """Yield the routes' forecast for each step of each cutoff in turn, given the `totals`."""
        (recent, within), (_, horizon, size) = latest_window(history, cutoffs), totals.shape
        evidence = self._shares(recent, horizon).evidence(parameters.shares, within, horizon)
        for matrix, sums in zip(evidence, totals.reshape(-1, size)):
            _, departures, arrivals = np.split(sums, [1, 1 + history.values.shape[1]])
            matrix = replace(matrix, column_scales=(arrivals > 0).astype(float)).with_departures(departures)
            yield matrix if self.is_plain else matrix.toward_arrivals(arrivals).with_departures(departures)

    def _shares(self, history: History, horizon: int) -> Shares:
        return Shares(history, Slots.of(history, len(history.values) + horizon, self.without))


def _as_totals(places: Array, index: PlaceIndex) -> Array:
    """Undo `PlaceIndex.by_place`. The arrivals are scaled to add up to the departures."""
    departures, arrivals = places[..., index.origins, 0], places[..., index.destinations, 1]
    network, arriving = (side.sum(axis=-1, keepdims=True) for side in (departures, arrivals))
    return np.concatenate(
        [network, departures, arrivals * network / np.where(arriving, arriving, 1)], axis=-1
    )
