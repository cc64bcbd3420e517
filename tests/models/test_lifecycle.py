"""DMFMX on series that are young, growing or interrupted."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dmfm

SIZES = np.outer([1, 2, 3, 5], [2, 4, 8, 20])
SEASONS = {"h": 24, "D": 7, "MS": 12}
MOST_ERROR = 4  # times that of the mean of the last four seasons
WEEK = np.array([1, 1.1, 1.1, 1.2, 1.3, 0.6, 0.5])


def weekly(length, seed=0):
    """Return daily counts, their means and their days."""
    means = np.multiply.outer(WEEK[np.arange(length) % 7], 10 * SIZES)
    y = np.random.default_rng(seed).poisson(means).astype(float)
    return y, means, pd.date_range("2022-01-03", periods=length)


def next_week(y, days):
    return dmfm.DMFMX().fit(y[:-7], times=days[:-7]).forecast(7).mean


def seasonal_mean(known, season):
    """Forecast a season by the mean of the last four like periods that are known, or else of all."""
    known = np.ma.masked_invalid(known)
    like = (known[len(known) + step - season :: -season][:4] for step in range(season))
    everything = known.mean(axis=0).filled(0)
    if len(known) < season:
        return np.array([everything] * season)
    return np.array([periods.mean(axis=0).filled(everything) for periods in like])


@pytest.mark.slow
@settings(max_examples=120)
@given(
    st.sampled_from(list(SEASONS)),
    st.integers(8, 60) | st.integers(61, 359) | st.integers(360, 375),
    st.sets(st.sampled_from(["leading zeros", "gap", "opening", "closing"])),
    st.integers(0, 999),
)
def test_a_forecast_is_finite_and_never_far_worse_than_a_seasonal_mean(frequency, length, events, seed):
    rng, season = np.random.default_rng(seed), SEASONS[frequency]
    periods = np.arange(length + season)
    volume = (1.5 + np.sin(2 * np.pi * periods / season)) * rng.gamma(200, 1 / 200, len(periods))
    y = rng.poisson(np.multiply.outer(volume, 5 * SIZES)).astype(float)
    known = y.copy()
    if "gap" in events:
        gap = slice(start := rng.integers(length - length // 8), start + length // 8)
        y[gap] = known[gap] = np.nan
    if "leading zeros" in events:
        y[: length // 2], known[: length // 2] = 0, np.nan
    if "opening" in events:
        y[: 2 * length // 3, 1], known[: 2 * length // 3, 1] = 0, np.nan
    if "closing" in events:
        y[3 * length // 4 :, :, 2] = known[3 * length // 4 :, :, 2] = 0
    times = pd.date_range("2000-01-01", periods=length, freq=frequency)
    mean = dmfm.DMFMX().fit(y[:length], times=times, holidays="US").forecast(season).mean
    own, plain = (np.mean((f - y[length:]) ** 2) for f in (mean, seasonal_mean(known[:length], season)))
    assert np.isfinite(mean).all() and mean.min() >= 0 and np.sqrt(own / plain) < MOST_ERROR


def test_leading_zeros_are_the_same_as_a_later_start():
    y, _, days = weekly(220)
    y[:190] = 0
    assert_allclose(next_week(y, days), next_week(y[190:], days[190:]), rtol=1e-6)


def test_a_new_place_is_forecast_from_its_share_so_far():
    y, means, days = weekly(220)
    y[:208, 2], y[:208, :, 2] = 0, 0
    forecast = next_week(y, days)
    assert_allclose(forecast[:, 2].sum(axis=1), means[-7:, 2].sum(axis=1), rtol=0.08)
    assert_allclose(forecast[:, 3].sum(axis=1), means[-7:, 3].sum(axis=1), rtol=0.04)


def test_a_closed_place_is_forecast_as_zero_and_the_others_as_before():
    y, means, days = weekly(220)
    y[209:, 3] = 0
    forecast = next_week(y, days)
    assert not forecast[:, 3].any()
    assert_allclose(forecast[:, :3].sum(axis=(1, 2)), means[-7:, :3].sum(axis=(1, 2)), rtol=0.04)


def test_a_day_without_any_trips_says_nothing_about_the_level():
    y, means, days = weekly(220)
    y[-8] = 0
    assert_allclose(next_week(y, days).sum(axis=(1, 2)), means[-7:].sum(axis=(1, 2)), rtol=0.03)


def test_two_periods_after_a_long_gap_are_forecast_at_their_level():
    y = np.full((200, 3, 3), np.nan)
    y[-2:] = np.random.default_rng(0).poisson(20, (2, 3, 3))
    forecast = dmfm.DMFMX().fit(y).forecast(7)
    assert_allclose(forecast.mean.mean(axis=(1, 2)), 20, rtol=0.15)
    assert np.isfinite(forecast.interval(80)).all()


@pytest.mark.parametrize(("growth", "least", "most"), [(1.1, 1.12, 1.34), (1, 0.97, 1.03)])
def test_steady_yearly_growth_is_carried_on_and_damped(growth, least, most):
    y = np.random.default_rng(0).poisson(np.multiply.outer(growth ** np.arange(12), 100 * SIZES))
    mean = dmfm.DMFMX().fit(y, times=pd.date_range("2010", periods=12, freq="YS")).forecast(3).mean
    assert least < mean[-1].sum() / y[-1].sum() < most


def test_the_backtest_scores_what_a_fresh_fit_forecasts_across_the_first_year(counts):
    y, days = counts(380)
    result = dmfm.backtest(y, ["DMFMX"], 22, horizon=7, times=days, holidays="US")
    for cutoff, forecast in zip(range(358, 380), result.forecasts["DMFMX"]):
        fresh = dmfm.DMFMX().fit(y[:cutoff], times=days[:cutoff], holidays="US").forecast(7)
        assert_allclose(forecast, fresh.mean, rtol=1e-4)
