"""Events with a planted effect, days off, and the split of a forecast into effects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dmfm
from dmfm.errors import InputError
from dmfm.series.sparse import SparseCounts


def world(frequency, seed=0, places=6, rate=8.0, where="0"):
    """Counts, times, games, and the true rates with and without them. The last game is in the horizon.

    By the hour, three times the usual trips go to place 0 before a game, and four times leave after it.
    """
    rng, per_day = np.random.default_rng(seed), 24 if frequency == "h" else 1
    days = 70 if frequency == "h" else 300
    times = pd.date_range("2023-02-01", periods=days * per_day, freq=frequency)
    shape = (
        1 + 0.6 * np.sin((times.hour - 8) * np.pi / 12)
        if frequency == "h"
        else 1 + 0.2 * (times.day_of_week < 5)
    )
    usual = np.multiply.outer(np.asarray(shape), rate * rng.uniform(0.5, 1.5, (places, places)))
    rates, played = usual.copy(), np.append(rng.choice(days - 3, days // 5, replace=False), days - 1)
    if frequency == "h":
        rates[24 * played + 18, :, 0] *= 3
        rates[24 * played + 22, 0] *= 4
        start = times[24 * played + 19]
        games = pd.DataFrame(
            {"name": "game", "start": start, "end": start + pd.Timedelta("3h"), "places": where}
        )
    else:
        rates[played, 0 if where else slice(None)] *= 2
        games = pd.DataFrame({"name": "game", "start": times[played], "end": times[played], "places": where})
    return rng.poisson(rates).astype(float), times, games, rates[-per_day:], usual[-per_day:]


def forecast_of(y, times, horizon, sparse=False, **known):
    values = SparseCounts.of(y[:-horizon]) if sparse else y[:-horizon]
    return dmfm.DMFMX().fit(values, times=times[:-horizon], **known).forecast(horizon)


@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
@pytest.mark.parametrize(("frequency", "where"), [("h", "0"), ("D", "0"), ("D", "")])
def test_a_planted_effect_is_recovered_at_its_places_alone(frequency, where, sparse):
    y, times, games, rates, usual = world(frequency, where=where)
    forecast = forecast_of(y, times, len(rates), sparse, events=games)
    is_raised = rates > usual
    assert forecast.mean[is_raised].sum() == pytest.approx(rates[is_raised].sum(), rel=0.1)
    assert forecast.mean[~is_raised].sum() == pytest.approx(usual[~is_raised].sum(), rel=0.05)
    assert forecast.effects.game.sum() == pytest.approx((rates - usual).sum(), rel=0.2)
    assert_allclose(forecast.effects.drop(columns="ds").sum(axis=1), forecast.mean.sum(axis=(1, 2)))
    quiet = forecast_of(y, times, len(rates), sparse, events=games[:-1]).mean
    assert quiet[is_raised].sum() == pytest.approx(usual[is_raised].sum(), rel=0.1)


def test_events_on_random_dates_change_little_and_a_new_name_nothing():
    y, times, games, *_ = world("D", where="")
    y = np.random.default_rng(1).poisson(20, y.shape).astype(float)
    plain, told = (
        dmfm.backtest(y, ["DMFMX"], 60, times=times, refit_every=20, events=events).scores.rmse.item()
        for events in (None, games.assign(places="1;2"))
    )
    assert told == pytest.approx(plain, rel=0.01)
    with pytest.warns(dmfm.DataWarning, match="no past event is named parade"):
        first = forecast_of(y, times, 1, events=games[-1:].assign(name="parade"))
    assert_allclose(first.mean, forecast_of(y, times, 1).mean)
    with pytest.warns(dmfm.DataWarning, match="lacks 77"):
        assert_allclose(forecast_of(y, times, 1, events=games.assign(places="77")).mean, first.mean)


def test_a_saved_fit_keeps_its_events_and_days_off(tmp_path):
    y, times, games, *_ = world("D")
    fit = dmfm.DMFMX().fit(y[:-1], times=times[:-1], events=games, holidays=["US", "2023-11-27"])
    fit.save(tmp_path / "fit.npz")
    assert_array_equal(dmfm.load(tmp_path / "fit.npz").forecast(2).mean, fit.forecast(2).mean)


@pytest.mark.parametrize("frequency", ["h", "D"])
def test_a_further_day_off_counts_as_a_holiday(frequency):
    times = pd.date_range("2023-04-01", "2023-08-08 23:00", freq=frequency)
    days, horizon = times.strftime("%m-%d"), 24 if frequency == "h" else 1
    is_off = (times.day_of_week > 4) | days.isin(["05-29", "06-19", "07-04", "08-08"])
    y = (
        np.random.default_rng(0)
        .poisson(np.where(is_off, 20, 60)[:, None, None], (len(times), 3, 3))
        .astype(float)
    )
    forecast = forecast_of(y, times, horizon, holidays=["US", "2023-08-08"])
    assert forecast.mean.mean() < 33 and forecast.effects.usual.mean() == pytest.approx(9 * 60, rel=0.15)


def test_a_regressor_is_held_to_its_past_range_and_has_its_own_effect():
    rng, days = np.random.default_rng(0), pd.date_range("2023-02-01", periods=200)
    known = pd.DataFrame({"rain": rng.uniform(0, 6, 200), "noise": rng.normal(size=200)})
    fit = dmfm.DMFMX().fit(
        rng.poisson(100 - 8 * known.rain.to_numpy()[:, None, None], (200, 3, 3)), times=days, regressors=known
    )
    with pytest.warns(dmfm.DataWarning, match="rain is 9999"):
        forecast = fit.forecast(2, regressors=pd.DataFrame({"rain": [9999, known.rain.max()], "noise": 0}))
    assert_allclose(forecast.effects.rain, -9 * 8 * 3, rtol=0.3)
    assert (forecast.effects.noise.abs() < 15).all() and list(forecast.effects) == [
        "ds",
        "usual",
        "holidays",
        "rain",
        "noise",
    ]


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ({"end": pd.Timestamp("2020-01-01")}, "not after its start"),
        ({"start": "soon"}, "not dates"),
        ({"name": None}, "lacks its name"),
    ],
)
def test_a_wrong_event_is_refused(edit, cause):
    y, times, games, *_ = world("D")
    with pytest.raises(InputError, match=cause):
        forecast_of(y, times, 1, events=games.assign(**edit))
