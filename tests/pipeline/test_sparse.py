"""A study of a sparse network, from its files to its report."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import HOURLY_STUDY, city, panel_of
from numpy.testing import assert_allclose, assert_array_equal

import dmfm
from dmfm.series.sparse import SparseCounts

ROWS = city(days=15)[0]
STUDY = HOURLY_STUDY + "sparse = true\n[backtest]\nlast = 24\n"


@pytest.fixture(autouse=True)
def few_listed(monkeypatch):
    monkeypatch.setattr("dmfm.series.routes.MOST_LISTED", 60)
    monkeypatch.setattr("dmfm.series.routes.LISTED_EACH", 2)


def on_day(cli, day, *command, study=STUDY, status=0):
    ROWS[ROWS.when.dt.day < day].to_parquet("t.parquet")
    Path("s.toml").write_text(study)
    return cli(*command, "s.toml", status=status)


def test_the_route_files_list_the_busiest_and_pool_the_rest(cli):
    on_day(cli, 15, "forecast")
    routes, totals, places = (
        pd.read_csv(f"reports/s/{name}.csv") for name in ("forecast", "totals", "places")
    )
    listed, pooled = (routes[routes.destination.eq("other") == is_pooled] for is_pooled in (False, True))
    trips = ROWS[ROWS.when.dt.day < 15].groupby(["from", "to"]).size().sort_values()
    assert set(trips[trips > trips.iloc[-60]].index) <= set(zip(listed.origin, listed.destination))
    assert 60 <= listed.unique_id.nunique() < 100 and listed.groupby("origin").size().min() >= 2 * 24
    assert pooled.unique_id[:2].tolist() == ["s00>other", "s01>other"] and pooled.DMFMX.min() > 0
    assert_allclose(routes.groupby(["ds", "origin"]).DMFMX.sum(), places.departures, rtol=1e-8)
    assert_allclose(totals[totals.level == "destination"].DMFMX, places.arrivals, rtol=1e-8)

    forecast = dmfm.DMFMX().fit(dmfm.Panel.from_study("s.toml")).forecast(24)
    assert_allclose(forecast.places([80, 95]).iloc[:, 2:], places.iloc[:, 2:], rtol=1e-4, atol=1e-4)
    whole = forecast.to_frame(80).assign(ds=lambda frame: frame.ds.dt.strftime("%F %H:%M"))
    both = listed.merge(whole, on=["unique_id", "ds"], suffixes=("", "_whole"))
    assert_allclose(both[["DMFMX", "DMFMX-hi-80"]], both[["DMFMX_whole", "DMFMX-hi-80_whole"]], rtol=1e-4)

    on_day(cli, 16, "forecast")
    day = ROWS[ROWS.when.dt.day == 15]
    day = day.assign(ds=day.when.dt.strftime("%F %H:00"), unique_id=day["from"] + ">" + day.to)
    day["unique_id"] = day.unique_id.where(day.unique_id.isin(listed.unique_id), day["from"] + ">other")
    actual = day.groupby(["ds", "unique_id"]).size().reindex(routes[["ds", "unique_id"]], fill_value=0)
    expected = ((routes.DMFMX - actual.to_numpy()) ** 2).groupby(routes.ds).mean() ** 0.5
    assert_allclose(pd.read_csv("reports/s/live.csv").rmse_counts, expected)


def test_the_report_compares_by_deviance_and_says_why_methods_are_skipped(cli):
    out = on_day(cli, 15, "backtest").out
    scores = pd.read_csv("reports/s/rmse.csv", index_col="method")
    assert scores.deviance.dropna().sort_values().index.tolist() == ["DMFMX", "SeasonalMean"]
    assert "needs a dense series; top in [series]" in scores.note["MFMLSE"] and "Skipped: MFMLSE, " in out
    assert "DMFMX forecasts best, with a Poisson deviance of" in out
    tested = pd.read_parquet("reports/s/forecasts.parquet")
    assert tested.y.sum() == (ROWS.when.dt.day == 14).sum()
    assert "needs a dense series" in on_day(cli, 15, "forecast", "--method=MAR", status=3).err
    dense = STUDY.replace("sparse = true", "top = 4") + 'methods = ["MFMLSE"]'
    assert "MFMLSE" in on_day(cli, 15, "backtest", study=dense).out


def test_the_scores_are_those_of_fresh_fits_however_the_series_is_stored():
    panel = panel_of(ROWS)
    y, times = panel.values[:260].copy(), panel.times[:260]
    y[257], y[258, 3], y[258, :, 3] = np.nan, np.nan, np.nan
    means = np.array(
        [dmfm.DMFMX().fit(y[:at], times=times[:at]).forecast(1).mean[0] for at in range(254, 260)]
    )
    actual, means = np.nan_to_num(y[254:]), np.where(np.isnan(y[254:]), 0, means)
    deviance = 2 * np.sum(actual[actual > 0] * np.log(actual[actual > 0] / means[actual > 0]))
    deviance = (deviance + 2 * (means - actual).sum()) / actual.sum()
    rmse = np.sqrt(np.sum((actual - means).sum(axis=2) ** 2) / (5 * 20 - 1))
    for values in (y, SparseCounts.of(y)):
        scores = dmfm.backtest(values, ["DMFMX"], 6, times=times).scores
        assert_allclose(
            scores.loc["DMFMX", ["deviance", "rmse_places"]].astype(float), [deviance, rmse], rtol=1e-4
        )


@pytest.mark.parametrize("options", [{}, {"refit_every": 5, "window": 200}])
def test_the_backtest_uses_only_the_past(options):
    panel, other = panel_of(ROWS), panel_of(city(seed=1, days=15, rate=3)[0])
    settings = {"last": 12, "horizon": 3, "times": panel.times} | options
    before = dmfm.backtest(SparseCounts.of(panel.values), **settings)
    for cutoff in (348, 355):
        changed = np.concatenate([panel.values[:cutoff], other.values[cutoff:]])
        after, seen = dmfm.backtest(SparseCounts.of(changed), **settings), slice(cutoff - 348 + 1)
        assert_array_equal(before.routes, after.routes)
        for name in ("DMFMX", "SeasonalMean"):
            assert_allclose(before.forecasts[name][seen], after.forecasts[name][seen], rtol=1e-12)
        assert not np.allclose(before.forecasts["DMFMX"][-1], after.forecasts["DMFMX"][-1])
