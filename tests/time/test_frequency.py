import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dmfm
from dmfm.time.frequency import as_times, infer_calendar, infer_period


def every(frequency, periods=900, start="2021-03-01"):
    return pd.date_range(start, periods=periods, freq=frequency)


HALF_HOURS = every("30min", 2000)
GRIDS = {
    **{
        name: every(name)
        for name in ("5min", "12min", "15min", "30min", "h", "6h", "D", "B", "W-SUN", "W-WED", "MS")
    },
    **{name: every(name, 30) for name in ("QS", "QS-FEB", "YS", "YS-APR")},
    "hours from half past": every("h", start="2021-03-01 00:30"),
    "open from 05:30": HALF_HOURS[HALF_HOURS.indexer_between_time("05:30", "23:00")],
    "open past midnight": HALF_HOURS[HALF_HOURS.indexer_between_time("05:00", "01:00")],
    "Sunday to Thursday": every(pd.offsets.CDay(weekmask="Sun Mon Tue Wed Thu")),
    "with a gap": every("D").delete(range(100, 130)),
}


@pytest.mark.parametrize("name", GRIDS)
def test_the_inferred_calendar_continues_the_times(name):
    times = as_times(GRIDS[name], len(GRIDS[name]))
    known = 2 * len(times) // 3
    assert_array_equal(
        infer_calendar(times[:known]).after(times[known - 1], len(times) - known), times[known:]
    )


@pytest.mark.parametrize(
    ("times", "following"),
    [
        (every("ME", 10), "2022-01"),
        (every("QE", 10), "2023-Q3"),
        (every("YE", 10), "2031"),
        (every("BMS", 10), "2022-01"),
        (pd.period_range("2020Q1", periods=6, freq="Q"), "2021-Q3"),
        (pd.Series(every("D", 40).tz_localize("Europe/Oslo")), "2021-04-10"),
        (every("D", 40).tz_localize("America/New_York").tz_convert(None), "2021-04-10"),
        (every("h", 50) - pd.to_timedelta(np.arange(50) % 2, "ms"), "2021-03-03 02:00"),
    ],
)
def test_other_ways_to_date_a_period(times, following):
    times = as_times(times, len(times))
    calendar = infer_calendar(times)
    assert calendar.period.labels(calendar.after(times[-1], 1)) == [following]


@pytest.mark.parametrize(
    ("times", "step"),
    [
        (every("min", 50), "1 minute"),
        (every("7min", 50), "7 minutes"),
        (every("45min", 50), "45 minutes"),
        (every("10D", 50), "10 days"),
        (every("28D", 50), "28 days"),
        (every("2MS", 50), "61 days"),
        (every("h", 200).insert(7, pd.Timestamp("2021-03-01 06:30")), "1 hour"),
        (every("D", 300)[np.random.default_rng(0).random(300) < 0.2], "but from 1 day"),
    ],
)
def test_times_on_no_grid_are_refused_with_their_step(times, step):
    with pytest.raises(ValueError, match=f"no grid.*{step}"):
        dmfm.DMFMX().fit(np.ones((len(times), 2, 2)), times=times)


@pytest.mark.parametrize(
    ("times", "name"),
    [
        (every("h", 200).insert(7, pd.Timestamp("2021-03-01 06:30")), "hour"),
        (every("h", 200) + pd.to_timedelta(np.random.default_rng(0).integers(5, size=200), "min"), "hour"),
        (every("h", 200)[every("h", 200).hour.isin([7, 8])], "hour"),
        (every("min", 50), "5min"),
        (every("B"), "day"),
        (every("10D", 50), "week"),
        (every("28D", 50), "month"),
        (every("YS-APR", 5), "year"),
    ],
)
def test_the_usual_period_is_found_on_a_grid_or_off_it(times, name):
    assert infer_period(as_times(times, len(times))).name == name


@pytest.mark.parametrize(("frequency", "season"), [("15min", 96), ("30min", 48), ("QS", 4)])
def test_seasons_follow_the_period(frequency, season):
    volume = np.tile(200 + 150 * np.sin(2 * np.pi * np.arange(season) / season), 15)
    y, times = (
        np.random.default_rng(0).poisson(volume[:, None, None], (len(volume), 3, 3)),
        every(frequency, len(volume)),
    )
    for name in ("DMFMX", "SeasonalNaive"):
        forecast = dmfm.method(name, (2, 2)).fit(y, times=times).forecast(season).mean
        assert_allclose(forecast.mean(axis=(1, 2)), volume[:season], rtol=0.15)


def test_a_bare_array_of_half_hours_is_forecast_for_a_day(cli):
    np.savez("od.npz", values=np.random.default_rng(0).poisson(20, (672, 3, 3)), times=every("30min", 672))
    assert "672 half-hours" in cli("forecast", "od.npz").out
    forecast = pd.read_csv("reports/od/forecast.csv")
    assert forecast["ds"].nunique() == 48 and forecast["DMFMX"].sum() == pytest.approx(48 * 9 * 20, rel=0.02)


def test_dmfmx_knows_the_country_s_weekend():
    hours = every("h", 24 * 12, "2024-06-13")
    off = hours.day_of_week.isin([4, 5])
    rate = np.where(off & (hours.hour < 12), 20, 200)[:, None, None]
    y = np.random.default_rng(0).poisson(rate, (len(hours), 2, 2))

    def error(holidays):
        fit = dmfm.DMFMX().fit(y[: 24 * 9], times=hours[: 24 * 9], holidays=holidays)
        return np.abs(fit.forecast(48).mean - rate[24 * 9 : 24 * 11]).mean()

    assert error("IL") < 0.8 * error("US")
