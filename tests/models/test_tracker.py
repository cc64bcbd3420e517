"""The tracker's parts against slow, literal versions, and the whole against known truths."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.tseries.holiday import USFederalHolidayCalendar
from scipy.optimize import minimize

import dmfm
from dmfm.models.dmfmx import partitions
from dmfm.models.dmfmx.combination import member_weights
from dmfm.models.dmfmx.constants import Constants
from dmfm.models.dmfmx.patterns import ClassSums
from dmfm.models.dmfmx.slots import Slots
from dmfm.models.dmfmx.tracker import Tracker, _products

SIZES = np.outer([10, 20, 30], [10, 15, 20])


def draw(volume):
    return np.random.default_rng(0).poisson(np.multiply.outer(volume, SIZES)).astype(float)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 3), min_size=1, max_size=30), st.floats(0.01, 1))
def test_class_sums_are_exponentially_weighted_sums_of_the_past(classes, rate):
    classes, x = np.array(classes), np.random.default_rng(0).random((len(classes), 2))
    sums = ClassSums(x, classes, rate)
    for cutoff in range(len(x) + 1):
        for wanted in range(5):
            expected = np.zeros(2)
            for period in range(cutoff):
                if classes[period] == wanted:
                    expected = (1 - rate) * expected + x[period]
            assert_allclose(sums.before(np.array([cutoff]), np.array([wanted]))[0], expected, rtol=1e-5)


@pytest.mark.parametrize("frequency", ["D", "6h", "MS"])
def test_what_is_learned_from_is_what_is_forecast_with(frequency):
    y, step = draw(1.5 + np.sin(np.arange(80))), 2
    history = dmfm.History.of(y, pd.date_range("2020-01-01", periods=80, freq=frequency), None, None)
    tracker = Tracker(
        y, y.mean(axis=0), Slots.of(history, 90, ()), np.arange(40, 80), np.arange(9), Constants()
    )
    products, _, targets = _products(tracker, step, np.ones(9))
    coefficients = np.random.default_rng(0).normal(0, 0.05, products.shape[1] - 1)
    squares, base_squares = (
        np.sum((tracker.forecast(c, step)[0][: len(targets)] - tracker.counts[targets]) ** 2, axis=1)
        for c in (coefficients, 0 * coefficients)
    )
    contrast = np.append(-coefficients, 1)
    assert_allclose(products @ contrast @ contrast / products[:, -1, -1], squares / base_squares, rtol=1e-3)


def test_the_weights_minimise_the_penalised_error():
    errors = np.random.default_rng(0).normal(size=(30, 4, 50)) * np.array([1, 1.3, 2, 1.5])[:, None]
    prior = np.array([0.57, 0.43, 0, 0])
    decayed = {t: 0.9 ** (29 - t) / np.sum((prior @ errors[t]) ** 2) for t in range(6, 30)}

    def loss(weights):
        return sum(f * np.sum((weights @ errors[t]) ** 2) for t, f in decayed.items()) / sum(
            0.9 ** np.arange(24)
        )

    toward = np.eye(4) - prior
    ridge = [0.3 * loss(direction) + 0.05 for direction in toward]
    moves = minimize(lambda m: loss(prior + m @ toward) + ridge @ m**2, np.zeros(4), tol=1e-12).x
    assert_allclose(
        member_weights(errors, np.arange(30)[None, ::-1], prior, 1, Constants())[0],
        prior + moves @ toward,
        atol=1e-5,
    )


@pytest.mark.parametrize("cutoff", [314, 321])
def test_seasons_shrink_with_the_level_after_a_collapse(cutoff):
    times = pd.date_range("2022-01-03", periods=cutoff + 7)
    volume = np.where(times.day_of_week < 5, 10, 4) * np.where(np.arange(len(times)) < 300, 1, 0.1)
    mean = dmfm.DMFMX().fit(draw(volume[:cutoff]), times=times[:cutoff]).forecast(7).mean
    assert_allclose(mean.sum(axis=(1, 2)), volume[cutoff:] * SIZES.sum(), rtol=0.15)


def test_an_unusual_month_is_a_level_shift_but_an_unusual_day_is_not():
    y = draw(np.r_[np.full(99, 10), 3])
    monthly, daily = (
        dmfm.DMFMX().fit(y, times=pd.date_range("2010-01-01", periods=100, freq=frequency)).forecast().mean
        for frequency in ("MS", "D")
    )
    assert_allclose([monthly.sum() / SIZES.sum(), daily.sum() / SIZES.sum()], [3, 10], rtol=0.15)


def test_it_learns_a_day_from_two_weeks_of_half_hours():
    times = pd.date_range("2024-03-04", periods=48 * 15, freq="30min")
    volume = 1 + 8 * np.exp(-((times.hour + times.minute / 60 - 8.5).to_numpy() ** 2)) * (
        times.day_of_week < 5
    )
    mean = dmfm.DMFMX().fit(draw(volume[:-48]), times=times[:-48]).forecast(48).mean
    assert_allclose(mean.sum(axis=(1, 2)), volume[-48:] * SIZES.sum(), rtol=0.1)


@pytest.mark.parametrize("frequency", ["D", "4h", "MS"])
def test_cutoffs_forecast_together_see_no_more_than_alone(frequency):
    y = draw(1.5 + np.sin(np.arange(70)))
    y[:50, 0, 1], y[55:58], y[60:] = np.nan, np.nan, y[60:] / 5
    history = dmfm.History.of(y, pd.date_range("2020-01-01", periods=70, freq=frequency), "US", None)
    fit = dmfm.DMFMX().estimate(history.window(0, 30))
    alone = [fit.forecast_from(history.window(0, t), range(t, t + 1), 3)[0] for t in range(5, 70)]
    assert_allclose(fit.forecast_from(history, range(5, 70), 3), alone, rtol=1e-6, atol=1e-6)


def test_a_network_in_partitions_forecasts_saves_and_explains(counts, monkeypatch, tmp_path):
    y, days = counts(100, (6, 4))
    whole = dmfm.DMFMX((3, 2)).fit(y, times=days)
    monkeypatch.setattr(partitions, "MOST_ROUTES", 10)
    monkeypatch.setattr(partitions, "MOST_WHOLE", 10)
    fit = dmfm.DMFMX((3, 2)).fit(y, times=days)
    assert_array_equal(
        fit.forecast(2).mean[:, 2:4], dmfm.DMFMX((2, 2)).fit(y[:, 2:4], times=days).forecast(2).mean
    )
    assert_allclose(fit.loadings[0], whole.loadings[0])
    assert_allclose(fit.effects["season"], whole.effects["season"], atol=0.02)
    fit.save(tmp_path / "fit")
    monkeypatch.undo()
    assert_array_equal(dmfm.load(tmp_path / "fit").forecast(2).mean, fit.forecast(2).mean)


def test_a_fit_says_what_it_learned():
    times, rain = pd.date_range("2021-01-01", "2023-07-10"), np.random.default_rng(1).random(921) < 0.3
    is_holiday = times.isin(USFederalHolidayCalendar().holidays())
    volume = np.where(times.day_of_week == 6, 0.5, 1) * np.where(rain, 0.8, 1) * np.where(is_holiday, 0.5, 1)
    fit = dmfm.DMFMX((2, 2)).fit(draw(10 * volume), times=times, holidays="US", regressors=rain)
    effects = fit.effects
    assert effects["season"]["2023-07-09"] / effects["season"]["2023-07-10"] == pytest.approx(0.5, abs=0.03)
    assert effects["regressor 1"][rain].mean() / effects["regressor 1"][~rain].mean() == pytest.approx(
        0.8, abs=0.02
    )
    assert effects["holiday"]["2023-01-16"] < 0.7 < 0.95 < effects["holiday"]["2023-02-01"]
    assert_allclose(fit.loadings[0].T @ fit.loadings[0], np.eye(2), atol=1e-12)
    assert_allclose(fit.weights(3).sum(axis=1), 1)
    assert dmfm.DMFMX(without=["tracker"]).fit(draw(volume)).weights().loc[1, "factors"] == 1


def test_hours_in_which_the_network_is_shut_are_forecast_as_empty():
    hours, rng = np.datetime64("2024-01-01T00") + np.arange(24 * 21), np.random.default_rng(0)
    is_open = (np.arange(len(hours)) % 24 >= 5)[:, None, None]
    y = rng.poisson(is_open * rng.gamma(2, 3, (len(hours), 15, 15)))
    totals = dmfm.DMFMX().fit(y, times=hours).forecast(24).mean.sum(axis=(1, 2))
    assert totals[:5].max() < 0.003 * totals[5:].min()
