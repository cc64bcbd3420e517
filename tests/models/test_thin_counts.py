"""Forecasts of small counts add up to the right total."""

import numpy as np
import pandas as pd
import pytest

import dmfm

DAYS = 28


def tomorrow_over_truth(trips, places, minutes, seed):
    rng, hour = np.random.default_rng(seed), np.arange(minutes / 2, 1440, minutes) / 60
    shape = 0.05 + np.exp(-(((hour - 8) / 1.5) ** 2)) + 1.2 * np.exp(-(((hour - 17) / 2) ** 2))
    rates = np.multiply.outer(np.tile(shape, DAYS), np.outer(*[rng.gamma(2, size=places)] * 2))
    y = rng.poisson(rates * DAYS * trips / rates.sum())
    times = pd.date_range("2024-03-04", periods=len(y), freq=f"{minutes}min")
    return dmfm.DMFMX().fit(y, times=times).forecast(len(hour)).mean.sum() / trips


def mean_over_seeds(trips, places, minutes):
    seeds = range(int(150 / np.sqrt(trips)))  # fewer trips are noisier
    return np.mean([tomorrow_over_truth(trips, places, minutes, seed) for seed in seeds])


@pytest.mark.parametrize("minutes", [pytest.param(15, marks=pytest.mark.slow), 60])
def test_a_hundred_trips_a_day_between_two_places(minutes):
    assert mean_over_seeds(100, 2, minutes) == pytest.approx(1, abs=0.04)


def drawn_settings(count):
    """Trips a day, places, and minutes in a period."""
    rng = np.random.default_rng(0)
    trips = np.exp(rng.uniform(np.log(20), np.log(5000), count)).astype(int)
    return zip(
        trips.tolist(), rng.integers(1, 31, count).tolist(), rng.choice([15, 30, 60, 180, 1440], count)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trips", "places", "minutes"),
    [(20, 1, 30), (20, 30, 60), (20, 30, 1440), (5000, 30, 60), (5000, 2, 5), *drawn_settings(8)],
)
def test_steady_demand_is_forecast_without_bias(trips, places, minutes):
    assert mean_over_seeds(trips, places, int(minutes)) == pytest.approx(1, abs=0.04)
