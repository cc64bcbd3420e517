import literal_dmfmx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.tseries.holiday import USFederalHolidayCalendar

import dmfm
from dmfm.models.dmfmx.constants import Constants
from dmfm.time.calendar import Calendar

SIZES = np.outer([10, 20, 30], [10, 15, 20])


def draw(volume):
    return np.random.default_rng(0).poisson(np.multiply.outer(volume, SIZES))


@pytest.mark.parametrize(
    ("frequency", "length", "part"), [("D", 200, "day_of_week"), ("h", 500, "hour"), ("MS", 120, "month")]
)
def test_it_learns_the_season(frequency, length, part):
    times = pd.date_range("2020-02-01", periods=length + 12, freq=frequency)
    volume = 1.5 + np.sin(getattr(times, part).to_numpy())
    forecast = dmfm.DMFMX().fit(draw(volume[:length]), times=times[:length]).forecast(12)
    assert_allclose(forecast.mean.sum(axis=(1, 2)), volume[length:] * SIZES.sum(), rtol=0.06)


def test_it_foresees_a_holiday():
    times = pd.date_range("2021-01-01", "2023-07-04")
    volume = np.where(times.isin(USFederalHolidayCalendar().holidays()), 0.4, 1)
    mean = dmfm.DMFMX().fit(draw(volume[:-1]), times=times[:-1], holidays="US").forecast(2).mean
    assert_allclose(mean.sum(axis=(1, 2)) / SIZES.sum(), [0.4, 1], atol=0.05)


def test_it_uses_regressors_and_asks_for_their_future():
    rain = np.random.default_rng(1).random(200) < 0.3
    fit = dmfm.DMFMX().fit(draw(1 - 0.4 * rain), regressors=rain)
    assert_allclose(fit.forecast(2, [1, 0]).mean.sum(axis=(1, 2)) / SIZES.sum(), [0.6, 1], atol=0.03)
    with pytest.raises(ValueError, match="got 0 regressors"):
        fit.forecast(2)


def test_an_outage_and_a_late_opening_do_not_drag_it_down():
    y = draw(np.ones(150)).astype(float)
    y[140:149], y[:120, 0] = np.nan, np.nan
    assert_allclose(dmfm.DMFMX().fit(y).forecast().mean[0], SIZES, rtol=0.15)


def test_it_is_never_negative():
    y = draw(np.r_[np.ones(60), np.linspace(1, 0, 10), np.zeros(3)])
    forecast = dmfm.DMFMX().fit(y).forecast(10)
    assert forecast.mean.min() >= 0 and forecast.interval(99)[0].min() >= 0


def test_seasonal_naive_finds_the_same_weekday_across_a_holiday():
    times = Calendar(days="business", holidays="US").between(
        np.datetime64("2023-01-02"), np.datetime64("2023-01-20")
    )
    days = pd.DatetimeIndex(times).day.to_numpy()
    forecast = dmfm.method("SeasonalNaive").fit(days[:, None, None], times=times).forecast(3)
    assert_array_equal(forecast.mean.ravel(), [9, 17, 18])  # Monday the 16th was a holiday


def test_it_matches_the_literal_version(counts):
    y, days = counts(113, (5, 4))
    y[60] *= 0.3  # a blizzard, to be discounted
    angle = 2 * np.pi * (pd.DatetimeIndex(days).day_of_year.to_numpy()[:, None] - 1) / 365.25
    weekdays = np.eye(7)[pd.DatetimeIndex(days).day_of_week]
    design = np.hstack([weekdays, (weekdays - 1 / 7) * np.sin(angle), (weekdays - 1 / 7) * np.cos(angle)])
    expected = literal_dmfmx.forecast(y[:110], design, np.repeat([0.05, 6, 6], 7), (3, 2))
    fit = dmfm.DMFMX((3, 2), without=["holidays", "tracker"]).fit(y[:110], times=days[:110])
    assert_allclose(fit.forecast(3).mean[::2], expected[::2], rtol=2e-6)  # the second step is interpolated


def test_a_regressor_may_bend():
    warmth = np.random.default_rng(1).uniform(-10, 40, 400)
    fit = dmfm.DMFMX().fit(draw(1 - 0.015 * np.abs(warmth - 15)), regressors=warmth)
    assert_allclose(
        fit.forecast(3, [-5, 15, 35]).mean.sum(axis=(1, 2)) / SIZES.sum(), [0.7, 1, 0.7], atol=0.06
    )  # a straight line would give 0.8 for all three


def test_a_fit_is_saved_with_its_constants(counts, tmp_path):
    y, days = counts()
    constants = Constants(slot_rates=(0.3, 0.6), share_prior=1)
    (fit := dmfm.DMFMX(constants=constants).fit(y, times=days)).save(tmp_path / "fit.npz")
    loaded, usual = dmfm.load(tmp_path / "fit.npz"), dmfm.DMFMX().fit(y, times=days)
    assert loaded.model.constants == constants and (fit.forecast(3).mean != usual.forecast(3).mean).all()
    assert_array_equal(loaded.forecast(3).mean, fit.forecast(3).mean)
    assert Constants.restored({"share_prior": 1, "dropped since": 2}) == Constants(share_prior=1)
