"""The places' forecasts, quantiles and joint paths of a dense series."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dmfm


@pytest.fixture(scope="module")
def cases(counts):
    """Forecasts of series whose routes share a persistent factor, and the periods that followed."""
    series = (counts(153, (5, 5), seed) for seed in range(30))
    return [(dmfm.DMFMX().fit(y[:150], times=days[:150]).forecast(3), y[150:]) for y, days in series]


def test_places_are_matched_by_label_and_add_up(counts):
    y, days = counts(60, (2, 3))
    panel = dmfm.Panel.from_array(y, times=days, origins=["b", "x"], destinations=["a", "b", "c"])
    forecast = dmfm.DMFMX().fit(panel).forecast(3)
    places, mean = forecast.places([80]).set_index("place"), forecast.mean
    assert_array_equal(places.loc["b", "ds"], forecast.times)
    assert_allclose(places.loc["b", "balance"], np.cumsum(mean[:, :, 1].sum(axis=1) - mean[:, 0].sum(axis=1)))
    assert_allclose(places.loc["x", "departures"], mean[:, 1].sum(axis=1))
    assert not places.loc["x"].filter(like="arrivals").any(axis=None)


def test_the_balance_intervals_cover(cases):
    inside = []
    for forecast, actual in cases:
        places = forecast.places([80])
        balance = np.cumsum(actual.sum(axis=1) - actual.sum(axis=2), axis=0).ravel()
        inside.append((places["balance-lo-80"] <= balance) & (balance <= places["balance-hi-80"]))
    assert_allclose(np.mean(inside), 0.8, atol=0.07)


def test_a_short_record_gives_a_days_balance_its_true_width():
    hours, rate, others = np.datetime64("2024-03-04T00") + np.arange(5 * 24), 4, 5
    y = np.random.default_rng(0).poisson(rate, (len(hours), others + 1, others + 1))
    last = dmfm.DMFMX().fit(y, times=hours).forecast(24).places([80]).tail(others + 1)
    true_width = 2 * 1.28 * np.sqrt(2 * 24 * rate * others)
    assert 0.6 < (last["balance-hi-80"] - last["balance-lo-80"]).mean() / true_width < 1.6


def test_sums_of_paths_cover_where_independent_counts_would_not(cases):
    joint, independent = [], []
    for forecast, actual in cases:
        low, high = np.quantile(forecast.sample(300, seed=0).sum(axis=(1, 2, 3)), [0.1, 0.9])
        joint.append(low <= actual.sum() <= high)
        independent.append(abs(actual.sum() - forecast.mean.sum()) < 1.28 * np.sqrt(forecast.mean.sum()))
    assert np.mean(joint) > 0.65 and np.mean(independent) < 0.3


def test_small_counts_have_whole_quantiles_and_paths():
    y = np.random.default_rng(0).poisson(2, (200, 4, 4))
    forecast = dmfm.DMFMX().fit(y).forecast(2)
    assert [np.median(forecast.quantile(share)) for share in (0.05, 0.5, 0.9)] == [0, 2, 4]  # Poisson's
    paths = forecast.sample(500, seed=1)
    assert_array_equal(paths, np.rint(forecast.sample(500, seed=1)))
    assert_allclose([paths.mean(), paths.var()], 2, rtol=0.1)


def test_impossible_requests(cases):
    forecast = cases[0][0]
    with pytest.raises(ValueError, match="a share between 0 and 1"):
        forecast.quantile(90)
    with pytest.raises(ValueError, match="a sample of 1,000,000,000,000 x 3 x 5 x 5 would take"):
        forecast.sample(10**12)
    with pytest.raises(ValueError, match="expected origins and destinations"):
        dmfm.MAR().fit(np.random.default_rng(0).normal(size=(30, 2, 2, 2))).forecast().places()
