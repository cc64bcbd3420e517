"""Arrivals in the period in which they arrive, from trips that are counted in the period in which they left.

`by_departure` has the (T, destinations) trips by the period in which they left. `travel_times` has those
among them that arrived in a later period, as (T, lags, destinations). `numbers` has each period's number on
the clock, so that the hours or days that a series skips count too. What arrives in those is in no period.
"""

import numpy as np

from dmfm.arrays import Array, Integers
from dmfm.series.sparse import SparseCounts

LAGS = 200  # a trip that takes this many periods or more is counted as taking one less
PRIOR_TRIPS = 20  # prior weight of the network's travel times, when those of a destination are estimated
RARE = 1e-4  # a lag with a smaller share of the trips is left out of forecasts


def counted_arrivals(by_departure: Array, travel_times: SparseCounts, numbers: Integers) -> Array:
    """Return the (T, destinations) trips that arrived in each period."""
    period, lag, destination = travel_times.coordinates
    arrival = _position(numbers[period] + lag, numbers[: len(travel_times)])
    arrivals, inside = _within_the_period(by_departure, travel_times), arrival >= 0
    np.add.at(arrivals, (arrival[inside], destination[inside]), travel_times.counts[inside])
    return arrivals


def lag_shares(by_departure: Array, travel_times: SparseCounts, numbers: Integers) -> Array:
    """Return (lags, destinations): the share of the finished trips that took so many periods."""
    period, lag, destination = travel_times.coordinates
    has_ended = numbers[period] + lag <= numbers[len(travel_times) - 1]
    trips = np.zeros(travel_times.shape[1:])
    trips[0] = _within_the_period(by_departure, travel_times).sum(axis=0)
    np.add.at(trips, (lag[has_ended], destination[has_ended]), travel_times.counts[has_ended])
    overall = trips.sum(axis=1, keepdims=True) / trips.sum() if trips.any() else np.eye(len(trips), 1)
    weights = (trips + PRIOR_TRIPS * overall) * (overall >= RARE)
    return weights / weights.sum(axis=0)


def expected_arrivals(
    by_departure: Array, shares: Array, numbers: Integers, cutoffs: range, forecasts: Array
) -> Array:
    """Move (cutoffs, horizon, destinations) forecasts to their arrival, and add the trips under way."""
    starts, steps = np.array(cutoffs)[:, None], np.arange(forecasts.shape[1])
    rows, arrivals = np.arange(len(cutoffs))[:, None], np.zeros(forecasts.shape)
    for lag in np.flatnonzero(shares.any(axis=1)):
        left = _position(numbers[starts + steps] - lag, numbers)
        under_way = np.nan_to_num(by_departure[np.minimum(left, starts - 1)]) * (left >= 0)[..., None]
        coming = forecasts[rows, np.maximum(left - starts, 0)]
        arrivals += shares[lag] * np.where((left >= starts)[..., None], coming, under_way)
    return arrivals


def _within_the_period(by_departure: Array, travel_times: SparseCounts) -> Array:
    return np.maximum(by_departure - travel_times.total(1), 0)


def _position(wanted: Integers, numbers: Integers) -> Integers:
    """Return the index of each wanted number, or -1 if it is absent."""
    found = np.minimum(np.searchsorted(numbers, wanted), len(numbers) - 1)
    return np.where(numbers[found] == wanted, found, -1)
